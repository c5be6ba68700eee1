"""The sums that a gene's own fit needs. `_plain/_gene.py` has the formulas."""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import leaf, scalar
from ..._runtime._lanes import Lanes, Rows, Singles, lanes, rows, singles
from ..._types import Floats
from .._plain._gene import WILD
from ._blocks import SEGMENT, Gene, Listing, count_of, mean_of
from ._tables import Batches, Table, Tables


class Sums(NamedTuple):
    """One block's `NullSums`. With p columns, `location` has p rows for each batch, and `information` p for each column.

    Only the lower triangle of the information is filled.
    """

    seen: Rows
    weight: Rows
    weight_square: Rows
    location: Rows
    square: Rows
    slope_score: Rows
    information: Rows


@scalar
def sum_offsets(n_batches: int, n_columns: int) -> tuple[int, int, int, int, int, int, int, int]:
    """The row at which each field of the `Sums` starts, and the number of rows in all."""
    location = 3 * n_batches
    square = location + n_batches * n_columns
    information = square + 1 + n_columns
    return 0, n_batches, 2 * n_batches, location, square, square + 1, information, information + n_columns * n_columns


@scalar
def sums_in(memory: Floats, block: int, n_batches: int, n_columns: int) -> Sums:
    """`memory` is blocks × rows × lanes."""
    seen, weight, weight_square, location, square, slope_score, information, _ = sum_offsets(n_batches, n_columns)
    return Sums(
        seen=rows(memory, block, seen),
        weight=rows(memory, block, weight),
        weight_square=rows(memory, block, weight_square),
        location=rows(memory, block, location),
        square=rows(memory, block, square),
        slope_score=rows(memory, block, slope_score),
        information=rows(memory, block, information),
    )


@scalar
def ceiling(mean: Lanes, dispersion: Lanes, reach: float) -> Lanes:
    return mean + reach * (math.sqrt(mean * (1.0 + dispersion * mean)) + 0.5)


@scalar
def tamed(count: Singles, mean: Singles, dispersion: Singles) -> tuple[Singles, Singles]:
    """k and w, once a wild count is cut down to the ceiling."""
    precision = 1.0 / (1.0 + dispersion * mean)
    # This asks whether the count is above the ceiling, and spares nearly all cells its square root.
    excess = max(count - mean - 0.5 * WILD, 0.0)
    is_wild = excess * excess * precision > WILD**2 * mean
    if np.any(is_wild):
        count = np.where(is_wild, ceiling(mean, dispersion, WILD), count)
    return count * precision, mean * precision


@scalar
def _weights_of_segment(gene: Gene, cells: Table, start: int, stop: int, weights: Rows) -> tuple[Singles, Singles]:
    """Fill in each cell's w, and return Σw and Σw²."""
    dispersion = singles(gene.dispersion)
    total = square = singles(0.0)
    for step in range(stop - start):
        mean = mean_of(gene, cells, start + step)
        weight = mean / (1.0 + dispersion * mean)
        weights[step] = weight
        total += weight
        square += weight * weight
    return total, square


@scalar
def _moments_of_segment(
    cells: Table, start: int, stop: int, weights: Rows, column: int, other: int
) -> tuple[Singles, Singles]:
    """Σwx and Σwxx', with x from one column and x' from the other."""
    first = second = singles(0.0)
    for step in range(stop - start):
        cell = np.uint64(start + step)
        product = weights[step] * cells.covariates[cell, np.uint64(column)]
        first += product
        second += product * cells.covariates[cell, np.uint64(other)]
    return first, second


@leaf
def add_zeros(gene: Gene, batches: Batches, sums: Sums, weights: Rows) -> None:
    """Add the cells as if all their counts were 0, so that r = −w. `weights` is room for a segment's."""
    cells = batches.cells
    n_columns = cells.covariates.shape[1]
    for batch in range(len(batches.mass)):
        mass = lanes(batches.mass[batch])
        for start in range(batches.starts[batch], batches.starts[batch + 1], SEGMENT):
            stop = min(start + SEGMENT, batches.starts[batch + 1])
            weight, square = _weights_of_segment(gene, cells, start, stop, weights)
            sums.weight[batch] += mass * weight
            sums.weight_square[batch] += mass * square
            sums.square[0] += mass * square
            for column in range(n_columns):
                location = singles(0.0)
                for other in range(column + 1):
                    location, information = _moments_of_segment(cells, start, stop, weights, column, other)
                    sums.information[column * n_columns + other] += mass * information
                sums.location[batch * n_columns + column] += mass * location
                sums.slope_score[column] -= mass * location


@scalar
def _add_count(gene: Gene, cells: Table, entry: int, count: Singles, sums: Sums) -> Singles:
    """Add what one cell's count changes. The result is the change in r², which is k(k − 2w)."""
    cell = np.uint64(entry)
    weighted_count, weighted_mean = tamed(count, mean_of(gene, cells, cell), singles(gene.dispersion))
    # In double precision the sums do not depend on the order of the file's rows.
    seen = lanes(weighted_count)
    sums.seen[cells.batch[cell]] += seen
    for column in range(cells.covariates.shape[1]):
        sums.slope_score[column] += cells.covariates[cell, column] * seen
    return weighted_count * (weighted_count - 2.0 * weighted_mean)


@leaf
def add_counts_of_members(gene: Gene, listing: Listing, tables: Tables, sums: Sums) -> None:
    square = lanes(0.0)
    for slot in range(np.uint64(listing.starts[gene.block]), np.uint64(listing.starts[gene.block + 1])):
        row = listing.rows[slot]
        if tables.place_of_row[row] < tables.n_members:
            square += _add_count(gene, tables.by_row, row, gene.counts[slot], sums)
    sums.square[0] += square


@leaf
def add_counts_of_sample(gene: Gene, sample: Table, sums: Sums) -> None:
    square = lanes(0.0)
    for cell in range(len(sample.rows)):
        square += _add_count(gene, sample, cell, count_of(gene, sample.rows[cell]), sums)
    sums.square[0] += square
