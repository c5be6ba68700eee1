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

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.special import betaln

from ..._runtime._lanes import WIDTH, aligned_zeros
from ..._runtime._threads import ordered_map
from ..._types import Floats, Indices
from . import _sweep as sums
from ._columns import Columns
from ._densities import N_SAMPLED, Shape
from ._entries import lay_out
from ._first_guess import first_guess
from ._shape import improve_shape
from ._sweep import Parameters, Sums, sweep

_MIN_SWEEPS = 5
_MAX_SWEEPS = 100
# The posteriors have settled when a sweep moves them by less than this share of their sum.
_TOLERANCE = 8e-3
# Weak signals and noise trade places slowly, so a parameter that keeps its direction goes this much further.
_MOMENTUM = 0.75
# Likely signals from which their shape is estimated.
_SIGNAL_SAMPLE = 7000
# Cells from which the noise's level is estimated: this many, or more if there are many batches.
_CELL_SAMPLE = 10_000
_CELLS_PER_BATCH = 200
# The weights, in UMIs or cells, with which a guide is drawn toward all guides and a batch toward all batches.
_GUIDE_PRIOR = 2.0
_BATCH_PRIOR = 10.0
# Stray entries per cell: where the search starts, and the most there may be. It starts low because real strays show
# quickly, while imagined ones pass for weak signals and leave those in too much doubt.
_FIRST_STRAYS = 0.002
_MAX_STRAYS = 0.5
# No guide's mean is below this fraction of a typical signal, within these bounds. Otherwise a guide that no cell
# carries would take its own noise for a signal, and draw the other guides after it.
_WEAKEST = 1 / 8
_LEAST_SIGNAL = (1.5, 12.0)
# Noise that varied more than this could take in the weaker half of the signals, in a library of few guides.
_MAX_ENTRY_DISPERSION = 3.0
# A sweep is cut into parts for the threads. The cut depends on the counts alone, and so do the sums.
_PART_ROWS = 10_000
_MAX_PARTS = 32
# The places, among the noise's coefficients, of the log ambient level and the log ratio of chimeric to ambient UMIs.
_AMBIENT = 0
_CHIMERIC = -1


@dataclass(frozen=True)
class PooledFit:
    #: One for each stored count.
    posterior: Floats
    #: Per guide, its mean count in the cells that carry it.
    signal_mean: Floats
    #: Per guide, the share of those cells that have no read of it.
    missed_share: Floats
    n_sweeps: int
    converged: bool


class _Swept(NamedTuple):
    """What one sweep over all the cells found. `_sweep.py` names the sums and the totals."""

    #: Sum × batch × guide.
    by_guide: Floats
    totals: Floats
    #: Likely signals.
    sample: Floats

    @property
    def has_settled(self) -> bool:
        return bool(self.totals[sums.CHANGE] < _TOLERANCE * self.by_guide[sums.CARRIERS].sum() + 0.05)


def _poisson_rate(n_several: float, their_guides: float) -> float:
    """The rate whose mean, given at least two, is that of the cells with several guides."""
    mean = max((their_guides + 2.3 * _GUIDE_PRIOR) / (n_several + _GUIDE_PRIOR), 2.01)

    def gap(rate: float) -> float:
        at_least_one = -np.expm1(-rate)
        at_least_two = at_least_one - rate * np.exp(-rate)
        return rate * at_least_one / at_least_two - mean

    return optimize.brentq(gap, 0.01, mean + 1)


def _content_key(counts: sparse.csr_matrix, covariates: Columns) -> Floats:
    """Samples go by this order, so it must follow what a cell holds and not where it came. e and π break ties."""
    guide_umis = np.bincount(counts.indices, counts.data, counts.shape[1])
    guide_key = np.sqrt(counts.getnnz(axis=0) + np.e * guide_umis)
    return counts @ guide_key + np.pi * covariates.others.sum(axis=0)


def _shrunk_means(log_means: Floats, scores: Floats, information: Floats) -> Floats:
    """A scoring step of each guide's log mean away from the others, shrunk by a normal prior that is fitted to all."""
    common_step = scores.sum() / information.sum()
    unshrunk = log_means + np.clip(scores / information - common_step, -1.5, 1.5)
    variance = 1 / information
    weight = 1 / (variance + 0.25)
    centre = np.average(unshrunk, weights=weight)
    prior_variance = max(np.average((unshrunk - centre) ** 2 - variance, weights=weight**2), 0.01)
    return np.exp(centre + (unshrunk - centre) * prior_variance / (prior_variance + variance))


def _dispersions(by_cell: Floats, free_share: Floats, mean: Floats, squared_parts: Floats) -> tuple[Floats, float]:
    """The dispersions of the ambient and the chimeric noise between cells, and that of the noise between entries.

    Pairs of noise UMIs in different guides show the cell factor's spread, and those in one guide add the entry's.
    `squared_parts` has the squares of each cell's ambient and chimeric shares of its noise.
    """
    weight = (mean / (mean + 3)) ** 2
    # The chances that two noise UMIs fall on one free guide, and on two.
    together = np.maximum(by_cell[sums.FREE_SQUARE], 0)
    apart = np.maximum(free_share**2 - together, 0)
    excess = squared_parts @ (weight * (by_cell[sums.CROSS_PAIRS] / mean**2 - apart))
    information = (squared_parts * weight * apart) @ squared_parts.T + np.eye(2)
    between_cells = np.clip(np.linalg.solve(information, excess + 0.2), 1e-3, 20)
    observed = weight @ (by_cell[sums.SAME_PAIRS] / mean**2) + 0.01
    expected = weight @ (together * (1 + between_cells @ squared_parts)) + 0.01
    return between_cells, float(np.clip(observed / expected - 1, 1e-4, _MAX_ENTRY_DISPERSION))


class _Estimator:
    """Its cells are in the order of the blocks' lanes, padding included."""

    def __init__(self, counts: sparse.csr_matrix, guessed: Indices, covariates: Columns, batch: Indices) -> None:
        """`guessed` has the places of the counts that start as signals."""
        self.n_cells, n_guides = counts.shape
        self.entries, cells, self.places = lay_out(counts, batch, _content_key(counts, covariates))
        self.entries.posterior.ravel()[self.places[guessed]] = 1
        self.is_cell = cells >= 0
        self.batch = np.repeat(self.entries.batch, WIDTH)
        self.covariates = covariates.take(cells)
        self.n_levels = int(covariates.batch.max()) + 1
        self.by_cell = aligned_zeros(sums.N_CELL_SUMS, len(cells))

        sample_size = max(_CELL_SAMPLE, _CELLS_PER_BATCH * self.n_levels)
        self.sampled_cells = np.flatnonzero(self.is_cell)[:: math.ceil(self.n_cells / sample_size)]
        self.sampled_covariates = self.covariates.take(self.sampled_cells)
        self.signal_stride = len(guessed) // _SIGNAL_SAMPLE + 1

        signals = counts.data[guessed]
        signal_umis = signals.sum(dtype=float)
        noise_umis = counts.data.sum(dtype=float) - signal_umis
        n_columns = self.n_levels + len(covariates.others)
        self.signal_per_cell = signal_umis / self.n_cells
        self.signal_coefficients = np.zeros(n_columns)
        self.signal_mean = np.full(n_guides, signals.mean(dtype=float))
        self.missed_share = np.zeros(n_guides)
        # The noise starts as half ambient and half chimeric.
        self.noise_coefficients = np.zeros(n_columns + 1)
        self.noise_coefficients[_AMBIENT] = np.log((noise_umis + 1) / (2 * self.n_cells))
        self.strays_per_cell = _FIRST_STRAYS
        self.largest_stray_mean = max(float(np.median(signals)) / 10, 1.5)

        n_batches = batch.max() + 1
        even = np.full((n_batches, n_guides), 1 / n_guides)
        self.ambient_profile = self.chimeric_profile = self.prior_odds = even
        #: After each sweep, the logs of the parameters that `hurry` moves.
        self.path: list[Floats] = []
        self.model = Parameters(
            by_guide=np.empty((n_batches, n_guides, sums.N_GUIDE_PARAMETERS)),
            squares=np.empty((n_batches, sums.N_PRODUCTS)),
            ambient=np.full(len(cells), np.exp(self.noise_coefficients[_AMBIENT])),
            signal_scale=np.ones(len(cells)),
            chimeric=1 / self.signal_per_cell,
            ambient_dispersion=0.5,
            chimeric_dispersion=0.1,
            entry_dispersion=0.1,
            stray_rate=0.1,
            stray_mean=float(np.clip(np.median(signals) / 10, 1.5, 5)),
            shape=Shape(size=2.0, tail=3.0, sharing=0.5),
            tilt_none=1.0,
            tilt_single=1.0,
        )

    def _profile(self, umis: Floats, hidden: Floats, by_cell: Floats, prior: Floats, prior_weight: float) -> Floats:
        """How one kind of noise falls on the guides in each batch: the `prior`, times two shrunk ratios.

        `umis` is what was seen of it, `by_cell` what each cell should have, and `hidden` what signals cover of that.
        """
        n_batches = len(umis)
        in_batch = np.bincount(self.batch, by_cell, n_batches)[:, None] + 1e-9
        expected = prior * (umis.sum(axis=1, keepdims=True) + 1) * np.maximum(1 - hidden / in_batch, 0)
        guide_ratio = (umis.sum(axis=0) + prior_weight) / (expected.sum(axis=0) + prior_weight)
        profile = prior * guide_ratio
        if n_batches > 1:
            profile *= (umis + _BATCH_PRIOR) / (expected * guide_ratio + _BATCH_PRIOR)
        return profile / profile.sum(axis=1, keepdims=True)

    def update_profiles(self, by_guide: Floats) -> None:
        """Chimeras are drawn toward the guides' shares of the signal, and ambient noise halfway to them."""
        signal_umis = by_guide[sums.SIGNAL_UMIS] + 1.0
        abundance = signal_umis / signal_umis.sum(axis=1, keepdims=True)
        ambient = self.model.ambient * self.is_cell
        self.ambient_profile = self._profile(
            umis=by_guide[sums.AMBIENT_UMIS],
            hidden=by_guide[sums.AMBIENT_HIDDEN],
            by_cell=ambient,
            prior=(abundance + 1 / abundance.shape[1]) / 2,
            prior_weight=_GUIDE_PRIOR,
        )
        self.chimeric_profile = self._profile(
            umis=by_guide[sums.CHIMERIC_UMIS],
            hidden=by_guide[sums.CHIMERIC_HIDDEN],
            by_cell=ambient * self.model.chimeric * self.by_cell[sums.SIGNAL],
            prior=abundance,
            prior_weight=5 * _BATCH_PRIOR,
        )

    def _step_noise(self, noise_umis: Floats, free_share: Floats, signal: Floats) -> tuple[Floats, Floats]:
        """One step of the negative binomial regression of the sampled cells' noise UMIs.

        Returns their means before the step, and the squares of the ambient and the chimeric shares of those.
        """
        covariates = self.sampled_covariates
        ratio = np.exp(self.noise_coefficients[_CHIMERIC]) * signal
        mean = np.exp(covariates.predict(self.noise_coefficients[:_CHIMERIC])) * (1 + ratio)
        chimeric_part = ratio / (1 + ratio)
        squared_parts = np.array([(1 - chimeric_part) ** 2, chimeric_part**2])
        dispersion = [self.model.ambient_dispersion, self.model.chimeric_dispersion] @ squared_parts + 0.05
        precision = 1 / (1 + dispersion * mean * free_share)
        scores = precision * (noise_umis - mean * free_share)
        columns = Columns(covariates.batch, np.vstack([covariates.others, chimeric_part]))
        self.noise_coefficients += columns.newton_step(self.n_levels, scores, precision * mean * free_share)
        self.noise_coefficients[_CHIMERIC] = np.clip(self.noise_coefficients[_CHIMERIC], -8, 4)
        return mean, squared_parts

    def update_noise(self) -> None:
        """The noise's level in each cell, and its dispersions."""
        by_cell = self.by_cell[: sums.CELL_SCORE].take(self.sampled_cells, axis=1)
        free_share = np.maximum(by_cell[sums.FREE_SHARE], 1e-6)
        # A doubtful count must not pass for chimeras of itself, which in a small library would drain the ambient noise.
        signal = np.maximum(by_cell[sums.SIGNAL] - by_cell[sums.LEAK] / free_share, 0) / self.signal_per_cell
        for _ in range(2):
            mean, squared_parts = self._step_noise(by_cell[sums.NOISE], free_share, signal)
        between_cells, entry_dispersion = _dispersions(by_cell, free_share, mean, squared_parts)
        ambient_dispersion, chimeric_dispersion = between_cells.tolist()
        self.model = self.model._replace(
            ambient=np.exp(self.covariates.predict(self.noise_coefficients[:_CHIMERIC])),
            chimeric=float(np.exp(self.noise_coefficients[_CHIMERIC]) / self.signal_per_cell),
            ambient_dispersion=ambient_dispersion,
            chimeric_dispersion=chimeric_dispersion,
            entry_dispersion=entry_dispersion,
        )

    def update_strays(self, totals: Floats) -> None:
        n_strays = totals[sums.STRAY_ENTRIES]
        if not n_strays:
            return
        # The plain EM step, cubed: strays resemble weak signals, so it alone would creep.
        step = np.clip(n_strays / self.n_cells / self.strays_per_cell, 0.5, 1.5)
        self.strays_per_cell = min(self.strays_per_cell * step**3, _MAX_STRAYS)
        stray_mean = np.clip(totals[sums.STRAY_UMIS] / n_strays, 1.2, self.largest_stray_mean)
        self.model = self.model._replace(stray_mean=float(stray_mean))

    def _step_signal_covariates(self) -> float:
        """One step of the covariates' effects on the signal. Returns the factor that the guides' means take over."""
        covariates = self.sampled_covariates
        scores = self.by_cell[sums.CELL_SCORE, self.sampled_cells]
        information = self.by_cell[sums.CELL_INFORMATION, self.sampled_cells]
        step = covariates.newton_step(self.n_levels, scores, information)
        step[0] = 0
        self.signal_coefficients += step
        # The guides' means are those of the typical cell, since their floor would be wrong for a poor batch.
        weights = information + 1e-12
        shift = np.average(covariates.predict(self.signal_coefficients), weights=weights)
        self.signal_coefficients[0] -= shift
        self.model = self.model._replace(signal_scale=np.exp(self.covariates.predict(self.signal_coefficients)))
        return np.exp(shift - np.average(covariates.predict(step), weights=weights))

    def update_signal(self, by_guide: Floats, sample: Floats | None) -> None:
        """Move the guides and the covariates apart. Their common level comes with the shape, from the `sample`."""
        scores = by_guide[sums.SCORE].sum(axis=0)
        information = by_guide[sums.INFORMATION].sum(axis=0) + 1e-9
        means = _shrunk_means(np.log(self.signal_mean), scores, information)
        if len(self.signal_coefficients) > 1:
            means *= self._step_signal_covariates()
        if sample is not None and sample.shape[1]:
            shape, factor = improve_shape(self.model.shape, sample, multiplicity=self.prior_odds[0].sum())
            self.model = self.model._replace(shape=shape)
            means *= factor
        typical = by_guide[sums.SIGNAL_UMIS].sum() / (by_guide[sums.CARRIERS].sum() + 1e-9)
        self.signal_mean = np.maximum(means, np.clip(typical * _WEAKEST, *_LEAST_SIGNAL))

    def _chance_of_a_read(self) -> Floats:
        """For each guide, the chance that a carrier's count is not 0, which is 1 − B(a + size, b) / B(a, b)."""
        shape = self.model.shape
        a = shape.tail + 1
        b = self.signal_mean * self.model.signal_scale[self.sampled_cells].mean() * shape.tail / shape.size
        return np.maximum(-np.expm1(betaln(a + shape.size, b) - betaln(a, b)), 0.2)

    def update_prior(self, by_guide: Floats, n_none: float, n_single: float) -> None:
        """Each guide's prior odds in each batch, given the numbers of cells with no guide and with one."""
        carriers = by_guide[sums.CARRIERS]
        n_several = max(self.n_cells - n_none - n_single, 0.0)
        rate = _poisson_rate(n_several, carriers.sum() - n_single)
        in_all_batches = carriers.sum(axis=0) + 0.5
        expected = (carriers.sum(axis=1, keepdims=True) + 1) * in_all_batches / in_all_batches.sum()
        shares = in_all_batches * (carriers + _BATCH_PRIOR) / (expected + _BATCH_PRIOR)
        chances = np.minimum(rate * shares / shares.sum(axis=1, keepdims=True), 0.9)
        odds = chances / (1 - chances)

        # The sums count the signals that were seen, and the prior is for all of them.
        chance_seen = self._chance_of_a_read()
        self.prior_odds = odds / chance_seen
        self.missed_share = 1 - chance_seen

        # The tilts give the cells with no guide, and with one, their share beside those with several.
        odds_of_one = odds.sum(axis=1).mean()
        odds_of_any = np.expm1(min(np.log1p(odds).sum(axis=1).mean(), 500.0))
        odds_of_several = max(odds_of_any - odds_of_one, 1e-3 * odds_of_one**2)
        odds_per_cell = odds_of_several / (n_several + 0.5)
        self.model = self.model._replace(
            stray_rate=float(max(self.strays_per_cell, 1e-9) / self.prior_odds.sum(axis=1).mean()),
            tilt_none=float((n_none + 0.5) * odds_per_cell),
            tilt_single=float((n_single + 0.5) * odds_per_cell / odds_of_one),
        )

    def hurry(self) -> None:
        """Push on each of six slow parameters whose last two steps went the same way."""
        model = self.model
        noise_levels = [_AMBIENT, _CHIMERIC]
        logs = np.log([self.prior_odds.sum(), model.shape.size, model.shape.tail])
        self.path.append(np.r_[logs, np.log(self.signal_mean).mean(), self.noise_coefficients[noise_levels]])
        if len(self.path) <= 3:
            return
        earlier_step, step = np.diff(self.path[-3:], axis=0)
        further = np.where(step * earlier_step > 0, np.clip(_MOMENTUM * step, -0.2, 0.2), 0.0)
        on_odds, on_size, on_tail, on_mean, on_ambient, on_chimeric = np.exp(further).tolist()
        self.prior_odds = self.prior_odds * on_odds
        self.signal_mean = self.signal_mean * on_mean
        self.noise_coefficients[noise_levels] += further[-len(noise_levels) :]
        self.model = model._replace(
            shape=model.shape._replace(size=model.shape.size * on_size, tail=model.shape.tail * on_tail),
            ambient=model.ambient * on_ambient,
            chimeric=model.chimeric * on_chimeric,
        )

    def _fill_guide_parameters(self) -> None:
        ambient = self.ambient_profile
        chimeric = self.chimeric_profile
        self.model.by_guide[..., sums.AMBIENT_SHARE] = ambient
        self.model.by_guide[..., sums.CHIMERIC_SHARE] = chimeric
        self.model.by_guide[..., sums.RATE] = self.prior_odds
        self.model.by_guide[..., sums.MEAN] = self.signal_mean
        self.model.squares[:, sums.AMBIENT_SQUARE] = (ambient * ambient).sum(axis=1)
        self.model.squares[:, sums.MIXED_PRODUCT] = (ambient * chimeric).sum(axis=1)
        self.model.squares[:, sums.CHIMERIC_SQUARE] = (chimeric * chimeric).sum(axis=1)

    def _parts(self) -> list[tuple[int, int]]:
        """Runs of blocks with about as many rows."""
        n_rows = self.entries.starts[-1]
        n_parts = min(n_rows // _PART_ROWS + 1, _MAX_PARTS)
        firsts = np.searchsorted(self.entries.starts, np.arange(n_parts) * n_rows / n_parts)
        return list(pairwise(np.unique(np.r_[firsts, len(self.entries.batch)])))

    def _sweep_part(self, start: int, stop: int, update: bool) -> Sums:
        entries = self.entries
        n_batches = entries.batch[stop - 1] - entries.batch[start] + 1
        out = Sums(
            by_cell=self.by_cell,
            by_guide=aligned_zeros(n_batches, len(self.signal_mean), sums.N_GUIDE_SUMS),
            totals=np.zeros((sums.N_TOTALS, WIDTH)),
            sample=np.empty((N_SAMPLED, 3 * _SIGNAL_SAMPLE)),
        )
        most_rows = np.diff(entries.starts[start : stop + 1]).max()
        scratch = aligned_zeros(most_rows, sums.SCRATCH, WIDTH)
        n_sampled = sweep(entries, start, stop, self.model, update, self.signal_stride, scratch, out)
        return out._replace(sample=out.sample[:, :n_sampled])

    def sweep(self, update: bool, n_threads: int) -> _Swept:
        """Take the sums over all the cells, after updating their posteriors if asked."""
        self._fill_guide_parameters()
        parts = self._parts()
        by_guide = np.zeros((sums.N_GUIDE_SUMS, *self.prior_odds.shape))
        totals = []
        samples = []
        swept = ordered_map(lambda blocks: self._sweep_part(blocks[0], blocks[1], update), parts, n_threads)
        for (start, _), out in zip(parts, swept, strict=True):
            first_batch = self.entries.batch[start]
            by_guide[:, first_batch : first_batch + len(out.by_guide)] += out.by_guide.transpose(2, 0, 1)
            totals.append(out.totals.sum(axis=1))
            samples.append(out.sample)
        return _Swept(by_guide, np.sum(totals, axis=0), np.hstack(samples))

    def update(self, swept: _Swept, with_shape: bool) -> None:
        self.update_profiles(swept.by_guide)
        self.update_noise()
        self.update_strays(swept.totals)
        self.update_signal(swept.by_guide, swept.sample if with_shape else None)
        self.update_prior(swept.by_guide, swept.totals[sums.NO_GUIDE], swept.totals[sums.ONE_GUIDE])
        self.hurry()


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
    guessed, their_cells = first_guess(counts, depth, n_threads)
    if not len(guessed):
        return None
    estimator = _Estimator(counts, guessed, covariates, batch)

    # The first parameters come from the guess as it is.
    swept = estimator.sweep(update=False, n_threads=n_threads)
    guides_per_cell = np.bincount(their_cells, minlength=len(batch))
    swept.totals[sums.NO_GUIDE] = np.count_nonzero(guides_per_cell == 0)
    swept.totals[sums.ONE_GUIDE] = np.count_nonzero(guides_per_cell == 1)
    estimator.update(swept, with_shape=False)

    for n_sweeps in range(1, _MAX_SWEEPS + 1):
        swept = estimator.sweep(update=True, n_threads=n_threads)
        converged = n_sweeps >= _MIN_SWEEPS and swept.has_settled
        if converged:
            break
        estimator.update(swept, with_shape=True)
    return PooledFit(
        posterior=estimator.entries.posterior.ravel()[estimator.places],
        signal_mean=estimator.signal_mean,
        missed_share=estimator.missed_share,
        n_sweeps=n_sweeps,
        converged=converged,
    )
