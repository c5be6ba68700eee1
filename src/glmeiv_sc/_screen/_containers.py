"""What holds a count matrix: an array, a sparse matrix, a Dask array, or an element of a file."""

import weakref
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

#: The ids of the matrices that cannot change.
_read_only: set[int] = set()
_Matrix = TypeVar("_Matrix")


def read_only(matrix: _Matrix) -> _Matrix:
    """Mark a matrix that cannot change, so that it is scanned and sorted once, however many calls need that."""
    _read_only.add(id(matrix))
    weakref.finalize(matrix, _read_only.discard, id(matrix))
    return matrix


def is_read_only(matrix: Any) -> bool:
    return id(matrix) in _read_only


def is_in_memory(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray) or sparse.issparse(matrix)


def is_on_disk(matrix: Any) -> bool:
    is_dask = hasattr(matrix, "compute")
    return matrix is not None and not is_in_memory(matrix) and not is_dask


def is_tidy(matrix: Any) -> bool:
    """Whether it is in memory and sparse, with sorted indices and no repeats, and so can be read where it lies."""
    return bool(sparse.issparse(matrix) and matrix.dtype.kind in "iuf" and matrix.has_canonical_format)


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
