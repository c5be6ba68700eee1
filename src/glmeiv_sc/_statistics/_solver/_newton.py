"""Newton's method on the observed information, run until the gradient vanishes.

With gradient g and information I, the step is I⁻¹g. Its squared length in standard errors is the decrement gᵀI⁻¹g,
which is twice the log-likelihood that is left to gain.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import helper, kernel, scalar
from ..._types import Floats, Indices, Marks, Theta
from .._families import MAX_SIZE, MIN_SIZE, NB
from ._blocks import OBSERVED
from ._likelihood import expand
from ._problem import Expansion, Problem, ProblemKernel

#: The decrement at which one last step is taken unchecked.
TOLERANCE = 1e-4
#: The largest effect on a log link. A likelihood that still rises there has its maximum at infinity.
MAX_EFFECT = 25.0
# As NumPy scalars these have one type wherever they are passed, so each kernel is compiled once.
MAX_ITER = np.int64(200)
HOLD_EFFECT = np.bool_(True)
FREE_EFFECT = np.bool_(False)

#: The rows of the table that `limits` makes.
_LOWER, _UPPER, _LONGEST_STEP = range(3)
#: The longest step of a parameter on a log scale.
_MAX_STEP = 3.0
#: A parameter with less than this share of the decrement has a step that says little.
_NEGLIGIBLE_GAIN = 1e-3
#: The line search gives up below this share of a step.
_SHORTEST_STEP = 1e-8
#: Where no step helps, a decrement below this is put down to rounding.
_STALLED_TOLERANCE = 100 * TOLERANCE
#: Damping is the share by which the information's diagonal is raised. It grows quickly while it is slight.
_FIRST_DAMPING = 1e-9
_SLIGHT_DAMPING = 1e-4
_MAX_DAMPING = 1e12
#: The range of effects on a log link from which a fit can find its way back.
_LOWEST_START = -5.0
_HIGHEST_START = 8.0


class Solution(NamedTuple):
    theta: Theta
    #: The log-likelihood.
    value: float
    #: The last evaluation, within the tolerance of `theta`.
    expansion: Expansion
    #: The parameters that were estimated and lie inside their bounds.
    free: Marks
    n_iter: int
    converged: bool


@kernel
def limits(problem: Problem, start: Theta, hold_effect: np.bool_) -> Floats:
    """Rows of lower bounds, upper bounds and longest steps. A held parameter's bounds are its start."""
    layout = problem.layout
    table = np.empty((3, len(start)))
    for a in range(len(start)):
        response, place = divmod(a, layout.block)
        bounds = (-math.inf, math.inf)
        longest_step = _MAX_STEP
        is_held = False
        if response == problem.n_responses:
            # The logit of π.
            bounds = (-MAX_EFFECT, MAX_EFFECT)
        elif place == layout.dispersion:
            is_held = not problem.responses[response].free_dispersion
            if problem.responses[response].family == NB:
                bounds = (math.log(MIN_SIZE), math.log(MAX_SIZE))
        elif problem.responses[response].family > NB:
            # Without a log link, coefficients are in the response's units, so no step is known to be long.
            longest_step = math.inf
        elif place == layout.effect:
            bounds = (-MAX_EFFECT, MAX_EFFECT)
        if a == layout.effect:
            has_effect = problem.is_mixture or len(problem.labels) > 0
            is_held = bool(hold_effect) or not has_effect
        if is_held:
            bounds = (start[a], start[a])
        table[_LOWER, a], table[_UPPER, a] = bounds
        table[_LONGEST_STEP, a] = longest_step
    return table


@helper
def _factorise(information: Floats, places: Indices, n_free: int, damping: float, factor: Floats) -> bool:
    """Write the Cholesky factor of the free parameters' damped information, and say whether there is one."""
    for a in range(n_free):
        for b in range(a + 1):
            total = information[places[a], places[b]]
            if a == b:
                total = abs(total) * (1.0 + damping) + 1e-30
            for c in range(b):
                total -= factor[a, c] * factor[b, c]
            if a > b:
                factor[a, b] = total / factor[b, b]
            elif total > 1e-13 * abs(information[places[a], places[a]]):
                factor[a, a] = math.sqrt(total)
            else:
                return False
    return True


@scalar
def _more_damping(damping: float) -> float:
    if damping == 0.0:
        return _FIRST_DAMPING
    return damping * (30.0 if damping < _SLIGHT_DAMPING else 3.0)


@scalar
def _solve(factor: Floats, gradient: Floats, places: Indices, halfway: Floats, step: Floats) -> float:
    """Solve LLᵀ step = gradient by substitution, forward into `halfway` and then back. Return the decrement."""
    n_free = len(factor)
    decrement = 0.0
    for a in range(n_free):
        total = gradient[places[a]]
        for b in range(a):
            total -= factor[a, b] * halfway[b]
        halfway[a] = total / factor[a, a]
        decrement += halfway[a] * halfway[a]
    for a in range(n_free - 1, -1, -1):
        total = halfway[a]
        for b in range(a + 1, n_free):
            total -= factor[b, a] * step[places[b]]
        step[places[a]] = total / factor[a, a]
    return decrement


@scalar
def _shorten(step: Floats, gradient: Floats, decrement: float, bounds: Floats) -> None:
    """Scale the step down until no parameter moves further than it may."""
    excess = 1.0
    for a in range(len(step)):
        longest = bounds[_LONGEST_STEP, a]
        # A long step in a direction without information must not hold the others back.
        if abs(step[a] * gradient[a]) < _NEGLIGIBLE_GAIN * decrement and abs(step[a]) > longest:
            step[a] = math.copysign(longest, step[a])
        excess = max(excess, abs(step[a]) / longest)
    for a in range(len(step)):
        step[a] /= excess


@kernel
def newton_step(at: Expansion, bounds: Floats) -> tuple[Floats, float, Marks]:
    """The step, its decrement, and the parameters that may move.

    Where the information is not positive definite, its diagonal is raised until it is.
    """
    size = len(at.centre)
    free = np.zeros(size, np.bool_)
    places = np.empty(size, np.int64)
    n_free = 0
    for a in range(size):
        lower = bounds[_LOWER, a]
        upper = bounds[_UPPER, a]
        is_pinned = at.centre[a] >= upper if at.gradient[a] > 0.0 else at.centre[a] <= lower
        if lower < upper and not is_pinned:
            free[a] = True
            places[n_free] = a
            n_free += 1

    step = np.zeros(size)
    factor = np.zeros((n_free, n_free))
    damping = 0.0
    while not _factorise(at.information, places, n_free, damping, factor):
        damping = _more_damping(damping)
        if damping > _MAX_DAMPING:
            return step, math.nan, free
    decrement = _solve(factor, at.gradient, places, np.zeros(n_free), step)
    _shorten(step, at.gradient, decrement, bounds)
    return step, decrement, free


@kernel
def advance(theta: Theta, step: Floats, length: float, bounds: Floats) -> Theta:
    """`theta` + `length` × `step`, kept within the bounds."""
    moved = np.empty(len(theta))
    for a in range(len(theta)):
        moved[a] = min(max(theta[a] + length * step[a], bounds[_LOWER, a]), bounds[_UPPER, a])
    return moved


@ProblemKernel
def climb(problem: Problem, start: Theta, hold_effect: np.bool_, max_iter: np.int64, tolerance: float) -> Solution:
    """The local maximum uphill from `start`. The problem's posteriors are left as of the last evaluation."""
    bounds = limits(problem, start, hold_effect)
    # A step of no length brings the start within the bounds.
    at = expand(problem, advance(start, start, 0.0, bounds), OBSERVED)
    n_iter = 0
    while True:
        step, decrement, free = newton_step(at, bounds)
        n_iter += 1
        if decrement < tolerance and math.isfinite(at.value):
            theta = advance(at.centre, step, 1.0, bounds)
            value = at.value + decrement / 2
            return Solution(theta=theta, value=value, expansion=at, free=free, n_iter=n_iter, converged=True)
        if n_iter > max_iter or not math.isfinite(decrement + at.value):
            return Solution(theta=at.centre, value=at.value, expansion=at, free=free, n_iter=n_iter, converged=False)

        length = 1.0
        trial = expand(problem, advance(at.centre, step, length, bounds), OBSERVED)
        while not trial.value > at.value and length > 0.0:
            length = length / 3.0 if length > _SHORTEST_STEP else 0.0
            trial = expand(problem, advance(at.centre, step, length, bounds), OBSERVED)
        if length == 0.0:
            is_near = decrement < _STALLED_TOLERANCE
            return Solution(theta=at.centre, value=at.value, expansion=at, free=free, n_iter=n_iter, converged=is_near)
        at = trial


@kernel
def finite_start(theta: Theta, effect: int, family: int) -> Theta:
    """One response's parameters with an infinite effect drawn in, since no step leads back from there."""
    start = theta.copy()
    if family <= NB:
        excess = theta[effect] - min(max(theta[effect], _LOWEST_START), _HIGHEST_START)
        start[effect] -= excess
        # The intercept takes up what a rise loses, so that the perturbed mean stays.
        start[0] += max(excess, 0.0)
    return start


def maximise(
    problem: Problem, start: Theta, max_iter: int | np.int64 = MAX_ITER, tolerance: float = TOLERANCE
) -> Solution:
    """The local maximum uphill from `start`, with the effect free."""
    return climb(problem, start, FREE_EFFECT, np.int64(max_iter), tolerance)


def best_of(problem: Problem, starts: list[Theta], trial_steps: int = 12) -> Solution:
    """Climb a little from every start, and then to the top from the highest."""
    trials = [maximise(problem, start, trial_steps) for start in starts]
    best = max(trials, key=lambda trial: trial.value if np.isfinite(trial.value) else -np.inf)
    return maximise(problem, best.theta)
