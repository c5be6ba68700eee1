"""Telling counts that were corrected for ambient RNA from normalised or logged values. Both have fractions."""

import numpy as np
from scipy import sparse

from .._types import Floats
from ._rescaled import look_logged

#: A correction leaves at least this much of a typical UMI, and the genes at least this much of a Poisson's variance.
_LEAST_LEFT = 0.6
#: Where more than this share of the fractions differ, equal counts did not stay equal.
_MOSTLY_DISTINCT = 0.7
#: Normalised cells have totals whose coefficient of variation is below this.
_EQUAL_TOTALS = 0.02
#: The variance is judged on this many of the best expressed genes.
_N_TOP_GENES = 20


def _are_multiples_of_least(gaps: Floats) -> bool:
    multiples = gaps / gaps.min()
    return np.allclose(multiples, np.round(multiples), atol=0.02)


def _keeps_the_unit(matrix: sparse.csr_matrix) -> bool:
    """Whether rows whose equal counts stayed equal are still about one UMI apart, as they are not once rescaled."""
    rows = [row for row in np.split(matrix.data.astype(float), matrix.indptr[1:-1]) if len(row)]
    fractions_by_row = [row[row % 1 > 0] for row in rows]
    n_fractions = sum(len(fractions) for fractions in fractions_by_row)
    n_distinct = sum(len(np.unique(fractions)) for fractions in fractions_by_row)
    if n_distinct > _MOSTLY_DISTINCT * n_fractions:
        return True

    gaps_by_row = [np.diff(np.unique(row)) for row in rows]
    gaps_by_row = [gaps for gaps in gaps_by_row if len(gaps)]
    if not gaps_by_row:
        return False
    # A row's least gap is what one UMI has become in it.
    units = np.array([gaps.min() for gaps in gaps_by_row])
    is_scaled_up = (units > 1.001) & (units % 1 > 0.001)
    only_subtracts = np.median([row.min() for row in rows]) <= 1 and np.mean(is_scaled_up) < 0.1
    is_evenly_spaced = np.mean([_are_multiples_of_least(gaps) for gaps in gaps_by_row]) > 0.9
    return bool(np.median(units) >= _LEAST_LEFT and only_subtracts and is_evenly_spaced)


def _have_equal_totals(cells: sparse.csr_matrix) -> bool:
    """Whether the cells were scaled to one total, and then perhaps logged to base e or 2."""
    with np.errstate(over="ignore", invalid="ignore"):
        for unlogged in (cells, cells.expm1(), (cells * np.log(2)).expm1()):
            totals = np.ravel(unlogged.sum(axis=1))
            if totals[totals > 0].std() < _EQUAL_TOTALS * totals.mean():
                return True
    return False


def _vary_less_than_counts(cells: sparse.csr_matrix) -> bool:
    """A count's variance is at least its mean. That of a well expressed gene's logarithm is far below it."""
    means = np.ravel(cells.mean(axis=0))
    top_genes = np.argsort(-means)[: min(_N_TOP_GENES, np.count_nonzero(means))]
    variances = cells[:, top_genes].toarray().var(axis=0)
    return bool(np.median(variances / means[top_genes]) < _LEAST_LEFT)


def look_corrected(cells: sparse.csr_matrix) -> bool:
    """Judge a few hundred cells, whose values are finite and not negative."""
    cells = sparse.csr_matrix(cells, dtype=float)
    if _have_equal_totals(cells) or _vary_less_than_counts(cells) or look_logged(cells):
        return False
    return _keeps_the_unit(cells) and _keeps_the_unit(cells.T.tocsr())
