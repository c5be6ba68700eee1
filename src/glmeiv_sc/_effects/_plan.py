"""All that the default estimator's pairs share: the cells that genes are fitted on, and each target's own.

The plan puts the cells in an order of its own. A cell's place is its number in that order.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._comparison._balance import DEPTH_TERM
from .._comparison._comparison import Comparison
from .._comparison._controls import Target
from .._guides._pooled._on_screen import PooledPriors
from .._runtime._tasks import SentWithoutCaches
from .._screen._library import GuideSet
from .._statistics._design import BatchDesign
from .._statistics._families import POISSON
from .._statistics._status import Status
from .._types import Floats, Indices, Marks
from . import _plain as plain
from ._kernels._answers import Settings
from ._kernels._genes import Population, even_sample
from ._kernels._jobs import Outlook
from ._kernels._pairs import PairKernels
from ._kernels._propensity import CellLists, Listed, Propensities, fit_propensities
from ._kernels._tables import Lists
from ._plain import Cells

_NO_CELLS = np.empty(0, np.uint32)
#: The α that stands for a Poisson count.
_POISSON_DISPERSION = 1e-8
#: At most this share of a target's controls is taken to carry it unseen.
_MAX_MISSED = 0.2
#: The share of a pair's error by which carrying its sums from one level to another may move it.
_SHORTCUT = 0.03
#: A target's cells are taken to have a faint gene at most this many times as often as controls of their depth.
_GENEROUS = 2.0


class TargetFacts(NamedTuple):
    """What holds for all of a target's pairs. Each field has a value for each target."""

    #: `OK` if the target is fitted, and otherwise the reason why not.
    status: Floats
    n_perturbed: Floats
    n_cells: Floats


@dataclass(frozen=True)
class DefaultPlan(SentWithoutCaches):
    population: Population
    propensities: Propensities
    settings: Settings
    design: BatchDesign
    #: What was taken off the design's columns, other than the batches, to centre them.
    centre: Floats
    #: How each of those columns moves with the log of the depth.
    by_depth: Floats
    #: For each place, its cell in the screen.
    order: Indices
    targets: TargetFacts
    mean_depth: float
    #: For each target, the change in log depth that it makes itself.
    size_shifts: Floats
    #: What the depth has taken of each gene's slope on it, for those shifts.
    usual_slope: float

    @property
    def n_targets(self) -> int:
        return len(self.targets.status)

    @cached_property
    def kernels(self) -> PairKernels:
        return PairKernels(self.propensities, self.population.rows)

    @cached_property
    def outlook(self) -> Outlook:
        population = self.population
        candidates = self.propensities.candidates
        targets = np.arange(self.n_targets).repeat(np.diff(candidates.starts))
        depths = population.cells.depth[candidates.cells]
        depth = np.bincount(targets, candidates.chance * depths, self.n_targets)
        added_to_pool = candidates.share * (1 - candidates.share) * (candidates.cells >= population.n_controls)
        in_pool = self.propensities.by_batch.in_pool
        depth_of_pool = (in_pool * population.controls.depths).sum(axis=1)
        depth_of_pool += np.bincount(targets, added_to_pool * depths, self.n_targets)
        return Outlook(
            is_fitted=self.targets.status == Status.OK,
            targets_of_rows=Lists(candidates.starts, population.rows[candidates.cells]).inverse(population.n_rows),
            carriers_per_control=in_pool * (_GENEROUS * depth / np.maximum(depth_of_pool, 1e-100))[:, None],
        )

    @cached_property
    def size_errors(self) -> Floats:
        """The errors of the `size_shifts`. The design's columns have a spread of 1."""
        n_perturbed = np.maximum(self.targets.n_perturbed, 1)
        n_cells = np.maximum(self.targets.n_cells, 1)
        information = np.maximum(n_perturbed * (1 - n_perturbed / n_cells), 0.5)
        return 1 / (np.sqrt(information) * self.by_depth.sum() + 1e-100)


def control_loadings(plan: DefaultPlan) -> Floats:
    """Targets × batches: how the chance variation of each batch's controls enters a target's score, in its errors."""
    population = plan.population
    shares = plan.propensities.by_batch.shares
    sizes = np.bincount(population.cells.batch[: population.n_controls], minlength=population.n_batches)
    return shares * np.sqrt(sizes) / np.sqrt((shares * sizes).sum(axis=1, keepdims=True) + 1e-100)


def with_depths(plan: DefaultPlan, stretch: Floats) -> DefaultPlan:
    """The same plan, with a factor on each candidate's depth."""
    candidates = plan.propensities.candidates._replace(stretch=stretch)
    return replace(plan, propensities=plan.propensities._replace(candidates=candidates))


# -- Each target's cells.


class _Compared(NamedTuple):
    """How a target's pairs differ from the controls, by cells of the screen."""

    candidates: Indices = _NO_CELLS
    chance: Floats = np.empty(0)
    #: The controls that are left out.
    removed: Indices = _NO_CELLS


def _compared(target: Target, is_control: Marks, can_compare: Marks) -> _Compared:
    candidates = target.candidates
    added = target.pair_cells.added
    removed = target.pair_cells.removed
    is_used = is_control[candidates.cells]
    if len(added):
        is_used[np.searchsorted(candidates.cells, added)] = can_compare[added]
    if len(removed):
        is_used &= ~np.isin(candidates.cells, removed)
    return _Compared(candidates.cells[is_used], candidates.posterior[is_used], removed[is_control[removed]])


def _status(comparison: Comparison, target: Target, n_perturbed: float, n_cells: int, can_compare: Marks) -> Status:
    called = target.candidates.called
    if not len(called):
        if not comparison.is_pooled:
            return Status.NO_PERTURBED_CELLS
        has_reads = comparison.screen.inputs.guides.totals.column_sums[list(target.group)].any()
        return Status.UNIDENTIFIED if has_reads else Status.EMPTY_GUIDE
    if not target.pair_cells.has_cells:
        return Status.TOO_FEW_CELLS
    n_controls = n_cells - n_perturbed
    if not target.pair_cells.has_controls or n_controls < 0.5 or not can_compare[called].any():
        return Status.NO_CONTROLS
    # The sizes are sums of chances, which count as the nearest whole number.
    least = max(comparison.options.min_cells or 0, 1) - 0.5
    return Status.TOO_FEW_CELLS if min(n_perturbed, n_controls) < least else Status.OK


def _compare_all(
    comparison: Comparison, targets: list[Target], is_control: Marks
) -> tuple[list[_Compared], TargetFacts]:
    """A target that cannot be fitted gets no cells."""
    design = comparison.design
    n_controls = int(np.count_nonzero(is_control))
    # A cell in a batch without controls has nothing to be compared with.
    can_compare = np.bincount(design.batch[is_control], minlength=design.n_batches)[design.batch] > 0
    of_targets = []
    facts = TargetFacts(*np.empty((len(TargetFacts._fields), len(targets))))
    for number, target in enumerate(targets):
        compared = _compared(target, is_control, can_compare)
        n_perturbed = compared.chance.sum(dtype=float)
        n_cells = n_controls - len(compared.removed) + int(np.count_nonzero(~is_control[compared.candidates]))
        status = _status(comparison, target, n_perturbed, n_cells, can_compare)
        facts.status[number] = status
        facts.n_perturbed[number] = n_perturbed
        facts.n_cells[number] = n_cells
        of_targets.append(compared if status == Status.OK else _Compared())
    return of_targets, facts


def _size_shifts(comparison: Comparison, of_targets: list[_Compared], controls: Indices) -> Floats:
    """The mean shift in size of each target's candidates, against that of the controls."""
    shifts = comparison.depth.size_shifts
    if shifts is None or not len(controls):
        return np.zeros(len(of_targets))
    of_controls = shifts[controls].mean()
    return np.array([chance @ (shifts[cells] - of_controls) / max(chance.sum(), 1) for cells, chance, _ in of_targets])


def _listed(lists: list[Indices], place_of: Indices) -> Listed:
    """From each target's cells in the screen to their places, end to end."""
    targets = np.repeat(np.arange(len(lists)), [len(cells) for cells in lists])
    return Listed(targets, place_of[np.concatenate([_NO_CELLS, *lists])].astype(np.uint32))


# -- The cells that genes are fitted on.


def terms_of(comparison: Comparison) -> list[GuideSet]:
    """The sets of guides that may get a term: the targets, cut apart wherever they share guides."""
    by_targets: dict[tuple[str, ...], list[int]] = {}
    for guide, names in enumerate(comparison.controls.library.targets_of):
        by_targets.setdefault(tuple(names), []).append(guide)
    return [tuple(guides) for names, guides in by_targets.items() if names]


def _usable(comparison: Comparison) -> Marks:
    usable = comparison.controls.usable
    # A group without any usable cell has no pair to fit either, so any cells will do.
    if usable is None or not usable.any():
        return np.ones(comparison.screen.cells.n, bool)
    return usable


def _carriers(comparison: Comparison, terms: list[GuideSet], usable: Marks) -> list[Indices]:
    """The usable cells of each term and, last, those of none."""
    carriers = [candidates.called[usable[candidates.called]] for candidates in comparison.call(terms)]
    has_no_term = usable.copy()
    has_no_term[np.concatenate([_NO_CELLS, *carriers])] = False
    return [*carriers, np.flatnonzero(has_no_term)]


def _mark_own_terms(candidates: CellLists, targets: list[Target], terms: list[GuideSet], carriers: Lists) -> None:
    """Fill in `candidates.term`, so that a pair can take its own target's term out of the means."""
    term_of = {guide: term for term, guides in enumerate(terms) for guide in guides}
    is_carrier = np.zeros(max(candidates.cells.max(initial=0), carriers.items.max(initial=0)) + 1, bool)
    for number, target in enumerate(targets):
        span = slice(candidates.starts[number], candidates.starts[number + 1])
        for term in sorted({term_of[guide] for guide in target.group if guide in term_of}):
            cells = carriers.items[carriers.starts[term] : carriers.starts[term + 1]]
            is_carrier[cells] = True
            candidates.term[span][is_carrier[candidates.cells[span]]] = term
            is_carrier[cells] = False


def _fixed_dispersion(comparison: Comparison) -> float:
    """NaN if each gene's is to be estimated."""
    family = comparison.screen.family
    if family.code == POISSON:
        return _POISSON_DISPERSION
    return 1 / (family.dispersion or np.nan)


# -- The settings of the intervals.


def _missed(comparison: Comparison, targets: list[Target]) -> Floats:
    """The share of each target's plain controls that carry it unseen."""
    priors = comparison.call
    if not (comparison.is_pooled and isinstance(priors, PooledPriors)):
        return np.zeros(len(targets))
    # A vector is missed only if all its guides are.
    on_vectors = comparison.controls.library.vectors
    n_missed = [sum(priors.missed[guide] for guide in target.group if guide not in on_vectors) for target in targets]
    n_cells = comparison.screen.cells.n
    n_others = [max(n_cells - target.candidates.posterior.sum(dtype=float), 1) for target in targets]
    share = np.array(n_missed) / n_others
    if comparison.controls.kind == "non-targeting":
        # A non-targeting cell has a guide already, and a second is as much rarer as second guides are.
        n_guides = priors.calls.getnnz(axis=1).astype(float)
        share *= min(np.mean(n_guides * (n_guides - 1)) / max(n_guides.mean() ** 2, 1e-9), 1.0)
    return np.minimum(share, _MAX_MISSED)


def _settings(comparison: Comparison, targets: list[Target], population: Population) -> Settings:
    if comparison.options.se == "sandwich":
        errors = plain.SANDWICH
    elif population.fits_dispersion:
        errors = plain.OBSERVED
    else:
        errors = plain.MODEL
    return Settings(
        quantile=float(-ndtri(comparison.options.alpha / 2)),
        errors=errors,
        missed=_missed(comparison, targets),
        diluted=comparison.controls.diluted,
        shortcut=0.0 if comparison.options.exact else _SHORTCUT,
    )


def _by_depth(comparison: Comparison) -> Floats:
    design = comparison.design
    is_depth = np.array(["", *comparison.columns])[design.other_columns] == DEPTH_TERM
    return np.where(is_depth, 1 / design.scaling.scale[design.other_columns], 0.0)


def make_default_plan(comparison: Comparison, targets: list[Target], keeps_terms: bool = True) -> DefaultPlan:
    """Without `keeps_terms`, no pair allows for the other strong targets in its cells."""
    screen = comparison.screen
    design = comparison.design
    is_control = np.ones(screen.cells.n, bool) if comparison.controls.base is None else comparison.controls.base
    controls = np.flatnonzero(is_control)
    of_targets, facts = _compare_all(comparison, targets, is_control)
    candidates = [compared.candidates for compared in of_targets]

    usable = _usable(comparison)
    members = np.flatnonzero(usable)
    terms = terms_of(comparison)
    carriers = _carriers(comparison, terms, usable)
    sample = members if comparison.options.exact else even_sample(members, design.batch, len(comparison.columns))

    # The controls come first and each target's own cells lie together, which the processor's cache needs.
    order = pd.unique(np.concatenate([controls, *carriers, *candidates]))
    place_of_cell = np.full(screen.cells.n, -1)
    place_of_cell[order] = np.arange(len(order))

    mean_depth = screen.depth.mean()
    centre = design.others[:, sample].mean(axis=1)
    cells = Cells(
        depth=screen.depth[order] / mean_depth,
        batch=design.batch[order],
        covariates=np.ascontiguousarray(design.others.T[order] - centre),
    )
    carrier_places = _listed(carriers, place_of_cell).cells
    population = Population(
        cells=cells,
        rows=np.asarray(screen.cells.rna_rows)[order],
        n_rows=screen.inputs.genes.shape[0],
        n_controls=len(controls),
        n_members=len(members),
        n_batches=design.n_batches,
        carriers=Lists(np.cumsum([0, *map(len, carriers)]), carrier_places),
        sample=place_of_cell[sample],
        dispersion=_fixed_dispersion(comparison),
        keeps_terms=keeps_terms and comparison.uptake is not None and comparison.controls.kind == "complement",
    )

    propensities = fit_propensities(
        cells,
        n_controls=len(controls),
        batch_sizes=np.bincount(design.batch[members], minlength=design.n_batches),
        n_targets=len(targets),
        candidates=_listed(candidates, place_of_cell),
        chance=np.concatenate([_NO_CELLS, *(compared.chance for compared in of_targets)], dtype=float),
        removed=_listed([compared.removed for compared in of_targets], place_of_cell),
    )
    facts.status[(facts.status == Status.OK) & ~propensities.has_controls] = Status.NO_CONTROLS
    if population.keeps_terms:
        _mark_own_terms(propensities.candidates, targets, terms, population.carriers)

    return DefaultPlan(
        population=population,
        propensities=propensities,
        settings=_settings(comparison, targets, population),
        design=design,
        centre=centre,
        by_depth=_by_depth(comparison),
        order=order,
        targets=facts,
        mean_depth=float(mean_depth),
        size_shifts=_size_shifts(comparison, of_targets, controls),
        usual_slope=comparison.depth.usual_slope,
    )
