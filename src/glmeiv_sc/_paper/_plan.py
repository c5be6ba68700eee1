"""All that the pairs share under the paper's solver: targets, controls and active sets."""

from dataclasses import dataclass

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
from ._fast_path import IN_BASE, USED, ActiveSets, Shared


@dataclass(frozen=True)
class PaperPlan:
    model: Model
    #: For GLM-EIV, the guide counts. A regression on calls has none.
    guides: sparse.csc_matrix | None
    targets: list[Target]
    controls: Controls
    how: Inference
    exact: bool
    min_cells: float
    #: For each row of the gene matrix, its place among the fitted cells, or -1.
    gene_slots: Indices
    #: The gene's model on the base cells, and those cells unless they are all.
    base: Modality
    base_cells: Indices | None
    #: None where the fast path is closed to every pair.
    sets: ActiveSets | None
    keep_posteriors: bool

    @property
    def shared(self) -> Shared:
        gene, grna = self.model.gene, self.model.grna
        free, joint = grna.family.dispersion is None, self.guides is not None
        return Shared(gene.design.values, gene.family.code, gene.offset, grna.family.code, free, grna.offset, joint)


def _active_cells(target: Target, controls: Controls, n_cells: int) -> tuple[Indices, Indices, Floats, Floats]:
    """A target's active cells, their roles and labels, and the totals that `ActiveSets` describes."""
    own, pair_cells, base = target.candidates, target.pair_cells, controls.base
    if own.dropped is None or not pair_cells.has_controls:
        return np.empty(0, np.int32), np.empty(0, np.int8), np.empty(0, np.float32), np.zeros(3)
    cells, labels = own.cells, own.posterior
    if base is not None:
        wanted = base[cells] | np.isin(cells, pair_cells.added)
        cells, labels = cells[wanted], labels[wanted]
    if len(extra := np.setdiff1d(pair_cells.removed, cells)):
        order = np.argsort(np.r_[cells, extra])
        cells, labels = np.r_[cells, extra][order], np.r_[labels, np.zeros(len(extra), np.float32)][order]
    used = ~np.isin(cells, pair_cells.removed)
    roles = (USED * used + IN_BASE * (True if base is None else base[cells])).astype(np.int8)
    n_base = n_cells if base is None else np.count_nonzero(base)
    n_used = n_base + len(pair_cells.added) - len(pair_cells.removed)
    # Without perturbed cells, or without others, the slow path names what is lacking.
    kept = slice(None if 0.5 < labels[used].sum() < n_used - 0.5 else 0)
    dropped = np.array(own.dropped) * n_base / n_cells
    return cells[kept].astype(np.int32), roles[kept], labels[kept], np.r_[n_used, dropped]


def _active_sets(
    model: Model, guides: sparse.csc_matrix | None, targets: list[Target], controls: Controls
) -> ActiveSets:
    cells, roles, labels, totals = zip(*(_active_cells(t, controls, model.gene.n_cells) for t in targets), strict=True)
    starts = np.cumsum([0, *map(len, cells)])
    n, size = len(targets) if guides is not None else 0, model.grna.layout.mixture_size
    sets = ActiveSets(
        starts,
        np.concatenate(cells),
        np.concatenate(roles),
        np.concatenate(labels),
        counts=np.zeros(starts[-1] if n else 0),
        totals=np.array(totals),
        best_value=np.zeros(n),
        centre=np.zeros((n, size)),
        value=np.zeros(n),
        gradient=np.zeros((n, size)),
        information=np.zeros((n, size, size)),
    )
    for k, target in enumerate(targets[:n]):
        guide = target.candidates.guide
        if not len(cells[k]) or guide is None or guide.solution is None:
            continue
        counts, whole = summed_counts(guides, target.group), guide.solution.expansion
        sets.counts[starts[k] : starts[k + 1]] = counts[cells[k]]
        part = model.grna.take(cells[k]).mixture(counts[cells[k]])
        rest = subtract(whole, expand(part, whole.centre, OBSERVED))
        sets.best_value[k] = guide.solution.value
        sets.centre[k], sets.value[k], sets.gradient[k], sets.information[k] = rest
    return sets


def make_paper_plan(comparison: Comparison, targets: list[Target], keep_posteriors: bool) -> PaperPlan:
    screen, options, controls = comparison.screen, comparison.options, comparison.controls
    model, joint = screen.model, comparison.is_glmeiv and not comparison.is_pooled
    guides = screen.guides if joint else None
    how = make_inference(model.gene, options.alpha, options.se, guard=joint and not options.exact)
    families = [model.gene.family.code] + [model.grna.family.code] * joint
    fast = bool(targets) and not options.exact and GENERAL not in families
    sets = _active_sets(model, guides, targets, controls) if fast else None
    base_cells = None if controls.base is None else np.flatnonzero(controls.base)
    base = model.gene if base_cells is None else model.gene.take(base_cells)
    least, slots = options.min_cells or 0, screen.gene_slots
    return PaperPlan(
        model,
        guides,
        targets,
        controls,
        how,
        options.exact,
        least,
        slots,
        base,
        base_cells,
        sets,
        keep_posteriors,
    )
