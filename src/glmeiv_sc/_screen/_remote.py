"""Letting a cluster's workers read the gene counts from the file themselves."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import anndata as ad
import h5py
import numpy as np
from scipy import sparse

from .._arrays import digest
from .._messages import logger
from .._runtime._cluster import summon_worker
from .._types import Indices
from ._containers import canonical
from ._counts import Counts

# How much of a sparse matrix, and of a dense one, is compared between machines.
_N_SAMPLED_VALUES = 9999
_N_SAMPLED_ROWS = 9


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

            yield _as_matrix(zarr.open_group(self.path, mode="r")[self.name])
        else:
            with h5py.File(self.path, "r") as file:
                yield _as_matrix(file[self.name])


def _as_matrix(element: Any) -> Any:
    """A sparse matrix is stored as a group of arrays, and a dense one as an array."""
    return ad.io.sparse_dataset(element) if hasattr(element, "keys") else element


def _fingerprint(matrix: Any) -> str:
    """A digest of a matrix's first values, which tells it from another that a worker has under the same name."""
    if hasattr(matrix, "group"):
        samples = [matrix.group["indptr"][...], matrix.group["data"][:_N_SAMPLED_VALUES]]
    else:
        samples = [matrix[:_N_SAMPLED_ROWS]]
    shape = tuple(map(int, matrix.shape))
    return digest(shape, *samples)


def _fingerprint_at(place: Place) -> str | None:
    with suppress(OSError, KeyError, ValueError), place.open() as matrix:
        return _fingerprint(matrix)
    return None


def shared_place(client: Any, genes: Counts) -> Place | None:
    """Where the counts are, if they are on disk and every worker sees them there."""
    if client is None:
        return None
    place = Place.of(genes.matrix)
    if place is None:
        return None
    reservation = summon_worker(client)
    seen_by_worker = client.run(_fingerprint_at, place)
    reservation.release()
    if set(seen_by_worker.values()) != {_fingerprint(genes.matrix)}:
        logger.warning(f"Not every worker can open {place.path}, so the counts are sent to them from here.")
        return None
    logger.info(f"The workers read the counts from {place.path}.")
    return place


def _read_columns(place: Place, wanted: Indices) -> sparse.csc_matrix:
    with place.open() as matrix:
        return canonical(matrix[:, wanted], "csc")


def _read_rows(place: Place, start: int, stop: int) -> sparse.csc_matrix:
    with place.open() as matrix:
        return canonical(matrix[start:stop], "csc")


def take(block: sparse.csc_matrix, places: Indices) -> sparse.csc_matrix:
    """Some columns of a block. Dask hands over read-only arrays, which SciPy and the kernels refuse."""
    writable = tuple(np.require(array, requirements="W") for array in (block.data, block.indices, block.indptr))
    return sparse.csc_matrix(writable, shape=block.shape)[:, places]


def _stack(*tiles: sparse.csc_matrix) -> sparse.csc_matrix:
    return sparse.vstack([tile.copy() for tile in tiles], format="csc")


def remote_blocks(client: Any, place: Place, genes: Counts, blocks: list[Indices]) -> Iterator[Any]:
    """A future of each block's columns. A file stored by row is read once, and sorted by gene among the workers."""
    if genes.by_column:
        for wanted in blocks:
            yield client.submit(_read_columns, place, wanted, pure=False)
        return
    pieces = [client.submit(_read_rows, place, start, stop, pure=False) for start, stop in genes.spans()]
    for wanted in blocks:
        # The tiles get no name here, so that they are freed as soon as they are stacked.
        yield client.submit(_stack, *client.map(take, pieces, places=wanted, pure=False), pure=False)
