"""A matrix of counts as a table, with the cells down its side or across its top."""

import warnings
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import logger, some
from .._types import Array, Marks
from ._barcodes import BARCODE, is_lane_header
from ._rows import Table, as_counts, cleaned, open_table

#: How many of some names are those of cells.
CountCells = Callable[[Iterable[str]], int]
#: Fewer rows than this could differ, or add up, by chance.
_LEAST_ROWS = 5


def _read_blocks(table: Table, is_count: Marks, whole: bool) -> tuple[sparse.csr_matrix, Array]:
    """The counts, of which only those that are not zero are ever held, and the other columns."""
    counts, texts = [], []
    for block in table.blocks:
        fields = block[:, is_count]
        rows, columns = np.nonzero((fields != "0") & (fields != ""))
        values = as_counts(fields[rows, columns], table.path, whole=whole)
        is_kept = values != 0
        places = (rows[is_kept], columns[is_kept])
        counts.append(sparse.coo_matrix((values[is_kept], places), shape=fields.shape, dtype=np.float32).tocsr())
        texts.append(block[:, ~is_count])
    return sparse.vstack(counts, format="csr"), cleaned(np.vstack(texts))


def _is_total(counts: sparse.spmatrix) -> Marks:
    """Marks a column that is the sum of the others in every row."""
    is_total = np.zeros(counts.shape[1], bool)
    if counts.shape[0] >= _LEAST_ROWS and counts.shape[1] > 2 and counts.nnz:
        largest = np.ravel(counts.sum(axis=0)).argmax()
        is_total[largest] = np.array_equal(2 * counts[:, largest].toarray(), counts.sum(axis=1))
    return is_total


def _is_numbering(counts: sparse.csr_matrix, header: pd.Index, n_leading: int) -> Marks:
    """Marks the columns before the rows' names that number the rows: they have no header, or no value twice."""
    is_numbering = np.zeros(len(header), bool)
    for column in range(n_leading):
        is_numbering[column] = len(np.unique(counts[:, column].toarray())) == counts.shape[0] >= _LEAST_ROWS
        is_numbering[column] |= not header[column]
        if not is_numbering[column]:
            break
    return is_numbering


def read_wide(table: Table, count_cells: CountCells, features: Collection[str] = (), *, whole: bool) -> AnnData:
    """Cells by features. Columns of text go to `obs` or `var`, and row numbers and totals are left out."""
    header = pd.Index(table.header, dtype=object)
    columns = table.first_rows.T
    is_text = ~table.is_numeric
    # Where all is numbers, the first column has the names.
    candidates = [int(column) for column in np.flatnonzero(is_text)] or [0]
    share_down = max(count_cells(columns[column]) for column in candidates) / len(table.first_rows)
    is_across = count_cells(header) / len(header) > share_down

    def fitness(column: int) -> tuple[int, int]:
        names = set(columns[column])
        return sum(name in features for name in names) if is_across else count_cells(names), len(names)

    name_column = max(candidates, key=fitness)
    is_text[name_column] = True
    if not is_across:
        is_text |= np.array([is_lane_header(name) and name not in features for name in header])
    counts, texts = _read_blocks(table, ~is_text, whole)
    side = pd.DataFrame(texts, columns=header[is_text])
    position = int(is_text[:name_column].sum())
    side = side.set_axis(texts[:, position]).iloc[:, np.arange(side.shape[1]) != position]

    top = header[~is_text]
    is_extra = _is_numbering(counts, top, n_leading=name_column - position)
    is_extra[~is_extra] = _is_total(counts[:, ~is_extra] if is_extra.any() else counts)
    if is_extra.any():
        counts = counts[:, ~is_extra]
    is_total_row = _is_total(counts.T)
    if is_total_row.any():
        counts = counts[~is_total_row]
    if extras := [*top[is_extra], *side.index[is_total_row]]:
        logger.info(f"Left out {some(extras)} of {table.path}, as row numbers or totals.")
    top, side = top[~is_extra], side[~is_total_row]
    lacks_names = "" in top or "" in side.index or (is_across and count_cells([header[name_column]]) > 0)
    if top.empty or lacks_names:
        raise ValueError(
            f"{table.path} is no matrix of counts with a name for each row and column. Its header has "
            f"{some(header, 4)}, and its first row {some(table.first_rows[0], 4)}."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")
        if is_across:
            return AnnData(counts.T.tocsr(), obs=pd.DataFrame(index=top), var=side)
        return AnnData(counts, obs=side, var=pd.DataFrame(index=top))


def read_text_matrix(path: Path, known_cells: Collection[str] = ()) -> AnnData:
    """A matrix of genes. Its cells are on the side that has barcodes, or `known_cells`."""

    def count_cells(names: Iterable[str]) -> int:
        return sum(name in known_cells or BARCODE.search(name) is not None for name in set(names))

    table = open_table(path)
    if not count_cells([*table.header, *table.first_rows[:, :3].ravel()]):
        raise ValueError(
            f"{path} was read as a table of counts, but neither its header ({some(table.header, 3)}) nor its rows "
            f"({some(table.first_rows[:3, 0])}) have cells' barcodes. Save the screen as .h5ad."
        )
    adata = read_wide(table, count_cells, whole=False)
    if not adata.obs_names.is_unique:
        raise ValueError(
            f"{path} has several rows for a cell, so it is no matrix of genes. A table of guides goes in `guides=`."
        )
    adata.var["gene_ids"] = np.asarray(adata.var_names, object)
    return adata
