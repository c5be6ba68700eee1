"""What the guides say of each target's cells, whichever model said it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from .._screen._library import GuideSet
from .._types import Floats, Indices
from ._mixture import GuideFit

#: Stored posteriors below this are dropped.
POSTERIOR_FLOOR = 1e-3


@dataclass(frozen=True)
class Candidates:
    """The cells that may carry a group of guides, ascending, with their chances."""

    cells: Indices
    posterior: Floats
    #: The paper's mixture, where the chances come from that.
    guide: GuideFit | None = None
    #: The other cells' Σt and Σt². None where they are not negligible, so that the paper's fast path is closed.
    dropped: tuple[float, float] | None = (0.0, 0.0)

    @cached_property
    def called(self) -> Indices:
        return self.cells[self.posterior > 0.5]


class Caller(Protocol):
    def __call__(self, groups: Sequence[GuideSet]) -> list[Candidates]: ...


def from_calls(cells: Indices) -> Candidates:
    return Candidates(cells.astype(np.int32), np.ones(len(cells), np.float32))


def summed_counts(guides: sparse.csc_matrix, group: GuideSet) -> Floats:
    counts = np.zeros(guides.shape[0])
    for guide in group:
        own = slice(guides.indptr[guide], guides.indptr[guide + 1])
        np.add.at(counts, guides.indices[own], guides.data[own].astype(float))
    return counts


class Priors:
    """Candidates from cells × guides chances, or from 0/1 calls. A cell carries a group if it carries any of it."""

    def __init__(self, chances: sparse.csc_matrix) -> None:
        self.chances = chances.astype(np.float32, copy=False)
        self.chances.sort_indices()
        self._known: dict[GuideSet, Candidates] = {}

    def _of(self, group: GuideSet) -> Candidates:
        spans = [slice(*self.chances.indptr[guide : guide + 2]) for guide in group]
        if len(spans) == 1:
            return Candidates(self.chances.indices[spans[0]], self.chances.data[spans[0]])
        cells, places = np.unique(np.concatenate([self.chances.indices[own] for own in spans]), return_inverse=True)
        absent = np.ones(len(cells))
        np.multiply.at(absent, places, 1.0 - np.concatenate([self.chances.data[own] for own in spans], dtype=float))
        return Candidates(cells, (1 - absent).astype(np.float32))

    def __call__(self, groups: Sequence[GuideSet]) -> list[Candidates]:
        self._known |= {group: self._of(group) for group in set(groups) - self._known.keys()}
        return [self._known[group] for group in groups]

    @cached_property
    def calls(self) -> sparse.csc_matrix:
        return (self.chances > 0.5).astype(np.float32)
