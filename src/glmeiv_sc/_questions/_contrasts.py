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
        population = plan.population
        self.plan = plan
        self.propensities = plan.propensities
        self.candidates = plan.propensities.candidates
        self.cells = population.cells
        self.n_cells = len(self.cells.batch)
        self.n_members = population.n_members
        self.n_controls = population.n_controls
        #: The controls come first among the cells.
        self.controls = slice(self.n_controls)
        #: Cells × batches of 0 and 1.
        self.batches = incidence(self.cells.batch[:, None].astype(np.int32), population.n_batches)
        #: For each candidate, its weight e and the place of its target.
        self.weight = self.candidates.chance - self.candidates.propensity
        self.target_of = _owners(self.candidates)

    def _as_matrix(self, lists: CellLists, values: Array) -> sparse.csr_matrix:
        shape = len(lists.starts) - 1, self.n_cells
        return sparse.csr_matrix((values, lists.cells.astype(np.int32), lists.starts), shape)

    def of_candidates(self, values: Array) -> sparse.csr_matrix:
        """Targets × cells, from a value for each candidate."""
        return self._as_matrix(self.candidates, values)

    def total(self, values: Floats) -> Floats:
        """The sum over each target's candidates."""
        return np.bincount(self.target_of, values, len(self.propensities.by_batch.levels)).astype(float)

    @cached_property
    def design(self) -> sparse.csr_matrix:
        """Cells × the batches and then the covariates."""
        return sparse.hstack([self.batches, sparse.csr_matrix(self.cells.covariates)], "csr")

    @cached_property
    def coefficients(self) -> Floats:
        """Those of π, as targets × the design's columns."""
        return np.hstack([self.propensities.by_batch.levels, self.propensities.slopes])

    @cached_property
    def departures(self) -> sparse.csr_matrix:
        """Targets × cells: what must be added to a plain control's weight, −π, to give e."""
        taken = self.propensities.taken
        return self.of_candidates(self.weight) + self._as_matrix(taken, taken.propensity)

    def scores(self, values: Floats) -> Floats:
        """Σ e × value, as targets × columns."""
        by_design = self.design[self.controls].T @ values[self.controls]
        return self.departures @ values - self.coefficients @ by_design

    def overlaps(self) -> Floats:
        """Targets × targets: the correlation of their scores if nothing has an effect, which is that of their e."""
        design = self.design[self.controls]
        mixed = (self.departures[:, self.controls] @ design) @ self.coefficients.T
        products = (self.departures @ self.departures.T).toarray() - mixed - mixed.T
        products += self.coefficients @ ((design.T @ design) @ self.coefficients.T)
        lengths = np.sqrt(np.maximum(products.diagonal(), 1e-100))
        return products / lengths / lengths[:, None]

    def _controls_by_batch(self, values: Floats) -> Floats:
        return self.batches[self.controls].T @ values[self.controls]

    def over_controls(self, values: Floats, by_batch: Floats) -> Floats:
        """The sum over each target's plain controls, with a weight for each target and batch."""
        taken = self.propensities.taken
        weights = by_batch[_owners(taken), self.cells.batch[taken.cells]]
        return by_batch @ self._controls_by_batch(values) - self._as_matrix(taken, weights) @ values

    @cached_property
    def _pool_departures(self) -> sparse.csr_matrix:
        """Against all other cells a candidate is a control too, so next to nothing is left of this."""
        taken = self.propensities.taken
        added = self.of_candidates(self.candidates.share * (1 - self.candidates.share))
        return added - self._as_matrix(taken, taken.share * (1 - taken.share))

    def over_pool(self, values: Floats) -> Floats:
        """The sum over all of each pair's cells. A cell counts s(1 − s), with s the target's share of its batch."""
        shares = self.propensities.by_batch.shares
        return (shares * (1 - shares)) @ self._controls_by_batch(values) + self._pool_departures @ values

    def control_power(self, power: int) -> Floats:
        """Σ(−π)^power over each target's plain controls. The batches' shares give its shape, and Σπ² its size.

        The weights are orthogonal to π, so Σe² = Σet over all cells. That gives Σπ² from the candidates alone.
        """
        ones = np.ones((self.n_cells, 1))
        shares = self.propensities.by_batch.shares
        sum_of_squares = np.maximum(self.total(self.weight * self.candidates.chance - self.weight**2), 0)
        squared_shares = self.over_controls(ones, shares**2).ravel()
        powered_shares = self.over_controls(ones, (-shares) ** power).ravel()
        return powered_shares * (sum_of_squares / np.maximum(squared_shares, 1e-100)) ** (power / 2)

    def regression(self, values: Floats, rows: Indices, used: Marks | bool = True) -> Floats:
        """Least squares of the `values`, which are of the cells in `rows`, on the batches and the `used` covariates.

        The result is the design's columns × those of the values. The slopes are fitted within batches.
        """
        batches = self.batches[rows]
        covariates = self.cells.covariates[rows] * used
        sizes = np.maximum(np.ravel(batches.sum(axis=0)), 1)[:, None]
        centres = batches.T @ covariates / sizes
        totals = batches.T @ values
        if sparse.issparse(totals):
            totals = totals.toarray()
        centred = covariates - batches @ centres
        slopes, *_ = np.linalg.lstsq(centred.T @ centred, centred.T.astype(values.dtype) @ values, rcond=1e-9)
        levels = totals / sizes - centres @ slopes
        return np.vstack([levels, slopes])

    def explained(self, coefficients: Floats, rows: Indices | slice = slice(None)) -> Floats:
        """The fitted values of a `regression`."""
        levels, slopes = np.split(coefficients, [self.batches.shape[1]])
        covariates = self.cells.covariates[rows].astype(coefficients.dtype)
        return levels[self.cells.batch[rows]] + np.dot(covariates, slopes)


def _owners(lists: CellLists) -> Indices:
    """For each listed cell, the place of its target."""
    sizes = np.diff(lists.starts)
    return np.repeat(np.arange(len(sizes)), sizes)
