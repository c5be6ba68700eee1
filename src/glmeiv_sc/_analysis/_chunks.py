"""Cutting pairs into chunks, and putting the chunks' results in order."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._engine._genes import map_genes
from .._engine._tasks import Work
from .._messages import logger
from .._screen._genes import GeneCounts
from .._screen._pairs import UNKNOWN, Pairs
from .._types import Floats, Indices
from ..model._numerics._lanes import WIDTH
from ..model._record import STATUS
from ..model._status import Status
from ._groups import Plans, fit_listed_chunk
from ._prepared import Prepared
from ._results import Chunk, Fields

_MAX_CHUNK_PAIRS, _MAX_CHUNK_GENES = 1024, 16
_MAX_DENSE_COUNTS = 24_000_000


class Listed(NamedTuple):
    records: Floats
    #: Fitted cells × pairs, where they were kept.
    posterior: sparse.csc_matrix | None


def _by_gene(pairs: Pairs) -> list[Indices]:
    known = np.flatnonzero((pairs.genes != UNKNOWN) & (pairs.targets != UNKNOWN))
    rows = known[np.lexsort((pairs.targets[known], pairs.genes[known]))]
    return np.split(rows, np.flatnonzero(np.diff(pairs.genes[rows])) + 1) if len(rows) else []


def cut_by_pairs(pairs: Pairs) -> list[Indices]:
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


def cut_by_lanes(pairs: Pairs, n_cells: int) -> list[Indices]:
    genes = _by_gene(pairs)
    step = genes_per_task(len(genes), n_cells)
    return [np.concatenate(genes[start : start + step]) for start in range(0, len(genes), step)]


def fit_listed(prepared: Prepared, pairs: Pairs, plans: Plans) -> Listed:
    """A pair's groups are neighbouring rows."""
    screen, in_lanes, n_groups = prepared.screen, prepared.uses_default_solver, len(plans.plans)
    cut = cut_by_lanes(pairs, screen.cells.n) if in_lanes else cut_by_pairs(pairs)
    records = prepared.design.layout.blank_records(len(pairs.table) * n_groups, Status.UNKNOWN_TARGET)
    records[np.repeat(pairs.genes == UNKNOWN, n_groups), STATUS] = Status.UNKNOWN_GENE
    chunks = {f"pairs-{k:06d}": rows for k, rows in enumerate(cut)}

    def payload(name: str, counts: GeneCounts) -> Chunk:
        rows = chunks[name]
        return Chunk(
            counts, np.split(pairs.targets[rows].astype(np.int64), np.flatnonzero(np.diff(pairs.genes[rows])) + 1)
        )

    columns = {name: np.unique(pairs.genes[rows]) for name, rows in chunks.items()}
    sizes, n_fast = {name: len(rows) for name, rows in chunks.items()}, []
    entries = [(np.empty(0, np.float32), np.empty(0, np.int32), np.empty(0, np.int32))]
    for name, result in map_genes(
        fit_listed_chunk, plans, screen.inputs.genes, columns, sizes, payload, prepared.runner, reads_rows=in_lanes
    ):
        rows = (chunks[name] * n_groups + np.arange(n_groups)[:, None]).ravel()
        records[rows] = result["records"]
        n_fast += [int(result["n_fast"].sum())] if "n_fast" in result else []
        owners = np.repeat(rows.astype(np.int32), result["sizes"])
        entries.append((result["posterior"], result["cells"], owners))
    if n_fast:
        logger.info(f"{sum(n_fast):,} of {sum(sizes.values()) * n_groups:,} pairs took the fast path.")
    if not plans.plans[0].keep_posteriors:
        return Listed(records, None)
    values, cells, owners = map(np.concatenate, zip(*entries, strict=True))
    return Listed(records, sparse.csc_matrix((values, (cells, owners)), (screen.cells.n, len(records))))


def fit_grid(
    prepared: Prepared, columns: Indices, n_targets: int, function: Work, shared: Any, tasks_wanted: int = 24
) -> Fields:
    """Every target against the genes of these ascending `columns`. Each field has a column per gene."""
    genes, runner, in_lanes = prepared.screen.inputs.genes, prepared.runner, prepared.uses_default_solver
    step = genes_per_task(len(columns), prepared.screen.cells.n, tasks_wanted) if in_lanes else 1
    spans = {f"genes-{start:06d}": slice(start, start + step) for start in range(0, len(columns), step)}
    wanted = {name: columns[span] for name, span in spans.items()}
    sizes, named = {name: len(own) * n_targets for name, own in wanted.items()}, {}

    def payload(_: str, counts: GeneCounts) -> Chunk:
        return Chunk(counts, [np.arange(n_targets)] * len(counts.columns))

    for name, result in map_genes(function, shared, genes, wanted, sizes, payload, runner, reads_rows=in_lanes):
        for field, values in result.items():
            if field not in named:
                named[field] = np.empty((len(values), len(columns)), values.dtype)
            named[field][:, spans[name]] = values
    return named
