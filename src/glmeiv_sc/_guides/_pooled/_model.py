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

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.special import betaln

from ..._runtime._lanes import WIDTH, aligned_zeros
from ..._runtime._threads import ordered_map
from ..._types import Floats, Indices
from . import _sweep as sums
from ._densities import N_SAMPLED, Shape
from ._entries import lay_out
from ._shape import improve_shape
from ._sweep import Parameters, Sums, sweep

_MAX_SWEEPS, _TOLERANCE = 100, 8e-3
# Weak signals and noise trade places slowly, so a parameter that keeps its direction goes this much further.
_MOMENTUM = 0.75
# Likely signals from which their shape is estimated, and cells from which the noise's level is.
_SIGNAL_SAMPLE, _CELL_SAMPLE, _CELLS_PER_BATCH = 7000, 10_000, 200
# The weights, in UMIs or cells, with which a guide is drawn toward all guides and a batch toward all batches.
_GUIDE_PRIOR, _BATCH_PRIOR = 2.0, 10.0
# Stray entries per cell: where the search starts, and the most there may be. It starts low because real strays show
# quickly, while imagined ones pass for weak signals and leave those in too much doubt.
_FIRST_STRAYS, _MAX_STRAYS = 0.002, 0.5
# No guide's mean is below this fraction of a typical signal, within these bounds. Otherwise a guide that no cell
# carries would take its own noise for a signal, and draw the other guides after it.
_WEAKEST, _LEAST_SIGNAL = 8, (1.5, 12.0)
# Noise that varied more than this could take in the weaker half of the signals, in a library of few guides.
_MAX_ENTRY_DISPERSION = 3.0
# Two guides with this share of the UMIs each need a second look at the start.
_ABUNDANT = 0.1
# A sweep is cut into parts for the threads. The cut depends on the counts alone, and so do the sums.
_PART_ROWS, _MAX_PARTS = 10_000, 32
# Counts whose temporary arrays stay in the processor's cache.
_SLAB = 200_000


class Columns(NamedTuple):
    """A log-linear model's columns: an intercept, an indicator for each batch but the first, and the others."""

    batch: Indices
    #: Columns × cells.
    others: Floats

    def take(self, cells: Indices) -> "Columns":
        return Columns(self.batch[cells], self.others[:, cells])

    def predict(self, coefficients: Floats) -> Floats:
        n_batches = len(coefficients) - len(self.others)
        levels = coefficients[0] + np.r_[0, coefficients[1:n_batches]]
        return levels[self.batch] + coefficients[n_batches:] @ self.others if len(self.others) else levels[self.batch]

    def newton_step(self, n_batches: int, scores: Floats, information: Floats) -> Floats:
        """A guarded step. The ridge keeps a rare batch near the others."""
        dense = np.vstack([np.ones(len(scores)), self.others])
        weighted = dense * information
        # The batches' own part of the curvature is diagonal, so they are solved for last.
        by_batch = np.array([np.bincount(self.batch, row, n_batches)[1:] for row in (scores, *weighted)])
        cross, inverse = by_batch[1:], 1 / (by_batch[1] + 1)
        curvature = weighted @ dense.T + np.eye(len(dense)) - cross * inverse @ cross.T
        step = np.linalg.solve(curvature, dense @ scores - cross @ (inverse * by_batch[0]))
        return np.clip(np.r_[step[0], inverse * (by_batch[0] - step @ cross), step[1:]], -1.5, 1.5)


@dataclass(frozen=True)
class PooledFit:
    #: One for each stored count.
    posterior: Floats
    #: Per guide: its mean count in the cells that carry it, and the share of those cells that have no read of it.
    signal_mean: Floats
    missed_share: Floats
    n_sweeps: int
    converged: bool


def _first_guess(counts: sparse.csr_matrix, depth: Floats, n_threads: int) -> tuple[Indices, Indices]:
    """The places and cells of the counts that are far above what the depth and the guide's abundance predict."""
    shares = np.bincount(counts.indices, counts.data, counts.shape[1]) / max(depth.sum(), 1)
    if shares.max() > 0.5:
        # A guide that is most of the library would be measured against itself. If it is in most cells, the few that
        # lack it show the background.
        low, middle = np.quantile(depth, [0.02, 0.5])
        depth = np.full(len(depth), low + 1 if middle > 8 * (low + 1) else depth.mean())

    def surprising(least: float, noise: float, rows: tuple[int, int]) -> tuple[Indices, Indices, float]:
        ends = counts.indptr[rows[0] : rows[1] + 1]
        large = np.flatnonzero(counts.data[ends[0] : ends[-1]] >= least)
        cells, large = np.repeat(np.arange(*rows, dtype=np.int32), np.diff(ends))[large], large + ends[0]
        y, mean = counts.data[large], noise * depth[cells] * shares[counts.indices[large]]
        surprise = np.where(y > mean, y * np.log(y / mean) - (y - mean), 0.0)
        return large[surprise > 5], cells[surprise > 5], surprise.max(initial=0)

    def search(least: float, noise: float) -> tuple[Indices, Indices]:
        cuts = pairwise(np.linspace(0, len(depth), counts.nnz // _SLAB + 2).astype(int))
        places, cells, most = zip(*ordered_map(partial(surprising, least, noise), cuts, n_threads), strict=True)
        # If chance explains even the most surprising count, a fit would split the noise in two.
        kept = slice(None if max(most) > np.log(counts.nnz + 1) + 2 else 0)
        return np.concatenate(places)[kept], np.concatenate(cells)[kept]

    places, cells = search(2, 1.0)
    if not len(places) or np.sort(shares)[-2:].min() < _ABUNDANT:
        return places, cells
    # Half of a cell's UMIs are no surprise for an abundant guide, so cells with two would pass for noise. The cells
    # with a signal show how little of the depth is noise.
    signal = np.bincount(cells, counts.data[places], len(depth))
    noise = max(float(np.median(1 - signal[signal > 0] / np.maximum(depth, signal)[signal > 0])), 0.05)
    places = np.union1d(places, search(np.median(counts.data[places]) / 4, noise)[0])
    return places, np.searchsorted(counts.indptr, places, "right") - 1


def _poisson_rate(several: float, their_guides: float) -> float:
    """The rate whose mean, given at least two, is that of the cells with several guides."""
    mean = max((their_guides + 2.3 * _GUIDE_PRIOR) / (several + _GUIDE_PRIOR), 2.01)
    return optimize.brentq(lambda x: x * -np.expm1(-x) / (-np.expm1(-x) - x * np.exp(-x)) - mean, 0.01, mean + 1)


class _Estimator:
    """Its cells are in the order of the blocks' lanes, padding included."""

    def __init__(self, counts: sparse.csr_matrix, marked: Indices, covariates: Columns, batch: Indices) -> None:
        (self.n_cells, n_guides), signals = counts.shape, counts.data[marked]
        # Samples go by this order, so it must follow what a cell holds and not where it came.
        key = counts @ np.sqrt(
            counts.getnnz(axis=0) + np.e * np.bincount(counts.indices, counts.data, n_guides)
        ) + np.pi * covariates.others.sum(axis=0)
        self.entries, cells, self.places = lay_out(counts, batch, key)
        self.entries.posterior.ravel()[self.places[marked]] = 1
        self.covariates, self.is_cell = covariates.take(cells), cells >= 0
        self.batch = np.repeat(self.entries.batch, WIDTH)
        self.n_levels = int(covariates.batch.max()) + 1
        self.sample = np.flatnonzero(self.is_cell)[
            :: -(-self.n_cells // max(_CELL_SAMPLE, _CELLS_PER_BATCH * self.n_levels))
        ]
        self.sampled = self.covariates.take(self.sample)
        n_columns = self.n_levels + len(covariates.others)
        self.noise_coefficients, self.signal_coefficients = np.zeros(n_columns + 1), np.zeros(n_columns)
        self.strays_per_cell, self.most_stray = _FIRST_STRAYS, max(float(np.median(signals)) / 10, 1.5)
        self.typical_signal = signals.sum(dtype=float) / self.n_cells
        noise = counts.data.sum(dtype=float) - signals.sum(dtype=float)
        self.noise_coefficients[0] = np.log((noise + 1) / (2 * self.n_cells))
        self.signal_mean, self.missed = np.full(n_guides, signals.mean(dtype=float)), np.zeros(n_guides)
        self.ambient_profile = self.chimeric_profile = self.rate = np.full((batch.max() + 1, n_guides), 1 / n_guides)
        self.stride, self.by_cell = len(marked) // _SIGNAL_SAMPLE + 1, aligned_zeros(9, len(cells))
        self.path: list[Floats] = []
        self.p = Parameters(
            by_guide=np.empty((*self.rate.shape, 4)),
            squares=np.empty((len(self.rate), 3)),
            ambient=np.full(len(cells), np.exp(self.noise_coefficients[0])),
            signal_scale=np.ones(len(cells)),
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

    def update_profiles(self, by_guide: Floats) -> None:
        """Chimeras are drawn toward the guides' shares of the signal, and ambient noise halfway to them."""
        p, umis = self.p, by_guide[sums.SIGNAL_UMIS] + 1.0
        abundance, ambient = umis / umis.sum(axis=1, keepdims=True), p.ambient * self.is_cell
        chimeric = ambient * p.chimeric * self.by_cell[sums.SIGNAL]
        kinds = (
            (sums.AMBIENT_UMIS, sums.AMBIENT_HIDDEN, ambient, (abundance + 1 / abundance.shape[1]) / 2, _GUIDE_PRIOR),
            (sums.CHIMERIC_UMIS, sums.CHIMERIC_HIDDEN, chimeric, abundance, 5 * _BATCH_PRIOR),
        )
        profiles = []
        for seen_row, hidden_row, by_cell, likely, prior in kinds:
            seen, whole = by_guide[seen_row], np.bincount(self.batch, by_cell, len(umis))[:, None] + 1e-9
            expected = likely * (seen.sum(axis=1, keepdims=True) + 1) * np.maximum(1 - by_guide[hidden_row] / whole, 0)
            pooled = (seen.sum(axis=0) + prior) / (expected.sum(axis=0) + prior)
            own = (seen + _BATCH_PRIOR) / (expected * pooled + _BATCH_PRIOR) if len(seen) > 1 else 1
            profile = likely * pooled * own
            profiles.append(profile / profile.sum(axis=1, keepdims=True))
        self.ambient_profile, self.chimeric_profile = profiles

    def update_noise(self, totals: Floats) -> None:
        p, cells, sampled = self.p, self.by_cell[: sums.CELL_SCORE].take(self.sample, axis=1), self.sampled
        free = np.maximum(cells[sums.FREE_SHARE], 1e-6)
        # A doubtful count must not pass for chimeras of itself, which in a small library would drain the ambient noise.
        signal = np.maximum(cells[sums.SIGNAL] - cells[sums.LEAK] / free, 0) / self.typical_signal
        for _ in range(2):
            ratio = np.exp(self.noise_coefficients[-1]) * signal
            mean, part = np.exp(sampled.predict(self.noise_coefficients[:-1])) * (1 + ratio), ratio / (1 + ratio)
            kinds = np.array([(1 - part) ** 2, part**2])
            worth = 1 / (1 + ([p.ambient_dispersion, p.chimeric_dispersion] @ kinds + 0.05) * mean * free)
            columns = Columns(sampled.batch, np.vstack([sampled.others, part]))
            scores = worth * (cells[sums.NOISE] - mean * free)
            self.noise_coefficients += columns.newton_step(self.n_levels, scores, worth * mean * free)
            self.noise_coefficients[-1] = np.clip(self.noise_coefficients[-1], -8, 4)

        # Pairs of noise UMIs in different guides show the cell factor's spread; those in one guide add the entry's.
        weight, square = (mean / (mean + 3)) ** 2, np.maximum(cells[sums.FREE_SQUARE], 0)
        apart = np.maximum(free**2 - square, 0)
        excess = kinds @ (weight * (cells[sums.CROSS_PAIRS] / mean**2 - apart))
        dispersions = np.clip(np.linalg.solve((kinds * weight * apart) @ kinds.T + np.eye(2), excess + 0.2), 1e-3, 20)
        together = (weight @ (cells[sums.OWN_PAIRS] / mean**2) + 0.01) / (
            weight @ (square * (1 + dispersions @ kinds)) + 0.01
        )
        strays, stray_mean = totals[sums.STRAY_ENTRIES], p.stray_mean
        if strays:
            # The plain EM step, cubed: strays resemble weak signals, so it alone would creep.
            step = np.clip(strays / self.n_cells / self.strays_per_cell, 0.5, 1.5)
            self.strays_per_cell = min(self.strays_per_cell * step**3, _MAX_STRAYS)
            stray_mean = float(np.clip(totals[sums.STRAY_UMIS] / strays, 1.2, self.most_stray))
        self.p = p._replace(
            ambient=np.exp(self.covariates.predict(self.noise_coefficients[:-1])),
            chimeric=float(np.exp(self.noise_coefficients[-1]) / self.typical_signal),
            ambient_dispersion=float(dispersions[0]),
            chimeric_dispersion=float(dispersions[1]),
            entry_dispersion=float(np.clip(together - 1, 1e-4, _MAX_ENTRY_DISPERSION)),
            stray_mean=stray_mean,
        )

    def update_signal(self, by_guide: Floats, sample: Floats | None) -> None:
        """Move the guides and the covariates apart. Their common level comes with the shape."""
        p, scores, information = self.p, by_guide[sums.SCORE].sum(axis=0), by_guide[sums.INFORMATION].sum(axis=0) + 1e-9
        level, old = scores.sum() / information.sum(), np.log(self.signal_mean)
        own = old + np.clip(scores / information - level, -1.5, 1.5)
        weight = 1 / (1 / information + 0.25)
        centre = np.average(own, weights=weight)
        spread = max(np.average((own - centre) ** 2 - 1 / information, weights=weight**2), 0.01)
        means = np.exp(centre + (own - centre) * spread / (spread + 1 / information))
        if len(self.signal_coefficients) > 1:
            scores, information = (self.by_cell[row, self.sample] for row in (sums.CELL_SCORE, sums.CELL_INFORMATION))
            step = np.r_[0, self.sampled.newton_step(self.n_levels, scores, information)[1:]]
            self.signal_coefficients += step
            # The guides' means are those of the typical cell, since their floor would be wrong for a poor batch.
            shift = np.average(self.sampled.predict(self.signal_coefficients), weights=information + 1e-12)
            self.signal_coefficients[0] -= shift
            means *= np.exp(shift - np.average(self.sampled.predict(step), weights=information + 1e-12))
            p = p._replace(signal_scale=np.exp(self.covariates.predict(self.signal_coefficients)))
        shape, factor = p.shape, 1.0
        if sample is not None and sample.shape[1]:
            shape, factor = improve_shape(p.shape, sample, self.rate[0].sum())
        typical = by_guide[sums.SIGNAL_UMIS].sum() / (by_guide[sums.CARRIERS].sum() + 1e-9)
        least = np.clip(typical / _WEAKEST, *_LEAST_SIGNAL)
        self.p, self.signal_mean = p._replace(shape=shape), np.maximum(means * factor, least)

    def update_prior(self, by_guide: Floats, none: float, single: float) -> None:
        p, cells = self.p, by_guide[sums.CARRIERS]
        several = max(self.n_cells - none - single, 0.0)
        rate = _poisson_rate(several, cells.sum() - single)
        pooled = cells.sum(axis=0) + 0.5
        expected = (cells.sum(axis=1, keepdims=True) + 1) * pooled / pooled.sum()
        shares = pooled * (cells + _BATCH_PRIOR) / (expected + _BATCH_PRIOR)
        # The sums count the signals that were seen, and the prior is for all of them.
        size, a = p.shape.size, p.shape.tail + 1
        b = self.signal_mean * p.signal_scale[self.sample].mean() * p.shape.tail / size
        seen = np.maximum(-np.expm1(betaln(a + size, b) - betaln(a, b)), 0.2)
        chances = np.minimum(rate * shares / shares.sum(axis=1, keepdims=True), 0.9)
        odds = chances / (1 - chances)
        # The tilts give the cells with no guide, and with one, their share beside those with several.
        one, any_number = odds.sum(axis=1).mean(), np.log1p(odds).sum(axis=1).mean()
        mass = max(np.expm1(min(any_number, 500.0)) - one, 1e-3 * one**2) / (several + 0.5)
        self.rate, self.missed = odds / seen, 1 - seen
        self.p = p._replace(
            stray_rate=float(max(self.strays_per_cell, 1e-9) / self.rate.sum(axis=1).mean()),
            tilt_none=float((none + 0.5) * mass),
            tilt_single=float((single + 0.5) * mass / one),
        )

    def hurry(self) -> None:
        p, coefficients = self.p, self.noise_coefficients
        logs = np.log([self.rate.sum(), p.shape.size, p.shape.tail])
        self.path.append(np.r_[logs, np.log(self.signal_mean).mean(), coefficients[[0, -1]]])
        if len(self.path) > 3:
            earlier, step = np.diff(self.path[-3:], axis=0)
            further = np.clip(_MOMENTUM * step, -0.2, 0.2) * (step * earlier > 0)
            rate, size, tail, mean, ambient, chimeric = np.exp(further).tolist()
            self.rate, self.signal_mean = self.rate * rate, self.signal_mean * mean
            coefficients[[0, -1]] += further[-2:]
            shape = p.shape._replace(size=p.shape.size * size, tail=p.shape.tail * tail)
            self.p = p._replace(shape=shape, ambient=p.ambient * ambient, chimeric=p.chimeric * chimeric)

    def sweep(self, update: bool, n_threads: int) -> tuple[Floats, Floats, Floats]:
        """The sums as sum × batch × guide, the totals, and the sample of signals."""
        p, entries, profiles = self.p, self.entries, (self.ambient_profile, self.chimeric_profile)
        for column, values in enumerate((*profiles, self.rate, self.signal_mean)):
            p.by_guide[..., column] = values
        p.squares[:] = np.column_stack([(profiles[a] * profiles[b]).sum(axis=1) for a, b in ((0, 0), (0, 1), (1, 1))])
        n_parts = min(entries.starts[-1] // _PART_ROWS + 1, _MAX_PARTS)
        firsts = np.searchsorted(entries.starts, np.arange(n_parts) * entries.starts[-1] / n_parts)
        cuts = np.unique(np.r_[firsts, len(entries.batch)])

        def sweep_part(blocks: tuple[int, int]) -> Sums:
            start, stop = blocks
            by_guide = aligned_zeros(entries.batch[stop - 1] - entries.batch[start] + 1, len(self.signal_mean), 8)
            found = Sums(
                self.by_cell, by_guide, np.zeros((sums.N_TOTALS, WIDTH)), np.empty((N_SAMPLED, 3 * _SIGNAL_SAMPLE))
            )
            scratch = aligned_zeros(np.diff(entries.starts[start : stop + 1]).max(), sums.SCRATCH, WIDTH)
            n_sampled = sweep(entries, start, stop, p, update, self.stride, scratch, found)
            return found._replace(sample=found.sample[:, :n_sampled])

        by_guide, parts = np.zeros((8, *self.rate.shape)), []
        for first, part in zip(
            entries.batch[cuts[:-1]], ordered_map(sweep_part, pairwise(cuts), n_threads), strict=True
        ):
            by_guide[:, first : first + len(part.by_guide)] += part.by_guide.transpose(2, 0, 1)
            parts.append((part.totals.sum(axis=1), part.sample))
        return by_guide, np.sum([totals for totals, _ in parts], axis=0), np.hstack([sample for _, sample in parts])


def fit_pooled(
    counts: sparse.csr_matrix,
    depth: Floats,
    covariates: Columns,
    batch: Indices,
    n_threads: int = 1,
) -> PooledFit | None:
    """Fit cells × guides `counts`, stored as float32 without zeros. None if no count stands out from the rest.

    `depth` is the cells' library sizes. `batch` has codes from 0 for the groups of cells that have their own profiles.
    """
    marked, cells = _first_guess(counts, depth, n_threads)
    if not len(marked):
        return None
    estimator, converged = _Estimator(counts, marked, covariates, batch), False
    for n_sweeps in range(_MAX_SWEEPS + 1):
        by_guide, totals, sample = estimator.sweep(n_sweeps > 0, n_threads)
        if not n_sweeps:
            per_cell = np.bincount(cells, minlength=len(batch))
            totals[[sums.NO_GUIDE, sums.ONE_GUIDE]] = np.bincount(per_cell, minlength=2)[:2]
        elif converged := n_sweeps > 4 and totals[sums.CHANGE] < _TOLERANCE * by_guide[sums.CARRIERS].sum() + 0.05:
            break
        estimator.update_profiles(by_guide)
        estimator.update_noise(totals)
        estimator.update_signal(by_guide, sample if n_sweeps else None)
        estimator.update_prior(by_guide, totals[sums.NO_GUIDE], totals[sums.ONE_GUIDE])
        estimator.hurry()
    posterior = estimator.entries.posterior.ravel()[estimator.places]
    return PooledFit(posterior, estimator.signal_mean, estimator.missed, n_sweeps, bool(converged))
