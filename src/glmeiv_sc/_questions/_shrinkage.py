"""Empirical Bayes for effects: each target has its own prior, a peak at 0 and normal laws of several widths."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._types import Floats, Indices

#: Genes move together by chance, so a target's scores may vary this many times as much as they should, and be noise.
_NOISE = np.array([1.0, 1.6])
_N_WIDTHS = 9
#: A prior is learned on a grid of log errors by square roots of scores.
_N_ERRORS, _N_SCORES, _TOP_SCORE = 16, 48, 36.0
#: The prior of all pairs counts as this many pairs in each target's own.
_PARENT = 50.0


class Likelihoods(NamedTuple):
    """What each pair says, as a normal score and the error that goes with it."""

    z: Floats
    error: Floats

    @classmethod
    def of(cls, estimate: Floats, std_error: Floats, z: Floats) -> "Likelihoods":
        """A few UMIs give an estimate far from normal, but their test holds. So the error is estimate over score."""
        return cls(z, np.sqrt((estimate**2 + std_error**2 / 4) / (z**2 + 1 / 4)) + 1e-12)


def _likelihoods(own: Likelihoods, widths: Floats) -> tuple[Floats, Floats]:
    """Laws × pairs, up to a factor for each pair; and the share of a score that each width takes as true."""
    ratios = (widths[:, None].astype(own.z.dtype) / own.error) ** 2
    variances = np.vstack([np.outer(_NOISE, np.ones(len(own.z))), 1 + ratios], dtype=own.z.dtype)
    logs = -0.5 * own.z**2 / variances
    return np.exp(np.maximum(logs - logs.max(axis=0), -60)) / np.sqrt(variances), ratios / (1 + ratios)


def _learn(counts: Floats, likelihoods: Floats, parent: Floats, n_rounds: int) -> Floats:
    """Sets × laws, by EM. `counts` is sets × the grid's points."""
    priors = np.tile(parent / parent.sum(), (len(counts), 1))
    for _ in range(n_rounds):
        priors = priors * (counts / (priors @ likelihoods) @ likelihoods.T) + parent
        priors /= priors.sum(axis=1, keepdims=True)
    return priors


class PriorGrid(NamedTuple):
    widths: Floats
    log_errors: Floats

    @classmethod
    def of(cls, sample: Likelihoods, largest: float) -> "PriorGrid":
        """An effect well below the best pairs' errors is as good as none, and is left to the peak."""
        low, narrowest, high = np.quantile(sample.error, [0, 0.05, 1])
        widths = np.geomspace(narrowest, max(largest, 2 * narrowest), _N_WIDTHS)
        return cls(widths, np.linspace(np.log(max(low, narrowest / 10)), np.log(high) + 0.01, _N_ERRORS))

    def tally(self, own: Likelihoods) -> Indices:
        across = np.minimum(np.sqrt(np.abs(own.z) / _TOP_SCORE) * _N_SCORES, _N_SCORES - 1).astype(int)
        down = np.searchsorted((self.log_errors[1:] + self.log_errors[:-1]) / 2, np.log(own.error))
        return np.bincount(down * _N_SCORES + across, minlength=_N_ERRORS * _N_SCORES)

    def priors(self, counts: Floats, n_sharing: int) -> Floats:
        """For each set's `tally`, its own prior and the common one, on which the first `n_sharing` sets lean."""
        scores = ((np.arange(_N_SCORES) + 0.5) / _N_SCORES) ** 2 * _TOP_SCORE
        points = Likelihoods(np.tile(scores, _N_ERRORS), np.exp(self.log_errors).repeat(_N_SCORES))
        likelihoods = _likelihoods(points, self.widths)[0][:, (is_used := counts.any(axis=0))]
        counts, start = counts[:, is_used], np.r_[1.5, 0.5, np.full(_N_WIDTHS, 0.5 / _N_WIDTHS)]
        common, *apart = _learn(
            np.vstack([counts[:n_sharing].sum(axis=0), counts[n_sharing:]]), likelihoods, start, 400
        )
        # One target may do what no other does.
        own = _learn(counts[:n_sharing], likelihoods, _PARENT * common + start / 50, 100)
        return np.array([*([prior, common] for prior in own), *([prior, prior] for prior in apart)])

    def posterior(self, own: Likelihoods, priors: Floats) -> tuple[Floats, Floats]:
        """The posterior mean over the estimate, and the chance that the effect is 0 or has the other sign.

        A program of genes that moves by chance misleads one target's prior, but not that of all targets. So the chance
        is the larger of the two.
        """
        likelihoods, kept = _likelihoods(own, self.widths)
        priors, n = priors.astype(likelihoods.dtype), len(_NOISE)
        totals, some = priors @ likelihoods, likelihoods[n:]
        wrong = priors[:, :n] @ likelihoods[:n] + priors[:, n:] @ (some * ndtr(-np.abs(own.z) * np.sqrt(kept)))
        return priors[0, n:] @ (some * kept) / totals[0], np.minimum((wrong / totals).max(axis=0), 1)
