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
#: The error of a replicate that has no estimate.
_NO_INFORMATION = 1e3
_NEWTON_STEPS = 3


class AtEachSpread(NamedTuple):
    """Spreads × pairs: the replicates' weighted mean, its variance, and the likelihood of their scatter about it."""

    mean: Floats
    variance: Floats
    likelihood: Floats


class MeanEffect(NamedTuple):
    estimate: Floats
    #: What the error and the interval of all cells together are multiplied by.
    widening: Floats
    z: Floats


def at_each_spread(estimates: Floats, errors: Floats) -> AtEachSpread:
    """Both are replicates × pairs, with NaN where a replicate has no estimate.

    With the weights w = 1 / (error² + τ²), the restricted likelihood is √(Πw / Σw) × exp(−Σw(estimate − mean)² / 2).
    """
    total_weight, first, second, log_weights = np.zeros((4, len(SPREADS), estimates.shape[1]))
    for estimate, error in zip(estimates, errors, strict=True):
        is_known = np.isfinite(estimate + error)
        value = np.where(is_known, estimate, 0)
        weight = 1 / (np.where(is_known, error, _NO_INFORMATION) ** 2 + SPREADS[:, None] ** 2)
        total_weight += weight
        first += weight * value
        second += weight * value**2
        log_weights += np.log(weight)
    log_likelihood = (log_weights - np.log(total_weight) - second + first**2 / total_weight) / 2
    return AtEachSpread(
        mean=first / total_weight,
        variance=1 / total_weight,
        likelihood=np.exp(log_likelihood - log_likelihood.max(axis=0)),
    )


def learn_prior(likelihood: Floats, parent: Floats, pull: float, n_steps: int) -> Floats:
    """The prior of τ, by EM on a spreads × pairs `likelihood`. The `parent` prior counts as `pull` more pairs."""
    n_pairs = likelihood.shape[1]
    prior = parent
    for _ in range(n_steps):
        pairs_at_each_spread = prior * (likelihood @ (1 / (prior @ likelihood)))
        prior = (pairs_at_each_spread + pull * parent) / (n_pairs + pull)
    return prior


def _posterior(prior: Floats, likelihood: Floats) -> Floats:
    joint = prior * likelihood
    return joint / joint.sum(axis=0)


def _mixed_score(scores: Floats, posterior: Floats) -> Floats:
    """The normal score of the tail that is the posterior's average of the tails at each spread."""
    sign = np.where((posterior * scores).sum(axis=0) < 0, -1.0, 1.0)
    tail = (posterior * ndtr(-sign * scores)).sum(axis=0)
    return -sign * ndtri(np.clip(tail, 1e-300, 0.5))


def _mixed_reach(scales: Floats, posterior: Floats, quantile: float) -> Floats:
    """The distance beyond which a mixture of normal laws with these `scales` has the tail of a normal `quantile`.

    It is found by Newton's method, on the logs of the distance and of the tail.
    """
    shortest = quantile * scales.min(axis=0)
    longest = quantile * scales.max(axis=0)
    reach = np.clip(quantile * (posterior * scales).sum(axis=0), shortest, longest)
    for _ in range(_NEWTON_STEPS):
        z = reach / scales
        tail = (posterior * ndtr(-z)).sum(axis=0)
        slope = (posterior * (z * np.exp(-z * z / 2) / np.sqrt(2 * np.pi))).sum(axis=0)
        step = np.log(tail / ndtr(-quantile)) * tail / slope
        # No step changes the distance by more than a factor of two.
        reach = np.clip(reach * np.exp(np.clip(step, -0.7, 0.7)), shortest, longest)
    return reach


def mean_effect(
    estimate: Floats,
    error: Floats,
    z: Floats,
    replicates: AtEachSpread,
    *,
    test_prior: Floats,
    interval_prior: Floats,
    quantile: float,
) -> MeanEffect:
    """From the `estimate`, `error` and `z` of all cells together, which hold at τ = 0.

    At a larger τ the variance grows as that of the replicates' weighted mean does. The estimate moves toward that mean
    by the share of the variance that then lies between replicates.
    """
    added_variance = replicates.variance - replicates.variance[0]
    variance = error**2 + added_variance
    share_between = added_variance / variance
    means = estimate + share_between * (replicates.mean - estimate)

    # What the permutation test knows of the counts' skew fades as the replicates' own spread takes over.
    scores = means / np.sqrt(variance) + (1 - share_between) ** 1.5 * (z - estimate / error)

    posterior = _posterior(interval_prior, replicates.likelihood)
    centre = (posterior * means).sum(axis=0)
    reach = _mixed_reach(np.sqrt(variance + (means - centre) ** 2), posterior, quantile)
    return MeanEffect(
        estimate=centre,
        widening=reach / (quantile * error),
        z=_mixed_score(scores, _posterior(test_prior, replicates.likelihood)),
    )
