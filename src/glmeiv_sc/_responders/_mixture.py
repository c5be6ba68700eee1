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

_GRID = np.linspace(-12, 12, 481)
_STEP = _GRID[1] - _GRID[0]
#: The share of f0 that is spread over long tails, for oddities that the controls were too few to show.
_ODD = 0.005
#: The prior weight, in cells, of the target's mean share for each guide, and of the controls' spread for f1.
_SHARE_CELLS, _SPREAD_CELLS = 1.0, 5.0
_MAX_ITER = 400


def null_density(scores: Floats, weights: Floats) -> Floats:
    """f0 on a grid, from the controls' standardised scores."""
    weights = np.maximum(weights, 0)
    width = float((weights @ weights / weights.sum() ** 2) ** 0.2)
    # Smoothing adds variance, so the scores are drawn in by as much.
    places = np.round((np.clip(scores * np.sqrt(1 - width**2), *_GRID[[0, -1]]) - _GRID[0]) / _STEP).astype(int)
    return (
        gaussian_filter1d(np.bincount(places, weights, len(_GRID)), width / _STEP, truncate=6) / weights.sum() / _STEP
    )


def log_ratio(scores: Floats, mean: Floats, spread: Floats | float, nulls: Floats, owner: Indices | int = 0) -> Floats:
    """log(f1 / f0). `nulls` has a row of `null_density` for each `owner`."""
    # Beyond either class, a more extreme score says no more of which one the cell is in.
    scores = np.clip(scores, -2.5, np.maximum(mean + 2 * spread, 0))
    places = np.minimum((scores - _GRID[0]) / _STEP, len(_GRID) - 1.001)
    below = places.astype(np.intp)
    smooth = nulls[owner, below] + (places - below) * (nulls[owner, below + 1] - nulls[owner, below])
    null = (1 - _ODD) * smooth * (scores < _GRID[-1]) + _ODD * 2 / np.pi / (1 + scores**2) ** 2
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
    null: Floats
    shares: Floats
    #: Of f1.
    mean: float
    slope: float
    spread: float

    def log_ratio(self, cells: Carriers) -> Floats:
        return log_ratio(cells.score, self.mean + self.slope * cells.depth, self.spread, self.null[None])

    def prior(self, cells: Carriers) -> Floats:
        return np.clip(cells.chance * self.shares[cells.guide], 1e-9, 1 - 1e-9)

    def log_odds(self, cells: Carriers) -> Floats:
        return logit(self.prior(cells)) + self.log_ratio(cells)


def _improved(mixture: Mixture, cells: Carriers) -> Mixture:
    """One step of EM."""
    responded, n_guides = expit(mixture.log_odds(cells)), len(mixture.shares)
    prior, total = mixture.prior(cells), responded.sum() + 1e-9
    carried = responded + (1 - responded) * (cells.chance - prior) / (1 - prior)
    common = _SHARE_CELLS * (total + 0.5) / (carried.sum() + 1)
    shares = (np.bincount(cells.guide, responded, n_guides) + common) / (
        np.bincount(cells.guide, carried, n_guides) + _SHARE_CELLS
    )
    centre, level = responded @ cells.depth / total, responded @ cells.score / total
    weighted = responded * (cells.depth - centre)
    slope = weighted @ cells.score / (weighted @ cells.depth + 1.0)
    residuals = cells.score - level - slope * (cells.depth - centre)
    spread = np.sqrt((responded @ residuals**2 + _SPREAD_CELLS) / (total + _SPREAD_CELLS))
    return Mixture(mixture.null, shares, float(level - slope * centre), float(slope), float(spread))


def fit_mixture(cells: Carriers, null: Floats, n_guides: int, tolerance: float) -> Mixture:
    average, square = (max(float(np.average(cells.score**k, weights=cells.chance)), 0.05) for k in (1, 2))
    # These moments are those of a mixture with one spread.
    mean = max((square - 1) / average, average / 0.9)
    mixture = Mixture(null, np.full(n_guides, max(average / mean, 0.02)), mean, 0.0, 1.0)
    for _ in range(_MAX_ITER):
        before, mixture = mixture, _improved(mixture, cells)
        if max(np.abs(mixture.shares - before.shares).max(), abs(mixture.mean - before.mean) / 10) < tolerance:
            break
    return mixture


def nudged(mixture: Mixture, cells: Carriers) -> Mixture:
    """The mixture one standard error away, in the direction that most raises the number of responders."""
    responded, prior, n_guides = expit(mixture.log_odds(cells)), mixture.prior(cells), len(mixture.shares)
    residuals = (cells.score - mixture.mean - mixture.slope * cells.depth) / mixture.spread
    # The slopes of each cell's log odds in the shares' logits, f1's mean and its log spread.
    by_share = (cells.guide[:, None] == np.arange(n_guides)) * ((1 - mixture.shares[cells.guide]) / (1 - prior))[
        :, None
    ]
    slopes = np.column_stack([by_share, residuals / mixture.spread, np.minimum(residuals, 2) ** 2 - 1])
    scores = slopes * np.column_stack([*[responded - prior] * n_guides, responded, responded])
    information = scores.T @ scores + np.diag([*[0.25] * n_guides, 0.01, 2 * _SPREAD_CELLS])
    pull = (responded * (1 - responded)) @ slopes
    step = np.linalg.solve(information, pull)
    step /= np.sqrt(max(step @ pull, 1e-300))
    shares, spread = expit(logit(mixture.shares) + step[:-2]), mixture.spread * np.exp(step[-1])
    return mixture._replace(shares=shares, mean=mixture.mean + step[-2], spread=spread)


def share_intervals(mixture: Mixture, other: Mixture, cells: Carriers, alpha: float, quantile: float) -> Floats:
    """Guides × (low, high): Jeffreys's interval given f1, widened by how far f1's own error moves the share."""
    shares = np.sin((np.arange(200) + 0.5) * np.pi / 400) ** 2
    ends, means = np.empty((len(mixture.shares), 2)), np.empty((2, len(mixture.shares)))
    for k, own in enumerate((other, mixture)):
        ratio = np.exp(np.clip(own.log_ratio(cells), -30, 30))
        for guide in range(len(ends)):
            mine = cells.guide == guide
            values = np.log1p(np.outer(shares, cells.chance[mine] * (ratio[mine] - 1))).sum(axis=1)
            weights = np.exp(values - values.max())
            means[k, guide] = weights @ shares / weights.sum()
            ends[guide] = np.interp(
                [alpha / 2, 1 - alpha / 2], (weights.cumsum() - weights / 2) / weights.sum(), shares
            )
    reach = np.hypot(ends - mixture.shares[:, None], quantile * (means[0] - means[1])[:, None])
    return np.clip(mixture.shares[:, None] + reach * [-1, 1], 0, 1)


def without_gene(
    cells: Carriers, prior: Floats, responded: Floats, owner: Indices, nulls: Floats, gene: Floats, correlation: Floats
) -> Floats:
    """Cells × genes log odds of having responded, from the part of the score that is not correlated with each gene.

    The cells of several targets lie end to end, and `owner` numbers those. `gene` is cells × genes residuals, and
    `correlation` is targets × genes, with the score in the controls. `cells.depth` is f1's mean over its average.
    """
    own = np.clip(correlation, -0.98, 0.98)[owner]
    scores, starts = (
        (cells.score[:, None] - own * gene) / np.sqrt(1 - own**2),
        np.flatnonzero(np.diff(owner, prepend=-1)),
    )
    total, weights, shape = np.add.reduceat(responded, starts)[:, None], responded[:, None], cells.depth[:, None]
    mean = shape * (np.add.reduceat(weights * scores, starts) / np.add.reduceat(weights * shape, starts))[owner]
    squares = np.add.reduceat(weights * (scores - mean) ** 2, starts)
    spread = np.sqrt((squares + _SPREAD_CELLS) / (total + _SPREAD_CELLS))[owner]
    return logit(prior)[:, None] + log_ratio(scores, mean, spread, nulls, owner[:, None])
