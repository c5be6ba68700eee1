"""Standard errors, intervals and tests for the effect of a fitted problem."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._jit import helper, kernel, scalar
from ..._messages import check_choice, check_probability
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

#: A parameter has no information of its own if the others leave at most this share of it.
_NO_INFORMATION = 1e-12
#: The search for a point on the profile likelihood: its most steps, its longest step on a log link, and how near the
#: likelihood ratio's square root must come.
_MAX_PROFILE_STEPS = 60
_LONGEST_PROFILE_STEP = 2.0
_PROFILE_TOLERANCE = 0.01


class Inference(NamedTuple):
    """How to report a fit."""

    #: The normal quantile of the intervals.
    quantile: float
    #: Whether errors come from the sandwich, and not from the model.
    sandwich: bool
    #: Whether the guides anchor the fit.
    guard: bool
    #: Whether a gene with heavy tails gets wider errors.
    widen: bool
    #: See `Scaling.uncentre`.
    uncentre: Floats


def make_inference(gene: Modality, alpha: float, se: str, guard: bool) -> Inference:
    """A family or dispersion that the user fixed is taken at its word, and never widened."""
    check_probability("alpha", alpha)
    check_choice("se", se, ("louis", "sandwich"))
    return Inference(
        quantile=float(-ndtri(alpha / 2)),
        sandwich=se == "sandwich",
        guard=guard,
        widen=guard and gene.family.fits_size,
        uncentre=gene.design.scaling.uncentre,
    )


@kernel
def invert(information: Floats, free: Marks, effect: int) -> Floats:
    """The covariance of the free parameters, with zeros for the rest, by Gauss-Jordan sweeps.

    A parameter without information of its own, such as the coefficient of a batch with no counts,
    is treated as known. The effect is swept last, so that it alone gets an infinite variance.
    """
    size = len(free)
    inverse = information.copy()
    swept = np.zeros(size, np.bool_)
    for position in range(size):
        a = (effect + 1 + position) % size
        pivot = inverse[a, a]
        if not (free[a] and pivot > _NO_INFORMATION * abs(information[a, a]) and pivot > 1e-100):
            continue
        swept[a] = True
        inverse[a, a] = 1.0
        for c in range(size):
            inverse[a, c] /= pivot
        for b in range(size):
            multiple = inverse[b, a]
            if b != a and multiple != 0.0:
                inverse[b, a] = 0.0
                for c in range(size):
                    inverse[b, c] -= multiple * inverse[a, c]
    for a in range(size):
        for b in range(size):
            if not (swept[a] and swept[b]):
                inverse[a, b] = 0.0
    if not swept[effect]:
        inverse[effect, effect] = math.inf
    return inverse


@helper
def effect_variance(information: Floats, free: Marks, effect: int) -> float:
    """The model's variance of the parameter at the place `effect`."""
    return invert(information, free, effect)[effect, effect]


@kernel
def sandwich(bread: Floats, meat: Floats, other_meat: Floats, layout: Layout) -> Floats:
    """`bread` (`meat` + `other_meat`) `bread`, where the dispersions keep their model-based variances.

    `other_meat` is that of the cells that a problem leaves out, and is empty if there are none.
    """
    size = len(bread)
    bread_and_meat = np.zeros((size, size))
    for a in range(size):
        for b in range(size):
            if bread[a, b] != 0.0 and math.isfinite(bread[a, b]):
                for c in range(size):
                    all_meat = meat[b, c] + (other_meat[b, c] if len(other_meat) else 0.0)
                    bread_and_meat[a, c] += bread[a, b] * all_meat
    robust = np.zeros((size, size))
    for a in range(size):
        for b in range(size):
            for c in range(size):
                if math.isfinite(bread[b, c]):
                    robust[a, c] += bread_and_meat[a, b] * bread[b, c]
        if a % layout.block == layout.dispersion or math.isinf(bread[a, a]):
            robust[a, a] = bread[a, a]
    return robust


@ProblemKernel
def covariance(problem: Problem, top: Solution, inference: Inference, other_meat: Floats) -> tuple[Floats, float]:
    """The parameters' covariance, and how many times the model's own error the effect's is.

    The model's covariance is Louis's for a mixture, and the usual GLM one for a regression.
    """
    effect = problem.layout.effect
    information = top.expansion.information
    if not problem.is_mixture:
        information = expand(problem, top.theta, EXPECTED).information
    bread = invert(information, top.free, effect)
    if not (inference.sandwich or inference.widen):
        return bread, 1.0

    meat = expand(problem, top.theta, OUTER).information
    # The intercept's entries compare the residuals' variance with the model's.
    intercept_meat = meat[0, 0] + (other_meat[0, 0] if len(other_meat) else 0.0)
    excess_variance = intercept_meat / information[0, 0]
    has_heavy_tails = inference.widen and excess_variance > rules.HEAVY_TAILS
    if not (inference.sandwich or has_heavy_tails):
        return bread, 1.0

    model_variance = bread[effect, effect]
    robust = sandwich(bread, meat, other_meat, problem.layout)
    if has_heavy_tails:
        # A sandwich alone is too narrow whenever the perturbed cells happen to miss the tail.
        robust[effect, effect] = max(robust[effect, effect], excess_variance * model_variance)
    inflation = math.sqrt(robust[effect, effect] / model_variance) if math.isfinite(model_variance) else 1.0
    return robust, inflation


@scalar
def _likelihood_root(best_value: float, value: float) -> float:
    """The square root of the likelihood ratio statistic, which is on the scale of a normal score."""
    return math.sqrt(max(2.0 * (best_value - value), 0.0))


@ProblemKernel
def _profile_crossing(
    problem: Problem, top: Solution, start: Theta, first_trial: float, slopes: Floats, side: float, root: float
) -> float:
    """The effect, on one side of the maximum, at which the likelihood ratio's square root is `root`.

    Newton's method finds it, with bisection once it is bracketed. `slopes` says how the other parameters follow the
    effect, which gives each refit its start.
    """
    effect = problem.layout.effect
    log_link = problem.responses[0].family <= NB
    longest = _LONGEST_PROFILE_STEP if log_link else abs(first_trial - top.theta[effect])
    inside = top.theta[effect]
    outside = math.nan
    trial = first_trial
    theta = start.copy()
    for _ in range(_MAX_PROFILE_STEPS):
        shift = trial - theta[effect]
        for a in range(len(theta)):
            theta[a] += slopes[a] * shift
        theta[effect] = trial
        held = climb(problem, theta, HOLD_EFFECT, MAX_ITER, TOLERANCE)
        theta = held.theta.copy()

        reached = _likelihood_root(top.value, held.value) if math.isfinite(held.value) else math.inf
        fall = -side * held.expansion.gradient[effect]
        step = (root - reached) * reached / fall if fall > 0.0 and reached > 0.0 else math.inf
        if abs(reached - root) < _PROFILE_TOLERANCE and math.isfinite(step):
            return trial + side * step
        if reached < root:
            inside = trial
        else:
            outside = trial

        is_bracketed = not math.isnan(outside)
        if not is_bracketed and log_link and side * trial >= MAX_EFFECT:
            break
        trial += side * max(min(step, longest), -longest)
        if is_bracketed and not (trial - inside) * (trial - outside) < 0.0:
            trial = 0.5 * (inside + outside)
    return side * math.inf if math.isnan(outside) else outside


@kernel
def write_parameters(theta: Theta, variances: Floats, uncentre: Floats, record: Floats) -> None:
    """Write the parameters and their errors. An intercept's error is that of the intercept on the user's scale."""
    layout = fields.layout_of(len(uncentre))
    for a in range(len(theta)):
        variance = variances[a, a]
        # The last parameter of a mixture is the logit of π, which also begins a block.
        is_intercept = a % layout.block == 0 and a + 1 < len(theta)
        if is_intercept:
            variance = 0.0
            for b in range(layout.n_columns):
                for c in range(layout.n_columns):
                    variance += uncentre[b] * uncentre[c] * variances[a + b, a + c]
        record[fields.N_FIELDS + a] = theta[a]
        record[fields.N_FIELDS + layout.size + a] = math.sqrt(variance) if variance > 0.0 else math.nan


@scalar
def _write_wald(estimate: float, error: float, quantile: float, record: Floats) -> None:
    """Write the estimate with the test and interval that take the likelihood to be quadratic."""
    record[fields.STATUS] = Status.OK.value
    record[fields.ESTIMATE] = estimate
    record[fields.STD_ERROR] = error
    record[fields.Z] = estimate / error
    record[fields.CI_LOW] = estimate - quantile * error
    record[fields.CI_HIGH] = estimate + quantile * error
    record[fields.PROFILED] = 0.0


@helper
def _write_profile(
    problem: Problem, top: Solution, null: Theta, model_covariance: Floats, quantile: float, record: Floats
) -> None:
    """Replace the Wald test and interval by the likelihood ratio's."""
    effect = problem.layout.effect
    log_link = problem.responses[0].family <= NB
    estimate = top.theta[effect]
    sign = math.copysign(1.0, estimate)
    model_error = math.sqrt(model_covariance[effect, effect])
    at_boundary = model_error > rules.BOUNDARY_ERROR if log_link else math.isinf(model_error)
    # A wider error than the model's widens the profile too. Few UMIs make a narrower one meaningless.
    widening = 1.0 if at_boundary else max(record[fields.INFLATION], 1.0)

    without_effect = climb(problem, null, HOLD_EFFECT, MAX_ITER, TOLERANCE)
    root = _likelihood_root(top.value, without_effect.value)
    record[fields.Z] = sign * root / widening
    record[fields.INFLATION] = widening
    record[fields.PROFILED] = 1.0

    slopes = np.zeros(len(null))
    if not at_boundary:
        for a in range(len(null)):
            slopes[a] = model_covariance[a, effect] / model_covariance[effect, effect]
    widened = quantile * widening
    for field, side in ((fields.CI_LOW, -1.0), (fields.CI_HIGH, 1.0)):
        if not at_boundary:
            reach = side * widened * (min(model_error, 1.0) if log_link else model_error)
            record[field] = _profile_crossing(problem, top, top.theta, estimate + reach, slopes, side, widened)
        elif side == sign:
            record[field] = side * math.inf
        else:
            record[field] = _profile_crossing(problem, top, without_effect.theta, 0.0, slopes, side, widened)

    if at_boundary:
        # The maximum is at infinity. Half a unit of log-likelihood below it is the usual half-count estimate.
        record[fields.STATUS] = Status.BOUNDARY.value
        record[fields.STD_ERROR] = math.sqrt(2.0)
        record[fields.ESTIMATE] = 0.0
        if root > 1.0:
            record[fields.ESTIMATE] = _profile_crossing(problem, top, without_effect.theta, 0.0, slopes, -sign, 1.0)


@ProblemKernel
def report(
    problem: Problem,
    top: Solution,
    null: Theta,
    other_meat: Floats,
    profile: bool,
    inference: Inference,
    record: Floats,
) -> Floats:
    """Write a fit's estimate, interval and test, and return its covariance.

    `null` is near the fit without an effect, and the record already has the numbers of cells. The interval is the
    profile likelihood's if `profile` asks for that, or if few cells or few UMIs skew the likelihood.
    """
    effect = problem.layout.effect
    variances, inflation = covariance(problem, top, inference, other_meat)
    write_parameters(top.theta, variances, inference.uncentre, record)
    _write_wald(top.theta[effect], math.sqrt(variances[effect, effect]), inference.quantile, record)
    record[fields.INFLATION] = inflation
    record[fields.LOG_LIKELIHOOD] = top.value
    record[fields.N_ITER] = top.n_iter

    model_covariance = invert(top.expansion.information, top.free, effect)
    model_error = math.sqrt(model_covariance[effect, effect])
    n_perturbed = record[fields.N_PERTURBED]
    has_few_cells = min(n_perturbed, record[fields.N_CELLS] - n_perturbed) < rules.MIN_WALD_CELLS
    has_few_umis = problem.responses[0].family <= NB and model_error > rules.MAX_WALD_ERROR
    if profile or has_few_cells or has_few_umis or math.isinf(model_error):
        _write_profile(problem, top, null, model_covariance, inference.quantile, record)
    return variances
