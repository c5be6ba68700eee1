"""The pairs' kernels as Python calls them: each function makes room for a kernel's output, and finishes it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._runtime._lanes import (
    WIDTH,
    aligned_empty,
    aligned_zeros,
)
from ..._statistics._saddlepoint import Pool
from ..._types import Floats, Indices
from .. import _plain as plain
from .._plain import GeneFit, Maximum, NullSums
from ._answers import Answer, Settings, SizeShifts, answer_pairs, finish_answers, first_steps
from ._control_sums import LOCATION, ControlSums, Summed, control_sums
from ._density import N_TABULATED, log_likelihoods
from ._genes import GeneFits, Population, from_lanes
from ._pair_sums import PairRoom, Responses
from ._propensity import Propensities
from ._sure_sums import SureCarriers

ALL_RESPOND = Responses(chances=np.empty((0, WIDTH)), shares=np.empty(0))


def _rows_of_singles(n_rows: int) -> Floats:
    return aligned_empty(n_rows, WIDTH, kind=np.float32)


def sum_controls(population: Population, fits: GeneFits) -> Summed:
    n_blocks, n_columns, _ = fits.genes.slopes.shape
    by_batch = n_blocks, LOCATION + n_columns, population.n_batches, WIDTH
    sums = ControlSums(
        by_batch=aligned_empty(*by_batch),
        by_batch_in_singles=aligned_empty(*by_batch, kind=np.float32),
        of_zeros=aligned_zeros(*fits.latest_sums.shape),
        seen=aligned_zeros(*fits.genes.slopes.shape),
    )
    control_sums(fits.genes, population.controls, sums)
    return Summed(population.tables.by_place, population.controls, fits.genes, sums)


def pool_of_controls(blocks: Summed) -> Pool:
    """Over all batches, with a value for each lane of each block."""
    by_batch = from_lanes(blocks.controls.by_batch)[:, : len(Pool._fields)]
    return Pool(*by_batch.sum(axis=2).T)


@dataclass(frozen=True)
class PairKernels:
    """The kernels, for one set of targets."""

    propensities: Propensities
    row_of_place: Indices

    @cached_property
    def _sure(self) -> SureCarriers:
        return SureCarriers.among(self.propensities.candidates, self.row_of_place)

    @cached_property
    def _sizes(self) -> Indices:
        return np.diff(self.propensities.candidates.starts)

    def _room(self) -> PairRoom:
        most_candidates = int(self._sizes.max(initial=0))
        return PairRoom(counts=_rows_of_singles(most_candidates), means=_rows_of_singles(most_candidates))

    def answer(
        self,
        blocks: Summed,
        jobs: Indices,
        settings: Settings,
        sizes: SizeShifts,
        keeps_posteriors: bool,
        responses: Responses,
    ) -> tuple[Answer, Floats]:
        """Each field as jobs × lanes, and the posteriors as the jobs' candidates × lanes."""
        _, targets = jobs.T
        posteriors = np.ones((self._sizes[targets].sum() if keeps_posteriors else 0, WIDTH), np.float32)
        fields = aligned_empty(len(Answer._fields), len(jobs), WIDTH)
        answer_pairs(blocks, self.propensities, self._sure, jobs, responses, settings, self._room(), fields, posteriors)
        answers = Answer(*fields)
        with np.errstate(all="ignore"):
            plain.allow_for_no_umis(answers.z.ravel(), answers.expected_cells.ravel())
        finish_answers(jobs, sizes, settings, answers)
        return answers, posteriors

    def first_step(self, blocks: Summed, jobs: Indices) -> Maximum:
        """One step of EM from no effect, so with the weights of no effect. Each field is jobs × lanes."""
        fields = aligned_empty(len(Maximum._fields), len(jobs), WIDTH)
        first_steps(blocks, self.propensities, self._sure, jobs, ALL_RESPOND, self._room(), fields)
        return Maximum(*fields)

    def rough_folds(self, blocks: Summed, jobs: Indices) -> tuple[Floats, Floats]:
        """Fold changes with the weights of no effect, and the errors that they would have without one."""
        step = self.first_step(blocks, jobs)
        with np.errstate(all="ignore"):
            variance = step.carriers_variance / step.controls + step.controls_variance
            return step.carriers / step.controls, np.sqrt(variance * np.maximum(step.controls_spread, 1))

    def likelihoods(self, blocks: Summed, jobs: Indices, answers: Answer) -> Floats:
        """The log-likelihood at each pair's estimate, as jobs × lanes."""
        table = aligned_zeros(N_TABULATED + 1, WIDTH)
        out = np.empty((len(jobs), WIDTH))
        log_likelihoods(blocks, self.propensities, self._sure, jobs, answers.carriers, answers.controls, table, out)
        return out


def coefficient_variances(fit: GeneFit, sums: NullSums, ridge: Floats, origin: Floats) -> Floats:
    """The variances of each gene's coefficients.

    In order, these are the first batch's log level at the covariates' `origin`, the other batches' log levels against
    the first, the slopes, and the log of the negative binomial size.
    """
    weight = sums.weight + 0.5
    of_slopes = np.linalg.inv(plain.slope_information(sums, ridge))

    # A level is known best at its batch's centre, and the slopes carry it from there.
    at_centres = 1 / weight
    at_centres[:, 1:] += at_centres[:, :1]
    centres = sums.location / weight[..., None]
    distances = np.concatenate([centres[:, :1] - origin, centres[:, 1:] - centres[:, :1]], axis=1)
    of_levels = at_centres + (distances @ of_slopes * distances).sum(axis=2)

    of_size = (2 + 6 * fit.dispersion) / (sums.weight_square.sum(axis=1) * fit.dispersion**2 + 1e-100)
    return np.c_[of_levels, np.diagonal(of_slopes, axis1=1, axis2=2), of_size]
