"""The effect among responders: the default estimator, with each cell's chance of having responded as its prior.

That chance is worked out anew for every gene, from the part of the score that is not correlated with the gene in
control cells. So a gene cannot select its own cells, and nor can the genes that vary with it.
"""

from dataclasses import dataclass, replace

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
from ._mixture import Carriers, without_gene
from ._score import Baseline
from ._signatures import Responders, Split, make_baseline


def _allow_for_the_mixture(effects: Effects, moved: Floats) -> None:
    """Widen in place. `moved` is the estimate under the nudged mixture.

    The mixture's error scales an effect and cannot make one, so the end toward no effect stays on its side of that.
    """
    factor = np.sqrt(1 + np.nan_to_num((moved - effects.estimate) / effects.std_error) ** 2)
    low, high = effects.ci_low.copy(), effects.ci_high.copy()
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


@dataclass(frozen=True)
class AmongResponders:
    """The default estimator, with a second answer for the targets that have a split.

    The arrays by cell follow the plan's candidates.
    """

    ordinary_plan: DefaultPlan
    detail: Detail
    #: For each target, its row in the arrays by target, or -1 without a split.
    rows: Indices
    cells: Carriers
    prior: Floats
    responded: Floats
    #: What the nudged mixture adds to the log odds.
    nudge: Floats
    #: The same plan, with the responders' own depths.
    plan: DefaultPlan
    #: For every target, the responding share.
    shares: Floats
    #: By target: f0, and the standardised scores of the sampled controls, with 0 for none.
    nulls: Floats
    control_scores: Floats
    #: Whether a cell state seems to decide who responds.
    is_sorted: Marks
    #: Its cells are the plan's, and then the candidates. `controls` are the places of the sampled ones.
    baseline: Baseline
    controls: Indices

    def _log_odds(self, dense: Floats, targets: Indices) -> Floats:
        """Cells × genes."""
        candidates = self.plan.propensities.candidates
        (places, ends), rows = spans(candidates.starts, targets), self.rows[targets]
        of_controls, fit = self.baseline.fit(dense[self.controls])
        own = self.baseline.residuals(len(dense) + places, dense[candidates.cells[places]], fit)
        scores = self.control_scores[rows]
        is_control = (scores != 0).astype(np.float32)
        n, owner = is_control.sum(axis=1, keepdims=True), np.repeat(np.arange(len(targets)), np.diff(ends))
        centre = is_control @ of_controls / n
        spread = np.sqrt(np.maximum(is_control @ of_controls**2 / n - centre**2, 0.09))
        gene, correlation = (own - centre[owner]) / spread[owner], scores @ of_controls / n / spread
        prior, responded = self.prior[places], self.responded[places]
        log_odds = without_gene(self.cells.take(places), prior, responded, owner, self.nulls[rows], gene, correlation)
        return log_odds

    def _given(self, blocks: Blocks, jobs: Indices, log_odds: Floats, detail: Detail) -> Answers:
        own = self.plan.propensities.candidates
        chances = np.clip(expit(log_odds) / own.chance[spans(own.starts, jobs[:, 1])[0], None], 1e-9, 1)
        return answer_jobs(
            self.plan, blocks, jobs, detail, Responses(np.ascontiguousarray(chances, float), self.shares)
        )

    def _answer(self, blocks: Blocks, jobs: Indices) -> Answers:
        answers = answer_jobs(self.ordinary_plan, blocks, jobs, self.detail)
        starts = self.plan.propensities.candidates.starts
        is_split = self.rows[jobs[:, 1]] >= 0
        for block in np.unique(jobs[is_split, 0]):
            chosen = np.flatnonzero(is_split & (jobs[:, 0] == block))
            targets = jobs[chosen, 1]
            with np.errstate(all="ignore"):
                log_odds = self._log_odds(blocks.fits.genes.counts[block], targets)
                refined = self._given(blocks, jobs[chosen], log_odds, self.detail)
                log_odds += self.nudge[spans(starts, targets)[0], None]
                nudged = self._given(blocks, jobs[chosen], log_odds, Detail.BRIEF)
                _allow_for_the_mixture(refined.effects, nudged.effects.estimate)
                is_suspect = self.is_sorted[self.rows[targets], None]
                _allow_for_sorting(
                    refined.effects, answers.effects.take(chosen), self.shares[targets, None], is_suspect
                )
            answers.effects.put(chosen, refined.effects)
            answers.level[chosen] = refined.level
            answers.level_variance[chosen] = refined.level_variance
            if self.detail == Detail.POSTERIORS:
                _, job_starts = spans(starts, jobs[:, 1])
                answers.posteriors[spans(job_starts, chosen)[0]] = refined.posteriors
        return answers

    def fit(self, chunk: Chunk) -> Effects:
        return fit_chunk(self.ordinary_plan, chunk, self.detail, self._answer)


def _depth_factors(
    comparison: Comparison, cells: list[Indices], responded: list[Floats], runner: Runner
) -> list[Floats]:
    """The robust depth has one shift for all of a target's cells, but only the responders have earned it."""
    if comparison.depth.panel is None:
        return [np.ones(len(own)) for own in cells]
    classes = [own[marks] for own, p in zip(cells, responded, strict=True) for marks in (p <= 0.5, p > 0.5)]
    shifts = shifts_of_cells(comparison, classes, runner).reshape(-1, 2)
    return [np.exp(rest + p * (own - rest)) for (rest, own), p in zip(shifts, responded, strict=True)]


def among_responders(
    comparison: Comparison, plan: DefaultPlan, detail: Detail, found: Responders, runner: Runner
) -> AmongResponders | None:
    splits: dict[int, Split] = {k: own.split for k, own in enumerate(found.responses) if own.split is not None}
    if not splits:
        return None
    candidates, rows, shares = plan.propensities.candidates, np.full(plan.n_targets, -1), np.ones(plan.n_targets)
    starts, slots = candidates.starts, candidates.cells
    rows[list(splits)], shares[list(splits)] = np.arange(len(splits)), [split.share for split in splits.values()]
    score, chance, shape, prior, responded, nudge = np.zeros((6, len(slots)))
    owns = [slice(starts[k], starts[k + 1]) for k in splits]
    for span, split in zip(owns, splits.values(), strict=True):
        cells, mixture = split.cells.take(split.used), split.mixture
        score[span], chance[span], prior[span] = cells.score, cells.chance, mixture.prior(cells)
        shape[span] = np.maximum(1 + mixture.slope / mixture.mean * cells.depth, 0.1)
        responded[span], nudge[span] = (
            split.posterior[split.used],
            split.nudged.log_odds(cells) - mixture.log_odds(cells),
        )
    stretch, depth = np.ones(len(slots)), plan.population.cells.depth
    factors = _depth_factors(comparison, [plan.order[slots[s]] for s in owns], [responded[s] for s in owns], runner)
    for span, own in zip(owns, factors, strict=True):
        stretch[span] = own
    scores = np.array([split.control_scores for split in splits.values()])
    scores = np.nan_to_num((scores - np.nanmean(scores, 1, keepdims=True)) / np.nanstd(scores, 1, keepdims=True))
    controls = np.searchsorted(plan.order[: plan.population.n_controls], found.controls)
    every = np.r_[plan.order, plan.order[slots]]
    return AmongResponders(
        plan,
        detail,
        rows,
        Carriers(score, chance, np.zeros(len(slots), np.int8), shape),
        prior,
        responded,
        nudge,
        replace(with_depths(plan, stretch), settings=plan.settings._replace(missed=plan.settings.missed * shares)),
        shares,
        np.array([split.mixture.null for split in splits.values()]),
        scores,
        np.array([split.is_sorted for split in splits.values()]),
        make_baseline(comparison, np.r_[depth, depth[slots] * stretch], every, controls),
        controls,
    )
