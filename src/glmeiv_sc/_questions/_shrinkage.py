"""Empirical Bayes for effects: each target has its own prior, a peak at 0 and normal laws of several widths.

Under a law of width w, a pair with the error s has a score of variance 1 + w²/s², and its posterior mean is the
estimate times w² / (w² + s²). The prior is the laws' weights, which EM learns from the pairs' scores.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._messages import tell
from .._results._table import StoredEffects
from .._runtime._blas import one_blas_thread
from .._types import Array, Fields, Floats, Indices

#: Genes move together by chance, so a target's scores may vary this many times as much as they should, and be noise.
_NULL_VARIANCES = np.array([1.0, 1.6])
_N_WIDTHS = 9
#: The pairs that each law starts with: first the two null laws, and then the widths.
_START = np.r_[1.5, 0.5, np.full(_N_WIDTHS, 0.5 / _N_WIDTHS)]
#: A prior is learned on a grid of log errors by square roots of scores, which is laid out on a sample of the pairs.
_N_ERRORS = 16
_N_SCORES = 48
_TOP_SCORE = 36.0
_GRID_SAMPLE = 200_000
#: The prior of all pairs counts as this many pairs in each target's own.
_COMMON_WEIGHT = 50.0
#: No law's log-likelihood is taken to be further below the best one's, so that none rounds to 0.
_LOWEST_LOG = -60
#: The false sign rate at which the log counts effects.
_REPORTED_LFSR = 0.05


class Likelihoods(NamedTuple):
    """What each pair says, as a normal score and the error that goes with it."""

    z: Floats
    error: Floats

    @classmethod
    def of(cls, estimate: Floats, std_error: Floats, z: Floats) -> "Likelihoods":
        """A few UMIs give an estimate far from normal, but their test holds. So the error is estimate over score.

        Near a score of 0 that ratio is unstable, and the standard error takes over.
        """
        error = np.sqrt((estimate**2 + std_error**2 / 4) / (z**2 + 1 / 4)) + 1e-12
        return cls(z=z, error=error)


def _under_each_law(pairs: Likelihoods, widths: Floats) -> tuple[Floats, Floats]:
    """Laws × pairs of likelihoods, up to a factor for each pair; and widths × pairs of the share taken as true."""
    signal_to_noise = (widths[:, None].astype(pairs.z.dtype) / pairs.error) ** 2
    null_variances = np.outer(_NULL_VARIANCES, np.ones(len(pairs.z)))
    variances = np.vstack([null_variances, 1 + signal_to_noise], dtype=pairs.z.dtype)
    exponents = -0.5 * pairs.z**2 / variances
    likelihoods = np.exp(np.maximum(exponents - exponents.max(axis=0), _LOWEST_LOG)) / np.sqrt(variances)
    return likelihoods, signal_to_noise / (1 + signal_to_noise)


def _learn(counts: Floats, likelihoods: Floats, pseudo_counts: Floats, n_rounds: int) -> Floats:
    """Sets × laws of weights, by EM. `counts` is sets × the grid's points."""
    priors = np.tile(pseudo_counts / pseudo_counts.sum(), (len(counts), 1))
    for _ in range(n_rounds):
        expected_counts = priors * (counts / (priors @ likelihoods) @ likelihoods.T)
        priors = expected_counts + pseudo_counts
        priors /= priors.sum(axis=1, keepdims=True)
    return priors


class PriorGrid(NamedTuple):
    """The laws' widths, and the errors at which pairs are tallied."""

    widths: Floats
    log_errors: Floats

    @classmethod
    def of(cls, sample: Likelihoods, largest: float) -> "PriorGrid":
        """An effect well below the best pairs' errors is as good as none, and is left to the peak."""
        least_error, narrowest, most_error = np.quantile(sample.error, [0, 0.05, 1])
        widths = np.geomspace(narrowest, max(largest, 2 * narrowest), _N_WIDTHS)
        log_errors = np.linspace(np.log(max(least_error, narrowest / 10)), np.log(most_error) + 0.01, _N_ERRORS)
        return cls(widths=widths, log_errors=log_errors)

    def tally(self, pairs: Likelihoods) -> Indices:
        """The number of pairs nearest to each point of the grid."""
        score_bin = np.minimum(np.sqrt(np.abs(pairs.z) / _TOP_SCORE) * _N_SCORES, _N_SCORES - 1).astype(int)
        edges = (self.log_errors[1:] + self.log_errors[:-1]) / 2
        error_bin = np.searchsorted(edges, np.log(pairs.error))
        return np.bincount(error_bin * _N_SCORES + score_bin, minlength=_N_ERRORS * _N_SCORES)

    def _points(self) -> Likelihoods:
        scores = ((np.arange(_N_SCORES) + 0.5) / _N_SCORES) ** 2 * _TOP_SCORE
        return Likelihoods(z=np.tile(scores, _N_ERRORS), error=np.exp(self.log_errors).repeat(_N_SCORES))

    def priors(self, counts: Array, n_sharing: int) -> Floats:
        """For each set's `tally`, its own prior and the common one, on which the first `n_sharing` sets lean."""
        is_used = counts.any(axis=0)
        likelihoods, _ = _under_each_law(self._points(), self.widths)
        likelihoods = likelihoods[:, is_used]
        sharing, separate = np.split(counts[:, is_used], [n_sharing])
        common, *of_separate = _learn(np.vstack([sharing.sum(axis=0), separate]), likelihoods, _START, n_rounds=400)
        # A trace of every law stays, since one target may do what no other does.
        of_sharing = _learn(sharing, likelihoods, _COMMON_WEIGHT * common + _START / 50, n_rounds=100)
        return np.array([[prior, common] for prior in of_sharing] + [[prior, prior] for prior in of_separate])

    def posterior(self, pairs: Likelihoods, priors: Floats) -> tuple[Floats, Floats]:
        """The posterior mean over the estimate, and the chance that the effect is 0 or has the other sign.

        A program of genes that moves by chance misleads one target's prior, but not that of all targets. So the chance
        is the larger of the two.
        """
        likelihoods, true_share = _under_each_law(pairs, self.widths)
        priors = priors.astype(likelihoods.dtype)
        null_priors, width_priors = np.split(priors, [len(_NULL_VARIANCES)], axis=1)
        under_null, under_widths = np.split(likelihoods, [len(_NULL_VARIANCES)])
        marginals = priors @ likelihoods
        other_sign = ndtr(-np.abs(pairs.z) * np.sqrt(true_share))
        wrong = null_priors @ under_null + width_priors @ (under_widths * other_sign)
        # The mean is that under the set's own prior, which is the first.
        factor = width_priors[0] @ (under_widths * true_share) / marginals[0]
        return factor, np.minimum((wrong / marginals).max(axis=0), 1)


def shrink_effects(effects: StoredEffects, key: str) -> Fields:
    """The columns that `tl.shrink` adds to the fit under `key`."""
    estimate = effects.column("estimate")
    std_error = effects.column("std_error")
    z = effects.column("z")
    # Each line's pairs are a set, apart from the targets' own genes, which are one more set between them.
    lines = list(effects.by_line())
    sets = [rows[~is_own_gene] for rows, is_own_gene in lines]
    sets.append(np.concatenate([rows[is_own_gene] for rows, is_own_gene in lines]))
    n_pairs = sum(len(rows) for rows in sets)
    if not n_pairs:
        raise ValueError(f"`uns[{key!r}]` has no estimate to shrink. Its `status` column says why.")

    def likelihoods(rows: Indices) -> Likelihoods:
        single = np.float32
        return Likelihoods.of(estimate[rows].astype(single), std_error[rows].astype(single), z[rows].astype(single))

    largest = max(np.abs(estimate[rows]).max(initial=0) for rows in sets)
    sample = np.concatenate([rows[:: n_pairs // _GRID_SAMPLE + 1] for rows in sets])
    grid = PriorGrid.of(likelihoods(sample), largest)
    shrunk = np.full(len(effects), np.nan, estimate.dtype)
    lfsr = np.full(len(effects), np.nan, estimate.dtype)
    with one_blas_thread():
        tallies = np.array([grid.tally(likelihoods(rows)) for rows in sets])
        for rows, priors in zip(sets, grid.priors(tallies, n_sharing=len(lines)), strict=True):
            factor, lfsr[rows] = grid.posterior(likelihoods(rows), priors)
            shrunk[rows] = factor * estimate[rows]
    n_confident = np.count_nonzero(lfsr < _REPORTED_LFSR)
    tell(f"shrink: {n_confident:,} of {n_pairs:,} effects have a false sign rate below {_REPORTED_LFSR}.")
    return {"shrunk_estimate": shrunk, "lfsr": lfsr}
