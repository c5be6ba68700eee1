"""`_saddlepoint.tail_score`, compiled."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._jit import kernel, leaf, scalar
from ..._types import Floats
from .._numerics._lanes import WIDTH, Lanes, lanes, rows, some, where
from .._saddlepoint import Pool
from ._pair_sums import read_pool


class _Law(NamedTuple):
    #: Five of each.
    log_masses: Any
    places: Any
    spread: Lanes


@scalar
def _two_points(n: Lanes, first: Lanes, second: Lanes, third: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    inverse = where(n > 1e-9, 1.0 / n, 0.0)
    mean, n = first * inverse, where(n > 1e-9, n, 0.0)
    variance = max(second * inverse - mean * mean, 1e-6 * mean * mean + 1e-30)
    half = 0.5 * (third * inverse - mean * (mean * mean + 3.0 * variance)) / variance
    reach = math.sqrt(half * half + variance)
    upper = 0.5 - 0.5 * half / reach
    return n * (1.0 - upper), n * upper, mean + half - reach, mean + half + reach


@leaf
def _cumulants(law: _Law, u: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Of one draw."""
    normal = top = law.log_masses[0] + (law.places[0] + 0.5 * law.spread * u) * u
    for k in range(1, 5):
        top = max(top, law.log_masses[k] + law.places[k] * u)
    whole, value = math.exp(normal - top), law.places[0] + law.spread * u
    first, second = whole * value, whole * (law.spread + value * value)
    for k in range(1, 5):
        term, value = math.exp(law.log_masses[k] + law.places[k] * u - top), law.places[k]
        whole, first, second = whole + term, first + term * value, second + term * value * value
    return top + math.log(whole), first / whole, max(second / whole - first * first / (whole * whole), 0.0)


@scalar
def _score(x: Lanes, pool: Pool, sizes: Any, steps: Any, unit: Lanes) -> Lanes:
    up, far = (
        _two_points(pool.up_0, pool.up_1, pool.up_2, pool.up_3),
        _two_points(pool.far_0, pool.far_1, pool.far_2, pool.far_3),
    )
    n, each = max(pool.n - pool.up_0 - pool.far_0, 1e-9), 1.0 / pool.n
    low, centre = (pool.first - pool.up_1 - pool.far_1) / n, pool.first * each
    spread = max(pool.second - pool.up_2 - pool.far_2 - n * low * low, 0.0) / n + 1e-3 * pool.weight * each
    m = n * each + 1e-300, up[0] * each + 1e-300, up[1] * each + 1e-300, far[0] * each + 1e-300, far[1] * each + 1e-300
    places = low - centre, up[2] - centre, up[3] - centre, far[2] - centre, far[3] - centre
    law = _Law((math.log(m[0]), math.log(m[1]), math.log(m[2]), math.log(m[3]), math.log(m[4])), places, spread)
    variance, jump = m[0] * spread, lanes(0.0)
    for k in range(5):
        variance, jump = variance + m[k] * places[k] * places[k], jump + m[k] * places[k] * places[k] * places[k]
    squares = sizes[0] * steps[0] * steps[0], sizes[1] * steps[1] * steps[1]
    variance *= squares[0] + squares[1]
    jump = max((squares[0] * steps[0] + squares[1] * steps[1]) * jump / variance, 1e-9)
    x = max(x, 0.02 * math.sqrt(variance))
    tilt, below, above = math.log(1.0 + x * jump / variance) / jump, lanes(0.0), lanes(math.inf)
    rate, curvature, active = lanes(math.nan), lanes(math.nan), tilt < math.inf
    active &= x * jump / variance < math.inf
    for _ in range(40):
        own, other = _cumulants(law, tilt * steps[0]), _cumulants(law, tilt * steps[1])
        value, slope = (
            sizes[0] * own[0] + sizes[1] * other[0],
            sizes[0] * steps[0] * own[1] + sizes[1] * steps[1] * other[1],
        )
        curvature, is_past = where(active, squares[0] * own[2] + squares[1] * other[2], curvature), slope > x
        below, above = where(is_past, below, tilt), where(is_past, tilt, above)
        step = where(is_past, slope * math.log(x / max(slope, x)), x - slope) / curvature
        is_near, ahead = abs(step) < 0.01 * tilt, min(tilt + step, 4.0 * tilt)
        rate = where(active, tilt * x - value + where(is_near, 0.5 * step * (x - slope), 0.0), rate)
        tilt = where(active, where((ahead >= below) & (ahead <= above), ahead, 0.5 * (below + above)), tilt)
        active &= ~is_near
        if not some(active):
            break
    root, jump = math.sqrt(2.0 * max(rate, 1e-12)), abs(curvature - variance) / x + 1e-12
    jump = where(curvature < variance, min(jump, unit + 1e-12), jump)
    tanh = where(tilt * jump < 1e-4, 0.5 * tilt * jump, 1.0 - 2.0 / (math.exp(tilt * jump) + 1.0))
    stride = max(2.0 * tanh / jump * math.sqrt(curvature), min(root, 0.4))
    return max(root + math.log(stride / root) / root, 0.0)


@kernel
def _tail_scores(x: Floats, pool: Pool, sizes: Floats, steps: Floats, unit: Floats, out: Floats) -> None:
    room = np.empty((len(pool), WIDTH))
    for k in range(len(x) // WIDTH):
        for field in range(len(pool)):
            rows(room)[field] = rows(pool[field])[k]
        own = (rows(sizes, 0)[k], rows(sizes, 1)[k]), (rows(steps, 0)[k], rows(steps, 1)[k])
        rows(out)[k] = _score(rows(x)[k], read_pool(rows(room)), own[0], own[1], rows(unit)[k])


def compiled_tail(x: Floats, pool: Pool, sizes: Floats, steps: Floats, unit: Floats) -> Floats:
    """For whole rows of lanes."""
    _tail_scores(x, pool, sizes, steps, unit, z := np.empty(len(x)))
    return z
