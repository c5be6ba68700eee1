"""A user's table of guides and their targets: reading it, and finding its guides in a screen."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._messages import near_matches, some, tell, warn
from ._guides import (
    ID_KEYS,
    NAME_KEYS,
    TARGET_KEYS,
    VECTOR_KEYS,
    as_text,
    cellranger_targets,
    stated_controls,
)
from ._position_columns import is_position_column, read_positions
from ._table_columns import find_key, report_column, unclear_column
from ._tables import (
    as_frame,
    as_table,
    date_hint,
    headed,
    is_numbers,
    missing_column,
    plain_header,
    source_name,
    typed,
    with_columns,
)
from ._vocabulary import Vocabulary, report_renamings

GuideTable: TypeAlias = pd.DataFrame | Mapping[str, str] | str | os.PathLike[str]

#: The headers that may stand for each of the two columns, the likeliest first.
_HEADERS = {
    "grna": ("grna", "grna_id", "guide", "guide_id", "sgrna", "sgrna_id", "id", "feature_id", "guide_name", "name"),
    "target": (
        "target",
        "grna_target",
        "grna_group",
        "target_gene_name",
        "intended_target_name",
        "target_gene",
        "target_gene_id",
        "gene",
        "gene_name",
        "intended_target_key",
        "target_gene_symbol",
        "gene_symbol",
    ),
}
#: The columns that say what a guide is and does. They are stored in these spellings, which `_guides.py` looks for.
_MEANINGFUL = {*TARGET_KEYS, *ID_KEYS, *NAME_KEYS, *VECTOR_KEYS, "targeting", "type"}
#: How a header marks the first and the second guide of a vector.
_FIRST = ("a", "1")
_SECOND = ("b", "2")
_SEQUENCE = re.compile(r"[ACGTUN]{12,}", re.IGNORECASE)


def _marked(headers: tuple[str, ...], marks: tuple[str, ...]) -> tuple[str, ...]:
    """Each header with each mark, as in `guide_a` and `guide1`."""
    return tuple(header + gap + mark for header, mark, gap in product(headers, marks, ("_", "")))


def _split_vectors(vectors: pd.DataFrame) -> pd.DataFrame:
    """Turn a row for each vector, whose guides are `grna` and `other`, into a row for each guide."""
    first = vectors.assign(vector_id=vectors["grna"] + "|" + vectors["other"])
    second = first.assign(grna=first["other"], target=first.get("other_target", first["target"]))
    rows = [first, second]
    if "other_target" not in vectors:
        # Some matrices count the vector as a whole, under both names.
        rows.append(first.assign(grna=first["vector_id"], vector_id=""))
    table = pd.concat(rows, ignore_index=True).drop(columns=["other", "other_target"], errors="ignore")
    return table[table["grna"] != ""]


def _read_dual_guides(source: Any) -> pd.DataFrame | None:
    """The guides of a table that has two to a row, or None if it is no such table."""
    guide_headers = ("sgid", "sg_id", *_HEADERS["grna"])
    guides = {"grna": _marked(guide_headers, _FIRST), "other": _marked(guide_headers, _SECOND)}
    a_target_each = {
        "target": _marked(_HEADERS["target"], _FIRST),
        "other_target": _marked(_HEADERS["target"], _SECOND),
    }
    one_target = {"target": _HEADERS["target"]}
    for targets in (a_target_each, one_target):
        with suppress(ValueError):
            return _split_vectors(as_table(source, guides | targets, "guides"))
    return None


def _vocabulary(var: pd.DataFrame) -> Vocabulary:
    """The guides' names and ids, each with its guide's position."""
    positions: dict[str, int] = {}
    for names in (var.index, *(var[key] for key in ID_KEYS if key in var)):
        for position, name in enumerate(as_text(names)):
            positions.setdefault(name, position)
    positions.pop("", None)
    return Vocabulary.of(positions)


def _could_name_targets(column: pd.Series) -> bool:
    names = set(as_text(column)) - {""}
    return bool(names) and not is_numbers(names) and not all(_SEQUENCE.fullmatch(name) for name in names)


def _target_column(frame: pd.DataFrame, guide: int, genes: Vocabulary | None, source: str) -> int:
    """The column with a target's header. Failing that, the only one that is left, or the one that holds genes.

    The header comes first because a target need not be a gene, and a table may list each enhancer's nearest gene.
    """
    if named := headed(frame.columns, _HEADERS["target"]):
        return named[0]
    others = [own for own in range(frame.shape[1]) if own != guide and _could_name_targets(frame.iloc[:, own])]
    values = {own: as_text(frame.iloc[:, own]) for own in others}
    n_names = {own: len(set(values[own])) for own in others}
    n_genes = {own: len(genes.known(values[own])) if genes else 0 for own in others}
    position = max(others, key=n_genes.__getitem__, default=None)
    if position is None or (len(others) > 1 and not n_genes[position]):
        raise missing_column(frame, _HEADERS, source)

    def is_rival(other: int) -> bool:
        """Whether it groups the guides otherwise, by genes too, or into parts of a gene's guides such as enhancers."""
        n_groups = len(set(zip(values[other], values[position], strict=True)))
        if n_genes[other]:
            return n_groups > min(n_names[other], n_names[position])
        return n_names[position] < n_groups == n_names[other] < len(frame)

    if rivals := [other for other in others if is_rival(other)]:
        raise unclear_column(frame, [position, *rivals], "target", source)
    report_column(frame, position, "target", source)
    return position


def _read_by_content(table: Any, var: pd.DataFrame, genes: Vocabulary | None) -> pd.DataFrame:
    guides = _vocabulary(var)
    frame = as_frame(table, _HEADERS, "guides", guides.known)
    source = source_name(table, "guides")
    guide = find_key(frame, _HEADERS, "grna", guides, source)
    wanted = {"grna": guide, "target": _target_column(frame, guide, genes, source)}
    return with_columns(frame, wanted, source, "guides", keep_originals=True)


def read_guides(targets: GuideTable, var: pd.DataFrame | None = None, genes: Vocabulary | None = None) -> pd.DataFrame:
    """The table with `grna` and `target` first, and its other columns after them.

    Given the guides' `var`, and perhaps the `genes`, the columns may have any headers.
    """
    source = list(targets.items()) if isinstance(targets, Mapping | pd.Series) else targets
    table = None
    if isinstance(source, pd.DataFrame | str | os.PathLike):
        table = _read_dual_guides(source)
    if table is None and var is not None:
        table = _read_by_content(source, var, genes)
    if table is None:
        table = as_table(source, _HEADERS, "guides", keep_originals=True)
    plain_headers = {header: plain_header(header) for header in table.columns[2:]}
    respelled = {header: plain for header, plain in plain_headers.items() if plain in _MEANINGFUL - {"target"}}
    table = table.rename(columns=respelled)
    return table.loc[:, ~table.columns.duplicated()]


def _best_names(guides: Vocabulary, table: pd.DataFrame) -> pd.Series:
    """Whichever of the table's columns of names and ids matches the most guides."""
    columns = [as_text(table[key]) for key in ("grna", *ID_KEYS, *NAME_KEYS) if key in table]
    return pd.Series(max(columns, key=lambda names: len(guides.known(names))), index=table.index, dtype=object)


def match_guides(var: pd.DataFrame, table: pd.DataFrame) -> pd.Series:
    """The `var` name of each row's guide."""
    guides = _vocabulary(var)
    positions = guides.match(_best_names(guides, table).tolist())
    # An unknown guide has the position -1, and so gets the missing value at the end.
    return pd.Series(np.array([*var.index, np.nan], object)[positions], index=table.index, dtype=object)


def rows_in_screen(var: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """The rows whose guides the screen has, under the screen's names for them."""
    matched = match_guides(var, table)
    is_absent = matched.isna()
    if is_absent.all():
        raise ValueError(
            f"None of the table's guides ({some(table['grna'], 3)}) is in the guide modality"
            f"{near_matches(table['grna'].iloc[0], var.index)}, which has {some(var.index, 3)}. "
            "Use the same names in both."
        )
    if hint := date_hint(list(table["target"].unique())):
        raise ValueError(f"The table of guides has dates among its targets.{hint}")
    guides = _vocabulary(var)
    report_renamings(guides.renamings(_best_names(guides, table)), "table's guides")
    if is_absent.any():
        tell(
            f"{is_absent.sum():,} of the table's {len(table):,} rows are left out, as the screen lacks their guides: "
            f"{some(table['grna'][is_absent], 3)}. It has guides such as {some(var.index, 1)}."
        )
    return table.assign(grna=matched)[~is_absent]


def list_targets(table: pd.DataFrame, guides: pd.Index) -> tuple[pd.DataFrame, pd.Series]:
    """A row for each guide, target and vector; and for each of `guides`, its targets joined for display."""
    labels, ids = cellranger_targets(table, as_text(table["target"]))
    columns = [name for name in table if name in _MEANINGFUL or name == "grna"]
    identifying = [name for name in ("grna", "target", "intended_target_key", *VECTOR_KEYS) if name in columns]
    listed = table.assign(target=labels)[columns].drop_duplicates(identifying)
    with_target = listed[listed["target"] != ""].drop_duplicates(["grna", "target"])
    joined = with_target.groupby("grna")["target"].agg(" + ".join).reindex(guides)

    # A blank target is no oversight where the table says that the guide is a control, or has none.
    is_control, _ = stated_controls(table, ids)
    is_meant_blank = is_control | (labels != table["target"])
    overlooked = guides[joined.isna() & ~guides.isin(table["grna"][is_meant_blank])]
    if len(overlooked):
        warn(f"The table gives no target for {some(overlooked)}. Each of them will stand for itself.")
    return listed, joined


def _typed(column: pd.Series) -> pd.Series:
    """A column of text as the numbers or truth values that it spells. Names and ids stay text."""
    if not pd.api.types.is_string_dtype(column.dropna()) or column.name in _MEANINGFUL - {"targeting"}:
        return column
    if is_position_column(column.name):
        numbers, unreadable = read_positions(column)
        return column if unreadable.any() else numbers
    return typed(column)


def annotations(table: pd.DataFrame, guides: pd.Index) -> dict[str, pd.Series]:
    """The table's further columns, such as coordinates, from the first row of each of `guides`."""
    first_rows = table.drop_duplicates("grna").set_index("grna").drop(columns="target")
    return {name: _typed(column).reindex(guides) for name, column in first_rows.items()}
