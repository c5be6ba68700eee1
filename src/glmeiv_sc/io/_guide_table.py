"""Guide counts in a table of their own: a row for each cell and guide, or a matrix with names on both sides."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import logger, some
from .._screen._guides import as_text
from .._screen._labels import NO_CALL
from .._screen._modalities import check_overlap
from .._screen._tables import MissingColumnsError, match_headers, read_table
from .._types import Floats

_HEADERS = {
    "cell": ("cell_barcode", "barcode", "cell", "cell_id", "cellbarcode", "cbc", "cb", "bc_wells", "cell_name"),
    "guide": ("guide_identity", "feature_call", "guide_id", "grna_id", "sgrna_id", "guide", "grna", "sgrna", "feature"),
}
_UMIS = {"umis": ("umi_count", "umi_counts", "num_umis", "n_umis", "umis", "umi", "n_umi", "count", "counts")}
#: The barcodes of a matrix are looked for in this many rows.
_N_SAMPLED_ROWS = 50


def as_in(cells: pd.Index, barcodes: pd.Index) -> pd.Index:
    """The barcodes as the genes' `cells` spell them, where one side has Cell Ranger's `-1` and the other does not."""
    spellings = (barcodes, barcodes + "-1", barcodes.str.removesuffix("-1"))
    best = max(spellings, key=lambda spelling: spelling.isin(cells).sum())
    n_shared = int(best.unique().isin(cells).sum())
    check_overlap(n_shared, cells, barcodes.unique())
    return best


def _as_umis(values: pd.Series, path: Path) -> Floats:
    umis = pd.to_numeric(values, errors="coerce").to_numpy(float)
    is_count = np.isfinite(umis) & (umis >= 0) & (umis == umis.round())
    if not is_count.all():
        raise ValueError(
            f"{path} has {some(values[~is_count].unique(), 3)} among its UMIs. Write them as whole numbers."
        )
    return umis


def _from_wide(path: Path, cells: pd.Index) -> AnnData:
    """Read a matrix that has the cells either down its side or across its top."""
    table = read_table(path, {})
    barcodes = cells.str.removesuffix("-1")

    def count_cells(names: pd.Index) -> int:
        return int(names.astype(str).str.removesuffix("-1").isin(barcodes).sum())

    # The rows' names are in the column that has the most barcodes, or else in the first.
    is_barcode = table[:_N_SAMPLED_ROWS].astype(str).replace("-1$", "", regex=True).isin(set(barcodes))
    table = table.set_index(table.columns[is_barcode.sum().argmax()]).rename_axis(None)
    n_down = count_cells(table.index)
    n_across = count_cells(table.columns)
    if not n_down and not n_across:
        raise ValueError(
            f"{path} is no matrix with the cells' barcodes on one side, and no table with a cell column "
            f"({', '.join(_HEADERS['cell'])}) and a guide column ({', '.join(_HEADERS['guide'])})."
        )
    if n_across > n_down:
        table = table.T
    values = pd.Series(table.to_numpy(object).ravel()).replace("", "0")
    return AnnData(
        sparse.csr_matrix(_as_umis(values, path).reshape(table.shape), dtype=np.float32),
        obs=pd.DataFrame(index=table.index.astype(str)),
        var=pd.DataFrame(index=table.columns.astype(str)),
    )


def _one_guide_to_a_row(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Cell Ranger joins a cell's calls, and their UMIs, by a bar."""
    n_bars = table["umis"].str.count(r"\|")
    if not n_bars.any():
        return table
    if (n_bars != table["guide"].str.count(r"\|")).any():
        raise ValueError(f"Some rows of {path} join more guides than UMIs by '|', or fewer. Give each guide a row.")
    table = table.assign(guide=table["guide"].str.split("|"), umis=table["umis"].str.split("|"))
    return table.explode(["guide", "umis"])


def read_guide_table(path: Path, cells: pd.Index) -> AnnData | pd.Series:
    """The counts or, from a table without UMIs, the labels of each of the `cells`."""
    try:
        table = read_table(path, _HEADERS)
    except MissingColumnsError:
        return _from_wide(path, cells)
    if table.empty:
        raise ValueError(f"{path} has a header and no rows. Export the guides' table again.")
    table = table.assign(cell=as_in(cells, pd.Index(as_text(table["cell"]))), guide=as_text(table["guide"]))
    table = table[table["cell"].isin(cells) & ~table["guide"].str.fullmatch(NO_CALL.pattern, case=False)]

    umi_column = match_headers(list(table.columns), _UMIS).get("umis")
    if umi_column is None:
        logger.warning(f"{path} has no column of UMIs ({', '.join(_UMIS['umis'])}), so its guides are taken as labels.")
        return table.groupby("cell")["guide"].agg("|".join).reindex(cells)
    table = table[["cell", "guide"]].assign(umis=as_text(table.iloc[:, umi_column]))
    table = _one_guide_to_a_row(table, path)

    rows = cells.get_indexer(table["cell"])
    columns, guides = pd.factorize(table["guide"], sort=True)
    umis = _as_umis(table["umis"], path)
    counts = sparse.csr_matrix((umis, (rows, columns)), shape=(len(cells), len(guides)), dtype=np.float32)
    return AnnData(counts, obs=pd.DataFrame(index=cells), var=pd.DataFrame(index=guides.astype(str)))
