"""Cutting pairs into chunks of a few genes, running a function on each, and putting the results in order.

A checkpoint finds its chunks by their numbers. So with one, a cut depends on nothing but the pairs and the counts.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import pairwise
from typing import Any

import numpy as np

from .._arrays import runs
from .._runtime._lanes import WIDTH
from .._runtime._runner import Runner
from .._runtime._tasks import Result, Work
from .._screen._counts import Counts
from .._screen._gene_chunks import Chunk, map_genes
from .._types import Fields, Indices
from ._effects import Effects, Estimator
from ._packing import side_by_side

#: The limits of a chunk that is cut by its pairs.
_MAX_PAIRS = 1024
_MAX_GENES = 16
#: The limits of one that is cut by its counts.
_MAX_COUNTS = 6_000_000
_MAX_BLOCKS = 128
#: In a large screen it may have this many counts for each cell, or too few of its genes would be alike to fill blocks.
_COUNTS_PER_CELL = 24


def every_pair(columns: Indices, n_targets: int) -> Chunk:
    """Every target against the genes of these ascending columns."""
    return Chunk(columns, [np.arange(n_targets)] * len(columns))


def cut_by_pairs(wanted: Chunk, splits_genes: bool) -> list[Chunk]:
    """About 64 chunks, for an estimator whose time goes by the pairs."""
    size = int(np.clip(wanted.n_pairs // 64, 1, _MAX_PAIRS))
    chunks: list[dict[int, Indices]] = []
    room = 0
    for column, targets in zip(wanted.columns, wanted.targets, strict=True):
        # Splitting a gene repeats its own fit, so only a gene with many pairs is split.
        n_pieces = math.ceil(len(targets) / max(size, 32)) if splits_genes else 1
        for piece in np.array_split(targets, n_pieces):
            if not chunks or n_pieces > 1 or len(piece) > room or len(chunks[-1]) == _MAX_GENES:
                chunks.append({})
                room = size
            chunks[-1][column] = piece
            room -= len(piece)
    return [Chunk(np.array(list(genes)), list(genes.values())) for genes in chunks]


def cut_by_counts(wanted: Chunk, genes: Counts, runner: Runner, n_tasks: int = 24) -> list[Chunk]:
    """Whole blocks of genes, for an estimator whose time goes by the counts. Many rare genes go together."""
    n_genes = len(wanted.columns)
    if not n_genes:
        return []
    if not (runner.checkpoint or runner.client):
        # Each task has a fixed cost, and here more of them only keep the threads busy to the end.
        n_tasks = min(n_tasks, 6 * runner.n_workers - 5)
    most_blocks = int(np.clip(n_genes // (n_tasks * WIDTH), 1, _MAX_BLOCKS))
    counts_in_block = np.add.reduceat(genes.totals.column_detected[wanted.columns], np.arange(0, n_genes, WIDTH))
    # A block counts as at least its share of the most that a task may have.
    most_counts = max(_MAX_COUNTS, _COUNTS_PER_CELL * genes.shape[0])
    costs = np.maximum(counts_in_block, most_counts // most_blocks)
    starts = [WIDTH * first for first, _ in runs(np.cumsum(np.r_[0, costs]), most_counts)]
    spans = [slice(start, stop) for start, stop in pairwise([*starts, n_genes])]
    return [Chunk(wanted.columns[span], wanted.targets[span]) for span in spans]


def map_in_order(function: Work, shared: Any, genes: Counts, chunks: list[Chunk], runner: Runner) -> Iterator[Result]:
    by_name = {f"pairs-{number:06d}": chunk for number, chunk in enumerate(chunks)}
    early: dict[str, Result] = {}
    with closing(map_genes(function, shared, genes, by_name, runner)) as finished:
        for name in by_name:
            while name not in early:
                finished_name, result = next(finished)
                early[finished_name] = result
            yield early.pop(name)


def _fit_chunk(estimator: Estimator, chunk: Chunk) -> Result:
    return estimator.fit(chunk).saved()


def fit_chunks(estimator: Estimator, genes: Counts, chunks: list[Chunk], runner: Runner) -> Iterator[Effects]:
    """Each chunk's effects, in the order of the chunks."""
    return map(Effects.loaded, map_in_order(_fit_chunk, estimator, genes, chunks, runner))


def as_matrices(effects: Effects, n_genes: int) -> Fields:
    """Views of each field as lines × genes, given the effects of every target on some genes."""
    return {name: values.reshape(n_genes, -1).T for name, values in effects.arrays().items()}


def scan_genes(
    function: Work, shared: Any, genes: Counts, columns: Indices, runner: Runner, n_targets: int, n_tasks: int = 24
) -> Fields:
    """Run a function of chunks on every target against these genes. Each of its fields has a column per gene."""
    chunks = cut_by_counts(every_pair(columns, n_targets), genes, runner, n_tasks)
    return side_by_side(map_in_order(function, shared, genes, chunks, runner), len(columns))


def _fit_fields(shared: tuple[Estimator, Sequence[str]], chunk: Chunk) -> Result:
    estimator, names = shared
    matrices = as_matrices(estimator.fit(chunk), len(chunk.columns))
    return {name: matrices[name] for name in names}


def scan_effects(
    estimator: Estimator, names: Sequence[str], genes: Counts, columns: Indices, runner: Runner, n_targets: int
) -> Fields:
    """Only the named fields of every target against these genes, each as lines × genes."""
    return scan_genes(_fit_fields, (estimator, names), genes, columns, runner, n_targets)
