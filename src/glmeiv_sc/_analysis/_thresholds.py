"""Calls by a threshold on a target's summed guide counts."""

from numbers import Real
from typing import Any, Literal

import numpy as np

from .._messages import logger
from .._screen._library import Group
from .._screen._screen import Screen
from .._types import Theta
from ..model._paper._threshold import bayes_threshold
from ._candidates import Caller, Candidates, from_calls, summed_counts
from ._options import Method

Threshold = float | Literal["bayes", "bayes_dataset"]
# The data set's threshold comes from this many targets at most, whichever pairs are tested.
_SAMPLE = 300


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


def thresholding(threshold: Threshold) -> Method:
    if threshold not in ("bayes", "bayes_dataset") and not (isinstance(threshold, Real) and np.isfinite(threshold)):
        raise ValueError(f"`threshold` must be a count, 'bayes' or 'bayes_dataset', not {threshold!r}.")

    def label(screen: Screen, call: Caller, groups: list[Group]) -> tuple[list[Candidates], dict[str, Any]]:
        if threshold == "bayes":
            grna = screen.model.grna
            levels = [np.nan if theta is None else bayes_threshold(grna, theta) for theta in _parameters(call(groups))]
        else:
            levels = [_dataset_threshold(screen, call) if isinstance(threshold, str) else threshold] * len(groups)
        if screen.grna_family.is_count and any(level <= 0 for level in levels):
            raise ValueError(f"A threshold of {threshold} would call every cell. Give a positive count.")
        cells = (summed_counts(screen.guides, group) >= level for group, level in zip(groups, levels, strict=True))
        return [from_calls(np.flatnonzero(marks)) for marks in cells], {"threshold": np.array(levels, float)}

    return Method("thresholded_regression", {"threshold": threshold}, label, None, isinstance(threshold, str))
