"""A target's cells as a mixture of those that responded and those that look like controls.

With t a cell's chance of carrying the target and π its guide's responding share, its score has the density

    t·π·f1 + (1 − t·π)·f0

f0 is measured on the control cells. f1 is normal, with a spread of its own, which allows for graded responses, and a
mean that changes with the depth, since a deeper cell shows its response more clearly.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit, logit

from .._types import Floats, Indices

#: The scores at which f0 is kept.
_GRID = np.linspace(-12, 12, 481)
_STEP = _GRID[1] - _GRID[0]
#: The share of f0 that is spread over long tails, for oddities that the controls were too few to show.
_ODD = 0.005
#: A lower score says no more that its cell did not respond.
_LOWEST_SCORE = -2.5
#: Each guide's share is drawn toward that of its target, as if by this many cells.
_SHARE_CELLS = 1.0
#: The spread of f1 is drawn toward that of the controls, as if by this many cells.
_SPREAD_CELLS = 5.0
_MAX_STEPS = 400
#: Shares that are spaced evenly under Jeffreys's prior.
_JEFFREYS_GRID = np.sin((np.arange(200) + 0.5) * np.pi / 400) ** 2
#: Something must be left of a score once a gene is taken out of it.
_MAX_CORRELATION = 0.98


def null_density(scores: Floats, weights: Floats) -> Floats:
    """f0 on the grid: a kernel estimate from the controls' standardised scores, with the bandwidth n^(−1/5)."""
    weights = np.maximum(weights, 0)
    bandwidth = float((weights @ weights / weights.sum() ** 2) ** 0.2)
    # Smoothing adds variance, so the scores are drawn in by as much.
    drawn_in = np.clip(scores * np.sqrt(1 - bandwidth**2), _GRID[0], _GRID[-1])
    bins = np.round((drawn_in - _GRID[0]) / _STEP).astype(int)
    histogram = np.bincount(bins, weights, len(_GRID))
    return gaussian_filter1d(histogram, bandwidth / _STEP, truncate=6) / weights.sum() / _STEP


def log_ratio(scores: Floats, mean: Floats, spread: Floats | float, nulls: Floats, target: Indices | int = 0) -> Floats:
    """log(f1 / f0), where f1 has this `mean` and `spread`. `nulls` has a row of `null_density` for each `target`."""
    # Beyond either class, a more extreme score says no more of which one the cell is in.
    scores = np.clip(scores, _LOWEST_SCORE, np.maximum(mean + 2 * spread, 0))
    position = np.minimum((scores - _GRID[0]) / _STEP, len(_GRID) - 1.001)
    below = position.astype(np.intp)
    at_below = nulls[target, below]
    measured = at_below + (position - below) * (nulls[target, below + 1] - at_below)
    measured = np.where(scores < _GRID[-1], measured, 0)
    # Student's law with three degrees of freedom, scaled to a variance of 1.
    long_tails = 2 / np.pi / (1 + scores**2) ** 2
    null = (1 - _ODD) * measured + _ODD * long_tails
    return -0.5 * ((scores - mean) / spread) ** 2 - np.log(np.sqrt(2 * np.pi) * spread * null)


class Carriers(NamedTuple):
    """The cells that may carry a target."""

    score: Floats
    chance: Floats
    #: Which of the target's guides each has.
    guide: Indices
    #: The log depth, about its mean.
    depth: Floats

    def take(self, cells: Indices) -> "Carriers":
        return Carriers(self.score[cells], self.chance[cells], self.guide[cells], self.depth[cells])


class Mixture(NamedTuple):
    #: f0 on the grid.
    null: Floats
    #: π for each guide.
    shares: Floats
    #: The mean of f1 at the mean depth, its slope on the log depth, and its standard deviation.
    mean: float
    slope: float
    spread: float

    def log_ratio(self, cells: Carriers) -> Floats:
        return log_ratio(cells.score, self.mean + self.slope * cells.depth, self.spread, self.null[None])

    def prior(self, cells: Carriers) -> Floats:
        """t·π: each cell's chance of having responded, before its score is known."""
        return np.clip(cells.chance * self.shares[cells.guide], 1e-9, 1 - 1e-9)

    def log_odds(self, cells: Carriers) -> Floats:
        return logit(self.prior(cells)) + self.log_ratio(cells)

    def posterior(self, cells: Carriers) -> Floats:
        return expit(self.log_odds(cells))


def _em_step(mixture: Mixture, cells: Carriers) -> Mixture:
    prior = mixture.prior(cells)
    responded = mixture.posterior(cells)
    carried = responded + (1 - responded) * (cells.chance - prior) / (1 - prior)
    n_responded = responded.sum() + 1e-9

    n_guides = len(mixture.shares)
    target_share = (n_responded + 0.5) / (carried.sum() + 1)
    responded_by_guide = np.bincount(cells.guide, responded, n_guides) + _SHARE_CELLS * target_share
    carried_by_guide = np.bincount(cells.guide, carried, n_guides) + _SHARE_CELLS

    # f1 is the regression of the responders' scores on their depths, with a ridge on the slope.
    mean_depth = responded @ cells.depth / n_responded
    mean_score = responded @ cells.score / n_responded
    weighted_depth = responded * (cells.depth - mean_depth)
    slope = weighted_depth @ cells.score / (weighted_depth @ cells.depth + 1.0)
    residuals = cells.score - mean_score - slope * (cells.depth - mean_depth)
    variance = (responded @ residuals**2 + _SPREAD_CELLS) / (n_responded + _SPREAD_CELLS)
    return Mixture(
        null=mixture.null,
        shares=responded_by_guide / carried_by_guide,
        mean=float(mean_score - slope * mean_depth),
        slope=float(slope),
        spread=float(np.sqrt(variance)),
    )


def _first_mixture(cells: Carriers, null: Floats, n_guides: int) -> Mixture:
    """By moments: if both classes have a spread of 1, the scores have the mean πm and the mean square 1 + πm²."""
    average = max(float(np.average(cells.score, weights=cells.chance)), 0.05)
    square = max(float(np.average(cells.score**2, weights=cells.chance)), 0.05)
    # EM cannot leave a share of 0 or 1, so it starts between 0.02 and 0.9.
    mean = max((square - 1) / average, average / 0.9)
    share = max(average / mean, 0.02)
    return Mixture(null, shares=np.full(n_guides, share), mean=mean, slope=0.0, spread=1.0)


def fit_mixture(cells: Carriers, null: Floats, n_guides: int, tolerance: float) -> Mixture:
    """By EM, until no share moves by `tolerance`, nor the mean by ten times that."""
    mixture = _first_mixture(cells, null, n_guides)
    for _ in range(_MAX_STEPS):
        before = mixture
        mixture = _em_step(before, cells)
        change = max(np.abs(mixture.shares - before.shares).max(), abs(mixture.mean - before.mean) / 10)
        if change < tolerance:
            break
    return mixture


def nudged(mixture: Mixture, cells: Carriers) -> Mixture:
    """The mixture one standard error away, in the direction that most raises the number of responders.

    The parameters are the shares' logits, the mean of f1 and its log spread. With I their information and g the
    gradient of the number of responders, the step is I⁻¹g / √(g' I⁻¹ g).
    """
    n_guides = len(mixture.shares)
    prior = mixture.prior(cells)
    responded = mixture.posterior(cells)
    residuals = (cells.score - mixture.mean - mixture.slope * cells.depth) / mixture.spread

    # The slopes of each cell's log odds in the parameters.
    by_shares = np.zeros((len(prior), n_guides))
    by_shares[np.arange(len(prior)), cells.guide] = (1 - mixture.shares[cells.guide]) / (1 - prior)
    by_f1 = np.column_stack([residuals / mixture.spread, np.minimum(residuals, 2) ** 2 - 1])
    gradient = (responded * (1 - responded)) @ np.c_[by_shares, by_f1]

    scores = np.c_[by_shares * (responded - prior)[:, None], by_f1 * responded[:, None]]
    prior_information = np.r_[np.full(n_guides, 0.25), 0.01, 2 * _SPREAD_CELLS]
    step = np.linalg.solve(scores.T @ scores + np.diag(prior_information), gradient)
    step /= np.sqrt(max(step @ gradient, 1e-300))

    mean_step, spread_step = step[n_guides:]
    return mixture._replace(
        shares=expit(logit(mixture.shares) + step[:n_guides]),
        mean=mixture.mean + mean_step,
        spread=mixture.spread * np.exp(spread_step),
    )


def _share_posteriors(mixture: Mixture, cells: Carriers) -> Floats:
    """Guides × Jeffreys's grid: the posterior of each guide's share, given f1."""
    ratio = np.exp(np.clip(mixture.log_ratio(cells), -30, 30))
    gain = cells.chance * (ratio - 1)
    posteriors = np.empty((len(mixture.shares), len(_JEFFREYS_GRID)))
    for guide in range(len(posteriors)):
        log_likelihood = np.log1p(np.outer(_JEFFREYS_GRID, gain[cells.guide == guide])).sum(axis=1)
        posteriors[guide] = np.exp(log_likelihood - log_likelihood.max())
    return posteriors / posteriors.sum(axis=1, keepdims=True)


def share_intervals(mixture: Mixture, other: Mixture, cells: Carriers, alpha: float, quantile: float) -> Floats:
    """Guides × (low, high): Jeffreys's interval given f1, widened by how far f1's own error moves the share.

    `other` is the `nudged` mixture.
    """
    posteriors = _share_posteriors(mixture, cells)
    cumulative = posteriors.cumsum(axis=1) - posteriors / 2
    ends = np.array([np.interp([alpha / 2, 1 - alpha / 2], of_guide, _JEFFREYS_GRID) for of_guide in cumulative])
    moved_by_f1 = (_share_posteriors(other, cells) - posteriors) @ _JEFFREYS_GRID
    shares = mixture.shares[:, None]
    reach = np.hypot(ends - shares, quantile * moved_by_f1[:, None])
    return np.clip(shares + reach * [-1, 1], 0, 1)


class Scored(NamedTuple):
    """What the mixtures say of some cells, which may be of several targets."""

    score: Floats
    #: The chance of having responded, before and after the score is known.
    prior: Floats
    responded: Floats
    #: The mean of f1 at the cell's depth, over that at the mean depth.
    relative_mean: Floats

    def take(self, cells: Indices) -> "Scored":
        return Scored(*(field[cells] for field in self))


def without_gene(cells: Scored, target: Indices, nulls: Floats, residuals: Floats, correlation: Floats) -> Floats:
    """Cells × genes log odds of having responded, from the part of the score that is not correlated with each gene.

    With x a gene's standardised residual and c its correlation with the score in the controls, that part is

        (score − c·x) / √(1 − c²)

    and f1 is fitted to it anew. The cells of several targets lie end to end, and `target` numbers those. `residuals`
    is cells × genes, and `correlation` is targets × genes.
    """
    correlation = np.clip(correlation, -_MAX_CORRELATION, _MAX_CORRELATION)[target]
    scores = (cells.score[:, None] - correlation * residuals) / np.sqrt(1 - correlation**2)
    starts = np.flatnonzero(np.diff(target, prepend=-1))

    def over_responders(values: Floats | float) -> Floats:
        return np.add.reduceat(cells.responded[:, None] * values, starts)

    relative_mean = cells.relative_mean[:, None]
    mean = relative_mean * (over_responders(scores) / over_responders(relative_mean))[target]
    variance = (over_responders((scores - mean) ** 2) + _SPREAD_CELLS) / (over_responders(1.0) + _SPREAD_CELLS)
    return logit(cells.prior)[:, None] + log_ratio(scores, mean, np.sqrt(variance)[target], nulls, target[:, None])
