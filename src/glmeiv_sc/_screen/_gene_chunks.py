"""Feeding tasks their genes' counts, with a bounded part of the matrix held by column at any time."""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._runtime._runner import Runner
from .._runtime._tasks import Result, Task, Work
from .._types import Indices
from ._counts import Counts, runs, slice_of
from ._remote import Place, remote_blocks, shared_place, take

#: Stored gene counts that are held by column at one time.
GENE_BLOCK = 24_000_000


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
    """Roughly in pairs. A gene's own fit costs a pair for every 100 cells, and one with hardly a UMI costs little."""
    detected = genes.totals.column_detected[columns]
    weights = 0.1 + 0.9 * np.minimum(detected / 20, 1) + 2 * detected / genes.shape[0]
    return int((weights * (n_targets + genes.shape[0] / 100)).sum()) + 1


def _blocks(columns: Mapping[str, Indices], genes: Counts) -> tuple[list[tuple[int, int]], list[Indices]]:
    """Runs of tasks whose genes are read together, and those genes."""
    # Counts in memory are quickest to sort a few genes at a time.
    lists, budget = list(columns.values()), GENE_BLOCK // 24 if genes.is_tidy else GENE_BLOCK
    spans = list(runs(np.cumsum([0, *(genes.totals.column_detected[own].sum() for own in lists)]), budget))
    return spans, [np.unique(np.concatenate(lists[start:stop])) for start, stop in spans]


def _with_counts(chunk: Chunk, matrix: Any) -> Chunk:
    return replace(chunk, counts=take(matrix, np.arange(matrix.shape[1])))


def _remote_slices(
    columns: Mapping[str, Indices], genes: Counts, client: Any, place: Place
) -> Iterator[tuple[str, Any]]:
    (spans, blocks), names = _blocks(columns, genes), list(columns)
    for (start, stop), wanted, block in zip(spans, blocks, remote_blocks(client, place, genes, blocks), strict=True):
        # All at once, so that the block can be freed.
        parts = client.map(
            take, [block] * (stop - start), [np.searchsorted(wanted, columns[n]) for n in names[start:stop]], pure=False
        )
        yield from zip(names[start:stop], parts, strict=True)


def _slices(columns: Mapping[str, Indices], genes: Counts) -> Iterator[tuple[str, Any]]:
    names, lists, (spans, blocks) = list(columns), list(columns.values()), _blocks(columns, genes)
    read = genes.column_blocks(blocks)
    for (start, stop), wanted in zip(spans, blocks, strict=True):
        block = next(read)
        for name, own in zip(names[start:stop], lists[start:stop], strict=True):
            places = np.searchsorted(wanted, own)
            is_run = places[-1] - places[0] == len(places) - 1
            yield name, slice_of(block, places[0], places[-1] + 1) if is_run else block[:, places]
        del block
    read.close()


def map_genes(
    function: Work, shared: Any, genes: Counts, chunks: Mapping[str, Chunk], runner: Runner
) -> Generator[tuple[str, Result], None, None]:
    """Run a task for each chunk, once its counts are filled in. Those of tasks that a checkpoint has are not read."""
    left = {name: chunk.columns for name, chunk in chunks.items()}
    sizes = {name: work_of(genes, own.columns, np.array([*map(len, own.targets)])) for name, own in chunks.items()}
    for name, result in runner.recall(chunks):
        del left[name]
        runner.skip(sizes.pop(name))
        yield name, result
    if left and (place := shared_place(runner.client, genes)):
        futures = _remote_slices(left, genes, runner.client, place)
        tasks = (Task(name, sizes[name], partial(_with_counts, chunks[name]), (own,)) for name, own in futures)
    else:
        slices = _slices(left, genes)
        tasks = (Task(name, sizes[name], replace(chunks[name], counts=counts)) for name, counts in slices)
    yield from runner.map(function, shared, tasks, sum(sizes.values()), "pairs")
