"""Errors that follow the scatter of the control guides."""

from typing import NamedTuple

import numpy as np

from ..._comparison._controls import Target, compare
from ..._comparison._records import Fields, GuideScatter, Prepared
from ..._screen._library import Group
from ..._statistics._scatter import Scatter, Tests, log_likelihoods
from ..._types import Floats, Indices, Marks

_MOST_WITNESSES = 60


def control_targets(prepared: Prepared, units: list[Group]) -> list[Target]:
    """Each of these control guides, to be compared with the others."""
    return [
        Target(unit, own, compare(prepared.controls, prepared.call, unit, (), own))
        for unit, own in zip(units, prepared.call(units), strict=True)
    ]


def guide_sizes(prepared: Prepared, units: list[Group], among: Marks | None) -> Floats:
    """The called cells of each guide or vector."""
    called = (own.called for own in prepared.call(units))
    return np.array([len(cells) if among is None else np.count_nonzero(among[cells]) for cells in called], float)


def exposure_of(sizes: Floats, usual_size: float) -> float:
    """One side's part of the exposure, given its guides' cells and those of a usual control guide.

    A smaller guide may have had as many founders as the control guides, or fewer in proportion. The control guides
    cannot tell, so it is taken to lie halfway.
    """
    sizes = sizes[sizes > 0]
    shares = sizes / max(sizes.sum(), 1)
    return float(shares**2 @ np.sqrt(np.maximum(usual_size / sizes, 1)))


def exposures(prepared: Prepared, targets: list[Target], usual_size: float) -> tuple[Floats, Floats]:
    """The targets' own part, and that of their controls. All other cells have too many guides to have one."""
    controls, library = prepared.controls, prepared.controls.library
    # A guide's founders are the same in every group of cells.
    own = [exposure_of(guide_sizes(prepared, library.units(target.group), None), usual_size) for target in targets]
    if controls.kind == "complement":
        return np.array(own), np.zeros(len(targets))
    units = library.units(library.controls)
    sizes = guide_sizes(prepared, units, None)
    of_all = exposure_of(sizes, usual_size)

    def of_others(group: Group) -> float:
        if not library.is_control[list(group)].any():
            return of_all
        return exposure_of(sizes[[set(unit).isdisjoint(group) for unit in units]], usual_size)

    return np.array(own), np.array([of_others(target.group) for target in targets])


def tests_of(named: Fields, exposure: Floats) -> Tests:
    dispersion = np.nan_to_num(1 / named["nb_size"].astype(float), nan=1.0)
    return Tests(named["z"], named["null_error"].astype(float), exposure, dispersion)


def widen(named: Fields, scatter: Scatter, exposure: Floats, log_chances: Floats) -> None:
    """In place. Each field has a value for each pair."""
    with np.errstate(all="ignore"):
        z, added = scatter.allow_for(tests_of(named, exposure), log_chances)
        factor = np.sqrt(1 + added / named["std_error"] ** 2)
    for name in ("ci_low", "ci_high"):
        named[name][:] = named["estimate"] + factor * (named[name] - named["estimate"])
    named["z"][:] = z
    named["std_error"] *= factor
    named["inflation"] *= factor


class Witnesses(NamedTuple):
    """Control guides that go through a tool after its targets, to show what no effect looks like there."""

    #: The targets, and then the control guides.
    targets: list[Target]
    is_control: Marks
    exposure: Floats
    #: Whether the fit found the control guides to scatter.
    is_expected: bool

    @classmethod
    def beside(cls, prepared: Prepared, targets: list[Target]) -> "Witnesses":
        """There are none if the fit did not ask the control guides."""
        library, verdict = prepared.controls.library, prepared.verdict
        units = library.units(library.controls) if verdict is not None and len(verdict.guides) else []
        units = units[:: len(units) // _MOST_WITNESSES + 1]
        every = [*targets, *control_targets(prepared, units)]
        exposure = np.zeros(len(every))
        if units:
            exposure = np.add(*exposures(prepared, every, float(np.median(guide_sizes(prepared, units, None)))))
        return cls(every, np.arange(len(every)) >= len(targets), exposure, prepared.scatter is not None)


class Widening(NamedTuple):
    """For the pairs of some targets."""

    learnt: GuideScatter
    #: For each target.
    exposure: Floats
    #: Whether it is one of the control guides that the scatter was learnt from.
    was_seen: Marks

    @classmethod
    def of(cls, prepared: Prepared, targets: list[Target]) -> "Widening | None":
        if prepared.scatter is None:
            return None
        library = prepared.controls.library
        seen = set(library.units(library.controls))
        exposure = np.add(*exposures(prepared, targets, prepared.scatter.usual_size))
        return cls(prepared.scatter, exposure, np.array([target.group in seen for target in targets], bool))

    def apply(self, named: Fields, genes: Indices, targets: Indices) -> None:
        """In place. The fields have a value for each pair, as do the genes' columns and the targets' places."""
        fitted = np.flatnonzero(np.isfinite(named["z"]))
        changed = ("z", "std_error", "ci_low", "ci_high", "inflation")
        own = {name: named[name][fitted] for name in (*changed, "estimate", "null_error", "nb_size")}
        scatter, rows = self.learnt.scatter, self.learnt.rows[genes[fitted]]
        exposure = self.exposure[targets[fitted]]
        log_chances = scatter.log_chances[rows]
        if (is_seen := self.was_seen[targets[fitted]] & (rows >= 0)).any():
            # A control guide must not be its own excuse.
            excess = tests_of(own, exposure).excess(scatter.power)
            its_say = log_likelihoods(own["z"][is_seen], excess[is_seen], scatter.levels)
            log_chances[is_seen] -= self.learnt.weight * its_say
        widen(own, scatter, exposure, log_chances)
        for name in changed:
            named[name][fitted] = own[name]
