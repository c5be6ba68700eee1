"""Which of a target's cells responded: its signature, its cells' scores, and their mixture."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from .._comparison._comparison import Comparison
from .._comparison._controls import Target
from .._effects._estimator import ordinary_estimator
from .._effects._plan import DefaultPlan
from .._estimator._chunks import scan_effects
from .._runtime._runner import Runner
from .._runtime._threads import ordered_map
from .._screen._counts import runs
from .._statistics import _rules as rules
from .._statistics._significance import adjust, p_values
from .._statistics._status import Status
from .._types import Fields, Floats, Indices
from ._mixture import Carriers, Mixture, fit_mixture, nudged, null_density
from ._score import Baseline, cell_states, is_sorted, mean_scores, off_target, score_cells

NO_SIGNATURE, WEAK_SIGNATURE = "no_signature", "weak_signature"
#: A target's cells are scored on its changed genes and on this many of the best expressed, against this many controls.
_PANEL, _CONTROLS = 1000, 4000
#: The targets' cells that are read at a time.
_CELLS = 20_000
_MIN_DETECTED = 20


@dataclass(frozen=True)
class Split:
    """A target's candidates, told apart."""

    cells: Carriers
    #: The places among them of the cells that the mixture was fitted on.
    used: Indices
    mixture: Mixture
    #: The same, one standard error away.
    nudged: Mixture
    #: The scores of the sampled controls. NaN for those that are no control for this target.
    control_scores: Floats
    #: Whether a cell state seems to decide who responds.
    is_sorted: bool
    #: The signature's columns, strongest first.
    genes: Indices

    @property
    def posterior(self) -> Floats:
        return expit(self.mixture.log_odds(self.cells))

    @property
    def share(self) -> float:
        return float(self.posterior[self.used].sum() / self.cells.chance[self.used].sum())


class Signature(NamedTuple):
    status: str
    #: The genes that the target changes.
    n_changed: int = 0
    split: Split | None = None

    @property
    def n_responding(self) -> float:
        """Of the cells that are called. NaN without a split."""
        own = self.split
        return np.nan if own is None else float(np.sum((own.posterior > 0.5) & (own.cells.chance > 0.5)))


class Responders(NamedTuple):
    responses: list[Signature]
    #: The sampled controls.
    controls: Indices


def make_baseline(comparison: Comparison, depth: Floats, cells: Indices, controls: Indices) -> Baseline:
    """For the given cells, among which `controls` are places."""
    design, size = comparison.screen.cells.design, np.log(depth / np.median(depth[controls]))
    return Baseline(design.batch[cells], np.vstack([design.others[:, cells], size, size**2]).T, controls)


def signature_columns(found: Responders, plan: DefaultPlan) -> Fields:
    """What the table of targets says of each one's search."""
    signature = np.array([response.status for response in found.responses], object)
    return {
        "signature": signature,
        "effect_in": np.where(signature == "ok", "responders", "carriers").astype(object),
        "n_carriers": plan.targets.n_perturbed,
        "n_responding": np.array([response.n_responding for response in found.responses], float),
    }


def scanned_genes(comparison: Comparison) -> Indices:
    """A gene in so few cells could neither be found changed nor tell cells apart."""
    detected = comparison.screen.inputs.genes.totals.column_detected
    return np.flatnonzero(detected >= min(_MIN_DETECTED, detected.max()))


def _changed_genes(z: Floats, columns: Indices) -> tuple[Indices, bool]:
    """The changed genes, and whether they make a signature. One gene alone cannot vouch for a split."""
    p = p_values(z.astype(float), "two-sided")
    changed = columns[adjust(p) <= 0.05]
    p[np.nan_to_num(np.abs(z)).argmax()] = np.nan
    return changed, bool((adjust(p) <= rules.SIGNATURE_FDR).any())


class _Scorer:
    """Holds the controls' residuals, which all targets share."""

    def __init__(self, comparison: Comparison, plan: DefaultPlan, controls: Indices, changed: list[Indices]) -> None:
        screen, self._prepared, self._plan, self._controls = comparison.screen, comparison, plan, controls
        self._panel = np.argsort(-screen.inputs.genes.totals.column_sums, kind="stable")[:_PANEL]
        self._columns = np.unique(np.concatenate([self._panel, *changed]))
        # The totals, since the robust depth differs between a carrier and a control that have the same counts.
        self._baseline = make_baseline(comparison, screen.totals, np.arange(screen.cells.n), controls)
        residuals, self._fit = self._baseline.fit(self.read(controls).toarray())
        # By column, since each target takes its own genes.
        self._residuals = np.asfortranarray(residuals)
        in_panel = np.isin(self._columns, self._panel)
        loadings = cell_states(self._residuals[:, in_panel])[0]
        self._loadings = np.zeros((len(self._columns), loadings.shape[1]), np.float32)
        self._loadings[in_panel] = loadings
        self._states = self._residuals @ self._loadings

    def read(self, cells: Indices) -> sparse.csr_matrix:
        screen = self._prepared.screen
        return screen.inputs.genes.block(np.asarray(screen.cells.rna_rows)[cells], self._columns)

    def _carriers(self, target: Target, used: Indices) -> Carriers:
        own, units = target.candidates, self._prepared.controls.library.units(target.group)
        chances = np.zeros((len(units), len(own.cells)))
        for row, unit in zip(chances, self._prepared.call(units), strict=True):
            row[np.searchsorted(own.cells, unit.cells)] = unit.posterior
        depth = np.log(self._prepared.screen.totals[own.cells])
        return Carriers(depth, own.posterior.astype(float), chances.argmax(axis=0), depth - depth[used].mean())

    def split(self, k: int, target: Target, changed: Indices, counts: sparse.csr_matrix) -> Split | str:
        """Or the reason for having none."""
        plan, cells = self._plan, target.candidates.cells
        listed = plan.propensities.candidates
        used = np.searchsorted(cells, plan.order[listed.cells[slice(*listed.starts[k : k + 2])]])
        carriers, n_units = self._carriers(target, used), len(self._prepared.controls.library.units(target.group))
        places = np.searchsorted(self._columns, np.union1d(self._panel, changed))
        kept = ~np.isin(self._controls, np.r_[target.candidates.called, target.pair_cells.removed])
        if kept.sum() < rules.MIN_CELLS:
            return WEAK_SIGNATURE
        controls = self._residuals[:, places] if kept.all() else self._residuals[:, places].T.compress(kept, 1).T
        centre = controls.mean(axis=0)
        controls -= centre
        spread = np.sqrt(np.maximum(np.einsum("ij,ij->j", controls, controls) / len(controls), 0.09))
        controls /= spread
        own = self._baseline.residuals(cells, counts.toarray().take(places, 1), self._fit[:, places])
        states, own = own[used] @ self._loadings[places], (own - centre) / spread
        is_private, teaches = off_target(own[used], carriers.chance[used], carriers.guide[used], len(controls))
        if is_private.any():
            own, controls, places = own[:, ~is_private], controls[:, ~is_private], places[~is_private]
            if not _changed_genes(mean_scores(own[used], carriers.chance[used] * teaches, len(controls)), places)[1]:
                return NO_SIGNATURE

        def refine(chances: Floats, tolerance: float) -> Split | None:
            weights = np.zeros(len(cells))
            weights[used] = chances * teaches / (chances @ teaches)
            influence = self._baseline.influence(cells, weights)[kept]
            if (scores := score_cells(own, weights, controls, influence)) is None:
                return None
            scored, null = carriers._replace(score=scores.carriers), null_density(scores.controls, influence)
            mixture = fit_mixture(scored.take(used), null, n_units, tolerance)
            of_controls = np.zeros(len(kept), np.float32)
            responded = expit(mixture.log_odds(scored.take(used)))
            of_controls[~kept], of_controls[kept] = np.nan, scores.controls
            sorting = is_sorted(states, responded, 1 - responded, self._states[kept])
            other, genes = nudged(mixture, scored.take(used)), self._columns[places[scores.genes]]
            return Split(scored, used, mixture, other, of_controls, sorting, genes)

        # The second round takes its signature from the responders alone, in whom it is not diluted.
        first = refine(carriers.chance[used], 3e-3)
        last = first and refine(first.posterior[used] + 1e-12, 2e-4)
        return last if last and _is_clear(last, self._prepared.options.min_cells or 0) else WEAK_SIGNATURE


def _is_clear(split: Split, min_cells: float) -> bool:
    doubt = abs(replace(split, mixture=split.nudged).share - split.share)
    n_responders = float(split.posterior[split.used].sum())
    return (
        split.mixture.mean >= rules.MIN_RESPONSE
        and doubt <= rules.MAX_SHARE_DOUBT
        and n_responders >= max(min_cells, 3)
    )


def find_responders(comparison: Comparison, targets: list[Target], plan: DefaultPlan, runner: Runner) -> Responders:
    """`plan` is the targets' ordinary one. Signatures come from all genes, whichever are tested."""
    genes, stage = comparison.screen.inputs.genes, runner.within("signatures")
    columns = scanned_genes(comparison)
    ordinary = ordinary_estimator(comparison, targets, plan)
    z = stage.once("scores", lambda: scan_effects(ordinary, ["z"], genes, columns, stage, len(targets)))["z"]
    changed, has_signature = zip(*(_changed_genes(own, columns) for own in z), strict=True) if targets else ((), ())
    responses = [
        Signature(NO_SIGNATURE if status == Status.OK else Status(int(status)).label, len(own))
        for status, own in zip(plan.targets.status, changed, strict=True)
    ]
    controls = plan.order[: plan.population.n_controls]
    most = max(_CONTROLS, 10 * plan.design.n_batches)
    controls = controls[np.arange(most) * len(controls) // most] if len(controls) > most else controls
    if not (hopeful := np.flatnonzero(has_signature).tolist()):
        return Responders(responses, controls)
    scorer = _Scorer(comparison, plan, controls, [changed[k] for k in hopeful])

    def jobs() -> Iterator[partial[Split | str]]:
        ends = np.cumsum([0, *(len(targets[k].candidates.cells) for k in hopeful)])
        for start, stop in runs(ends, _CELLS):
            counts = scorer.read(np.concatenate([targets[k].candidates.cells for k in hopeful[start:stop]]))
            for k, first, last in zip(hopeful[start:stop], ends[start:], ends[start + 1 :], strict=False):
                comparison.call(comparison.controls.library.units(targets[k].group))
                yield partial(scorer.split, k, targets[k], changed[k], counts[first - ends[start] : last - ends[start]])

    for k, split in zip(hopeful, ordered_map(lambda job: job(), jobs(), runner.n_workers), strict=True):
        n_changed = responses[k].n_changed
        responses[k] = Signature(split, n_changed) if isinstance(split, str) else Signature("ok", n_changed, split)
    return Responders(responses, controls)
