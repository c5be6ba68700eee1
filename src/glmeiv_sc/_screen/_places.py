"""Where on a disk a matrix is, and how it is known again there."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import anndata as ad
import h5py
import numpy as np

from .._arrays import digest

#: A fingerprint reads this many stretches of a matrix, evenly spread, of about this many values each.
_N_STRETCHES = 64
_STRETCH = 32_768


class Place(NamedTuple):
    """A matrix in an HDF5 file or a zarr store."""

    path: str
    #: The matrix's path within the file.
    name: str

    @classmethod
    def of(cls, matrix: Any) -> "Place | None":
        """None for a matrix that is not on a disk."""
        element = getattr(matrix, "group", matrix)
        if isinstance(element, h5py.HLObject):
            return cls(path=str(Path(element.file.filename).resolve()), name=element.name)
        store = getattr(element, "store", None)
        folder = getattr(store, "root", None)
        if isinstance(folder, Path):
            return cls(path=str(folder.resolve()), name=element.path)
        return None

    @contextmanager
    def open(self) -> Iterator[Any]:
        if Path(self.path).is_dir():
            import zarr

            yield as_matrix(zarr.open_group(self.path, mode="r")[self.name])
        else:
            with h5py.File(self.path, "r") as file:
                yield as_matrix(file[self.name])


class UnreachableError(OSError, ValueError):
    """Counts are needed whose file is gone, or is no longer what it was."""


class Unreachable:
    """Stands in for a matrix in such a file, so that all else can be used."""

    def __init__(self, shape: Any, message: str) -> None:
        self.shape = tuple(map(int, shape))
        self.message = message

    def __getitem__(self, index: Any) -> NoReturn:
        raise UnreachableError(self.message)


def as_matrix(element: Any) -> Any:
    """A sparse matrix is stored as a group of arrays, and a dense one as an array."""
    return ad.io.sparse_dataset(element) if hasattr(element, "keys") else element


def _sample(array: Any) -> Any:
    """Stretches from all along an array's first axis, or the whole of a small array."""
    length = array.shape[0]
    stretch = max(_STRETCH // int(np.prod(array.shape[1:])), 1)
    if length <= _N_STRETCHES * stretch:
        return array[...]
    starts = np.arange(_N_STRETCHES) * (length - stretch) // (_N_STRETCHES - 1)
    return np.concatenate([array[start : start + stretch] for start in starts.tolist()])


def fingerprint(matrix: Any) -> str:
    """A digest of a matrix on disk: its shape, the length of every sparse row or column, and two million values.

    Saved screens hold these, so what goes into one cannot change.
    """
    rows, columns = map(int, matrix.shape)
    if not hasattr(matrix, "group"):
        return digest((rows, columns), "dense", _sample(matrix).astype("<f8"))
    ends = matrix.group["indptr"][...].astype("<i8")
    indices = _sample(matrix.group["indices"]).astype("<i8")
    values = _sample(matrix.group["data"]).astype("<f8")
    return digest((rows, columns), str(matrix.format), ends, indices, values)
