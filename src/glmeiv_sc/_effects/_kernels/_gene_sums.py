"""What a gene's own fit needs: its sums, its means, and the terms of its strong targets."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._runtime._jit import helper, kernel, leaf, scalar
from ..._runtime._lanes import WIDTH, Lanes, Rows, lanes, prefetch, rows
from ..._statistics import _rules as rules
from ..._types import Floats, Indices, Marks
from .._plain import WILD, Cells, GeneFit, NullSums


class TargetCells(NamedTuple):
    """The cells of each of the library's targets and, last, those of none, end to end."""

    starts: Indices
    cells: Indices


class Genes(NamedTuple):
    counts: Floats
    means: Floats
    dispersion: Floats
    edge: Floats
    #: Blocks × targets × lanes: the terms that the means have.
    folds: Floats


class Given(NamedTuple):
    """What the sums of a fit run over."""

    cells: Cells
    #: By batch, how many cells each stands for.
    mass: Floats
    #: Empty to take every count as 0.
    counts: Floats
    #: The product of the strong targets' fold changes. It is read only for the blocks that have terms.
    strong: Floats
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
def _tamed(y: Lanes, mean: Lanes, dispersion: Lanes) -> tuple[Lanes, Lanes]:
    """k and w."""
    shrink, excess = 1.0 / (1.0 + dispersion * mean), max(y - mean - 0.5 * WILD, 0.0)
    # The same question as `ceiling` asks, without its square root.
    if np.any(excess * excess * shrink > WILD**2 * mean):
        y = min(y, ceiling(mean, dispersion, WILD))
    return y * shrink, mean * shrink


@scalar
def _mean(cells: Cells, i: int, levels: Rows, slopes: Rows) -> Lanes:
    predictor, mean = lanes(0.0), cells.depth[i] * levels[cells.batch[i]]
    for j in range(cells.covariates.shape[1]):
        predictor += cells.covariates[i, j] * slopes[j]
    return mean * math.exp(predictor) if cells.covariates.shape[1] else mean


@kernel
def null_sums(blocks: Indices, given: Given, fit: GeneFit, out: NullSums) -> None:
    """Add to `out`, but only to the lower triangle of the information."""
    cells, nothing = given.cells, lanes(0.0)
    for block in blocks:
        y, factors, dispersion = rows(given.counts, block), rows(given.strong, block), rows(fit.dispersion)[block]
        levels, slopes, square = rows(fit.levels, block), rows(fit.slopes, block), lanes(0.0)
        for i in range(len(cells.depth)):
            b, mean = cells.batch[i], _mean(cells, i, levels, slopes)
            k, w = _tamed(
                y[i] if given.counts.size else nothing,
                mean * factors[i] if given.has_terms[block] else mean,
                dispersion,
            )
            weight, residual = given.mass[b] * w, given.mass[b] * (k - w)
            rows(out.seen, block)[b] += k
            rows(out.weight, block)[b] += weight
            rows(out.weight_square, block)[b] += weight * w
            square += residual * (k - w)
            for j in range(cells.covariates.shape[1]):
                x = cells.covariates[i, j]
                rows(out.location, block, b)[j] += x * weight
                rows(out.slope_score, block)[j] += x * residual
                for other in range(j + 1):
                    rows(out.slope_information, block, j)[other] += (x * cells.covariates[i, other]) * weight
        rows(out.square)[block] = square


@kernel
def add_counts(genes: Indices, columns: Indices, found: Detections, cells: Cells, fit: GeneFit, out: NullSums) -> None:
    """What the counts add to sums that took every count as 0. Here the fit and the sums have genes first."""
    work, x = np.zeros((5, (len(cells.depth) // WIDTH + 1) * WIDTH)), cells.covariates
    counts, scales, predictors, ks, ws = work[0], work[1], work[2], work[3], work[4]
    for gene in genes:
        first, dispersion, square = found.starts[columns[gene]], lanes(fit.dispersion[gene]), 0.0
        own = found.cells[first : found.starts[columns[gene] + 1]]
        for i, cell in enumerate(own):
            counts[i], predictor = found.counts[first + i], 0.0
            for j in range(x.shape[1]):
                predictor += x[cell, j] * fit.slopes[gene, j]
            scales[i], predictors[i] = cells.depth[cell] * fit.levels[gene, cells.batch[cell]], predictor
        for row in range(-(-len(own) // WIDTH)):
            mean = rows(scales)[row] * math.exp(rows(predictors)[row])
            rows(ks)[row], rows(ws)[row] = _tamed(rows(counts)[row], mean, dispersion)
        for i, cell in enumerate(own):
            out.seen[gene, cells.batch[cell]] += ks[i]
            square += ks[i] * (ks[i] - 2.0 * ws[i])
            for j in range(x.shape[1]):
                out.slope_score[gene, j] += x[cell, j] * ks[i]
        out.square[gene] += square


@scalar
def _has_term(fold: Lanes) -> Any:
    return np.any(abs(fold - 1.0) > 0.0)


@helper
def _cells_of(carriers: TargetCells, target: int) -> Indices:
    return carriers.cells[carriers.starts[target] : carriers.starts[target + 1]]


@leaf
def _scale(mean: Rows, cells: Indices, factor: Lanes) -> None:
    for i in cells:
        mean[i] *= factor


@kernel
def apply_strong(blocks: Indices, carriers: TargetCells, folds: Floats, means: Floats) -> None:
    for block in blocks:
        own = rows(folds, block)
        for target in range(len(carriers.starts) - 1):
            if _has_term(own[target]):
                _scale(rows(means, block), _cells_of(carriers, target), own[target])


@kernel
def block_means(block: int, chosen: Indices, cells: Cells, fit: GeneFit, means: Floats) -> None:
    """In the `chosen` cells or, if none are, in all."""
    levels, slopes, out = rows(fit.levels, block), rows(fit.slopes, block), rows(means, block)
    for place in range(len(chosen) or len(cells.depth)):
        i: Any = np.int64(chosen[place]) if len(chosen) else place
        out[i] = _mean(cells, i, levels, slopes)


@leaf
def _tamed_sums(y: Rows, means: Rows, dispersion: Lanes, cells: Indices) -> tuple[Lanes, Lanes, Lanes]:
    seen = expected = square = lanes(0.0)
    for i in cells:
        k, w = _tamed(y[i], means[i], dispersion)
        seen, expected, square = seen + k, expected + w, square + (k - w) * (k - w)
    return seen, expected, square - (seen - expected) * (seen - expected) / max(len(cells), 1)


@kernel
def update_strong(blocks: Indices, genes: Genes, carriers: TargetCells, residuals: Floats, out: Floats) -> None:
    """`out` is blocks × sums × targets × lanes. `residuals` is room for those of a block."""
    for block in blocks:
        y, mean, dispersion = rows(genes.counts, block), rows(genes.means, block), rows(genes.dispersion)[block]
        folds, weight = rows(genes.folds, block), lanes(0.0)
        for _turn in range(2):
            raised = lanes(0.0)
            for target in range(len(carriers.starts) - 1):
                if _has_term(folds[target]):
                    seen, expected, _ = _tamed_sums(y, mean, dispersion, _cells_of(carriers, target))
                    step = np.where(abs(folds[target] - 1.0) > 0.0, (seen + 0.5) / (expected + 0.5), 1.0)
                    folds[target] *= step
                    raised += expected * step * max(1.0 - 1.0 / folds[target], 0.0)
                    _scale(mean, _cells_of(carriers, target), step)
        # At high MOI a cell has many targets. So a sum of residuals picks out the few whose three sums could matter.
        for i in range(len(residuals)):
            k, w = _tamed(y[i], mean[i], dispersion)
            rows(residuals)[i], weight = k - w, weight + w
        for target in range(len(carriers.starts) - 1):
            cells, residual = _cells_of(carriers, target), lanes(0.0)
            for place in range(carriers.starts[target], carriers.starts[target + 1]):
                prefetch(rows(residuals), carriers.cells[min(place + 32, len(carriers.cells) - 1)])
                residual += rows(residuals)[carriers.cells[place]]
            rough = weight * (len(cells) / len(residuals))
            matters = (residual * residual > 0.36 * rules.STRONG**2 * (rough + 1.0)) | (abs(folds[target] - 1.0) > 0.0)
            # Where a target switches the gene on, the average cell says little of the others' weight.
            matters |= raised > 0.1 * weight
            seen, expected, square = _tamed_sums(y, mean, dispersion, cells if np.any(matters) else cells[:0])
            rows(out, block, 0)[target] = np.where(matters, seen, max(rough + residual, 0.0))
            rows(out, block, 1)[target] = np.where(matters, expected, rough)
            rows(out, block, 2)[target] = np.where(matters, square, 0.0)


@kernel
def spread_counts(found: Detections, columns: Indices, factor: float, out: Floats) -> None:
    """Put the counts of some genes, times `factor`, in their places: one gene to a lane."""
    for lane, column in enumerate(columns):
        own, last = out[lane // WIDTH, :, lane % WIDTH], np.uint64(len(found.cells) - 1)
        for k in range(np.uint64(found.starts[column]), np.uint64(found.starts[column + 1])):
            prefetch(rows(out, lane // WIDTH), np.int64(found.cells[min(k + np.uint64(12), last)]))
            own[found.cells[k]] = factor * found.counts[k]


@kernel
def mark_targets(found: Detections, columns: Indices, blocks: Indices, of_cell: TargetCells, out: Marks) -> None:
    """For these blocks, mark just the targets whose candidates have a UMI. `of_cell` lists each cell's targets."""
    for block in blocks:
        out[block] = False
        for column in columns[block * WIDTH : (block + 1) * WIDTH]:
            for cell in found.cells[found.starts[column] : found.starts[column + 1]]:
                for target in _cells_of(of_cell, cell):
                    out[block, target] = True
