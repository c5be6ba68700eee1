"""What each guide is: its id, name, target, element, position and vector, and whether it is a control.

All of it is read from the guides' `var`, where every reader and `pp.set_targets` leave what they were given. A format's
own rule comes before any spelling, and holds until the user gives the guide another target.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import near_matches, some
from .._types import Array, Marks, Names
from ._spellings import SPREADSHEET_ERROR, is_spelled_as_control, without_controls

TARGET_KEYS = (
    "target",
    "grna_target",
    "target_gene_name",
    "intended_target_name",
    "target_gene_id",
    "intended_target_key",
    "grna_group",
    "target_gene",
)
ID_KEYS, NAME_KEYS = ("gene_ids", "guide_id", "grna_id", "id"), ("name", "guide_name")
VECTOR_KEYS = ("vector_id", "construct_id", "vector", "construct")
#: Where `pp.set_targets` keeps a table in which a guide may have several targets or vectors.
TABLE_KEY = "guide_targets"
CONTROL_LABEL = "non-targeting"
#: Where `io.from_labels` records that the guide modality holds labels, and their source.
LABELS_KEY = "from_labels"
# A column that groups more guides than this names a backbone or a pool.
_MAX_VECTOR_GUIDES = 6
_CHROMOSOME = ("chr", "chrom", "chromosome", "seqname", "seqnames")
_THOUSANDS = re.compile(r"\d{1,3}([,. ']\d{3})+")
_MISSING = ("", "na", "n/a", "nan", "none", "null", ".", "-")
_PREFIXES = ("intended_target_", "target_", "gene_", "guide_", "grna_", "")


def as_text(values: Iterable[object]) -> Array:
    """With "" for a missing value, or for a spreadsheet's error."""
    listed = values.tolist() if hasattr(values, "tolist") else values
    texts = [own if type(own) is str else "" if pd.isna(own) else str(own) for own in listed]
    return np.array(["" if own[:1] in "#E" and SPREADSHEET_ERROR.fullmatch(own) else own for own in texts], object)


def _column(table: pd.DataFrame, *keys: str) -> Array:
    key = next((key for key in keys if key in table), None)
    return np.full(len(table), "", object) if key is None else as_text(table[key])


def _is_any(values: Array, *words: str) -> Marks:
    return np.array([re.sub("[ _]", "-", value.strip().lower()) in words for value in values], bool)


def is_placeholder(ids: Iterable[object]) -> Marks:
    """Marks what Cell Ranger takes in place of a gene's id, and so what labs write for an enhancer too."""
    return _is_any(as_text(ids), "non-targeting", "ignore", "none")


def _as_named(table: pd.DataFrame, key: str, labels: Array) -> Marks:
    """Marks the guides that still have the target that a format's column `key` gives them."""
    names = _column(table, key)
    return (names == labels) | (names == "")


def cellranger_targets(table: pd.DataFrame, labels: Array) -> tuple[Array, Array]:
    """The labels, blank where Cell Ranger means no target, and the `target_gene_id` that goes with each."""
    ids = np.where(_as_named(table, "target_gene_name", labels), _column(table, "target_gene_id"), "")
    has_none = _is_any(ids, "ignore", "none")
    is_unlabelled = (labels == "") | (labels == ids) | (labels == _column(table, "target_gene_name"))
    return np.where(has_none & is_unlabelled, "", np.where(labels == "", ids, labels)), np.where(has_none, "", ids)


def stated_controls(table: pd.DataFrame, ids: Array) -> tuple[Marks, Marks]:
    """Marks the guides that their format calls controls, and those that it calls targeting."""
    flags = _column(table, "targeting")
    is_control = _is_any(flags, "false", "f", "0", "0.0", "no") | _is_any(ids, "non-targeting")
    is_control |= _is_any(_column(table, "type"), "non-targeting", "safe-targeting", "negative-control")
    has_gene = np.array([bool(own) and not is_spelled_as_control(own) for own in ids], bool)
    return is_control, ~is_control & (_is_any(flags, "true", "t", "1", "1.0", "yes") | has_gene)


def _rows(grna: AnnData, target_key: str | None) -> tuple[pd.DataFrame, Array]:
    """A row of `var` for each of a guide's targets, indexed by the guide's position, and that target."""
    var = grna.var.reset_index(drop=True)
    if target_key is not None and target_key not in var:
        raise ValueError(
            f"`target_key` is {target_key!r}{near_matches(target_key, var)}, but the guides' `var` has "
            f"{some(var, 12) or 'no columns'}. Name one of those, or add the targets with `gs.pp.set_targets`."
        )
    if target_key is not None or TABLE_KEY not in grna.uns:
        return var, _column(var, *([target_key] if target_key else TARGET_KEYS))
    table = grna.uns[TABLE_KEY]
    table = table.set_axis(grna.var_names.get_indexer(table["grna"].astype(str))).drop(-1, errors="ignore")
    rows = pd.concat([var.loc[table.index].assign(**table.astype(object)), var.drop(table.index).assign(target="")])
    return rows, _column(rows, "target")


def _given_controls(control_label: Iterable[str], labels: Array, names: Array) -> Marks:
    given = [control_label] if isinstance(control_label, str) else list(control_label)
    for label in given:
        if label not in labels and label not in names:
            raise ValueError(
                f"`control_label` has {label!r}, which is no target or guide{near_matches(str(label), set(labels))}. "
                "Name the controls as the guides' table does."
            )
    return np.isin(labels, given) | np.isin(names, given)


def _spelled_controls(labels: Array, is_gene: Callable[[str], bool], is_name: Callable[[str], bool]) -> Marks:
    found = {label for label in set(labels) if is_spelled_as_control(label, is_name)}
    # `Ctrl` is a gene in mice, and a library that has other controls means the gene.
    return pd.Index(labels).isin({label for label in found if not is_gene(label)} or found)


def describe(
    grna: AnnData, target_key: str | None, control_label: Names, genes: Callable[[], Iterable[str]]
) -> pd.DataFrame:
    """A row for each target and vector of each guide, indexed by the guide's position. Blank means none.

    `label` is the target as it was written. `genes` gives the names of the measured genes, if a label needs them.
    """
    rows, written = _rows(grna, target_key)
    names = np.asarray(grna.var_names, object)[rows.index]
    labels, ids = cellranger_targets(rows, written)
    known, measured = set(labels), cache(lambda: set(genes()))

    def is_name(word: str) -> bool:
        return word in known or word in measured()

    given = [control_label] if isinstance(control_label, str) else list(control_label or ())
    plain = {label: label if label in given else without_controls(label, is_name, given) for label in known}
    targets = np.array([plain[label] for label in labels], object)
    if control_label is None:
        is_control, is_targeting = stated_controls(rows, ids)
        spelled = _spelled_controls(np.where(targets == "", names, targets), lambda n: n in measured(), is_name)
        says_so = np.array(["target" in target.lower() for target in targets], bool)
        is_control |= spelled & (~is_targeting | says_so)
    else:
        is_control = _given_controls(control_label, labels, names)
    # A control's placeholder must not join a real target, and a guide that is listed with a real target has only that.
    targets[is_control & pd.Index(targets).isin(set(targets[~is_control]) - {""})] = CONTROL_LABEL
    is_filler = is_control & rows.index.isin(rows.index[~is_control])

    keys = np.where(_as_named(rows, "intended_target_name", labels), _column(rows, "intended_target_key"), "")
    keys = np.where(is_control | (targets == "") | (target_key == "intended_target_name"), "", keys)
    n_elements = Counter(target for target, key in set(zip(targets, keys, strict=True)) if key)
    is_split = np.array([n_elements[target] > 1 for target in targets], bool)
    vectors = _column(rows, *VECTOR_KEYS)
    sizes = Counter(vector for vector, _ in set(zip(vectors, names, strict=True)) if vector)
    columns = {
        "grna": names,
        "id": np.where((own := _column(rows, *ID_KEYS)) == "", names, own),
        "name": np.where((own := _column(rows, *NAME_KEYS)) == "", names, own),
        "label": labels,
        "target": targets,
        "target_id": ids,
        "key": keys,
        "element": np.where(is_split & (keys != ""), keys, targets),
        "vector": vectors if len(sizes) > 1 and max(sizes.values()) <= _MAX_VECTOR_GUIDES else "",
        "is_control": is_control,
    }
    return pd.DataFrame(columns, rows.index, dtype=object).astype({"is_control": bool})[~is_filler]


def has_positions(var: pd.DataFrame) -> bool:
    return _find(var, *_CHROMOSOME) is not None and _find(var, "tss", "position", "start") is not None


def _find(var: pd.DataFrame, *names: str) -> pd.Series | None:
    columns = {str(name).lower(): name for name in var}
    spellings = (prefix + name for prefix in _PREFIXES for name in names)
    return next((var[columns[name]].astype(object) for name in spellings if name in columns), None)


def is_position_column(name: object) -> bool:
    return str(name).lower() in {prefix + own for prefix in _PREFIXES for own in ("tss", "position", "start", "end")}


def read_positions(values: pd.Series) -> tuple[pd.Series, Marks]:
    """Whole numbers of bases, with or without marks between the thousands, and which values are not that or missing."""
    text = pd.Series([unicodedata.normalize("NFKC", own).strip() for own in as_text(values)], values.index, object)
    text = text.map(lambda own: re.sub(r"\D", "", own) if _THOUSANDS.fullmatch(own) else own)
    numbers = pd.to_numeric(text, errors="coerce").astype(float)
    return numbers, ~(np.isfinite(numbers) | text.str.lower().isin(_MISSING)).to_numpy()


def _positions(values: pd.Series, kind: str) -> pd.Series:
    numbers, unreadable = read_positions(values)
    if unreadable.any():
        raise ValueError(
            f"The {kind}s' column {values.name!r} has values that are no position: {some(values[unreadable], 3)}. "
            "Write them as numbers of bases, or leave them empty."
        )
    return numbers


def loci(var: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Each feature's chromosome and position: a gene's start site, or the middle of a guide's interval."""
    chromosome, start = _find(var, *_CHROMOSOME), _find(var, "tss", "position", "start")
    if chromosome is None or start is None:
        raise ValueError(
            f"The {kind}s' `var` has {some(var, 10) or 'no columns'}. "
            "Add the columns `chr` and `start`, and if you have them `end` and `strand`."
        )
    position, end, strand = _positions(start, kind), _find(var, "end"), _find(var, "strand")
    used = [own.name for own in (chromosome, start, end) if own is not None]
    if end is not None and _find(var, "tss", "position") is None:
        end = _positions(end, kind)
        if kind == "guide":
            position = (position + end) / 2
        elif strand is not None:
            position = position.mask(strand.astype(str).isin(["-", "-1"]), end)
    chromosome = chromosome.where(chromosome.notna() & position.notna()).map(
        lambda name: str(name).lower().removeprefix("chr").removesuffix(".0"), na_action="ignore"
    )
    found = pd.DataFrame({"chr": chromosome.to_numpy(), "position": position.to_numpy()})
    # IGVF's columns for the elements may be blank where those for the guides are not.
    rest = var.drop(columns=used)
    return found.mask(found["chr"].isna(), loci(rest, kind), axis=0) if has_positions(rest) else found
