"""Telling one target's cells apart: from their counts to scores, and from those to a mixture."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._comparison._comparison import Comparison
from .._comparison._controls import Target
from .._effects._plan import DefaultPlan
from .._statistics import _rules as rules
from .._types import Floats, Indices, Marks
from ._baseline import MIN_VARIANCE, make_baseline
from ._mixture import Carriers, Mixture, fit_mixture, nudged, null_density
from ._score import cell_states, changed_genes, is_sorted, mean_scores, off_target, score_cells

NO_SIGNATURE = "no_signature"
WEAK_SIGNATURE = "weak_signature"
#: A target's cells are scored on its changed genes, and on this many of the best expressed.
_PANEL = 1000
#: The mixture's tolerance in the first round, and in the last.
_ROUGH = 3e-3
_FINE = 2e-4
_MIN_RESPONDERS = 3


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
        return self.mixture.posterior(self.cells)

    @property
    def share(self) -> float:
        """The share of the carriers that responded."""
        return float(self.posterior[self.used].sum() / self.cells.chance[self.used].sum())


def _is_clear(split: Split, min_cells: float) -> bool:
    doubt = abs(replace(split, mixture=split.nudged).share - split.share)
    n_responders = float(split.posterior[split.used].sum())
    return (
        split.mixture.mean >= rules.MIN_RESPONSE
        and doubt <= rules.MAX_SHARE_DOUBT
        and n_responders >= max(min_cells, _MIN_RESPONDERS)
    )


class _Residuals(NamedTuple):
    """One target's candidates and controls, each as cells × genes, standardised on those controls."""

    candidates: Floats
    controls: Floats
    #: The genes' places among those that the `Splitter` reads.
    genes: Indices

    def of_genes(self, is_kept: Marks) -> "_Residuals":
        return _Residuals(self.candidates[:, is_kept], self.controls[:, is_kept], self.genes[is_kept])


class _Search(NamedTuple):
    """What the rounds of one target's search share."""

    #: The candidates, as cells of the screen and as `Carriers` that have no scores yet.
    cells: Indices
    carriers: Carriers
    n_guides: int
    #: The places among the candidates of those that the target's pairs use.
    used: Indices
    #: For each used cell, whether the signature may be learnt from it.
    teaches: Marks
    #: Used cells × cell states.
    states: Floats
    #: For each sampled control, whether it is a control for this target.
    is_control: Marks
    residuals: _Residuals


class Splitter:
    """Holds the residuals and the cell states of the sampled controls, which all targets share."""

    def __init__(self, comparison: Comparison, plan: DefaultPlan, controls: Indices, changed: list[Indices]) -> None:
        """`changed` has the changed genes of each target that is to be split."""
        screen = comparison.screen
        self._comparison = comparison
        self._plan = plan
        self._controls = controls
        self._panel = np.argsort(-screen.inputs.genes.totals.column_sums, kind="stable")[:_PANEL]
        self._columns = np.unique(np.concatenate([self._panel, *changed]))

        # The totals are the depth, since the robust one differs between a carrier and a control with the same counts.
        self._baseline = make_baseline(comparison, screen.totals, np.arange(screen.cells.n), controls)
        residuals, self._fit = self._baseline.fit(self.read(controls).toarray())
        # They are held by column, since each target takes its own genes.
        self._residuals = np.asfortranarray(residuals)

        in_panel = np.isin(self._columns, self._panel)
        loadings, _ = cell_states(self._residuals[:, in_panel])
        self._loadings = np.zeros((len(self._columns), loadings.shape[1]), np.float32)
        self._loadings[in_panel] = loadings
        self._states = self._residuals @ self._loadings

    def read(self, cells: Indices) -> sparse.csr_matrix:
        """These cells' counts of the genes that any target is scored on."""
        screen = self._comparison.screen
        return screen.inputs.genes.block(np.asarray(screen.cells.rna_rows)[cells], self._columns)

    def _used(self, number: int, target: Target) -> Indices:
        in_plan = self._plan.propensities.candidates
        places = in_plan.cells[in_plan.starts[number] : in_plan.starts[number + 1]]
        return np.searchsorted(target.candidates.cells, self._plan.order[places])

    def _carriers(self, target: Target, used: Indices) -> tuple[Carriers, int]:
        """Each candidate goes with its likeliest guide. Also the number of guides, of which a vector counts as one."""
        candidates = target.candidates
        guides = self._comparison.controls.library.units(target.group)
        chances = np.zeros((len(guides), len(candidates.cells)))
        for row, of_guide in zip(chances, self._comparison.call(guides), strict=True):
            row[np.searchsorted(candidates.cells, of_guide.cells)] = of_guide.posterior
        log_depth = np.log(self._comparison.screen.totals[candidates.cells])
        carriers = Carriers(
            score=np.full(len(candidates.cells), np.nan),
            chance=candidates.posterior.astype(float),
            guide=chances.argmax(axis=0),
            depth=log_depth - log_depth[used].mean(),
        )
        return carriers, len(guides)

    def _standardised(self, of_candidates: Floats, is_control: Marks, genes: Indices) -> _Residuals:
        controls = self._residuals[:, genes]
        if not is_control.all():
            # This keeps them by column.
            controls = controls.T.compress(is_control, axis=1).T
        centre = controls.mean(axis=0)
        controls -= centre
        variance = np.einsum("ij,ij->j", controls, controls) / len(controls)
        spread = np.sqrt(np.maximum(variance, MIN_VARIANCE))
        controls /= spread
        return _Residuals((of_candidates - centre) / spread, controls, genes)

    def _round(self, search: _Search, chances: Floats, tolerance: float) -> Split | None:
        """Learn the signature from the used cells, weighted by `chances`, score all cells, and fit the mixture."""
        weights = np.zeros(len(search.cells))
        weights[search.used] = np.where(search.teaches, chances, 0) / (chances @ search.teaches)
        influence = self._baseline.influence(search.cells, weights)[search.is_control]
        scores = score_cells(search.residuals.candidates, weights, search.residuals.controls, influence)
        if scores is None:
            return None

        scored = search.carriers._replace(score=scores.carriers)
        used = scored.take(search.used)
        mixture = fit_mixture(used, null_density(scores.controls, influence), search.n_guides, tolerance)
        control_scores = np.full(len(search.is_control), np.nan, np.float32)
        control_scores[search.is_control] = scores.controls
        return Split(
            cells=scored,
            used=search.used,
            mixture=mixture,
            nudged=nudged(mixture, used),
            control_scores=control_scores,
            is_sorted=is_sorted(search.states, mixture.posterior(used), self._states[search.is_control]),
            genes=self._columns[search.residuals.genes[scores.genes]],
        )

    def split(self, number: int, target: Target, changed: Indices, counts: sparse.csr_matrix) -> Split | str:
        """The split of the plan's target of this `number`, or the reason why it has none.

        `counts` is what `read` gives for its candidates.
        """
        is_control = ~np.isin(self._controls, np.r_[target.candidates.called, target.pair_cells.removed])
        n_controls = int(is_control.sum())
        if n_controls < rules.MIN_CELLS:
            return WEAK_SIGNATURE
        cells = target.candidates.cells
        used = self._used(number, target)
        carriers, n_guides = self._carriers(target, used)
        chances = carriers.chance[used]

        genes = np.searchsorted(self._columns, np.union1d(self._panel, changed))
        of_candidates = self._baseline.residuals(cells, counts.toarray().take(genes, axis=1), self._fit.take(genes))
        residuals = self._standardised(of_candidates, is_control, genes)
        is_private, teaches = off_target(residuals.candidates[used], chances, carriers.guide[used], n_controls)
        if is_private.any():
            residuals = residuals.of_genes(~is_private)
            z = mean_scores(residuals.candidates[used], np.where(teaches, chances, 0), n_controls)
            _, has_signature = changed_genes(z)
            if not has_signature:
                return NO_SIGNATURE

        search = _Search(
            cells=cells,
            carriers=carriers,
            n_guides=n_guides,
            used=used,
            teaches=teaches,
            states=of_candidates[used] @ self._loadings[genes],
            is_control=is_control,
            residuals=residuals,
        )
        first = self._round(search, chances, _ROUGH)
        if first is None:
            return WEAK_SIGNATURE
        # The second round takes its signature from the responders alone, in whom it is not diluted.
        second = self._round(search, first.posterior[used] + 1e-12, _FINE)
        if second is None or not _is_clear(second, self._comparison.options.min_cells or 0):
            return WEAK_SIGNATURE
        return second
