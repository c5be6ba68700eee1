"""How much each target changes the size of its cells.

Genes have a slope on depth, because large and small cells differ. That slope is learnt from cells that came in
different sizes, and need not hold for cells that a target has shrunk. So the slope runs over the size that a cell would
have had without its targets' shifts.
"""

from collections.abc import Callable, Iterator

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
    """Takes the values of these cells to what the design leaves of them."""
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

    matrix = LinearOperator((len(sizes),) * 2, normal_equations, dtype=float)
    shifts = cg(matrix, carried @ residuals(values), rtol=1e-6, maxiter=200, M=sparse.diags(1 / sizes))[0]
    return shifts, float(residuals(values - by_cell @ shifts).var())


def _groups_of_cells(comparison: Comparison) -> Iterator[Indices]:
    usable = (
        np.ones(comparison.screen.cells.n, bool) if comparison.controls.usable is None else comparison.controls.usable
    )
    for group in range(comparison.n_groups):
        yield np.flatnonzero(usable if comparison.groups is None else usable & (comparison.groups.codes == group))


def size_shifts(comparison: Comparison, depth: Floats) -> Floats:
    """For each cell, the change in its log depth that its targets make, as far as that is beyond chance."""
    controls, n_cells = comparison.controls, comparison.screen.cells.n
    design = comparison.screen.cells.design.extended(comparison.uptake or {})[0]
    groups = sorted(set(controls.library.targeting.values()))
    carried = incidence([own.called for own in comparison.call(groups)], n_cells).tocsc()
    found = np.zeros(n_cells)
    for group, cells in enumerate(_groups_of_cells(comparison)):
        among = carried[:, cells].tocsr()
        if not among.nnz:
            continue
        shifts, variance = _regress(np.log(depth[cells]), among, _residual_maker(design, cells))
        sizes = among.getnnz(axis=1)
        n_controls = len(cells) if controls.kind == "complement" else np.count_nonzero(among.getnnz(axis=0) == 0)
        if controls.kind == "complement":
            shifts -= np.median(shifts[sizes > 0])
        errors = np.sqrt(variance * (1 / np.maximum(sizes, 0.01) + 1 / max(n_controls, 0.01)))
        in_group = slice(None) if comparison.groups is None else comparison.groups.codes == group
        found[in_group] = (carried.T @ beyond_chance(shifts, errors))[in_group]
    return found
