"""From normal scores to p-values, and from natural logs to the scale that figures and tables show."""

import math
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from .._types import Floats


def signed(z: Floats, alternative: str) -> Floats:
    """The scores, turned so that a larger one is more significant."""
    return np.abs(z) if alternative == "two-sided" else -z if alternative == "less" else z


def p_values(z: Floats, alternative: str) -> Floats:
    p = -signed(z, alternative)
    return np.multiply(ndtr(p, out=p), 1 + (alternative == "two-sided"), out=p)


def adjust(p: Floats) -> Floats:
    """Benjamini-Hochberg, over the pairs that have a p-value.

    The result is a step function with few steps, so only values are sorted. Their order would cost ten times as much.
    """
    ascending = np.sort(p, axis=None)
    ascending = ascending[: np.searchsorted(ascending, np.nan)]
    bounds = np.arange(1.0, len(ascending) + 1)
    np.divide(ascending, bounds, out=bounds)
    np.minimum.accumulate(bounds[::-1], out=bounds[::-1])
    last = np.flatnonzero(np.r_[bounds[1:] != bounds[:-1], True][: len(bounds)])
    steps, levels = ascending[last], np.r_[np.minimum(bounds[last] * len(bounds), 1), np.nan]
    del ascending, bounds
    return levels[np.searchsorted(steps, p)]


def p_difference(estimate: Floats, error: Floats, z: Floats, n_groups: int) -> Floats:
    """Cochran's test that a pair has one effect in all groups that have an estimate. Its groups are neighbours.

    No effect at all is one way to have the same effect, so the evidence of a difference is at most Σz². That holds
    back an estimate that rests on one burst, whose z knows better than its error.
    """
    # Groups come first, so that each step of a sum runs over all pairs at once.
    values, errors, z = (own.reshape(-1, n_groups, *own.shape[1:]).swapaxes(0, 1) for own in (estimate, error, z))
    (total, first, second), freedom = np.zeros((3, *values.shape[1:])), np.full(values.shape[1:], -1)
    with np.errstate(all="ignore"):
        for value, own in zip(values, errors, strict=True):
            is_known = np.isfinite(value + own)
            value, weight = np.where(is_known, value, 0), np.where(is_known, 1 / own.astype(float) ** 2, 0)
            total, first, second = total + weight, first + weight * value, second + weight * value * value
            freedom += is_known
        distance = np.clip(second - first * first / total, 0, np.nansum(z**2, axis=0))
    p = np.where(freedom == 1, 2 * ndtr(-np.sqrt(distance)), np.nan)
    # With one degree of freedom this would be ten times slower.
    p[freedom > 1] = chdtrc(freedom[freedom > 1], distance[freedom > 1])
    return np.repeat(p.T, n_groups, axis=-1).T


def in_log2(effect: Any) -> Any:
    return effect / math.log(2)
