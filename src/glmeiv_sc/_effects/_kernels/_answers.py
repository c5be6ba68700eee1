"""The kernels that go through a list of jobs, and take each from its sums to its results."""

from typing import NamedTuple

import numpy as np

from ..._jit import leaf_kernel, scalar
from ..._runtime._lanes import (
    Lanes,
    Rows,
    lanes,
    rows,
    singles,
)
from ..._runtime._records import filled, plus, write
from ..._statistics import _rules as rules
from ..._statistics._saddlepoint import Pool
from ..._statistics._status import Status
from ..._types import Floats, Indices, Values
from .._plain._interval import OBSERVED, Finding, either_reading, follow_the_test, interval, unmixed
from .._plain._p_value import expected_cells, test
from .._plain._pair import Maximum, Score
from ._blocks import gene_of
from ._control_sums import Summed, plain_controls
from ._pair_sums import Pair, PairRoom, Responses, em_step, gather_doubtful, maximise, score_of, sums_at
from ._propensity import CellLists, Propensities
from ._sure_sums import SureCarriers


class Settings(NamedTuple):
    """The arguments of `interval`, `unmixed` and `maximise`."""

    quantile: float
    errors: int
    #: For each target.
    missed: Floats
    diluted: float
    #: The share of its error by which a shortcut may move the carriers' level.
    shortcut: float


class Answer(NamedTuple):
    """A pair's fields, and then what a listed one also needs. Without an estimate, all but the status are NaN."""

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


class _Evidence(NamedTuple):
    """What is known of a pair before its estimate."""

    pool: Pool
    score: Score
    expected_cells: Lanes
    obstacle: Lanes


class _Target(NamedTuple):
    """What is the same for all of a target's genes."""

    control_step: Lanes
    leverage: Lanes
    missed: Lanes


@scalar
def _obstacle(pool: Pool, score: Score, expected: Lanes) -> Lanes:
    """The status of a pair that can have no estimate, and otherwise `OK`. Each overrules those before it."""
    status = np.where((score.seen <= 0) & (expected < rules.NEXT_TO_NONE), Status.UNINFORMATIVE.value, Status.OK.value)
    status = np.where(score.carriers_weight > 1e-6 * pool.weight / pool.n, status, Status.NO_CONTROLS.value)
    return np.where(pool.detected < 1e-9, Status.SILENT_GENE.value, status)


@scalar
def _unmixed(effect: Lanes, missed: Lanes, diluted: float) -> tuple[Lanes, Lanes]:
    """In single precision, which is all that a result keeps."""
    corrected, attenuation = unmixed(singles(effect), singles(missed), diluted)
    return lanes(corrected), lanes(attenuation)


@scalar
def _answer(
    evidence: _Evidence, maximum: Maximum, n_steps: Lanes, target: _Target, settings: Settings
) -> tuple[Lanes, Answer]:
    """The status, and the fields."""
    pool, score, expected, obstacle = evidence
    z = test(pool, score, maximum, target.control_step, target.leverage)
    mixed = interval(score, maximum, target.leverage, settings.quantile, settings.errors)
    estimate, attenuation = _unmixed(mixed.estimate, target.missed, settings.diluted)
    ci_low, _ = _unmixed(mixed.ci_low, target.missed, settings.diluted)
    ci_high, _ = _unmixed(mixed.ci_high, target.missed, settings.diluted)

    # Each status overrules those before it.
    status = np.where(n_steps > 0, Status.OK.value, Status.NOT_CONVERGED.value)
    status = np.where(mixed.on_boundary > 0, Status.BOUNDARY.value, status)
    status = np.where(abs(z + estimate + mixed.std_error) < np.inf, status, Status.FAILED.value)
    status = np.where(obstacle > Status.OK.value, obstacle, status)
    answer = Answer(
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
    blank = np.where(status > Status.BOUNDARY.value, np.nan, 0.0)
    return status, plus(answer, 1.0, filled(Answer, blank))


@scalar
def _pair_of(
    blocks: Summed,
    block: int,
    candidates: CellLists,
    sure: SureCarriers,
    target: int,
    responses: Responses,
    responded: Rows,
    room: PairRoom,
) -> Pair:
    is_split = responses.chances.size > 0
    pair = Pair(
        gene=gene_of(blocks.genes, block),
        by_place=blocks.by_place,
        candidates=candidates,
        sure=sure,
        target=target,
        start=candidates.starts[target],
        first_doubtful=candidates.starts[target] if is_split else sure.ends[target],
        stop=candidates.starts[target + 1],
        is_split=is_split,
        responded=responded,
        responding_share=responses.shares[target] if is_split else 1.0,
        room=room,
    )
    gather_doubtful(pair)
    return pair


@leaf_kernel
def answer_pairs(
    blocks: Summed,
    propensities: Propensities,
    sure: SureCarriers,
    jobs: Indices,
    responses: Responses,
    settings: Settings,
    room: PairRoom,
    answers: Floats,
    posteriors: Floats,
) -> None:
    """Fill `answers`, which is fields × jobs × lanes, and the doubtful cells' `posteriors`, unless that is empty.

    `posteriors` has a row for each of each job's candidates, as `responses.chances` does.
    """
    keeps_posteriors = posteriors.size > 0
    first_row = 0
    for job in range(len(jobs)):
        block = jobs[job, 0]
        target = jobs[job, 1]
        responded = rows(responses.chances, first_row)
        pair = _pair_of(blocks, block, propensities.candidates, sure, target, responses, responded, room)
        plain, pool_of_controls = plain_controls(blocks, block, propensities, target)
        of_sure, pool_of_sure = sums_at(pair, lanes(1.0))
        score, pool, first_guess = score_of(pair, plain, of_sure, plus(pool_of_controls, 1.0, pool_of_sure))
        expected = expected_cells(pool, score)
        status = _obstacle(pool, score, expected)
        answer = filled(Answer, lanes(np.nan))
        if np.any(status <= Status.OK.value):
            its_posteriors = rows(posteriors, first_row)
            maximum, n_steps = maximise(
                pair, plain, of_sure, first_guess, score.seen, settings.shortcut, its_posteriors, keeps_posteriors
            )
            of_target = _Target(
                control_step=lanes(propensities.control_step[target]),
                leverage=lanes(propensities.leverage[target]),
                missed=lanes(settings.missed[target]),
            )
            status, answer = _answer(_Evidence(pool, score, expected, status), maximum, n_steps, of_target, settings)
        write(answer, rows(answers, 0, job), len(jobs))
        rows(answers, 0, job)[0] = status
        first_row += pair.stop - pair.start


class SizeShifts(NamedTuple):
    """The arguments of `either_reading`."""

    #: Blocks × lanes.
    slopes: Floats
    #: For each target.
    shifts: Floats
    errors: Floats


@leaf_kernel
def finish_answers(jobs: Indices, sizes: SizeShifts, settings: Settings, answers: Answer) -> None:
    """The steps that follow `allow_for_no_umis`, in place. Each field is jobs × lanes."""
    for job in range(len(jobs)):
        target = jobs[job, 1]
        found = Finding(
            estimate=rows(answers.estimate)[job],
            std_error=rows(answers.std_error)[job],
            ci_low=rows(answers.ci_low)[job],
            ci_high=rows(answers.ci_high)[job],
            z=rows(answers.z)[job],
        )
        if settings.errors == OBSERVED:
            found = follow_the_test(found, settings.quantile)
        if sizes.shifts[target]:
            null_error = rows(answers.null_error)[job]
            slope = rows(sizes.slopes)[jobs[job, 0]]
            shift = lanes(sizes.shifts[target])
            found = either_reading(found, null_error, slope, shift, lanes(sizes.errors[target]), settings.quantile)
            rows(answers.inflation)[job] *= found.std_error / rows(answers.std_error)[job]
        rows(answers.std_error)[job] = found.std_error
        rows(answers.ci_low)[job] = found.ci_low
        rows(answers.ci_high)[job] = found.ci_high
        rows(answers.z)[job] = found.z


@leaf_kernel
def first_steps(
    blocks: Summed,
    propensities: Propensities,
    sure: SureCarriers,
    jobs: Indices,
    responses: Responses,
    room: PairRoom,
    out: Floats,
) -> None:
    """Fill `out`, which is fields × jobs × lanes, with the `Maximum` after one step from no effect. All respond."""
    no_effect = lanes(1.0)
    for job in range(len(jobs)):
        block = jobs[job, 0]
        target = jobs[job, 1]
        pair = _pair_of(blocks, block, propensities.candidates, sure, target, responses, rows(responses.chances), room)
        plain, _ = plain_controls(blocks, block, propensities, target)
        of_sure, _ = sums_at(pair, no_effect)
        step = em_step(pair, plain, of_sure, no_effect, no_effect, rows(room.means), False)
        write(step, rows(out, 0, job), len(jobs))
