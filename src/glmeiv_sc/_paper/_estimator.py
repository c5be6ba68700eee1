"""The paper's estimator: one gene against its targets, by the fast path where it holds."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from .._comparison._controls import Controls, Target
from .._estimator._effects import Detail, Effects
from .._guides._candidates import POSTERIOR_FLOOR, summed_counts
from .._guides._mixture import fit_without_effect
from .._jit import kernel
from .._runtime._tasks import stop_if_asked
from .._screen._gene_chunks import Chunk
from .._statistics import _rules as rules
from .._statistics._families import NB
from .._statistics._record import ESTIMATE, INFLATION, LOGIT_PI, STD_ERROR, fields_of
from .._statistics._solver._blocks import OUTER
from .._statistics._solver._inference import Inference
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import NOTHING
from .._statistics._solver._newton import Solution
from .._statistics._status import Status
from .._types import Array, Floats, Indices, Marks
from ._all_cells import fit_pair
from ._extremes import Extremes, one_cell_inflation, would_move
from ._fast_path import fit_active
from ._plan import PaperPlan
from ._regression import NO_MEAT, PairFit, fit_labels, is_silent, no_fit

#: A gene's tails are clearly light if its variance, over the model's, is less than halfway to that of heavy ones.
_LIGHT_TAILS = (1 + rules.HEAVY_TAILS) / 2


class Posterior(NamedTuple):
    """The cells that have a chance worth keeping of being perturbed, and those chances."""

    cells: Indices
    chances: Floats


@kernel
def _scatter(rows: Indices, values: Array, slots: Indices, out: Floats) -> None:
    for entry in range(len(rows)):
        slot = slots[np.uint64(rows[entry])]
        if slot >= 0:
            out[np.uint64(slot)] = values[entry]


def _gene_counts(plan: PaperPlan, counts: sparse.csc_matrix, gene: int) -> Floats:
    """One gene of a chunk, in the fitted cells."""
    y = np.zeros(plan.model.gene.n_cells)
    stored = slice(counts.indptr[gene], counts.indptr[gene + 1])
    _scatter(counts.indices[stored], counts.data[stored], plan.gene_slots, y)
    if plan.model.gene.family.is_count:
        # Corrected counts have fractions, and these densities take none.
        np.rint(y, out=y)
    return y


def _above_floor(cells: Indices, chances: Floats) -> Posterior:
    kept = chances >= POSTERIOR_FLOOR
    return Posterior(cells[kept].astype(np.int32), chances[kept].astype(np.float32))


def _fit_slowly(plan: PaperPlan, y: Floats, target: Target, base: Solution | None) -> tuple[PairFit, Indices]:
    """Fit a pair on all the cells that it uses. Also return the cells that its posterior refers to."""
    model = plan.model
    cells = np.arange(len(y))
    if len(target.candidates.called) and not target.pair_cells.has_cells:
        return no_fit(model.gene, Status.TOO_FEW_CELLS), cells
    if not target.pair_cells.has_controls:
        return no_fit(model.gene, Status.NO_CONTROLS), cells

    guide = target.candidates.guide
    is_used = plan.controls.used(target.pair_cells, len(y))
    # The gene's fit on the base cells serves as the pair's null only if the pair uses every cell.
    null = base if is_used is None else None
    # The unused cells still inform a guide's mixture. They can be dropped only if its expansion may stand for them.
    can_drop_unused = plan.guides is None or (guide is not None and guide.is_firm and not plan.exact)
    partial = is_used is not None and can_drop_unused
    taken: Indices | slice = slice(None)
    used = NOTHING
    if is_used is not None and can_drop_unused:
        cells = np.flatnonzero(is_used)
        taken = cells
        model = model.take(cells)
    elif is_used is not None:
        used = is_used.astype(float)

    if plan.guides is None or guide is None:
        labels = np.zeros(len(y))
        labels[target.candidates.cells] = target.candidates.posterior
        return fit_labels(model.gene, y[taken], labels[taken], plan.inference, null), cells
    counts = summed_counts(plan.guides, target.group)
    return fit_pair(model, y[taken], counts[taken], guide, plan.inference, used, null, partial=partial), cells


def _unsettle_by_extremes(
    plan: PaperPlan, y: Floats, base: Solution, targets: Indices, records: Floats, settled: Marks
) -> None:
    """Take back from the fast path the pairs that the gene's most extreme cells, which it left out, would move."""
    gene = plan.model.gene
    log_size = base.theta[gene.layout.dispersion] if gene.family.code == NB else np.inf
    extremes = Extremes.find(gene, y, log_size)
    largest_log_ratio = records[:, ESTIMATE] * extremes.largest
    doubtful = np.flatnonzero(settled & (largest_log_ratio > rules.MAX_LOG_RATIO))
    if not len(doubtful):
        return
    extreme_cells = extremes.cells()
    for pair in doubtful:
        target = plan.targets[targets[pair]]
        active = np.r_[target.candidates.cells, target.pair_cells.removed]
        cells = np.setdiff1d(extreme_cells, active, assume_unique=True)
        if plan.controls.base is not None:
            cells = cells[plan.controls.base[cells]]
        if not len(cells):
            continue
        counts = summed_counts(plan.guides, target.group)[cells]
        theta = plan.base.layout.parameters(records[pair])
        model_error = records[pair, STD_ERROR] / records[pair, INFLATION]
        settled[pair] = not would_move(plan.model.take(cells), y[cells], counts, theta, model_error)


def _inference_and_meat(plan: PaperPlan, base_y: Floats, base: Solution) -> tuple[Inference, Floats]:
    """How to report one gene's pairs, and the outer product of its base cells' scores if that needs it."""
    inference = plan.inference
    if not (inference.sandwich or inference.widen):
        return inference, NO_MEAT
    meat = expand(plan.base.regression(base_y), base.expansion.centre, OUTER).information
    # Where the base is every cell, a gene with clearly light tails there has them in every pair.
    if plan.base_cells is None and meat[0, 0] < _LIGHT_TAILS * base.expansion.information[0, 0]:
        return inference._replace(widen=False), meat if inference.sandwich else NO_MEAT
    return inference, meat


def _fit_quickly(
    plan: PaperPlan,
    y: Floats,
    base_y: Floats,
    base: Solution,
    targets: Indices,
    records: Floats,
    posteriors: list[Posterior],
) -> Marks:
    """Fill in the records and posteriors of the pairs that the fast path settles, and say which those are."""
    sets = plan.sets
    assert sets is not None
    inference, meat = _inference_and_meat(plan, base_y, base)
    # A size that the gene hardly determines has no quadratic to follow, and no bearing on the effect.
    dispersion = plan.base.layout.dispersion
    free_size = bool(base.free[dispersion] and base.expansion.information[dispersion, dispersion] > 1.0)
    ends = np.cumsum(sets.starts[targets + 1] - sets.starts[targets])
    chances = np.zeros(ends[-1] if plan.keep_posteriors else 0)

    settled = fit_active(plan.shared, y, base, meat, free_size, sets, targets, inference, records, chances)
    if plan.guides is not None and plan.model.gene.family.code <= NB:
        _unsettle_by_extremes(plan, y, base, targets, records, settled)
    if plan.keep_posteriors:
        chances_by_pair = np.split(chances, ends[:-1])
        for pair in np.flatnonzero(settled):
            cells = sets.cells[sets.starts[targets[pair]] : sets.starts[targets[pair] + 1]]
            posteriors[pair] = _above_floor(cells, chances_by_pair[pair])
    return settled


def _effects_of(plan: PaperPlan, records: Floats) -> Effects:
    """The records as `Effects`, whose fields are views of the records wherever those have them."""
    layout = plan.base.layout
    fields = fields_of(records)
    theta = layout.parameters(records)
    unknown = np.full(len(records), np.nan)
    return Effects(
        **fields,
        nb_size=np.exp(theta[:, layout.dispersion]) if plan.base.family.code == NB else unknown.copy(),
        pi=fields["n_perturbed"] / fields["n_cells"] if plan.guides is None else expit(theta[:, LOGIT_PI]),
        grna_fold_change=np.exp(theta[:, layout.grna_effect]) if plan.model.grna.family.log_link else unknown,
        coefficients=theta,
        coefficient_errors=layout.errors(records),
    )


def _perturbed_cells(target: Target, controls: Controls) -> Indices:
    """The cells that are called for a target, and that its pairs use."""
    called = target.candidates.called
    if controls.base is None:
        return called
    if controls.kind == "complement":
        return called[controls.base[called]]
    return target.pair_cells.added


def _widen_for_one_cell(plan: PaperPlan, y: Floats, targets: Indices, records: Floats) -> None:
    """Widen the errors of the rises that rest on one cell. A fall cannot, since no count is below zero."""
    fields = fields_of(records)
    is_plain_rise = (fields["z"] > rules.NOTABLE_RISE) & (fields["status"] == Status.OK) & (fields["inflation"] == 1)
    for pair in np.flatnonzero(is_plain_rise):
        cells = _perturbed_cells(plan.targets[targets[pair]], plan.controls)
        if not len(cells):
            continue
        factor = one_cell_inflation(plan.model.gene, y, cells, plan.base.layout.parameters(records[pair]))
        if factor > 1:
            effects = _effects_of(plan, records[pair : pair + 1])
            effects.widen(np.array([factor]))
            effects.z /= factor


def _fit_gene(plan: PaperPlan, y: Floats, targets: Indices) -> tuple[Floats, list[Posterior]]:
    """A record and a posterior for the gene's pair with each target."""
    records = plan.base.layout.blank_records(len(targets), Status.FAILED)
    posteriors = [_above_floor(np.arange(0), NOTHING)] * len(targets)
    base_y = y if plan.base_cells is None else y[plan.base_cells]
    base = None if is_silent(plan.base, base_y) else fit_without_effect(plan.base, base_y)

    settled = np.zeros(len(targets), bool)
    if plan.sets is not None and base is not None and base.converged:
        settled = _fit_quickly(plan, y, base_y, base, targets, records, posteriors)
    for pair in np.flatnonzero(~settled):
        stop_if_asked()
        try:
            fit, cells = _fit_slowly(plan, y, plan.targets[targets[pair]], base)
        except (ArithmeticError, ValueError):
            fit = no_fit(plan.model.gene, Status.FAILED)
        records[pair] = fit.record
        if plan.keep_posteriors and fit.posterior is not None:
            posteriors[pair] = _above_floor(cells, fit.posterior)

    if plan.inference.widen:
        _widen_for_one_cell(plan, y, targets, records)
    return records, posteriors


def _as_matrix(posteriors: list[Posterior], n_cells: int) -> sparse.csr_matrix:
    """Pairs × cells."""
    chances = np.concatenate([posterior.chances for posterior in posteriors])
    cells = np.concatenate([posterior.cells for posterior in posteriors])
    starts = np.cumsum([0, *(len(posterior.cells) for posterior in posteriors)])
    return sparse.csr_matrix((chances, cells, starts), shape=(len(posteriors), n_cells))


@dataclass(frozen=True)
class PaperEstimator:
    """GLM-EIV as the paper has it, or the regression of a gene on calls."""

    plan: PaperPlan
    detail: Detail

    def fit(self, chunk: Chunk) -> Effects:
        plan = self.plan
        records = []
        posteriors = []
        for gene, targets in enumerate(chunk.targets):
            stop_if_asked()
            with np.errstate(all="ignore"):
                gene_records, gene_posteriors = _fit_gene(plan, _gene_counts(plan, chunk.counts, gene), targets)
            records.append(gene_records)
            posteriors += gene_posteriors

        effects = _effects_of(plan, np.concatenate(records))
        if self.detail == Detail.POSTERIORS:
            effects.posteriors = _as_matrix(posteriors, plan.model.gene.n_cells)
        assert effects.n_cells is not None
        # The number of perturbed cells is a sum of chances, and counts as the nearest whole number.
        smaller_side = np.minimum(effects.n_perturbed, effects.n_cells - effects.n_perturbed)
        effects.withdraw(np.isfinite(effects.z) & (smaller_side < plan.min_cells - 0.5), Status.TOO_FEW_CELLS)
        if self.detail == Detail.BRIEF:
            return replace(effects, coefficients=None, coefficient_errors=None).brief()
        return effects
