"""Counts as residuals: what is left of them once the control cells' regression on the design is taken out."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._comparison._comparison import Comparison
from .._types import Floats, Indices

#: No single count moves a cell further than this many standard deviations.
_CAP = 6.0
#: The negative binomial α for which the counts' variance is made constant.
_TYPICAL_DISPERSION = np.float32(0.1)
#: Standardising never divides a gene's residuals by the root of less than this.
MIN_VARIANCE = 0.09


def stabilised(counts: Floats) -> Floats:
    """arcsinh √(αy): counts on a scale where their variance hardly depends on their mean."""
    return np.arcsinh(np.sqrt(_TYPICAL_DISPERSION * counts, dtype=np.float32))


class BaselineFit(NamedTuple):
    #: Columns of the design × genes.
    coefficients: Floats
    #: The standard deviation of each gene's residuals in the controls.
    spread: Floats

    def take(self, genes: Indices) -> "BaselineFit":
        return BaselineFit(self.coefficients[:, genes], self.spread[genes])


class Baseline:
    """What a control cell's batch, covariates and depth predict of its stabilised counts."""

    def __init__(self, batch: Indices, covariates: Floats, controls: Indices) -> None:
        """`covariates` is cells × columns, and `controls` are places among those cells."""
        n_cells = len(batch)
        n_batches = int(batch.max()) + 1
        in_batch = sparse.csr_matrix((np.ones(n_cells), (np.arange(n_cells), batch)), (n_cells, n_batches))
        self._design = sparse.hstack([in_batch, np.ones((n_cells, 1)), covariates], "csr")
        self._controls = self._design[controls]
        # A batch with a control cell or two borrows from the others.
        ridge = np.r_[np.full(n_batches, 0.5), 1e-6, np.full(covariates.shape[1], 0.01)]
        self._inverse = np.linalg.inv((self._controls.T @ self._controls).toarray() + np.diag(ridge))
        leverage = np.ravel(self._controls.multiply(self._controls @ self._inverse).sum(axis=1))
        self._left_out = (1 / np.maximum(1 - leverage, 0.05)).astype(np.float32)[:, None]

    def fit(self, counts: Floats) -> tuple[Floats, BaselineFit]:
        """The residuals of the controls × genes `counts`, each from the fit without its own cell, and the fit."""
        values = stabilised(counts)
        coefficients = self._inverse @ (self._controls.T @ values)
        residuals = (values - (self._controls @ coefficients).astype(np.float32)) * self._left_out
        # A gene that no control has is given the spread of two stray UMIs.
        spread = np.sqrt((residuals**2).mean(axis=0) + 0.2 / len(values))
        fit = BaselineFit(coefficients.astype(np.float32), spread.astype(np.float32))
        return np.clip(residuals / spread, -_CAP, _CAP), fit

    def residuals(self, cells: Indices, counts: Floats, fit: BaselineFit) -> Floats:
        predicted = self._design[cells].astype(np.float32) @ fit.coefficients
        return np.clip((stabilised(counts) - predicted) / fit.spread, -_CAP, _CAP)

    def influence(self, cells: Indices, weights: Floats) -> Floats:
        """Each control's part in the prediction of a weighted mean of cells."""
        return self._controls @ (self._inverse @ (self._design[cells].T @ weights))


def make_baseline(comparison: Comparison, depth: Floats, cells: Indices, controls: Indices) -> Baseline:
    """For these cells of the screen, which have this `depth`. The `controls` are places among them."""
    design = comparison.screen.cells.design
    log_depth = np.log(depth / np.median(depth[controls]))
    covariates = np.vstack([design.others[:, cells], log_depth, log_depth**2]).T
    return Baseline(design.batch[cells], covariates, controls)
