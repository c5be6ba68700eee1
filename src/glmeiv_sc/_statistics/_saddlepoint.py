"""The tail of a sum of random draws from a pool of residuals, for many pools at once."""

from typing import Any, NamedTuple

import numpy as np

from .._runtime._jit import leaf
from .._types import Values


class Pool(NamedTuple):
    """The residuals that a shuffle draws from. A cell counts s(1 − s), with s the target's share of its batch."""

    n: Values
    weight: Values
    first: Values
    second: Values
    detected: Values
    #: The powers 0 to 3 of the positive residuals up to `edge`, and of those beyond it.
    up_0: Values
    up_1: Values
    up_2: Values
    up_3: Values
    far_0: Values
    far_1: Values
    far_2: Values
    far_3: Values


class Law(NamedTuple):
    """Five places stand for a pool: a normal one for the residuals up to 0, and two for each of its other parts."""

    masses: Any
    log_masses: Any
    places: Any
    #: The first place's variance.
    spread: Values


@leaf
def _two_points(n: Values, first: Values, second: Values, third: Values) -> tuple[Values, Values, Values, Values]:
    """Two masses and two places that have these four sums."""
    each = np.where(n > 1e-9, 1 / n, 0.0)
    mean = first * each
    variance = np.maximum(second * each - mean * mean, 1e-6 * mean * mean + 1e-30)
    half = 0.5 * (third * each - mean * (mean * mean + 3 * variance)) / variance
    reach = np.sqrt(half * half + variance)
    upper, n = 0.5 - 0.5 * half / reach, np.where(n > 1e-9, n, 0.0)
    return n * (1 - upper), n * upper, mean + half - reach, mean + half + reach


@leaf
def _law(pool: Pool) -> Law:
    up = _two_points(pool.up_0, pool.up_1, pool.up_2, pool.up_3)
    far = _two_points(pool.far_0, pool.far_1, pool.far_2, pool.far_3)
    n, each = np.maximum(pool.n - pool.up_0 - pool.far_0, 1e-9), 1 / pool.n
    low, centre = (pool.first - pool.up_1 - pool.far_1) / n, pool.first * each
    # A trace of the model's variance keeps rounding errors from being findings.
    spread = np.maximum(pool.second - pool.up_2 - pool.far_2 - n * low * low, 0) / n + 1e-3 * pool.weight * each
    m = n * each, up[0] * each + 1e-300, up[1] * each + 1e-300, far[0] * each + 1e-300, far[1] * each + 1e-300
    places = low - centre, up[2] - centre, up[3] - centre, far[2] - centre, far[3] - centre
    return Law(m, (np.log(m[0]), np.log(m[1]), np.log(m[2]), np.log(m[3]), np.log(m[4])), places, spread)


@leaf
def _cumulants(law: Law, tilt: Values, size: Values, step: Values) -> tuple[Values, Values, Values]:
    """The cumulant generating function of `size` draws times `step`, and its first two derivatives."""
    u = tilt * step
    normal = top = law.log_masses[0] + (law.places[0] + 0.5 * law.spread * u) * u
    for k in range(1, 5):
        top = np.maximum(top, law.log_masses[k] + law.places[k] * u)
    whole, value = np.exp(normal - top), law.places[0] + law.spread * u
    first, second = whole * value, whole * (law.spread + value * value)
    for k in range(1, 5):
        term, value = np.exp(law.log_masses[k] + law.places[k] * u - top), law.places[k]
        whole, first, second = whole + term, first + term * value, second + term * value * value
    first, second = first / whole, np.maximum(second / whole - np.square(first / whole), 0)
    return size * (top + np.log(whole)), size * step * first, size * step * step * second


@leaf
def tail_score(x: Values, pool: Pool, sizes: Any, steps: Any, unit: Values) -> Values:
    """The normal score of the mid-p of `x` > 0, by Barndorff-Nielsen's saddlepoint formula.

    The law is a sum over two sides. Each has `sizes` draws from the pool, times its `steps`. `unit` is what one more
    UMI adds.
    """
    law, squares = _law(pool), (sizes[0] * np.square(steps[0]), sizes[1] * np.square(steps[1]))
    second, third = law.masses[0] * law.spread, 0 * x
    for k in range(5):
        part = law.masses[k] * np.square(law.places[k])
        second, third = second + part, third + part * law.places[k]
    variance = (squares[0] + squares[1]) * second
    x = np.maximum(x, 0.02 * np.sqrt(variance))
    skew = np.maximum(x * (squares[0] * steps[0] + squares[1] * steps[1]) * third / np.square(variance), 1e-9)
    tilt = x / variance * np.log(1 + skew) / skew
    below, above, rate, curvature, active = 0 * x, x + np.inf, x * np.nan, x * np.nan, tilt < np.inf
    for _ in range(40):
        own, other = _cumulants(law, tilt, sizes[0], steps[0]), _cumulants(law, tilt, sizes[1], steps[1])
        slope, curvature = own[1] + other[1], np.where(active, own[2] + other[2], curvature)
        below, above = np.where(slope > x, below, tilt), np.where(slope > x, tilt, above)
        # Past the root the slope grows exponentially, so Newton's method is applied to its log.
        step = np.where(slope > x, slope * np.log(x / np.maximum(slope, x)), x - slope) / curvature
        is_near, ahead = np.abs(step) < 0.01 * tilt, np.minimum(tilt + step, 4 * tilt)
        rate = np.where(active, tilt * x - own[0] - other[0] + np.where(is_near, 0.5 * step * (x - slope), 0.0), rate)
        tilt = np.where(active, np.where((ahead >= below) & (ahead <= above), ahead, 0.5 * (below + above)), tilt)
        active = active & ~is_near
        if not np.any(active):
            break
    # Counts come in jumps, whose size shows in how fast the variance grows with the tilt. Where it shrinks they are
    # single UMIs.
    root, jump = np.sqrt(2 * np.maximum(rate, 1e-12)), np.abs(curvature - variance) / x + 1e-12
    jump = np.where(curvature < variance, np.minimum(jump, unit + 1e-12), jump)
    tanh = np.where(tilt * jump < 1e-4, 0.5 * tilt * jump, 1 - 2 / (np.exp(tilt * jump) + 1))
    # Where the law ends the correction has no bound, and 0.4 gives Chernoff's.
    stride = np.maximum(2 * tanh / jump * np.sqrt(curvature), np.minimum(root, 0.4))
    return np.maximum(root + np.log(stride / root) / root, 0)
