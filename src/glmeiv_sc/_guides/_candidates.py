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
    """Gives the candidates of each group of guides."""

    def __call__(self, groups: Sequence[GuideSet]) -> list[Candidates]: ...


def from_calls(cells: Indices) -> Candidates:
    return Candidates(cells.astype(np.int32), np.ones(len(cells), np.float32))


def _span(matrix: sparse.csc_matrix, guide: int) -> slice:
    """Where a guide's entries are stored."""
    return slice(matrix.indptr[guide], matrix.indptr[guide + 1])


def summed_counts(guides: sparse.csc_matrix, group: GuideSet) -> Floats:
    """Each cell's UMIs of a group of guides."""
    counts = np.zeros(guides.shape[0])
    for guide in group:
        span = _span(guides, guide)
        np.add.at(counts, guides.indices[span], guides.data[span].astype(float))
    return counts


class Priors:
    """Candidates from cells × guides chances, or from 0/1 calls. A cell carries a group if it carries any of it."""

    def __init__(self, chances: sparse.csc_matrix) -> None:
        self.chances = chances.astype(np.float32, copy=False)
        self.chances.sort_indices()
        self._known: dict[GuideSet, Candidates] = {}

    def _of(self, group: GuideSet) -> Candidates:
        """The chance of a group is 1 − Π(1 − the chance of each guide)."""
        cells = [self.chances.indices[_span(self.chances, guide)] for guide in group]
        chances = [self.chances.data[_span(self.chances, guide)] for guide in group]
        if len(group) == 1:
            return Candidates(cells[0], chances[0])
        distinct, places = np.unique(np.concatenate(cells), return_inverse=True)
        chance_of_none = np.ones(len(distinct))
        np.multiply.at(chance_of_none, places, 1.0 - np.concatenate(chances, dtype=float))
        return Candidates(distinct, (1 - chance_of_none).astype(np.float32))

    def __call__(self, groups: Sequence[GuideSet]) -> list[Candidates]:
        self._known |= {group: self._of(group) for group in set(groups) - self._known.keys()}
        return [self._known[group] for group in groups]

    @cached_property
    def calls(self) -> sparse.csc_matrix:
        return (self.chances > 0.5).astype(np.float32)
