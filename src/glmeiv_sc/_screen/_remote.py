"""Letting a cluster's workers read the gene counts from the file themselves."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from .._messages import logger, some
from .._runtime._cluster import summon_worker
from .._types import Indices
from ._counts import Counts
from ._joined import Joined
from ._parts import Part, Span, as_span
from ._places import Place, fingerprint


def _fingerprint_at(place: Place) -> str | None:
    with suppress(OSError, KeyError, ValueError), place.open() as matrix:
        return fingerprint(matrix)
    return None


def shared_places(client: Any, genes: Counts) -> list[Place] | None:
    """Where each part of the counts is, if they are on disk and every worker sees them there."""
    if client is None:
        return None
    parts = genes.joined.parts
    places = [place for part in parts if part.rescaling is None and (place := Place.of(part.matrix))]
    if len(places) < len(parts):
        return None
    reservation = summon_worker(client)
    seen = [set(client.run(_fingerprint_at, place).values()) for place in places]
    reservation.release()
    for part, place, fingerprints in zip(parts, places, seen, strict=True):
        if fingerprints != {fingerprint(part.matrix)}:
            logger.warning(f"Not every worker can open {place.path}, so the counts are sent to them from here.")
            return None
    logger.info(f"The workers read the counts from {some(place.path for place in places)}.")
    return places


def _read(place: Place, rows: Span, columns: Span) -> sparse.csc_matrix:
    with place.open() as matrix:
        return Joined.of(matrix).select(rows, columns).to_memory("csc")


def take(block: sparse.csc_matrix, places: Indices) -> sparse.csc_matrix:
    """Some columns of a block. Dask hands over read-only arrays, which SciPy and the kernels refuse."""
    writable = tuple(np.require(array, requirements="W") for array in (block.data, block.indices, block.indptr))
    return sparse.csc_matrix(writable, shape=block.shape)[:, places]


def _stack(dtype: Any, row_order: Indices | None, *tiles: sparse.csc_matrix) -> sparse.csc_matrix:
    block = sparse.vstack([tile.astype(dtype) for tile in tiles], format="csc")
    return block if row_order is None else block[row_order].sorted_indices()


def _remote_tiles(client: Any, place: Place, part: Part, blocks: list[Indices]) -> Iterator[list[Any]]:
    """Futures of one part's share of each block. A file stored by row is read once, and sorted among the workers."""
    if part.by_column:
        for wanted in blocks:
            yield [client.submit(_read, place, as_span(part.rows), part.columns[wanted], pure=False)]
        return
    columns = as_span(part.columns)
    pieces = [
        client.submit(_read, place, as_span(part.rows[start:stop]), columns, pure=False) for start, stop in part.spans()
    ]
    for wanted in blocks:
        yield client.map(take, pieces, places=wanted, pure=False)


def remote_blocks(client: Any, places: list[Place], genes: Counts, blocks: list[Indices]) -> Iterator[Any]:
    """A future of each block's columns."""
    joined = genes.joined
    by_part = [_remote_tiles(client, place, part, blocks) for place, part in zip(places, joined.parts, strict=True)]
    for _ in blocks:
        # The tiles get no name here, so that they are freed as soon as they are stacked.
        yield client.submit(
            _stack, joined.dtype, joined.row_order, *(tile for tiles in by_part for tile in next(tiles)), pure=False
        )
