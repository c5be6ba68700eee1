"""From posteriors to calls."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._messages import check_probability
from .._screen._counts import Counts
from .._types import Floats
from ._candidates import POSTERIOR_FLOOR


class Calls(NamedTuple):
    #: Cells × guides, of 0 and 1.
    matrix: sparse.csr_matrix
    #: The least posterior that was called.
    cutoff: float
    #: For each guide, the fewest UMIs that it was called on, or NaN.
    fewest_umis: Floats


@dataclass(frozen=True)
class CallingRule:
    min_posterior: float
    fdr: float | None
    min_umis: float | None

    def check(self, method: str) -> None:
        if not POSTERIOR_FLOOR <= self.min_posterior <= 1:
            raise ValueError(f"`min_posterior` must lie between {POSTERIOR_FLOOR} and 1, not {self.min_posterior!r}.")
        if self.fdr is not None:
            check_probability("fdr", self.fdr)
            if method not in ("pooled", "mixture"):
                raise ValueError(f"`fdr` needs posteriors, which method={method!r} lacks. Use 'pooled' or 'mixture'.")
            if self.min_posterior != 0.5:
                raise ValueError("Give `min_posterior` or `fdr`, not both.")

    def _cutoff(self, posteriors: Floats) -> float:
        """The least posterior that is called. Tied entries are called together or not at all.

        The expected false share of some calls is the mean of 1 − posterior over them.
        """
        if self.fdr is None:
            return self.min_posterior
        levels, sizes = np.unique(posteriors.astype(float), return_counts=True)
        levels = levels[::-1]
        sizes = sizes[::-1]
        n_false = np.cumsum(sizes * (1 - levels))
        allowed = levels[n_false <= self.fdr * np.cumsum(sizes)]
        return float(allowed[-1]) if len(allowed) else np.inf

    def apply(self, posterior: sparse.csr_matrix, guides: Counts, are_counts: bool) -> Calls:
        """By default a call needs one UMI, unless the guides' values are not counts."""
        min_umis = self.min_umis
        if min_umis is None:
            min_umis = 1 if are_counts else -np.inf
        entries = posterior.tocoo()
        umis = guides.at(posterior)
        has_enough = umis >= min_umis
        cutoff = self._cutoff(entries.data[has_enough])
        is_called = has_enough & (entries.data >= cutoff)
        rows = entries.row[is_called]
        columns = entries.col[is_called]
        fewest_umis = np.full(entries.shape[1], np.nan)
        np.fmin.at(fewest_umis, columns, umis[is_called])
        matrix = sparse.csr_matrix((np.ones(len(rows), np.int8), (rows, columns)), entries.shape)
        return Calls(matrix, cutoff, fewest_umis)
