"""The kernels that go through a list of jobs, and take each from its sums to its results."""

from typing import Any, NamedTuple

import numpy as np

from ..._jit import kernel, leaf, scalar
from ..._runtime._lanes import Lanes, lanes, rows
from ..._statistics import _rules as rules
from ..._statistics._saddlepoint import Pool
from ..._statistics._status import Status
from ..._types import Floats, Indices, Values
from .._plain._interval import interval, unmixed
from .._plain._p_value import expected_cells, test
from .._plain._pair import Maximum, Score
from ._control_sums import Summed, gene_of, plain_controls
from ._pair_sums import Pair, Responses, em_step, maximise, score_of
from ._propensity import Propensities


class Settings(NamedTuple):
    """The arguments of `interval` and `unmixed`."""

    quantile: float
    errors: int
    #: For each target.
    missed: Floats
    diluted: float


class Answer(NamedTuple):
    """A pair's fields, and then what a listed one also needs."""

    status: Values
    estimate: Values
    std_error: Values
    ci_low: Values
    ci_high: Values
    inflation: Values
    profiled: Values
    z: Values
    #: The estimate's error if there is no effect.
    null_error: Values
    n_perturbed: Values
    n_iter: Values
    expected_cells: Values
    #: Each side's level.
    carriers: Values
    controls: Values
    #: What the effect's own error adds to the variance of the controls' log level.
    level_variance: Values


class _Target(NamedTuple):
    """What is the same for all of a target's genes."""

    control_step: Lanes
    leverage: Lanes
    missed: Lanes


@leaf
def _answer(pool: Pool, score: Score, maximum: Maximum, n_steps: Lanes, target: _Target, settings: Settings) -> Answer:
    z = test(pool, score, maximum, target.control_step, target.leverage)
    expected = expected_cells(pool, score)
    mixed = interval(score, maximum, target.leverage, settings.quantile, settings.errors)
    estimate, attenuation = unmixed(mixed.estimate, target.missed, settings.diluted)
    ci_low, _ = unmixed(mixed.ci_low, target.missed, settings.diluted)
    ci_high, _ = unmixed(mixed.ci_high, target.missed, settings.diluted)

    # Each status overrules those before it.
    status = np.where(n_steps > 0, Status.OK.value, Status.NOT_CONVERGED.value)
    status = np.where(mixed.on_boundary > 0, Status.BOUNDARY.value, status)
    status = np.where(abs(z + estimate + mixed.std_error) < np.inf, status, Status.FAILED.value)
    status = np.where((score.seen <= 0) & (expected < rules.NEXT_TO_NONE), Status.UNINFORMATIVE.value, status)
    status = np.where(score.carriers_weight > 1e-6 * pool.weight / pool.n, status, Status.NO_CONTROLS.value)
    status = np.where(pool.detected < 1e-9, Status.SILENT_GENE.value, status)
    return Answer(
        status=status,
        estimate=estimate,
        std_error=mixed.std_error / attenuation,
        ci_low=ci_low,
        ci_high=ci_high,
        inflation=mixed.inflation,
        profiled=mixed.profiled,
        z=z,
        null_error=np.sqrt(pool.weight / (score.square * (pool.weight + pool.first))),
        n_perturbed=maximum.n_perturbed,
        n_iter=abs(n_steps),
        expected_cells=expected,
        carriers=maximum.carriers,
        controls=maximum.controls,
        level_variance=maximum.controls_variance / (1 + maximum.carriers_variance / maximum.controls_variance),
    )


@scalar
def _write(out: Floats, job: int, record: Any) -> None:
    for field, value in enumerate(record):
        rows(out, field, job)[0] = value


@kernel
def answer_pairs(
    blocks: Summed,
    propensities: Propensities,
    jobs: Indices,
    responses: Responses,
    settings: Settings,
    answers: Floats,
    posteriors: Floats,
) -> None:
    """Fill `answers`, which is fields × jobs × lanes, and `posteriors`, unless it is empty.

    `posteriors` has a row for each of each job's candidates, as `responses.chances` does.
    """
    candidates = propensities.candidates
    is_split = responses.chances.size > 0
    keeps_posteriors = posteriors.size > 0
    first_row = 0
    for job in range(len(jobs)):
        block = jobs[job, 0]
        target = jobs[job, 1]
        pair = Pair(
            gene=gene_of(blocks.genes, block),
            candidates=candidates,
            start=candidates.starts[target],
            stop=candidates.starts[target + 1],
            is_split=is_split,
            responded=rows(responses.chances, first_row),
            responding_share=responses.shares[target] if is_split else 1.0,
        )
        plain, pool = plain_controls(pair.gene, blocks.controls, block, propensities, target)
        score, pool, first_guess = score_of(pair, plain, pool)
        maximum, n_steps = maximise(pair, plain, first_guess, score.seen, rows(posteriors, first_row), keeps_posteriors)
        of_target = _Target(
            control_step=lanes(propensities.control_step[target]),
            leverage=lanes(propensities.leverage[target]),
            missed=lanes(settings.missed[target]),
        )
        _write(answers, job, _answer(pool, score, maximum, n_steps, of_target, settings))
        first_row += pair.stop - pair.start


@kernel
def first_steps(blocks: Summed, propensities: Propensities, jobs: Indices, out: Floats) -> None:
    """Fill `out`, which is fields × jobs × lanes, with the `Maximum` after one step from no effect."""
    candidates = propensities.candidates
    no_effect = lanes(1.0)
    unused = rows(out)
    for job in range(len(jobs)):
        block = jobs[job, 0]
        target = jobs[job, 1]
        pair = Pair(
            gene=gene_of(blocks.genes, block),
            candidates=candidates,
            start=candidates.starts[target],
            stop=candidates.starts[target + 1],
            is_split=False,
            responded=unused,
            responding_share=1.0,
        )
        plain, _ = plain_controls(pair.gene, blocks.controls, block, propensities, target)
        _write(out, job, em_step(pair, plain, no_effect, no_effect, unused, False))
