"""The paper's guide-only mixture of each guide or target."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .._runtime._jit import kernel
from .._runtime._runner import Runner
from .._runtime._tasks import Result, Task, stop_if_asked
from .._screen._library import GuideSet
from .._screen._screen import Screen
from .._statistics import _rules as rules
from .._statistics._solver._modality import Modality
from .._statistics._status import Status
from .._types import Floats, Indices
from ._candidates import POSTERIOR_FLOOR, Candidates, summed_counts
from ._mixture import GuideFit, fit_guide

# The fast path is worth its memory while a target has few active cells beside its perturbed ones.
_SPARE_CELLS, _ACTIVE_PER_PERTURBED = 6000, 10
_LARGE = 100_000

# Cells are dropped up to this error under no effect, which leaves room for a moderate one.
_DROPPED_ERROR = 0.004


@kernel
def choose_active(posterior: Floats) -> tuple[Indices, float, float]:
    """The cells to keep, and the others' Σt and Σt².

    A cell moves the estimate in proportion to t, so the smallest go until their Σt² is negligible.
    """
    # A first pass without branches sets aside the many cells that could never be kept.
    cells, k, mass, square = np.empty(len(posterior) + 1, np.int32), 0, 0.0, 0.0
    for i in range(len(posterior)):
        cells[k] = i
        k += posterior[i] >= 2.0**-16
        mass += posterior[i] * (posterior[i] < 2.0**-16)
    bits, sizes, masses, squares = posterior.view(np.int64), np.zeros(1024), np.zeros(1024), np.zeros(1024)
    masses[0], square = mass, mass * 2.0**-17
    for i in cells[:k]:
        power = bits[i] >> 52
        sizes[power] += 1.0
        masses[power] += posterior[i]
        squares[power] += posterior[i] * posterior[i]
    budget, exponent = _DROPPED_ERROR**2 * squares.sum(), 0
    while exponent < 1016 and squares[exponent] <= budget:
        budget -= squares[exponent]
        exponent += 1
    # A strong effect needs the dropped Σt itself to be negligible. Keep more cells if few will do.
    wider, left, budget = exponent, masses[:exponent].sum(), 0.25 * rules.MAX_FAST_ERROR**2 * masses.sum()
    while left > budget and wider > 0:
        wider -= 1
        left -= masses[wider]
    if wider > 0 and sizes[wider:exponent].sum() < 0.5 * sizes[exponent:].sum():
        exponent = wider
    n_kept = 0
    for i in cells[:k]:
        cells[n_kept] = i
        n_kept += bits[i] >> 52 >= exponent
    return cells[:n_kept].copy(), mass + masses[1:exponent].sum(), square + squares[:exponent].sum()


def _fit_one(modality: Modality, counts: Floats, keep_floor: bool) -> tuple[GuideFit, Indices, Floats, Floats]:
    stop_if_asked()
    try:
        with np.errstate(all="ignore"):
            guide, posterior = fit_guide(modality, counts, rough=not keep_floor and len(counts) > _LARGE)
    except (ArithmeticError, ValueError):
        guide, posterior = GuideFit(Status.FAILED), np.zeros(len(counts))
    dropped = np.full(2, np.nan)
    if not guide.separates:
        cells: Indices = np.empty(0, np.int32)
    elif keep_floor:
        cells = np.flatnonzero(posterior >= POSTERIOR_FLOOR)
    else:
        cells, *sums = choose_active(posterior)
        if guide.is_firm and len(cells) <= _SPARE_CELLS + _ACTIVE_PER_PERTURBED * posterior[cells].sum():
            dropped[:] = sums
        else:
            cells = np.flatnonzero(posterior > 0.5)
    return guide, cells.astype(np.int32), posterior[cells].astype(np.float32), dropped


def _fit_batch(shared: tuple[Modality, sparse.csc_matrix, bool], groups: Sequence[GuideSet]) -> Result:
    modality, guides, keep_floor = shared
    fits, cells, posteriors, dropped = zip(
        *(_fit_one(modality, summed_counts(guides, group), keep_floor) for group in groups), strict=True
    )
    return {
        "guides": np.array([fit.pack(modality.layout) for fit in fits]),
        "ends": np.cumsum([len(own) for own in cells]),
        "cells": np.concatenate(cells),
        "posterior": np.concatenate(posteriors),
        "dropped": np.array(dropped),
    }


class Mixtures:
    """Fits each group of guides once. With `keep_floor`, the candidates are those above the stored floor."""

    def __init__(
        self, source: Callable[[], tuple[Modality, sparse.csc_matrix]], runner: Runner, keep_floor: bool = False
    ) -> None:
        """`source` gives the model and the counts, and is not asked before they are needed."""
        self._source, self._runner, self._keep_floor = source, runner, keep_floor
        self._known: dict[GuideSet, Candidates] = {}

    @classmethod
    def of(cls, screen: Screen, runner: Runner) -> "Mixtures":
        return cls(lambda: (screen.model.grna, screen.guides), runner)

    @cached_property
    def _shared(self) -> tuple[Modality, sparse.csc_matrix, bool]:
        return *self._source(), self._keep_floor

    def __call__(self, groups: Sequence[GuideSet]) -> list[Candidates]:
        new = sorted(set(groups) - set(self._known))
        size = int(np.clip(len(new) // 32, 1, 64))
        batches = [new[start : start + size] for start in range(0, len(new), size)]
        named = {f"guides-{hashlib.sha256(repr(batch).encode()).hexdigest()[:20]}": batch for batch in batches}
        results = dict(self._runner.recall(named))
        if tasks := [Task(name, len(batch), batch) for name, batch in named.items() if name not in results]:
            results |= self._runner.map(_fit_batch, self._shared, tasks, sum(task.size for task in tasks), "guides")
        for name, result in results.items():
            cells, posteriors = (np.split(result[key], result["ends"][:-1]) for key in ("cells", "posterior"))
            layout = self._shared[0].layout
            for k, group in enumerate(named[name]):
                guide, (mass, square) = GuideFit.unpack(result["guides"][k], layout), result["dropped"][k]
                dropped = None if np.isnan(mass) else (mass, square)
                self._known[group] = Candidates(cells[k], posteriors[k], guide, dropped)
        return [self._known[group] for group in groups]
