"""What each guide is: its id, name, target, element and vector, and whether it is a control.

All of it is read from the guides' `var`, where every reader and `pp.set_targets` leave what they were given. A format's
own rule comes before any spelling, and holds until the user gives the guide another target.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import near_matches, some
from .._types import Array, Labels, Marks, Names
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
ID_KEYS = ("gene_ids", "guide_id", "grna_id", "id")
NAME_KEYS = ("name", "guide_name")
VECTOR_KEYS = ("vector_id", "construct_id", "vector", "construct")
#: Where `pp.set_targets` keeps a table in which a guide may have several targets or vectors.
TABLE_KEY = "guide_targets"
CONTROL_LABEL = "non-targeting"
#: Where `io.from_labels` records that the guide modality holds labels. `uns` has their source. `obs` has a mark too,
#: since joining screens drops `uns`.
LABELS_KEY = "from_labels"
#: What follows a label that is also a gene, since a MuData wants every feature to have a name of its own.
LABEL_SUFFIX = " (label)"
# A column that groups more guides than this names a backbone or a pool.
_MAX_VECTOR_GUIDES = 6


def has_labels(grna: AnnData) -> bool:
    """Whether the guide modality holds labels that are taken as certain, and no counts."""
    return LABELS_KEY in grna.uns or (LABELS_KEY in grna.obs and bool(grna.obs[LABELS_KEY].notna().all()))


def _text_of(value: object) -> str:
    # One missing value turns a column of whole numbers into floats.
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return "" if pd.isna(value) else str(value)


def as_text(values: Iterable[object]) -> Array:
    """The values as strings, with "" for a missing value or a spreadsheet's error."""
    listed = values.tolist() if hasattr(values, "tolist") else values
    # The first test in each line is a quick one that settles nearly every value.
    texts = [value if type(value) is str else _text_of(value) for value in listed]
    return np.array(["" if text[:1] in "#E" and SPREADSHEET_ERROR.fullmatch(text) else text for text in texts], object)


def _column(table: pd.DataFrame, *keys: str) -> Array:
    """The first of these columns that the table has, as text. It is blank if there is none."""
    for key in keys:
        if key in table:
            return as_text(table[key])
    return np.full(len(table), "", object)


def _filled(texts: Array, fallback: Array) -> Array:
    return np.where(texts == "", fallback, texts)


def _is_any(values: Array, *words: str) -> Marks:
    """Marks the values that are one of these words, in any case and with any joint between their parts."""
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
    has_no_gene = _is_any(ids, "ignore", "none")
    is_unlabelled = (labels == "") | (labels == ids) | (labels == _column(table, "target_gene_name"))
    labels = np.where(has_no_gene & is_unlabelled, "", _filled(labels, ids))
    return labels, np.where(has_no_gene, "", ids)


def stated_controls(table: pd.DataFrame, ids: Array) -> tuple[Marks, Marks]:
    """Marks the guides that their format calls controls, and those that it calls targeting."""
    flags = _column(table, "targeting")
    is_control = _is_any(flags, "false", "f", "0", "0.0", "no")
    is_control |= _is_any(ids, "non-targeting")
    is_control |= _is_any(_column(table, "type"), "non-targeting", "safe-targeting", "negative-control")
    has_gene = np.array([bool(gene_id) and not is_spelled_as_control(gene_id) for gene_id in ids], bool)
    is_targeting = _is_any(flags, "true", "t", "1", "1.0", "yes") | has_gene
    return is_control, is_targeting & ~is_control


def _target_rows(grna: AnnData, target_key: str | None) -> tuple[pd.DataFrame, Array]:
    """A row of `var` for each of a guide's targets, indexed by the guide's position, and that target."""
    var = grna.var.reset_index(drop=True)
    if target_key is not None:
        if target_key not in var:
            raise ValueError(
                f"`target_key` is {target_key!r}{near_matches(target_key, var)}, but the guides' `var` has "
                f"{some(var, 12) or 'no columns'}. Name one of those, or add the targets with `gs.pp.set_targets`."
            )
        return var, _column(var, target_key)
    if has_labels(grna) and var.columns.intersection(TARGET_KEYS).empty:
        # Joining screens that have different labels drops the columns of `var`.
        return var, as_text(grna.var_names.str.removesuffix(LABEL_SUFFIX))
    if TABLE_KEY not in grna.uns:
        return var, _column(var, *TARGET_KEYS)
    table = grna.uns[TABLE_KEY]
    # A guide that has left the screen has the position -1.
    guide_positions = grna.var_names.get_indexer(table["grna"].astype(str))
    table = table.set_axis(guide_positions).drop(-1, errors="ignore")
    listed = var.loc[table.index].assign(**table.astype(object))
    unlisted = var.drop(table.index).assign(target="")
    rows = pd.concat([listed, unlisted])
    return rows, _column(rows, "target")


def as_list(names: Labels) -> list[str]:
    """An argument that takes one name, several or none. A number stands for its text."""
    if names is None:
        return []
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
    return [name if isinstance(name, str) else _text_of(name) for name in listed]


def _given_controls(given: list[str], labels: Array, names: Array) -> Marks:
    for label in given:
        if label not in labels and label not in names:
            raise ValueError(
                f"`control_label` has {label!r}, which is no target or guide{near_matches(str(label), set(labels))}. "
                "Name the controls as the guides' table does."
            )
    return np.isin(labels, given) | np.isin(names, given)


def _spelled_controls(labels: Array, is_gene: Callable[[str], bool], is_name: Callable[[str], bool]) -> Marks:
    spelled = {label for label in set(labels) if is_spelled_as_control(label, is_name)}
    # `Ctrl` is a gene in mice, and a library that has other controls means the gene.
    not_genes = {label for label in spelled if not is_gene(label)}
    return pd.Index(labels).isin(not_genes or spelled)


def _elements(targets: Array, keys: Array) -> Array:
    """What each guide is tested as: its target or, where several elements share that name, its IGVF key."""
    n_elements = Counter(target for target, key in set(zip(targets, keys, strict=True)) if key)
    is_shared = np.array([n_elements[target] > 1 for target in targets], bool)
    return np.where(is_shared & (keys != ""), keys, targets)


def _vectors(rows: pd.DataFrame, names: Array) -> Array:
    """Each row's vector. All are blank if the column seems to name something larger."""
    vectors = _column(rows, *VECTOR_KEYS)
    sizes = Counter(vector for vector, _ in set(zip(vectors, names, strict=True)) if vector)
    if len(sizes) > 1 and max(sizes.values()) <= _MAX_VECTOR_GUIDES:
        return vectors
    return np.full(len(rows), "", object)


def describe(
    grna: AnnData, target_key: str | None, control_label: Names, genes: Callable[[], Iterable[str]]
) -> pd.DataFrame:
    """A row for each target and vector of each guide, indexed by the guide's position. Blank means none.

    `label` is the target as it was written. `genes` gives the names of the measured genes, if a label needs them.
    """
    rows, written = _target_rows(grna, target_key)
    names = np.asarray(grna.var_names, object)[rows.index]
    labels, ids = cellranger_targets(rows, written)
    distinct_labels = set(labels)
    measured_genes = cache(lambda: set(genes()))

    def is_gene(word: str) -> bool:
        return word in measured_genes()

    def is_name(word: str) -> bool:
        return word in distinct_labels or is_gene(word)

    given = as_list(control_label)
    target_of_label = {
        label: label if label in given else without_controls(label, is_name, given) for label in distinct_labels
    }
    targets = np.array([target_of_label[label] for label in labels], object)

    if control_label is None:
        is_control, is_targeting = stated_controls(rows, ids)
        is_spelled = _spelled_controls(_filled(targets, names), is_gene, is_name)
        # Only a spelling such as "non-targeting" overrules a format that calls the guide targeting.
        is_explicit = np.array(["target" in target.lower() for target in targets], bool)
        is_control |= is_spelled & (~is_targeting | is_explicit)
    else:
        is_control = _given_controls(given, labels, names)

    # A control's placeholder must not join a real target.
    real_targets = set(targets[~is_control]) - {""}
    targets[is_control & pd.Index(targets).isin(real_targets)] = CONTROL_LABEL
    # A guide that is also listed with a real target has only that.
    is_filler = is_control & rows.index.isin(rows.index[~is_control])

    has_key = _as_named(rows, "intended_target_name", labels) & ~is_control & (targets != "")
    keys = np.where(has_key, _column(rows, "intended_target_key"), "")
    if target_key == "intended_target_name":
        keys[:] = ""

    columns = {
        "grna": names,
        "id": _filled(_column(rows, *ID_KEYS), names),
        "name": _filled(_column(rows, *NAME_KEYS), names),
        "label": labels,
        "target": targets,
        "target_id": ids,
        "key": keys,
        "element": _elements(targets, keys),
        "vector": _vectors(rows, names),
        "is_control": is_control,
    }
    table = pd.DataFrame(columns, index=rows.index, dtype=object).astype({"is_control": bool})
    return table[~is_filler]
