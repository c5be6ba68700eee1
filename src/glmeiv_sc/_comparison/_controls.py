"""Which cells each target is compared with."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._arrays import incidence
from .._guides._candidates import Caller, Candidates, Priors
from .._guides._vectors import find_vectors
from .._messages import logger, some
from .._screen._inputs import Inputs
from .._screen._library import GuideSet, Library
from .._screen._screen import NO_DEPTH, Screen
from .._statistics import _rules as rules
from .._types import Indices, Marks

# The multiplicity is estimated from this many targets, so that a high-MOI screen need not fit them all.
_SAMPLE = 40
_NO_CELLS = np.empty(0, np.int32)


@dataclass(frozen=True)
class PairCells:
    """How one target's cells differ from the base cells that every gene is fitted on."""

    added: Indices = field(default_factory=lambda: _NO_CELLS)
    removed: Indices = field(default_factory=lambda: _NO_CELLS)
    has_controls: bool = True
    #: False for a target that has cells only in other groups.
    has_cells: bool = True


@dataclass(frozen=True)
class Controls:
    kind: str
    reason: str
    #: The library in which they were chosen.
    library: Library
    #: Marks the cells that every gene is first fitted on: the non-targeting ones, or one group's. None for all.
    base: Marks | None = None
    #: Per cell, the number of targets called; -1 where the calls are unreliable.
    n_targets: Indices | None = None
    #: Marks the cells that may be in a pair at all. None for all.
    kept: Marks | None = None
    #: The share of a target's cells' UMIs that come from guide-free cells in the same droplets.
    diluted: float = 0.0
    #: How many cells are not `kept`, for each reason.
    left_out: dict[str, int] = field(default_factory=dict)

    @property
    def usable(self) -> Marks | None:
        """Marks the controls and the cells that are compared with them; None for all."""
        if self.n_targets is None or self.base is None:
            return self.base
        return self.base | ((self.n_targets == 1) & (True if self.kept is None else self.kept))

    @property
    def n_base(self) -> int:
        """The number of non-targeting cells."""
        return 0 if self.base is None else int(self.base.sum())

    def within(self, cells: Marks) -> "Controls":
        base, kept = (cells if own is None else own & cells for own in (self.base, self.kept))
        return replace(self, base=base, kept=kept)

    def leaving_out(self, cells: Marks, reason: str) -> "Controls":
        return replace(self.within(~cells), left_out=self.left_out | {reason: int(cells.sum())})

    def without(self, guides: GuideSet, call: Caller) -> "Controls":
        """With these control guides as targets of their own."""
        if not guides:
            return self
        library = self.library.without_controls(guides)
        if self.n_targets is None or self.base is None:
            return replace(self, library=library)
        n_more = np.zeros(len(self.base), int)
        for own in call(library.units(guides)):
            n_more[own.called] += 1
        n_targets = np.where(self.n_targets < 0, -1, self.n_targets + n_more)
        return replace(self, library=library, base=self.base & (n_more == 0), n_targets=n_targets)

    def used(self, pair_cells: PairCells, n_cells: int) -> Marks | None:
        """Marks the cells whose gene counts enter a pair; None for all."""
        if self.base is None and not len(pair_cells.removed):
            return None
        used = np.ones(n_cells, bool) if self.base is None else self.base.copy()
        used[pair_cells.added], used[pair_cells.removed] = True, False
        return used


class _Signs(NamedTuple):
    """What the choice of controls rests on."""

    inputs: Inputs
    library: Library
    call: Caller
    #: Marks the cells whose calls can be trusted.
    reliable: Marks
    #: Marks the cells whose guide UMIs are mostly of guides that the matrix lacks. None where that was not measured.
    has_unseen: Marks | None
    #: Whether the design will allow for how many guides a cell took up.
    knows_uptake: bool


def _non_targeting(signs: _Signs) -> Controls:
    library, reliable = signs.library, signs.reliable
    control, *others = signs.call([library.controls, *set(library.targeting.values())])
    n_targets = np.bincount(np.concatenate([_NO_CELLS, *(fit.called for fit in others)]), minlength=len(reliable))
    if signs.has_unseen is not None:
        n_targets += signs.has_unseen
    base = np.zeros(len(reliable), bool)
    base[control.called] = True
    base &= reliable & (n_targets == 0)
    reason = f"{base.sum():,} cells carry only non-targeting guides"
    return Controls("non-targeting", reason, library, base, np.where(reliable, n_targets, -1))


def _multiplicity(signs: _Signs) -> tuple[float, float]:
    """Targets per cell, and how cleanly their cells are separated."""
    groups = sorted({signs.library.controls, *signs.library.targeting.values()} - {()})
    sample = groups[:: -(-len(groups) // _SAMPLE)]
    fits = signs.call(sample)
    umis = [
        sum(signs.inputs.guides.totals.column_sums[list(group)].sum() for group in some) for some in (groups, sample)
    ]
    called = np.array([len(fit.called) for fit in fits])
    separation = np.array([1.0 if fit.guide is None else fit.guide.separation for fit in fits])
    moi = called.sum() * umis[0] / max(umis[1], 1) / len(signs.reliable)
    return moi, float(separation @ called / max(called.sum(), 1))


def _dependence(signs: _Signs) -> tuple[float, float]:
    """How far the median target changes, beyond noise, the chance of some one other, and the number of others."""
    groups = sorted(set(signs.library.targeting.values()))
    carried = incidence([own.called for own in signs.call(groups)], len(signs.reliable))
    # Cells that took up no guide would make all targets seem to go together.
    has_guide = carried.getnnz(axis=0) > 0
    has_guide[signs.call([signs.library.controls])[0].called] = True
    carried = carried[:, has_guide] if signs.knows_uptake else carried
    sizes, n = carried.getnnz(axis=1), carried.shape[1]
    sample = np.flatnonzero((sizes > 0) & (sizes < n))[:: -(-len(groups) // _SAMPLE)]
    if not len(sample):
        return 0.0, 0.0
    shared, own = (carried[sample] @ carried.T).toarray(), sizes[sample, None]
    variance = np.maximum(shared, own * sizes / n) / own**2
    change = shared / own - (sizes - shared) / (n - own)
    change[np.arange(len(sample)), sample] = variance[np.arange(len(sample)), sample] = 0
    of_one, in_all = (np.abs(change) - 3 * np.sqrt(variance)).max(axis=1), change.sum(axis=1)
    # Where some cells take up more guides than others, a target's cells have more, which a covariate can mend.
    gap = -np.median(in_all) if signs.knows_uptake else abs(np.median(in_all))
    return float(np.median(of_one)), float(gap - 3 * np.sqrt(np.median(variance.sum(axis=1)) / len(sample)))


def _why_none_can_be_found(signs: _Signs) -> str | None:
    """What keeps the calls from showing which cells have only non-targeting guides, if anything."""
    if signs.inputs.is_subset and signs.has_unseen is None:
        return "the guide matrix is only part of the library, as in a high-MOI subset"
    if isinstance(signs.call, Priors):
        return None
    # The paper's mixtures are slow, so a sample of them decides whether to fit all.
    moi, separation = _multiplicity(signs)
    if moi > rules.MAX_LOW_MOI:
        return f"the MOI is high, about {moi:.1f} targets a cell"
    is_unclear = separation < rules.MIN_SEPARATION
    return "the background is too high to tell which cells are non-targeting" if is_unclear else None


def _by_the_calls(signs: _Signs) -> Controls:
    """The complement is a fair control only where the other guides fall on cells regardless of the target."""
    controls = _non_targeting(signs)
    n_targets = np.maximum(np.asarray(controls.n_targets), 0)
    if signs.has_unseen is not None:
        n_targets = n_targets[n_targets > signs.has_unseen]
    alone = np.count_nonzero(n_targets == 1) / max(n_targets.sum(), 1)
    if alone >= rules.MIN_ALONE or not n_targets.any():
        return replace(controls, reason=f"{controls.reason}, and the MOI is low")
    of_one, in_all = _dependence(signs) if controls.n_base >= rules.MIN_CONTROL_CELLS else (0, 0)
    if of_one > rules.MAX_DEPENDENCE or (in_all > rules.MAX_DEPENDENCE and alone >= rules.FEW_ALONE):
        reason = f"{controls.reason}, and a target's cells differ from the rest in their other guides"
        return replace(controls, reason=reason)
    return Controls(
        "complement", f"the MOI is high, and only {alone:.0%} of a target's cells carry no other", signs.library
    )


def warn_of_no_controls(library: Library) -> None:
    logger.warning(
        "Most cells carry one guide, and no guide is known to be a control, so each target is compared with the cells "
        f"of all others. If some of the targets ({some(library.targeting)}) are controls, name them with "
        "`control_label=`."
    )


def _automatic(signs: _Signs) -> Controls:
    library = signs.library
    if not library.controls:
        is_whole = not signs.inputs.is_subset and len(library.targeting) > 1
        if is_whole and _multiplicity(signs)[0] <= rules.MAX_LOW_MOI:
            warn_of_no_controls(library)
        return Controls("complement", "the library has no non-targeting guides", library)
    if reason := _why_none_can_be_found(signs):
        return Controls("complement", reason, library)
    found = _by_the_calls(signs)
    if found.kind == "complement" or found.n_base >= rules.MIN_CONTROL_CELLS:
        return found
    reason = f"only {found.n_base} cells carry non-targeting guides alone"
    logger.warning(
        f"The controls are all other cells, since {reason}. A gene that many targets change will then seem to "
        'respond to the others too. Pass `control="non-targeting"` to use those few all the same.'
    )
    return Controls("complement", reason, library)


def choose_controls(screen: Screen, call: Caller, request: str, knows_uptake: bool) -> Controls:
    """The third stage. Its rules are the same for every method."""
    inputs, library, totals = screen.inputs, screen.inputs.library, screen.inputs.guides.totals
    reliable, has_unseen = np.ones(screen.cells.n, bool), None
    if isinstance(call, Priors):
        library = find_vectors(library, call.calls)
        if inputs.is_subset and totals.largest > 1 and request == "auto":
            has_unseen = (inputs.grna_depth > 2 * totals.row_sums)[screen.cells.grna_rows]
    else:
        # In a cell without a guide, one ambient read is the whole guide library, and to a mixture looks like a call.
        offset = screen.model.grna.offset
        reliable = offset >= np.median(offset[offset > np.log(10 * NO_DEPTH)]) + np.log(rules.MIN_RELATIVE_DEPTH)
    signs = _Signs(inputs, library, call, reliable, has_unseen, knows_uptake)
    if request == "auto":
        controls = _automatic(signs)
    elif request == "complement":
        controls = Controls(request, "as asked", library)
    elif (controls := _non_targeting(signs)).n_base < 10:
        raise ValueError(f'Too few control cells: {controls.reason}. Use `control="complement"`.')
    cells = "non-targeting cells" if controls.kind == "non-targeting" else "all other cells (the complement)"
    logger.info(f"Controls are {cells}: {controls.reason}.")
    return controls


def compare(controls: Controls, call: Caller, group: GuideSet, siblings: GuideSet, own: Candidates) -> PairCells:
    """The cells of the `siblings` are on neither side."""
    library, base, cells = controls.library, controls.base, own.called
    removed = _NO_CELLS
    if siblings:
        removed = np.unique(np.concatenate([fit.called for fit in call([(guide,) for guide in siblings])]))
    if base is None or controls.n_targets is None:
        return PairCells(removed=removed)
    others = controls.n_targets[cells]
    for fit in call(list({library.targeting[name] for guide in group for name in library.targets_of[guide]})):
        others = others - (1 if fit is own else np.isin(cells, fit.called))
    added = cells[(others == 0) & ~base[cells] & (True if controls.kept is None else controls.kept[cells])]
    has_controls = len(group) < len(library.controls) or not set(library.controls) <= set(group)
    return PairCells(np.setdiff1d(added, removed) if siblings else added, removed[base[removed]], has_controls)


@dataclass(frozen=True)
class Target:
    group: GuideSet
    candidates: Candidates
    pair_cells: PairCells

    def within(self, cells: Marks, has_controls: bool) -> "Target":
        """The target in one group of cells. Its other candidates then take no part."""
        added, removed = (own[cells[own]] for own in (self.pair_cells.added, self.pair_cells.removed))
        has_controls, has_cells = (
            self.pair_cells.has_controls and has_controls,
            bool(cells[self.candidates.called].any()),
        )
        return replace(self, pair_cells=PairCells(added, removed, has_controls, has_cells))
