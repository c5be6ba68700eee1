"""The pairs to test, resolved against the genes and the guide library."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import logger, near_matches, some
from .._runtime._limits import memory_limit
from .._types import Array, Indices, Names
from ._guides import as_text
from ._library import Library
from ._modalities import GENE_ALIASES, Modalities
from ._tables import as_table, date_hint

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
UNKNOWN, _AMBIGUOUS = -1, -2
_VERSION = re.compile(r"^(ENS[A-Z]*\d+)\.\d+$")


def check_size(n_pairs: int, n_columns: int = 1, *, listed: bool = True, advice: str = "") -> None:
    """Refuse a request whose results alone would not fit in memory."""
    # A listed pair has a row of the table, and the coefficients of two modalities with their errors.
    needed, memory = n_pairs * (900 + 80 * n_columns if listed else 75), memory_limit()
    if needed > 0.8 * memory:
        usual = (
            "Test fewer genes or targets at a time"
            + ', or pass `pairs="all"`, which needs a tenth of that' * listed
            + "."
        )
        raise ValueError(
            f"The results of {n_pairs:,} pairs need about {needed / 1e9:.1f} GB, and this process may use "
            f"{memory / 1e9:.1f} GB. {advice or usual}"
        )


def read_pairs(pairs: PairsLike) -> pd.DataFrame:
    """The distinct pairs, in order."""
    if asks_for_all(pairs) and not os.path.exists("all"):
        raise ValueError('This function takes a table of pairs, not "all" or "guides". `gs.pp.trans_pairs` lists them.')
    table = as_table(pairs, HEADERS, "pairs")
    blank = (table["gene"].to_numpy() == "") | (table["target"].to_numpy() == "")
    if blank.any():
        first = table[blank].iloc[0]
        raise ValueError(
            f"{int(blank.sum()):,} of the pairs lack a gene or a target, first ({first['gene']!r}, "
            f"{first['target']!r}). Complete or remove those rows."
        )
    return _distinct(table, ["target", *([_ELEMENT] if _ELEMENT in table else [])])


def _distinct(table: pd.DataFrame, target_columns: list[str]) -> pd.DataFrame:
    genes, targets = pd.factorize(table["gene"].to_numpy())[0], 0
    for name in target_columns:
        targets = pd.factorize(targets * (len(table) + 1) + pd.factorize(table[name].to_numpy())[0])[0]
    first = np.unique(genes * len(table) + targets, return_index=True)[1]
    if len(first) == len(table):
        return table
    logger.info(f"{len(table) - len(first):,} repeated pairs count once.")
    return table.iloc[np.sort(first)].reset_index(drop=True)


def find_genes(rna: AnnData, names: Iterable[str], *, strict: bool = True) -> Indices:
    """Each gene's column, by `var` name and then by id or symbol. Unless `strict`, a repeated name is unknown."""
    wanted = np.array(list(names), object)
    lookup: dict[str, int] = {}
    for known in (rna.var_names, *(rna.var[key] for key in GENE_ALIASES if key in rna.var)):
        own: dict[str, int] = {}
        for column, name in enumerate(known.tolist()):
            own[name] = _AMBIGUOUS if name in own else column
        lookup = own | lookup
    lookup.pop("", None)
    if any(name not in lookup and str(name).startswith("ENS") for name in wanted):
        # An Ensembl id may have its version on either side.
        lookup = {_VERSION.sub(r"\1", str(name)): column for name, column in lookup.items()} | lookup
        lookup |= {name: lookup.get(_VERSION.sub(r"\1", str(name)), UNKNOWN) for name in wanted if name not in lookup}
    columns = np.array([lookup.get(name, UNKNOWN) for name in wanted], np.int64)
    if strict and (columns == _AMBIGUOUS).any():
        raise ValueError(
            f"More than one gene is called {some(wanted[columns == _AMBIGUOUS])}. Use gene ids, or call "
            "`.var_names_make_unique()` on the gene modality."
        )
    return np.maximum(columns, UNKNOWN)


def select_genes(rna: AnnData, genes: Names) -> tuple[Indices, list[str]]:
    """The ascending columns that a `genes` argument names, all by default, and those names."""
    names = list(rna.var_names if genes is None else [genes] if isinstance(genes, str) else genes)
    columns, firsts = np.unique(find_genes(rna, names), return_index=True)
    if not names or columns[0] < 0:
        unknown = [name for name, column in zip(names, find_genes(rna, names), strict=True) if column < 0]
        raise ValueError(_list_unknown("gene", unknown, list(rna.var_names)) + "Name genes that the screen has.")
    return columns, [names[k] for k in firsts]


def shared_symbols(rna: AnnData, names: Iterable[str]) -> dict[str, list[int]]:
    """The columns of those of `names` that were several genes' before a suffix made the `var` names unique.

    Whoever also names one of the suffixed genes knows which is which.
    """
    key, asked = next((key for key in GENE_ALIASES[2:] if key in rna.var), None), set(names)
    symbols = pd.Series(as_text(rna.var[key]) if key else [], dtype=object)
    repeated = symbols[symbols.duplicated(keep=False) & symbols.isin(asked & set(rna.var_names))]
    found = {str(name): list(own.index) for name, own in repeated.groupby(repeated)}
    return {name: own for name, own in found.items() if len(asked & set(rna.var_names[own])) < 2}


def gene_ids(rna: AnnData) -> Array:
    key = next((key for key in GENE_ALIASES[:2] if key in rna.var), None)
    return as_text(rna.var[key] if key else rna.var_names)


def gene_symbols(rna: AnnData, names: Iterable[str]) -> dict[str, str]:
    """The symbols of those of `names` that are genes' ids."""
    if rna.var.columns.intersection(GENE_ALIASES).empty:
        return {}
    key, names = next((key for key in GENE_ALIASES[2:] if key in rna.var), None), list(names)
    symbols, ids = as_text(rna.var[key] if key else rna.var_names), gene_ids(rna)
    found = zip(names, find_genes(rna, names, strict=False), strict=True)
    own = {name: symbols[k] for name, k in found if k >= 0 and symbols[k] != ids[k]}
    # A name that begins with its symbol has only a suffix, which tells it from another gene's.
    return {name: symbol for name, symbol in own.items() if not name.startswith(symbol)}


def check_symbols(rna: AnnData, names: Iterable[str]) -> None:
    names, ids = set(names), gene_ids(rna)
    for name, columns in shared_symbols(rna, names).items():
        if name not in ids:
            raise ValueError(f"More than one gene is called {name!r}. Use its id, one of {some(ids[columns])}.")
    known = set(rna.var_names)
    if doubtful := sorted(name for name in names & known if f"{name}-1" in known and f"{name}-1" not in names):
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
    keys, is_unknown = as_text(table[_ELEMENT]), ~table["target"].isin([*library.targets, *library.guides])
    targets = table["target"].mask(is_unknown & pd.Index(keys).isin(list(library.targets)), keys)
    if "guide_id" in table:
        controls = library.table[library.table["is_control"]].drop_duplicates("id").set_index("id")
        own = table["guide_id"].astype(str).map(controls["element"].mask(controls["element"] == "", controls["grna"]))
        targets = targets.mask(is_unknown & own.notna(), own)
    return _distinct(table.assign(target=targets), ["target"])


def _removed_by_qc(modalities: Modalities, names: list[str]) -> list[str]:
    removed = set(modalities.data.uns.get("qc", {}).get("removed_genes", ()))
    return [name for name in names if name in removed]


def own_genes(modalities: Modalities, library: Library, targets: Array, *, strict: bool = False) -> Indices:
    """The column of the gene that each target is named after, or `UNKNOWN`."""
    known = pd.concat([library.table.set_index(key) for key in ("element", "grna")])
    known = known[~known.index.duplicated()].reindex(targets)
    ids, symbols = (
        as_text(known["target_id"]),
        np.where(as_text(known["target"]) != "", known["target"], targets),
    )
    spellings = [ids, symbols, targets, [name.removesuffix("_TSS").removesuffix("_tss") for name in symbols]]
    columns = np.full(len(targets), UNKNOWN)
    for names in spellings:
        left = np.flatnonzero(columns < 0)
        names = np.array(names, object)[left]
        columns[left] = find_genes(modalities.rna, names, strict=strict)
        if shared := shared_symbols(modalities.rna, names):
            columns[left[np.isin(names, list(shared))]] = UNKNOWN
            logger.info(f"Several genes are called {some(shared)}, so those targets have no gene of their own.")
    return columns


def _list_unknown(kind: str, names: list[str], known: list[str]) -> str:
    if not names:
        return ""
    listed = ", ".join(f"{name!r}{near_matches(name, known)}" for name in names[:5])
    more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return f"Unknown {kind}s: {listed}{more}.{date_hint(names)} "


@dataclass(frozen=True)
class Pairs:
    table: pd.DataFrame
    #: Per pair, the gene's column and the target's place in `target_names`; `UNKNOWN` for neither.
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
        used = np.unique(self.targets[rows][self.targets[rows] != UNKNOWN])
        targets = np.where(self.targets[rows] == UNKNOWN, UNKNOWN, np.searchsorted(used, self.targets[rows]))
        table = self.table.iloc[rows].reset_index(drop=True)
        return Pairs(table, self.genes[rows], targets, [self.target_names[k] for k in used])

    @classmethod
    def resolve(cls, pairs: PairsLike, modalities: Modalities, library: Library, on_missing: str) -> "Pairs":
        table, rna = _by_element(read_pairs(pairs), library), modalities.rna
        (gene_codes, gene_names), (target_codes, asked) = (pd.factorize(table[key].to_numpy()) for key in HEADERS)
        columns = find_genes(rna, gene_names)
        names = sorted(name for name in asked if library.group(name) is not None)
        no_gene, no_target = list(gene_names[columns == UNKNOWN]), sorted(set(asked) - set(names))
        if (no_gene or no_target) and on_missing == "raise":
            no_targets = "" if library.targets else "The guides have no targets: add them with `gs.pp.set_targets`. "
            removed = _removed_by_qc(modalities, no_gene)
            by_qc = (
                f"`gs.pp.qc` removed {some(removed)}, as weakly expressed: run it with `keep_genes=` to spare them. "
            )
            raise ValueError(
                (by_qc if removed else "")
                + _list_unknown("gene", [name for name in no_gene if name not in removed], list(rna.var_names))
                + _list_unknown("target", no_target, [*library.targets, *library.guides])
                + (no_targets if no_target else "")
                + 'Correct the names, or pass `on_missing="skip"` to keep those pairs without an estimate.'
            )
        places = {name: k for k, name in enumerate(names)}
        return cls(table, columns[gene_codes], np.array([places.get(n, UNKNOWN) for n in asked])[target_codes], names)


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
            find_genes(rna, rna.var_names)
        if by_guide:
            return cls(np.arange(rna.n_vars), rna.var_names.tolist(), library.guides.tolist())
        if not library.targeting:
            raise ValueError("Every guide is a control, so there are no targets to test. See `gs.pp.set_targets`.")
        if not library.targets:
            logger.warning(
                "The guides have no targets, so each is tested on its own. Add them with `gs.pp.set_targets`. "
                '`mudata.concat` drops them, unless it is given `merge="same"`.'
            )
        return cls(np.arange(rna.n_vars), rna.var_names.tolist(), list(library.targeting))

    def table(self) -> pd.DataFrame:
        targets, genes = np.repeat(self.target_names, len(self.genes)), np.tile(self.gene_names, len(self.target_names))
        return pd.DataFrame({"gene": genes.astype(object), "target": targets.astype(object), "type": "trans"})

    def part(self, index: int, count: int) -> "Grid":
        """Run `index` of `count`, from 1."""
        if count > len(self.genes):
            raise ValueError(f"There are {len(self.genes):,} genes, too few for {count:,} shards.")
        own = np.array_split(np.arange(len(self.genes)), count)[index - 1]
        return Grid(self.genes[own], self.gene_names[own[0] : own[-1] + 1], self.target_names)


def asks_for_all(pairs: object) -> bool:
    return isinstance(pairs, str) and (pairs == "all" or (pairs == "guides" and not os.path.isfile(pairs)))
