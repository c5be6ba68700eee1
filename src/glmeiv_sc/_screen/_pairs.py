"""The pairs to test, resolved against the genes and the guide library."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from .._limits import memory_limit
from .._messages import logger, near_matches, some
from .._types import Array, Indices, Names
from ._guides import as_list, as_text
from ._library import Library
from ._modalities import GENE_ALIASES, GENE_ID_KEYS, GENE_SYMBOL_KEYS, Modalities
from ._table_columns import find_columns
from ._tables import as_frame, as_table, date_hint, source_name, with_columns
from ._vocabulary import Vocabulary, report_renamings

PairsLike: TypeAlias = pd.DataFrame | Iterable[tuple[str, str]] | str | os.PathLike[str]
HEADERS = {
    "gene": ("gene", "response_id", "gene_id", "gene_name", "gene_symbol", "response"),
    "target": (
        "target",
        "grna_target",
        "grna_group",
        "intended_target_name",
        "grna_id",
        "guide_id",
        "grna",
        "guide",
        "intended_target_key",
    ),
}
#: IGVF's column that tells apart the elements of one name.
_ELEMENT = "intended_target_key"
UNKNOWN = -1
_AMBIGUOUS = -2
#: A message spells out this many unknown names.
_N_SHOWN = 5
_VERSION = re.compile(r"^(ENS[A-Z]*\d+)\.\d+$")

# A listed pair has a row of the table and, for each column of the design, two modalities' coefficients and errors.
_BYTES_PER_ROW = 900
_BYTES_PER_COLUMN = 80
_BYTES_IN_GRID = 80
#: The share of the memory that results may take.
_USABLE_SHARE = 0.8


def check_size(n_pairs: int, n_columns: int = 1, *, listed: bool = True, advice: str = "") -> None:
    """Refuse a request whose results alone would not fit in memory. `n_columns` is the width of the design."""
    bytes_per_pair = _BYTES_PER_ROW + _BYTES_PER_COLUMN * n_columns if listed else _BYTES_IN_GRID
    needed = n_pairs * bytes_per_pair
    allowed = memory_limit()
    if needed <= _USABLE_SHARE * allowed:
        return
    if not advice:
        alternative = ', or pass `pairs="all"`, which needs a tenth of that' if listed else ""
        advice = f"Test fewer genes or targets at a time{alternative}."
    raise ValueError(
        f"The results of {n_pairs:,} pairs need about {needed / 1e9:.1f} GB, and this process may use "
        f"{allowed / 1e9:.1f} GB. {advice}"
    )


def gene_vocabulary(modalities: Modalities) -> Vocabulary:
    """Genes that `pp.qc` removed keep their names, so that none of them passes for another gene's, renamed."""
    rna = modalities.rna
    removed = modalities.data.uns.get("qc", {}).get("removed_genes", ())
    return Vocabulary(
        names=lambda: [*as_text(_columns_by_name(rna)), *removed],
        find=lambda names: find_genes(rna, names, strict=False),
    )


def pair_vocabularies(modalities: Modalities, library: Library) -> dict[str, Vocabulary]:
    """The names that each column of a table of pairs may hold."""
    names = [*library.targets, *library.guides, *library.table[["target", "id", "name"]].to_numpy().ravel()]
    targets = Vocabulary.of({name: number for number, name in enumerate(names) if name})
    return {"gene": gene_vocabulary(modalities), "target": targets}


def _read_by_content(pairs: PairsLike, vocabularies: Mapping[str, Vocabulary]) -> pd.DataFrame:
    """The pairs, whatever their headers, and under the screen's spelling of each name."""

    def known(cells: Iterable[str]) -> set[str]:
        distinct = set(cells)
        return vocabularies["gene"].known(distinct) | vocabularies["target"].known(distinct)

    frame = as_frame(pairs, HEADERS, "pairs", known)
    source = source_name(pairs, "pairs")
    table = with_columns(frame, find_columns(frame, HEADERS, vocabularies, source), source, "pairs")
    for role, vocabulary in vocabularies.items():
        if renamed := vocabulary.renamings(table[role].unique()):
            report_renamings(renamed, f"pairs' {role}s")
            table[role] = table[role].map(renamed).fillna(table[role])
    return table


def read_pairs(pairs: PairsLike, vocabularies: Mapping[str, Vocabulary] | None = None) -> pd.DataFrame:
    """The distinct pairs, in order. Without the screen's `vocabularies`, the columns are known by their headers."""
    if asks_for_all(pairs) and not os.path.exists("all"):
        raise ValueError('This function takes a table of pairs, not "all" or "guides". `gs.pp.trans_pairs` lists them.')
    table = as_table(pairs, HEADERS, "pairs") if vocabularies is None else _read_by_content(pairs, vocabularies)
    blank = (table["gene"].to_numpy() == "") | (table["target"].to_numpy() == "")
    if blank.any():
        first = table[blank].iloc[0]
        raise ValueError(
            f"{int(blank.sum()):,} of the pairs lack a gene or a target, first ({first['gene']!r}, "
            f"{first['target']!r}). Complete or remove those rows."
        )
    return _distinct(table, ["target", _ELEMENT] if _ELEMENT in table else ["target"])


def _distinct(table: pd.DataFrame, target_columns: list[str]) -> pd.DataFrame:
    """The first row of each pair. Numbering the names is quicker than comparing rows of text."""
    gene_codes, _ = pd.factorize(table["gene"].to_numpy())
    target_codes = 0
    for name in target_columns:
        codes, _ = pd.factorize(table[name].to_numpy())
        target_codes, _ = pd.factorize(target_codes * (len(table) + 1) + codes)
    _, first_rows = np.unique(gene_codes * len(table) + target_codes, return_index=True)
    if len(first_rows) == len(table):
        return table
    logger.info(f"{len(table) - len(first_rows):,} repeated pairs count once.")
    return table.iloc[np.sort(first_rows)].reset_index(drop=True)


def _columns_by_name(rna: AnnData) -> dict[str, int]:
    """The column that each name, id and symbol stands for. `var` names come first, and symbols last."""
    columns: dict[str, int] = {}
    for names in (rna.var_names, *(rna.var[key] for key in GENE_ALIASES if key in rna.var)):
        of_this_kind = dict(zip(names.tolist(), range(len(names)), strict=True))
        if len(of_this_kind) < len(names):
            of_this_kind |= dict.fromkeys(names[names.duplicated()].tolist(), _AMBIGUOUS)
        columns = of_this_kind | columns
    columns.pop("", None)
    return columns


def _without_version(name: object) -> str:
    return _VERSION.sub(r"\1", str(name))


def find_genes(rna: AnnData, names: Iterable[str], *, strict: bool = True) -> Indices:
    """Each gene's column, by `var` name and then by id or symbol. Unless `strict`, a repeated name is unknown."""
    wanted = np.array(list(names), object)
    lookup = _columns_by_name(rna)
    if any(name not in lookup and str(name).startswith("ENS") for name in wanted):
        # An Ensembl id may have its version on either side.
        lookup = {_without_version(name): column for name, column in lookup.items()} | lookup
        lookup |= {name: lookup.get(_without_version(name), UNKNOWN) for name in wanted if name not in lookup}
    columns = np.array([lookup.get(name, UNKNOWN) for name in wanted], np.int64)
    is_ambiguous = columns == _AMBIGUOUS
    if strict and is_ambiguous.any():
        raise ValueError(
            f"More than one gene is called {some(wanted[is_ambiguous])}. Use gene ids, or call "
            "`.var_names_make_unique()` on the gene modality."
        )
    columns[is_ambiguous] = UNKNOWN
    return columns


def select_genes(rna: AnnData, genes: Names) -> tuple[Indices, list[str]]:
    """The ascending columns that a `genes` argument names, all by default, and those names."""
    names = as_list(rna.var_names if genes is None else genes)
    columns = find_genes(rna, names)
    unknown = [name for name, column in zip(names, columns, strict=True) if column == UNKNOWN]
    if unknown or not names:
        raise ValueError(_list_unknown("gene", unknown, list(rna.var_names)) + "Name genes that the screen has.")
    ascending, first_mentions = np.unique(columns, return_index=True)
    return ascending, [names[mention] for mention in first_mentions]


def _first_column(rna: AnnData, keys: tuple[str, ...]) -> Array | None:
    """The first of these columns that `var` has, as text."""
    return next((as_text(rna.var[key]) for key in keys if key in rna.var), None)


def shared_symbols(rna: AnnData, names: Iterable[str]) -> dict[str, list[int]]:
    """The columns of those of `names` that several genes had before a suffix made the `var` names unique.

    A symbol is left out if one of its suffixed genes is named too, since the user then knows which is which.
    """
    asked = set(names)
    symbols = pd.Series(_first_column(rna, GENE_SYMBOL_KEYS), dtype=object)
    repeated = symbols[symbols.duplicated(keep=False) & symbols.isin(asked & set(rna.var_names))]
    by_symbol = {str(symbol): list(genes.index) for symbol, genes in repeated.groupby(repeated)}
    return {symbol: columns for symbol, columns in by_symbol.items() if len(asked & set(rna.var_names[columns])) < 2}


def gene_ids(rna: AnnData) -> Array:
    ids = _first_column(rna, GENE_ID_KEYS)
    return as_text(rna.var_names) if ids is None else ids


def gene_symbols(rna: AnnData, names: Iterable[str]) -> dict[str, str]:
    """The symbols of those of `names` that are genes' ids."""
    if rna.var.columns.intersection(GENE_ALIASES).empty:
        return {}
    names = list(names)
    ids = gene_ids(rna)
    symbols = _first_column(rna, GENE_SYMBOL_KEYS)
    if symbols is None:
        symbols = as_text(rna.var_names)
    symbol_of_name = {}
    for name, column in zip(names, find_genes(rna, names, strict=False), strict=True):
        has_symbol = column != UNKNOWN and symbols[column] != ids[column]
        # A name that begins with its symbol has only a suffix, which tells it from another gene's.
        if has_symbol and not name.startswith(symbols[column]):
            symbol_of_name[name] = symbols[column]
    return symbol_of_name


def check_symbols(rna: AnnData, names: Iterable[str]) -> None:
    """Refuse a symbol that several genes have, and warn of one that they may have had."""
    asked = set(names)
    ids = gene_ids(rna)
    for name, columns in shared_symbols(rna, asked).items():
        if name not in ids:
            raise ValueError(f"More than one gene is called {name!r}. Use its id, one of {some(ids[columns])}.")
    known = set(rna.var_names)
    doubtful = sorted(name for name in asked & known if f"{name}-1" in known and f"{name}-1" not in asked)
    if doubtful:
        logger.warning(
            f"{some(doubtful)} may each be the first of several genes of one symbol, since there is also "
            f"{doubtful[0] + '-1'!r}. Gene ids leave no doubt."
        )


def _by_element(table: pd.DataFrame, library: Library) -> pd.DataFrame:
    """Name a pair's target by its IGVF key, where several elements share its name.

    IGVF also renames its controls, but not in the pairs. Those go by their guide.
    """
    if _ELEMENT not in table:
        return table
    keys = as_text(table[_ELEMENT])
    is_unknown = ~table["target"].isin([*library.targets, *library.guides])
    targets = table["target"].mask(is_unknown & pd.Index(keys).isin(list(library.targets)), keys)
    if "guide_id" in table:
        controls = library.table[library.table["is_control"]].drop_duplicates("id").set_index("id")
        name_by_id = controls["element"].mask(controls["element"] == "", controls["grna"])
        control_names = table["guide_id"].astype(str).map(name_by_id)
        targets = targets.mask(is_unknown & control_names.notna(), control_names)
    return _distinct(table.assign(target=targets), ["target"])


def own_genes(modalities: Modalities, library: Library, targets: Array, *, strict: bool = False) -> Indices:
    """The column of the gene that each target is named after, or `UNKNOWN`."""
    by_name = pd.concat([library.table.set_index(key) for key in ("element", "grna")])
    described = by_name[~by_name.index.duplicated()].reindex(targets)
    ids = as_text(described["target_id"])
    symbols = np.where(as_text(described["target"]) != "", described["target"], targets)
    without_tss = [name.removesuffix("_TSS").removesuffix("_tss") for name in symbols]

    columns = np.full(len(targets), UNKNOWN)
    for spelling in (ids, symbols, targets, without_tss):
        unmatched = np.flatnonzero(columns == UNKNOWN)
        names = np.array(spelling, object)[unmatched]
        columns[unmatched] = find_genes(modalities.rna, names, strict=strict)
        shared = shared_symbols(modalities.rna, names)
        if shared:
            columns[unmatched[np.isin(names, list(shared))]] = UNKNOWN
            logger.info(f"Several genes are called {some(shared)}, so those targets have no gene of their own.")
    return columns


def positive_controls(*tables: object) -> dict[str, str]:
    """Each target's gene in the pairs that these tables mark as positive controls. A later table has the last word."""
    genes: dict[str, str] = {}
    for table in tables:
        if isinstance(table, pd.DataFrame) and {"gene", "target", "type"} <= set(table):
            marked = table[table["type"] == "positive_control"].drop_duplicates("target")
            genes |= dict(zip(marked["target"].astype(str), marked["gene"].astype(str), strict=True))
    return genes


def own_or_marked_genes(modalities: Modalities, library: Library, targets: Array, marked: Mapping[str, str]) -> Indices:
    """The column of the gene that each target is named after or, failing that, of its positive control."""
    namesakes = own_genes(modalities, library, targets)
    of_controls = find_genes(modalities.rna, [marked.get(name, "") for name in targets], strict=False)
    return np.where(namesakes >= 0, namesakes, of_controls)


def _list_unknown(kind: str, names: list[str], known: list[str]) -> str:
    """A sentence on the first few unknown names and their likely spellings, or nothing."""
    if not names:
        return ""
    listed = ", ".join(f"{name!r}{near_matches(name, known)}" for name in names[:_N_SHOWN])
    if len(names) > _N_SHOWN:
        listed += f" and {len(names) - _N_SHOWN:,} more"
    return f"Unknown {kind}s: {listed}.{date_hint(names)} "


def _explain_unknown(genes: list[str], targets: list[str], modalities: Modalities, library: Library) -> str:
    removed_by_qc = set(modalities.data.uns.get("qc", {}).get("removed_genes", ()))
    removed = [name for name in genes if name in removed_by_qc]
    never_measured = [name for name in genes if name not in removed_by_qc]
    message = ""
    if removed:
        message += f"`gs.pp.qc` removed {some(removed)}, as weakly expressed: run it with `keep_genes=` to spare them. "
    message += _list_unknown("gene", never_measured, list(modalities.rna.var_names))
    message += _list_unknown("target", targets, [*library.targets, *library.guides])
    if targets and not library.targets:
        message += "The guides have no targets: add them with `gs.pp.set_targets`. "
    return message + 'Correct the names, or pass `on_missing="skip"` to keep those pairs without an estimate.'


@dataclass(frozen=True)
class Pairs:
    """Listed pairs, in the order of their table."""

    table: pd.DataFrame
    #: For each pair, the gene's column and the target's place in `target_names`. Either may be `UNKNOWN`.
    genes: Indices
    targets: Indices
    target_names: list[str]

    def names(self) -> tuple[list[str], list[str]]:
        return self.table["gene"].tolist(), self.table["target"].tolist()

    def __len__(self) -> int:
        return len(self.table)

    @property
    def gene_names(self) -> list[str]:
        return self.table["gene"].unique().tolist()

    def take(self, rows: Indices) -> "Pairs":
        """Some of the pairs, with only their own targets."""
        targets = self.targets[rows]
        is_known = targets != UNKNOWN
        used = np.unique(targets[is_known])
        return Pairs(
            table=self.table.iloc[rows].reset_index(drop=True),
            genes=self.genes[rows],
            targets=np.where(is_known, np.searchsorted(used, targets), UNKNOWN),
            target_names=[self.target_names[target] for target in used],
        )

    @classmethod
    def resolve(cls, pairs: PairsLike, modalities: Modalities, library: Library, on_missing: str) -> "Pairs":
        table = _by_element(read_pairs(pairs, pair_vocabularies(modalities, library)), library)
        gene_codes, asked_genes = pd.factorize(table["gene"].to_numpy())
        target_codes, asked_targets = pd.factorize(table["target"].to_numpy())
        columns = find_genes(modalities.rna, asked_genes)
        target_names = sorted(name for name in asked_targets if library.guides_of(name) is not None)

        unknown_genes = list(asked_genes[columns == UNKNOWN])
        unknown_targets = sorted(set(asked_targets) - set(target_names))
        if (unknown_genes or unknown_targets) and on_missing == "raise":
            raise ValueError(_explain_unknown(unknown_genes, unknown_targets, modalities, library))

        place_of_name = {name: place for place, name in enumerate(target_names)}
        places = np.array([place_of_name.get(name, UNKNOWN) for name in asked_targets])
        return cls(table=table, genes=columns[gene_codes], targets=places[target_codes], target_names=target_names)


@dataclass(frozen=True)
class Grid:
    """Every target against every gene of a run of columns, with no table of the pairs."""

    genes: Indices
    gene_names: list[str]
    target_names: list[str]

    def names(self) -> tuple[list[str], list[str], str]:
        return self.gene_names, self.target_names, "all"

    def __len__(self) -> int:
        return len(self.genes) * len(self.target_names)

    @classmethod
    def of(cls, rna: AnnData, library: Library, *, by_guide: bool = False) -> "Grid":
        if not rna.var_names.is_unique:
            # This refuses the repeated names, and says what to do about them.
            find_genes(rna, rna.var_names)
        if not by_guide and not library.targeting:
            raise ValueError("Every guide is a control, so there are no targets to test. See `gs.pp.set_targets`.")
        if not by_guide and not library.targets:
            logger.warning(
                "The guides have no targets, so each is tested on its own. Add them with `gs.pp.set_targets`. "
                '`mudata.concat` drops them, unless it is given `merge="same"`.'
            )
        target_names = library.guides.tolist() if by_guide else list(library.targeting)
        return cls(genes=np.arange(rna.n_vars), gene_names=rna.var_names.tolist(), target_names=target_names)

    def table(self) -> pd.DataFrame:
        targets = np.repeat(self.target_names, len(self.genes))
        genes = np.tile(self.gene_names, len(self.target_names))
        return pd.DataFrame({"gene": genes.astype(object), "target": targets.astype(object), "type": "trans"})

    def part(self, index: int, count: int) -> "Grid":
        """Shard `index` of `count`, counted from 1. It has a run of the genes, and every target."""
        if count > len(self.genes):
            raise ValueError(f"There are {len(self.genes):,} genes, too few for {count:,} shards.")
        places = np.array_split(np.arange(len(self.genes)), count)[index - 1]
        gene_names = self.gene_names[places[0] : places[-1] + 1]
        return Grid(genes=self.genes[places], gene_names=gene_names, target_names=self.target_names)


def asks_for_all(pairs: object) -> bool:
    """Whether `pairs` is one of the words for every pair. A file called `guides` is a table."""
    if not isinstance(pairs, str):
        return False
    return pairs == "all" or (pairs == "guides" and not os.path.isfile(pairs))
