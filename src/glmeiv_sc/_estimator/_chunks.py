"""Cutting pairs into chunks of a few genes, running a function on each, and putting the results in order."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from .._comparison._records import Fields
from .._runtime._lanes import WIDTH
from .._runtime._runner import Runner
from .._runtime._tasks import Result, Work
from .._screen._counts import Counts, runs
from .._screen._gene_chunks import Chunk, map_genes
from .._screen._pairs import UNKNOWN, Pairs
from .._screen._screen import Screen
from .._types import Indices
from ._packing import side_by_side

_MAX_CHUNK_PAIRS, _MAX_CHUNK_GENES = 1024, 16
#: In a task of the default estimator.
_MAX_COUNTS, _MAX_BLOCKS = 6_000_000, 128


def _by_gene(pairs: Pairs) -> list[Indices]:
    known = np.flatnonzero((pairs.genes != UNKNOWN) & (pairs.targets != UNKNOWN))
    rows = known[np.lexsort((pairs.targets[known], pairs.genes[known]))]
    return np.split(rows, np.flatnonzero(np.diff(pairs.genes[rows])) + 1) if len(rows) else []


def _cut_by_pairs(pairs: Pairs) -> list[Indices]:
    """The rows of each chunk, by gene and then target. Checkpoints rely on the cut depending on the pairs alone."""
    genes = _by_gene(pairs)
    size = int(np.clip(sum(map(len, genes)) // 64, 1, _MAX_CHUNK_PAIRS))
    chunks: list[list[Indices]] = []
    room = 0
    for own in genes:
        # Splitting a gene repeats its own fit, so only a gene with many pairs is split.
        for part in np.array_split(own, -(-len(own) // max(size, 32))):
            if len(part) > room or len(chunks[-1]) == _MAX_CHUNK_GENES or len(part) < len(own):
                chunks.append([])
                room = size
            chunks[-1].append(part)
            room -= len(part)
    return [np.concatenate(parts) for parts in chunks]


def _cut_by_lanes(pairs: Pairs, n_cells: int) -> list[Indices]:
    genes = _by_gene(pairs)
    step = _lane_step(len(genes), n_cells)
    return [np.concatenate(genes[start : start + step]) for start in range(0, len(genes), step)]


def _lane_step(n_genes: int, n_cells: int) -> int:
    """Genes to a task, for the estimator that fits `WIDTH` of them in the time of one. Checkpoints rely on it."""
    return WIDTH * int(np.clip(min(n_genes // (24 * WIDTH), 24_000_000 // (n_cells * WIDTH)), 1, 8))


def cut_by_counts(genes: Counts, columns: Indices, runner: Runner, n_tasks: int = 24) -> Sequence[int]:
    """Where each task starts among the `columns`. Many rare genes go together, so that they fill blocks."""
    if not (runner.checkpoint or runner.client):
        # Each task has a fixed cost, and here more of them only keep the threads busy to the end.
        n_tasks = min(n_tasks, 6 * runner.n_workers - 5)
    sizes, most = genes.totals.column_detected[columns], max(len(columns) // (n_tasks * WIDTH), 1)
    # A gene counts as at least its share of the most that a task may have.
    sizes = np.maximum(np.add.reduceat(sizes, np.arange(0, len(columns), WIDTH)), _MAX_COUNTS // min(most, _MAX_BLOCKS))
    return [WIDTH * start for start, _ in runs(np.cumsum(np.r_[0, sizes]), _MAX_COUNTS)]


def map_listed(
    function: Work, shared: Any, screen: Screen, pairs: Pairs, runner: Runner, in_lanes: bool
) -> Iterator[tuple[Indices, Result]]:
    """Each chunk's rows of the pairs, and its result."""
    cut = _cut_by_lanes(pairs, screen.cells.n) if in_lanes else _cut_by_pairs(pairs)
    chunks, jobs = {f"pairs-{k:06d}": rows for k, rows in enumerate(cut)}, {}
    for name, rows in chunks.items():
        columns, firsts = np.unique(pairs.genes[rows], return_index=True)
        jobs[name] = Chunk(columns, np.split(pairs.targets[rows].astype(np.int64), firsts[1:]))
    for name, result in map_genes(function, shared, screen.inputs.genes, jobs, runner):
        yield chunks[name], result


def map_grid(
    function: Work, shared: Any, genes: Counts, columns: Indices, n_targets: int, runner: Runner, starts: Sequence[int]
) -> Iterator[tuple[Indices, Result]]:
    """Every target against the genes of these ascending `columns`: each task's columns and result, in order."""
    waiting: dict[str, Result] = {}
    targets, parts = np.arange(n_targets), zip(starts, np.split(columns, starts[1:]), strict=True)
    jobs = {f"genes-{start:06d}": Chunk(own, [targets] * len(own)) for start, own in parts}
    done = map_genes(function, shared, genes, jobs, runner)
    with closing(done):
        for name, chunk in jobs.items():
            while name not in waiting:
                waiting |= dict([next(done)])
            yield chunk.columns, waiting.pop(name)


def grid_fields(
    function: Work, shared: Any, genes: Counts, columns: Indices, runner: Runner, n_targets: int, n_tasks: int = 24
) -> Fields:
    """A function of the default estimator's plans, for every target. Each field has a column per gene."""
    parts = map_grid(
        function, shared, genes, columns, n_targets, runner, cut_by_counts(genes, columns, runner, n_tasks)
    )
    return side_by_side((result for _, result in parts), len(columns))
