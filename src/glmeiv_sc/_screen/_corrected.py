"""Telling counts that were corrected for ambient RNA from normalised or logged values. Both have fractions."""

import numpy as np
from scipy import sparse

#: A correction leaves at least this much of a typical UMI, and the genes at least this much of a Poisson's variance.
_LEFT = 0.6


def _keeps_the_unit(matrix: sparse.csr_matrix) -> bool:
    """Whether rows whose equal counts stayed equal are still about one UMI apart, as they are not once rescaled."""
    rows = [row for row in np.split(matrix.data.astype(float), matrix.indptr[1:-1]) if len(row)]
    n_fractions, n_distinct = (sum(len(own(row[row % 1 > 0])) for row in rows) for own in (np.asarray, np.unique))
    if n_distinct > 0.7 * n_fractions:
        return True
    gaps = [own for row in rows if len(own := np.diff(np.unique(row)))]
    units = np.array([own.min() for own in gaps] or [0])
    is_even = [np.allclose(own / own.min(), np.round(own / own.min()), atol=0.02) for own in gaps]
    is_less = np.median([row.min() for row in rows]) <= 1 and np.mean((units > 1.001) & (units % 1 > 0.001)) < 0.1
    return bool(np.median(units) >= _LEFT and is_less and np.mean(is_even) > 0.9)


def look_corrected(cells: sparse.csr_matrix) -> bool:
    """From a few hundred cells, whose values are finite and not negative."""
    cells = sparse.csr_matrix(cells, dtype=float)
    with np.errstate(over="ignore", invalid="ignore"):
        for own in (cells, cells.expm1(), (cells * np.log(2)).expm1()):
            if (sums := np.ravel(own.sum(axis=1)))[sums > 0].std() < 0.02 * sums.mean():
                return False
    means = np.ravel(cells.mean(axis=0))
    best = np.argsort(-means)[: min(20, np.count_nonzero(means))]
    if np.median(cells[:, best].toarray().var(axis=0) / means[best]) < _LEFT:
        return False
    return _keeps_the_unit(cells) and _keeps_the_unit(cells.T.tocsr())
