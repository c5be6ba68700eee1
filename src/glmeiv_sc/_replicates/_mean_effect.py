"""The mean effect over replicates, each of which has an effect of its own.

A replicate's estimate is normal about the mean effect, with its own error and a spread τ between replicates. A few
replicates say little about one pair's τ. So τ has a prior on a grid, which is learned from many genes, and a pair's
interval and p-value are averaged over what its own replicates then leave of that prior. limma and DESeq2 borrow in the
same way, with a prior of one shape. This one can have most genes agree between donors and a few differ widely.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._types import Floats

#: The values of τ, on the scale of the natural log.
SPREADS = np.array([0, 0.03, 0.05, 0.08, 0.12, 0.18, 0.27, 0.4, 0.6, 0.9, 1.4, 2.2])


class AtEachSpread(NamedTuple):
    """Spreads × pairs: the replicates' weighted mean, its variance, and the likelihood of their scatter about it."""

    mean: Floats
    variance: Floats
    likelihood: Floats


def at_each_spread(estimates: Floats, errors: Floats) -> AtEachSpread:
    """Both are replicates × pairs, with NaN where a replicate has no estimate."""
    total, first, second, log_weights = np.zeros((4, len(SPREADS), estimates.shape[1]))
    for value, error in zip(estimates, errors, strict=True):
        is_known = np.isfinite(value + error)
        value, weight = np.where(is_known, value, 0), 1 / (np.where(is_known, error, 1e3) ** 2 + SPREADS[:, None] ** 2)
        total, first, second = total + weight, first + weight * value, second + weight * value**2
        log_weights += np.log(weight)
    logs = (log_weights - np.log(total) - second + first**2 / total) / 2
    return AtEachSpread(first / total, 1 / total, np.exp(logs - logs.max(axis=0)))


def learn_prior(likelihood: Floats, parent: Floats, pull: float, n_steps: int) -> Floats:
    """By EM on some pairs. The `parent` prior counts as `pull` more of them."""
    prior = parent
    for _ in range(n_steps):
        prior = (prior * (likelihood @ (1 / (prior @ likelihood))) + pull * parent) / (likelihood.shape[1] + pull)
    return prior


def mean_effect(
    estimate: Floats, error: Floats, z: Floats, found: AtEachSpread, priors: tuple[Floats, Floats], quantile: float
) -> tuple[Floats, Floats, Floats]:
    """The estimate, the factor on its error, and the score, from those of all cells together, which hold at τ = 0.

    The first of the `priors` is the test's, and the second the interval's.
    """
    of_test, posterior = (own * found.likelihood / (own * found.likelihood).sum(axis=0) for own in priors)
    added = found.variance - found.variance[0]
    between = added / (variance := error**2 + added)
    means = estimate + between * (found.mean - estimate)
    # What the permutation test knows of the counts' skew fades as the replicates' own spread takes over.
    scores = means / np.sqrt(variance) + (1 - between) ** 1.5 * (z - estimate / error)
    sign = np.where((of_test * scores).sum(axis=0) < 0, -1.0, 1.0)
    tail = np.clip((of_test * ndtr(-sign * scores)).sum(axis=0), 1e-300, 0.5)

    centre = (posterior * means).sum(axis=0)
    scales = np.sqrt(variance + (means - centre) ** 2)
    low, high = quantile * scales.min(axis=0), quantile * scales.max(axis=0)
    reach = np.clip(quantile * (posterior * scales).sum(axis=0), low, high)
    for _ in range(3):
        beyond, density = ndtr(-(at := reach / scales)), at * np.exp(-at * at / 2) / np.sqrt(2 * np.pi)
        left = (posterior * beyond).sum(axis=0)
        step = np.log(left / ndtr(-quantile)) * left / (posterior * density).sum(axis=0)
        reach = np.clip(reach * np.exp(np.clip(step, -0.7, 0.7)), low, high)
    return centre, reach / (quantile * error), -sign * ndtri(tail)
