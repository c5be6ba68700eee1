"""Effects by condition, cell type or donor: the groups, their tasks, and the test of whether they differ."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from .._engine._tasks import Result, Work
from .._messages import logger, near_matches
from .._screen._design import MAX_LEVELS, CellTable
from .._screen._screen import Screen
from .._types import Floats, Indices
from ._results import Chunk


class Groups(NamedTuple):
    names: list[str]
    #: For each fitted cell, its place in `names`, or -1.
    codes: Indices

    @classmethod
    def read(cls, screen: Screen, column: str) -> "Groups":
        modalities, cells = screen.inputs.modalities, screen.cells
        found = CellTable(modalities, cells.rna_rows, cells.grna_rows).find(column)
        if found is None or column not in found:
            known = [name for holder in (modalities.data, *modalities.data.mod.values()) for name in holder.obs]
            raise ValueError(f"`groupby` is {column!r}, which is not an `obs` column{near_matches(column, known)}.")
        codes, names = pd.factorize(found[column], sort=True)
        if not 0 < len(names) <= min(MAX_LEVELS, cells.n / 10):
            raise ValueError(
                f"`groupby` has {len(names):,} values in {cells.n:,} cells. Name a column of conditions, cell types "
                "or donors, or cut a measurement into bins with `pd.qcut`."
            )
        if n_missing := np.count_nonzero(codes < 0):
            logger.warning(f"Left out {n_missing:,} cells that have no {column!r}.")
        return cls([str(name) for name in names], codes)


class Plans(NamedTuple):
    """A plan for each group, or one for all cells. A task fits them all, so that its genes are read once."""

    function: Work
    plans: list[Any]


def fit_listed_chunk(shared: Plans, chunk: Chunk) -> Result:
    """Each part of the result has one group after another."""
    results = [shared.function(plan, chunk) for plan in shared.plans]
    return {name: np.concatenate([np.atleast_1d(own[name]) for own in results]) for name in results[0]}


def fit_grid_chunk(shared: Plans, chunk: Chunk) -> Result:
    """A target's groups are neighbouring rows."""
    results = [shared.function(plan, chunk) for plan in shared.plans]
    return {name: np.stack([own[name] for own in results], 1).reshape(-1, len(chunk.targets)) for name in results[0]}


def p_difference(estimate: Floats, error: Floats, n_groups: int) -> Floats:
    """Cochran's test that a pair has one effect in all groups that have an estimate. Its groups are neighbours."""
    values, errors = (own.reshape(-1, n_groups, *own.shape[1:]) for own in (estimate, error))
    weights = np.nan_to_num(1 / errors.astype(float) ** 2)
    values, freedom = np.nan_to_num(values), np.count_nonzero(weights, axis=1) - 1
    with np.errstate(all="ignore"):
        common = (weights * values).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        distance = (weights * (values - common) ** 2).sum(axis=1)
    p = np.where(freedom == 1, 2 * ndtr(-np.sqrt(distance)), np.nan)
    # With one degree of freedom this would be ten times slower.
    p[freedom > 1] = chdtrc(freedom[freedom > 1], distance[freedom > 1])
    return np.repeat(p, n_groups, axis=0)
