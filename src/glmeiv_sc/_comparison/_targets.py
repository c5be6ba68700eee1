"""Each tested target's cells: by the guide evidence, or by a threshold on its summed counts."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from .._guides._candidates import Caller, Candidates, from_calls, summed_counts
from .._guides._threshold import bayes_threshold
from .._messages import logger
from .._screen._library import GuideSet
from .._screen._screen import Screen
from .._types import Array, Theta
from ._comparison import Comparison, Method, Threshold
from ._controls import Target, compare

# The data set's threshold comes from this many targets at most, whichever pairs are tested.
_SAMPLE = 300


def thresholding(threshold: Threshold) -> Method:
    if threshold not in ("bayes", "bayes_dataset") and not (isinstance(threshold, Real) and np.isfinite(threshold)):
        raise ValueError(f"`threshold` must be a count, 'bayes' or 'bayes_dataset', not {threshold!r}.")
    return Method("thresholded_regression", threshold)


def _parameters(fits: list[Candidates]) -> list[Theta | None]:
    guides = [fit.guide for fit in fits]
    return [guide.solution.theta if guide and guide.separates and guide.solution else None for guide in guides]


def _dataset_threshold(screen: Screen, call: Caller) -> float:
    library = screen.inputs.library
    groups = sorted(set(library.targeting.values())) or [(guide,) for guide in library.controls]
    thetas = [theta for theta in _parameters(call(groups[:: -(-len(groups) // _SAMPLE)])) if theta is not None]
    if not thetas:
        raise ValueError("No target's guide counts separate the cells, so there is no Bayes threshold. Give a count.")
    threshold = bayes_threshold(screen.model.grna, np.median(thetas, axis=0))
    logger.info(f"The Bayes threshold of the median of {len(thetas)} targets' fits is {threshold:.3g}.")
    return threshold


def _thresholds(comparison: Comparison, groups: list[GuideSet]) -> list[Any]:
    screen, threshold, mixtures = comparison.screen, comparison.method.threshold, comparison.evidence.mixtures
    if threshold == "bayes":
        return [
            np.nan if own is None else bayes_threshold(screen.model.grna, own) for own in _parameters(mixtures(groups))
        ]
    level: Any = _dataset_threshold(screen, mixtures) if isinstance(threshold, str) else threshold
    if screen.grna_family.is_count and level <= 0:
        raise ValueError(f"A threshold of {threshold} would call every cell. Give a positive count.")
    return [level] * len(groups)


def find_targets(comparison: Comparison, names: list[str]) -> tuple[list[Target], dict[str, Array]]:
    """Each target's cells, and the method's facts about it."""
    library, call, facts = comparison.controls.library, comparison.call, {}
    groups, siblings = [library.group(name) or () for name in names], [library.siblings(name) for name in names]
    if comparison.controls.kind == "complement":
        # Against non-targeting cells, those with a second target are left out anyway.
        siblings = [own + library.partners(group) for own, group in zip(siblings, groups, strict=True)]
    call([(guide,) for own in siblings for guide in own])
    if comparison.method.threshold is None:
        candidates = call(groups)
    else:
        facts["threshold"] = np.array(_thresholds(comparison, groups), float)
        reached = (
            summed_counts(comparison.screen.guides, g) >= at for g, at in zip(groups, facts["threshold"], strict=True)
        )
        candidates = [from_calls(np.flatnonzero(marks)) for marks in reached]
    return [
        Target(group, own, compare(comparison.controls, call, group, others, own))
        for group, others, own in zip(groups, siblings, candidates, strict=True)
    ], facts


def by_group(comparison: Comparison, targets: list[Target]) -> Iterator[tuple[Comparison, list[Target]]]:
    """The same for each group, against its own controls; or just these, without groups."""
    if comparison.groups is None:
        yield comparison, targets
        return
    for k in range(comparison.n_groups):
        cells = comparison.groups.codes == k
        part = comparison.among(cells).in_groups(None)
        has_controls = part.controls.n_base > 0
        yield part, [target.within(cells, has_controls) for target in targets]
