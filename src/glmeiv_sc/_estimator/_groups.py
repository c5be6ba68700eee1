"""`groupby=`: each group of cells against its own controls."""

from dataclasses import dataclass

import numpy as np

from .._screen._gene_chunks import Chunk
from .._statistics._significance import p_difference
from ._effects import Effects, Estimator


@dataclass(frozen=True)
class InGroups:
    """A pair gets a row for each group. One task fits all groups, so that its genes are read once."""

    groups: list[Estimator]

    def fit(self, chunk: Chunk) -> Effects:
        by_group = Effects.end_to_end([group.fit(chunk) for group in self.groups])
        rows = np.arange(len(by_group.status)).reshape(len(self.groups), -1)
        return by_group.take(rows.T.ravel())


@dataclass(frozen=True)
class WithDifference:
    """Adds the test that a pair's effect is the same in all of its groups."""

    inner: InGroups

    def fit(self, chunk: Chunk) -> Effects:
        effects = self.inner.fit(chunk)
        effects.p_difference = p_difference(effects.estimate, effects.std_error, effects.z, len(self.inner.groups))
        return effects
