"""The tail of a sum of random draws from a pool of residuals, for many pools at once.

With K the sum's cumulant generating function, the saddlepoint is the tilt θ at which K′(θ) = x. Barndorff-Nielsen's
formula then gives the normal score of the chance that the sum exceeds x:

    z = w + log(u / w) / w,    with w = √(2(θx − K(θ))) and u = θ √K″(θ)

K would need every residual, so a law of five places with the same low moments stands in for the pool. These functions
run on arrays when Python calls them, and on lanes in a kernel.
"""

from typing import Any, NamedTuple

import numpy as np

from .._jit import leaf, scalar
from .._types import Values

_N_PLACES = 5
_MAX_STEPS = 40
#: The search ends with a step that is below this share of the tilt, of the law's reach, and of the sum.
_TOLERANCE = 0.05
#: A Poisson law ends where its skew is -1, so the start of the search assumes no less than this.
_LEAST_SKEW = -0.8
#: The formula is 0 / 0 at the mean, so x is at least this many standard deviations from it.
_MIN_DISTANCE = 0.02
#: With this u the formula gives Chernoff's bound.
_CHERNOFF = 0.4


class Pool(NamedTuple):
    """The residuals that a shuffle draws from. A cell counts s(1 − s), with s the target's share of its batch."""

    n: Values
    #: The sum of the residuals' variances under the model.
    weight: Values
    #: The sums of the residuals and of their squares.
    first: Values
    second: Values
    #: The cells with a UMI.
    detected: Values
    #: The sums of the powers 0 to 3 of the positive residuals, up to the edge of the long tail.
    up_0: Values
    up_1: Values
    up_2: Values
    up_3: Values
    #: The same for the residuals beyond that edge.
    far_0: Values
    far_1: Values
    far_2: Values
    far_3: Values


class Law(NamedTuple):
    """Five places stand for a pool: a normal one for the residuals up to 0, and two for each of its other parts."""

    masses: Any
    #: About the pool's mean.
    places: Any
    #: The first place's variance.
    spread: Values
    #: The places beyond these have no mass.
    n_places: int


class TwoPoints(NamedTuple):
    lower_mass: Values
    upper_mass: Values
    lower: Values
    upper: Values


class Cumulants(NamedTuple):
    """K, K′ and K″ at some tilt."""

    value: Values
    slope: Values
    curvature: Values


@scalar
def _two_points(n: Values, first: Values, second: Values, third: Values) -> TwoPoints:
    """The two masses and places that have these sums of the powers 0 to 3."""
    has_cells = n > 1e-9
    per_cell = np.where(has_cells, 1 / n, 0.0)
    mean = first * per_cell
    variance = np.maximum(second * per_cell - mean * mean, 1e-6 * mean * mean + 1e-30)
    third_moment = third * per_cell - mean * (mean * mean + 3 * variance)
    # The places lie at `reach` on either side of a midpoint, which is `offset` from the mean.
    offset = 0.5 * third_moment / variance
    reach = np.sqrt(offset * offset + variance)
    upper_share = 0.5 - 0.5 * offset / reach
    mass = np.where(has_cells, n, 0.0)
    return TwoPoints(
        lower_mass=mass * (1 - upper_share),
        upper_mass=mass * upper_share,
        lower=mean + offset - reach,
        upper=mean + offset + reach,
    )


@scalar
def _law(pool: Pool) -> Law:
    up = _two_points(pool.up_0, pool.up_1, pool.up_2, pool.up_3)
    far = _two_points(pool.far_0, pool.far_1, pool.far_2, pool.far_3)
    # If all counts are equal, rounding may put every residual above 0. The normal place is still needed then.
    n_low = np.maximum(pool.n - pool.up_0 - pool.far_0, 0.01 * pool.n)
    per_cell = 1 / (n_low + pool.up_0 + pool.far_0)
    centre = pool.first * per_cell
    low = (pool.first - pool.up_1 - pool.far_1) / n_low
    low_square = np.maximum(pool.second - pool.up_2 - pool.far_2 - n_low * low * low, 0)
    # A trace of the model's variance keeps rounding errors from being findings.
    spread = low_square / n_low + 1e-3 * pool.weight * per_cell

    # A part without cells must not have the outermost place.
    has_up = up.lower_mass + up.upper_mass > 0
    has_far = far.lower_mass + far.upper_mass > 0
    return Law(
        masses=(
            n_low * per_cell,
            up.lower_mass * per_cell,
            up.upper_mass * per_cell,
            far.lower_mass * per_cell,
            far.upper_mass * per_cell,
        ),
        places=(
            low - centre,
            np.where(has_up, up.lower, low) - centre,
            np.where(has_up, up.upper, low) - centre,
            np.where(has_far, far.lower, low) - centre,
            np.where(has_far, far.upper, low) - centre,
        ),
        spread=spread,
        n_places=_N_PLACES if np.any(has_far) else _N_PLACES - 2,
    )


@scalar
def _cumulants(law: Law, tilt: Values, n_draws: Values, step: Values) -> Cumulants:
    """Those of the sum of `n_draws` draws from the law, each times `step`."""
    draw_tilt = tilt * step
    of_normal = (law.places[0] + 0.5 * law.spread * draw_tilt) * draw_tilt
    # The exponents are taken relative to the largest, so that none overflows.
    largest = of_normal
    for point in range(1, _N_PLACES):
        largest = np.maximum(largest, law.places[point] * draw_tilt)

    total = law.masses[0] * np.exp(of_normal - largest)
    place = law.places[0] + law.spread * draw_tilt
    first = total * place
    second = total * (law.spread + place * place)
    for point in range(1, _N_PLACES):
        if point == law.n_places:
            break
        place = law.places[point]
        mass = law.masses[point] * np.exp(place * draw_tilt - largest)
        total = total + mass
        first = first + mass * place
        second = second + mass * place * place

    per_total = 1 / total
    mean = first * per_total
    variance = np.maximum(second * per_total - np.square(mean), 0)
    return Cumulants(
        value=n_draws * (largest + np.log(total)),
        slope=n_draws * step * mean,
        curvature=n_draws * step * step * variance,
    )


@scalar
def _moments(law: Law) -> tuple[Values, Values]:
    """The variance of one draw, and the third moment of its places."""
    second = law.masses[0] * law.spread
    third = 0 * second
    for point in range(_N_PLACES):
        square = law.masses[point] * np.square(law.places[point])
        second = second + square
        third = third + square * law.places[point]
    return second, third


@scalar
def _last_step(x: Values, tilt: Values, at_tilt: Cumulants, variance: Values) -> tuple[Values, Values, Values]:
    """θ, θx − K(θ) and K″(θ), from a tilt that is near. K″ is taken to go on rising with K′ as it has since 0."""
    short = x - at_tilt.slope
    newton_step = short / at_tilt.curvature
    growth = newton_step * (at_tilt.curvature - variance) / at_tilt.slope
    # K″ may have turned since 0, but so short a step cannot change it by more than this.
    growth = np.minimum(np.maximum(growth, -_TOLERANCE), _TOLERANCE)
    rate = tilt * x - at_tilt.value + 0.5 * newton_step * short * (1 - growth / 3)
    return tilt + newton_step * (1 - 0.5 * growth), rate, at_tilt.curvature * (1 + growth)


@scalar
def _saddlepoint(
    x: Values, law: Law, sizes: Any, steps: Any, tilt: Values, variance: Values
) -> tuple[Values, Values, Values]:
    """θ, θx − K(θ) and K″(θ), by Newton's method from `tilt`. A step that leaves the root's bracket is a bisection."""
    below = 0 * x
    above = x + np.inf
    last_tilt = tilt
    # Over this much tilt, the mass of the outermost place grows by two thirds. With a wild cell that is very little.
    outermost = np.maximum(np.abs(law.places[2]), np.abs(law.places[4]))
    reach = 0.5 / (outermost * np.maximum(np.abs(steps[0]), np.abs(steps[1])) + 1e-100)
    for _ in range(_MAX_STEPS):
        one_side = _cumulants(law, tilt, sizes[0], steps[0])
        other_side = _cumulants(law, tilt, sizes[1], steps[1])
        slope = one_side.slope + other_side.slope
        at_tilt = Cumulants(one_side.value + other_side.value, slope, one_side.curvature + other_side.curvature)
        is_far = np.abs(x - slope) >= _TOLERANCE * np.minimum(np.minimum(tilt, reach) * at_tilt.curvature, slope)
        if not np.any(is_far):
            break

        is_past = slope > x
        below = np.where(is_past, below, tilt)
        above = np.where(is_past, tilt, above)
        # Past the root the slope grows exponentially, so Newton's method is applied to its log.
        step = np.where(is_past, slope * np.log(x / np.maximum(slope, x)), x - slope) / at_tilt.curvature
        ahead = np.minimum(tilt + step, 4 * tilt)
        ahead = np.where((ahead >= below) & (ahead <= above), ahead, 0.5 * (below + above))
        # A tilt that is near stays, and so gives the same again.
        last_tilt = tilt
        tilt = np.where(is_far, ahead, tilt)

    root_tilt, rate, curvature = _last_step(x, tilt, at_tilt, variance)
    # Beyond the end of the law there is no root, and the last tilt gives a bound.
    bound = last_tilt * x - at_tilt.value
    return (
        np.where(is_far, tilt, root_tilt),
        np.where(is_far, bound, rate),
        np.where(is_far, at_tilt.curvature, curvature),
    )


@leaf
def tail_score(x: Values, pool: Pool, sizes: Any, steps: Any, unit: Values) -> Values:
    """The normal score of the mid-p of a sum `x` > 0.

    The sum has two sides. Each has its number of draws from the pool in `sizes`, and what they are multiplied by in
    `steps`. `unit` is what one more UMI adds to the sum.
    """
    law = _law(pool)
    second, third = _moments(law)
    one_square = sizes[0] * np.square(steps[0])
    other_square = sizes[1] * np.square(steps[1])
    variance = (one_square + other_square) * second
    x = np.maximum(x, _MIN_DISTANCE * np.sqrt(variance))

    # The search starts at the saddlepoint of a Poisson law with the same variance and skew.
    cubes = one_square * steps[0] + other_square * steps[1]
    skew = np.maximum(x * cubes * third / np.square(variance), _LEAST_SKEW)
    skew = np.where(np.abs(skew) < 1e-9, 1e-9, skew)
    tilt, rate, curvature = _saddlepoint(x, law, sizes, steps, x / variance * np.log(1 + skew) / skew, variance)

    # Counts come in jumps, whose size shows in how fast the variance grows with the tilt. Where it shrinks they are
    # single UMIs. For a mid-p on such a lattice, the θ in u becomes 2 tanh(θ × jump / 2) / jump.
    jump = np.abs(curvature - variance) / x + 1e-12
    jump = np.where(curvature < variance, np.minimum(jump, unit + 1e-12), jump)
    tanh = np.where(tilt * jump < 1e-4, 0.5 * tilt * jump, 1 - 2 / (np.exp(tilt * jump) + 1))

    root = np.sqrt(2 * np.maximum(rate, 1e-12))
    # Where the law ends, the curvature vanishes and the correction would have no bound.
    wald = np.maximum(2 * tanh / jump * np.sqrt(curvature), np.minimum(root, _CHERNOFF))
    return np.maximum(root + np.log(wald / root) / root, 0)
