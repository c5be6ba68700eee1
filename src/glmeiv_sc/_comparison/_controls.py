"""Which cells each target is compared with: the non-targeting cells, or all others, which are its complement."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._arrays import incidence
from .._guides._candidates import Caller, Candidates, Priors
from .._guides._vectors import find_vectors, notes_on_vectors
from .._messages import some
from .._screen._inputs import Inputs
from .._screen._library import GuideSet, Library
from .._screen._notes import Loudness, Note, Notes
from .._screen._screen import NO_DEPTH, Screen
from .._statistics import _rules as rules
from .._types import Indices, Marks

#: The multiplicity is estimated from this many targets, so that a high-MOI screen need not fit them all.
_SAMPLED_TARGETS = 40
#: Fewer non-targeting cells are refused, even if they are asked for.
_FEWEST_CONTROL_CELLS = 10
#: A difference counts only by as much as it exceeds this many standard errors.
_NOISE_ERRORS = 3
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
    #: "non-targeting" or "complement".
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
    #: Remarks on how they were chosen.
    notes: tuple[Note, ...] = ()

    @property
    def usable(self) -> Marks | None:
        """Marks the controls and the cells that are compared with them; None for all."""
        if self.n_targets is None or self.base is None:
            return self.base
        has_one_target = self.n_targets == 1
        if self.kept is not None:
            has_one_target &= self.kept
        return self.base | has_one_target

    @property
    def n_base(self) -> int:
        """The number of non-targeting cells."""
        return 0 if self.base is None else int(self.base.sum())

    def within(self, cells: Marks) -> "Controls":
        base = cells if self.base is None else self.base & cells
        kept = cells if self.kept is None else self.kept & cells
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
        n_new_targets = np.zeros(len(self.base), int)
        for candidates in call(library.units(guides)):
            n_new_targets[candidates.called] += 1
        n_targets = np.where(self.n_targets < 0, -1, self.n_targets + n_new_targets)
        return replace(self, library=library, base=self.base & (n_new_targets == 0), n_targets=n_targets)

    def used(self, pair_cells: PairCells, n_cells: int) -> Marks | None:
        """Marks the cells whose gene counts enter a pair; None for all."""
        if self.base is None and not len(pair_cells.removed):
            return None
        used = np.ones(n_cells, bool) if self.base is None else self.base.copy()
        used[pair_cells.added] = True
        used[pair_cells.removed] = False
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

    @property
    def n_cells(self) -> int:
        return len(self.reliable)

    def complement(self, reason: str) -> Controls:
        return Controls("complement", reason, self.library)


def _non_targeting(signs: _Signs) -> Controls:
    """The cells that have a control guide and no target."""
    library = signs.library
    control, *targets = signs.call([library.controls, *set(library.targeting.values())])
    called = np.concatenate([_NO_CELLS, *(target.called for target in targets)])
    n_targets = np.bincount(called, minlength=signs.n_cells)
    if signs.has_unseen is not None:
        n_targets[signs.has_unseen] += 1
    base = np.zeros(signs.n_cells, bool)
    base[control.called] = True
    base &= signs.reliable & (n_targets == 0)
    return Controls(
        kind="non-targeting",
        reason=f"{base.sum():,} cells carry only non-targeting guides",
        library=library,
        base=base,
        n_targets=np.where(signs.reliable, n_targets, -1),
    )


def _multiplicity(signs: _Signs) -> tuple[float, float]:
    """Targets per cell, and how cleanly their cells are separated. A sample of targets is scaled up by its UMIs."""
    groups = sorted({signs.library.controls, *signs.library.targeting.values()} - {()})
    sample = groups[:: math.ceil(len(groups) / _SAMPLED_TARGETS)]
    guide_umis = signs.inputs.guides.totals.column_sums
    all_umis = sum(guide_umis[list(group)].sum() for group in groups)
    sampled_umis = sum(guide_umis[list(group)].sum() for group in sample)
    targets = signs.call(sample)
    n_called = np.array([len(target.called) for target in targets])
    separation = np.array([1.0 if target.guide is None else target.guide.separation for target in targets])
    moi = n_called.sum() * all_umis / max(sampled_umis, 1) / signs.n_cells
    return moi, float(separation @ n_called / max(n_called.sum(), 1))


def _dependence(signs: _Signs) -> tuple[float, float]:
    """How far the median target changes, beyond noise, the chance of some one other, and the number of others.

    Target A changes the chance of target B by P(B | A) − P(B | not A). The sum over B is the change in the number.
    """
    groups = sorted(set(signs.library.targeting.values()))
    carried = incidence([target.called for target in signs.call(groups)], signs.n_cells)
    if signs.knows_uptake:
        # Cells that took up no guide would make all targets seem to go together.
        (control,) = signs.call([signs.library.controls])
        has_guide = carried.getnnz(axis=0) > 0
        has_guide[control.called] = True
        carried = carried[:, has_guide]
    n_cells = carried.shape[1]
    sizes = carried.getnnz(axis=1)
    sample = np.flatnonzero((sizes > 0) & (sizes < n_cells))[:: math.ceil(len(groups) / _SAMPLED_TARGETS)]
    if not len(sample):
        return 0.0, 0.0

    # These are the sampled targets × all targets.
    n_shared = (carried[sample] @ carried.T).toarray()
    sampled_sizes = sizes[sample, None]
    change = n_shared / sampled_sizes - (sizes - n_shared) / (n_cells - sampled_sizes)
    variance = np.maximum(n_shared, sampled_sizes * sizes / n_cells) / sampled_sizes**2
    itself = np.arange(len(sample)), sample
    change[itself] = 0
    variance[itself] = 0

    largest_change = (np.abs(change) - _NOISE_ERRORS * np.sqrt(variance)).max(axis=1)
    more_guides = np.median(change.sum(axis=1))
    # Where some cells take up more guides than others, a target's cells have more, which a covariate can mend.
    gap = -more_guides if signs.knows_uptake else abs(more_guides)
    gap_error = np.sqrt(np.median(variance.sum(axis=1)) / len(sample))
    return float(np.median(largest_change)), float(gap - _NOISE_ERRORS * gap_error)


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
    if separation < rules.MIN_SEPARATION:
        return "the background is too high to tell which cells are non-targeting"
    return None


def _by_the_calls(signs: _Signs) -> Controls:
    """The complement is a fair control only where the other guides fall on cells regardless of the target."""
    controls = _non_targeting(signs)
    n_targets = np.maximum(np.asarray(controls.n_targets), 0)
    if signs.has_unseen is not None:
        # Only the cells with a target that the matrix has can say whether it comes alone.
        n_targets = n_targets[n_targets > signs.has_unseen]
    share_alone = np.count_nonzero(n_targets == 1) / max(n_targets.sum(), 1)
    if share_alone >= rules.MIN_ALONE or not n_targets.any():
        return replace(controls, reason=f"{controls.reason}, and the MOI is low")
    if controls.n_base >= rules.MIN_CONTROL_CELLS:
        on_one_other, on_number = _dependence(signs)
        if on_one_other > rules.MAX_DEPENDENCE or (on_number > rules.MAX_DEPENDENCE and share_alone >= rules.FEW_ALONE):
            reason = f"{controls.reason}, and a target's cells differ from the rest in their other guides"
            return replace(controls, reason=reason)
    return signs.complement(f"the MOI is high, and only {share_alone:.0%} of a target's cells carry no other")


def note_of_no_controls(library: Library) -> Note:
    return Note(
        "Most cells carry one guide, and no guide is known to be a control, so each target is compared with the cells "
        f"of all others. If some of the targets ({some(library.targeting)}) are controls, name them with "
        "`control_label=`.",
        Loudness.WARNING,
    )


def _automatic(signs: _Signs, notes: Notes) -> Controls:
    library = signs.library
    if not library.controls:
        if not signs.inputs.is_subset and len(library.targeting) > 1:
            moi, _ = _multiplicity(signs)
            if moi <= rules.MAX_LOW_MOI:
                notes.append(note_of_no_controls(library))
        return signs.complement("the library has no non-targeting guides")
    if reason := _why_none_can_be_found(signs):
        return signs.complement(reason)
    controls = _by_the_calls(signs)
    if controls.kind == "complement" or controls.n_base >= rules.MIN_CONTROL_CELLS:
        return controls
    reason = f"only {controls.n_base} cells carry non-targeting guides alone"
    notes.add(
        f"The controls are all other cells, since {reason}. A gene that many targets change will then seem to "
        'respond to the others too. Pass `control="non-targeting"` to use those few all the same.',
        Loudness.WARNING,
    )
    return signs.complement(reason)


def _deep_enough_for_a_mixture(screen: Screen) -> Marks:
    """In a cell without a guide, one ambient read is the whole guide library, and to a mixture looks like a call."""
    log_depth = screen.model.grna.offset
    has_umis = log_depth > np.log(10 * NO_DEPTH)
    return log_depth >= np.median(log_depth[has_umis]) + np.log(rules.MIN_RELATIVE_DEPTH)


def _read_signs(screen: Screen, call: Caller, request: str, knows_uptake: bool) -> _Signs:
    inputs = screen.inputs
    library = inputs.library
    has_unseen = None
    if isinstance(call, Priors):
        library = find_vectors(library, call.calls)
        reliable = np.ones(screen.cells.n, bool)
        totals = inputs.guides.totals
        if inputs.is_subset and totals.largest > 1 and request == "auto":
            has_unseen = (inputs.grna_depth > 2 * totals.row_sums)[screen.cells.grna_rows]
    else:
        reliable = _deep_enough_for_a_mixture(screen)
    return _Signs(
        inputs=inputs, library=library, call=call, reliable=reliable, has_unseen=has_unseen, knows_uptake=knows_uptake
    )


def choose_controls(screen: Screen, call: Caller, request: str, knows_uptake: bool) -> Controls:
    """The third stage, given the option `control` as the `request`. Its rules are the same for every method."""
    signs = _read_signs(screen, call, request, knows_uptake)
    with Notes(notes_on_vectors(screen.inputs.library, signs.library)) as notes:
        if request == "auto":
            controls = _automatic(signs, notes)
        elif request == "complement":
            controls = signs.complement("as asked")
        else:
            controls = _non_targeting(signs)
            if controls.n_base < _FEWEST_CONTROL_CELLS:
                raise ValueError(f'Too few control cells: {controls.reason}. Use `control="complement"`.')
    cells = "non-targeting cells" if controls.kind == "non-targeting" else "all other cells (the complement)"
    notes.add(f"Controls are {cells}: {controls.reason}.")
    return replace(controls, notes=tuple(notes))


def compare(controls: Controls, call: Caller, group: GuideSet, siblings: GuideSet, candidates: Candidates) -> PairCells:
    """The cells of one target's pairs, given its guides and their `candidates`.

    Against non-targeting cells, those of its cells are added that carry no other target. The cells of the `siblings`
    are on neither side.
    """
    removed = _NO_CELLS
    if siblings:
        removed = np.unique(np.concatenate([sibling.called for sibling in call([(guide,) for guide in siblings])]))
    if controls.base is None or controls.n_targets is None:
        return PairCells(removed=removed)

    library = controls.library
    cells = candidates.called
    n_other_targets = controls.n_targets[cells]
    its_targets = {library.targeting[name] for guide in group for name in library.targets_of[guide]}
    for target in call(list(its_targets)):
        n_other_targets = n_other_targets - (1 if target is candidates else np.isin(cells, target.called))
    is_added = (n_other_targets == 0) & ~controls.base[cells]
    if controls.kept is not None:
        is_added &= controls.kept[cells]
    added = np.setdiff1d(cells[is_added], removed) if siblings else cells[is_added]
    has_controls = len(group) < len(library.controls) or not set(library.controls) <= set(group)
    return PairCells(added=added, removed=removed[controls.base[removed]], has_controls=has_controls)


@dataclass(frozen=True)
class Target:
    #: Its guides.
    group: GuideSet
    candidates: Candidates
    pair_cells: PairCells

    def within(self, cells: Marks, has_controls: bool) -> "Target":
        """The target in one group of cells. Its other candidates then take no part."""
        overall = self.pair_cells
        pair_cells = PairCells(
            added=overall.added[cells[overall.added]],
            removed=overall.removed[cells[overall.removed]],
            has_controls=overall.has_controls and has_controls,
            has_cells=bool(cells[self.candidates.called].any()),
        )
        return replace(self, pair_cells=pair_cells)
