"""The tail of a sum of random draws from a pool of residuals, for many pools at once."""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices, Values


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


def two_points(n: Floats, first: Floats, second: Floats, third: Floats) -> tuple[Floats, Floats]:
    """Two masses and two places that have these four sums."""
    n = np.where(n > 1e-9, n, np.inf)
    mean = first / n
    variance = np.maximum(second / n - mean**2, 1e-6 * mean**2 + 1e-30)
    half = 0.5 * (third / n - mean * (mean**2 + 3 * variance)) / variance
    reach = np.sqrt(half**2 + variance)
    upper = 0.5 - 0.5 * half / reach
    return np.where(n < np.inf, n, 0) * np.array([1 - upper, upper]), mean + half + np.array([-reach, reach])


def tail_score(x: Floats, pool: Pool, sizes: Floats, steps: Floats, unit: Floats) -> Floats:
    """The normal score of the mid-p of `x` > 0, by Barndorff-Nielsen's saddlepoint formula.

    The law is a sum over two sides. Each has `sizes` draws from the pool, times its `steps`. `unit` is what one more
    UMI adds. Five places stand for the pool: a normal one for the residuals that are not positive, and two for each of
    the other two kinds.
    """
    (up, far), n = (
        (two_points(*own) for own in (pool[5:9], pool[9:])),
        np.maximum(pool.n - pool.up_0 - pool.far_0, 1e-9),
    )
    low = (pool.first - pool.up_1 - pool.far_1) / n
    # A trace of the model's variance keeps rounding errors from being findings.
    spread = np.maximum(pool.second - pool.up_2 - pool.far_2 - n * low**2, 0) / n + 1e-3 * pool.weight / pool.n
    log_masses = np.log(np.array([n, *up[0], *far[0]]) / pool.n + 1e-300)
    places = np.array([low, *up[1], *far[1]]) - pool.first / pool.n

    def cumulants(tilt: Floats, at: Indices | slice) -> Floats:
        step, value, own = steps[:, at], np.repeat(places[:, None, at], 2, axis=1), spread[at]
        u = tilt * step
        terms = value * u + log_masses[:, None, at]
        terms[0] += 0.5 * own * u * u
        value[0] += own * u
        top = terms.max(axis=0)
        np.exp(terms - top, out=terms)
        total, second = terms.sum(axis=0), terms[0] * own
        terms *= value
        first = terms.sum(axis=0) / total
        second = np.maximum((second + (terms * value).sum(axis=0)) / total - first**2, 0)
        return (sizes[:, at] * np.array([top + np.log(total), step * first, step * step * second])).sum(axis=1)

    masses = np.exp(log_masses)
    variance = (sizes * steps**2).sum(axis=0) * ((masses * places**2).sum(axis=0) + masses[0] * spread)
    jump = np.maximum(
        (sizes * steps**2 * steps).sum(axis=0) * (masses * places**2 * places).sum(axis=0) / variance, 1e-9
    )
    x = np.maximum(x, 0.02 * np.sqrt(variance))
    tilt, low, high = np.log1p(x * jump / variance) / jump, np.zeros(len(x)), np.full(len(x), np.inf)
    rate, curvature, at = np.empty(len(x)), np.empty(len(x)), np.arange(len(x))
    for n_steps in range(40):
        now, goal = tilt[at], x[at]
        value, slope, curvature[at] = cumulants(now, at if n_steps else slice(None))
        is_past = slope > goal
        low[at], high[at] = below, above = np.where(is_past, low[at], now), np.where(is_past, now, high[at])
        # Past the root the slope grows exponentially, so Newton's method is applied to its log.
        step = np.where(is_past, slope * np.log(goal / np.maximum(slope, goal)), goal - slope) / curvature[at]
        is_near, ahead = np.abs(step) < 0.01 * now, np.minimum(now + step, 4 * now)
        rate[at] = now * goal - value + np.where(is_near, 0.5 * step * (goal - slope), 0)
        tilt[at] = np.where((ahead >= below) & (ahead <= above), ahead, 0.5 * (below + above))
        if not len(at := at[~is_near]):
            break
    # Counts come in jumps, whose size shows in how fast the variance grows with the tilt. Where it shrinks they are
    # single UMIs.
    root, jump = np.sqrt(2 * np.maximum(rate, 1e-12)), np.abs(curvature - variance) / x + 1e-12
    jump = np.where(curvature < variance, np.minimum(jump, unit + 1e-12), jump)
    # Where the law ends the correction has no bound, and 0.4 gives Chernoff's.
    stride = np.maximum(2 * np.tanh(0.5 * tilt * jump) / jump * np.sqrt(curvature), np.minimum(root, 0.4))
    return np.maximum(root + np.log(stride / root) / root, 0)
