"""Every target's propensity at once: the least-squares fit of its chances on the design, among its pair's cells."""

from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats, Indices, Marks
from .._plain import Cells


class CellLists(NamedTuple):
    """Some cells for each target in turn."""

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


class Propensities(NamedTuple):
    #: The cells that may carry the target, and the controls that are among them or are left out.
    candidates: CellLists
    taken: CellLists
    #: π is a level for each batch plus slopes. All three have targets first.
    levels: Floats
    shares: Floats
    slopes: Floats
    #: Per target: a typical control's π, and the share of a residual's variance that the gene's own fit takes.
    control_step: Floats
    leverage: Floats
    #: Per target, whether any of its cells has a control in its batch.
    has_controls: Marks


class Listed(NamedTuple):
    """Cells, each with its target, in the targets' order."""

    targets: Indices
    cells: Indices


def fit_propensities(
    cells: Cells, n_controls: int, batch_sizes: Indices, n_targets: int, own: Listed, chance: Floats, removed: Listed
) -> Propensities:
    """The controls are the first cells, and `batch_sizes` are those of the genes' own fits."""
    n_batches, x, is_control = len(batch_sizes), cells.covariates, own.cells < n_controls
    p, base = x.shape[1], slice(n_controls)

    def by_batch(listed: Listed, values: Floats) -> Array:
        places = listed.targets * n_batches + cells.batch[listed.cells]
        return np.bincount(places, values, n_targets * n_batches).reshape(n_targets, n_batches)

    # A pair's cells are the controls, with a few more and a few less.
    changed = Listed(*(np.r_[part[~is_control], other] for part, other in zip(own, removed, strict=True)))
    sign, changed_x = np.where(changed.cells < n_controls, -1.0, 1.0), x[changed.cells]
    sizes = np.bincount(cells.batch[base], minlength=n_batches) + by_batch(changed, sign)
    carriers, centres, products = (
        by_batch(own, chance),
        np.empty((n_targets, p, n_batches)),
        np.empty((n_targets, p, p)),
    )
    score, inverse = np.empty((n_targets, p, 1)), 1 / np.maximum(sizes, 1)
    for j in range(p):
        sums = np.bincount(cells.batch[base], x[base, j], n_batches) + by_batch(changed, sign * changed_x[:, j])
        centres[:, j], score[:, j, 0] = sums * inverse, np.bincount(own.targets, chance * x[own.cells, j], n_targets)
        for k in range(j + 1):
            own_part = np.bincount(changed.targets, sign * changed_x[:, j] * changed_x[:, k], n_targets)
            products[:, j, k] = products[:, k, j] = x[base, j] @ x[base, k] + own_part
    score -= centres @ carriers[..., None]
    slopes = np.linalg.solve(products - centres * sizes[:, None] @ centres.swapaxes(1, 2) + 1e-6 * np.eye(p), score)
    shares = carriers * inverse
    levels = shares - (slopes.swapaxes(1, 2) @ centres)[:, 0]

    def entries(listed: Listed, chance: Floats) -> CellLists:
        at, n = (listed.targets, cells.batch[listed.cells]), len(chance)
        propensity = levels[at] + sum(slopes[listed.targets, j, 0] * x[listed.cells, j] for j in range(p))
        starts = np.searchsorted(listed.targets, np.arange(n_targets + 1))
        return CellLists(starts, listed.cells, chance, propensity, shares[at], np.full(n, -1, np.int32), np.ones(n))

    taken = Listed(*(np.r_[part[is_control], other] for part, other in zip(own, removed, strict=True)))
    order = np.argsort(taken.targets, kind="stable")
    scatter = (slopes * score).sum(axis=1) * (1 / np.maximum(sizes.sum(axis=1, keepdims=True), 1))
    third, second = (
        ((sizes - carriers) * v).sum(axis=1) for v in (shares**3 + 3 * shares * scatter, shares**2 + scatter)
    )
    worth = carriers * (1 - shares)
    leverage = (worth / np.maximum(batch_sizes, 2)).sum(axis=1) / (worth.sum(axis=1) + 1e-100) + p / batch_sizes.sum()
    return Propensities(
        entries(own, chance),
        entries(Listed(taken.targets[order], taken.cells[order]), np.zeros(len(order))),
        levels,
        shares,
        np.ascontiguousarray(slopes[..., 0]),
        np.clip(third / (second + 1e-100), 1e-9, 1),
        np.minimum(leverage, 0.5),
        worth.sum(axis=1) >= 1e-6,
    )
