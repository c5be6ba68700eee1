"""The effect among responders: the default estimator, with each cell's chance of having responded as its prior.

That chance is worked out anew for every gene, from the part of the score that is not correlated with the gene in
control cells. So a gene cannot select its own cells, and nor can the genes that vary with it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from .._types import Floats, Indices, Marks
from ..model import _rules as rules
from ..model._effects import _data as data
from ..model._effects._kernel import Results
from ..model._numerics._lanes import WIDTH
from ..model._responders._mixture import Carriers, without_gene
from ..model._responders._score import Baseline
from ._controls import Target
from ._default_plan import DefaultPlan, run_kernel
from ._prepare import Prepared
from ._responders import Responders, Split, make_baseline


def _spans(starts: Indices, chosen: Indices) -> tuple[Indices, Indices]:
    """The places of the chosen lists' items, end to end, and where each list then starts."""
    sizes = starts[chosen + 1] - starts[chosen]
    ends = np.cumsum(np.r_[0, sizes])
    return np.arange(ends[-1]) + np.repeat(starts[chosen] - ends[:-1], sizes), ends


def _allow_for_the_mixture(outputs: Floats, moved: Floats) -> None:
    """Widen targets × `OUTPUTS` × lanes in place. `moved` is the estimate under the nudged mixture.

    The mixture's error scales an effect and cannot make one, so the end toward no effect stays on its side of that.
    """
    estimate = outputs[:, data.ESTIMATE]
    factor = np.sqrt(1 + np.nan_to_num((moved - estimate) / outputs[:, data.STD_ERROR]) ** 2)
    for row in (data.CI_LOW, data.CI_HIGH):
        end = outputs[:, row]
        wider = estimate + factor * (end - estimate)
        outputs[:, row] = np.where(wider * end > 0, wider, end / factor)
    outputs[:, [data.STD_ERROR, data.INFLATION]] *= factor[:, None]


def _allow_for_sorting(outputs: Floats, ordinary: Floats, share: Floats, suspect: Marks) -> None:
    """If only cells in some state can respond, a gene that marks the state differs in the responders, unchanged.

    The `ordinary` effect, scaled up by the responding `share`, is less precise but is not misled. A `suspect` gene, or
    one on which the two disagree, gets the smaller effect, the weaker test, and an interval that holds both.
    """
    estimate, error, z = (outputs[:, row] for row in (data.ESTIMATE, data.STD_ERROR, data.Z))
    sign, fold = np.where(estimate < 0, -1, 1), np.exp(estimate)
    scaled, low, high = (1 + np.expm1(ordinary[:, row]) / share for row in (data.ESTIMATE, data.CI_LOW, data.CI_HIGH))
    whole = (np.exp(ordinary[:, data.ESTIMATE]) * ordinary[:, data.STD_ERROR] / share) ** 2
    noise = np.sqrt(np.maximum(whole - (fold * error) ** 2, (1 - share) * whole))
    doubtful = np.isfinite(z + scaled) & (suspect | (sign * (fold - scaled) > rules.MAX_SORTING * noise))
    low = np.where(sign > 0, np.minimum(outputs[:, data.CI_LOW], np.log(np.maximum(low, 0))), outputs[:, data.CI_LOW])
    high = np.where(sign < 0, np.fmax(outputs[:, data.CI_HIGH], np.log(high)), outputs[:, data.CI_HIGH])
    factor = np.nan_to_num((high - low) / (outputs[:, data.CI_HIGH] - outputs[:, data.CI_LOW]), nan=1.0, posinf=1.0)
    changed = {
        data.ESTIMATE: np.log(np.clip(scaled, np.minimum(fold, 1), np.maximum(fold, 1))),
        data.Z: sign * np.clip(sign * ordinary[:, data.Z], 0, np.abs(z)),
        data.CI_LOW: low,
        data.CI_HIGH: high,
        data.STD_ERROR: error * factor,
        data.INFLATION: outputs[:, data.INFLATION] * factor,
    }
    for row, values in changed.items():
        outputs[:, row] = np.where(doubtful, values, outputs[:, row])


@dataclass(frozen=True)
class AmongResponders:
    """Refines a plan's results. The arrays by cell follow the plan's candidates."""

    #: For each target, its row in the arrays by target, or -1 without a split.
    rows: Indices
    cells: Carriers
    prior: Floats
    responded: Floats
    #: What the nudged mixture adds to the log odds.
    nudge: Floats
    exposure: Floats
    #: By target: f0, the responding share, and the standardised scores of the sampled controls, with 0 for none.
    nulls: Floats
    shares: Floats
    control_scores: Floats
    control_states: Floats
    #: Its cells are the plan's, and then the candidates. `controls` are the places of the sampled ones.
    baseline: Baseline
    controls: Indices

    def _log_odds(self, plan: DefaultPlan, dense: Floats, targets: Indices) -> tuple[Floats, Marks]:
        """Cells × genes; and for targets × genes, whether the gene marks a state that decides who responds."""
        (places, ends), rows = _spans(plan.candidates.starts, targets), self.rows[targets]
        of_controls, fit = self.baseline.fit(dense[self.controls])
        own = self.baseline.residuals(len(dense) + places, dense[plan.candidates.cells[places]], fit)
        scores = self.control_scores[rows]
        is_control = (scores != 0).astype(np.float32)
        n, owner = is_control.sum(axis=1, keepdims=True), np.repeat(np.arange(len(targets)), np.diff(ends))
        centre = is_control @ of_controls / n
        spread = np.sqrt(np.maximum(is_control @ of_controls**2 / n - centre**2, 0.09))
        gene, correlation = (own - centre[owner]) / spread[owner], scores @ of_controls / n / spread
        prior, responded = self.prior[places], self.responded[places]
        log_odds = without_gene(self.cells.take(places), prior, responded, owner, self.nulls[rows], gene, correlation)
        return log_odds, np.abs(self.control_states[rows] @ of_controls) / spread > 3 * np.sqrt(n)

    def _fit(self, plan: DefaultPlan, dense: Floats, targets: Indices, log_odds: Floats, listed: bool) -> Results:
        """The kernel has one prior for all lanes, so a target is fitted once for each, and that lane is kept."""
        own, n_cells, n = plan.candidates, len(dense), len(targets)
        (places, ends), (taken, taken_ends) = _spans(own.starts, targets), _spans(own.taken_starts, targets)
        # Each target gets copies of its cells, which have their own depth.
        copied = np.r_[np.arange(n_cells), own.cells[places]]
        cells = plan.cells._replace(
            exposure=np.r_[plan.cells.exposure, self.exposure[places]],
            covariates=plan.cells.covariates[copied],
            batch=plan.cells.batch[copied],
        )
        candidates = data.Candidates(
            np.cumsum(np.r_[0, np.tile(np.diff(ends), WIDTH)]),
            np.tile(np.arange(n_cells, len(copied), dtype=np.uint32), WIDTH),
            np.maximum(expit(log_odds), 1e-9).T.ravel(),
            np.cumsum(np.r_[0, np.tile(np.diff(taken_ends), WIDTH)]),
            np.tile(own.taken[taken], WIDTH),
            np.tile(own.missed[targets] * self.shares[self.rows[targets]], WIDTH),
        )
        parts = replace(plan, cells=cells, candidates=candidates, keep_posteriors=plan.keep_posteriors and listed)
        results = run_kernel(parts, dense[copied], np.arange(n * WIDTH), listed)
        return Results(
            *(np.diagonal(own.reshape(WIDTH, len(own) // WIDTH, *own.shape[1:]), 0, 0, -1).copy() for own in results)
        )

    def __call__(self, plan: DefaultPlan, dense: Floats, targets: Indices, results: Results) -> None:
        if not len(chosen := np.flatnonzero(self.rows[targets] >= 0)):
            return
        split, listed = targets[chosen], results.coefficients.size > 0
        with np.errstate(all="ignore"):
            log_odds, suspect = self._log_odds(plan, dense, split)
            fitted = self._fit(plan, dense, split, log_odds, listed)
            log_odds += self.nudge[_spans(plan.candidates.starts, split)[0], None]
            moved = self._fit(plan, dense, split, log_odds, False).outputs[:, data.ESTIMATE]
            shares = self.shares[self.rows[split], None]
            _allow_for_the_mixture(fitted.outputs, moved)
            _allow_for_sorting(fitted.outputs, results.outputs[chosen], shares, suspect)
        results.outputs[chosen] = fitted.outputs
        if listed:
            results.coefficients[chosen] = fitted.coefficients
        if results.posteriors.size:
            results.posteriors[_spans(_spans(plan.candidates.starts, targets)[1], chosen)[0]] = fitted.posteriors


def _depth_factors(prepared: Prepared, cells: list[Indices], responded: list[Floats]) -> list[Floats]:
    """The robust depth has one shift for all of a target's cells, but only the responders have earned it."""
    if prepared.depth.shifts is None:
        return [np.ones(len(own)) for own in cells]
    classes = [own[marks] for own, p in zip(cells, responded, strict=True) for marks in (p <= 0.5, p > 0.5)]
    base, n_cells = prepared.controls.base, prepared.screen.cells.n
    reference = np.arange(n_cells) if base is None else np.flatnonzero(base)
    shifts = prepared.depth.shifts([*classes, reference], prepared.controls.kind == "complement").reshape(-1, 2)
    return [np.exp(rest + p * (own - rest)) for (rest, own), p in zip(shifts, responded, strict=True)]


def among_responders(
    prepared: Prepared, targets: list[Target], plan: DefaultPlan, found: Responders
) -> AmongResponders | None:
    splits: dict[int, Split] = {k: own.split for k, own in enumerate(found.responses) if own.split is not None}
    if not splits:
        return None
    starts, slots, rows = plan.candidates.starts, plan.candidates.cells, np.full(len(targets), -1)
    rows[list(splits)] = np.arange(len(splits))
    score, chance, shape, prior, responded, nudge = np.zeros((6, len(slots)))
    spans = [slice(starts[k], starts[k + 1]) for k in splits]
    for span, split in zip(spans, splits.values(), strict=True):
        cells, mixture = split.cells.take(split.used), split.mixture
        score[span], chance[span], prior[span] = cells.score, cells.chance, mixture.prior(cells)
        shape[span] = np.maximum(1 + mixture.slope / mixture.mean * cells.depth, 0.1)
        responded[span], nudge[span] = (
            split.posterior[split.used],
            split.nudged.log_odds(cells) - mixture.log_odds(cells),
        )
    exposure = plan.cells.exposure[slots]
    factors = _depth_factors(prepared, [plan.order[slots[s]] for s in spans], [responded[s] for s in spans])
    for span, own in zip(spans, factors, strict=True):
        exposure[span] *= own
    scores = np.array([split.control_scores for split in splits.values()])
    scores = np.nan_to_num((scores - np.nanmean(scores, 1, keepdims=True)) / np.nanstd(scores, 1, keepdims=True))
    controls = np.searchsorted(plan.order[plan.cells.controls], found.controls)
    every = np.r_[plan.order, plan.order[slots]]
    return AmongResponders(
        rows,
        Carriers(score, chance, np.zeros(len(slots), np.int8), shape),
        prior,
        responded,
        nudge,
        exposure,
        np.array([split.mixture.null for split in splits.values()]),
        np.array([split.share for split in splits.values()]),
        scores,
        np.array([split.control_states for split in splits.values()]),
        make_baseline(prepared, np.r_[plan.cells.exposure, exposure], every, controls),
        controls,
    )
