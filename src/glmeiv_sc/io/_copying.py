"""Copying matrices on disk into another file, a piece at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import anndata as ad
import h5py
import numpy as np
import zarr
from anndata._io.specs.registry import _REGISTRY, IOSpec
from mudata import MuData
from scipy import sparse

from .._screen import _parts
from .._screen._containers import is_on_disk
from .._screen._counts import Counts
from .._screen._gene_chunks import GENE_BLOCK
from .._screen._joined import Joined
from .._screen._modalities import shallow_copy


def without_matrices(mdata: MuData) -> tuple[MuData, dict[str, Any]]:
    """A screen with empty matrices in place of those on disk, and those matrices by their paths in a file."""
    on_disk = {}

    def placeholder(path: str, matrix: Any) -> Any:
        if not is_on_disk(matrix):
            return matrix
        on_disk[path] = matrix
        return sparse.csr_matrix(matrix.shape, dtype=matrix.dtype)

    return shallow_copy(mdata, placeholder), on_disk


def _copy_dense(matrix: Any, group: Any, name: str) -> None:
    import dask.array

    n_rows = max(_parts.PIECE // max(matrix.shape[1], 1), 1)
    ad.io.write_elem(group, name, dask.array.from_array(matrix, chunks=(n_rows, -1), name=False))


def _is_stored_in_order(matrix: Joined) -> bool:
    if matrix.row_order is not None:
        return False
    if len(matrix.parts) == 1 and matrix.parts[0].by_column:
        return bool((np.diff(matrix.parts[0].columns) > 0).all())
    return not any(part.by_column for part in matrix.parts)


def _consecutive_pieces(matrix: Joined) -> Iterator[Any]:
    """Runs of rows or of columns. Parts that are stored in another order are sorted by column."""
    if not all(matrix.shape):
        yield matrix.to_memory()
    elif _is_stored_in_order(matrix):
        yield from (piece.values for piece in matrix.pieces())
    else:
        counts = Counts(ad.AnnData(matrix), None, name="gene", option="layer")
        ends = np.r_[0, np.cumsum(counts.totals.column_detected)]
        yield from counts.column_blocks([np.arange(*run) for run in _parts.runs(ends, GENE_BLOCK)])


def _copy_sparse(matrix: Any, group: Any, name: str, has_failed: Callable[[], bool] = lambda: False) -> None:
    """Through Dask, anndata would widen the indices to 64 bits, and the file by half."""
    for number, piece in enumerate(_consecutive_pieces(Joined.of(matrix))):
        piece = piece.astype(matrix.dtype, copy=False)
        if number == 0:
            ad.io.write_elem(group, name, piece, dataset_kwargs={"indptr_dtype": np.int64})
        else:
            ad.io.sparse_dataset(group[name]).append(piece)
        if has_failed():
            return


def copy_matrix(matrix: Any, root: Any, path: str, has_failed: Callable[[], bool] = lambda: False) -> None:
    """Replace a placeholder by a matrix on disk.

    The matrix is read through the file that it has open. anndata's `read_elem_lazy` would open that file again by its
    name, which may by now be another's. `has_failed` tells of a failed write that raised no error.
    """
    parent, _, name = path.rpartition("/")
    if hasattr(matrix, "format"):
        _copy_sparse(matrix, root[parent], name, has_failed)
    else:
        _copy_dense(matrix, root[parent], name)


# For mudata's and anndata's own ways of saving, which erase a file before they find a matrix that they cannot write.
@_REGISTRY.register_write(h5py.Group, Joined, IOSpec("csr_matrix", "0.1.0"))
@_REGISTRY.register_write(zarr.Group, Joined, IOSpec("csr_matrix", "0.1.0"))
def _write_joined(group: Any, name: str, matrix: Joined, **_: Any) -> None:
    _copy_sparse(matrix, group, name)
