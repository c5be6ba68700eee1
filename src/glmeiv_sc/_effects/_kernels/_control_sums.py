"""The sums over a pair's plain controls, which are those that have no chance of carrying its target.

All controls are summed once for a block, by batch. π is a level for each batch plus slopes, so a target's sums follow
from those without a visit to any cell. The few controls that are not plain for the target are then taken out.
"""

from typing import NamedTuple

import numpy as np

from ..._jit import leaf, leaf_kernel, scalar
from ..._runtime._lanes import Lanes, lanes, rows, single_rows
from ..._runtime._records import filled, plus, read, write
from ..._statistics._saddlepoint import Pool
from ..._types import Floats
from ._blocks import Gene, Genes, Listing, count_of, gene_of, mean_of, weighted
from ._gene_sums import add_zeros, sums_in
from ._pools import with_count, with_empty_cells
from ._propensity import Propensities
from ._tables import Batches, Tables


class ControlSums(NamedTuple):
    """Over all controls, whatever the target."""

    #: A `Pool` for each batch.
    pools: Floats
    #: The memory of their `Sums` with every count taken as 0. These have Σwx in each batch, and Σwxx'.
    of_zeros: Floats
    #: Σkx over all batches.
    seen: Floats


class Summed(NamedTuple):
    tables: Tables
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


@scalar
def _add_counts(gene: Gene, listing: Listing, tables: Tables, out: ControlSums) -> None:
    cells = tables.by_row
    for slot in range(np.uint64(listing.starts[gene.block]), np.uint64(listing.starts[gene.block + 1])):
        row = listing.rows[slot]
        if tables.place_of_row[row] >= tables.n_controls:
            continue
        weighted_count, weighted_mean = weighted(gene.counts[slot], mean_of(gene, cells, row), gene.dispersion)
        memory = rows(out.pools, gene.block, cells.batch[row])
        pool = read(filled(Pool, lanes(0.0)), memory)
        write(with_count(pool, 1.0, weighted_count, weighted_mean, gene.edge), memory, 1)
        for column in range(cells.covariates.shape[1]):
            rows(out.seen, gene.block)[column] += cells.covariates[row, column] * weighted_count


@leaf_kernel
def control_sums(genes: Genes, tables: Tables, controls: Batches, weights: Floats, out: ControlSums) -> None:
    """Add the controls to `out`. `weights` is room for a segment's."""
    n_batches = len(controls.mass)
    for block in range(len(genes.has_terms)):
        gene = gene_of(genes, block)
        sums = sums_in(out.of_zeros, block, n_batches, controls.cells.covariates.shape[1])
        add_zeros(gene, controls, sums, single_rows(weights))
        for batch in range(n_batches):
            n_cells = float(controls.starts[batch + 1] - controls.starts[batch])
            pool = with_empty_cells(filled(Pool, lanes(0.0)), n_cells, sums.weight[batch], sums.weight_square[batch])
            write(pool, rows(out.pools, block, batch), 1)
        _add_counts(gene, genes.listing, tables, out)


@scalar
def _all_controls(sums: ControlSums, block: int, propensities: Propensities, target: int) -> tuple[ControlSide, Pool]:
    """With π = level + slopes · x, the sum Σπ²w is Σ(level² w + 2 level slopes · wx) + slopes' (Σwxx') slopes."""
    slopes = propensities.slopes
    n_batches = propensities.levels.shape[1]
    n_columns = slopes.shape[1]
    of_zeros = sums_in(sums.of_zeros, block, n_batches, n_columns)
    seen = weight = square = batch_seen = batch_weight = lanes(0.0)
    pool = filled(Pool, lanes(0.0))
    for batch in range(n_batches):
        share = propensities.shares[target, batch]
        if share > 0.0:
            pool = plus(pool, share * (1.0 - share), read(pool, rows(sums.pools, block, batch)))
    for batch in range(n_batches):
        of_batch = read(pool, rows(sums.pools, block, batch))
        level = propensities.levels[target, batch]
        share = propensities.shares[target, batch]
        seen_in_batch = of_batch.first + of_batch.weight
        seen += level * seen_in_batch
        weight += level * of_batch.weight
        square += level * level * of_batch.weight
        batch_seen += share * seen_in_batch
        batch_weight += share * of_batch.weight

    for column in range(n_columns):
        slope = slopes[target, column]
        seen += slope * rows(sums.seen, block)[column]
        # With counts of 0, the score Σrx is −Σwx.
        weight -= slope * of_zeros.slope_score[column]
        at_levels = lanes(0.0)
        for batch in range(n_batches):
            at_levels += propensities.levels[target, batch] * of_zeros.location[batch * n_columns + column]
        square += 2.0 * slope * at_levels
        for other in range(column + 1):
            # The lower triangle stands for the upper one too.
            n_entries = 2.0 if other < column else 1.0
            square += n_entries * slope * slopes[target, other] * of_zeros.information[column * n_columns + other]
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


@leaf
def plain_controls(blocks: Summed, block: int, propensities: Propensities, target: int) -> tuple[ControlSide, Pool]:
    """All controls, less those that are the target's candidates or that its pairs leave out."""
    side, pool = _all_controls(blocks.controls, block, propensities, target)
    gene = gene_of(blocks.genes, block)
    cells = blocks.tables.by_place
    taken = propensities.taken
    for entry in range(np.uint64(taken.starts[target]), np.uint64(taken.starts[target + 1])):
        place = taken.cells[entry]
        count = count_of(gene, cells.rows[place])
        weighted_count, weighted_mean = weighted(count, mean_of(gene, cells, place), gene.dispersion)
        share = taken.share[entry]
        mass = -share * (1.0 - share)
        pool = with_empty_cells(pool, mass, mass * weighted_mean, mass * weighted_mean * weighted_mean)
        pool = with_count(pool, mass, weighted_count, weighted_mean, gene.edge)
        side = with_control(side, lanes(-1.0), taken.propensity[entry], share, weighted_count, weighted_mean)
    return side, pool
