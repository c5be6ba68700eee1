"""Cutting pairs into chunks of a few genes, running a function on each, and putting the results in order."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._engine._genes import Chunk, map_genes
from .._engine._runner import Runner
from .._engine._tasks import Result, Work
from .._screen._genes import GeneCounts
from .._screen._pairs import UNKNOWN, Pairs
from .._screen._screen import Screen
from .._types import Indices
from ..model._numerics._lanes import WIDTH
from ._records import Fields

_MAX_CHUNK_PAIRS, _MAX_CHUNK_GENES = 1024, 16
_MAX_DENSE_COUNTS = 24_000_000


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


def genes_per_task(n_genes: int, n_cells: int, tasks_wanted: int = 24) -> int:
    """For the estimator that fits `WIDTH` genes in the time of one. More genes share each visit to a cell's row."""
    return WIDTH * int(np.clip(min(n_genes // (tasks_wanted * WIDTH), _MAX_DENSE_COUNTS // (n_cells * WIDTH)), 1, 8))


def _cut_by_lanes(pairs: Pairs, n_cells: int) -> list[Indices]:
    genes = _by_gene(pairs)
    step = genes_per_task(len(genes), n_cells)
    return [np.concatenate(genes[start : start + step]) for start in range(0, len(genes), step)]


def map_listed(
    function: Work, shared: Any, screen: Screen, pairs: Pairs, runner: Runner, in_lanes: bool
) -> Iterator[tuple[Indices, Result]]:
    """Each chunk's rows of the pairs, and its result."""
    cut = _cut_by_lanes(pairs, screen.cells.n) if in_lanes else _cut_by_pairs(pairs)
    chunks, jobs = {f"pairs-{k:06d}": rows for k, rows in enumerate(cut)}, {}
    for name, rows in chunks.items():
        columns, firsts = np.unique(pairs.genes[rows], return_index=True)
        jobs[name] = Chunk(GeneCounts(None, columns), np.split(pairs.targets[rows].astype(np.int64), firsts[1:]))
    for name, result in map_genes(function, shared, screen.inputs.genes, jobs, runner, reads_rows=in_lanes):
        yield chunks[name], result


def map_grid(
    function: Work, shared: Any, screen: Screen, columns: Indices, n_targets: int, runner: Runner, step: int
) -> Fields:
    """Every target against the genes of these ascending `columns`. Each field has a column per gene."""
    places = {f"genes-{start:06d}": slice(start, start + step) for start in range(0, len(columns), step)}
    targets, named = np.arange(n_targets), {}
    jobs = {name: Chunk(GeneCounts(None, columns[at]), [targets] * len(columns[at])) for name, at in places.items()}
    for name, result in map_genes(function, shared, screen.inputs.genes, jobs, runner, reads_rows=step > 1):
        for field, values in result.items():
            if field not in named:
                named[field] = np.empty((len(values), len(columns)), values.dtype)
            named[field][:, places[name]] = values
    return named
