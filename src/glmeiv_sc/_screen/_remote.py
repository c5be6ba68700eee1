"""Letting a cluster's workers read the gene counts from the file themselves."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._messages import logger, some
from .._runtime._cluster import summon_worker
from .._types import Indices
from ._by_gene import ByGene
from ._counts import Counts
from ._joined import Joined
from ._parts import Part, Span, as_span
from ._places import Place, fingerprint


class Source(NamedTuple):
    """Where the workers read one part: its matrix, or a copy of it that is sorted by gene."""

    place: Place
    is_copy: bool

    @classmethod
    def of(cls, part: Part) -> "Source | None":
        if part.by_gene is not None and part.by_gene.path is not None:
            return cls(Place(str(part.by_gene.path.resolve()), ""), is_copy=True)
        place = Place.of(part.matrix)
        return None if place is None or part.rescaling is not None else cls(place, is_copy=False)


def _sign(source: Source) -> str | None:
    """What a worker must find there too. A copy's name already tells what it holds."""
    if source.is_copy:
        return source.place.path if Path(source.place.path).is_file() else None
    with suppress(OSError, KeyError, ValueError), source.place.open() as matrix:
        return fingerprint(matrix)
    return None


def shared_places(client: Any, genes: Counts) -> list[Source] | None:
    """Where each part of the counts is, if they are on disk and every worker sees them there."""
    if client is None:
        return None
    parts = genes.with_copies.parts
    sources = [source for part in parts if (source := Source.of(part))]
    if len(sources) < len(parts):
        return None
    reservation = summon_worker(client)
    seen = [set(client.run(_sign, source).values()) for source in sources]
    reservation.release()
    for part, source, signs in zip(parts, sources, seen, strict=True):
        if signs != {source.place.path if source.is_copy else fingerprint(part.matrix)}:
            logger.warning(f"Not every worker can open {source.place.path}, so the counts are sent to them from here.")
            return None
    logger.info(f"The workers read the counts from {some(source.place.path for source in sources)}.")
    return sources


def _read(place: Place, rows: Span, columns: Span) -> sparse.csc_matrix:
    with place.open() as matrix:
        return Joined.of(matrix).select(rows, columns).to_memory("csc")


def _read_copy(place: Place, rows: Span, columns: Indices, dtype: Any) -> sparse.csc_matrix:
    path = Path(place.path)
    every_row = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    return ByGene(path.open("rb"), path).read(every_row, columns, dtype)


def take(block: sparse.csc_matrix, places: Indices) -> sparse.csc_matrix:
    """Some columns of a block. Dask hands over read-only arrays, which SciPy and the kernels refuse."""
    writable = tuple(np.require(array, requirements="W") for array in (block.data, block.indices, block.indptr))
    return sparse.csc_matrix(writable, shape=block.shape)[:, places]


def _stack(dtype: Any, row_order: Indices | None, *tiles: sparse.csc_matrix) -> sparse.csc_matrix:
    block = sparse.vstack([tile.astype(dtype) for tile in tiles], format="csc")
    return block if row_order is None else block[row_order].sorted_indices()


def _remote_tiles(client: Any, source: Source, part: Part, blocks: list[Indices], dtype: Any) -> Iterator[list[Any]]:
    """Futures of one part's share of each block. A file stored by row is read once, and sorted among the workers."""
    place = source.place
    if source.is_copy or part.by_column:
        read = partial(_read_copy, dtype=dtype) if source.is_copy else _read
        for wanted in blocks:
            yield [client.submit(read, place, as_span(part.rows), part.columns[wanted], pure=False)]
        return
    columns = as_span(part.columns)
    pieces = [
        client.submit(_read, place, as_span(part.rows[start:stop]), columns, pure=False) for start, stop in part.spans()
    ]
    for wanted in blocks:
        yield client.map(take, pieces, places=wanted, pure=False)


def remote_blocks(client: Any, sources: list[Source], genes: Counts, blocks: list[Indices]) -> Iterator[Any]:
    """A future of each block's columns."""
    joined = genes.joined
    by_part = [
        _remote_tiles(client, source, part, blocks, joined.dtype)
        for source, part in zip(sources, joined.parts, strict=True)
    ]
    for _ in blocks:
        # The tiles get no name here, so that they are freed as soon as they are stacked.
        yield client.submit(
            _stack, joined.dtype, joined.row_order, *(tile for tiles in by_part for tile in next(tiles)), pure=False
        )
