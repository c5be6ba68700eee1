"""Small tools for arrays and sparse matrices."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ._types import Array, Indices


def incidence(lists: Sequence[Sequence[int] | Indices] | Indices, n_columns: int) -> sparse.csr_matrix:
    """A 0/1 matrix with a row for each list."""
    if isinstance(lists, np.ndarray):
        ends = np.arange(len(lists) + 1) * lists.shape[1]
        return sparse.csr_matrix((np.ones(lists.size), lists.ravel(), ends), (len(lists), n_columns))
    ends = np.cumsum([0, *map(len, lists)])
    columns = np.concatenate([ends[:0], *lists]).astype(np.int32)
    return sparse.csr_matrix((np.ones(len(columns)), columns, ends), (len(lists), n_columns))


def place_rows(matrix: Any, rows: Indices, n_rows: int) -> sparse.csr_matrix:
    """Move row k of a sparse matrix to `rows[k]`."""
    found = matrix.tocoo()
    return sparse.csr_matrix((found.data, (rows.astype(np.int32)[found.row], found.col)), (n_rows, matrix.shape[1]))


def largest_in_rows(matrix: sparse.csr_matrix) -> tuple[Indices, Array]:
    """The first column that has each row's largest value, and that value. -1 and 0 for a row with none above 0."""
    matrix.sort_indices()
    largest = matrix.max(axis=1).toarray().ravel()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    winners = np.flatnonzero((matrix.data == largest[rows]) & (matrix.data > 0))
    winning_rows, firsts = np.unique(rows[winners], return_index=True)
    columns = np.full(matrix.shape[0], -1)
    columns[winning_rows] = matrix.indices[winners[firsts]]
    return columns, largest


def spans(starts: Indices, chosen: Indices) -> tuple[Indices, Indices]:
    """Of lists that lie end to end: the places of the chosen ones' items, and where each then starts."""
    sizes = starts[chosen + 1] - starts[chosen]
    ends = np.cumsum(np.r_[0, sizes])
    return np.arange(ends[-1]) + np.repeat(starts[chosen] - ends[:-1], sizes), ends


def stable_order(key: Array) -> Indices:
    """A stable argsort from two of numpy's vectorised sorts, which together beat its stable one."""
    order = np.argsort(key)
    ordered = key[order]
    order[1:] += np.cumsum(ordered[1:] != ordered[:-1]) * len(key)
    return np.sort(order) % max(len(key), 1)


def digest(*parts: Any) -> str:
    state = hashlib.sha256()
    for part in parts:
        state.update(np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else repr(part).encode())
    return state.hexdigest()[:24]


def categorical(codes: Any, levels: Any) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(list(levels)).astype(str))
