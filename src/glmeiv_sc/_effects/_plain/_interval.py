"""Step 5: the estimate, which is log(carriers / controls), its error and its interval.

    error² = (carriers' variance × their spread + controls' variance × their spread) / certainty

The variances are the model's, and a side's spread is its observed variance over the model's. With many UMIs the
interval is Wald's. With few it is skewed as the profile likelihood is, and with none on one side it has only one end.
"""

from typing import NamedTuple

import numpy as np

from ..._jit import leaf, scalar
from ..._statistics import _rules as rules
from ..._types import Values
from ._pair import Maximum, Score

# Which variance the errors follow. These are plain integers, so that kernels can take them.
#: The model's, which makes both spreads 1.
MODEL = 0
#: Each side's own, with safeguards for few cells. The controls' long tail counts on both sides.
OBSERVED = 1
#: Each side's own, as it is.
SANDWICH = 2

#: Carriers whose log level has a larger variance have less than a quarter of a UMI.
_NO_UMI_VARIANCE = 4
#: That of the log of half a UMI.
_HALF_UMI_ERROR = 2**0.5
#: On the boundary, the other side's log level is taken to have at most this variance.
_MAX_NOISE = 10


class Interval(NamedTuple):
    estimate: Values
    std_error: Values
    ci_low: Values
    ci_high: Values
    #: The error over the model's.
    inflation: Values
    #: 1 where the interval is skewed as a profile is, and otherwise 0.
    profiled: Values
    #: 1 where one side has no UMIs, and otherwise 0.
    on_boundary: Values


@scalar
def _for_each(value: float, pairs: Values) -> Values:
    """`np.full_like`, in a form that kernels can compile."""
    return value + 0 * pairs


@scalar
def _profile_reach(wald_reach: Values, skew: Values) -> Values:
    """How far a profile interval reaches: the likelihood is nearly normal in the fold change to the power `skew`."""
    is_straight = np.abs(skew) < 1e-6
    if not np.any(~is_straight):
        return wald_reach
    return np.where(is_straight, wald_reach, np.log(np.maximum(1 + skew * wald_reach, 0)) / skew)


@scalar
def _about_maximum(maximum: Maximum, controls_spread: Values, quantile: float, errors: int) -> Interval:
    """The interval where both sides have UMIs."""
    of_carriers = maximum.carriers_variance
    of_controls = maximum.controls_variance
    variance = of_carriers + of_controls
    n_carriers = np.maximum(maximum.n_perturbed, 2)
    carriers_spread = maximum.carriers_spread * n_carriers / (n_carriers - 1)

    n_errors = _for_each(quantile, n_carriers)
    if errors == OBSERVED:
        # Few cells seldom show a long tail, so carriers that seem steadier than the model are only half believed.
        carriers_spread = np.maximum(carriers_spread, controls_spread + np.minimum(carriers_spread - 1, 0) / 2)
        # Student's correction, for the part of the variance that rests on the carriers alone.
        carriers_alone = np.maximum(1 - controls_spread / carriers_spread, 0)
        n_errors *= 1 + (quantile**2 + 1) * carriers_alone * of_carriers / variance * (of_carriers + 1 / n_carriers)

    if errors == MODEL:
        inflation = _for_each(1.0, n_carriers)
    else:
        inflation = np.sqrt((of_carriers * carriers_spread + of_controls * controls_spread) / variance)
    has_few_umis = variance > rules.MAX_WALD_ERROR**2 * maximum.certainty
    is_profiled = has_few_umis | (maximum.n_perturbed < rules.MIN_WALD_CELLS)
    # Few UMIs make an error below the model's meaningless.
    inflation = np.where(is_profiled, np.maximum(inflation, 1), inflation)

    estimate = np.log(maximum.carriers / maximum.controls)
    error = inflation * np.sqrt(variance / maximum.certainty)
    asymmetry = (1 - 2 * maximum.saturation) * of_carriers * of_carriers - of_controls * of_controls
    skew = np.where(is_profiled, asymmetry / (3 * variance * variance), 0.0)
    return Interval(
        estimate=estimate,
        std_error=error,
        ci_low=estimate + _profile_reach(-n_errors * error, skew),
        ci_high=estimate + _profile_reach(n_errors * error, skew),
        inflation=inflation,
        profiled=np.where(is_profiled, 1.0, 0.0),
        on_boundary=_for_each(0.0, n_carriers),
    )


@scalar
def _on_boundary(
    score: Score, maximum: Maximum, is_fall: Values, controls_spread: Values, quantile: float, errors: int
) -> tuple[Values, Values]:
    """The estimate and the interval's one finite end, where a side has no UMIs. In a fall, that is the carriers'.

    The maximum is then at infinity, and half a UMI stands in for the count of 0.
    """
    sign = np.where(is_fall, -1.0, 1.0)
    burst = _for_each(1.0, sign)
    # The interval ends where having no UMIs has the chance exp(−surprise). This is the profile likelihood's choice.
    surprise = 0.5 * quantile**2
    if errors == OBSERVED:
        # UMIs that come in bursts are as easily missed as the bursts are, so a burst counts as one.
        burst = np.where(is_fall, controls_spread, 1.0)
        # This makes that chance 5% for a 95% interval, which takes 3 expected UMIs. The likelihood alone says 1.9.
        surprise += np.log(np.sqrt(np.pi / 32) * (3 * quantile + np.sqrt(quantile**2 + 8)))

    # What the empty side would have had without an effect, and the variance of the log of that.
    of_carriers = score.expected * maximum.controls
    of_controls = maximum.carriers / maximum.controls / maximum.controls_variance
    expected = np.where(is_fall, of_carriers, of_controls) / burst
    noise = np.where(is_fall, maximum.controls_variance, maximum.carriers_variance)
    noise = np.minimum(noise * burst, _MAX_NOISE)
    end = sign * np.log(expected * noise / (np.exp(surprise * noise) - 1))

    # The estimate is log(expected / ½), bent so that it never changes sign.
    square = 4 * expected * expected
    # The second form takes over where the first would round to 0.
    estimate = sign * np.maximum(np.log(1 + square), square / (1 + square)) / 2
    return estimate, end


@leaf
def interval(score: Score, maximum: Maximum, leverage: Values, quantile: float, errors: int) -> Interval:
    """`quantile` is the normal one of the interval's level, and `errors` is `MODEL`, `OBSERVED` or `SANDWICH`."""
    controls_spread = maximum.controls_spread / (1 - leverage)
    if errors == OBSERVED:
        controls_spread = np.maximum(controls_spread, 1)
    usual = _about_maximum(maximum, controls_spread, quantile, errors)

    # The carriers also have no UMIs if theirs are all in doubtful cells, and the fit gives those to the controls.
    are_emptied = maximum.carriers_variance > _NO_UMI_VARIANCE
    is_fall = (score.seen <= 0) | (are_emptied & (maximum.controls_variance < maximum.carriers_variance))
    has_empty_side = is_fall | (maximum.controls_variance > rules.BOUNDARY_ERROR**2)
    if not np.any(has_empty_side):
        return usual
    estimate, end = _on_boundary(score, maximum, is_fall, controls_spread, quantile, errors)
    return Interval(
        estimate=np.where(has_empty_side, estimate, usual.estimate),
        std_error=np.where(has_empty_side, _HALF_UMI_ERROR, usual.std_error),
        ci_low=np.where(has_empty_side, np.where(is_fall, -np.inf, end), usual.ci_low),
        ci_high=np.where(has_empty_side, np.where(is_fall, end, np.inf), usual.ci_high),
        inflation=np.where(has_empty_side, 1.0, usual.inflation),
        profiled=np.where(has_empty_side, 1.0, usual.profiled),
        on_boundary=np.where(has_empty_side, 1.0, 0.0),
    )


@scalar
def unmixed(effect: Values, missed: Values, diluted: float) -> tuple[Values, Values]:
    """An effect that allows for cells on the wrong side, and what its error must be divided by.

    The share `missed` of the controls carry the target unseen. The share `diluted` of the carriers' UMIs are from the
    guide-free halves of doublets. With F the fold change that was seen, the true one is

        F × (1 − diluted / F) / (1 − diluted) × (1 − missed) / (1 − missed × F)

    Neither correction may be more than a factor of two.
    """
    fold = np.exp(np.minimum(np.maximum(effect, -100), 100))
    true_in_carriers = np.maximum(1 - diluted / fold, 0.5)
    true_in_controls = np.maximum(1 - missed * fold, 0.5)
    correction = true_in_carriers * (1 - missed) / (true_in_controls * (1 - diluted))
    return effect + np.log(correction), true_in_carriers * true_in_controls


class Finding(NamedTuple):
    """An estimate with its interval and its test."""

    estimate: Values
    std_error: Values
    ci_low: Values
    ci_high: Values
    z: Values


@scalar
def follow_the_test(found: Finding, quantile: float) -> Finding:
    """Let an interval reach no effect if the test cannot rule that out.

    The test knows the controls' bursts better than an error can. For a normal estimate this changes nothing.
    """
    end = found.estimate * (np.abs(found.z) / quantile - 1)
    is_weak = np.abs(found.z) < 2 * quantile
    return Finding(
        estimate=found.estimate,
        std_error=found.std_error,
        ci_low=np.where(is_weak, np.minimum(found.ci_low, end), found.ci_low),
        ci_high=np.where(is_weak, np.maximum(found.ci_high, end), found.ci_high),
        z=found.z,
    )


@scalar
def either_reading(
    found: Finding, null_error: Values, slope: Values, shift: Values, shift_error: Values, quantile: float
) -> Finding:
    """Let the interval and the test hold whether or not the slope on depth acts on a target's shift in size.

    Shrunken cells may have more ambient RNA, as small cells do, or be the same cells with fewer UMIs. The data cannot
    say. The estimate is for the second reading, and the first would take slope × shift from it. A part of the shift is
    chance, for which the slope no longer corrects, so its error counts too.
    """
    estimate = found.estimate
    gap = -slope * shift
    noise = np.abs(slope) * np.minimum(shift_error, np.abs(shift))
    stretch = np.sqrt(1 + np.square(noise / found.std_error))
    # The test is that of the reading with the smaller effect.
    share_in_both = np.minimum(np.maximum(1 + gap / (estimate + 1e-100), 0), 1)
    return Finding(
        estimate=estimate,
        # The error grows as the interval has.
        std_error=found.std_error * stretch + np.abs(gap) / (2 * quantile),
        ci_low=estimate + stretch * (found.ci_low - estimate) + np.minimum(gap, 0),
        ci_high=estimate + stretch * (found.ci_high - estimate) + np.maximum(gap, 0),
        z=found.z * share_in_both / np.sqrt(1 + np.square(noise / null_error)),
    )
