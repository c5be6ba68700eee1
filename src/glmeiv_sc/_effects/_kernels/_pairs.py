"""The pairs' kernels as Python calls them: each function makes room for a kernel's output, and finishes it."""

import numpy as np

from ..._arrays import spans
from ..._runtime._lanes import WIDTH, aligned_zeros
from ..._statistics._saddlepoint import Pool
from ..._types import Floats, Indices
from .. import _plain as plain
from .._plain import GeneFit, Maximum, NullSums
from ._answers import Answer, Settings, answer_pairs, first_steps
from ._control_sums import ControlSums, Summed, control_sums
from ._density import N_TABULATED, log_likelihoods
from ._gene_sums import Genes
from ._genes import GeneFits, Population, fill_means
from ._pair_sums import Responses
from ._propensity import Propensities

ALL_RESPOND = Responses(chances=np.empty((0, WIDTH)), shares=np.empty(0))


def sum_controls(population: Population, fits: GeneFits) -> Summed:
    n_blocks = len(fits.genes.counts)
    n_batches = population.n_batches
    n_columns = population.cells.covariates.shape[1]
    if fits.lacks_means:
        controls = np.arange(population.n_controls, dtype=np.uint32)
        fill_means(population, fits.genes, fits.fit, dict.fromkeys(range(n_blocks), controls))
    sums = ControlSums(
        pools=aligned_zeros(n_blocks, n_batches, len(Pool._fields), WIDTH),
        location=aligned_zeros(n_blocks, n_batches, n_columns, WIDTH),
        seen=aligned_zeros(n_blocks, n_columns, WIDTH),
        weight=aligned_zeros(n_blocks, n_columns, WIDTH),
        information=aligned_zeros(n_blocks, n_columns, n_columns, WIDTH),
    )
    control_sums(fits.genes, population.cells, population.n_controls, sums)
    return Summed(fits.genes, sums)


def complete_means(population: Population, fits: GeneFits, propensities: Propensities, jobs: Indices) -> None:
    """Give faint genes their means in these jobs' candidates. The jobs must be in the order of their blocks."""
    if not fits.lacks_means:
        return
    job_blocks, job_targets = jobs.T
    places, job_starts = spans(propensities.candidates.starts, job_targets)
    blocks, first_jobs = np.unique(job_blocks, return_index=True)
    cells_by_block = np.split(propensities.candidates.cells[places], job_starts[first_jobs[1:]])
    fill_means(population, fits.genes, fits.fit, dict(zip(blocks, cells_by_block, strict=False)))


def answer(
    blocks: Summed,
    propensities: Propensities,
    jobs: Indices,
    settings: Settings,
    keeps_posteriors: bool,
    responses: Responses,
) -> tuple[Answer, Floats]:
    """Each field as jobs × lanes, and the posteriors as the jobs' candidates × lanes.

    Where the status says that there is no estimate, the other fields mean nothing.
    """
    _, targets = jobs.T
    n_posteriors = np.diff(propensities.candidates.starts)[targets].sum() if keeps_posteriors else 0
    posteriors = np.zeros((n_posteriors, WIDTH), np.float32)
    fields = np.empty((len(Answer._fields), len(jobs), WIDTH))
    answer_pairs(blocks, propensities, jobs, responses, settings, fields, posteriors)
    answers = Answer(*fields)
    with np.errstate(all="ignore"):
        plain.allow_for_no_umis(answers.z.ravel(), answers.expected_cells.ravel())
        if settings.errors == plain.OBSERVED:
            plain.follow_the_test(answers.estimate, answers.ci_low, answers.ci_high, answers.z, settings.quantile)
    return answers, posteriors


def first_step(blocks: Summed, propensities: Propensities, jobs: Indices) -> Maximum:
    """One step of EM from no effect, so with the weights of no effect. Each field is jobs × lanes."""
    fields = np.empty((len(Maximum._fields), len(jobs), WIDTH))
    first_steps(blocks, propensities, jobs, fields)
    return Maximum(*fields)


def rough_folds(blocks: Summed, propensities: Propensities, jobs: Indices) -> tuple[Floats, Floats]:
    """Fold changes with the weights of no effect, and the errors that they would have without one."""
    step = first_step(blocks, propensities, jobs)
    with np.errstate(all="ignore"):
        variance = step.carriers_variance / step.controls + step.controls_variance
        return step.carriers / step.controls, np.sqrt(variance * np.maximum(step.controls_spread, 1))


def pair_likelihoods(
    genes: Genes, n_controls: int, propensities: Propensities, jobs: Indices, answers: Answer
) -> Floats:
    """The log-likelihood at each pair's estimate, as jobs × lanes."""
    table = aligned_zeros(N_TABULATED + 1, WIDTH)
    out = np.empty((len(jobs), WIDTH))
    log_likelihoods(genes, n_controls, propensities, jobs, answers.carriers, answers.controls, table, out)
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
