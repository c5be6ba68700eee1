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


class OtherTargets:
    """A regression on the library's strong targets, within the design. It has none where genes get no such terms."""

    def __init__(self, contrasts: Contrasts) -> None:
        population, own, n = contrasts.plan.population, contrasts.fitted.candidates, contrasts.n_controls
        starts, cells = population.carriers
        shape = len(starts) - 1, len(contrasts.cells.batch)
        marks = sparse.csr_matrix((1.0 * (cells < n), cells.astype(np.int32), starts), shape)
        #: The library's targets × cells.
        self.marks = marks[: -1 if population.keeps_terms else 0]
        self._contrasts, self._usual = contrasts, contrasts.regression(self.marks.T.tocsr()[:n], np.arange(n)).T
        self._in_design = (self.marks @ contrasts.design).toarray()
        self._sizes = np.ravel(self.marks.sum(axis=1)) - (self._usual * self._in_design).sum(axis=1) + 1e-6
        at = np.flatnonzero(own.term >= 0)
        shape = len(own.starts) - 1, self.marks.shape[0]
        self._own = sparse.csc_matrix((contrasts.e[at], (contrasts.owners[at], own.term[at])), shape)

    def share_of(self, values: Floats, variances: Floats) -> Floats:
        """Of `Contrasts.scores`, for columns that are each an outcome."""
        base = slice(self._contrasts.n_controls)
        of_marks, of_design = self.marks @ values, self._contrasts.design[base].T @ values[base]
        return np.hstack(
            [self.share_of_sums(of_marks[:, [k]], of_design[:, [k]], own, 1) for k, own in enumerate(variances)]
        )

    def share_of_sums(self, of_marks: Floats, of_design: Floats, variance: float, freedom: float) -> Floats:
        """For columns that are one outcome, with this `variance` in all and so many degrees of `freedom`.

        The largest effects are fitted first, since they make the others look changed.
        """
        left = sums = of_marks - self._usual @ of_design
        strong: Indices = np.empty(0, int)
        effects = sums[:0]
        for _ in range(MAX_ROUNDS):
            z = (np.sqrt((left**2).sum(axis=1) / (self._sizes * variance + 1e-100)) - 1) * np.sqrt(2 * freedom)
            z[strong] = 0
            if not (new := np.flatnonzero(z > max(rules.STRONG, z.max(initial=0) / 2))).size:
                break
            strong = np.r_[strong, new]
            products = (self.marks @ self.marks[strong].T).toarray() - self._usual @ self._in_design[strong].T
            effects = np.linalg.solve(products[strong] + np.eye(len(strong)), sums[strong])
            left = sums - products @ effects
        return np.asarray(self._contrasts.scores(self.marks[strong].T.tocsr()) - self._own[:, strong]) @ effects
