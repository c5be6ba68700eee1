"""The task of the paper's solver: one gene against its targets, by the fast path where it holds."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import expit

from .._comparison._controls import Target
from .._estimator._effects import Detail, Effects
from .._guides._candidates import POSTERIOR_FLOOR, summed_counts
from .._guides._mixture import fit_without_effect
from .._runtime._jit import kernel
from .._runtime._tasks import stop_if_asked
from .._screen._gene_chunks import Chunk
from .._statistics import _rules as rules
from .._statistics._families import NB
from .._statistics._record import ESTIMATE, INFLATION, LOGIT_PI, STD_ERROR, fields
from .._statistics._solver._blocks import OUTER
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import NOTHING
from .._statistics._solver._newton import Solution
from .._statistics._solver._problem import Problem
from .._statistics._status import Status
from .._types import Array, Floats, Indices, Marks
from ._all_cells import fit_pair
from ._extremes import Extremes, one_cell_inflation, would_move
from ._fast_path import fit_active
from ._plan import PaperPlan
from ._regression import NO_MEAT, PairFit, fit_labels, is_silent, no_fit

Posterior = tuple[Indices, Floats]


@kernel
def _spread(rows: Indices, values: Array, slots: Indices, out: Floats) -> None:
    for k in range(len(rows)):
        slot = slots[np.uint64(rows[k])]
        if slot >= 0:
            out[np.uint64(slot)] = values[k]


def _above_floor(cells: Indices, posterior: Floats) -> Posterior:
    kept = posterior >= POSTERIOR_FLOOR
    return cells[kept].astype(np.int32), posterior[kept].astype(np.float32)


def _fit_slowly(plan: PaperPlan, y: Floats, target: Target, base: Solution | None) -> tuple[PairFit, Indices]:
    """Fit a pair on all the cells that it uses, and return those that its posterior refers to."""
    model, cells, guide = plan.model, np.arange(len(y)), target.candidates.guide
    if len(target.candidates.called) and not target.pair_cells.has_cells:
        return no_fit(model.gene, Status.TOO_FEW_CELLS), cells
    if not target.pair_cells.has_controls:
        return no_fit(model.gene, Status.NO_CONTROLS), cells
    marks = plan.controls.used(target.pair_cells, len(y))
    used, null = (NOTHING, base) if marks is None else (marks.astype(float), None)
    partial = marks is not None and (plan.guides is None or (guide is not None and guide.is_firm and not plan.exact))
    if partial:
        cells, used = np.flatnonzero(used), NOTHING
        model = model.take(cells)
    pick = cells if partial else slice(None)
    if plan.guides is None or guide is None:
        labels = np.zeros(len(y))
        labels[target.candidates.cells] = target.candidates.posterior
        return fit_labels(model.gene, y[pick], labels[pick], plan.how, null), cells
    counts = summed_counts(plan.guides, target.group)
    return fit_pair(model, y[pick], counts[pick], guide, plan.how, used, null, partial=partial), cells


def _unsettle_by_extremes(
    plan: PaperPlan, y: Floats, extremes: Extremes, targets: Indices, records: Floats, settled: Marks
) -> None:
    doubtful = np.flatnonzero(settled & (records[:, ESTIMATE] * extremes.largest > rules.MAX_LOG_RATIO))
    if not len(doubtful):
        return
    top = extremes.cells()
    for k in doubtful:
        target, record = plan.targets[targets[k]], records[k]
        cells = np.setdiff1d(top, np.r_[target.candidates.cells, target.pair_cells.removed], assume_unique=True)
        cells = cells if plan.controls.base is None else cells[plan.controls.base[cells]]
        if len(cells):
            counts, theta = summed_counts(plan.guides, target.group)[cells], plan.base.layout.parameters(record)
            error = record[STD_ERROR] / record[INFLATION]
            settled[k] = not would_move(plan.model.take(cells), y[cells], counts, theta, error)


def _fit_quickly(
    plan: PaperPlan,
    y: Floats,
    problem: Problem,
    base: Solution,
    targets: Indices,
    records: Floats,
    posteriors: list[Posterior],
) -> Marks:
    sets = plan.sets
    assert sets is not None
    how, meat = plan.how, NO_MEAT
    if how.sandwich or how.widen:
        meat = expand(problem, base.expansion.centre, OUTER).information
        # Where the base is every cell, a gene with clearly light tails there has them in every pair.
        if plan.base_cells is None and meat[0, 0] < (1 + rules.HEAVY_TAILS) / 2 * base.expansion.information[0, 0]:
            how, meat = how._replace(widen=False), meat if how.sandwich else NO_MEAT
    # A size that the gene hardly determines has no quadratic to follow, and no bearing on the effect.
    size = problem.layout.dispersion
    free_size = bool(base.free[size] and base.expansion.information[size, size] > 1.0)
    ends = np.cumsum(sets.starts[targets + 1] - sets.starts[targets])
    values = np.zeros(ends[-1] if plan.keep_posteriors else 0)
    settled = fit_active(plan.shared, y, base, meat, free_size, sets, targets, how, records, values)
    if plan.guides is not None and plan.model.gene.family.code <= NB:
        log_size = base.theta[size] if plan.model.gene.family.code == NB else np.inf
        _unsettle_by_extremes(plan, y, Extremes.find(plan.model.gene, y, log_size), targets, records, settled)
    for k, own in enumerate(np.split(values, ends[:-1]) if plan.keep_posteriors else ()):
        if settled[k]:
            posteriors[k] = _above_floor(sets.cells[sets.starts[targets[k]] : sets.starts[targets[k] + 1]], own)
    return settled


def _effects_of(plan: PaperPlan, records: Floats) -> Effects:
    """Its fields are views of the solver's records, wherever those have them."""
    layout, named = plan.base.layout, fields(records)
    theta = layout.parameters(records)
    unknown = np.full(len(records), np.nan)
    return Effects(
        **named,
        nb_size=np.exp(theta[:, layout.dispersion]) if plan.base.family.code == NB else unknown.copy(),
        pi=named["n_perturbed"] / named["n_cells"] if plan.guides is None else expit(theta[:, LOGIT_PI]),
        grna_fold_change=np.exp(theta[:, layout.grna_effect]) if plan.model.grna.family.log_link else unknown,
        coefficients=theta,
        coefficient_errors=layout.errors(records),
    )


def _widen_for_one_cell(plan: PaperPlan, y: Floats, targets: Indices, records: Floats) -> None:
    """Only a rise can come from one cell, since no count is below zero."""
    layout, named = plan.base.layout, fields(records)
    for k in np.flatnonzero(
        (named["z"] > rules.NOTABLE_RISE) & (named["status"] == Status.OK) & (named["inflation"] == 1)
    ):
        target = plan.targets[targets[k]]
        cells, base = target.candidates.called, plan.controls.base
        if base is not None:
            cells = cells[base[cells]] if plan.controls.kind == "complement" else target.pair_cells.added
        if len(cells) and (factor := one_cell_inflation(plan.model.gene, y, cells, layout.parameters(records[k]))) > 1:
            effects = _effects_of(plan, records[k : k + 1])
            effects.widen(np.array([factor]))
            effects.z /= factor


def _fit_gene(plan: PaperPlan, y: Floats, targets: Indices) -> tuple[Floats, list[Posterior]]:
    records = plan.base.layout.blank_records(len(targets), Status.FAILED)
    posteriors = [_above_floor(np.arange(0), NOTHING)] * len(targets)
    settled = np.zeros(len(targets), bool)
    base_y = y if plan.base_cells is None else y[plan.base_cells]
    base = None if is_silent(plan.base, base_y) else fit_without_effect(plan.base, base_y)
    if plan.sets is not None and base is not None and base.converged:
        settled = _fit_quickly(plan, y, plan.base.regression(base_y), base, targets, records, posteriors)
    for k in np.flatnonzero(~settled):
        stop_if_asked()
        try:
            fit, cells = _fit_slowly(plan, y, plan.targets[targets[k]], base)
        except (ArithmeticError, ValueError):
            fit = no_fit(plan.model.gene, Status.FAILED)
        records[k] = fit.record
        if plan.keep_posteriors and fit.posterior is not None:
            posteriors[k] = _above_floor(cells, fit.posterior)
    if plan.how.widen:
        _widen_for_one_cell(plan, y, targets, records)
    return records, posteriors


def _gene_counts(plan: PaperPlan, counts: sparse.csc_matrix, gene: int) -> Floats:
    """One gene of a chunk, in the fitted cells."""
    y = np.zeros(plan.model.gene.n_cells)
    stored = slice(counts.indptr[gene], counts.indptr[gene + 1])
    _spread(counts.indices[stored], counts.data[stored], plan.gene_slots, y)
    if plan.model.gene.family.is_count:
        # Corrected counts have fractions, and these densities take none.
        np.rint(y, out=y)
    return y


def _as_matrix(posteriors: list[Posterior], n_cells: int) -> sparse.csr_matrix:
    cells, values = zip(*posteriors, strict=True)
    starts = np.cumsum([0, *map(len, cells)])
    return sparse.csr_matrix((np.concatenate(values), np.concatenate(cells), starts), (len(posteriors), n_cells))


@dataclass(frozen=True)
class PaperEstimator:
    plan: PaperPlan
    detail: Detail

    def fit(self, chunk: Chunk) -> Effects:
        plan = self.plan
        records, posteriors = [], []
        for gene, targets in enumerate(chunk.targets):
            stop_if_asked()
            with np.errstate(all="ignore"):
                its_records, its_posteriors = _fit_gene(plan, _gene_counts(plan, chunk.counts, gene), targets)
            records.append(its_records)
            posteriors += its_posteriors
        effects = _effects_of(plan, np.concatenate(records))
        if self.detail == Detail.POSTERIORS:
            effects.posteriors = _as_matrix(posteriors, plan.model.gene.n_cells)
        assert effects.n_cells is not None
        smaller_side = np.minimum(effects.n_perturbed, effects.n_cells - effects.n_perturbed)
        effects.withdraw(np.isfinite(effects.z) & (smaller_side < plan.min_cells - 0.5), Status.TOO_FEW_CELLS)
        if self.detail == Detail.BRIEF:
            return replace(effects, coefficients=None, coefficient_errors=None).brief()
        return effects
