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
from .._screen._tables import match_headers, read_table
from .._types import Floats

_HEADERS = {
    "cell": ("cell_barcode", "barcode", "cell", "cell_id", "cellbarcode", "cbc", "cb", "bc_wells", "cell_name"),
    "guide": ("guide_identity", "feature_call", "guide_id", "grna_id", "sgrna_id", "guide", "grna", "sgrna", "feature"),
}
_UMIS = {"umis": ("umi_count", "umi_counts", "num_umis", "n_umis", "umis", "umi", "n_umi", "count", "counts")}


def as_in(cells: pd.Index, barcodes: pd.Index) -> pd.Index:
    """The barcodes as the genes spell them, where one side has Cell Ranger's `-1` and the other does not."""
    spellings = barcodes, barcodes + "-1", barcodes.str.removesuffix("-1")
    found = max(spellings, key=lambda own: own.isin(cells).sum())
    check_overlap(int(found.unique().isin(cells).sum()), cells, barcodes.unique())
    return found


def _numbers(values: pd.Series, path: Path) -> Floats:
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
    if (is_bad := ~np.isfinite(numbers) | (numbers < 0) | (numbers != numbers.round())).any():
        raise ValueError(f"{path} has {some(values[is_bad].unique(), 3)} among its UMIs. Write them as whole numbers.")
    return numbers


def _from_wide(path: Path, cells: pd.Index) -> AnnData:
    table = read_table(path, {})
    is_cell = table[:50].astype(str).replace("-1$", "", regex=True).isin(set(cells.str.removesuffix("-1")))
    table = table.set_index(table.columns[is_cell.sum().argmax()]).rename_axis(None)
    down, across = (
        own.astype(str).str.removesuffix("-1").isin(cells.str.removesuffix("-1")).sum() for own in table.axes
    )
    if not down + across:
        raise ValueError(
            f"{path} is no matrix with the cells' barcodes on one side, and no table with a cell column "
            f"({', '.join(_HEADERS['cell'])}) and a guide column ({', '.join(_HEADERS['guide'])})."
        )
    table = table if down >= across else table.T
    counts = _numbers(pd.Series(table.to_numpy(object).ravel()).replace("", "0"), path).reshape(table.shape)
    obs, var = (pd.DataFrame(index=own.astype(str)) for own in table.axes)
    return AnnData(sparse.csr_matrix(counts, dtype=np.float32), obs, var)


def read_guide_table(path: Path, cells: pd.Index) -> AnnData | pd.Series:
    """The counts or, from a table without UMIs, each of the `cells`' labels."""
    try:
        table = read_table(path, _HEADERS)
    except ValueError as error:
        if "column (" not in str(error):
            raise
        return _from_wide(path, cells)
    if table.empty:
        raise ValueError(f"{path} has a header and no rows. Export the guides' table again.")
    table = table.assign(cell=as_in(cells, pd.Index(as_text(table["cell"]))), guide=as_text(table["guide"]))
    table = table[table["cell"].isin(cells) & ~table["guide"].str.fullmatch(NO_CALL.pattern, case=False)]
    if not (found := match_headers(list(table.columns), _UMIS)):
        logger.warning(f"{path} has no column of UMIs ({', '.join(_UMIS['umis'])}), so its guides are taken as labels.")
        return table.groupby("cell")["guide"].agg("|".join).reindex(cells)
    table = table[["cell", "guide"]].assign(umis=as_text(table.iloc[:, found["umis"]]))
    # Cell Ranger joins a cell's calls, and their UMIs, by a bar.
    if (n_joined := table["umis"].str.count(r"\|")).any():
        if (n_joined != table["guide"].str.count(r"\|")).any():
            raise ValueError(f"Some rows of {path} join more guides than UMIs by '|', or fewer. Give each guide a row.")
        table = table.assign(**{name: table[name].str.split("|") for name in ("guide", "umis")})
        table = table.explode(["guide", "umis"])
    columns, guides = pd.factorize(table["guide"], sort=True)
    entries = _numbers(table["umis"], path), (cells.get_indexer(table["cell"]), columns)
    counts = sparse.csr_matrix(entries, (len(cells), len(guides)), np.float32)
    return AnnData(counts, pd.DataFrame(index=cells), pd.DataFrame(index=guides.astype(str)))
