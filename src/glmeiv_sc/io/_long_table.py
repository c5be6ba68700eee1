"""A table with a row for each cell and guide, whose columns are told by what they hold."""

import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import logger, some
from .._screen._guides import as_text
from .._screen._spellings import NO_CALL
from .._screen._tables import plain_header
from .._types import Array, Floats
from ._barcodes import BARCODE, Cells, is_lane_header
from ._rows import Row, Table, as_counts, cleaned

_CELL_HEADERS = ("cell_barcode", "cell", "barcode", "cell_id", "cellbarcode", "cbc", "cb", "bc_wells", "cell_name")
_GUIDE_HEADERS = (
    *("guide_identity", "feature_call", "guide_id", "grna_id", "sgrna_id"),
    *("guide", "grna", "sgrna", "feature"),
)
_UMI_HEADERS = ("umi_count", "umi_counts", "num_umis", "n_umis", "umis", "umi", "n_umi", "numi", "count", "counts")
_BETWEEN_CELLS = re.compile(r"[,;|]\s*")


class LongTable(NamedTuple):
    barcodes: Array
    guides: Array
    #: None if the table has only calls.
    umis: Floats | None
    other_columns: pd.DataFrame


def _rank(header: str, spellings: Sequence[str]) -> int:
    """Higher for an earlier spelling, and 0 for none."""
    plain = plain_header(header)
    return len(spellings) - spellings.index(plain) if plain in spellings else 0


def _listed_cells(fields: Iterable[str]) -> Iterable[str]:
    return (name for field in set(fields) for name in (field, *_BETWEEN_CELLS.split(field)))


def _n_guides(fields: Iterable[str], guides: Collection[str]) -> int:
    return len({name for field in set(fields) for name in (field, *field.split("|")) if name in guides})


def is_data_row(row: Row, cells: Cells) -> bool:
    """A header has no cell, or else one in nearly every field."""
    n_with_cells = sum(cells.count(_listed_cells([field])) > 0 for field in row[:10])
    return n_with_cells == 1 and len(row) <= 10


def is_long(table: Table, cells: Cells, guides: Collection[str]) -> bool:
    """Whether the guides' names are in a column beside the cells', and not along a side of a matrix."""
    if not any(table.header):
        return True
    if cells.count(table.header) > 1 or _n_guides(table.header, guides) > 1:
        return False
    if any(_rank(name, _GUIDE_HEADERS) for name in table.header):
        return True
    is_lane = np.array([is_lane_header(name) for name in table.header])
    texts = table.first_rows[:, ~table.is_numeric & ~is_lane]
    # A matrix may have a column of notes, but a long table has few columns of numbers, or few zeros.
    numbers = table.first_rows[:, table.is_numeric & ~is_lane]
    seems_matrix = numbers.shape[1] > 2 and (numbers == "0").sum() > len(numbers)
    return not seems_matrix and (texts.shape[1] > 1 or _n_guides(texts.ravel(), guides) > 0)


def _guide_column(table: Table, columns: dict[int, Array], guides: Collection[str]) -> int:
    def fitness(column: int) -> tuple[int, int, bool]:
        header = table.header[column]
        is_text = not table.is_numeric[column] and not is_lane_header(header)
        rank = _rank(header, _GUIDE_HEADERS)
        # Guides may be numbered, and any column of counts would seem to hold them.
        return _n_guides(columns[column], guides) if is_text or rank else 0, rank, is_text

    scores = {column: fitness(column) for column in columns}
    best = [column for column in columns if scores[column] == max(scores.values())]
    if not best or not any(scores[best[0]]) or (len(best) > 1 and not scores[best[0]][0]):
        raise ValueError(
            f"{table.path} has a row for each cell and guide, but it is not clear which of {some(table.header, 10)} "
            "has the guides. Call that column `guide`, or list the guides with `targets=`."
        )
    return best[0]


def _umi_column(table: Table, columns: dict[int, Array], barcodes: Array, guides: Array) -> int | None:
    """The column that is named for UMIs, or else the one of whole numbers that belong to neither cell nor guide."""
    named = max(columns, key=lambda column: _rank(table.header[column], _UMI_HEADERS), default=None)
    if named is not None and _rank(table.header[named], _UMI_HEADERS):
        return named

    def could_be_umis(column: int) -> bool:
        values = pd.Series(columns[column])
        if is_lane_header(table.header[column]) or (column == 0 and values.is_unique):
            return False
        if not values.str.fullmatch(r"\d+(\.0+)?(\|\d+)*").mean() > 0.5:
            return False
        varies = all(values.groupby(owner).nunique().max() > 1 for owner in (barcodes, guides))
        return bool(varies or values.str.contains("|", regex=False).any())

    possible = [column for column in columns if could_be_umis(column)]
    possible = [column for column in possible if "umi" in table.header[column].casefold()] or possible
    names = [table.header[column] or f"column {column + 1}" for column in possible]
    if len(possible) > 1:
        raise ValueError(f"Each of {some(names)} in {table.path} could be the UMIs. Call the right column `umis`.")
    if possible:
        logger.info(f"Taking {some(names)} of {table.path} as the UMIs.")
    return possible[0] if possible else None


def _one_guide_to_a_row(rows: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Cell Ranger joins a cell's calls, and their UMIs, by a bar."""
    n_bars = rows["umis"].str.count(r"\|")
    if not n_bars.any():
        return rows
    if (n_bars != rows["guide"].str.count(r"\|")).any():
        raise ValueError(f"Some rows of {path} join more guides than UMIs by '|', or fewer. Give each guide a row.")
    rows = rows.assign(guide=rows["guide"].str.split("|"), umis=rows["umis"].str.split("|"))
    return rows.explode(["guide", "umis"])


def read_long(table: Table, cells: Cells, guides: Collection[str]) -> LongTable:
    """The rows that name a guide, with one cell and one guide to each."""
    columns = dict(enumerate(map(cleaned, np.vstack([*table.blocks]).T)))
    cell_column = max(
        columns, key=lambda own: (cells.count(_listed_cells(columns[own])), _rank(table.header[own], _CELL_HEADERS))
    )
    barcodes = columns.pop(cell_column)
    names = as_text(columns.pop(_guide_column(table, columns, guides)))
    umi_column = _umi_column(table, columns, barcodes, names)

    rows = pd.DataFrame({"cell": barcodes, "guide": names}, dtype=object)
    if umi_column is not None:
        rows["umis"] = columns.pop(umi_column)
    rows = rows[~rows["guide"].isin([name for name in set(names) if name not in guides and NO_CALL.fullmatch(name)])]
    if rows.empty:
        raise ValueError(f"No row of {table.path} names a guide.")
    umis: Floats | None = None
    if umi_column is None:
        if cells.count(_listed_cells(barcodes)) > cells.count(barcodes):
            rows = rows.assign(cell=rows["cell"].map(_BETWEEN_CELLS.split)).explode("cell")
    elif BARCODE.fullmatch(rows["umis"].iloc[0]):
        # A row for each molecule, or for each read of it.
        rows = rows.drop_duplicates()
        umis = np.ones(len(rows))
    else:
        rows = _one_guide_to_a_row(rows, table.path)
        umis = as_counts(rows["umis"].to_numpy(object), table.path, whole=True)
    others = pd.DataFrame(columns, index=range(len(barcodes))).set_axis([table.header[own] for own in columns], axis=1)
    return LongTable(rows["cell"].to_numpy(object), rows["guide"].to_numpy(object), umis, others.loc[rows.index])
