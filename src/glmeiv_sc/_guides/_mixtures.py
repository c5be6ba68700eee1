"""The paper's guide-only mixture of each guide or target."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._jit import kernel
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
_SPARE_CELLS = 6000
_ACTIVE_PER_PERTURBED = 10
# On more cells than this, a rough fit will do.
_MANY_CELLS = 100_000
# The fits are cut into about this many tasks, of at most this many fits.
_N_TASKS = 32
_MOST_PER_TASK = 64

# Cells are dropped up to this error under no effect, which leaves room for a moderate one.
_DROPPED_ERROR = 0.004
# A cell with a smaller posterior is never kept.
_TINY = 2.0**-16
# Posteriors are binned by the exponent of their float64, which is 1023 for a posterior of 1.
_MANTISSA_BITS = 52
_N_BINS = 1024
# From this bin on, which starts at 1/128, every cell is kept.
_ALWAYS_KEPT = 1016


@kernel
def choose_active(posterior: Floats) -> tuple[Indices, float, float]:
    """The cells to keep, and the others' Σt and Σt², where t is the posterior.

    A cell moves the estimate in proportion to t, so the smallest go until their Σt² is negligible.
    """
    # A first pass sets aside the many cells that could never be kept. It has no branches, for speed.
    cells = np.empty(len(posterior) + 1, np.int32)
    n_candidates = 0
    tiny_mass = 0.0
    for cell in range(len(posterior)):
        cells[n_candidates] = cell
        n_candidates += posterior[cell] >= _TINY
        tiny_mass += posterior[cell] * (posterior[cell] < _TINY)
    tiny_square = tiny_mass * (_TINY / 2)

    bits = posterior.view(np.int64)
    sizes = np.zeros(_N_BINS)
    masses = np.zeros(_N_BINS)
    squares = np.zeros(_N_BINS)
    masses[0] = tiny_mass
    for cell in cells[:n_candidates]:
        exponent = bits[cell] >> _MANTISSA_BITS
        sizes[exponent] += 1.0
        masses[exponent] += posterior[cell]
        squares[exponent] += posterior[cell] * posterior[cell]

    square_budget = _DROPPED_ERROR**2 * squares.sum()
    first_kept = 0
    while first_kept < _ALWAYS_KEPT and squares[first_kept] <= square_budget:
        square_budget -= squares[first_kept]
        first_kept += 1

    # A strong effect needs the dropped Σt itself to be negligible. Keep more cells if few will do.
    mass_budget = 0.25 * rules.MAX_FAST_ERROR**2 * masses.sum()
    dropped_mass = masses[:first_kept].sum()
    lower = first_kept
    while dropped_mass > mass_budget and lower > 0:
        lower -= 1
        dropped_mass -= masses[lower]
    if lower > 0 and sizes[lower:first_kept].sum() < 0.5 * sizes[first_kept:].sum():
        first_kept = lower

    # This pass has no branches either.
    n_kept = 0
    for cell in cells[:n_candidates]:
        cells[n_kept] = cell
        n_kept += bits[cell] >> _MANTISSA_BITS >= first_kept
    return cells[:n_kept].copy(), tiny_mass + masses[1:first_kept].sum(), tiny_square + squares[:first_kept].sum()


class _Shared(NamedTuple):
    """What all the fits need."""

    modality: Modality
    guides: sparse.csc_matrix
    keep_floor: bool


def _kept_cells(fit: GuideFit, posterior: Floats, keep_floor: bool) -> tuple[Indices, tuple[float, float] | None]:
    """The candidate cells, and the others' Σt and Σt² if the fast path may neglect them."""
    if not fit.separates:
        return np.empty(0, np.int32), None
    if keep_floor:
        return np.flatnonzero(posterior >= POSTERIOR_FLOOR), None
    cells, mass, square = choose_active(posterior)
    if fit.is_firm and len(cells) <= _SPARE_CELLS + _ACTIVE_PER_PERTURBED * posterior[cells].sum():
        return cells, (mass, square)
    return np.flatnonzero(posterior > 0.5), None


def _fit_group(shared: _Shared, group: GuideSet) -> Candidates:
    stop_if_asked()
    counts = summed_counts(shared.guides, group)
    rough = not shared.keep_floor and len(counts) > _MANY_CELLS
    try:
        with np.errstate(all="ignore"):
            fit, posterior = fit_guide(shared.modality, counts, rough=rough)
    except (ArithmeticError, ValueError):
        fit = GuideFit(Status.FAILED)
        posterior = np.zeros(len(counts))
    cells, dropped = _kept_cells(fit, posterior, shared.keep_floor)
    return Candidates(cells.astype(np.int32), posterior[cells].astype(np.float32), guide=fit, dropped=dropped)


def _fit_batch(shared: _Shared, groups: Sequence[GuideSet]) -> Result:
    """The groups' candidates as plain arrays, which a checkpoint can hold."""
    batch = [_fit_group(shared, group) for group in groups]
    fits = [candidates.guide for candidates in batch if candidates.guide is not None]
    return {
        "guides": np.array([fit.pack(shared.modality.layout) for fit in fits]),
        "ends": np.cumsum([len(candidates.cells) for candidates in batch]),
        "cells": np.concatenate([candidates.cells for candidates in batch]),
        "posterior": np.concatenate([candidates.posterior for candidates in batch]),
        "dropped": np.array([candidates.dropped or (np.nan, np.nan) for candidates in batch]),
    }


def _unpack_batch(result: Result, modality: Modality) -> list[Candidates]:
    cuts = result["ends"][:-1]
    cells = np.split(result["cells"], cuts)
    posteriors = np.split(result["posterior"], cuts)
    batch = []
    for place, (mass, square) in enumerate(result["dropped"]):
        fit = GuideFit.unpack(result["guides"][place], modality.layout)
        dropped = None if np.isnan(mass) else (mass, square)
        batch.append(Candidates(cells[place], posteriors[place], guide=fit, dropped=dropped))
    return batch


def _in_batches(groups: list[GuideSet]) -> dict[str, list[GuideSet]]:
    """A batch is named after its groups, so that a checkpoint finds it again."""
    size = int(np.clip(len(groups) // _N_TASKS, 1, _MOST_PER_TASK))
    batches = [groups[start : start + size] for start in range(0, len(groups), size)]
    return {f"guides-{hashlib.sha256(repr(batch).encode()).hexdigest()[:20]}": batch for batch in batches}


class Mixtures:
    """Fits each group of guides once. With `keep_floor`, the candidates are those above the stored floor."""

    def __init__(
        self, source: Callable[[], tuple[Modality, sparse.csc_matrix]], runner: Runner, keep_floor: bool = False
    ) -> None:
        """`source` gives the model and the counts, and is not asked before they are needed."""
        self._source = source
        self._runner = runner
        self._keep_floor = keep_floor
        self._known: dict[GuideSet, Candidates] = {}

    @classmethod
    def of(cls, screen: Screen, runner: Runner) -> "Mixtures":
        return cls(lambda: (screen.model.grna, screen.guides), runner)

    @cached_property
    def _shared(self) -> _Shared:
        modality, guides = self._source()
        return _Shared(modality, guides, self._keep_floor)

    def __call__(self, groups: Sequence[GuideSet]) -> list[Candidates]:
        batches = _in_batches(sorted(set(groups) - set(self._known)))
        results = dict(self._runner.recall(batches))
        tasks = [Task(name, len(batch), batch) for name, batch in batches.items() if name not in results]
        if tasks:
            results |= self._runner.map(_fit_batch, self._shared, tasks, sum(task.size for task in tasks), "guides")
        for name, result in results.items():
            self._known.update(zip(batches[name], _unpack_batch(result, self._shared.modality), strict=True))
        return [self._known[group] for group in groups]
