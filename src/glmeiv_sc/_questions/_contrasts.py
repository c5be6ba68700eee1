"""Each target against its controls, for any values of the cells: sums with the weights that genes have."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._arrays import incidence
from .._effects._kernels._propensity import CellLists
from .._effects._plan import DefaultPlan
from .._types import Array, Floats, Indices, Marks


class Contrasts:
    """A cell's weight e is its chance t of carrying the target, less its propensity π. Cells are in the plan's order.

    A plain control has t = 0 and a π that is linear in the design, so all targets share the controls' sums.
    """

    def __init__(self, plan: DefaultPlan) -> None:
        self.plan, self.fitted, self.cells = plan, plan.propensities, plan.population.cells
        self.n_controls, self.n_members = plan.population.n_controls, plan.population.n_members
        self.batches = incidence(self.cells.batch[:, None].astype(np.int32), plan.population.n_batches)
        own = self.fitted.candidates
        self.e = own.chance - own.propensity
        self.owners = np.repeat(np.arange(len(own.starts) - 1), np.diff(own.starts))

    def _listed(self, lists: CellLists, values: Array) -> sparse.csr_matrix:
        shape = len(lists.starts) - 1, len(self.cells.batch)
        return sparse.csr_matrix((values, lists.cells.astype(np.int32), lists.starts), shape)

    def of_candidates(self, weights: Array) -> sparse.csr_matrix:
        """Targets × cells."""
        return self._listed(self.fitted.candidates, weights)

    def total(self, values: Floats) -> Floats:
        """Over each target's candidates."""
        return np.bincount(self.owners, values, len(self.fitted.levels)).astype(float)

    @cached_property
    def design(self) -> sparse.csr_matrix:
        return sparse.hstack([self.batches, sparse.csr_matrix(self.cells.covariates)], "csr")

    @cached_property
    def coefficients(self) -> Floats:
        """Of π, as targets × the design's columns."""
        return np.hstack([self.fitted.levels, self.fitted.slopes])

    @cached_property
    def apart(self) -> sparse.csr_matrix:
        """Targets × cells: e, where it is not that of a plain control."""
        return self.of_candidates(self.e) + self._listed(self.fitted.taken, self.fitted.taken.propensity)

    def scores(self, values: Floats) -> Floats:
        """Σe × value, as targets × columns."""
        base = slice(self.n_controls)
        return self.apart @ values - self.coefficients @ (self.design[base].T @ values[base])

    def overlaps(self) -> Floats:
        """Targets × targets: the correlation of their scores, if nothing has an effect."""
        design, coefficients = self.design[: self.n_controls], self.coefficients
        mixed = (self.apart[:, : self.n_controls] @ design) @ coefficients.T
        products = (self.apart @ self.apart.T).toarray() - mixed - mixed.T
        products += coefficients @ ((design.T @ design) @ coefficients.T)
        size = np.sqrt(np.maximum(products.diagonal(), 1e-100))
        return products / size / size[:, None]

    def over_controls(self, values: Floats, by_batch: Floats) -> Floats:
        """Over each target's plain controls, with a weight for each target and batch."""
        taken, base = self.fitted.taken, slice(self.n_controls)
        weights = by_batch[np.repeat(np.arange(len(by_batch)), np.diff(taken.starts)), self.cells.batch[taken.cells]]
        return by_batch @ (self.batches[base].T @ values[base]) - self._listed(taken, weights) @ values

    @cached_property
    def _pooled_apart(self) -> sparse.csr_matrix:
        """Against all other cells a candidate is a control too, so next to nothing is left of this."""
        own, taken = self.fitted.candidates, self.fitted.taken
        return self.of_candidates(own.share * (1 - own.share)) - self._listed(taken, taken.share * (1 - taken.share))

    def over_pool(self, values: Floats) -> Floats:
        """Over all of each pair's cells, with the variance of being the target's as a batch's weight."""
        shares, base = self.fitted.shares, slice(self.n_controls)
        return (shares * (1 - shares)) @ (self.batches[base].T @ values[base]) + self._pooled_apart @ values

    def control_power(self, power: int) -> Floats:
        """Σ(−π)^power over each target's plain controls. The batches' shares give its shape, and Σe² its size."""
        ones, shares = np.ones((len(self.cells.batch), 1)), self.fitted.shares
        square = np.maximum(self.total(self.e * self.fitted.candidates.chance - self.e**2), 0)
        second, wanted = (self.over_controls(ones, own)[:, 0] for own in (shares**2, (-shares) ** power))
        return wanted * (square / np.maximum(second, 1e-100)) ** (power / 2)

    def regression(self, values: Floats, rows: Indices, used: Marks | bool = True) -> Floats:
        """The design's columns × those of the `values`, which are of the cells in `rows`. `used` marks covariates."""
        batches, x = self.batches[rows], self.cells.covariates[rows] * used
        sizes = np.maximum(np.ravel(batches.sum(axis=0)), 1)[:, None]
        centres, totals = batches.T @ x / sizes, batches.T @ values
        means = (totals.toarray() if sparse.issparse(totals) else totals) / sizes
        x = x - batches @ centres
        slopes = np.linalg.lstsq(x.T @ x, x.T.astype(values.dtype) @ values, rcond=1e-9)[0]
        return np.vstack([means - centres @ slopes, slopes])

    def explained(self, coefficients: Floats, rows: Indices | slice) -> Floats:
        n_batches, x = self.batches.shape[1], self.cells.covariates[rows].astype(coefficients.dtype)
        return coefficients[self.cells.batch[rows]] + np.dot(x, coefficients[n_batches:])
