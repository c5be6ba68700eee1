"""`tl.target_test`: the distance between a target's cells and its controls, over the best expressed genes.

Each cell's residuals are scaled to a length of 1, so that no odd cell can make a finding. The distance is tested apart
along the first principal axes, the next ones and all the rest. The rest finds what no state of the cells looks like.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from ..._effects._plain import ceiling
from ..._estimator._widening import Witnesses
from ..._runtime._runner import Runner
from ..._runtime._threads import ordered_map
from ..._screen._counts import Counts
from ..._types import Floats, Indices
from .._contrasts import Contrasts
from .._other_targets import OtherTargets
from ._formulas import beyond_control_guides, distance_p, leading_axes

N_GENES = 2000
#: Where each set of axes ends.
_AXES = (4, 30)
#: Cells that the scales and axes come from, controls that the law of the distance does, and how many of those go
#: together from one batch.
_SAMPLE, _CONTROLS, _RUN = 2000, 800, 20
#: Cells that are read at a time, and that are made dense at a time.
_READ, _DENSE = 8192, 256


def best_expressed(genes: Counts) -> Indices:
    """Ascending columns. A gene in a few cells would be all outliers."""
    detected = genes.totals.column_detected
    best = np.argsort(-detected, kind="stable")[:N_GENES]
    return np.sort(best[detected[best] >= min(20, genes.shape[0] / 10)])


class _Space(NamedTuple):
    """Takes counts to residuals."""

    contrasts: Contrasts
    most: Floats
    coefficients: Floats
    scale: Floats

    def relative(self, counts: Floats, cells: Indices) -> Floats:
        counts /= self.contrasts.cells.depth[cells, None].astype(np.float32)
        return np.minimum(counts, self.most, out=counts)

    def residuals(self, counts: Floats, cells: Indices, masked: sparse.csr_matrix) -> Floats:
        values, means = self.relative(counts, cells), self.contrasts.explained(self.coefficients, cells)
        values -= means
        values[masked[cells].nonzero()] = 0
        values *= self.scale
        means *= self.scale
        # What all genes share is the cell's depth, of which a target's own shift is only an estimate.
        means *= (np.einsum("ij,ij->i", values, means) / (np.einsum("ij,ij->i", means, means) + 1e-20))[:, None]
        values -= means
        return _unit(values)


def _unit(values: Floats) -> Floats:
    values /= np.sqrt(np.einsum("ij,ij->i", values, values))[:, None] + 1e-20
    return values


def _sample(contrasts: Contrasts, n_cells: int, most: int) -> Indices:
    """Of the first cells. Runs from one batch show how cells differ within it, however many batches there are."""
    cells = np.random.default_rng(0).permutation(n_cells)
    cells = cells[np.argsort(contrasts.cells.batch[cells], kind="stable")]
    if n_cells <= most:
        return cells
    return cells[(np.linspace(0, n_cells - _RUN, most // _RUN).astype(int)[:, None] + np.arange(_RUN)).ravel()]


def _space(contrasts: Contrasts, counts: Floats, cells: Indices) -> _Space:
    """A batch that the sample lacks gets the mean level."""
    depth = contrasts.cells.depth[cells]
    means = (counts.sum(axis=0) + 0.5) / depth.sum()
    dispersion = ((counts**2 - counts).T @ (1 / depth) / depth.sum() / means**2 - 1).clip(0, 2)
    most = ceiling(means, dispersion, 4).astype(np.float32)
    values = _Space(contrasts, most, most, most).relative(counts.copy(), cells)
    coefficients = contrasts.regression(values, cells).astype(np.float32)
    sizes = np.bincount(contrasts.cells.batch[cells], minlength=contrasts.batches.shape[1])[:, None]
    # Otherwise the sample's own cells would lie nearer their batch's level than the others do.
    levels, usual = coefficients[: len(sizes)], values.mean(axis=0)
    levels[:] = usual + (levels - usual) * (sizes / (sizes + _RUN))
    values -= contrasts.explained(coefficients, cells)
    return _Space(contrasts, most, coefficients, (1 / np.sqrt(values.var(axis=0) + 0.5 * means + 0.01)).astype("f4"))


def _law(contrasts: Contrasts, cells: Indices) -> Callable[[Floats], tuple[float, Floats]]:
    """For these controls' values: their variance within the design over their mean square, and their inner products."""
    design = contrasts.design[cells]
    basis = orth(design[:, np.unique(design.indices)].toarray()).astype(np.float32)
    hat, inflation = basis @ basis.T, len(cells) / max(len(cells) - basis.shape[1], 1)

    def law(values: Floats) -> tuple[float, Floats]:
        inside = values - basis @ (basis.T @ values)
        products = inside @ inside.T * inflation
        ratio = products.trace() / (np.vdot(values, values) + 1e-20)
        # Taking out the design has made the cells of a batch unlike each other.
        products += hat * (inflation * products.diagonal().mean())
        np.fill_diagonal(products, 0)
        return ratio, products

    return law


def distances(
    contrasts: Contrasts,
    genes: Counts,
    rows: Indices,
    columns: Indices,
    own_genes: Indices,
    witnesses: Witnesses,
    runner: Runner,
) -> Floats:
    """Parts × targets of p-values. `rows` are the cells' in the gene matrix, and `own_genes` places among `columns`."""
    n_cells, carried = len(rows), contrasts.of_candidates(contrasts.fitted.candidates.chance > 0.01)
    known = np.flatnonzero(own_genes >= 0)
    of_target = sparse.csr_matrix((np.ones(len(known)), (known, own_genes[known])), (len(own_genes), len(columns)))
    masked = sparse.csr_matrix(carried.T @ of_target)
    sample = _sample(contrasts, contrasts.n_members, _SAMPLE)
    controls = _sample(contrasts, contrasts.n_controls, _CONTROLS)
    counts = genes.block(rows[np.r_[sample, controls]], columns).astype(np.float32).toarray()
    space = _space(contrasts, counts[: len(sample)], sample)
    values = space.residuals(counts, np.r_[sample, controls], masked)
    axes = leading_axes(values[: len(sample)], min(_AXES[-1], len(columns) // 4, len(sample) // 4))
    is_control = sparse.diags((np.arange(n_cells) < contrasts.n_controls).astype(np.float32))
    others = OtherTargets(contrasts)
    weights = sparse.vstack([contrasts.apart, others.marks, contrasts.design.T @ is_control], "csc", np.float32)

    def add_up(block: tuple[Indices, sparse.csr_matrix]) -> tuple[Indices, Floats, Indices, Floats]:
        cells, counts = block
        dense, along = np.empty(counts.shape, np.float32), []
        for part in (slice(start, start + _DENSE) for start in range(0, len(cells), _DENSE)):
            along.append(space.residuals(counts[part].toarray(out=dense[part]), cells[part], masked) @ axes)
        own = weights[:, cells].tocsr()
        used = np.flatnonzero(np.diff(own.indptr))
        return cells, np.vstack(along), used, own[used] @ dense

    in_file = np.array_split(np.argsort(rows), -(-n_cells // _READ))
    blocks = ((cells, genes.block(rows[cells], columns).astype(np.float32, copy=False)) for cells in in_file)
    sums, along = np.zeros((weights.shape[0], len(columns))), np.empty((n_cells, axes.shape[1]), np.float32)
    for cells, own, used, part in ordered_map(add_up, blocks, runner.n_workers):
        along[cells] = own
        sums[used] += part
    values = values[len(sample) :]

    # Each part has its sums with the `weights`, its cells' squared lengths, and the sampled controls.
    parts: list[Any] = [(sums - sums @ axes @ axes.T, 1 - (along**2).sum(axis=1), values - values @ axes @ axes.T)]
    for own in (_unit(part.copy()) for part in np.split(along, _AXES[:1], axis=1) if part.size):
        parts.append((weights @ own.astype(float), np.ones(n_cells), own[controls]))
    squares, law, found = contrasts.fitted.shares**2, _law(contrasts, controls), []
    powers = np.array([contrasts.total(contrasts.e**k) + contrasts.control_power(k) for k in (2, 3, 4, 6)])
    for sums, lengths, sampled in parts:
        apart, of_marks, of_design = np.split(sums, np.cumsum([len(own_genes), others.marks.shape[0]]))
        weight, of_controls = contrasts.over_controls(np.c_[np.ones(n_cells), lengths], squares).T
        own = contrasts.of_candidates(contrasts.e**2) @ lengths + contrasts.control_power(2) * of_controls / weight
        ratio, products = law(sampled)
        variance = ratio * lengths.mean()
        total = apart - contrasts.coefficients @ of_design
        total -= others.share_of_sums(of_marks, of_design, variance, variance**2 / np.mean(products**2))
        distance, by_chance = (total**2).sum(axis=1), ratio * own
        error = powers[0] * np.sqrt(2 * np.mean(products**2)) / by_chance
        left, among_controls = beyond_control_guides(
            distance / by_chance, error, witnesses.exposure * powers[0], witnesses.is_control, witnesses.is_expected
        )
        found.append(np.maximum(distance_p(left * by_chance, by_chance, powers, products), among_controls))
    return np.array(found)
