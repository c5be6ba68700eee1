"""Sorted p-values beside those that chance would give, all as −log₁₀ p.

Without any effect, the r-th smallest of n independent p-values follows Beta(r, n + 1 − r), whose mean is r / (n + 1).
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import log_ndtr

from .._statistics._significance import signed
from .._types import Floats

_MOST_POINTS = 2000
_BAND_POINTS = 200


class Quantiles(NamedTuple):
    expected: Floats
    observed: Floats


class NullBand(NamedTuple):
    expected: Floats
    low: Floats
    high: Floats


def minus_log10_p(z: Floats, alternative: str) -> Floats:
    """It is computed from z, since p-values below 1e-308 round to zero."""
    log_p = log_ndtr(-signed(z, alternative))
    if alternative == "two-sided":
        log_p += np.log(2)
    log_p /= -np.log(10)
    return log_p


def quantiles(z: Floats, alternative: str) -> Quantiles:
    """The points of a QQ plot. Every small p-value is kept, and the crowd near the origin is thinned."""
    if not len(z):
        return Quantiles(expected=np.zeros(0), observed=np.zeros(0))
    ranks = _geometric_ranks(len(z), _MOST_POINTS)
    by_significance = np.argsort(-signed(z, alternative))
    observed = minus_log10_p(z[by_significance[ranks.astype(int) - 1]], alternative)
    return Quantiles(expected=-np.log10(ranks / (len(z) + 1)), observed=observed)


def null_band(n_tests: int) -> NullBand:
    """The range in which each sorted p-value lies with a chance of 95%, if there is no effect."""
    ranks = _geometric_ranks(n_tests, _BAND_POINTS)
    null = stats.beta(ranks, n_tests + 1 - ranks)
    return NullBand(
        expected=-np.log10(ranks / (n_tests + 1)),
        low=-np.log10(null.ppf(0.975)),
        high=-np.log10(null.ppf(0.025)),
    )


def _geometric_ranks(n_tests: int, most: int) -> Floats:
    return np.unique(np.geomspace(1, n_tests, most).round())
