"""What a gene's own fit needs of the cells: its sums, its means, and the terms of its strong targets.

`_plain/_gene.py` has the formulas.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._jit import helper, kernel, leaf, scalar
from ..._runtime._lanes import WIDTH, Lanes, Mask, Rows, lanes, prefetch, rows
from ..._statistics import _rules as rules
from ..._types import Floats, Indices, Marks
from .._plain._gene import WILD, Cells, GeneFit, NullSums

#: The sums that `update_strong` gives for each target, in their order.
_SEEN, _EXPECTED, _SQUARE = range(3)
N_TARGET_SUMS = 3
#: A target may be strong if its rough z² is this share of a strong one's.
_MAY_BE_STRONG = 0.36
#: The terms switch a gene on if they account for this share of its weight.
_SWITCHED_ON = 0.1
#: The memory of the residual, or of the count, that is this many places ahead is asked for early.
_RESIDUALS_AHEAD = 32
_COUNTS_AHEAD = 12


class TargetCells(NamedTuple):
    """The cells of each of the library's targets and, last, those of none, end to end."""

    starts: Indices
    cells: Indices


class Genes(NamedTuple):
    #: Blocks × cells × lanes.
    counts: Floats
    means: Floats
    #: For each lane of each block.
    dispersion: Floats
    edge: Floats
    #: Blocks × targets × lanes: the terms that the means have.
    folds: Floats


class FitInputs(NamedTuple):
    """What the sums of a fit run over."""

    cells: Cells
    #: For each batch, how many cells each of its cells stands for.
    mass: Floats
    #: Empty to take every count as 0.
    counts: Floats
    #: The product of the fold changes of each cell's strong targets. It is read only for the blocks that have terms.
    terms: Floats
    has_terms: Marks


class Detections(NamedTuple):
    """The arrays of a CSC matrix of counts."""

    starts: Indices
    cells: Indices
    counts: Floats


@scalar
def ceiling(mean: Lanes, dispersion: Lanes, reach: float) -> Lanes:
    return mean + reach * (math.sqrt(mean * (1.0 + dispersion * mean)) + 0.5)


@scalar
def _tamed(count: Lanes, mean: Lanes, dispersion: Lanes) -> tuple[Lanes, Lanes]:
    """k and w, once a wild count is cut down to the ceiling."""
    precision = 1.0 / (1.0 + dispersion * mean)
    # This asks whether the count is above the ceiling, and spares nearly all cells its square root.
    excess = max(count - mean - 0.5 * WILD, 0.0)
    if np.any(excess * excess * precision > WILD**2 * mean):
        count = min(count, ceiling(mean, dispersion, WILD))
    return count * precision, mean * precision


@scalar
def _mean(cells: Cells, cell: int, levels: Rows, slopes: Rows) -> Lanes:
    mean = cells.depth[cell] * levels[cells.batch[cell]]
    predictor = lanes(0.0)
    for column in range(cells.covariates.shape[1]):
        predictor += cells.covariates[cell, column] * slopes[column]
    return mean * math.exp(predictor) if cells.covariates.shape[1] else mean


@kernel
def block_means(block: int, chosen: Indices, cells: Cells, fit: GeneFit, means: Floats) -> None:
    """Fill in a block's means in the `chosen` cells or, if none are chosen, in all."""
    levels = rows(fit.levels, block)
    slopes = rows(fit.slopes, block)
    out = rows(means, block)
    for place in range(len(chosen) or len(cells.depth)):
        cell: Any = np.int64(chosen[place]) if len(chosen) else place
        out[cell] = _mean(cells, cell, levels, slopes)


# -- The sums of the regression.


@kernel
def null_sums(blocks: Indices, inputs: FitInputs, fit: GeneFit, out: NullSums) -> None:
    """Add these blocks' sums to `out`. Only the lower triangle of the information is filled."""
    cells = inputs.cells
    zero = lanes(0.0)
    for block in blocks:
        counts = rows(inputs.counts, block)
        terms = rows(inputs.terms, block)
        levels = rows(fit.levels, block)
        slopes = rows(fit.slopes, block)
        dispersion = rows(fit.dispersion)[block]
        square = zero
        for cell in range(len(cells.depth)):
            batch = cells.batch[cell]
            mean = _mean(cells, cell, levels, slopes)
            if inputs.has_terms[block]:
                mean *= terms[cell]
            count = counts[cell] if inputs.counts.size else zero
            weighted_count, weighted_mean = _tamed(count, mean, dispersion)
            residual = weighted_count - weighted_mean
            # Over all the cells that this one stands for.
            total_weight = inputs.mass[batch] * weighted_mean
            total_residual = inputs.mass[batch] * residual
            rows(out.seen, block)[batch] += weighted_count
            rows(out.weight, block)[batch] += total_weight
            rows(out.weight_square, block)[batch] += total_weight * weighted_mean
            square += total_residual * residual
            for column in range(cells.covariates.shape[1]):
                covariate = cells.covariates[cell, column]
                rows(out.location, block, batch)[column] += covariate * total_weight
                rows(out.slope_score, block)[column] += covariate * total_residual
                for other in range(column + 1):
                    product = covariate * cells.covariates[cell, other]
                    rows(out.slope_information, block, column)[other] += product * total_weight
        rows(out.square)[block] = square


@kernel
def add_counts(
    genes: Indices, columns: Indices, detected: Detections, cells: Cells, fit: GeneFit, out: NullSums
) -> None:
    """Add what the counts change to sums that took every count as 0.

    Here the fit and the sums have genes first, and the lanes hold eight cells of one gene.
    """
    covariates = cells.covariates
    room = (len(cells.depth) // WIDTH + 1) * WIDTH
    counts = np.zeros(room)
    scales = np.zeros(room)
    predictors = np.zeros(room)
    weighted_counts = np.zeros(room)
    weighted_means = np.zeros(room)
    for gene in genes:
        start = detected.starts[columns[gene]]
        stop = detected.starts[columns[gene] + 1]
        its_cells = detected.cells[start:stop]
        for place, cell in enumerate(its_cells):
            predictor = 0.0
            for column in range(covariates.shape[1]):
                predictor += covariates[cell, column] * fit.slopes[gene, column]
            counts[place] = detected.counts[start + place]
            scales[place] = cells.depth[cell] * fit.levels[gene, cells.batch[cell]]
            predictors[place] = predictor

        dispersion = lanes(fit.dispersion[gene])
        for row in range((len(its_cells) + WIDTH - 1) // WIDTH):
            mean = rows(scales)[row] * math.exp(rows(predictors)[row])
            rows(weighted_counts)[row], rows(weighted_means)[row] = _tamed(rows(counts)[row], mean, dispersion)

        square = 0.0
        for place, cell in enumerate(its_cells):
            out.seen[gene, cells.batch[cell]] += weighted_counts[place]
            # r² − w² = k(k − 2w)
            square += weighted_counts[place] * (weighted_counts[place] - 2.0 * weighted_means[place])
            for column in range(covariates.shape[1]):
                out.slope_score[gene, column] += covariates[cell, column] * weighted_counts[place]
        out.square[gene] += square


# -- The terms of the strong targets.


@scalar
def _has_term(fold: Lanes) -> Mask:
    return abs(fold - 1.0) > 0.0


@helper
def _list_of(lists: TargetCells, owner: int) -> Indices:
    return lists.cells[lists.starts[owner] : lists.starts[owner + 1]]


@leaf
def _scale(means: Rows, cells: Indices, factor: Lanes) -> None:
    for cell in cells:
        means[cell] *= factor


@kernel
def apply_strong(blocks: Indices, carriers: TargetCells, folds: Floats, means: Floats) -> None:
    """Multiply the means of each target's carriers by its term."""
    for block in blocks:
        terms = rows(folds, block)
        for target in range(len(carriers.starts) - 1):
            if np.any(_has_term(terms[target])):
                _scale(rows(means, block), _list_of(carriers, target), terms[target])


@leaf
def _tamed_sums(counts: Rows, means: Rows, dispersion: Lanes, cells: Indices) -> tuple[Lanes, Lanes, Lanes]:
    """Σk, Σw, and Σr² about the cells' own mean."""
    seen = expected = square = lanes(0.0)
    for cell in cells:
        weighted_count, weighted_mean = _tamed(counts[cell], means[cell], dispersion)
        residual = weighted_count - weighted_mean
        seen += weighted_count
        expected += weighted_mean
        square += residual * residual
    return seen, expected, square - (seen - expected) * (seen - expected) / max(len(cells), 1)


@helper
def _move_terms(counts: Rows, means: Rows, dispersion: Lanes, folds: Rows, carriers: TargetCells) -> Lanes:
    """Move each term once, and the means with it. The result is the weight that the rises account for."""
    raised = lanes(0.0)
    for target in range(len(carriers.starts) - 1):
        if np.any(_has_term(folds[target])):
            cells = _list_of(carriers, target)
            seen, expected, _ = _tamed_sums(counts, means, dispersion, cells)
            step = np.where(_has_term(folds[target]), (seen + 0.5) / (expected + 0.5), 1.0)
            folds[target] *= step
            raised += expected * step * max(1.0 - 1.0 / folds[target], 0.0)
            _scale(means, cells, step)
    return raised


@kernel
def update_strong(blocks: Indices, genes: Genes, carriers: TargetCells, residuals: Floats, out: Floats) -> None:
    """Move the terms, and fill `out`, which is blocks × sums × targets × lanes. `residuals` is room for a block's.

    At high MOI a cell has many targets, and the exact sums of all would be slow. So a sum of residuals picks out the
    targets that could be strong, and the others get rough sums.
    """
    n_cells = len(residuals)
    last_place = len(carriers.cells) - 1
    for block in blocks:
        counts = rows(genes.counts, block)
        means = rows(genes.means, block)
        folds = rows(genes.folds, block)
        dispersion = rows(genes.dispersion)[block]
        for _turn in range(2):
            raised = _move_terms(counts, means, dispersion, folds, carriers)

        weight = lanes(0.0)
        for cell in range(n_cells):
            weighted_count, weighted_mean = _tamed(counts[cell], means[cell], dispersion)
            rows(residuals)[cell] = weighted_count - weighted_mean
            weight += weighted_mean
        # Where a target switches the gene on, the average cell says little of the other targets' weights.
        is_switched_on = raised > _SWITCHED_ON * weight

        for target in range(len(carriers.starts) - 1):
            cells = _list_of(carriers, target)
            residual = lanes(0.0)
            for place in range(carriers.starts[target], carriers.starts[target + 1]):
                prefetch(rows(residuals), carriers.cells[min(place + _RESIDUALS_AHEAD, last_place)])
                residual += rows(residuals)[carriers.cells[place]]
            rough_weight = weight * (len(cells) / n_cells)
            may_be_strong = residual * residual > _MAY_BE_STRONG * rules.STRONG**2 * (rough_weight + 1.0)
            is_exact = may_be_strong | _has_term(folds[target]) | is_switched_on
            seen, expected, square = _tamed_sums(counts, means, dispersion, cells if np.any(is_exact) else cells[:0])
            rows(out, block, _SEEN)[target] = np.where(is_exact, seen, max(rough_weight + residual, 0.0))
            rows(out, block, _EXPECTED)[target] = np.where(is_exact, expected, rough_weight)
            rows(out, block, _SQUARE)[target] = np.where(is_exact, square, 0.0)


# -- From sparse counts to blocks.


@kernel
def spread_counts(detected: Detections, columns: Indices, factor: float, out: Floats) -> None:
    """Put the counts of some genes, times `factor`, in their places: one gene to a lane."""
    last_entry = np.uint64(len(detected.cells) - 1)
    for place, column in enumerate(columns):
        block = place // WIDTH
        lane = out[block, :, place % WIDTH]
        for entry in range(np.uint64(detected.starts[column]), np.uint64(detected.starts[column + 1])):
            ahead = min(entry + np.uint64(_COUNTS_AHEAD), last_entry)
            prefetch(rows(out, block), np.int64(detected.cells[ahead]))
            lane[detected.cells[entry]] = factor * detected.counts[entry]


@kernel
def mark_targets(detected: Detections, columns: Indices, blocks: Indices, targets_of: TargetCells, out: Marks) -> None:
    """For these blocks, mark just the targets whose candidates have a UMI. `targets_of` lists each cell's targets."""
    for block in blocks:
        out[block] = False
        for column in columns[block * WIDTH : (block + 1) * WIDTH]:
            for cell in detected.cells[detected.starts[column] : detected.starts[column + 1]]:
                for target in _list_of(targets_of, cell):
                    out[block, target] = True
