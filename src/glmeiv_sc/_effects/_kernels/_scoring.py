"""One step of a block's fit: `_scoring_step` and `free_dispersion` of `_plain/_gene.py`, in lanes."""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import leaf, scalar
from ..._runtime._lanes import (
    Lanes,
    Mask,
    Rows,
    lanes,
)
from ..._types import Floats
from .._plain._gene import MIN_DISPERSION
from ._blocks import Gene
from ._gene_sums import Sums


class StepRoom(NamedTuple):
    #: For each batch: the factor on its level, and its Σw with the prior's.
    level_ratio: Rows
    weight: Rows
    #: For each column: the score, and the step.
    score: Rows
    slope_step: Rows
    #: Columns × columns.
    information: Rows


@leaf
def free_dispersion(dispersion: Lanes, sums: Sums, n_batches: int, n_columns: int) -> Lanes:
    expected_square = per_unit = total_seen = lanes(0.0)
    for batch in range(n_batches):
        seen = sums.seen[batch]
        weight = sums.weight[batch]
        weight_square = sums.weight_square[batch]
        level_ratio = (seen + 0.5) / (weight + 0.5)
        variance = seen + dispersion * level_ratio * (level_ratio - 1.0) * weight_square
        leverage = weight_square / (weight * weight + 1e-100)
        expected_square += variance + leverage * (np.square(seen - weight) - variance)
        per_unit += level_ratio * level_ratio * weight_square
        total_seen += seen
    excess = sums.square[0] - expected_square
    return max(dispersion + excess / (per_unit + 1e-100) + n_columns / (total_seen + 0.5), MIN_DISPERSION)


@scalar
def _solve(matrix: Rows, vector: Rows, size: int) -> None:
    """Replace the vector by the solution, given the lower triangle of a positive definite matrix, which is spoilt."""
    for pivot in range(size):
        for row in range(size - 1, pivot, -1):
            factor = matrix[row * size + pivot] / matrix[pivot * size + pivot]
            vector[row] -= factor * vector[pivot]
            for column in range(pivot + 1, row + 1):
                matrix[row * size + column] -= factor * matrix[column * size + pivot]
    for pivot in range(size - 1, -1, -1):
        for row in range(pivot + 1, size):
            vector[pivot] -= matrix[row * size + pivot] * vector[row]
        vector[pivot] /= matrix[pivot * size + pivot]


@scalar
def _level_ratios(gene: Gene, sums: Sums, n_batches: int, room: StepRoom) -> None:
    total_seen = total_depth = lanes(0.0)
    for batch in range(n_batches):
        total_seen += sums.seen[batch]
        total_depth += sums.weight[batch] / gene.levels[batch]
    half_umi_per_level = 0.5 * total_depth / (total_seen + 0.5)
    for batch in range(n_batches):
        prior_mean = half_umi_per_level * gene.levels[batch]
        precision = 1.0 / (1.0 + prior_mean)
        room.weight[batch] = sums.weight[batch] + prior_mean * precision
        room.level_ratio[batch] = (sums.seen[batch] + 0.5 * precision) / room.weight[batch]


@scalar
def _slope_steps(gene: Gene, sums: Sums, ridge: Floats, n_batches: int, room: StepRoom) -> None:
    """Before they are shortened."""
    n_columns = len(ridge)
    for column in range(n_columns):
        room.score[column] = sums.slope_score[column] - ridge[column] * lanes(gene.slopes[column])
        for other in range(column + 1):
            room.information[column * n_columns + other] = sums.information[column * n_columns + other]
        room.information[column * n_columns + column] += ridge[column]
    for batch in range(n_batches):
        for column in range(n_columns):
            location = sums.location[batch * n_columns + column]
            room.score[column] -= (room.level_ratio[batch] - 1.0) * location
            centre = location / room.weight[batch]
            for other in range(column + 1):
                room.information[column * n_columns + other] -= centre * sums.location[batch * n_columns + other]
    for column in range(n_columns):
        room.slope_step[column] = room.score[column]
    _solve(room.information, room.slope_step, n_columns)


@leaf
def take_step(
    gene: Gene, sums: Sums, ridge: Floats, n_batches: int, active: Mask, room: StepRoom
) -> tuple[Lanes, Lanes]:
    """Move the `active` genes' levels and slopes. The result is the step's squared length, and Σw with the prior's."""
    n_columns = len(ridge)
    _level_ratios(gene, sums, n_batches, room)
    _slope_steps(gene, sums, ridge, n_batches, room)

    total_weight = risen = risen_twice = length = lanes(0.0)
    for batch in range(n_batches):
        level_ratio = room.level_ratio[batch]
        weight = room.weight[batch]
        total_weight += weight
        risen += level_ratio * weight
        risen_twice += level_ratio * level_ratio * weight
        length += np.square(level_ratio - 1.0) * weight
    shortening = max(risen_twice / risen, 1.0)
    for column in range(n_columns):
        shortening = max(shortening, abs(room.slope_step[column]))

    for column in range(n_columns):
        room.slope_step[column] /= shortening
        length += room.slope_step[column] * room.score[column]
        gene.slopes[column] += np.where(active, room.slope_step[column], 0.0)
    for batch in range(n_batches):
        rise = lanes(0.0)
        for column in range(n_columns):
            rise += sums.location[batch * n_columns + column] * room.slope_step[column]
        factor = room.level_ratio[batch] * math.exp(-rise / room.weight[batch])
        gene.levels[batch] *= np.where(active, factor, 1.0)
    return length, total_weight
