"""A stored result by pair: with `groupby` a pair has a row in each group, and here they are side by side."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._statistics._significance import adjust, p_difference
from .._statistics._status import Status
from .._types import Array, Floats, Indices, Marks, Names
from ._table import StoredEffects


def by_group(effects: StoredEffects, values: Array) -> Array:
    """A `column` as groups × pairs, with all of the result's groups. Without groups there is one row."""
    if "group" not in effects.keys:
        return values[None]
    groups = effects.lines["group"].unique()
    if effects.matrices:
        return values.reshape(-1, len(groups), len(effects.matrices.genes)).swapaxes(0, 1).reshape(len(groups), -1)
    return np.stack([values[(effects.table["group"] == group).to_numpy()] for group in groups])


def in_any_group(effects: StoredEffects, marks: Marks) -> Marks:
    return np.asarray(by_group(effects, marks).any(axis=0))


def pair_statuses(effects: StoredEffects) -> pd.Series:
    """How many pairs have each status. A pair's is that of its first group with an estimate, or else of its first."""
    if "group" not in effects.keys:
        return effects.statuses()
    best_group = by_group(effects, effects.has_estimate()).argmax(axis=0)
    statuses = np.take_along_axis(by_group(effects, effects.column("status")), best_group[None], axis=0)
    counts = pd.Series(statuses[0]).value_counts()
    return counts.rename(lambda code: Status(code).label) if effects.matrices else counts


class TwoGroups(NamedTuple):
    #: 2 × pairs: where each pair's two rows are in a `column`.
    positions: Indices
    #: For a difference between these two groups, adjusted over all of the result's pairs.
    adj_p_difference: Floats


def two_groups(effects: StoredEffects, gene: Names, target: Names) -> TwoGroups:
    """The selected pairs in the two picked groups.

    The stored test is of a difference among all groups, so where there are more than two it is made anew for these.
    """
    known = list(effects.lines["group"].unique())
    positions = by_group(effects, np.arange(len(effects)))[[known.index(name) for name in effects.groups]]
    if len(known) == 2:
        adjusted = effects.column("adj_p_difference")[positions[0]]
    else:
        estimate, error, z = (effects.column(name)[positions].astype(float) for name in ("estimate", "std_error", "z"))
        adjusted = adjust(p_difference(estimate, error, z, 2)[0])
    is_selected = np.zeros(len(effects), bool)
    is_selected[effects.positions(gene, target)] = True
    is_kept = is_selected[positions[0]]
    return TwoGroups(positions[:, is_kept], adjusted[is_kept])
