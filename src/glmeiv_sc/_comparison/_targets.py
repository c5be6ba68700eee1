"""Each tested target's cells: by the guide evidence, or by a threshold on its summed counts."""

import math
from collections.abc import Iterator
from numbers import Real

import numpy as np

from .._guides._candidates import Caller, Candidates, from_calls, summed_counts
from .._guides._threshold import bayes_threshold
from .._messages import logger
from .._screen._library import GuideSet
from .._screen._screen import Screen
from .._types import Fields, Floats, Theta
from ._comparison import Comparison, Method, Threshold
from ._controls import Target, compare

#: The data set's threshold comes from this many targets at most, whichever pairs are tested.
_SAMPLED_TARGETS = 300


def thresholding(threshold: Threshold) -> Method:
    is_count = isinstance(threshold, Real) and np.isfinite(threshold)
    if threshold not in ("bayes", "bayes_dataset") and not is_count:
        raise ValueError(f"`threshold` must be a count, 'bayes' or 'bayes_dataset', not {threshold!r}.")
    return Method("thresholded_regression", threshold)


def _parameters(candidates: Candidates) -> Theta | None:
    """Those of the paper's mixture, if it separates the cells."""
    fit = candidates.guide
    return fit.solution.theta if fit and fit.separates and fit.solution else None


def _dataset_threshold(screen: Screen, mixtures: Caller) -> float:
    """The Bayes threshold of the median target's mixture."""
    library = screen.inputs.library
    groups = sorted(set(library.targeting.values())) or [(guide,) for guide in library.controls]
    sample = groups[:: math.ceil(len(groups) / _SAMPLED_TARGETS)]
    thetas = [theta for theta in map(_parameters, mixtures(sample)) if theta is not None]
    if not thetas:
        raise ValueError("No target's guide counts separate the cells, so there is no Bayes threshold. Give a count.")
    threshold = bayes_threshold(screen.model.grna, np.median(thetas, axis=0))
    logger.info(f"The Bayes threshold of the median of {len(thetas)} targets' fits is {threshold:.3g}.")
    return threshold


def _thresholds(comparison: Comparison, threshold: Threshold, groups: list[GuideSet]) -> Floats:
    """The count at which each target is called. It is NaN for a target whose mixture gives none."""
    screen = comparison.screen
    mixtures = comparison.evidence.mixtures
    if threshold == "bayes":
        thetas = map(_parameters, mixtures(groups))
        return np.array([np.nan if theta is None else bayes_threshold(screen.model.grna, theta) for theta in thetas])
    count = _dataset_threshold(screen, mixtures) if isinstance(threshold, str) else threshold
    if screen.grna_family.is_count and count <= 0:
        raise ValueError(f"A threshold of {threshold} would call every cell. Give a positive count.")
    return np.full(len(groups), count, float)


def _siblings(comparison: Comparison, name: str, group: GuideSet) -> GuideSet:
    """The guides whose cells are on neither side of a target's comparison."""
    library = comparison.controls.library
    if comparison.controls.kind == "complement":
        return library.siblings(name) + library.partners(group)
    # Against non-targeting cells, those with a second target are left out anyway.
    return library.siblings(name)


def find_targets(comparison: Comparison, names: list[str]) -> tuple[list[Target], Fields]:
    """Each target's cells, and the method's facts about it."""
    call = comparison.call
    groups = [comparison.controls.library.guides_of(name) or () for name in names]
    siblings = [_siblings(comparison, name, group) for name, group in zip(names, groups, strict=True)]
    # The paper's mixtures are fitted in parallel only if they are asked for together.
    call([(guide,) for guides in siblings for guide in guides])
    facts = {}
    if comparison.method.threshold is None:
        by_target = call(groups)
    else:
        facts["threshold"] = _thresholds(comparison, comparison.method.threshold, groups)
        by_target = [
            from_calls(np.flatnonzero(summed_counts(comparison.screen.guides, group) >= threshold))
            for group, threshold in zip(groups, facts["threshold"], strict=True)
        ]
    targets = [
        Target(group, candidates, compare(comparison.controls, call, group, its_siblings, candidates))
        for group, its_siblings, candidates in zip(groups, siblings, by_target, strict=True)
    ]
    return targets, facts


def by_group(comparison: Comparison, targets: list[Target]) -> Iterator[tuple[Comparison, list[Target]]]:
    """The comparison and its targets within each group, against that group's controls. Without groups, as they are."""
    if comparison.groups is None:
        yield comparison, targets
        return
    for code in range(comparison.n_groups):
        cells = comparison.groups.codes == code
        in_group = comparison.among(cells).in_groups(None)
        has_controls = in_group.controls.n_base > 0
        yield in_group, [target.within(cells, has_controls) for target in targets]
