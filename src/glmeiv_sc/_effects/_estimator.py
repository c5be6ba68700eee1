"""The default estimator: some genes against their targets.

The kernels take eight genes at a time, one in each lane. Such genes are a block, and a job is a block and a target.
"""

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
from .._runtime._lanes import WIDTH, aligned_empty
from .._runtime._tasks import stop_if_asked
from .._screen._gene_chunks import Chunk
from .._statistics import _rules as rules
from .._statistics._status import Status
from .._types import Floats, Indices
from ._kernels import _pairs as pairs
from ._kernels._answers import SizeShifts
from ._kernels._control_sums import Summed
from ._kernels._genes import GeneFits, Kind, fit_genes
from ._kernels._jobs import NO_PAIR, JobRoom, list_jobs, put_lanes
from ._kernels._pair_sums import Responses
from ._kernels._tables import Lists
from ._plan import DefaultPlan, make_default_plan

#: So many jobs' answers stay in the processor's cache until they are put in their places.
_JOBS_AT_A_TIME = 2000


class Blocks(NamedTuple):
    """Some blocks of genes, each gene fitted by itself."""

    fits: GeneFits
    summed: Summed

    @property
    def nb_size(self) -> Floats:
        """Blocks × lanes."""
        return 1 / self.fits.own_dispersion


class Answers(NamedTuple):
    """What some jobs found. Each array is jobs × lanes, unless it says otherwise."""

    effects: Effects
    #: The controls' level against the gene's own fit, and the variance that the effect's error adds to its log.
    level: Floats
    level_variance: Floats
    #: The jobs' candidates × lanes, where they are kept.
    posteriors: Floats


def fit_blocks(plan: DefaultPlan, counts: sparse.csc_matrix) -> Iterator[Blocks]:
    """`counts` has all rows of the gene matrix, and some of its genes."""
    for fits in fit_genes(plan.population, counts):
        stop_if_asked()
        yield Blocks(fits, pairs.sum_controls(plan.population, fits))


class Jobs:
    """Finds the jobs of a chunk's pairs, which are numbered gene by gene.

    A pair gets none if its target has no fit, or if its gene is faint and has no UMI in the pair's cells. Nor does it
    if only its controls have some, and too few to expect `next_to_none` carriers with one.
    """

    def __init__(self, plan: DefaultPlan, chunk: Chunk, next_to_none: float = 0.0) -> None:
        self._outlook = plan.outlook
        self._next_to_none = next_to_none
        self._room = JobRoom(
            pairs=np.empty((plan.n_targets, WIDTH), np.int64),
            umis=aligned_empty(plan.n_targets, WIDTH),
            expected=aligned_empty(plan.n_targets, WIDTH),
        )
        self.asked = Lists(chunk.starts, np.concatenate(chunk.targets, dtype=np.int64))
        #: Marks the pairs that have had no job for the last of those reasons.
        self.is_uninformative = np.zeros(chunk.n_pairs, bool)

    def of(self, blocks: Blocks) -> Iterator[tuple[Indices, Indices]]:
        """Runs of jobs, each with its pairs as jobs × lanes. A lane that answers none has `NO_PAIR`."""
        jobs, numbers = list_jobs(
            blocks.summed,
            blocks.fits.columns,
            blocks.fits.kind == Kind.FAINT,
            self.asked,
            self._outlook,
            self._next_to_none,
            self._room,
            self.is_uninformative,
        )
        for start in range(0, len(jobs), _JOBS_AT_A_TIME):
            yield jobs[start : start + _JOBS_AT_A_TIME], numbers[start : start + _JOBS_AT_A_TIME]


def slopes_on_depth(plan: DefaultPlan, blocks: Blocks) -> Floats:
    """Blocks × lanes: each gene's slope on the log of the depth."""
    return (blocks.fits.slopes * plan.by_depth).sum(axis=1).reshape(-1, WIDTH)


def answer_jobs(
    plan: DefaultPlan, blocks: Blocks, jobs: Indices, detail: Detail, responses: Responses = pairs.ALL_RESPOND
) -> Answers:
    stop_if_asked()
    keeps_posteriors = detail == Detail.POSTERIORS
    sizes = SizeShifts(slopes_on_depth(plan, blocks) - plan.usual_slope, plan.size_shifts, plan.size_errors)
    answer, posteriors = plan.kernels.answer(blocks.summed, jobs, plan.settings, sizes, keeps_posteriors, responses)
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
        nb_size=blocks.nb_size[jobs[:, 0]],
    )
    if detail >= Detail.COEFFICIENTS:
        effects.log_likelihood = plan.kernels.likelihoods(blocks.summed, jobs, answer)
    return Answers(effects, answer.controls, answer.level_variance, posteriors)


def _unanswered(plan: DefaultPlan, targets: Indices, detail: Detail) -> Effects:
    """What the pairs of these targets have until a job gives them an estimate. A pair without any UMI gets no job."""
    status = np.where(plan.targets.status == Status.OK, Status.SILENT_GENE, plan.targets.status)
    of_targets = Effects.without_estimates(status, plan.targets.n_perturbed)
    if detail == Detail.BRIEF:
        of_targets = of_targets.brief()
    effects = of_targets.repeated(targets)
    if detail >= Detail.COEFFICIENTS:
        effects.log_likelihood = np.full(len(targets), np.nan)
        effects.coefficients = np.full((len(targets), plan.design.layout.size), np.nan)
        effects.coefficient_errors = effects.coefficients.copy()
    return effects


def _put_answers(answers: Effects, rows: Indices, effects: Effects) -> None:
    """A pair without an estimate gets only its status."""
    rows_with_estimate = np.where(answers.status <= Status.BOUNDARY.value, rows, NO_PAIR)
    for name, values in answers.arrays().items():
        put_lanes(values, rows if name == "status" else rows_with_estimate, getattr(effects, name))


def _gene_coefficients(plan: DefaultPlan, blocks: Blocks) -> tuple[Floats, Floats]:
    """Each lane's intercept, batches, slopes and log size, in the design's own terms, and their variances."""
    design = plan.design
    fit = blocks.fits.fit
    levels = np.log(fit.levels)
    intercept = levels[:, 0] - fit.slopes @ plan.centre - np.log(plan.mean_depth)
    values = np.c_[intercept, levels[:, 1:] - levels[:, :1], fit.slopes, np.log(blocks.nb_size).ravel()]
    origin = design.scaling.uncentre[design.other_columns] - plan.centre
    return values, pairs.coefficient_variances(fit, blocks.fits.sums, plan.population.ridge, origin)


def _put_coefficients(
    plan: DefaultPlan, blocks: Blocks, jobs: Indices, answers: Answers, rows: Indices, effects: Effects
) -> None:
    """A pair's coefficients are its gene's own, at the level of the pair's controls. The effect is left out."""
    assert effects.coefficients is not None
    assert effects.coefficient_errors is not None
    job, lane = np.nonzero((rows != NO_PAIR) & np.isfinite(answers.effects.z))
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
    is_answered = (rows != NO_PAIR) & np.isfinite(answers.effects.z)
    candidate, lane = np.nonzero(is_answered[job_of] & (answers.posteriors >= POSTERIOR_FLOOR))
    cells = plan.order[candidates.cells[places[candidate]]]
    return answers.posteriors[candidate, lane], rows[job_of[candidate], lane], cells


def fit_chunk(plan: DefaultPlan, chunk: Chunk, detail: Detail, answer: Callable[[Blocks, Indices], Answers]) -> Effects:
    """Fit the chunk's genes, have its jobs answered, and put each answer in its pair's row."""
    every_job = Jobs(plan, chunk, rules.NEXT_TO_NONE)
    effects = _unanswered(plan, every_job.asked.items, detail)
    posteriors: list[tuple[Floats, Indices, Indices]] = [
        (np.empty(0, np.float32), np.empty(0, np.int32), np.empty(0, np.int32))
    ]
    for blocks in fit_blocks(plan, chunk.counts):
        for jobs, rows in every_job.of(blocks):
            answers = answer(blocks, jobs)
            _put_answers(answers.effects, rows, effects)
            if detail >= Detail.COEFFICIENTS:
                _put_coefficients(plan, blocks, jobs, answers, rows, effects)
            if detail == Detail.POSTERIORS:
                posteriors.append(_posteriors(plan, jobs, answers, rows))
    effects.status[every_job.is_uninformative] = Status.UNINFORMATIVE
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
