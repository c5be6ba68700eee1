"""From normal scores to p-values, and from natural logs to the scale that figures and tables show."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from .._types import Floats

#: There may be a p-value for every pair of a genome, so they are worked on so many at a time.
PIECE = 100_000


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


class Adjustment(NamedTuple):
    """Benjamini-Hochberg, over the n pairs that have a p-value: the least n p / rank from each p-value upward.

    That is a step function with few steps, so only values are sorted. Their order would cost ten times as much.
    """

    #: The largest p-value of each step, and its level. A missing p-value sorts beyond the last, and has a level too.
    ends: Floats
    levels: Floats

    @classmethod
    def sorting(cls, p: Floats) -> "Adjustment":
        """From all p-values, in a vector that is sorted in place. No other of its size is needed."""
        p.sort()
        n_tests = int(np.searchsorted(p, np.nan))
        ends = [np.array([np.inf])]
        levels = [np.array([1.0, np.nan])]
        lowest = 1.0
        for stop in range(n_tests, 0, -PIECE):
            start = max(stop - PIECE, 0)
            descending = p[start:stop][::-1]
            bounds = np.minimum.accumulate(np.r_[lowest, descending / np.arange(stop, start, -1.0) * n_tests])
            steps = np.flatnonzero(bounds[1:] < bounds[:-1])[::-1]
            ends.insert(0, descending[steps])
            levels.insert(0, bounds[steps + 1])
            lowest = bounds[-1]
        return cls(np.concatenate(ends), np.concatenate(levels))

    def of(self, p: Floats) -> Floats:
        return self.levels[np.searchsorted(self.ends, p)]


def adjust(p: Floats) -> Floats:
    return Adjustment.sorting(np.array(p).ravel()).of(p)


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
