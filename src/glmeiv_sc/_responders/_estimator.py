"""The effect among responders: the default estimator, with each cell's chance of having responded as its prior.

That chance is worked out anew for every gene, from the part of the score that is not correlated with the gene in
control cells. So a gene cannot select its own cells, and nor can the genes that vary with it.
`_effects/_plain/_pair.py` says how the chance enters the sums.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._arrays import spans
from .._comparison._comparison import Comparison
from .._effects._depth import shifts_of_cells
from .._effects._estimator import Answers, Blocks, answer_jobs, fit_chunk
from .._effects._kernels._pair_sums import Responses
from .._effects._plan import DefaultPlan, with_depths
from .._estimator._effects import Detail, Effects
from .._runtime._runner import Runner
from .._screen._gene_chunks import Chunk
from .._statistics import _rules as rules
from .._types import Floats, Indices, Marks
from ._baseline import MIN_VARIANCE, Baseline, make_baseline
from ._mixture import Scored, without_gene
from ._signatures import Responders
from ._split import Split

#: However shallow a responder is, its mean score is taken to be at least this share of the usual one.
_MIN_RELATIVE_MEAN = 0.1


def _allow_for_the_mixture(effects: Effects, moved: Floats) -> None:
    """Widen in place. `moved` is the estimate under the nudged mixture.

    The mixture's error scales an effect and cannot make one, so the end toward no effect stays on its side of that.
    """
    factor = np.sqrt(1 + np.nan_to_num((moved - effects.estimate) / effects.std_error) ** 2)
    low = effects.ci_low.copy()
    high = effects.ci_high.copy()
    effects.widen(factor)
    effects.ci_low = np.where(effects.ci_low * low > 0, effects.ci_low, low / factor)
    effects.ci_high = np.where(effects.ci_high * high > 0, effects.ci_high, high / factor)


def _allow_for_sorting(effects: Effects, ordinary: Effects, share: Floats, is_suspect: Marks) -> None:
    """If only cells in some state can respond, a gene that marks the state differs in the responders, unchanged.

    The `ordinary` effect, scaled up by the responding `share`, is less precise but is not misled. Any gene may mark the
    state a little. So all genes of a suspect target, and any on which the two disagree, get the smaller effect, the
    weaker test, and an interval that holds both.
    """

    def in_responders(log_fold: Floats) -> Floats:
        return 1 + np.expm1(log_fold) / share

    sign = np.where(effects.estimate < 0, -1, 1)
    fold = np.exp(effects.estimate)
    scaled_fold = in_responders(ordinary.estimate)
    scaled_variance = (np.exp(ordinary.estimate) * ordinary.std_error / share) ** 2
    gap_variance = np.maximum(scaled_variance - (fold * effects.std_error) ** 2, (1 - share) * scaled_variance)
    disagrees = sign * (fold - scaled_fold) > rules.MAX_SORTING * np.sqrt(gap_variance)
    is_doubtful = np.isfinite(effects.z + scaled_fold) & (is_suspect | disagrees)

    scaled_low = np.log(np.maximum(in_responders(ordinary.ci_low), 0))
    scaled_high = np.log(in_responders(ordinary.ci_high))
    low = np.where(sign > 0, np.minimum(effects.ci_low, scaled_low), effects.ci_low)
    high = np.where(sign < 0, np.fmax(effects.ci_high, scaled_high), effects.ci_high)
    factor = np.nan_to_num((high - low) / (effects.ci_high - effects.ci_low), nan=1.0, posinf=1.0)
    cautious = replace(
        effects,
        estimate=np.log(np.clip(scaled_fold, np.minimum(fold, 1), np.maximum(fold, 1))),
        z=sign * np.clip(sign * ordinary.z, 0, np.abs(effects.z)),
        ci_low=low,
        ci_high=high,
        std_error=effects.std_error * factor,
        inflation=effects.inflation * factor,
    )
    effects.put(is_doubtful, cautious.take(is_doubtful))


class _SplitTargets(NamedTuple):
    """Each field has a row for each target that has a split."""

    #: f0 on its grid.
    nulls: Floats
    #: The standardised scores of the sampled controls, with 0 for those that are no control for the target.
    control_scores: Floats
    #: Whether a cell state seems to decide who responds.
    is_sorted: Marks

    @classmethod
    def of(cls, splits: list[Split]) -> "_SplitTargets":
        scores = np.array([split.control_scores for split in splits])
        standardised = (scores - np.nanmean(scores, axis=1, keepdims=True)) / np.nanstd(scores, axis=1, keepdims=True)
        return cls(
            nulls=np.array([split.mixture.null for split in splits]),
            control_scores=np.nan_to_num(standardised),
            is_sorted=np.array([split.is_sorted for split in splits]),
        )


@dataclass(frozen=True)
class AmongResponders:
    """The default estimator, with a second answer for the targets that have a split."""

    ordinary_plan: DefaultPlan
    #: The same plan, with the responders' own depths.
    plan: DefaultPlan
    detail: Detail
    split_targets: _SplitTargets
    #: For each target, its row in `split_targets`, or -1 without a split.
    rows: Indices
    #: For each target, the share of its carriers that responded.
    shares: Floats
    #: For each of the plan's candidates: what its mixture says, and what the nudged mixture adds to its log odds.
    scored: Scored
    nudge: Floats
    #: Its cells are the plan's, and then the plan's candidates.
    baseline: Baseline
    #: The places of the sampled controls.
    controls: Indices

    def _log_odds(self, counts: Floats, targets: Indices) -> Floats:
        """Candidates × genes log odds of having responded, given the plan's cells × genes `counts`."""
        candidates = self.plan.propensities.candidates
        places, starts = spans(candidates.starts, targets)
        target_of = np.repeat(np.arange(len(targets)), np.diff(starts))
        of_controls, fit = self.baseline.fit(counts[self.controls])
        of_candidates = self.baseline.residuals(len(counts) + places, counts[candidates.cells[places]], fit)

        # Each target standardises the genes on its own controls.
        rows = self.rows[targets]
        control_scores = self.split_targets.control_scores[rows]
        is_control = (control_scores != 0).astype(np.float32)
        n_controls = is_control.sum(axis=1, keepdims=True)
        centre = is_control @ of_controls / n_controls
        spread = np.sqrt(np.maximum(is_control @ of_controls**2 / n_controls - centre**2, MIN_VARIANCE))
        return without_gene(
            self.scored.take(places),
            target_of,
            nulls=self.split_targets.nulls[rows],
            residuals=(of_candidates - centre[target_of]) / spread[target_of],
            correlation=control_scores @ of_controls / n_controls / spread,
        )

    def _in_responders(self, blocks: Blocks, jobs: Indices, ordinary: Effects) -> Answers:
        """The answers to jobs of one block, whose targets all have a split, given their `ordinary` effects."""
        job_blocks, targets = jobs.T
        candidates = self.plan.propensities.candidates
        places, _ = spans(candidates.starts, targets)

        def answers_at(log_odds: Floats, detail: Detail) -> Answers:
            if_carrier = np.clip(expit(log_odds) / candidates.chance[places, None], 1e-9, 1)
            responses = Responses(np.ascontiguousarray(if_carrier, float), self.shares)
            return answer_jobs(self.plan, blocks, jobs, detail, responses)

        log_odds = self._log_odds(blocks.fits.dense_counts(job_blocks[0], self.plan.population), targets)
        answers = answers_at(log_odds, self.detail)
        nudged = answers_at(log_odds + self.nudge[places, None], Detail.BRIEF)
        _allow_for_the_mixture(answers.effects, nudged.effects.estimate)
        is_suspect = self.split_targets.is_sorted[self.rows[targets], None]
        _allow_for_sorting(answers.effects, ordinary, self.shares[targets, None], is_suspect)
        return answers

    def _answer(self, blocks: Blocks, jobs: Indices) -> Answers:
        answers = answer_jobs(self.ordinary_plan, blocks, jobs, self.detail)
        job_blocks, targets = jobs.T
        is_split = self.rows[targets] >= 0
        for block in np.unique(job_blocks[is_split]):
            chosen = np.flatnonzero(is_split & (job_blocks == block))
            with np.errstate(all="ignore"):
                in_responders = self._in_responders(blocks, jobs[chosen], answers.effects.take(chosen))
            answers.effects.put(chosen, in_responders.effects)
            answers.level[chosen] = in_responders.level
            answers.level_variance[chosen] = in_responders.level_variance
            if self.detail == Detail.POSTERIORS:
                _, job_starts = spans(self.plan.propensities.candidates.starts, targets)
                their_rows, _ = spans(job_starts, chosen)
                answers.posteriors[their_rows] = in_responders.posteriors
        return answers

    def fit(self, chunk: Chunk) -> Effects:
        return fit_chunk(self.ordinary_plan, chunk, self.detail, self._answer)


def _candidates_of(plan: DefaultPlan, target: int) -> slice:
    starts = plan.propensities.candidates.starts
    return slice(starts[target], starts[target + 1])


def _scored_candidates(plan: DefaultPlan, splits: dict[int, Split]) -> tuple[Scored, Floats]:
    """What the mixtures say of the plan's candidates, and each one's nudge. Both are 0 for a target without a split."""
    n_candidates = len(plan.propensities.candidates.cells)
    scored = Scored(*np.zeros((len(Scored._fields), n_candidates)))
    nudge = np.zeros(n_candidates)
    for target, split in splits.items():
        span = _candidates_of(plan, target)
        cells = split.cells.take(split.used)
        mixture = split.mixture
        scored.score[span] = cells.score
        scored.prior[span] = mixture.prior(cells)
        scored.responded[span] = mixture.posterior(cells)
        scored.relative_mean[span] = np.maximum(1 + mixture.slope / mixture.mean * cells.depth, _MIN_RELATIVE_MEAN)
        nudge[span] = split.nudged.log_odds(cells) - mixture.log_odds(cells)
    return scored, nudge


def _depth_factors(
    comparison: Comparison, plan: DefaultPlan, targets: list[int], responded: Floats, runner: Runner
) -> Floats:
    """A factor on the depth of each of the plan's candidates, given its chance of having `responded`.

    The robust depth has one shift for all of a target's cells, but only the responders have earned it.
    """
    factors = np.ones(len(responded))
    if comparison.depth.panel is None:
        return factors
    of_targets = [_candidates_of(plan, target) for target in targets]
    classes = []
    for span in of_targets:
        cells = plan.order[plan.propensities.candidates.cells[span]]
        classes += [cells[responded[span] <= 0.5], cells[responded[span] > 0.5]]
    shifts = shifts_of_cells(comparison, classes, runner).reshape(-1, 2)
    for span, (of_rest, of_responders) in zip(of_targets, shifts, strict=True):
        factors[span] = np.exp(of_rest + responded[span] * (of_responders - of_rest))
    return factors


def among_responders(
    comparison: Comparison, plan: DefaultPlan, detail: Detail, responders: Responders, runner: Runner
) -> AmongResponders | None:
    """None if no target has a split. `plan` is the targets' ordinary one."""
    splits = {
        target: response.split for target, response in enumerate(responders.responses) if response.split is not None
    }
    if not splits:
        return None
    targets = list(splits)
    rows = np.full(plan.n_targets, -1)
    rows[targets] = np.arange(len(targets))
    shares = np.ones(plan.n_targets)
    shares[targets] = [split.share for split in splits.values()]

    scored, nudge = _scored_candidates(plan, splits)
    stretch = _depth_factors(comparison, plan, targets, scored.responded, runner)
    # A carrier that is missed harms the controls only if it responded.
    settings = plan.settings._replace(missed=plan.settings.missed * shares)

    candidates = plan.propensities.candidates.cells
    depth = plan.population.cells.depth
    controls = np.searchsorted(plan.order[: plan.population.n_controls], responders.controls)
    baseline = make_baseline(
        comparison,
        depth=np.r_[depth, depth[candidates] * stretch],
        cells=np.r_[plan.order, plan.order[candidates]],
        controls=controls,
    )
    return AmongResponders(
        ordinary_plan=plan,
        plan=replace(with_depths(plan, stretch), settings=settings),
        detail=detail,
        split_targets=_SplitTargets.of(list(splits.values())),
        rows=rows,
        shares=shares,
        scored=scored,
        nudge=nudge,
        baseline=baseline,
        controls=controls,
    )
