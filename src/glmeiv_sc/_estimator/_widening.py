"""Errors that follow the scatter of the control guides. `_comparison/_scatter.py` has the formula."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._comparison._comparison import Comparison, GuideScatter
from .._comparison._controls import Target, compare
from .._comparison._scatter import Tests, log_likelihoods
from .._screen._gene_chunks import Chunk
from .._screen._library import GuideSet
from .._types import Floats, Indices, Marks
from ._effects import Effects, Estimator

#: The most control guides that go through a tool beside its targets.
_MOST_WITNESSES = 60


def control_targets(comparison: Comparison, units: list[GuideSet]) -> list[Target]:
    """Each of these control guides, to be compared with the others."""
    return [
        Target(unit, candidates, compare(comparison.controls, comparison.call, unit, (), candidates))
        for unit, candidates in zip(units, comparison.call(units), strict=True)
    ]


def guide_sizes(comparison: Comparison, units: list[GuideSet], among: Marks | None = None) -> Floats:
    """The number of called cells of each guide or vector, counting only those `among` some cells if asked."""
    called = [candidates.called for candidates in comparison.call(units)]
    return np.array([len(cells) if among is None else np.count_nonzero(among[cells]) for cells in called], float)


def exposure_of(sizes: Floats, usual_size: float) -> float:
    """One side's part of the exposure, given its guides' cells and those of a usual control guide.

    A smaller guide may have had as many founders as the control guides, or fewer in proportion. The control guides
    cannot tell, so it is taken to lie halfway.
    """
    sizes = sizes[sizes > 0]
    shares = sizes / max(sizes.sum(), 1)
    return float(shares**2 @ np.sqrt(np.maximum(usual_size / sizes, 1)))


def exposures(comparison: Comparison, targets: list[Target], usual_size: float) -> tuple[Floats, Floats]:
    """The targets' part of the exposure, and their controls'. The complement has too many guides to have a part."""
    library = comparison.controls.library
    # A guide's founders are the same in every group of cells.
    target_sizes = [guide_sizes(comparison, library.units(target.group)) for target in targets]
    of_targets = np.array([exposure_of(sizes, usual_size) for sizes in target_sizes])
    if comparison.controls.kind == "complement":
        return of_targets, np.zeros(len(targets))
    control_units = library.units(library.controls)
    control_sizes = guide_sizes(comparison, control_units)
    of_all_controls = exposure_of(control_sizes, usual_size)

    def of_controls(group: GuideSet) -> float:
        """A control guide that is tested is not among its own controls."""
        if not library.is_control[list(group)].any():
            return of_all_controls
        is_other = [set(unit).isdisjoint(group) for unit in control_units]
        return exposure_of(control_sizes[is_other], usual_size)

    return of_targets, np.array([of_controls(target.group) for target in targets])


def tests_of(effects: Effects, exposure: Floats) -> Tests:
    dispersion = np.nan_to_num(1 / effects.nb_size.astype(float), nan=1.0)
    return Tests(z=effects.z, error=effects.null_error.astype(float), exposure=exposure, dispersion=dispersion)


class Witnesses(NamedTuple):
    """Control guides that go through a tool after its targets, to show what no effect looks like there."""

    #: The targets, and then the control guides.
    targets: list[Target]
    is_control: Marks
    exposure: Floats
    #: Whether the fit found the control guides to scatter.
    is_expected: bool

    @classmethod
    def beside(cls, comparison: Comparison, targets: list[Target]) -> "Witnesses":
        """There are none if the fit did not ask the control guides."""
        library = comparison.controls.library
        were_asked = comparison.verdict is not None and len(comparison.verdict.guides) > 0
        units = library.units(library.controls) if were_asked else []
        units = units[:: len(units) // _MOST_WITNESSES + 1]
        with_witnesses = [*targets, *control_targets(comparison, units)]
        exposure = np.zeros(len(with_witnesses))
        if units:
            usual_size = float(np.median(guide_sizes(comparison, units)))
            exposure = np.add(*exposures(comparison, with_witnesses, usual_size))
        return cls(
            targets=with_witnesses,
            is_control=np.arange(len(with_witnesses)) >= len(targets),
            exposure=exposure,
            is_expected=comparison.scatter is not None,
        )


class Widening(NamedTuple):
    """Widens the errors of some targets' pairs, and changes their tests to match."""

    learnt: GuideScatter
    #: For each target.
    exposure: Floats
    #: Whether it is one of the control guides that the scatter was learnt from.
    was_seen: Marks

    @classmethod
    def of(cls, comparison: Comparison, targets: list[Target]) -> "Widening | None":
        if comparison.scatter is None:
            return None
        library = comparison.controls.library
        control_units = set(library.units(library.controls))
        exposure = np.add(*exposures(comparison, targets, comparison.scatter.usual_size))
        was_seen = np.array([target.group in control_units for target in targets], bool)
        return cls(learnt=comparison.scatter, exposure=exposure, was_seen=was_seen)

    def apply(self, effects: Effects, genes: Indices, targets: Indices) -> None:
        """Change the effects in place, given each pair's column in the gene matrix and its target's place."""
        fitted = np.flatnonzero(np.isfinite(effects.z))
        changed = replace(effects, coefficients=None, coefficient_errors=None, posteriors=None).take(fitted)
        scatter = self.learnt.scatter
        rows = self.learnt.rows[genes[fitted]]
        tests = tests_of(changed, self.exposure[targets[fitted]])
        log_chances = scatter.log_chances[rows]
        is_seen = self.was_seen[targets[fitted]] & (rows >= 0)
        if is_seen.any():
            # A control guide must not be its own excuse.
            its_evidence = log_likelihoods(tests.z[is_seen], tests.excess(scatter.power)[is_seen], scatter.levels)
            log_chances[is_seen] -= self.learnt.weight * its_evidence
        with np.errstate(all="ignore"):
            changed.z, added_variance = scatter.allow_for(tests, log_chances)
            changed.widen(np.sqrt(1 + added_variance / changed.std_error**2))
        effects.put(fitted, changed)


@dataclass(frozen=True)
class Widened:
    """An estimator whose errors follow the scatter of the control guides."""

    inner: Estimator
    widening: Widening

    def fit(self, chunk: Chunk) -> Effects:
        effects = self.inner.fit(chunk)
        self.widening.apply(effects, *chunk.pairs())
        return effects


def widened(estimator: Estimator, comparison: Comparison, targets: list[Target]) -> Estimator:
    """The same estimator, if the control guides do not scatter."""
    widening = Widening.of(comparison, targets)
    return estimator if widening is None else Widened(estimator, widening)
