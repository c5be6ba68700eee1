"""Newton's method on the observed information, run until the gradient vanishes."""

import math
from typing import NamedTuple

import numpy as np

from ..._runtime._jit import helper, kernel
from ..._types import Floats, Indices, Marks, Theta
from .._families import MAX_SIZE, MIN_SIZE, NB
from ._blocks import OBSERVED
from ._likelihood import expand
from ._problem import Expansion, Problem, ProblemKernel

#: The squared distance to the maximum, in standard errors, at which one last step is taken unchecked.
TOLERANCE = 1e-4
MAX_ITER = np.int64(200)
#: The largest effect on a log link. A likelihood that still rises there has its maximum at infinity.
MAX_EFFECT = 25.0
_MAX_STEP = 3.0
HOLD_EFFECT, FREE_EFFECT = np.bool_(True), np.bool_(False)


class Solution(NamedTuple):
    theta: Theta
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
    table, layout = np.empty((3, len(start))), problem.layout
    for a in range(len(start)):
        r, place = divmod(a, layout.block)
        low, high, step, held = -math.inf, math.inf, _MAX_STEP, False
        if r == problem.n_responses:
            low, high = -MAX_EFFECT, MAX_EFFECT
        elif place == layout.dispersion:
            held = not problem.responses[r].free_dispersion
            if problem.responses[r].family == NB:
                low, high = math.log(MIN_SIZE), math.log(MAX_SIZE)
        elif problem.responses[r].family > NB:
            step = math.inf
        elif place == layout.effect:
            low, high = -MAX_EFFECT, MAX_EFFECT
        if a == layout.effect:
            held = bool(hold_effect) or not (problem.is_mixture or len(problem.labels) > 0)
        table[0, a], table[1, a], table[2, a] = start[a] if held else low, start[a] if held else high, step
    return table


@helper
def _factorise(information: Floats, index: Indices, k: int, damping: float, factor: Floats) -> bool:
    for a in range(k):
        for b in range(a + 1):
            total = information[index[a], index[b]]
            if a == b:
                total = abs(total) * (1.0 + damping) + 1e-30
            for c in range(b):
                total -= factor[a, c] * factor[b, c]
            if a > b:
                factor[a, b] = total / factor[b, b]
            elif total > 1e-13 * abs(information[index[a], index[a]]):
                factor[a, a] = math.sqrt(total)
            else:
                return False
    return True


@kernel
def newton_step(at: Expansion, bounds: Floats) -> tuple[Floats, float, Marks]:
    """The step, its squared length in standard errors, and the parameters that may move.

    Where the information is not positive definite its diagonal is raised until it is.
    """
    size = len(at.centre)
    free, index, k = np.zeros(size, np.bool_), np.empty(size, np.int64), 0
    for a in range(size):
        pinned = at.centre[a] >= bounds[1, a] if at.gradient[a] > 0.0 else at.centre[a] <= bounds[0, a]
        if bounds[0, a] < bounds[1, a] and not pinned:
            free[a], index[k] = True, a
            k += 1
    factor, step, half, damping = np.zeros((k, k)), np.zeros(size), np.zeros(k), 0.0
    while not _factorise(at.information, index, k, damping, factor):
        damping = 1e-9 if damping == 0.0 else damping * (30.0 if damping < 1e-4 else 3.0)
        if damping > 1e12:
            return step, math.nan, free
    decrement = 0.0
    for a in range(k):
        total = at.gradient[index[a]]
        for b in range(a):
            total -= factor[a, b] * half[b]
        half[a] = total / factor[a, a]
        decrement += half[a] * half[a]
    for a in range(k - 1, -1, -1):
        total = half[a]
        for b in range(a + 1, k):
            total -= factor[b, a] * step[index[b]]
        step[index[a]] = total / factor[a, a]
    # A long step in a direction without information must not hold the others back.
    longest = 1.0
    for a in range(size):
        if abs(step[a] * at.gradient[a]) < 1e-3 * decrement and abs(step[a]) > bounds[2, a]:
            step[a] = math.copysign(bounds[2, a], step[a])
        longest = max(longest, abs(step[a]) / bounds[2, a])
    for a in range(size):
        step[a] /= longest
    return step, decrement, free


@kernel
def advance(theta: Theta, step: Floats, length: float, bounds: Floats) -> Theta:
    moved = np.empty(len(theta))
    for a in range(len(theta)):
        moved[a] = min(max(theta[a] + length * step[a], bounds[0, a]), bounds[1, a])
    return moved


@ProblemKernel
def climb(problem: Problem, start: Theta, hold_effect: np.bool_, max_iter: np.int64, tolerance: float) -> Solution:
    """The local maximum uphill from `start`. The problem's posteriors end at the last evaluation."""
    bounds = limits(problem, start, hold_effect)
    at = expand(problem, advance(start, start, 0.0, bounds), OBSERVED)
    n_iter = 0
    while True:
        step, decrement, free = newton_step(at, bounds)
        n_iter += 1
        if decrement < tolerance and math.isfinite(at.value):
            return Solution(advance(at.centre, step, 1.0, bounds), at.value + decrement / 2, at, free, n_iter, True)
        if n_iter > max_iter or not math.isfinite(decrement + at.value):
            return Solution(at.centre, at.value, at, free, n_iter, False)
        length = 1.0
        trial = expand(problem, advance(at.centre, step, length, bounds), OBSERVED)
        while not trial.value > at.value and length > 0.0:
            length = length / 3.0 if length > 1e-8 else 0.0
            trial = expand(problem, advance(at.centre, step, length, bounds), OBSERVED)
        if length == 0.0:
            # No step helps: rounding hides what is left to gain, unless that is a lot.
            return Solution(at.centre, at.value, at, free, n_iter, decrement < 100 * TOLERANCE)
        at = trial


@kernel
def finite_start(theta: Theta, effect: int, family: int) -> Theta:
    """One response's parameters with an infinite effect drawn in, since no step leads back from there."""
    start = theta.copy()
    if family <= NB:
        excess = theta[effect] - min(max(theta[effect], -5.0), 8.0)
        start[effect] -= excess
        start[0] += max(excess, 0.0)
    return start


def maximise(
    problem: Problem, start: Theta, max_iter: int | np.int64 = MAX_ITER, tolerance: float = TOLERANCE
) -> Solution:
    return climb(problem, start, FREE_EFFECT, np.int64(max_iter), tolerance)


def best_of(problem: Problem, starts: list[Theta], trial_steps: int = 12) -> Solution:
    """Climb a little from every start, then to the top from the highest."""
    trials = [maximise(problem, start, trial_steps) for start in starts]
    best = max(trials, key=lambda trial: trial.value if np.isfinite(trial.value) else -np.inf)
    return maximise(problem, best.theta)
