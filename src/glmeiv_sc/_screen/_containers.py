"""What holds a count matrix: an array, a sparse matrix, a Dask array, or an element of a file."""

from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._types import Indices

#: Rows on disk are read as one run if it is less than this many times as long as their number.
_MAX_RUN_PER_ROW = 4


def is_on_disk(matrix: Any) -> bool:
    is_in_memory = isinstance(matrix, np.ndarray) or sparse.issparse(matrix)
    is_dask = hasattr(matrix, "compute")
    return matrix is not None and not is_in_memory and not is_dask


class _Selection:
    """Some rows and columns of a matrix on disk, which anndata would load all at once."""

    def __init__(self, matrix: Any, rows: Indices, columns: Indices) -> None:
        self._matrix = matrix
        self._rows = rows
        self._columns = columns
        self.shape = (len(rows), len(columns))
        self.dtype = matrix.dtype

    def __getitem__(self, span: slice) -> Any:
        rows, places = np.unique(self._rows[span], return_inverse=True)
        first = int(rows[0])
        last = int(rows[-1])
        is_run = last - first < _MAX_RUN_PER_ROW * len(rows)
        loaded = self._matrix[first : last + 1][rows - first] if is_run else self._matrix[rows]
        return loaded[places][:, self._columns]


def matrix_of(adata: AnnData, layer: str | None) -> Any:
    """A layer or `X`. That of a view stays on disk, if it is stored there by row."""
    if adata.is_view:
        whole = matrix_of(adata._adata_ref, layer)
        if is_on_disk(whole) and getattr(whole, "format", None) != "csc":
            rows = np.arange(whole.shape[0])[adata._oidx]
            columns = np.arange(whole.shape[1])[adata._vidx]
            return _Selection(whole, np.ravel(rows), np.ravel(columns))
    return adata.X if layer is None else adata.layers[layer]


def raw_matrix_of(adata: AnnData) -> Any:
    """The columns of `.raw` that `X` has too."""
    if adata.raw.var_names.equals(adata.var_names):
        return adata.raw.X
    return adata.raw[:, adata.var_names].X


def slice_of(matrix: Any, start: int, stop: int) -> Any:
    """Rows of a CSR matrix or columns of a CSC one, sharing its memory. SciPy's constructor would copy them."""
    if matrix.format == "csc":
        piece = sparse.csc_matrix((matrix.shape[0], stop - start), dtype=matrix.dtype)
    else:
        piece = sparse.csr_matrix((stop - start, matrix.shape[1]), dtype=matrix.dtype)
    entries = slice(matrix.indptr[start], matrix.indptr[stop])
    piece.data = matrix.data[entries]
    piece.indices = matrix.indices[entries]
    piece.indptr = (matrix.indptr[start : stop + 1] - entries.start).astype(piece.indices.dtype)
    return piece


def canonical(piece: Any, layout: str) -> Any:
    """A CSR or CSC matrix with sorted indices. Repeated entries are merged in place, so `piece` is a copy, or dense."""
    if hasattr(piece, "compute"):
        piece = piece.compute()
    if piece.dtype.kind == "b" or piece.dtype == np.float16:
        piece = piece.astype(np.float32)
    if piece.dtype.kind not in "iuf":
        raise ValueError(f"Counts must be numbers, not {piece.dtype}.")
    piece = sparse.csc_matrix(piece) if layout == "csc" else sparse.csr_matrix(piece)
    piece.sum_duplicates()
    return piece
