"""Letting a cluster's workers read the gene counts from the file themselves."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import anndata as ad
import h5py
import numpy as np
from scipy import sparse

from .._messages import logger
from .._runtime._cluster import summon_worker
from .._types import Indices
from ._counts import Counts, canonical


class Place(NamedTuple):
    """A matrix in an HDF5 file or a zarr folder."""

    path: str
    name: str

    @classmethod
    def of(cls, matrix: Any) -> "Place | None":
        element = getattr(matrix, "group", matrix)
        if isinstance(element, h5py.HLObject):
            return cls(str(Path(element.file.filename).resolve()), element.name)
        root = getattr(getattr(element, "store", None), "root", None)
        return cls(str(root.resolve()), element.path) if isinstance(root, Path) else None

    @contextmanager
    def open(self) -> Iterator[Any]:
        def matrix(element: Any) -> Any:
            return ad.io.sparse_dataset(element) if hasattr(element, "keys") else element

        if Path(self.path).is_dir():
            import zarr

            yield matrix(zarr.open_group(self.path, mode="r")[self.name])
        else:
            with h5py.File(self.path, "r") as file:
                yield matrix(file[self.name])


def _sample(matrix: Any) -> str:
    """Tells a matrix from another that a worker has under the same name."""
    parts = [matrix.group["indptr"][...], matrix.group["data"][:9999]] if hasattr(matrix, "group") else [matrix[:9]]
    return hashlib.sha256(
        repr(tuple(map(int, matrix.shape))).encode() + b"".join(own.tobytes() for own in parts)
    ).hexdigest()


def _look(place: Place) -> str | None:
    with suppress(OSError, KeyError, ValueError), place.open() as matrix:
        return _sample(matrix)
    return None


def shared_place(client: Any, genes: Counts) -> Place | None:
    """Where the counts are, if they are on disk and every worker sees them there."""
    if client is None or (place := Place.of(genes.matrix)) is None:
        return None
    held, seen = summon_worker(client), client.run(_look, place)
    held.release()
    if set(seen.values()) != {_sample(genes.matrix)}:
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
    # Dask hands over read-only arrays, which scipy and the kernels refuse.
    parts = (np.require(own, requirements="W") for own in (block.data, block.indices, block.indptr))
    return sparse.csc_matrix(tuple(parts), block.shape)[:, places]


def _stack(*parts: sparse.csc_matrix) -> sparse.csc_matrix:
    return sparse.vstack([part.copy() for part in parts], format="csc")


def remote_blocks(client: Any, place: Place, genes: Counts, blocks: list[Indices]) -> Iterator[Any]:
    """A future of each block's columns. A file stored by row is read once, and sorted by gene among the workers."""
    if genes.by_column:
        yield from (client.submit(_read_columns, place, wanted, pure=False) for wanted in blocks)
        return
    pieces = [client.submit(_read_rows, place, start, stop, pure=False) for start, stop in genes.spans()]
    for wanted in blocks:
        yield client.submit(_stack, *client.map(take, pieces, places=wanted, pure=False), pure=False)
