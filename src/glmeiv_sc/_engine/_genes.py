"""Feeding tasks their genes' counts, with a bounded part of the matrix held by column at any time."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._screen._counts import Counts, runs, slice_of
from .._screen._genes import GeneCounts, release_memory
from .._types import Indices
from ._remote import Place, remote_blocks, shared_place, take
from ._runner import Runner
from ._tasks import Result, Task, Work

#: Stored gene counts that are held by column at one time.
GENE_BLOCK = 24_000_000


class Chunk(NamedTuple):
    """Some genes' counts, and the targets of each."""

    counts: GeneCounts
    targets: list[Indices]


def _blocks(columns: Mapping[str, Indices], genes: Counts) -> tuple[list[tuple[int, int]], list[Indices]]:
    """Runs of tasks whose genes are read together, and those genes."""
    lists = list(columns.values())
    spans = list(runs(np.cumsum([0, *(genes.totals.column_detected[own].sum() for own in lists)]), GENE_BLOCK))
    return spans, [np.unique(np.concatenate(lists[start:stop])) for start, stop in spans]


def _with_counts(chunk: Chunk, matrix: Any) -> Chunk:
    return chunk._replace(counts=chunk.counts._replace(matrix=take(matrix, np.arange(matrix.shape[1]))))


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


def _slices(columns: Mapping[str, Indices], genes: Counts) -> Iterator[tuple[str, GeneCounts]]:
    names, lists, (spans, blocks) = list(columns), list(columns.values()), _blocks(columns, genes)
    read = genes.column_blocks(blocks)
    for (start, stop), wanted in zip(spans, blocks, strict=True):
        block = next(read)
        for name, own in zip(names[start:stop], lists[start:stop], strict=True):
            places = np.searchsorted(wanted, own)
            is_run = places[-1] - places[0] == len(places) - 1
            yield name, GeneCounts(slice_of(block, places[0], places[-1] + 1) if is_run else block[:, places], own)
        del block
    read.close()


def _views(columns: Mapping[str, Indices], genes: Counts) -> Iterator[tuple[str, GeneCounts]]:
    ends = np.cumsum(np.r_[0, genes.totals.column_detected])
    return ((name, GeneCounts(genes.matrix, own, ends[own[0]] / max(ends[-1], 1))) for name, own in columns.items())


def map_genes(
    function: Work, shared: Any, genes: Counts, chunks: Mapping[str, Chunk], runner: Runner, *, reads_rows: bool
) -> Iterator[tuple[str, Result]]:
    """Run a task for each chunk, once its counts are filled in. Those of tasks that a checkpoint has are not read.

    `reads_rows` says that the function takes its genes from a CSR matrix as quickly as from a CSC one.
    """
    left = {name: chunk.counts.columns for name, chunk in chunks.items()}
    for name, result in runner.recall(chunks):
        del left[name]
        yield name, result
    sizes = {name: sum(map(len, chunks[name].targets)) for name in left}
    in_place = reads_rows and runner.client is None and genes.is_tidy and not genes.by_column
    if left and (place := shared_place(runner.client, genes)):
        futures = _remote_slices(left, genes, runner.client, place)
        tasks = (Task(name, sizes[name], partial(_with_counts, chunks[name]), (own,)) for name, own in futures)
    else:
        slices = (_views if in_place else _slices)(left, genes)
        tasks = (Task(name, sizes[name], chunks[name]._replace(counts=counts)) for name, counts in slices)
    try:
        yield from runner.map(function, shared, tasks, sum(sizes.values()), "pairs")
    finally:
        release_memory()
