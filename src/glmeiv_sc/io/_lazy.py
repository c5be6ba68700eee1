"""Screens whose count matrices stay on disk."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import anndata as ad
from mudata import MuData
from scipy import sparse

from .._results._holder import matrices_on_disk
from .._screen._containers import is_on_disk
from .._screen._counts import PIECE, read_only, runs
from .._screen._modalities import shallow_copy
from .._screen._remote import Place

_SLOTS = ("obs", "var", "obsm", "varm", "obsp", "varp", "uns")


def _open_matrix(group: Any, name: str) -> Any:
    if name not in group or group[name].attrs.get("encoding-type") == "null":
        return None
    element = group[name]
    is_sparse = hasattr(element, "keys") and "indptr" in element
    return read_only(ad.io.sparse_dataset(element) if is_sparse else element)


def _read_slots(group: Any, *names: str) -> dict[str, Any]:
    return {name: ad.io.read_elem(group[name]) for name in names if name in group}


def open_modality(group: Any) -> ad.AnnData:
    """Read an open AnnData, all but its `X`, its layers and the `X` of its `.raw`."""
    slots = _read_slots(group, *_SLOTS)
    layers = {name: _open_matrix(group["layers"], name) for name in group.get("layers", ())}
    raw = group.get("raw")
    if hasattr(raw, "keys"):
        slots["raw"] = {"X": _open_matrix(raw, "X"), **_read_slots(raw, "var", "varm")}
    return ad.AnnData(_open_matrix(group, "X"), layers=layers, **slots)


def open_screen(root: Any) -> MuData:
    """Read an open .h5mu file or zarr group, all but the modalities' `X` and layers."""
    names = list(root["mod"].attrs.get("mod-order", list(root["mod"].keys())))
    slots = _read_slots(root, *_SLOTS, "obsmap", "varmap")
    return MuData({name: open_modality(root["mod"][name]) for name in names}, **slots)


def files_behind(data: Any) -> set[Path]:
    """The files that an object reads its matrices from, whoever opened them."""
    return {Path(place.path) for place in map(Place.of, matrices_on_disk(data)) if place}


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

    n_rows = max(PIECE // max(matrix.shape[1], 1), 1)
    ad.io.write_elem(group, name, dask.array.from_array(matrix, chunks=(n_rows, -1), name=False))


def _copy_sparse(matrix: Any, group: Any, name: str, has_failed: Callable[[], bool]) -> None:
    """Through Dask, anndata would widen the indices to 64 bits, and the file by half."""
    ends = matrix.group["indptr"][...]
    for start, stop in runs(ends, PIECE):
        piece = matrix[:, start:stop] if matrix.format == "csc" else matrix[start:stop]
        if start == 0:
            ad.io.write_elem(group, name, piece, dataset_kwargs={"indptr_dtype": ends.dtype})
        else:
            ad.io.sparse_dataset(group[name]).append(piece)
        if has_failed():
            return


def copy_matrix(matrix: Any, root: Any, path: str, has_failed: Callable[[], bool] = lambda: False) -> None:
    """Replace a placeholder by a matrix on disk, a piece at a time.

    The matrix is read through the file that it has open. anndata's `read_elem_lazy` would open that file again by its
    name, which may by now be another's. `has_failed` tells of a failed write that raised no error.
    """
    parent, _, name = path.rpartition("/")
    if hasattr(matrix, "group"):
        _copy_sparse(matrix, root[parent], name, has_failed)
    else:
        _copy_dense(matrix, root[parent], name)
