"""The default estimator: some genes against their targets.

The kernels take eight genes at a time, one in each lane. Such genes are a block, and a job is a block and a target.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import spans
from .._comparison._comparison import Comparison
from .._comparison._controls import Target
from .._estimator._effects import Detail, Effects, Estimator
from .._estimator._widening import widened
from .._guides._candidates import POSTERIOR_FLOOR
from .._runtime._lanes import WIDTH
from .._runtime._tasks import stop_if_asked
from .._screen._count_kernels import move_rows
from .._screen._gene_chunks import Chunk
from .._statistics import _rules as rules
from .._statistics._saddlepoint import Pool
from .._statistics._status import Status, has_estimate
from .._types import Array, Floats, Indices, Marks
from . import _plain as plain
from ._kernels import _pairs as pairs
from ._kernels._control_sums import Summed
from ._kernels._gene_sums import mark_targets
from ._kernels._genes import GeneFits, detections, fit_genes
from ._kernels._pair_sums import Responses
from ._plan import DefaultPlan, make_default_plan

#: So many jobs' answers stay in the processor's cache until they are put in their places.
_JOBS_AT_A_TIME = 2000


class Blocks(NamedTuple):
    """Some blocks of genes, each gene fitted by itself."""

    fits: GeneFits
    summed: Summed
    #: For each lane.
    nb_size: Floats
    #: Blocks × targets: whether the pair's cells have any UMI of the block's genes.
    has_umis: Marks

    def genes_of(self, jobs: Indices) -> Indices:
        """Jobs × lanes: each gene's place in the chunk."""
        return self.fits.columns.reshape(-1, WIDTH)[jobs[:, 0]]


class Answers(NamedTuple):
    """What some jobs found. Each array is jobs × lanes, unless it says otherwise."""

    effects: Effects
    #: The controls' level against the gene's own fit, and the variance that the effect's error adds to its log.
    level: Floats
    level_variance: Floats
    #: The jobs' candidates × lanes, where they are kept.
    posteriors: Floats


def in_population(plan: DefaultPlan, matrix: sparse.csc_matrix) -> sparse.csc_matrix:
    """From the rows of the gene matrix to the plan's cells."""
    starts = np.empty_like(matrix.indptr, np.int32)
    cells = np.empty(matrix.nnz, np.int32)
    values = np.empty(matrix.nnz, np.float32)
    move_rows(matrix.indptr, matrix.indices, matrix.data, plan.places, (starts, cells, values))
    # The constructor would check every entry.
    counts = sparse.csc_matrix((len(plan.order), matrix.shape[1]), dtype=np.float32)
    counts.indptr = starts
    counts.indices = cells[: starts[-1]]
    counts.data = values[: starts[-1]]
    return counts


def _dispersion(plan: DefaultPlan, fits: GeneFits) -> Floats:
    """Each gene's α. That of its fit is bounded, and the gene's own is not."""
    dispersion = fits.fit.dispersion
    is_bound = dispersion > 0.99 * rules.MAX_DISPERSION
    if plan.population.fits_dispersion and is_bound.any():
        return np.where(is_bound, np.maximum(dispersion, plain.free_dispersion(fits.fit, fits.sums)), dispersion)
    return dispersion


def fit_blocks(plan: DefaultPlan, counts: sparse.csc_matrix) -> Iterator[Blocks]:
    """Each step overwrites the counts and means of the one before."""
    detected = detections(counts)
    with np.errstate(all="ignore"):
        for fits in fit_genes(plan.population, counts):
            stop_if_asked()
            summed = pairs.sum_controls(plan.population, fits)
            controls = Pool(*np.moveaxis(summed.controls.pools, 2, 0))
            silent_in_controls = np.flatnonzero(~controls.detected.any(axis=(1, 2)))
            has_umis = np.ones((len(fits.genes.counts), plan.n_targets), bool)
            mark_targets(detected, fits.columns, silent_in_controls, plan.targets_of, has_umis)
            yield Blocks(fits, summed, 1 / _dispersion(plan, fits), has_umis)


def jobs_of(plan: DefaultPlan, blocks: Blocks, is_wanted: Marks) -> list[Indices]:
    """Runs of the jobs that are wanted, given blocks × targets. A target that has no fit has no jobs."""
    jobs = np.ascontiguousarray(np.argwhere(is_wanted & (plan.targets.status == Status.OK)))
    if not len(jobs):
        return []
    pairs.complete_means(plan.population, blocks.fits, plan.propensities, jobs)
    return np.array_split(jobs, math.ceil(len(jobs) / _JOBS_AT_A_TIME))


def _allow_for_size_shifts(plan: DefaultPlan, blocks: Blocks, jobs: Indices, effects: Effects) -> None:
    slopes = blocks.fits.fit.slopes @ plan.by_depth - plan.usual_slope
    block = jobs[:, 0]
    target = jobs[:, 1:]
    with np.errstate(all="ignore"):
        plain.either_reading(
            effects.arrays(),
            slopes.reshape(-1, WIDTH)[block],
            plan.size_shifts[target],
            plan.size_errors[target],
            plan.settings.quantile,
        )


def _blank_those_without_estimate(plan: DefaultPlan, jobs: Indices, answers: Answers) -> None:
    job, lane = np.nonzero(~has_estimate(answers.effects.status))
    for name, values in answers.effects.arrays().items():
        if name != "status":
            values[job, lane] = np.nan
    answers.effects.n_perturbed[job, lane] = plan.targets.n_perturbed[jobs[job, 1]]


def answer_jobs(
    plan: DefaultPlan, blocks: Blocks, jobs: Indices, detail: Detail, responses: Responses = pairs.ALL_RESPOND
) -> Answers:
    stop_if_asked()
    keeps_posteriors = detail == Detail.POSTERIORS
    answer, posteriors = pairs.answer(
        blocks.summed, plan.propensities, jobs, plan.settings, keeps_posteriors, responses
    )
    effects = Effects(
        status=answer.status,
        estimate=answer.estimate,
        std_error=answer.std_error,
        ci_low=answer.ci_low,
        ci_high=answer.ci_high,
        inflation=answer.inflation,
        profiled=answer.profiled,
        z=answer.z,
        null_error=answer.null_error,
        n_perturbed=answer.n_perturbed,
        n_iter=answer.n_iter,
        nb_size=blocks.nb_size.reshape(-1, WIDTH)[jobs[:, 0]],
    )
    if plan.size_shifts.any():
        _allow_for_size_shifts(plan, blocks, jobs, effects)
    if detail >= Detail.COEFFICIENTS:
        n_controls = plan.population.n_controls
        effects.log_likelihood = pairs.pair_likelihoods(
            blocks.summed.genes, n_controls, plan.propensities, jobs, answer
        )
    answers = Answers(effects, answer.controls, answer.level_variance, posteriors)
    _blank_those_without_estimate(plan, jobs, answers)
    return answers


def flat_places(matrix: Array, blocks: Blocks, jobs: Indices) -> Indices:
    """Where the jobs' lanes belong in a matrix of genes × targets, once it is flattened."""
    return (blocks.genes_of(jobs) * matrix.shape[1] + jobs[:, 1:]).ravel()


def _unanswered(plan: DefaultPlan, targets: Indices, detail: Detail) -> Effects:
    """What the pairs of these targets have until a job answers them. A pair without any UMI gets no job."""
    status = np.where(plan.targets.status == Status.OK, Status.SILENT_GENE, plan.targets.status)
    of_targets = Effects.without_estimates(status, plan.targets.n_perturbed)
    if detail == Detail.BRIEF:
        return of_targets.brief().take(targets)
    effects = of_targets.take(targets)
    effects.log_likelihood = np.full(len(targets), np.nan)
    effects.coefficients = np.full((len(targets), plan.design.layout.size), np.nan)
    effects.coefficient_errors = effects.coefficients.copy()
    return effects


def _gene_coefficients(plan: DefaultPlan, blocks: Blocks) -> tuple[Floats, Floats]:
    """Each lane's intercept, batches, slopes and log size, in the design's own terms, and their variances."""
    design = plan.design
    fit = blocks.fits.fit
    levels = np.log(fit.levels)
    intercept = levels[:, 0] - fit.slopes @ plan.centre - np.log(plan.mean_depth)
    values = np.c_[intercept, levels[:, 1:] - levels[:, :1], fit.slopes, np.log(blocks.nb_size)]
    origin = design.scaling.uncentre[design.other_columns] - plan.centre
    return values, pairs.coefficient_variances(fit, blocks.fits.sums, plan.population.ridge, origin)


def _put_coefficients(
    plan: DefaultPlan, blocks: Blocks, jobs: Indices, answers: Answers, rows: Indices, effects: Effects
) -> None:
    """A pair's coefficients are its gene's own, at the level of the pair's controls. The effect is left out."""
    assert effects.coefficients is not None
    assert effects.coefficient_errors is not None
    job, lane = np.nonzero((rows >= 0) & np.isfinite(answers.effects.z))
    gene_values, gene_variances = _gene_coefficients(plan, blocks)
    gene = jobs[job, 0] * WIDTH + lane
    values = gene_values[gene]
    variances = gene_variances[gene]
    values[:, 0] += np.log(answers.level[job, lane])
    variances[:, 0] += answers.level_variance[job, lane]
    design = plan.design
    places = rows[job, lane, None], np.r_[design.batch_columns, design.other_columns, design.layout.dispersion]
    effects.coefficients[places] = values
    effects.coefficient_errors[places] = np.sqrt(variances)


def _posteriors(plan: DefaultPlan, jobs: Indices, answers: Answers, rows: Indices) -> tuple[Floats, Indices, Indices]:
    """The posteriors that are worth keeping, with the row of each one's pair, and its cell in the screen."""
    candidates = plan.propensities.candidates
    places, ends = spans(candidates.starts, jobs[:, 1])
    job_of = np.repeat(np.arange(len(jobs)), np.diff(ends))
    is_answered = (rows >= 0) & np.isfinite(answers.effects.z)
    candidate, lane = np.nonzero(is_answered[job_of] & (answers.posteriors >= POSTERIOR_FLOOR))
    cells = plan.order[candidates.cells[places[candidate]]]
    return answers.posteriors[candidate, lane], rows[job_of[candidate], lane], cells


def _rows_of_pairs(plan: DefaultPlan, chunk: Chunk, targets: Indices) -> Indices:
    """Genes × targets: the row of each pair in the chunk, or -1 if it is not asked for. A last gene has no pairs."""
    n_genes = len(chunk.columns)
    rows = np.full((n_genes + 1, plan.n_targets), -1)
    rows[np.repeat(np.arange(n_genes), np.diff(chunk.starts)), targets] = np.arange(len(targets))
    return rows


def _in_lanes(rows: Indices, blocks: Blocks) -> Indices:
    """The same rows as blocks × targets × lanes. A block is filled up by repeating a gene, which then has no pairs."""
    genes, first_lanes = np.unique(blocks.fits.columns, return_index=True)
    gene_of_lane = np.full(len(blocks.fits.columns), -1)
    gene_of_lane[first_lanes] = genes
    return rows[gene_of_lane].reshape(-1, WIDTH, rows.shape[1]).swapaxes(1, 2)


def fit_chunk(plan: DefaultPlan, chunk: Chunk, detail: Detail, answer: Callable[[Blocks, Indices], Answers]) -> Effects:
    """Fit the chunk's genes, have its jobs answered, and put each answer in its pair's row."""
    targets = np.concatenate(chunk.targets)
    rows_of_pairs = _rows_of_pairs(plan, chunk, targets)
    # One row more takes the lanes that were not asked for.
    effects = _unanswered(plan, np.append(targets, 0), detail)
    posteriors: list[tuple[Floats, Indices, Indices]] = [
        (np.empty(0, np.float32), np.empty(0, np.int32), np.empty(0, np.int32))
    ]
    for blocks in fit_blocks(plan, in_population(plan, chunk.counts)):
        every_row = _in_lanes(rows_of_pairs, blocks)
        for jobs in jobs_of(plan, blocks, blocks.has_umis & (every_row.max(axis=2) >= 0)):
            answers = answer(blocks, jobs)
            rows = every_row[jobs[:, 0], jobs[:, 1]]
            effects.put(rows, answers.effects.brief() if detail == Detail.BRIEF else answers.effects)
            if detail >= Detail.COEFFICIENTS:
                _put_coefficients(plan, blocks, jobs, answers, rows, effects)
            if detail == Detail.POSTERIORS:
                posteriors.append(_posteriors(plan, jobs, answers, rows))
    effects = effects.take(slice(-1))
    if detail == Detail.POSTERIORS:
        values, pair_rows, cells = map(np.concatenate, zip(*posteriors, strict=True))
        effects.posteriors = sparse.csr_matrix((values, (pair_rows, cells)), (chunk.n_pairs, len(plan.design.batch)))
    return effects


@dataclass(frozen=True)
class DefaultEstimator:
    plan: DefaultPlan
    detail: Detail = Detail.BRIEF

    def _answer(self, blocks: Blocks, jobs: Indices) -> Answers:
        return answer_jobs(self.plan, blocks, jobs, self.detail)

    def fit(self, chunk: Chunk) -> Effects:
        return fit_chunk(self.plan, chunk, self.detail, self._answer)


def ordinary_estimator(comparison: Comparison, targets: list[Target], plan: DefaultPlan | None = None) -> Estimator:
    """Brief effects of carrying each target, with errors that follow the control guides. `plan` saves making one."""
    return widened(DefaultEstimator(plan or make_default_plan(comparison, targets)), comparison, targets)
