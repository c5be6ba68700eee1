"""The sums over a pair's plain controls, which are those that have no chance of carrying its target.

All controls are summed once for a block, by batch. π is a level for each batch plus slopes, so a target's sums follow
from those without a visit to any cell. The few controls that are not plain for the target are then taken out.
"""

from typing import NamedTuple

import numpy as np

from ..._jit import leaf, leaf_kernel, scalar
from ..._runtime._lanes import (
    Items,
    Lanes,
    Rows,
    items,
    lanes,
    rows,
    single_rows,
)
from ..._runtime._records import filled, write
from ..._statistics._saddlepoint import Pool
from ..._types import Floats
from ._blocks import SEGMENT, Genes, ask_for_counts, count_of, fill_means, gene_of, note_listed, weighted
from ._gene_sums import add_zeros, sums_in
from ._pools import with_count, with_empty_cells
from ._propensity import ByBatch, Propensities
from ._tables import Batches, Table

#: After a `Pool`'s fields, each batch has its Σk, and then its Σwx for each column.
SEEN = len(Pool._fields)
LOCATION = SEEN + 1
_WEIGHT, _UP_2 = map(Pool._fields.index, ("weight", "up_2"))


class ControlSums(NamedTuple):
    """Over all controls, whatever the target."""

    #: Fields × batches, and the same in single precision.
    by_batch: Floats
    by_batch_in_singles: Floats
    #: The memory of their `Sums` with every count taken as 0.
    of_zeros: Floats
    #: Σkx over all batches.
    seen: Floats


class Summed(NamedTuple):
    by_place: Table
    control_cells: Batches
    genes: Genes
    controls: ControlSums


class ControlSide(NamedTuple):
    """What the estimate needs of one pair's controls."""

    #: Σπk, Σπw and Σπ²w.
    seen: Lanes
    weight: Lanes
    square: Lanes
    #: Σsk and Σsw, with s the target's share of the cell's batch.
    batch_seen: Lanes
    batch_weight: Lanes
    #: The first four fields of their `Pool`.
    n: Lanes
    pool_weight: Lanes
    first: Lanes
    second: Lanes


@leaf
def _pool_of_batch(genes: Genes, block: int, controls: Batches, batch: int, seen: Rows) -> Pool:
    """What the counts of one batch's controls add to its pool. Their kx are added to `seen`."""
    gene = gene_of(genes, block)
    cells = controls.cells
    pool = filled(Pool, lanes(0.0))
    stop = controls.starts[batch + 1]
    for start in range(controls.starts[batch], stop, SEGMENT):
        n_noted = note_listed(gene, cells.rows, start, stop)
        for noted in range(fill_means(gene, cells, genes.room.noted, 0, n_noted)):
            weighted_count, weighted_mean = weighted(gene.counts[gene.slots[noted]], gene.means[noted], gene.dispersion)
            pool = with_count(pool, 1.0, weighted_count, weighted_mean, gene.edge)
            for column in range(cells.covariates.shape[1]):
                seen[column] += cells.covariates[gene.noted[noted], column] * weighted_count
    return pool


@leaf_kernel
def control_sums(genes: Genes, controls: Batches, out: ControlSums) -> None:
    """Fill `out`, whose `of_zeros` and `seen` must start as zeros."""
    n_batches = len(controls.mass)
    n_columns = controls.cells.covariates.shape[1]
    for block in range(len(genes.has_terms)):
        zeros = sums_in(out.of_zeros, block, n_batches, n_columns)
        add_zeros(gene_of(genes, block), controls, zeros)
        for batch in range(n_batches):
            pool = _pool_of_batch(genes, block, controls, batch, rows(out.seen, block))
            rows(out.by_batch, block, SEEN)[batch] = pool.first
            n_cells = float(controls.starts[batch + 1] - controls.starts[batch])
            pool = with_empty_cells(pool, n_cells, zeros.weight[batch], zeros.weight_square[batch])
            write(pool, rows(out.by_batch, block, 0, batch), n_batches)
            for column in range(n_columns):
                rows(out.by_batch, block, LOCATION + column)[batch] = zeros.location[batch * n_columns + column]
        for row in range((LOCATION + n_columns) * n_batches):
            rows(out.by_batch_in_singles, block)[row] = rows(out.by_batch, block)[row]


@scalar
def _six_fields(by_batch: Rows, first_field: int, factors: Items, n_batches: int) -> tuple[Lanes, ...]:
    """Each summed over the batches, with these factors. More at a time would not fit in the registers."""
    a = b = c = d = e = f = 0.0 * by_batch[0]
    for batch in range(n_batches):
        row = first_field * n_batches + batch
        a += factors[batch] * by_batch[row]
        b += factors[batch] * by_batch[row + n_batches]
        c += factors[batch] * by_batch[row + 2 * n_batches]
        d += factors[batch] * by_batch[row + 3 * n_batches]
        e += factors[batch] * by_batch[row + 4 * n_batches]
        f += factors[batch] * by_batch[row + 5 * n_batches]
    return lanes(a), lanes(b), lanes(c), lanes(d), lanes(e), lanes(f)


@scalar
def _pool_of_controls(by_batch: Rows, factors: ByBatch, n_cells: float, target: int) -> Pool:
    in_pool = items(factors.in_pool, target)
    n_batches = factors.in_pool.shape[1]
    weight, first, second, detected, up_0, up_1 = _six_fields(by_batch, _WEIGHT, in_pool, n_batches)
    up_2, up_3, far_0, far_1, far_2, far_3 = _six_fields(by_batch, _UP_2, in_pool, n_batches)
    n = lanes(n_cells)
    return Pool(n, weight, first, second, detected, up_0, up_1, up_2, up_3, far_0, far_1, far_2, far_3)


@scalar
def _all_controls(
    sums: ControlSums, block: int, by_batch: Rows, factors: ByBatch, propensities: Propensities, target: int
) -> tuple[ControlSide, Pool]:
    """With π = level + slopes · x, the sum Σπ²w is Σ(level² w + 2 level slopes · wx) + slopes' (Σwxx') slopes."""
    levels = items(factors.levels, target)
    shares = items(factors.shares, target)
    slopes = items(propensities.slopes, target)
    n_batches = factors.levels.shape[1]
    n_columns = propensities.slopes.shape[1]
    zero = 0.0 * by_batch[0]
    level_seen = level_weight = level_square = share_seen = share_weight = zero
    for batch in range(n_batches):
        seen_in_batch = by_batch[SEEN * n_batches + batch]
        weight_in_batch = by_batch[_WEIGHT * n_batches + batch]
        at_level = levels[batch] * weight_in_batch
        level_seen += levels[batch] * seen_in_batch
        level_weight += at_level
        level_square += levels[batch] * at_level
        share_seen += shares[batch] * seen_in_batch
        share_weight += shares[batch] * weight_in_batch

    zeros = sums_in(sums.of_zeros, block, n_batches, n_columns)
    seen = lanes(level_seen)
    weight = lanes(level_weight)
    square = lanes(level_square)
    for column in range(n_columns):
        seen += slopes[column] * rows(sums.seen, block)[column]
        # With counts of 0, the score Σrx is −Σwx.
        weight -= slopes[column] * zeros.slope_score[column]
        level_location = zero
        for batch in range(n_batches):
            level_location += levels[batch] * by_batch[(LOCATION + column) * n_batches + batch]
        square += 2.0 * slopes[column] * level_location
        for other in range(column + 1):
            # The lower triangle stands for the upper one too.
            n_entries = 2.0 if other < column else 1.0
            square += n_entries * slopes[column] * slopes[other] * zeros.information[column * n_columns + other]

    pool = _pool_of_controls(by_batch, factors, propensities.controls_in_pool[target], target)
    side = ControlSide(
        seen=seen,
        weight=weight,
        square=square,
        batch_seen=lanes(share_seen),
        batch_weight=lanes(share_weight),
        n=pool.n,
        pool_weight=pool.weight,
        first=pool.first,
        second=pool.second,
    )
    return side, pool


@scalar
def with_control(
    side: ControlSide, mass: Lanes, propensity: float, share: float, weighted_count: Lanes, weighted_mean: Lanes
) -> ControlSide:
    """Add `mass` of one cell. A mass of −1 takes the cell out."""
    in_pool = mass * (share * (1.0 - share))
    residual = weighted_count - weighted_mean
    seen = mass * weighted_count
    weight = mass * weighted_mean
    return ControlSide(
        seen=side.seen + propensity * seen,
        weight=side.weight + propensity * weight,
        square=side.square + propensity * propensity * weight,
        batch_seen=side.batch_seen + share * seen,
        batch_weight=side.batch_weight + share * weight,
        n=side.n + in_pool,
        pool_weight=side.pool_weight + in_pool * weighted_mean,
        first=side.first + in_pool * residual,
        second=side.second + in_pool * residual * residual,
    )


@scalar
def plain_controls(blocks: Summed, block: int, propensities: Propensities, target: int) -> tuple[ControlSide, Pool]:
    """All controls, less those that are the target's candidates or that its pairs leave out."""
    sums = blocks.controls
    taken = propensities.taken
    stop = taken.starts[target + 1]
    if stop == taken.starts[target]:
        # Only a difference needs double precision.
        by_batch = single_rows(sums.by_batch_in_singles, block)
        return _all_controls(sums, block, by_batch, propensities.by_batch_in_singles, propensities, target)

    side, pool = _all_controls(sums, block, rows(sums.by_batch, block), propensities.by_batch, propensities, target)
    gene = gene_of(blocks.genes, block)
    cells = blocks.by_place
    for start in range(taken.starts[target], stop, SEGMENT):
        ask_for_counts(gene, cells, taken.cells, start, stop)
        for step in range(fill_means(gene, cells, taken.cells, start, stop)):
            entry = np.uint64(start + step)
            count = count_of(gene, cells.rows[taken.cells[entry]])
            weighted_count, weighted_mean = weighted(count, gene.means[step], gene.dispersion)
            share = taken.share[entry]
            mass = -share * (1.0 - share)
            pool = with_empty_cells(pool, mass, mass * weighted_mean, mass * weighted_mean * weighted_mean)
            pool = with_count(pool, mass, weighted_count, weighted_mean, gene.edge)
            side = with_control(side, lanes(-1.0), taken.propensity[entry], share, weighted_count, weighted_mean)
    return side, pool
