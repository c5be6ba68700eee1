"""The sums that a gene's own fit needs. `_plain/_gene.py` has the formulas."""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import leaf, scalar
from ..._runtime._lanes import (
    Items,
    Lanes,
    Rows,
    Singles,
    items,
    lanes,
    rows,
    single_rows,
    singles,
)
from ..._types import Floats, Indices
from .._plain._gene import WILD
from ._blocks import SEGMENT, Gene, fill_means
from ._tables import Batches, Table


class Counted(NamedTuple):
    """Some of a table's cells with their counts: the entries of both arrays from `start` to `stop`."""

    cells: Indices
    counts: Floats
    start: int
    stop: int


class Sums(NamedTuple):
    """One block's `NullSums`.

    With p columns, `location` has p rows for each batch, and `information` p for each column, of which only the lower
    triangle is filled.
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
def _weigh_segment(gene: Gene, length: int) -> tuple[Singles, Singles]:
    """Replace each mean by its w, and return Σw and Σw²."""
    dispersion = singles(gene.dispersion)
    total = square = singles(0.0)
    for step in range(length):
        weight = gene.means[step] / (1.0 + dispersion * gene.means[step])
        gene.means[step] = weight
        total += weight
        square += weight * weight
    return total, square


@scalar
def _moments(weights: Rows, cells: Table, start: int, length: int, column: int, other: int) -> tuple[Singles, Singles]:
    """Σwx and Σwxx' over a segment, with x from one column and x' from the other."""
    first = second = singles(0.0)
    for step in range(length):
        covariates = items(cells.covariates, start + step)
        product = weights[step] * covariates[column]
        first += product
        second += product * covariates[other]
    return first, second


@leaf
def add_zeros(gene: Gene, batches: Batches, sums: Sums) -> None:
    """Add the cells as if all their counts were 0, so that r = −w."""
    cells = batches.cells
    n_columns = cells.covariates.shape[1]
    for batch in range(len(batches.mass)):
        mass = lanes(batches.mass[batch])
        stop = batches.starts[batch + 1]
        for start in range(batches.starts[batch], stop, SEGMENT):
            length = fill_means(gene, cells, batches.every, start, stop)
            weight, square = _weigh_segment(gene, length)
            sums.weight[batch] += mass * weight
            sums.weight_square[batch] += mass * square
            sums.square[0] += mass * square
            for column in range(n_columns):
                location = singles(0.0)
                for other in range(column + 1):
                    location, information = _moments(gene.means, cells, start, length, column, other)
                    sums.information[column * n_columns + other] += mass * information
                sums.location[batch * n_columns + column] += mass * location
                sums.slope_score[column] -= mass * location


@leaf
def _add_segment(gene: Gene, cells: Table, segment: Items, counts: Rows, length: int, sums: Sums) -> None:
    """Add what the counts of a segment's cells change, given their means.

    These sums are in double precision, so that they depend neither on the order of the file's rows nor on the block.
    """
    dispersion = singles(gene.dispersion)
    square = sums.square[0]
    for step in range(length):
        count = counts[step] * cells.is_member[segment[step]]
        weighted_count, weighted_mean = tamed(count, gene.means[step], dispersion)
        gene.means[step] = weighted_count
        # r² − w² = k(k − 2w)
        square += weighted_count * (weighted_count - 2.0 * weighted_mean)
    sums.square[0] = square
    for step in range(length):
        sums.seen[cells.batch[segment[step]]] += gene.means[step]
    for column in range(cells.covariates.shape[1]):
        score = sums.slope_score[column]
        for step in range(length):
            score += cells.covariates[segment[step], column] * gene.means[step]
        sums.slope_score[column] = score


@leaf
def add_counts(gene: Gene, cells: Table, counted: Counted, sums: Sums) -> None:
    """Add what some counts change to sums that took every count as 0."""
    for start in range(counted.start, counted.stop, SEGMENT):
        length = fill_means(gene, cells, counted.cells, start, counted.stop)
        _add_segment(gene, cells, items(counted.cells, start), single_rows(counted.counts, start), length, sums)
