"""All that the default estimator's pairs share: the cells that genes are fitted on, and each target's own."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from .._comparison._balance import DEPTH_TERM
from .._comparison._comparison import Comparison
from .._comparison._controls import Target
from .._guides._pooled._on_screen import PooledPriors
from .._screen._library import GuideSet
from .._statistics._design import BatchDesign
from .._statistics._families import POISSON
from .._statistics._status import Status
from .._types import Floats, Indices, Marks
from . import _plain as plain
from ._kernels._gene_sums import TargetCells
from ._kernels._genes import Population, even_sample
from ._kernels._pair_sums import Settings
from ._kernels._propensity import Listed, Propensities, fit_propensities
from ._plain import Cells, ridge_of

_NO_CELLS = np.empty(0, np.uint32)


class TargetFacts(NamedTuple):
    """What holds for all of a target's pairs. Each field has a value for each target."""

    #: `OK` if the target is fitted, and otherwise the reason why not.
    status: Floats
    n_perturbed: Floats
    n_cells: Floats


@dataclass(frozen=True)
class DefaultPlan:
    population: Population
    propensities: Propensities
    settings: Settings
    design: BatchDesign
    #: What was taken off the design's other columns to centre them.
    centre: Floats
    #: How each of them moves with the log of the depth.
    by_depth: Floats
    #: For each row of the gene matrix its place in the population, or -1; and for each place, that in the screen.
    places: Indices
    order: Indices
    #: The other way round: for each of the population's cells, the targets that it may carry.
    targets_of: TargetCells
    targets: TargetFacts
    mean_depth: float
    #: Per target, the change in log depth that it makes itself.
    size_shifts: Floats
    #: What the depth has taken of each gene's slope on it, for those shifts.
    usual_slope: float

    @property
    def n_targets(self) -> int:
        return len(self.targets.status)

    @property
    def size_errors(self) -> Floats:
        """Of the `size_shifts`. The design's columns have a spread of 1."""
        n_perturbed = np.maximum(self.targets.n_perturbed, 1)
        n_cells = np.maximum(self.targets.n_cells, 1)
        information = np.maximum(n_perturbed * (1 - n_perturbed / n_cells), 0.5)
        return 1 / (np.sqrt(information) * self.by_depth.sum() + 1e-100)


def _candidates(target: Target, is_control: Marks, can_compare: Marks) -> tuple[Indices, Floats, Indices]:
    """A target's used candidates with their chances, and the controls that it leaves out."""
    own, pair_cells = target.candidates, target.pair_cells
    used = is_control[own.cells]
    if len(pair_cells.added):
        used[np.searchsorted(own.cells, pair_cells.added)] = can_compare[pair_cells.added]
    if len(pair_cells.removed):
        used &= ~np.isin(own.cells, pair_cells.removed)
    return own.cells[used], own.posterior[used], pair_cells.removed[is_control[pair_cells.removed]]


def _missed(comparison: Comparison, targets: list[Target]) -> Floats:
    """The share of each target's plain controls that carry it unseen."""
    call, controls, n_cells = comparison.call, comparison.controls, comparison.screen.cells.n
    if not (comparison.is_pooled and isinstance(call, PooledPriors)):
        return np.zeros(len(targets))
    # A vector is missed only if all its guides are.
    hidden = [sum(call.missed[g] for g in t.group if g not in controls.library.vectors) for t in targets]
    share = np.array(hidden) / [max(n_cells - t.candidates.posterior.sum(dtype=float), 1) for t in targets]
    if controls.kind == "non-targeting":
        # A non-targeting cell has a guide already, and a second is as much rarer as second guides are.
        per_cell = call.calls.getnnz(axis=1).astype(float)
        share *= min(np.mean(per_cell * (per_cell - 1)) / max(per_cell.mean() ** 2, 1e-9), 1.0)
    return np.minimum(share, 0.2)


def _status(comparison: Comparison, target: Target, n_perturbed: float, n_cells: int, can_compare: Marks) -> Status:
    called, pair_cells = target.candidates.called, target.pair_cells
    if not len(called):
        has_reads = comparison.screen.inputs.guides.totals.column_sums[list(target.group)].any()
        pooled = Status.UNIDENTIFIED if has_reads else Status.EMPTY_GUIDE
        return pooled if comparison.is_pooled else Status.NO_PERTURBED_CELLS
    if not pair_cells.has_cells:
        return Status.TOO_FEW_CELLS
    if not pair_cells.has_controls or n_cells - n_perturbed < 0.5 or not can_compare[called].any():
        return Status.NO_CONTROLS
    is_small = min(n_perturbed, n_cells - n_perturbed) < max((comparison.options.min_cells or 0) - 0.5, 0.5)
    return Status.TOO_FEW_CELLS if is_small else Status.OK


def _own_size_shifts(comparison: Comparison, lists: list[Any], controls: Indices) -> Floats:
    """Of each target's candidates, against the controls."""
    shifts = comparison.depth.size_shifts
    if shifts is None or not len(controls):
        return np.zeros(len(lists))
    of_controls = shifts[controls].mean()
    return np.array([chance @ (shifts[cells] - of_controls) / max(chance.sum(), 1) for cells, chance, _ in lists])


def _listed(lists: list[Indices], slots: Indices) -> Listed:
    owners = np.repeat(np.arange(len(lists)), [len(own) for own in lists])
    return Listed(owners, slots[np.concatenate([_NO_CELLS, *lists])].astype(np.uint32))


def terms_of(comparison: Comparison) -> list[GuideSet]:
    """The sets of guides that may get a term: the targets, cut apart wherever they share guides."""
    sets: dict[tuple[str, ...], list[int]] = {}
    for guide, names in enumerate(comparison.controls.library.targets_of):
        sets.setdefault(tuple(names), []).append(guide)
    return [tuple(guides) for names, guides in sets.items() if names]


def _mark_own_terms(fitted: Propensities, targets: list[Target], terms: list[GuideSet], carriers: TargetCells) -> None:
    term_of, own = {guide: k for k, guides in enumerate(terms) for guide in guides}, fitted.candidates
    is_carrier = np.zeros(max(own.cells.max(initial=0), carriers.cells.max(initial=0)) + 1, bool)
    for target, start, stop in zip(targets, own.starts, own.starts[1:], strict=False):
        for k in sorted({term_of[guide] for guide in target.group if guide in term_of}):
            cells = carriers.cells[carriers.starts[k] : carriers.starts[k + 1]]
            is_carrier[cells] = True
            own.term[start:stop][is_carrier[own.cells[start:stop]]] = k
            is_carrier[cells] = False


def control_loadings(plan: DefaultPlan) -> Floats:
    """Targets × batches: how the chance variation of each batch's controls enters a target's score, in its errors."""
    population, shares = plan.population, plan.propensities.shares
    sizes = np.bincount(population.cells.batch[: population.n_controls], minlength=population.n_batches)
    return shares * np.sqrt(sizes) / np.sqrt((shares * sizes).sum(axis=1, keepdims=True) + 1e-100)


def with_depths(plan: DefaultPlan, stretch: Floats) -> DefaultPlan:
    """With a factor on each candidate's depth."""
    fitted = plan.propensities
    return replace(plan, propensities=fitted._replace(candidates=fitted.candidates._replace(stretch=stretch)))


def make_default_plan(comparison: Comparison, targets: list[Target], keeps_terms: bool = True) -> DefaultPlan:
    screen, design, options, n = comparison.screen, comparison.design, comparison.options, comparison.screen.cells.n
    is_control = np.ones(n, bool) if comparison.controls.base is None else comparison.controls.base
    controls = np.flatnonzero(is_control)
    # A cell in a batch without controls has nothing to be compared with.
    can_compare = np.bincount(design.batch[controls], minlength=design.n_batches)[design.batch] > 0
    lists, facts = [], np.empty((len(targets), 3))
    for k, target in enumerate(targets):
        cells, chance, removed = _candidates(target, is_control, can_compare)
        n_cells = len(controls) - len(removed) + int(np.count_nonzero(~is_control[cells]))
        facts[k, 1:] = chance.sum(dtype=float), n_cells
        facts[k, 0] = _status(comparison, target, facts[k, 1], n_cells, can_compare)
        lists.append((cells, chance, removed) if facts[k, 0] == Status.OK else (_NO_CELLS,) * 3)

    # A group without any usable cell has no pair to fit either.
    usable = comparison.controls.usable
    usable = usable if usable is not None and usable.any() else np.ones(n, bool)
    terms = terms_of(comparison)
    carriers = [own.called[usable[own.called]] for own in comparison.call(terms)]
    members, has_target = np.flatnonzero(usable), np.zeros(n, bool)
    has_target[np.concatenate([_NO_CELLS, *carriers])] = True
    carriers.append(members[~has_target[members]])
    # The controls come first and each target's own cells lie together, which the processor's cache needs.
    order = pd.unique(np.concatenate([controls, *carriers, *(own[0] for own in lists)]))
    sample = members if options.exact else even_sample(members, design.batch, len(comparison.columns))
    slots, places = np.full(n, -1), np.full(screen.inputs.genes.shape[0], -1, np.int32)
    slots[order] = places[np.asarray(screen.cells.rna_rows)[order]] = np.arange(len(order))
    centre, depth = design.others[:, sample].mean(axis=1), screen.depth / screen.depth.mean()
    every = Cells(depth[order], design.batch[order], np.ascontiguousarray(design.others.T[order] - centre))
    listed, family = _listed(carriers, slots), screen.family
    population = Population(
        every,
        len(controls),
        len(members),
        design.n_batches,
        TargetCells(np.searchsorted(listed.targets, np.arange(len(carriers) + 1)), listed.cells),
        slots[sample],
        ridge_of(Cells(*(part[slots[sample]] for part in every))),
        np.bincount(listed.targets[np.isin(listed.cells, slots[sample])], minlength=len(carriers)) / len(members),
        1e-8 if family.code == POISSON else 1 / (family.dispersion or np.nan),
        keeps_terms and comparison.uptake is not None and comparison.controls.kind == "complement",
    )
    fitted = fit_propensities(
        every,
        len(controls),
        np.bincount(design.batch[members], minlength=design.n_batches),
        len(targets),
        _listed([own[0] for own in lists], slots),
        np.concatenate([_NO_CELLS, *(own[1] for own in lists)], dtype=float),
        _listed([own[2] for own in lists], slots),
    )
    found = fitted.candidates
    facts[(facts[:, 0] == Status.OK) & ~fitted.has_controls, 0] = Status.NO_CONTROLS
    if population.keeps_terms:
        _mark_own_terms(fitted, targets, terms, population.carriers)
    errors = (
        plain.SANDWICH if options.se == "sandwich" else plain.OWN if np.isnan(population.dispersion) else plain.MODEL
    )
    marks = np.ones(len(found.cells), bool), found.cells, found.starts
    by_cell = sparse.csc_matrix(marks, (len(order), len(targets))).tocsr()
    return DefaultPlan(
        population,
        fitted,
        Settings(float(-ndtri(options.alpha / 2)), errors, _missed(comparison, targets), comparison.controls.diluted),
        design,
        centre,
        (np.array(["", *comparison.columns]) == DEPTH_TERM)[design.other_columns]
        / design.scaling.scale[design.other_columns],
        places,
        order,
        TargetCells(by_cell.indptr.astype(np.int32), by_cell.indices.astype(np.int32)),
        TargetFacts(*facts.T),
        float(screen.depth.mean()),
        _own_size_shifts(comparison, lists, controls),
        comparison.depth.usual_slope,
    )
