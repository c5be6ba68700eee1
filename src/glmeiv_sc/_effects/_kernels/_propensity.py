"""Every target's propensity at once: the least-squares fit of its chances on the design, among its pair's cells.

Those cells are the controls, with a few more and a few less. So the controls' sums are taken once, and each target
corrects them for its own few cells. Within batches the covariates are centred, which leaves only the slopes to solve.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats, Indices, Marks
from .._plain._gene import Cells

#: Settles the slopes of covariates that are constant among a pair's cells.
_RIDGE = 1e-6
_MAX_LEVERAGE = 0.5


class CellLists(NamedTuple):
    """Some cells for each target in turn. The fields after `starts` have a value for each cell in each list."""

    starts: Indices
    cells: Indices
    chance: Floats
    propensity: Floats
    #: The target's share of the cell's batch.
    share: Floats
    #: The strong term in the cell's mean that would be the target's own, or -1.
    term: Indices
    #: A factor on the cell's depth, for this target alone.
    stretch: Floats


class ByBatch(NamedTuple):
    """Each field is targets × batches."""

    #: π where the covariates are 0.
    levels: Floats
    #: The target's share s of the batch's cells, and s(1 − s).
    shares: Floats
    in_pool: Floats


class Propensities(NamedTuple):
    #: The cells that may carry the target.
    candidates: CellLists
    #: The controls that are no plain ones for the target: they are among its candidates, or are left out.
    taken: CellLists
    by_batch: ByBatch
    by_batch_in_singles: ByBatch
    #: For each target, Σs(1 − s) over all controls.
    controls_in_pool: Floats
    #: Targets × columns.
    slopes: Floats
    #: For each target, a typical control's π.
    control_step: Floats
    #: For each target, the share of a residual's variance that the gene's own fit takes.
    leverage: Floats
    #: For each target, whether any of its cells has a control in its batch.
    has_controls: Marks


class Listed(NamedTuple):
    """Cells, each with its target."""

    targets: Indices
    cells: Indices

    def take(self, entries: Indices | Marks) -> "Listed":
        return Listed(self.targets[entries], self.cells[entries])

    def followed_by(self, other: "Listed") -> "Listed":
        return Listed(np.r_[self.targets, other.targets], np.r_[self.cells, other.cells])


class _Design(NamedTuple):
    """The design's sums over each pair's cells. Each field has targets first."""

    #: The cells of each batch.
    sizes: Array
    #: Columns × batches: the covariates' means.
    centres: Floats
    #: Columns × columns: Σxx' about those means.
    scatter: Floats


def _by_batch(cells: Cells, shape: tuple[int, int], listed: Listed, values: Floats) -> Array:
    """The sums of the listed cells' values, in the `shape` of targets × batches."""
    n_targets, n_batches = shape
    places = listed.targets * n_batches + cells.batch[listed.cells]
    return np.bincount(places, values, n_targets * n_batches).reshape(shape)


def _design_sums(cells: Cells, n_controls: int, shape: tuple[int, int], changed: Listed) -> _Design:
    """A `changed` cell is taken from the controls if it is one of them, and is otherwise added to them."""
    n_targets, n_batches = shape
    n_columns = cells.covariates.shape[1]
    control_batch = cells.batch[:n_controls]
    of_controls = cells.covariates[:n_controls]
    of_changed = cells.covariates[changed.cells]
    sign = np.where(changed.cells < n_controls, -1.0, 1.0)

    sizes = np.bincount(control_batch, minlength=n_batches) + _by_batch(cells, shape, changed, sign)
    per_cell = 1 / np.maximum(sizes, 1)
    centres = np.empty((n_targets, n_columns, n_batches))
    products = np.empty((n_targets, n_columns, n_columns))
    for column in range(n_columns):
        signed = sign * of_changed[:, column]
        sums = np.bincount(control_batch, of_controls[:, column], n_batches) + _by_batch(cells, shape, changed, signed)
        centres[:, column] = sums * per_cell
        for other in range(column + 1):
            correction = np.bincount(changed.targets, signed * of_changed[:, other], n_targets)
            products[:, column, other] = of_controls[:, column] @ of_controls[:, other] + correction
            products[:, other, column] = products[:, column, other]
    return _Design(sizes, centres, scatter=products - centres * sizes[:, None] @ centres.swapaxes(1, 2))


def _control_step(n_controls: Floats, shares: Floats, variance: Floats) -> Floats:
    """Σπ³ / Σπ² over the controls, where π has the mean `shares` in each batch and this `variance` about it."""
    cubes = (n_controls * (shares**3 + 3 * shares * variance)).sum(axis=1)
    squares = (n_controls * (shares**2 + variance)).sum(axis=1)
    return np.clip(cubes / (squares + 1e-100), 1e-9, 1)


def _leverage(information: Floats, batch_sizes: Indices, n_columns: int) -> Floats:
    """A batch's level takes one part in its size, and counts by the target's `information` in that batch."""
    of_levels = (information / np.maximum(batch_sizes, 2)).sum(axis=1) / (information.sum(axis=1) + 1e-100)
    of_slopes = n_columns / batch_sizes.sum()
    return np.minimum(of_levels + of_slopes, _MAX_LEVERAGE)


def fit_propensities(
    cells: Cells,
    n_controls: int,
    batch_sizes: Indices,
    n_targets: int,
    candidates: Listed,
    chance: Floats,
    removed: Listed,
) -> Propensities:
    """The controls are the first cells, and `batch_sizes` are those of the genes' own fits.

    The `candidates`, who have the `chance`, are in the order of their targets. A target's pairs leave out its `removed`
    controls.
    """
    shape = n_targets, len(batch_sizes)
    n_columns = cells.covariates.shape[1]
    is_control = candidates.cells < n_controls
    design = _design_sums(cells, n_controls, shape, changed=candidates.take(~is_control).followed_by(removed))

    n_carriers = _by_batch(cells, shape, candidates, chance)
    shares = n_carriers * (1 / np.maximum(design.sizes, 1))
    # Σtx about the batches' means.
    score = np.empty((n_targets, n_columns, 1))
    for column in range(n_columns):
        products = chance * cells.covariates[candidates.cells, column]
        score[:, column, 0] = np.bincount(candidates.targets, products, n_targets)
    score -= design.centres @ n_carriers[..., None]
    slopes = np.linalg.solve(design.scatter + _RIDGE * np.eye(n_columns), score)
    levels = shares - (slopes.swapaxes(1, 2) @ design.centres)[:, 0]

    def cell_lists(listed: Listed, chance: Floats) -> CellLists:
        batch = cells.batch[listed.cells]
        by_slopes = sum(
            slopes[listed.targets, column, 0] * cells.covariates[listed.cells, column] for column in range(n_columns)
        )
        return CellLists(
            starts=np.searchsorted(listed.targets, np.arange(n_targets + 1)),
            cells=listed.cells,
            chance=chance,
            propensity=levels[listed.targets, batch] + by_slopes,
            share=shares[listed.targets, batch],
            term=np.full(len(chance), -1, np.int32),
            stretch=np.ones(len(chance)),
        )

    taken = candidates.take(is_control).followed_by(removed)
    taken = taken.take(np.argsort(taken.targets, kind="stable"))
    n_cells = np.maximum(design.sizes.sum(axis=1, keepdims=True), 1)
    variance_within_batches = (slopes * score).sum(axis=1) * (1 / n_cells)
    information = n_carriers * (1 - shares)
    in_pool = shares * (1 - shares)
    by_batch = ByBatch(levels, shares, in_pool)
    return Propensities(
        candidates=cell_lists(candidates, chance),
        taken=cell_lists(taken, np.zeros(len(taken.cells))),
        by_batch=by_batch,
        by_batch_in_singles=ByBatch._make(field.astype(np.float32) for field in by_batch),
        controls_in_pool=(in_pool * np.bincount(cells.batch[:n_controls], minlength=len(batch_sizes))).sum(axis=1),
        slopes=np.ascontiguousarray(slopes[..., 0]),
        control_step=_control_step(design.sizes - n_carriers, shares, variance_within_batches),
        leverage=_leverage(information, batch_sizes, n_columns),
        has_controls=information.sum(axis=1) >= 1e-6,
    )
