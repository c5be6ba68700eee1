"""Guide assignment that fits all guides together, at a cost in proportion to the non-zero counts.

Noise. A cell's noise UMIs are ambient, plus chimeric ones in proportion to its signal, times a gamma factor of its
own. Each kind falls on the guides by a profile per batch, and each entry has a further gamma factor. Real noise has
a longer tail still, so a few stray entries, such as debris of another cell, have small geometric counts.

Signal. A carried guide's count is beta negative binomial: NB about the guide's mean times the cell's level, which
has a heavy tail. Guide means are shrunk toward each other.

Prior. The number of guides in a cell is Poisson, but with free chances of none and of one, which covers any MOI.

Both cell factors come from the cell's other entries, so a count never explains itself. Sweeps over the counts
alternate with updates of the parameters until the posteriors settle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.special import betaln

from .._types import Array
from . import _pooled_kernel as sums
from ._pooled_kernel import Entries, Parameters, Shape, Sums, signal_log_density, sweep

_MAX_SWEEPS, _TOLERANCE = 100, 3e-3
# Likely signals from which their shape is estimated, and cells from which the noise's level is.
_SIGNAL_SAMPLE, _CELL_SAMPLE = 3000, 20_000
# The weights, in UMIs or cells, with which a guide is drawn toward all guides and a batch toward all batches.
_GUIDE_PRIOR, _BATCH_PRIOR = 2.0, 10.0
# Stray entries per cell: where the search starts, and the most there may be.
_FIRST_STRAYS, _MAX_STRAYS = 0.02, 0.5
_SHAPE_BOUNDS = np.array([(-2.0, 2.0), np.log((0.1, 500.0)), np.log((0.2, 500.0)), (0.0, 1.0)])


class Covariates(NamedTuple):
    """A log-linear model's columns: an intercept, an indicator for each batch but the first, and the others."""

    batch: Array
    #: Columns × cells.
    others: Array


@dataclass(frozen=True)
class PooledFit:
    #: One for each stored count.
    posterior: Array
    parameters: Parameters
    #: Per guide, the share of its cells that have no read of it.
    missed_share: Array
    n_sweeps: int
    converged: bool


def _first_guess(counts: sparse.csr_matrix, depth: Array) -> Array:
    """Mark the counts that are far above what the cell's depth and the guide's abundance predict."""
    shares = np.ravel(counts.sum(axis=0, dtype=float)) / depth.sum()
    if shares.max() > 0.5:
        # A guide that is most of the library would be measured against itself.
        depth = np.full(len(depth), depth.mean())
    marks, large = np.zeros(counts.nnz, np.float32), np.flatnonzero(counts.data >= 2)
    y, cells = counts.data[large], np.searchsorted(counts.indptr, large, "right") - 1
    mean = depth[cells] * shares[counts.indices[large]]
    surprise = np.where(y > mean, y * np.log(y / mean) - (y - mean), 0.0)
    # If chance explains even the most surprising count, a fit would split the noise in two.
    if len(large) and surprise.max() > np.log(counts.nnz) + 2:
        marks[large] = surprise > 5
    return marks


def _newton_step(columns: Array, scores: Array, information: Array) -> Array:
    """A guarded step of a log-linear model. The ridge keeps a rare batch near the others."""
    curvature = (columns * information) @ columns.T
    return np.clip(np.linalg.solve(curvature + np.eye(len(columns)), columns @ scores), -1.5, 1.5)


def _fit_shape(shape: Shape, sample: Array, multiplicity: float) -> tuple[Shape, float]:
    """The shape, and a common factor on the means, that best predict the signals given that they are not zero."""
    n, weight = sample.shape[1], sample[sums.PRIOR] / sample[sums.PRIOR].sum()
    features, densities = np.hstack([sample, sample]), np.empty(2 * n)
    features[sums.COUNT, n:], means = 0.0, features[sums.SIGNAL_MEAN].copy()

    log_mean = weight @ np.log(means[:n])

    def unpack(x: Array) -> tuple[Shape, float]:
        return Shape(float(np.exp(x[1])), float(np.exp(x[2])), float(x[3])), float(np.exp(x[0]))

    def loss(x: Array) -> float:
        trial, factor = unpack(x)
        features[sums.SIGNAL_MEAN] = means * factor
        signal_log_density(trial, features, 2 * n, densities)
        fit = weight @ (densities[:n] - np.log(np.maximum(-np.expm1(densities[n:]), 1e-9)))
        # The distribution is unchanged by swapping the size with a beta parameter, so keep to the side where
        # it is the smaller. The other term is a weak prior, for screens with few signals.
        mirrored = max(2 * x[1] - x[2] - x[0] - log_mean + 0.5, 0.0) ** 2
        # At high MOI, ones and twos suit a smaller size as well as they suit noise. Leaning to noise stops the drift.
        leaning = 0.0012 * multiplicity * min(x[1] - 0.5, 0.0) ** 2
        return float(mirrored + leaning + ((x[1] - 1) ** 2 + (x[2] - 1) ** 2) / (8 * sample[sums.PRIOR].sum()) - fit)

    start = np.array([0.0, np.log(shape.size), np.log(shape.tail), shape.sharing])
    options = {"maxiter": 4, "eps": 1e-5}
    return unpack(optimize.minimize(loss, start, method="L-BFGS-B", bounds=_SHAPE_BOUNDS, options=options).x)


def _poisson_rate(several: float, their_guides: float) -> float:
    """The rate whose mean, given at least two, is that of the cells with several guides."""
    mean = max((their_guides + 2.3 * _GUIDE_PRIOR) / (several + _GUIDE_PRIOR), 2.01)
    return optimize.brentq(lambda x: x * -np.expm1(-x) / (-np.expm1(-x) - x * np.exp(-x)) - mean, 0.01, mean + 1)


class _Estimator:
    def __init__(self, counts: sparse.csr_matrix, marks: Array, design: Array, batch: Array) -> None:
        (n_cells, n_guides), self.design, n_batches = counts.shape, design, int(batch.max()) + 1
        self.cells = slice(None, None, -(-n_cells // _CELL_SAMPLE))
        self.noise_coefficients, self.signal_coefficients = np.zeros(len(design) + 1), np.zeros(len(design))
        signals = counts.data[marks > 0]
        self.strays_per_cell, self.most_stray = _FIRST_STRAYS, max(float(np.median(signals)) / 10, 1.5)
        self.typical_signal = signals.sum(dtype=float) / n_cells
        self.noise_coefficients[0] = np.log(
            (counts.data.sum(dtype=float) - signals.sum(dtype=float) + 1) / (2 * n_cells)
        )
        flat = np.full((n_batches, n_guides), 1 / n_guides)
        self.p = Parameters(
            ambient_profile=flat,
            chimeric_profile=flat,
            rate=flat,
            signal_mean=np.full(n_guides, signals.mean(dtype=float)),
            batch=batch,
            ambient=np.full(n_cells, np.exp(self.noise_coefficients[0])),
            signal_scale=np.ones(n_cells),
            chimeric=1 / self.typical_signal,
            ambient_dispersion=0.5,
            chimeric_dispersion=0.1,
            entry_dispersion=0.1,
            stray_rate=0.1,
            stray_mean=float(np.clip(np.median(signals) / 10, 1.5, 5)),
            shape=Shape(2.0, 3.0, 0.5),
            tilt_none=1.0,
            tilt_single=1.0,
        )

    def update_profiles(self, by_cell: Array, by_guide: Array) -> None:
        """Chimeras are drawn toward the guides' shares of the signal, and ambient noise halfway to them."""
        p, umis = self.p, by_guide[..., sums.SIGNAL_UMIS] + 1.0
        abundance = umis / umis.sum(axis=1, keepdims=True)
        kinds = (
            (sums.AMBIENT_UMIS, sums.AMBIENT_HIDDEN, 1.0, (abundance + 1 / abundance.shape[1]) / 2, _GUIDE_PRIOR),
            (
                sums.CHIMERIC_UMIS,
                sums.CHIMERIC_HIDDEN,
                p.chimeric * by_cell[:, sums.SIGNAL],
                abundance,
                5 * _BATCH_PRIOR,
            ),
        )
        profiles = []
        for seen_column, hidden_column, factor, likely, prior in kinds:
            seen, whole = by_guide[..., seen_column], np.bincount(p.batch, p.ambient * factor)[:, None] + 1e-9
            expected = (
                likely * (seen.sum(axis=1, keepdims=True) + 1) * np.maximum(1 - by_guide[..., hidden_column] / whole, 0)
            )
            pooled = (seen.sum(axis=0) + prior) / (expected.sum(axis=0) + prior)
            profile = (
                likely * pooled * ((seen + _BATCH_PRIOR) / (expected * pooled + _BATCH_PRIOR) if len(seen) > 1 else 1)
            )
            profiles.append(profile / profile.sum(axis=1, keepdims=True))
        self.p = p._replace(ambient_profile=profiles[0], chimeric_profile=profiles[1])

    def update_noise(self, by_cell: Array, totals: Array) -> None:
        p, cells, design = self.p, by_cell[self.cells], self.design[:, self.cells]
        signal, free = cells[:, sums.SIGNAL] / self.typical_signal, np.maximum(cells[:, sums.FREE_SHARE], 1e-6)
        for _ in range(2):
            ratio = np.exp(self.noise_coefficients[-1]) * signal
            mean, part = np.exp(self.noise_coefficients[:-1] @ design) * (1 + ratio), ratio / (1 + ratio)
            kinds = np.array([(1 - part) ** 2, part**2])
            worth = 1 / (1 + ([p.ambient_dispersion, p.chimeric_dispersion] @ kinds + 0.05) * mean * free)
            scores = worth * (cells[:, sums.NOISE] - mean * free)
            self.noise_coefficients += _newton_step(np.vstack([design, part]), scores, worth * mean * free)
            self.noise_coefficients[-1] = np.clip(self.noise_coefficients[-1], -8, 4)

        # Pairs of noise UMIs in different guides show the cell factor's spread; those in one guide add the entry's.
        weight, square = (mean / (mean + 3)) ** 2, np.maximum(cells[:, sums.FREE_SQUARE], 0)
        apart = np.maximum(free**2 - square, 0)
        excess = kinds @ (weight * (cells[:, sums.CROSS_PAIRS] / mean**2 - apart))
        dispersions = np.clip(np.linalg.solve((kinds * weight * apart) @ kinds.T + np.eye(2), excess + 0.2), 1e-3, 20)
        together = (weight @ (cells[:, sums.OWN_PAIRS] / mean**2) + 0.01) / (
            weight @ (square * (1 + dispersions @ kinds)) + 0.01
        )
        strays = totals[sums.STRAY_ENTRIES]
        self.p = p._replace(
            ambient=np.exp(self.noise_coefficients[:-1] @ self.design),
            chimeric=float(np.exp(self.noise_coefficients[-1]) / self.typical_signal),
            ambient_dispersion=float(dispersions[0]),
            chimeric_dispersion=float(dispersions[1]),
            entry_dispersion=float(np.clip(together - 1, 1e-4, 20)),
            stray_mean=float(np.clip(totals[sums.STRAY_UMIS] / strays, 1.2, self.most_stray))
            if strays
            else p.stray_mean,
        )
        if strays:
            # The plain EM step, cubed: strays resemble weak signals, so it alone would creep.
            step = np.clip(strays / len(p.batch) / self.strays_per_cell, 0.5, 1.5)
            self.strays_per_cell = min(self.strays_per_cell * step**3, _MAX_STRAYS)

    def update_signal(self, by_cell: Array, by_guide: Array, sample: Array | None) -> None:
        """Move the guides and the covariates apart. Their common level comes with the shape."""
        p, totals = self.p, by_guide.sum(axis=0)
        scores, information = totals[:, sums.SCORE], totals[:, sums.INFORMATION] + 1e-9
        level, old = scores.sum() / information.sum(), np.log(p.signal_mean)
        own = old + np.clip(scores / information - level, -1.5, 1.5)
        weight = 1 / (1 / information + 0.25)
        centre = np.average(own, weights=weight)
        spread = max(np.average((own - centre) ** 2 - 1 / information, weights=weight**2), 0.01)
        means = np.exp(centre + (own - centre) * spread / (spread + 1 / information))
        if len(self.design) > 1:
            cells, design = by_cell[self.cells], self.design[:, self.cells]
            step = _newton_step(design, cells[:, sums.CELL_SCORE], cells[:, sums.CELL_INFORMATION])
            self.signal_coefficients[1:] += step[1:]
            means *= np.exp(-np.average(step[1:] @ design[1:], weights=cells[:, sums.CELL_INFORMATION] + 1e-12))
            p = p._replace(signal_scale=np.exp(self.signal_coefficients @ self.design))
        shape, factor = (
            (p.shape, 1.0) if sample is None or not sample.shape[1] else _fit_shape(p.shape, sample, p.rate[0].sum())
        )
        self.p = p._replace(signal_mean=means * factor, shape=shape)

    def update_prior(self, by_guide: Array, none: float, single: float) -> None:
        p, cells = self.p, by_guide[..., sums.CARRIERS]
        several = max(len(p.batch) - none - single, 0.0)
        rate = _poisson_rate(several, cells.sum() - single)
        pooled = cells.sum(axis=0) + 0.5
        expected = (cells.sum(axis=1, keepdims=True) + 1) * pooled / pooled.sum()
        shares = pooled * (cells + _BATCH_PRIOR) / (expected + _BATCH_PRIOR)
        # The sums count the signals that were seen, and the prior is for all of them.
        size, a = p.shape.size, p.shape.tail + 1
        b = p.signal_mean * p.signal_scale.mean() * p.shape.tail / size
        seen = np.maximum(-np.expm1(betaln(a + size, b) - betaln(a, b)), 0.2)
        self.missed = 1 - seen
        chances = np.minimum(rate * shares / shares.sum(axis=1, keepdims=True), 0.9)
        odds = chances / (1 - chances)
        # The tilts give the cells with no guide, and with one, their share beside those with several.
        one, any_number = odds.sum(axis=1).mean(), np.log1p(odds).sum(axis=1).mean()
        mass = max(np.expm1(min(any_number, 500.0)) - one, 1e-3 * one**2) / (several + 0.5)
        self.p = p._replace(
            rate=odds / seen,
            stray_rate=float(max(self.strays_per_cell, 1e-9) / (odds / seen).sum(axis=1).mean()),
            tilt_none=float((none + 0.5) * mass),
            tilt_single=float((single + 0.5) * mass / one),
        )

    def sweep(self, entries: Entries, update: bool, stride: int) -> Sums:
        p = self.p
        profiles = p.ambient_profile, p.chimeric_profile
        squares = np.column_stack([(profiles[a] * profiles[b]).sum(axis=1) for a, b in ((0, 0), (0, 1), (1, 1))])
        by_cell, by_guide = np.empty((len(p.batch), 8)), np.zeros((*p.rate.shape, 8))
        found = Sums(by_cell, by_guide, np.zeros(5), np.empty((sums.PRIOR + 1, 3 * _SIGNAL_SAMPLE)), squares)
        return found._replace(sample=found.sample[:, : sweep(entries, p, update, stride, found)])


def fit_pooled(
    counts: sparse.csr_matrix, depth: Array, covariates: Covariates, batch: Array, parallel_map: Callable[..., Any]
) -> PooledFit | None:
    """Fit cells × guides `counts`, stored as float32 without zeros. None if no count stands out from the rest.

    `depth` is the cells' library sizes, `design` is columns × cells with an intercept, and `batch` has codes from 0.
    """
    design = np.vstack(
        [np.ones(len(batch)), np.arange(1, covariates.batch.max() + 1)[:, None] == covariates.batch, covariates.others]
    )
    posterior = _first_guess(counts, depth)
    if not posterior.any():
        return None
    estimator, stride = _Estimator(counts, posterior, design, batch), int(posterior.sum() // _SIGNAL_SAMPLE) + 1
    indices = counts.indptr.astype(np.int64), counts.indices.astype(np.int32, copy=False)
    entries = Entries(*indices, counts.data, posterior, np.zeros_like(posterior))
    per_cell = np.diff(np.searchsorted(np.flatnonzero(posterior), counts.indptr))
    for n_sweeps in range(_MAX_SWEEPS):
        by_cell, by_guide, totals, sample, _ = estimator.sweep(entries, n_sweeps > 0, stride)
        if not n_sweeps:
            totals[[sums.NO_GUIDE, sums.ONE_GUIDE]] = np.bincount(per_cell, minlength=2)[:2]
        elif n_sweeps > 4 and totals[sums.CHANGE] < _TOLERANCE * by_guide[..., sums.CARRIERS].sum() + 0.05:
            return PooledFit(posterior, estimator.p, estimator.missed, n_sweeps, True)
        estimator.update_profiles(by_cell, by_guide)
        estimator.update_noise(by_cell, totals)
        estimator.update_signal(by_cell, by_guide, sample if n_sweeps % 2 else None)
        estimator.update_prior(by_guide, totals[sums.NO_GUIDE], totals[sums.ONE_GUIDE])
    return PooledFit(posterior, estimator.p, estimator.missed, _MAX_SWEEPS, False)
