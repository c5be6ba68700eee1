"""The sums over a pair's plain controls, which are those that have no chance of carrying its target.

All controls are summed once for a block, by batch. π is a level for each batch plus slopes, so a target's sums follow
from those without a visit to any cell. The few controls that are not plain for the target are then taken out.
"""

from typing import NamedTuple

import numpy as np

from ..._jit import kernel, scalar
from ..._runtime._lanes import Lanes, Rows, lanes, prefetch, rows
from ..._statistics._saddlepoint import Pool
from ..._types import Floats, Indices
from .._plain._gene import Cells
from ._gene_sums import Genes
from ._propensity import Propensities

#: The memory of the cell that is this many places ahead is asked for early.
_AHEAD = 12


class ControlSums(NamedTuple):
    """Over all controls, whatever the target."""

    #: A `Pool` and Σwx for each batch.
    pools: Floats
    location: Floats
    #: Σkx, Σwx and Σwxx' over all batches.
    seen: Floats
    weight: Floats
    information: Floats


class Summed(NamedTuple):
    genes: Genes
    controls: ControlSums


class Gene(NamedTuple):
    """One block of `Genes`."""

    counts: Rows
    means: Rows
    dispersion: Lanes
    edge: Lanes
    folds: Rows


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


class _Powers(NamedTuple):
    """The sums of the powers 0 to 3 of some residuals."""

    n: Lanes
    first: Lanes
    second: Lanes
    third: Lanes


@scalar
def gene_of(genes: Genes, block: int) -> Gene:
    return Gene(
        counts=rows(genes.counts, block),
        means=rows(genes.means, block),
        dispersion=rows(genes.dispersion)[block],
        edge=rows(genes.edge)[block],
        folds=rows(genes.folds, block),
    )


@scalar
def weighted(count: Lanes, mean: Lanes, dispersion: Lanes) -> tuple[Lanes, Lanes]:
    """k and w."""
    precision = 1.0 / (1.0 + dispersion * mean)
    return count * precision, mean * precision


@scalar
def look_ahead(gene: Gene, cells: Indices, place: int) -> None:
    """Ask for the memory of a cell that is to come. At high MOI a target's cells lie all over it."""
    cell = cells[min(place + _AHEAD, len(cells) - 1)]
    prefetch(gene.counts, cell)
    prefetch(gene.means, cell)


# -- Pools. Their fields are written out one by one, so that they stay in the processor's registers.


@scalar
def _empty_pool() -> Pool:
    zero = lanes(0.0)
    return Pool(zero, zero, zero, zero, zero, zero, zero, zero, zero, zero, zero, zero, zero)


@scalar
def _read_pool(row: Rows) -> Pool:
    """From memory that has the fields in their order."""
    return Pool(
        row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8], row[9], row[10], row[11], row[12]
    )


@scalar
def _pool_of_cell(count: Lanes, weighted_mean: Lanes, residual: Lanes, edge: Lanes) -> Pool:
    up = np.where((residual > 0.0) & (residual <= edge), 1.0, 0.0)
    far = np.where(residual > edge, 1.0, 0.0)
    square = residual * residual
    cube = square * residual
    return Pool(
        n=lanes(1.0),
        weight=weighted_mean,
        first=residual,
        second=square,
        detected=np.where(count > 0.0, 1.0, 0.0),
        up_0=up,
        up_1=up * residual,
        up_2=up * square,
        up_3=up * cube,
        far_0=far,
        far_1=far * residual,
        far_2=far * square,
        far_3=far * cube,
    )


@scalar
def _plus(pool: Pool, mass: float, other: Pool) -> Pool:
    """pool + mass × other."""
    return Pool(
        n=pool.n + mass * other.n,
        weight=pool.weight + mass * other.weight,
        first=pool.first + mass * other.first,
        second=pool.second + mass * other.second,
        detected=pool.detected + mass * other.detected,
        up_0=pool.up_0 + mass * other.up_0,
        up_1=pool.up_1 + mass * other.up_1,
        up_2=pool.up_2 + mass * other.up_2,
        up_3=pool.up_3 + mass * other.up_3,
        far_0=pool.far_0 + mass * other.far_0,
        far_1=pool.far_1 + mass * other.far_1,
        far_2=pool.far_2 + mass * other.far_2,
        far_3=pool.far_3 + mass * other.far_3,
    )


@scalar
def with_empty_cells(pool: Pool, n: float, weight: Lanes, square: Lanes) -> Pool:
    """Add cells whose counts are 0, so that r = −w. They have these sums of 1, w and w²."""
    return Pool(
        n=pool.n + n,
        weight=pool.weight + weight,
        first=pool.first - weight,
        second=pool.second + square,
        detected=pool.detected,
        up_0=pool.up_0,
        up_1=pool.up_1,
        up_2=pool.up_2,
        up_3=pool.up_3,
        far_0=pool.far_0,
        far_1=pool.far_1,
        far_2=pool.far_2,
        far_3=pool.far_3,
    )


@scalar
def _with_residual(sums: _Powers, mass: Lanes, residual: Lanes) -> _Powers:
    return _Powers(
        n=sums.n + mass,
        first=sums.first + mass * residual,
        second=sums.second + (mass * residual) * residual,
        third=sums.third + ((mass * residual) * residual) * residual,
    )


@scalar
def with_count(pool: Pool, mass: float, weighted_count: Lanes, weighted_mean: Lanes, edge: Lanes) -> Pool:
    """Add what a cell's count changes, where `with_empty_cells` adds the cell itself."""
    residual = weighted_count - weighted_mean
    far = _Powers(pool.far_0, pool.far_1, pool.far_2, pool.far_3)
    if np.any(residual > edge):
        far = _with_residual(far, np.where(residual > edge, mass, 0.0), residual)
    up = _Powers(pool.up_0, pool.up_1, pool.up_2, pool.up_3)
    up = _with_residual(up, np.where((residual > 0.0) & (residual <= edge), mass, 0.0), residual)
    return Pool(
        n=pool.n,
        weight=pool.weight,
        first=pool.first + mass * weighted_count,
        # r² − w² = k(r − w)
        second=pool.second + (mass * weighted_count) * (residual - weighted_mean),
        detected=pool.detected + np.where(weighted_count > 0.0, mass, 0.0),
        up_0=up.n,
        up_1=up.first,
        up_2=up.second,
        up_3=up.third,
        far_0=far.n,
        far_1=far.first,
        far_2=far.second,
        far_3=far.third,
    )


# -- The controls.


@kernel
def control_sums(genes: Genes, cells: Cells, n_controls: int, out: ControlSums) -> None:
    """Add the controls, which are the first cells, to `out`. Only the lower triangle of the information is filled."""
    for block in range(len(genes.counts)):
        gene = gene_of(genes, block)
        for cell in range(n_controls):
            batch = cells.batch[cell]
            count = gene.counts[cell]
            weighted_count, weighted_mean = weighted(count, gene.means[cell], gene.dispersion)
            residual = weighted_count - weighted_mean
            pool = rows(out.pools, block, batch)
            for field, value in enumerate(_pool_of_cell(count, weighted_mean, residual, gene.edge)):
                pool[field] += value
            for column in range(cells.covariates.shape[1]):
                covariate = cells.covariates[cell, column]
                rows(out.location, block, batch)[column] += covariate * weighted_mean
                rows(out.seen, block)[column] += covariate * weighted_count
                rows(out.weight, block)[column] += covariate * weighted_mean
                for other in range(column + 1):
                    product = covariate * cells.covariates[cell, other]
                    rows(out.information, block, column)[other] += product * weighted_mean


@scalar
def _all_controls(sums: ControlSums, block: int, propensities: Propensities, target: int) -> tuple[ControlSide, Pool]:
    """With π = level + slopes · x, the sum Σπ²w is Σ(level² w + 2 level slopes · wx) + slopes' (Σwxx') slopes."""
    slopes = propensities.slopes
    n_columns = slopes.shape[1]
    seen = weight = square = batch_seen = batch_weight = lanes(0.0)
    pool = _empty_pool()
    for batch in range(propensities.levels.shape[1]):
        of_batch = _read_pool(rows(sums.pools, block, batch))
        level = propensities.levels[target, batch]
        share = propensities.shares[target, batch]
        seen_in_batch = of_batch.first + of_batch.weight
        at_level = level * of_batch.weight
        seen += level * seen_in_batch
        weight += at_level
        with_slopes = at_level
        for column in range(n_columns):
            with_slopes += 2.0 * slopes[target, column] * rows(sums.location, block, batch)[column]
        square += level * with_slopes
        batch_seen += share * seen_in_batch
        batch_weight += share * of_batch.weight
        pool = _plus(pool, share * (1.0 - share), of_batch)
    for column in range(n_columns):
        slope = slopes[target, column]
        seen += slope * rows(sums.seen, block)[column]
        weight += slope * rows(sums.weight, block)[column]
        for other in range(column + 1):
            # The lower triangle stands for the upper one too.
            n_entries = 2.0 if other < column else 1.0
            square += n_entries * slope * slopes[target, other] * rows(sums.information, block, column)[other]
    side = ControlSide(
        seen=seen,
        weight=weight,
        square=square,
        batch_seen=batch_seen,
        batch_weight=batch_weight,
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
def plain_controls(
    gene: Gene, sums: ControlSums, block: int, propensities: Propensities, target: int
) -> tuple[ControlSide, Pool]:
    """All controls, less those that are the target's candidates or that its pairs leave out."""
    side, pool = _all_controls(sums, block, propensities, target)
    taken = propensities.taken
    for place in range(taken.starts[target], taken.starts[target + 1]):
        look_ahead(gene, taken.cells, place)
        cell = taken.cells[place]
        count = gene.counts[cell]
        share = taken.share[place]
        weighted_count, weighted_mean = weighted(count, gene.means[cell], gene.dispersion)
        of_cell = _pool_of_cell(count, weighted_mean, weighted_count - weighted_mean, gene.edge)
        pool = _plus(pool, -share * (1.0 - share), of_cell)
        side = with_control(side, lanes(-1.0), taken.propensity[place], share, weighted_count, weighted_mean)
    return side, pool
