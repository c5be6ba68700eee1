"""What a gene's own fit needs: its sums, its means, and the terms of its strong targets."""

import math
from typing import NamedTuple

from ..._jit import kernel, leaf, scalar
from ..._types import Floats, Indices, Marks
from .. import _rules as rules
from .._numerics._lanes import Lanes, Rows, lanes, prefetch, rows, some, where
from .._plain_default import WILD, Cells, GeneFit, NullSums


class TargetCells(NamedTuple):
    """The cells of each of the library's targets and, last, those of none, end to end."""

    starts: Indices
    cells: Indices


@scalar
def ceiling(mean: Lanes, dispersion: Lanes, reach: float) -> Lanes:
    return mean + reach * (math.sqrt(mean * (1.0 + dispersion * mean)) + 0.5)


@scalar
def _tamed(y: Lanes, mean: Lanes, dispersion: Lanes) -> tuple[Lanes, Lanes]:
    """k and w."""
    shrink, excess = 1.0 / (1.0 + dispersion * mean), max(y - mean - 0.5 * WILD, 0.0)
    # The same question as `ceiling` asks, without its square root.
    if some(excess * excess * shrink > WILD**2 * mean):
        y = min(y, ceiling(mean, dispersion, WILD))
    return y * shrink, mean * shrink


@scalar
def _mean(cells: Cells, i: int, levels: Rows, slopes: Rows) -> Lanes:
    predictor, mean = lanes(0.0), cells.depth[i] * levels[cells.batch[i]]
    for j in range(cells.covariates.shape[1]):
        predictor += cells.covariates[i, j] * slopes[j]
    return mean * math.exp(predictor) if cells.covariates.shape[1] else mean


@kernel
def null_sums(
    blocks: Indices, counts: Floats, cells: Cells, fit: GeneFit, strong: Floats, has_terms: Marks, out: NullSums
) -> None:
    """Add to `out`, but only to the lower triangle of the information. `strong` is read where a block `has_terms`."""
    p = cells.covariates.shape[1]
    for block in blocks:
        y, factors, dispersion = rows(counts, block), rows(strong, block), rows(fit.dispersion, block)[0]
        levels, slopes, square = rows(fit.levels, block), rows(fit.slopes, block), lanes(0.0)
        seen, weight = rows(out.seen, block), rows(out.weight, block)
        weight_square, location = rows(out.weight_square, block), rows(out.location, block)
        score, information = rows(out.slope_score, block), rows(out.slope_information, block)
        for i in range(len(cells.depth)):
            b, mean = cells.batch[i], _mean(cells, i, levels, slopes)
            k, w = _tamed(y[i], mean * factors[i] if has_terms[block] else mean, dispersion)
            seen[b] += k
            weight[b] += w
            weight_square[b] += w * w
            square += (k - w) * (k - w)
            for j in range(p):
                x = cells.covariates[i, j]
                location[b * p + j] += x * w
                score[j] += x * (k - w)
                for other in range(j + 1):
                    information[j * p + other] += (x * cells.covariates[i, other]) * w
        rows(out.square, block)[0] = square


@scalar
def _has_term(fold: Lanes) -> bool:
    return some(abs(fold - 1.0) > 0.0)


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
                cells = carriers.cells[carriers.starts[target] : carriers.starts[target + 1]]
                _scale(rows(means, block), cells, own[target])


@kernel
def fill_means(blocks: Indices, cells: Cells, fit: GeneFit, means: Floats) -> None:
    for block in blocks:
        levels, slopes, out = rows(fit.levels, block), rows(fit.slopes, block), rows(means, block)
        for i in range(len(cells.depth)):
            out[i] = _mean(cells, i, levels, slopes)


@leaf
def _tamed_sums(y: Rows, means: Rows, dispersion: Lanes, cells: Indices) -> tuple[Lanes, Lanes, Lanes]:
    seen = expected = square = lanes(0.0)
    for i in cells:
        k, w = _tamed(y[i], means[i], dispersion)
        seen, expected, square = seen + k, expected + w, square + (k - w) * (k - w)
    return seen, expected, square - (seen - expected) * (seen - expected) / max(len(cells), 1)


@kernel
def update_strong(
    blocks: Indices,
    counts: Floats,
    means: Floats,
    dispersions: Floats,
    carriers: TargetCells,
    folds: Floats,
    memory: Floats,
    out: Floats,
) -> None:
    """`out` has the first sum of each target, then the second, then the third. `memory` is like a block's counts."""
    n, residuals = len(carriers.starts) - 1, rows(memory)
    for block in blocks:
        y, mean, dispersion = rows(counts, block), rows(means, block), rows(dispersions, block)[0]
        own, sums, weight = rows(folds, block), rows(out, block), lanes(0.0)
        for turn in range(2 * n):
            target = turn if turn < n else turn - n
            if _has_term(own[target]):
                cells = carriers.cells[carriers.starts[target] : carriers.starts[target + 1]]
                seen, expected, _ = _tamed_sums(y, mean, dispersion, cells)
                step = where(abs(own[target] - 1.0) > 0.0, (seen + 0.5) / (expected + 0.5), 1.0)
                own[target] *= step
                _scale(mean, cells, step)
        # At high MOI a cell has many targets. So a sum of residuals picks out the few whose three sums could matter.
        for i in range(len(memory)):
            k, w = _tamed(y[i], mean[i], dispersion)
            residuals[i], weight = k - w, weight + w
        for target in range(n):
            cells, residual = carriers.cells[carriers.starts[target] : carriers.starts[target + 1]], lanes(0.0)
            for place in range(carriers.starts[target], carriers.starts[target + 1]):
                prefetch(residuals, carriers.cells[min(place + 32, len(carriers.cells) - 1)])
                residual += residuals[carriers.cells[place]]
            rough = weight * (len(cells) / len(memory))
            matters = (residual * residual > 0.36 * rules.STRONG**2 * (rough + 1.0)) | (abs(own[target] - 1.0) > 0.0)
            seen, expected, square = _tamed_sums(y, mean, dispersion, cells if some(matters) else cells[:0])
            sums[target] = where(matters, seen, max(rough + residual, 0.0))
            sums[n + target], sums[2 * n + target] = where(matters, expected, rough), where(matters, square, 0.0)
