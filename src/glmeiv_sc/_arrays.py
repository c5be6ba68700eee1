"""Small tools for arrays and sparse matrices."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ._types import Array, Indices


def incidence(lists: Sequence[Sequence[int] | Indices] | Indices, n_columns: int) -> sparse.csr_matrix:
    """A 0/1 matrix with a row for each list of columns."""
    if isinstance(lists, np.ndarray):
        ends = np.arange(len(lists) + 1) * lists.shape[1]
        return sparse.csr_matrix((np.ones(lists.size), lists.ravel(), ends), (len(lists), n_columns))
    ends = np.cumsum([0, *map(len, lists)])
    columns = np.concatenate([ends[:0], *lists]).astype(np.int32)
    return sparse.csr_matrix((np.ones(len(columns)), columns, ends), (len(lists), n_columns))


def place_rows(matrix: Any, rows: Indices, n_rows: int) -> sparse.csr_matrix:
    """Move row k of a sparse matrix to `rows[k]`."""
    entries = matrix.tocoo()
    new_rows = rows.astype(np.int32)[entries.row]
    return sparse.csr_matrix((entries.data, (new_rows, entries.col)), shape=(n_rows, matrix.shape[1]))


def largest_in_rows(matrix: sparse.csr_matrix) -> tuple[Indices, Array]:
    """The first column that has each row's largest value, and that value. A row with none above 0 gets -1."""
    matrix.sort_indices()
    largest = matrix.max(axis=1).toarray().ravel()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    winners = np.flatnonzero((matrix.data == largest[rows]) & (matrix.data > 0))
    winning_rows, firsts = np.unique(rows[winners], return_index=True)
    columns = np.full(matrix.shape[0], -1)
    columns[winning_rows] = matrix.indices[winners[firsts]]
    return columns, largest


def spans(starts: Indices, chosen: Indices) -> tuple[Indices, Indices]:
    """Select some of the lists that lie end to end. Returns the places of their items, and where each then starts."""
    sizes = starts[chosen + 1] - starts[chosen]
    new_starts = np.cumsum(np.r_[0, sizes])
    shifts = starts[chosen] - new_starts[:-1]
    return np.arange(new_starts[-1]) + np.repeat(shifts, sizes), new_starts


def runs(ends: Indices, budget: int) -> Iterator[tuple[int, int]]:
    """Consecutive runs of items that stay within `budget`, given the items' cumulative sizes from 0.

    An item that is larger than the budget is a run by itself.
    """
    start = 0
    while start < len(ends) - 1:
        last_within = int(np.searchsorted(ends, int(ends[start]) + budget, side="right")) - 1
        stop = max(last_within, start + 1)
        yield start, stop
        start = stop


def stable_order(key: Array) -> Indices:
    """A stable argsort from two of NumPy's vectorised sorts, which together beat its stable one.

    The first ranks the distinct keys. The second sorts rank × length + position, which breaks ties by position.
    """
    order = np.argsort(key)
    ordered = key[order]
    order[1:] += np.cumsum(ordered[1:] != ordered[:-1]) * len(key)
    return np.sort(order) % max(len(key), 1)


def digest(*parts: Any) -> str:
    """A short hash of arrays' bytes and other values' `repr`."""
    state = hashlib.sha256()
    for value in parts:
        state.update(np.ascontiguousarray(value).data if isinstance(value, np.ndarray) else repr(value).encode())
    return state.hexdigest()[:24]


def categorical(codes: Any, levels: Any) -> pd.Categorical:
    """Its categories are text, which anndata can save."""
    return pd.Categorical.from_codes(codes, pd.Index(list(levels)).astype(str))
