"""A gene's control cells: their sums by batch, the fit on them alone, and the pseudo-cells that stand for them."""

import math

from ..._jit import leaf, scalar
from ..._types import Indices
from .._numerics._lanes import Lanes, Rows, lanes, some, where
from . import _data as data
from ._algebra import backward, factorise, forward, reciprocal
from ._data import Cells, Equations, Parameters, PseudoCells, Summary

#: Bounds on one over the NB size. At the lower one the distribution is Poisson for any real mean. Above the upper one,
#: a count where almost none is expected would outweigh all others, so further variance widens the errors instead.
MIN_DISPERSION, MAX_DISPERSION = 1e-6, 2.0
#: One cell may raise a gene's variance by this share at most, or it would widen all of the gene's intervals.
_MAX_SHARE = 0.05
# The fit on the controls is only a starting point, so it stops when means and variances move by less than this share.
_SETTLED = 0.01
_MAX_PASSES = 30


@scalar
def residual_cap(weight: Lanes) -> Lanes:
    """About the residuals' 99.9th percentile under the model: three standard deviations, and their skew."""
    return 3.0 * math.sqrt(weight) + 1.5


@scalar
def held_square(residual: Lanes, cap: Lanes, limit: Lanes) -> Lanes:
    return min(residual * residual, max(limit, 16.0 * cap * cap))


@scalar
def cell_mean(cells: Cells, i: int, at: Parameters) -> Lanes:
    mean, n_slopes = cells.exposure[i] * at.level[cells.batch[i]], cells.covariates.shape[1]
    if n_slopes == 0:
        return mean
    predictor = lanes(0.0)
    for j in range(n_slopes):
        predictor += cells.covariates[i, j] * at.slopes[j]
    return mean * math.exp(predictor)


@leaf
def add_cells(cells: Cells, chosen: Indices, counts: Rows, at: Parameters, sign: float, to: Summary) -> None:
    """Add cells to their batches' sums or, with a `sign` of -1, take them out."""
    p, dispersion, limit = cells.covariates.shape[1], at.dispersion[0], to.totals[data.LIMIT]
    for i in chosen:
        b, mean = cells.batch[i], cell_mean(cells, i, at)
        shrink = 1.0 / (1.0 + dispersion * mean)
        residual, weight = (counts[i] - mean) * shrink, mean * shrink
        cap = residual_cap(weight)
        capped = min(residual, cap)
        to.count[b] += sign
        to.score[b] += sign * residual
        to.weight[b] += sign * weight
        to.weight_square[b] += sign * weight * weight
        to.square[b] += sign * held_square(residual, cap, limit)
        to.excess[b] += sign * (residual - capped)
        power = sign * capped
        for k in range(data.N_POWERS):
            power *= capped
            to.powers[b * data.N_POWERS + k] += power
        for j in range(p):
            x = sign * cells.covariates[i, j]
            to.location[b * p + j] += x * weight
            to.slope_score[j] += x * residual
            for k in range(j + 1):
                to.slope_information[j * p + k] += (x * cells.covariates[i, k]) * weight


@scalar
def inverse_weight(sums: Summary, b: int) -> Lanes:
    """1 / Σw. A batch whose cells were all taken out has only rounding errors left, and gets 0."""
    return where(sums.count[b] > 0.5, reciprocal(sums.weight[b]), 0.0)


@leaf
def add_batch(sums: Summary, b: int, p: int, sign: float) -> None:
    """Add a batch to the totals, with its own level fitted, or take it out."""
    inverse, score, weight = inverse_weight(sums, b), sums.score[b], sums.weight[b]
    share = sums.weight_square[b] * inverse * inverse
    sums.totals[data.MISFIT] += sign * (sums.square[b] - share * score * score - (1.0 - share) * weight)
    sums.totals[data.PRECISION] += sign * sums.weight_square[b] * (1.0 - share)
    sums.totals[data.WEIGHT] += sign * weight
    sums.totals[data.WEIGHT_SQUARE] += sign * sums.weight_square[b]
    for j in range(p):
        average = sign * sums.location[b * p + j] * inverse
        sums.slope_score[j] -= average * score
        for k in range(j + 1):
            sums.slope_information[j * p + k] -= average * sums.location[b * p + k]


@leaf
def copy_rows(source: Rows, target: Rows, start: int, stop: int, factor: float) -> None:
    """A `factor` of 0 clears them."""
    for k in range(start, stop):
        target[k] = source[k] if factor else lanes(0.0)


@leaf
def copy_summary(source: Summary, target: Summary, batches: Indices, p: int, factor: float) -> None:
    """Copy the totals and the given batches, or clear them."""
    for b in batches:
        for pair in (
            (source.count, target.count),
            (source.score, target.score),
            (source.weight, target.weight),
            (source.weight_square, target.weight_square),
            (source.square, target.square),
            (source.excess, target.excess),
        ):
            pair[1][b] = pair[0][b] if factor else lanes(0.0)
        copy_rows(source.powers, target.powers, b * data.N_POWERS, (b + 1) * data.N_POWERS, factor)
        copy_rows(source.location, target.location, b * p, (b + 1) * p, factor)
    copy_rows(source.slope_score, target.slope_score, 0, p, factor)
    copy_rows(source.slope_information, target.slope_information, 0, p * p, factor)
    copy_rows(source.totals, target.totals, 0, data.N_TOTALS, factor)


@leaf
def copy_parameters(source: Parameters, target: Parameters, batches: Indices, p: int) -> None:
    for b in batches:
        target.level[b] = source.level[b]
    for j in range(p):
        target.slopes[j] = source.slopes[j]
    target.dispersion[0] = source.dispersion[0]


@leaf
def summarise(
    cells: Cells, chosen: Indices, counts: Rows, at: Parameters, limit: Lanes, every: Indices, to: Summary
) -> None:
    """`every` lists all batches."""
    p = cells.covariates.shape[1]
    copy_summary(to, to, every, p, 0.0)
    to.totals[data.LIMIT] = limit
    add_cells(cells, chosen, counts, at, 1.0, to)
    for b in every:
        add_batch(to, b, p, 1.0)


@scalar
def typical_weight(sums: Summary) -> Lanes:
    """Multiplied by a change in the dispersion, this is the variance's relative change."""
    return sums.totals[data.WEIGHT_SQUARE] * reciprocal(sums.totals[data.WEIGHT])


@scalar
def next_dispersion(dispersion: Lanes, misfit: Lanes, precision: Lanes) -> Lanes:
    return min(max(dispersion + misfit * reciprocal(precision), MIN_DISPERSION), MAX_DISPERSION)


@scalar
def next_damping(damping: Lanes, step: Lanes, previous: Lanes) -> Lanes:
    """The share of a step to take. One that undoes much of the last is a sign of circling."""
    return where(step * previous < -0.4 * previous * previous, 0.5 * damping, min(1.1 * damping, 1.0))


@scalar
def next_level(level: Lanes, step: Lanes) -> Lanes:
    """Scoring on the scale of the mean, which for one group of cells is exact in one step."""
    return max(level * max(1.0 + step, 1e-4), 1e-40)


@leaf
def fit_controls(
    cells: Cells, counts: Rows, dispersion: float, every: Indices, at: Parameters, sums: Summary, scratch: Equations
) -> None:
    """Fit the GLM without an effect into `at`, and leave the controls' sums there in `sums`."""
    p, total, exposure = cells.covariates.shape[1], lanes(0.0), 0.0
    for b in every:
        at.level[b], scratch.spare[b] = 0.0, 0.0
    for i in cells.controls:
        at.level[cells.batch[i]] += counts[i]
        scratch.spare[cells.batch[i]] += cells.exposure[i]
        total += counts[i]
        exposure += cells.exposure[i]
    for b in every:
        # A batch without counts starts just above zero, from where one step can bring it back.
        at.level[b] = max(at.level[b] * reciprocal(scratch.spare[b]), 1e-5 * max(total, 1e-3) / exposure)
    for j in range(p):
        at.slopes[j] = 0.0
    at.dispersion[0] = 0.15 if math.isnan(dispersion) else dispersion
    limit, active, step = _MAX_SHARE * total / (1.0 + total / exposure), total >= 0.0, scratch.step
    damping, previous = lanes(1.0), lanes(0.0)
    for n_passes in range(_MAX_PASSES):
        summarise(cells, cells.controls, counts, at, limit, every, sums)
        moved = at.dispersion[0]
        if math.isnan(dispersion):
            misfit = sums.totals[data.MISFIT] + p * typical_weight(sums)
            moved = next_dispersion(moved, misfit, sums.totals[data.PRECISION])
        unsettled = abs(moved - at.dispersion[0]) * typical_weight(sums) > 3 * _SETTLED
        if p:
            copy_rows(sums.slope_information, scratch.dense_information, 0, p * p, 1.0)
            copy_rows(sums.slope_score, step, 0, p, 1.0)
            factorise(scratch.dense_information, p)
            unsettled |= forward(scratch.dense_information, p, step) > _SETTLED**2 * sums.totals[data.WEIGHT] + 1e-6
            backward(scratch.dense_information, p, step, step[p - 1] * reciprocal(scratch.dense_information[p * p - 1]))
        for b in every:
            unsettled |= sums.score[b] * sums.score[b] * inverse_weight(sums, b) > _SETTLED**2 * sums.weight[b] + 0.02
        own_limit = _MAX_SHARE * (sums.totals[data.WEIGHT] + max(sums.totals[data.MISFIT], 0.0))
        active &= unsettled | ((own_limit > 1.5 * limit) & (moved >= MAX_DISPERSION))
        if not some(active) or n_passes == _MAX_PASSES - 1:
            break
        limit, length = where(active, own_limit, limit), step_length(step, p)
        for b in every:
            inverse, shift = inverse_weight(sums, b), lanes(0.0)
            for j in range(p):
                shift += sums.location[b * p + j] * inverse * step[j]
            change = where(sums.weight[b] + sums.score[b] > 1e-3 * sums.weight[b], sums.score[b] * inverse, 0.0)
            level = next_level(at.level[b], change) * math.exp(-length * shift)
            at.level[b] = where(active, level, at.level[b])
        for j in range(p):
            at.slopes[j] += where(active, length * step[j], 0.0)
        damping, previous = next_damping(damping, moved - at.dispersion[0], previous), moved - at.dispersion[0]
        at.dispersion[0] += where(active, damping * previous, 0.0)


@scalar
def step_length(step: Rows, p: int) -> Lanes:
    """The factor that keeps every slope's step within one, per standard deviation of its covariate."""
    longest = lanes(1.0)
    for j in range(p):
        longest = max(longest, abs(step[j]))
    return 1.0 / longest


@leaf
def make_pseudo_cells(sums: Summary, at: Parameters, batches: Indices, p: int, out: PseudoCells) -> None:
    for b in batches:
        inverse = inverse_weight(sums, b)
        share = sums.weight_square[b] * inverse * inverse
        scale = where(inverse > 0.0, 1.0 / (1.0 - at.dispersion[0] * share * sums.weight[b]), 0.0)
        predictor = lanes(0.0)
        for j in range(p):
            out.covariates[b * p + j] = sums.location[b * p + j] * inverse
            predictor += out.covariates[b * p + j] * at.slopes[j]
        out.share[b], out.count[b] = share, max(sums.score[b] + sums.weight[b], 0.0) * scale
        out.exposure[b] = sums.weight[b] * scale / (at.level[b] * math.exp(predictor) if p else at.level[b])
