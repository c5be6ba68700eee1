"""All that the pairs share under the paper's solver: targets, controls and active sets."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._comparison._comparison import Comparison
from .._comparison._controls import Controls, Target
from .._guides._candidates import summed_counts
from .._statistics._families import GENERAL
from .._statistics._solver._blocks import OBSERVED
from .._statistics._solver._inference import Inference, make_inference
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import Modality, Model
from .._statistics._solver._problem import subtract
from .._types import Floats, Indices
from ._fast_path import IN_BASE, N_TOTALS, USED, ActiveSets, Shared


@dataclass(frozen=True)
class PaperPlan:
    model: Model
    #: For GLM-EIV, the guide counts. A regression on calls has none.
    guides: sparse.csc_matrix | None
    targets: list[Target]
    controls: Controls
    inference: Inference
    exact: bool
    min_cells: float
    #: For each row of the gene matrix, its place among the fitted cells, or -1.
    gene_slots: Indices
    #: The gene's model on the base cells, where each gene is fitted once without an effect.
    base: Modality
    #: Those cells, or None if they are all the cells.
    base_cells: Indices | None
    #: None where the fast path is closed to every pair.
    sets: ActiveSets | None
    keep_posteriors: bool

    @property
    def shared(self) -> Shared:
        gene = self.model.gene
        grna = self.model.grna
        return Shared(
            design=gene.design.values,
            gene_family=gene.family.code,
            gene_offset=gene.offset,
            grna_family=grna.family.code,
            grna_free=grna.family.dispersion is None,
            grna_offset=grna.offset,
            joint=self.guides is not None,
        )


class _ActiveSet(NamedTuple):
    """One target's share of `ActiveSets`."""

    cells: Indices
    roles: Indices
    labels: Floats
    totals: Floats


#: The set of a target that the fast path is closed to.
_NO_ACTIVE_SET = _ActiveSet(
    cells=np.empty(0, np.int32), roles=np.empty(0, np.int8), labels=np.empty(0, np.float32), totals=np.zeros(N_TOTALS)
)


def _active_set(target: Target, controls: Controls, n_cells: int) -> _ActiveSet:
    """The cells that may carry a target, and the base cells that its pairs leave out."""
    candidates = target.candidates
    pair_cells = target.pair_cells
    if candidates.dropped is None or not pair_cells.has_controls:
        return _NO_ACTIVE_SET

    cells = candidates.cells
    labels = candidates.posterior
    if controls.base is not None:
        wanted = controls.base[cells] | np.isin(cells, pair_cells.added)
        cells = cells[wanted]
        labels = labels[wanted]
    only_removed = np.setdiff1d(pair_cells.removed, cells)
    if len(only_removed):
        cells = np.r_[cells, only_removed]
        labels = np.r_[labels, np.zeros(len(only_removed), np.float32)]
        order = np.argsort(cells)
        cells = cells[order]
        labels = labels[order]

    is_used = ~np.isin(cells, pair_cells.removed)
    n_base = n_cells if controls.base is None else np.count_nonzero(controls.base)
    n_used = n_base + len(pair_cells.added) - len(pair_cells.removed)
    if not 0.5 < labels[is_used].sum() < n_used - 0.5:
        # Without perturbed cells, or without others, the fit on all cells names what is lacking.
        return _NO_ACTIVE_SET

    in_base = np.ones(len(cells), bool) if controls.base is None else controls.base[cells]
    roles = np.where(is_used, USED, 0) | np.where(in_base, IN_BASE, 0)
    dropped = np.array(candidates.dropped) * n_base / n_cells
    return _ActiveSet(
        cells=cells.astype(np.int32), roles=roles.astype(np.int8), labels=labels, totals=np.r_[n_used, dropped]
    )


def _add_guide_mixtures(sets: ActiveSets, grna: Modality, guides: sparse.csc_matrix, targets: list[Target]) -> None:
    """Fill in each target's guide counts in its active cells, and the expansion that stands for its other cells."""
    for index, target in enumerate(targets):
        span = slice(sets.starts[index], sets.starts[index + 1])
        cells = sets.cells[span]
        guide = target.candidates.guide
        if not len(cells) or guide is None or guide.solution is None:
            continue
        counts = summed_counts(guides, target.group)[cells]
        whole = guide.solution.expansion
        active = expand(grna.take(cells).mixture(counts), whole.centre, OBSERVED)
        remainder = subtract(whole, active)
        sets.counts[span] = counts
        sets.best_value[index] = guide.solution.value
        sets.centre[index] = remainder.centre
        sets.value[index] = remainder.value
        sets.gradient[index] = remainder.gradient
        sets.information[index] = remainder.information


def _active_sets(
    model: Model, guides: sparse.csc_matrix | None, targets: list[Target], controls: Controls
) -> ActiveSets:
    each = [_active_set(target, controls, model.gene.n_cells) for target in targets]
    cells = np.concatenate([active.cells for active in each])
    n_mixtures = 0 if guides is None else len(targets)
    size = model.grna.layout.mixture_size
    sets = ActiveSets(
        starts=np.cumsum([0, *(len(active.cells) for active in each)]),
        cells=cells,
        roles=np.concatenate([active.roles for active in each]),
        labels=np.concatenate([active.labels for active in each]),
        counts=np.zeros(0 if guides is None else len(cells)),
        totals=np.array([active.totals for active in each]),
        best_value=np.zeros(n_mixtures),
        centre=np.zeros((n_mixtures, size)),
        value=np.zeros(n_mixtures),
        gradient=np.zeros((n_mixtures, size)),
        information=np.zeros((n_mixtures, size, size)),
    )
    if guides is not None:
        _add_guide_mixtures(sets, model.grna, guides, targets)
    return sets


def make_paper_plan(comparison: Comparison, targets: list[Target], keep_posteriors: bool) -> PaperPlan:
    screen = comparison.screen
    options = comparison.options
    controls = comparison.controls
    model = screen.model

    is_joint = comparison.is_glmeiv and not comparison.is_pooled
    guides = screen.guides if is_joint else None
    inference = make_inference(model.gene, options.alpha, options.se, guard=is_joint and not options.exact)
    needs_python = model.gene.family.code == GENERAL or (is_joint and model.grna.family.code == GENERAL)
    has_fast_path = bool(targets) and not options.exact and not needs_python
    base_cells = None if controls.base is None else np.flatnonzero(controls.base)
    return PaperPlan(
        model=model,
        guides=guides,
        targets=targets,
        controls=controls,
        inference=inference,
        exact=options.exact,
        min_cells=options.min_cells or 0,
        gene_slots=screen.gene_slots,
        base=model.gene if base_cells is None else model.gene.take(base_cells),
        base_cells=base_cells,
        sets=_active_sets(model, guides, targets, controls) if has_fast_path else None,
        keep_posteriors=keep_posteriors,
    )
