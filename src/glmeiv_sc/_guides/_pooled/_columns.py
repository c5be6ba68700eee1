"""The covariates of the pooled model's two log-linear regressions, of the noise and of the signal."""

from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats, Indices

_MAX_STEP = 1.5


class Columns(NamedTuple):
    """An intercept, an indicator for each batch but the first, and the others. Coefficients come in that order."""

    batch: Indices
    #: Columns × cells.
    others: Floats

    def take(self, cells: Indices) -> "Columns":
        return Columns(self.batch[cells], self.others[:, cells])

    def predict(self, coefficients: Floats) -> Floats:
        n_batches = len(coefficients) - len(self.others)
        levels = coefficients[0] + np.r_[0, coefficients[1:n_batches]]
        if not len(self.others):
            return levels[self.batch]
        return levels[self.batch] + coefficients[n_batches:] @ self.others

    def newton_step(self, n_batches: int, scores: Floats, information: Floats) -> Floats:
        """A bounded step, given each cell's score and information. A ridge of 1 keeps a rare batch near the others.

        The batches' own part of the curvature is diagonal, so they are eliminated first and solved for last.
        """

        def by_batch(values: Floats) -> Array:
            return np.bincount(self.batch, values, n_batches)[1:]

        dense = np.vstack([np.ones(len(scores)), self.others])
        weighted = dense * information
        batch_scores = by_batch(scores)
        cross = np.array([by_batch(row) for row in weighted])
        # The intercept's row has each batch's own information.
        inverse = 1 / (cross[0] + 1)
        curvature = weighted @ dense.T + np.eye(len(dense)) - cross * inverse @ cross.T
        dense_step = np.linalg.solve(curvature, dense @ scores - cross @ (inverse * batch_scores))
        batch_step = inverse * (batch_scores - dense_step @ cross)
        return np.clip(np.r_[dense_step[0], batch_step, dense_step[1:]], -_MAX_STEP, _MAX_STEP)
