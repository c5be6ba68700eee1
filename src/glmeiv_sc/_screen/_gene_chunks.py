"""Feeding tasks their genes' counts, with a bounded part of the matrix held by column at any time."""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._arrays import runs
from .._runtime._runner import Runner
from .._runtime._tasks import Result, Task, Work
from .._types import Indices
from ._containers import slice_of
from ._counts import Counts
from ._remote import Source, remote_blocks, shared_places, take
from ._sorting import named_folder

#: The number of stored gene counts that are held by column at one time.
GENE_BLOCK = 24_000_000
#: Counts in memory, or in a sorted copy, are quickest to take a few genes at a time: so many times fewer.
_SMALLER_AT_HAND = 24
#: A gene's own fit costs as much as one pair for every so many cells.
_CELLS_PER_PAIR = 100
#: A gene that is detected in fewer cells than this costs less, down to a tenth.
_FEW_DETECTED = 20


@dataclass(frozen=True)
class Chunk:
    """Some genes, and the targets of each."""

    #: The genes' columns in the screen, ascending.
    columns: Indices
    targets: list[Indices]
    #: A CSC matrix of just these genes, once they have been read.
    counts: Any = None

    @cached_property
    def starts(self) -> Indices:
        """Where each gene's pairs start, and where the last one's end."""
        return np.cumsum([0, *map(len, self.targets)])

    @property
    def n_pairs(self) -> int:
        return int(self.starts[-1])

    def pairs(self) -> tuple[Indices, Indices]:
        """Each pair's column and target, gene by gene."""
        return np.repeat(self.columns, np.diff(self.starts)), np.concatenate(self.targets)


def work_of(genes: Counts, columns: Indices, n_targets: Indices | int) -> int:
    """The rough cost of fitting these genes, in pairs. It rises with the share of cells in which a gene is detected."""
    n_cells = genes.shape[0]
    detected = genes.totals.column_detected[columns]
    cost_of_pair = 0.1 + 0.9 * np.minimum(detected / _FEW_DETECTED, 1) + 2 * detected / n_cells
    n_pairs = n_targets + n_cells / _CELLS_PER_PAIR
    return int((cost_of_pair * n_pairs).sum()) + 1


def sort_ahead(genes: Counts, n_wanted: int, runner: Runner, folder: Path | None) -> None:
    """If so many genes will need a sorted copy of counts on disk, make it now, so that all earlier passes gain too.

    Without a folder, a cluster's workers could not read the copy, and sort the counts among themselves.
    """
    parts = genes.joined.parts
    is_large = sum(part.n_stored for part in parts) * n_wanted > GENE_BLOCK * genes.shape[1]
    is_shared = folder is not None or all(map(named_folder, parts))
    if is_large and (is_shared or runner.client is None):
        genes.sort_by_gene(folder)


class _Block(NamedTuple):
    """Consecutive chunks whose genes are read together."""

    #: The genes' columns in the screen, ascending.
    columns: Indices
    #: For each chunk, by name, the places of its genes among those columns.
    places: Mapping[str, Indices]


def _plan_blocks(chunks: Mapping[str, Chunk], genes: Counts) -> list[_Block]:
    is_at_hand = genes.is_tidy or all(part.by_gene for part in genes.with_copies.parts)
    budget = GENE_BLOCK // _SMALLER_AT_HAND if is_at_hand else GENE_BLOCK
    names = list(chunks)
    sizes = [genes.totals.column_detected[chunk.columns].sum() for chunk in chunks.values()]
    blocks = []
    for start, stop in runs(np.cumsum([0, *sizes]), budget):
        members = names[start:stop]
        columns = np.unique(np.concatenate([chunks[name].columns for name in members]))
        places = {name: np.searchsorted(columns, chunks[name].columns) for name in members}
        blocks.append(_Block(columns, places))
    return blocks


def _read_here(chunks: Mapping[str, Chunk], genes: Counts) -> Iterator[tuple[str, Any]]:
    """Each chunk's name and counts."""
    blocks = _plan_blocks(chunks, genes)
    matrices = genes.column_blocks([block.columns for block in blocks])
    for block in blocks:
        matrix = next(matrices)
        for name, places in block.places.items():
            is_consecutive = places[-1] - places[0] == len(places) - 1
            yield name, slice_of(matrix, places[0], places[-1] + 1) if is_consecutive else matrix[:, places]
        # Otherwise two blocks would be held while the next is read.
        del matrix
    matrices.close()


def _read_on_workers(
    chunks: Mapping[str, Chunk], genes: Counts, client: Any, files: list[Source]
) -> Iterator[tuple[str, Any]]:
    """Each chunk's name, and a future of its counts."""
    blocks = _plan_blocks(chunks, genes)
    matrices = remote_blocks(client, files, genes, [block.columns for block in blocks])
    for block, matrix in zip(blocks, matrices, strict=True):
        # All are asked for at once, so that the block can be freed.
        futures = client.map(take, [matrix] * len(block.places), list(block.places.values()), pure=False)
        yield from zip(block.places, futures, strict=True)


def _with_counts(chunk: Chunk, matrix: Any) -> Chunk:
    return replace(chunk, counts=take(matrix, np.arange(matrix.shape[1])))


def map_genes(
    function: Work, shared: Any, genes: Counts, chunks: Mapping[str, Chunk], runner: Runner
) -> Generator[tuple[str, Result], None, None]:
    """Run a task for each chunk, once its counts are filled in. Those of tasks that a checkpoint has are not read."""
    work = {name: work_of(genes, chunk.columns, np.diff(chunk.starts)) for name, chunk in chunks.items()}
    unfinished = dict(chunks)
    for name, result in runner.recall(chunks):
        del unfinished[name]
        runner.skip(work.pop(name))
        yield name, result

    files = shared_places(runner.client, genes) if unfinished else None
    if files is None:
        tasks = (
            Task(name, size=work[name], payload=replace(chunks[name], counts=counts))
            for name, counts in _read_here(unfinished, genes)
        )
    else:
        tasks = (
            Task(name, size=work[name], payload=partial(_with_counts, chunks[name]), needs=(future,))
            for name, future in _read_on_workers(unfinished, genes, runner.client, files)
        )
    yield from runner.map(function, shared, tasks, sum(work.values()), "pairs")
