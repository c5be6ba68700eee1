"""Feeding tasks their genes' counts, with a bounded part of the matrix held by column at any time."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from .._screen._counts import Counts, runs, slice_of
from .._types import Array
from ._runner import Runner
from ._tasks import Result, Task, Work

#: Stored gene counts that are held by column at one time.
GENE_BLOCK = 24_000_000


def _slices(columns: Mapping[str, Array], genes: Counts) -> Iterator[tuple[str, sparse.csc_matrix]]:
    names, lists = list(columns), list(columns.values())
    ends = np.cumsum([0, *(genes.totals.column_detected[own].sum() for own in lists)])
    spans = list(runs(ends, GENE_BLOCK))
    blocks = [np.unique(np.concatenate(lists[start:stop])) for start, stop in spans]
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
    function: Work,
    shared: Any,
    genes: Counts,
    columns: Mapping[str, Array],
    sizes: Mapping[str, int],
    payload: Callable[[str, sparse.csc_matrix], Any],
    runner: Runner,
) -> Iterator[tuple[str, Result]]:
    """Run a task for each name, on its ascending `columns`. The genes of tasks that a checkpoint has are not read."""
    left = dict(columns)
    for name, result in runner.recall(columns):
        del left[name]
        yield name, result
    tasks = (Task(name, sizes[name], payload(name, counts)) for name, counts in _slices(left, genes))
    yield from runner.map(function, shared, tasks, sum(sizes[name] for name in left), "pairs")
