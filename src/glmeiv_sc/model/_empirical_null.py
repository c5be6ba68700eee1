"""How much more z-scores vary on negative controls than the model says.

Cells that share a guide can share an ancestor or an off-target effect, so the excess acts on the biological
part of a gene's variance, and grows with the cells per guide when it is common to all of them:

    var(z) = (1 + a + b × share + c × share × cells per guide) × gene's own factor

with a, b, c ≥ 0. `share` is that biological part, mean / (mean + size). Some genes are more heritable than
others, so each has a factor, shrunk toward 1 as far as the genes' spread warrants.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .._types import Floats, Indices, Marks

# A control with a real effect must not widen everything: z² counts up to this many times its fitted variance.
_CAP = 16.0


class Tests(NamedTuple):
    gene: Indices
    z: Floats
    share: Floats
    cells_per_guide: Floats

    def take(self, rows: Marks) -> "Tests":
        return Tests(self.gene[rows], self.z[rows], self.share[rows], self.cells_per_guide[rows])

    @property
    def terms(self) -> Floats:
        return np.column_stack([np.ones(len(self.z)), self.share, self.share * self.cells_per_guide / 100])


class Excess(NamedTuple):
    coefficients: Floats
    by_gene: Floats

    def widening(self, tests: Tests) -> Floats:
        """The factor, at least 1, by which each test's error is widened."""
        return np.sqrt(np.maximum((1 + tests.terms @ self.coefficients) * self.by_gene[tests.gene], 1.0))


def fit_excess(controls: Tests, n_genes: int) -> Excess:
    terms, trend = controls.terms, np.full(len(controls.z), max(np.median(controls.z**2) / 0.455, 1.0))
    for _ in range(10):
        squares = np.minimum(controls.z**2, _CAP * trend)
        coefficients = nnls(terms / trend[:, None], (squares - 1) / trend)[0]
        trend = 1 + terms @ coefficients

    counts, sums = (np.bincount(controls.gene, weights, n_genes) for weights in (None, squares / trend))
    seen = counts > 0
    # A mean of k squared normals has variance 2 / k. What the genes' means show beyond that is their own.
    spread = np.average((sums[seen] / counts[seen] - 1) ** 2 - 2 / counts[seen], weights=counts[seen] ** 2)
    prior_count = 2 + 2 / max(spread, 1e-9)
    return Excess(coefficients, (prior_count + sums) / (prior_count + counts - 2))
