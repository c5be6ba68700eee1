"""What the other targets in a target's cells add to its score, for outcomes other than genes.

Among cells with as many guides, those with one target have fewer of the others. So where some targets move an outcome
strongly, all the rest would seem to move it the other way. Genes are kept from that by the terms of their own fit.
"""

import numpy as np
from scipy import sparse

from .._effects._plain import MAX_ROUNDS
from .._statistics import _rules as rules
from .._types import Floats, Indices
from ._contrasts import Contrasts


def _carriers(contrasts: Contrasts) -> sparse.csr_matrix:
    """The library's targets × cells, with 1 for a carrier among the controls."""
    population = contrasts.plan.population
    starts, cells = population.carriers
    is_control = cells < contrasts.n_controls
    shape = len(starts) - 1, contrasts.n_cells
    carriers = sparse.csr_matrix((is_control.astype(float), cells.astype(np.int32), starts), shape)
    # The last list is of the cells without any target.
    return carriers[:-1] if population.keeps_terms else carriers[:0]


class OtherTargets:
    """A regression on the library's strong targets, within the design. It has none where genes get no such terms."""

    def __init__(self, contrasts: Contrasts) -> None:
        self._contrasts = contrasts
        self.carriers = _carriers(contrasts)
        # Each target's regression on the design, its products with the design, and its residual sum of squares.
        controls = np.arange(contrasts.n_controls)
        self._coefficients = contrasts.regression(self.carriers.T.tocsr()[contrasts.controls], controls).T
        self._with_design = (self.carriers @ contrasts.design).toarray()
        n_carriers = np.ravel(self.carriers.sum(axis=1))
        self._information = n_carriers - (self._coefficients * self._with_design).sum(axis=1) + 1e-6
        # What a tested target's score has of its own term is its effect, and stays.
        terms = contrasts.candidates.term
        has_term = terms >= 0
        places = contrasts.target_of[has_term], terms[has_term]
        shape = len(contrasts.candidates.starts) - 1, self.carriers.shape[0]
        self._of_itself = sparse.csc_matrix((contrasts.weight[has_term], places), shape)

    def share_of(self, values: Floats, variances: Floats) -> Floats:
        """The other targets' share of `Contrasts.scores`, for columns that are each an outcome."""
        controls = self._contrasts.controls
        by_carriers = self.carriers @ values
        by_design = self._contrasts.design[controls].T @ values[controls]
        shares = [
            self.share_of_sums(by_carriers[:, [outcome]], by_design[:, [outcome]], variance, freedom=1)
            for outcome, variance in enumerate(variances)
        ]
        return np.hstack(shares)

    def share_of_sums(self, by_carriers: Floats, by_design: Floats, variance: float, freedom: float) -> Floats:
        """The same for columns that are one outcome, with this `variance` in all and so many degrees of `freedom`.

        The largest effects are fitted first, since they make the others look changed.
        """
        sums = by_carriers - self._coefficients @ by_design
        unexplained = sums
        strong: Indices = np.empty(0, int)
        effects = sums[:0]
        for _ in range(MAX_ROUNDS):
            # Fisher's normal score of a χ².
            mean_square = (unexplained**2).sum(axis=1) / (self._information * variance + 1e-100)
            z = (np.sqrt(mean_square) - 1) * np.sqrt(2 * freedom)
            z[strong] = 0
            newly_strong = np.flatnonzero(z > max(rules.STRONG, z.max(initial=0) / 2))
            if not newly_strong.size:
                break
            strong = np.r_[strong, newly_strong]
            n_together = (self.carriers @ self.carriers[strong].T).toarray()
            products = n_together - self._coefficients @ self._with_design[strong].T
            effects = np.linalg.solve(products[strong] + np.eye(len(strong)), sums[strong])
            unexplained = sums - products @ effects
        exposure = self._contrasts.scores(self.carriers[strong].T.tocsr()) - self._of_itself[:, strong]
        return np.asarray(exposure) @ effects
