"""Guide counts in files of their own, put on the cells of the genes."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TypeAlias

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

from .._messages import logger, some
from ._barcodes import Cells, GuideRows, match_cells
from ._long_table import LongTable, is_data_row, is_long, read_long
from ._matching import all_guides
from ._rows import open_table
from ._wide_table import read_wide

#: The guides' counts or, from a table without UMIs, each cell's label.
Guides: TypeAlias = ad.AnnData | pd.Series


def matrix_on_cells(grna: ad.AnnData, path: Path, cells: Cells, lane: str) -> ad.AnnData:
    """The rows of a matrix that are cells of the genes, under the genes' names for them."""
    totals = np.ones(grna.n_obs) if grna.X is None else np.nan_to_num(np.ravel(abs(grna.X).sum(axis=1)))
    rows = GuideRows(path, np.asarray(grna.obs_names, object), totals.astype(float), grna.obs, lane)
    found, _ = match_cells(cells, rows)
    names = cells.names[found[found >= 0]]
    if not names.is_unique:
        raise ValueError(
            f"The matrix {path} has {some(names[names.duplicated()].unique(), 3)} more than once. "
            "Keep each cell once, or add a column `lane`."
        )
    grna.obs_names = grna.obs_names.where(found < 0, cells.names[found])
    return grna if (found >= 0).all() else grna[found >= 0].copy()


def _long_on_cells(table: LongTable, path: Path, cells: Cells, lane: str) -> Guides:
    """A cell without a row has no guide, unless the table lacks its whole lane."""
    umis = np.ones(len(table.barcodes)) if table.umis is None else table.umis
    found, covered = match_cells(cells, GuideRows(path, table.barcodes, umis, table.other_columns, lane))
    is_found = found >= 0
    rows, guides = found[is_found], table.guides[is_found]
    if table.umis is None:
        logger.warning(f"{path} has no column of UMIs, so its guides are taken as labels.")
        return pd.Series(guides, index=cells.names[rows]).groupby(level=0).agg("|".join).reindex(cells.names[covered])
    columns, names = pd.factorize(guides, sort=True)
    counts = sparse.csr_matrix((umis[is_found], (rows, columns)), shape=(len(covered), len(names)), dtype=np.float32)
    if counts.nnz < len(rows) and umis.max() > 1:
        logger.warning(f"{len(rows) - counts.nnz:,} rows of {path} repeat a cell and guide. Their UMIs are added up.")
    obs = pd.DataFrame(index=cells.names[covered])
    return ad.AnnData(counts[covered], obs=obs, var=pd.DataFrame(index=names.astype(str)))


def read_guide_table(path: Path, cells: Cells, guides: Collection[str], lane: str) -> Guides:
    """Read a table of either shape. `guides` are the names that the library is known to have."""
    table = open_table(path, lambda row: is_data_row(row, cells))
    if is_long(table, cells, guides):
        return _long_on_cells(read_long(table, cells, guides), path, cells, lane)
    grna = read_wide(table, cells.count, guides, whole=True)
    if not grna.var_names.is_unique:
        repeated = grna.var_names[grna.var_names.duplicated()].unique()
        raise ValueError(
            f"{path} was read as a matrix of cells and guides, and has the guides {some(repeated, 3)} more than once. "
            "Give it a header, and each guide a name of its own."
        )
    grna = matrix_on_cells(grna, path, cells, lane)
    grna.obs = grna.obs[[]]
    grna.var = grna.var[[]]
    return grna


def _stack(matrices: Sequence[ad.AnnData]) -> ad.AnnData:
    """A guide that a lane's file lacks has no UMIs there."""
    grna = ad.concat(matrices, join="outer", fill_value=0)
    var = all_guides({f"guide file {number}": matrix.var for number, matrix in enumerate(matrices, 1)}).var
    grna = grna[:, var.index].copy()
    grna.var = var
    return grna


def join_lanes(parts: Sequence[Guides], cells: Cells) -> Guides:
    """The guides of all files, each of which has cells of its own."""
    matrices = [part for part in parts if isinstance(part, ad.AnnData)]
    if 0 < len(matrices) < len(parts):
        raise ValueError("Some of the guide files have UMIs, and some have none. Export them all alike.")
    first, *others = (part.obs_names if isinstance(part, ad.AnnData) else part.index for part in parts)
    names = first.append(others)
    if not names.is_unique:
        raise ValueError(
            f"Several guide files have the cells {some(names[names.duplicated()], 3)}. Give one file for each lane."
        )
    is_absent = ~np.isin(cells.lanes, cells.lanes[cells.names.get_indexer(names)])
    if is_absent.any():
        logger.warning(
            f"{is_absent.sum():,} cells, such as {cells.names[is_absent][0]!r}, are of lanes that no guide file has. "
            "They take no part."
        )
    if not matrices:
        return pd.concat(parts).reindex(cells.names)
    return _stack(matrices) if others else matrices[0]
