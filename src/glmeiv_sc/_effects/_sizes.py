"""How much each target changes the size of its cells.

Genes have a slope on depth, because large and small cells differ. That slope is learnt from cells that came in
different sizes, and need not hold for cells that a target has shrunk. So the slope runs over the size that a cell would
have had without its targets' shifts.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from .._arrays import incidence
from .._comparison._comparison import Comparison
from .._statistics._design import BatchDesign
from .._types import Floats, Indices
from ._plain import beyond_chance

#: Settles what the cells cannot, such as a shift that all targets have when there are no controls.
_RIDGE = 0.01


def _residual_maker(design: BatchDesign, cells: Indices) -> Callable[[Floats], Floats]:
    """The function that takes the values of these cells to what the design leaves of them."""
    batch = design.batch[cells]
    sizes = np.maximum(np.bincount(batch), 1)

    def within_batches(values: Floats) -> Floats:
        return values - (np.bincount(batch, values) / sizes)[batch]

    covariates = np.reshape([within_batches(column[cells]) for column in design.others], (-1, len(cells)))
    inverse = np.linalg.pinv(covariates @ covariates.T, 1e-9, hermitian=True)

    def residuals(values: Floats) -> Floats:
        values = within_batches(values)
        return values - (inverse @ (covariates @ values)) @ covariates

    return residuals


def _regress(values: Floats, carried: sparse.csr_matrix, residuals: Callable[[Floats], Floats]) -> tuple[Floats, float]:
    """The coefficients of all targets at once, beside the design, and the variance that is left."""
    sizes = np.maximum(carried.getnnz(axis=1), 1)
    by_cell = carried.T.tocsr()

    def normal_equations(shifts: Floats) -> Floats:
        return carried @ residuals(by_cell @ shifts) + _RIDGE * shifts

    matrix = LinearOperator((len(sizes), len(sizes)), normal_equations, dtype=float)
    shifts, _ = cg(matrix, carried @ residuals(values), rtol=1e-6, maxiter=200, M=sparse.diags(1 / sizes))
    return shifts, float(residuals(values - by_cell @ shifts).var())


def _shifts_of_targets(
    log_depth: Floats, carried: sparse.csr_matrix, residuals: Callable[[Floats], Floats], has_control_cells: bool
) -> Floats:
    """Each target's shift in log depth, as far as it is beyond chance. `carried` is targets × cells."""
    shifts, variance = _regress(log_depth, carried, residuals)
    n_carriers = carried.getnnz(axis=1)
    if has_control_cells:
        n_controls = int(np.count_nonzero(carried.getnnz(axis=0) == 0))
    else:
        # All cells are then the controls, and the usual target is taken to change nothing.
        n_controls = len(log_depth)
        shifts -= np.median(shifts[n_carriers > 0])
    errors = np.sqrt(variance * (1 / np.maximum(n_carriers, 0.01) + 1 / max(n_controls, 0.01)))
    return beyond_chance(shifts, errors)


def size_shifts(comparison: Comparison, depth: Floats) -> Floats:
    """For each cell, the change in its log depth that its targets make. Each group of cells is judged by itself."""
    controls = comparison.controls
    n_cells = comparison.screen.cells.n
    design = comparison.screen.cells.design.extended(comparison.uptake or {})[0]
    targets = sorted(set(controls.library.targeting.values()))
    carried = incidence([candidates.called for candidates in comparison.call(targets)], n_cells).tocsc()

    of_cells = np.zeros(n_cells)
    for group in range(comparison.n_groups):
        in_group = np.ones(n_cells, bool) if comparison.groups is None else comparison.groups.codes == group
        cells = np.flatnonzero(in_group if controls.usable is None else in_group & controls.usable)
        carried_here = carried[:, cells].tocsr()
        if carried_here.nnz:
            residuals = _residual_maker(design, cells)
            shifts = _shifts_of_targets(np.log(depth[cells]), carried_here, residuals, controls.kind != "complement")
            of_cells[in_group] = (carried.T @ shifts)[in_group]
    return of_cells
