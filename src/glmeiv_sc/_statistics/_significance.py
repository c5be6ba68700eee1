"""From normal scores to p-values, and from natural logs to the scale that figures and tables show."""

import math
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from .._types import Floats


def signed(z: Floats, alternative: str) -> Floats:
    """The scores, turned so that a larger one is more significant."""
    if alternative == "two-sided":
        return np.abs(z)
    return -z if alternative == "less" else z


def p_values(z: Floats, alternative: str) -> Floats:
    """The normal tail beyond each score. It is computed in place, since there may be a score for every pair."""
    p = -signed(z, alternative)
    ndtr(p, out=p)
    if alternative == "two-sided":
        p *= 2
    return p


def adjust(p: Floats) -> Floats:
    """Benjamini-Hochberg, over the n pairs that have a p-value: the least n p / rank from each p-value upward.

    The result is a step function with few steps, so only values are sorted. Their order would cost ten times as much.
    """
    ascending = np.sort(p, axis=None)
    n_tests = np.searchsorted(ascending, np.nan)
    ascending = ascending[:n_tests]

    # One array holds the ranks, then p / rank, and then the least of those from each place upward.
    bounds = np.arange(1.0, n_tests + 1)
    np.divide(ascending, bounds, out=bounds)
    np.minimum.accumulate(bounds[::-1], out=bounds[::-1])

    step_ends = np.flatnonzero(np.r_[bounds[1:] != bounds[:-1], True][:n_tests])
    steps = ascending[step_ends]
    # A missing p-value sorts beyond the last step.
    levels = np.r_[np.minimum(bounds[step_ends] * len(bounds), 1), np.nan]
    del ascending, bounds
    return levels[np.searchsorted(steps, p)]


def p_difference(estimate: Floats, error: Floats, z: Floats, n_groups: int) -> Floats:
    """Cochran's test that a pair has one effect in all groups that have an estimate. Its groups are adjacent rows.

    With estimates b and weights w = 1 / error², Q = Σwb² − (Σwb)² / Σw is χ² on one degree of freedom fewer than
    there are estimates. No effect at all is one way to have the same effect, so Q is capped at Σz². That holds back
    an estimate that rests on one burst of counts, which its z allows for and its error does not.
    """

    def by_group(values: Floats) -> Floats:
        # Groups come first, so that each step of a sum runs over all pairs at once.
        return values.reshape(-1, n_groups, *values.shape[1:]).swapaxes(0, 1)

    estimates = by_group(estimate)
    shape = estimates.shape[1:]
    total_weight = np.zeros(shape)
    weighted_sum = np.zeros(shape)
    weighted_squares = np.zeros(shape)
    freedom = np.full(shape, -1)
    with np.errstate(all="ignore"):
        for group_estimate, group_error in zip(estimates, by_group(error), strict=True):
            is_known = np.isfinite(group_estimate + group_error)
            value = np.where(is_known, group_estimate, 0)
            weight = np.where(is_known, 1 / group_error.astype(float) ** 2, 0)
            total_weight += weight
            weighted_sum += weight * value
            weighted_squares += weight * value * value
            freedom += is_known
        cochran = weighted_squares - weighted_sum * weighted_sum / total_weight
        cochran = np.clip(cochran, 0, np.nansum(by_group(z) ** 2, axis=0))

    # With one degree of freedom, the normal tail is ten times as fast as that of χ².
    p = np.where(freedom == 1, 2 * ndtr(-np.sqrt(cochran)), np.nan)
    several = freedom > 1
    p[several] = chdtrc(freedom[several], cochran[several])
    return np.repeat(p.T, n_groups, axis=-1).T


def in_log2(effect: Any) -> Any:
    """A natural log fold change, as a log to the base 2."""
    return effect / math.log(2)
