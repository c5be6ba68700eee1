"""Standard errors, intervals and tests for the effect of a fitted problem."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._messages import check_choice, check_probability
from ..._runtime._jit import kernel
from ..._types import Floats, Marks, Theta
from .. import _record as fields
from .. import _rules as rules
from .._families import NB
from .._record import Layout
from .._status import Status
from ._blocks import EXPECTED, OUTER
from ._likelihood import expand
from ._modality import Modality
from ._newton import HOLD_EFFECT, MAX_EFFECT, MAX_ITER, TOLERANCE, Solution, climb
from ._problem import Problem, ProblemKernel


class Inference(NamedTuple):
    """How to report a fit."""

    #: The normal quantile of the intervals.
    quantile: float
    sandwich: bool
    #: Whether the guides anchor the fit.
    guard: bool
    #: Whether a gene with heavy tails gets wider errors.
    widen: bool
    uncentre: Floats


def make_inference(gene: Modality, alpha: float, se: str, guard: bool) -> Inference:
    """A family or dispersion that the user fixed is taken at its word, and never widened."""
    check_probability("alpha", alpha)
    check_choice("se", se, ("louis", "sandwich"))
    widen = guard and gene.family.fits_size
    return Inference(float(-ndtri(alpha / 2)), se == "sandwich", guard, widen, gene.design.scaling.uncentre)


@kernel
def invert(information: Floats, free: Marks, effect: int) -> Floats:
    """The covariance of the free parameters, with zeros for the rest.

    A parameter without information of its own, such as the coefficient of a batch with no counts,
    is treated as known. The effect is swept last, so that it alone gets an infinite variance.
    """
    size = len(free)
    work, swept = information.copy(), np.zeros(size, np.bool_)
    for position in range(size):
        a = (effect + 1 + position) % size
        pivot = work[a, a]
        if not (free[a] and pivot > 1e-12 * abs(information[a, a]) and pivot > 1e-100):
            continue
        swept[a] = True
        work[a, a] = 1.0
        for c in range(size):
            work[a, c] /= pivot
        for b in range(size):
            multiple = work[b, a]
            if b != a and multiple != 0.0:
                work[b, a] = 0.0
                for c in range(size):
                    work[b, c] -= multiple * work[a, c]
    for a in range(size):
        for b in range(size):
            if not (swept[a] and swept[b]):
                work[a, b] = 0.0
    if not swept[effect]:
        work[effect, effect] = math.inf
    return work


@kernel
def sandwich(bread: Floats, meat: Floats, other_meat: Floats, layout: Layout) -> Floats:
    """`bread` (`meat` + `other_meat`) `bread`, where the dispersions keep their model-based variances."""
    size = len(bread)
    half, result = np.zeros((size, size)), np.zeros((size, size))
    for a in range(size):
        for b in range(size):
            if bread[a, b] != 0.0 and math.isfinite(bread[a, b]):
                for c in range(size):
                    half[a, c] += bread[a, b] * (meat[b, c] + (other_meat[b, c] if len(other_meat) else 0.0))
    for a in range(size):
        for b in range(size):
            for c in range(size):
                if math.isfinite(bread[b, c]):
                    result[a, c] += half[a, b] * bread[b, c]
        if a % layout.block == layout.dispersion or math.isinf(bread[a, a]):
            result[a, a] = bread[a, a]
    return result


@ProblemKernel
def covariance(problem: Problem, solution: Solution, how: Inference, other_meat: Floats) -> tuple[Floats, float]:
    """The parameters' covariance, and the effect's error over the model's own.

    The model's is Louis's for a mixture, and the usual GLM one for a regression.
    """
    effect, at = problem.layout.effect, solution.expansion
    if not problem.is_mixture:
        at = expand(problem, solution.theta, EXPECTED)
    bread = invert(at.information, solution.free, effect)
    if not (how.sandwich or how.widen):
        return bread, 1.0
    meat, model = expand(problem, solution.theta, OUTER).information, bread[effect, effect]
    excess = (meat[0, 0] + (other_meat[0, 0] if len(other_meat) else 0.0)) / at.information[0, 0]
    heavy = how.widen and excess > rules.HEAVY_TAILS
    if not (how.sandwich or heavy):
        return bread, 1.0
    robust = sandwich(bread, meat, other_meat, problem.layout)
    if heavy:
        # A sandwich alone is too narrow whenever the perturbed cells happen to miss the tail.
        robust[effect, effect] = max(robust[effect, effect], excess * model)
    return robust, math.sqrt(robust[effect, effect] / model) if math.isfinite(model) else 1.0


@ProblemKernel
def _profile_crossing(
    problem: Problem, top: Solution, start: Theta, first: float, slopes: Floats, side: float, root: float
) -> float:
    """The effect, on one side of the maximum, at which the likelihood ratio's square root is `root`."""
    effect, log_link = problem.layout.effect, problem.responses[0].family <= NB
    longest = 2.0 if log_link else abs(first - top.theta[effect])
    inside, outside, trial, theta = top.theta[effect], math.nan, first, start.copy()
    for _ in range(60):
        shift = trial - theta[effect]
        for a in range(len(theta)):
            theta[a] += slopes[a] * shift
        theta[effect] = trial
        held = climb(problem, theta, HOLD_EFFECT, MAX_ITER, TOLERANCE)
        theta = held.theta.copy()
        reached = math.sqrt(max(2.0 * (top.value - held.value), 0.0)) if math.isfinite(held.value) else math.inf
        fall = -side * held.expansion.gradient[effect]
        step = (root - reached) * reached / fall if fall > 0.0 and reached > 0.0 else math.inf
        if abs(reached - root) < 0.01 and math.isfinite(step):
            return trial + side * step
        if reached < root:
            inside = trial
        else:
            outside = trial
        if math.isnan(outside) and log_link and side * trial >= MAX_EFFECT:
            break
        trial += side * max(min(step, longest), -longest)
        if not (math.isnan(outside) or (trial - inside) * (trial - outside) < 0.0):
            trial = 0.5 * (inside + outside)
    return side * math.inf if math.isnan(outside) else outside


@kernel
def write_parameters(theta: Theta, variances: Floats, uncentre: Floats, record: Floats) -> None:
    layout = fields.layout_of(len(uncentre))
    for a in range(len(theta)):
        variance = variances[a, a]
        if a % layout.block == 0 and a + 1 < len(theta):
            variance = 0.0
            for b in range(layout.n_columns):
                for c in range(layout.n_columns):
                    variance += uncentre[b] * uncentre[c] * variances[a + b, a + c]
        record[fields.N_FIELDS + a] = theta[a]
        record[fields.N_FIELDS + layout.size + a] = math.sqrt(variance) if variance > 0.0 else math.nan


@ProblemKernel
def report(
    problem: Problem, top: Solution, null: Theta, other_meat: Floats, profile: bool, how: Inference, record: Floats
) -> Floats:
    """Write a fit's estimate, interval and test, and return its covariance. `null` is near the fit with no effect."""
    effect, log_link = problem.layout.effect, problem.responses[0].family <= NB
    variances, inflation = covariance(problem, top, how, other_meat)
    record[fields.INFLATION], record[fields.PROFILED] = inflation, 0.0
    estimate, error = top.theta[effect], math.sqrt(variances[effect, effect])
    write_parameters(top.theta, variances, how.uncentre, record)
    record[fields.STATUS], record[fields.LOG_LIKELIHOOD], record[fields.N_ITER] = Status.OK.value, top.value, top.n_iter
    record[fields.ESTIMATE], record[fields.STD_ERROR], record[fields.Z] = estimate, error, estimate / error
    record[fields.CI_LOW], record[fields.CI_HIGH] = estimate - how.quantile * error, estimate + how.quantile * error

    model = invert(top.expansion.information, top.free, effect)
    model_error = math.sqrt(model[effect, effect])
    n_perturbed = record[fields.N_PERTURBED]
    few_cells = min(n_perturbed, record[fields.N_CELLS] - n_perturbed) < rules.MIN_WALD_CELLS
    if not (profile or few_cells or math.isinf(model_error) or (log_link and model_error > rules.MAX_WALD_ERROR)):
        return variances

    boundary = model_error > rules.BOUNDARY_ERROR if log_link else math.isinf(model_error)
    # A wider error than the model's widens the profile too. Few UMIs make a narrower one meaningless.
    widening = 1.0 if boundary else max(inflation, 1.0)
    record[fields.INFLATION] = widening
    without = climb(problem, null, HOLD_EFFECT, MAX_ITER, TOLERANCE)
    sign, root = math.copysign(1.0, estimate), math.sqrt(max(2.0 * (top.value - without.value), 0.0))
    record[fields.Z], record[fields.PROFILED] = sign * root / widening, 1.0
    slopes = np.zeros(len(null))
    for a in range(0 if boundary else len(null)):
        slopes[a] = model[a, effect] / model[effect, effect]
    quantile = how.quantile * widening
    for field, side in ((fields.CI_LOW, -1.0), (fields.CI_HIGH, 1.0)):
        if boundary and side == sign:
            record[field] = side * math.inf
            continue
        reach = side * quantile * (min(model_error, 1.0) if log_link else model_error)
        start, first = (without.theta, 0.0) if boundary else (top.theta, estimate + reach)
        record[field] = _profile_crossing(problem, top, start, first, slopes, side, quantile)
    if boundary:
        # The maximum is at infinity. Half a unit of log-likelihood below it is the usual half-count estimate.
        record[fields.STATUS], record[fields.STD_ERROR] = Status.BOUNDARY.value, math.sqrt(2.0)
        record[fields.ESTIMATE] = 0.0
        if root > 1.0:
            record[fields.ESTIMATE] = _profile_crossing(problem, top, without.theta, 0.0, slopes, -sign, 1.0)
    return variances
