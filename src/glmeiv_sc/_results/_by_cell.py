"""A result's matrices in `obsm`, whose columns only its entry in `uns` can name.

They follow their cells into any subset. But `mudata.concat` stacks the matrices of several screens and keeps one entry,
under which the other screens' columns would get wrong names. So the entry has a digest of each of its own rows.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._types import Array


def _row_digests(matrix: Any) -> Array:
    """Sorted, and without the empty rows. They are sums of whole numbers, so the order of the entries cannot matter."""
    rows = sparse.csr_matrix(matrix)
    bits = rows.data.astype(np.float32).view(np.uint32).astype(np.uint64)
    column_hashes = pd.util.hash_array(np.arange(1, rows.shape[1] + 1))
    digests = sparse.csr_matrix((bits, rows.indices, rows.indptr), rows.shape) @ column_hashes
    return np.sort(digests[digests != 0])


def with_row_digests(entry: dict[str, Any], by_cell: Mapping[str, Any]) -> dict[str, Any]:
    digests = {name: _row_digests(matrix) for name, matrix in by_cell.items() if sparse.issparse(matrix)}
    return entry | {"row_digests": digests} if digests else entry


def own_matrix(data: Any, key: str, name: str) -> Any:
    """One of a result's matrices. None if it is gone, or has rows that the result did not make."""
    matrix = data.obsm.get(f"{key}_{name}")
    stored = data.uns[key].get("row_digests", {}).get(name)
    if matrix is None or stored is None:
        return matrix
    digests, n_present = np.unique(_row_digests(matrix), return_counts=True)
    n_stored = np.searchsorted(stored, digests, "right") - np.searchsorted(stored, digests, "left")
    return matrix if (n_present <= n_stored).all() else None
