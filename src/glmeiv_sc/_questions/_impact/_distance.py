"""The distance between a target's cells and its controls, over the best expressed genes.

Each cell's residuals are scaled to a length of 1, so that no odd cell can make a finding. The distance is tested apart
along the first principal axes, the next ones and all the rest. The rest finds what no state of the cells looks like.
"""

from typing import NamedTuple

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

#: The first axes, the next ones, and all the rest.
N_SUBSPACES = 3
_N_FIRST_AXES = 4
_N_AXES = 30
#: The cells that the scales and the axes come from, and the controls that the law of the distance comes from.
_SAMPLED_CELLS = 2000
_SAMPLED_CONTROLS = 800
#: This many sampled cells go together from one batch.
_RUN = 20
#: The cells that are read at a time, and that are made dense at a time.
_READ_CELLS = 8192
_DENSE_CELLS = 256
#: A count is cut off this many standard deviations above its mean.
_CEILING = 4


def _row_products(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)


def _to_unit_length(values: Floats) -> Floats:
    """In place."""
    values /= np.sqrt(_row_products(values, values))[:, None] + 1e-20
    return values


def _per_depth(counts: Floats, depth: Floats, most: Floats) -> Floats:
    """Counts over depth, cut off at each gene's `most`. In place."""
    counts /= depth[:, None].astype(np.float32)
    return np.minimum(counts, most, out=counts)


class _Space(NamedTuple):
    """What takes a cell's counts to its residuals. Each array has a column for each gene."""

    contrasts: Contrasts
    most: Floats
    coefficients: Floats
    scale: Floats
    #: Cells × genes, marking the genes of the targets that a cell may carry.
    own_genes: sparse.csr_matrix

    @classmethod
    def of(cls, contrasts: Contrasts, counts: Floats, cells: Indices, own_genes: sparse.csr_matrix) -> "_Space":
        """From the counts of a sample of cells. A batch that the sample lacks gets the mean level."""
        depth = contrasts.cells.depth[cells]
        means = (counts.sum(axis=0) + 0.5) / depth.sum()
        dispersion = ((counts**2 - counts).T @ (1 / depth) / depth.sum() / means**2 - 1).clip(0, 2)
        most = ceiling(means, dispersion, _CEILING).astype(np.float32)
        values = _per_depth(counts.copy(), depth, most)
        coefficients = contrasts.regression(values, cells).astype(np.float32)
        # The levels are drawn together, or the sample's own cells would lie nearer to them than the others do.
        sizes = np.bincount(contrasts.cells.batch[cells], minlength=contrasts.batches.shape[1])[:, None]
        levels = coefficients[: len(sizes)]
        mean_level = values.mean(axis=0)
        levels[:] = mean_level + (levels - mean_level) * (sizes / (sizes + _RUN))
        values -= contrasts.explained(coefficients, cells)
        scale = (1 / np.sqrt(values.var(axis=0) + 0.5 * means + 0.01)).astype(np.float32)
        return cls(contrasts=contrasts, most=most, coefficients=coefficients, scale=scale, own_genes=own_genes)

    def residuals(self, counts: Floats, cells: Indices) -> Floats:
        """Each cell's, with a length of 1. They take the place of the `counts`."""
        values = _per_depth(counts, self.contrasts.cells.depth[cells], self.most)
        means = self.contrasts.explained(self.coefficients, cells)
        values -= means
        values[self.own_genes[cells].nonzero()] = 0
        values *= self.scale
        means *= self.scale
        # What all genes share is the cell's depth, of which a target's own shift is only an estimate.
        means *= (_row_products(values, means) / (_row_products(means, means) + 1e-20))[:, None]
        values -= means
        return _to_unit_length(values)


class _Subspace(NamedTuple):
    """The residuals along some of the axes."""

    #: Their sums with each row of the weights.
    sums: Floats
    #: Each cell's squared length.
    lengths: Floats
    #: Those of the sampled controls.
    controls: Floats


class _NullLaw:
    """How the sampled controls lie among themselves, within the design."""

    def __init__(self, contrasts: Contrasts, cells: Indices) -> None:
        design = contrasts.design[cells]
        self._basis = orth(design[:, np.unique(design.indices)].toarray()).astype(np.float32)
        self._hat = self._basis @ self._basis.T
        self._inflation = len(cells) / max(len(cells) - self._basis.shape[1], 1)

    def of(self, values: Floats) -> tuple[float, Floats]:
        """The values' variance within the design over their mean square, and the cells' inner products."""
        residuals = values - self._basis @ (self._basis.T @ values)
        products = residuals @ residuals.T * self._inflation
        share_within = products.trace() / (np.vdot(values, values) + 1e-20)
        # Taking out the design has made the cells of a batch unlike each other.
        products += self._hat * (self._inflation * products.diagonal().mean())
        np.fill_diagonal(products, 0)
        return share_within, products


def _sample(contrasts: Contrasts, n_cells: int, most: int) -> Indices:
    """Some of the first `n_cells`. Runs from one batch show how cells differ within it, however many batches exist."""
    cells = np.random.default_rng(0).permutation(n_cells)
    cells = cells[np.argsort(contrasts.cells.batch[cells], kind="stable")]
    if n_cells <= most:
        return cells
    starts = np.linspace(0, n_cells - _RUN, most // _RUN).astype(int)
    return cells[(starts[:, None] + np.arange(_RUN)).ravel()]


def _own_genes_by_cell(contrasts: Contrasts, own_genes: Indices, n_genes: int) -> sparse.csr_matrix:
    may_carry = contrasts.of_candidates(contrasts.candidates.chance > 0.01)
    targets = np.flatnonzero(own_genes >= 0)
    by_target = sparse.csr_matrix((np.ones(len(targets)), (targets, own_genes[targets])), (len(own_genes), n_genes))
    return sparse.csr_matrix(may_carry.T @ by_target)


def _weights(contrasts: Contrasts, others: OtherTargets) -> sparse.csc_matrix:
    """A row for each sum over cells that the test needs: the targets', the library's, and the design's in controls."""
    is_control = sparse.diags((np.arange(contrasts.n_cells) < contrasts.n_controls).astype(np.float32))
    return sparse.vstack([contrasts.departures, others.carriers, contrasts.design.T @ is_control], "csc", np.float32)


def _scan_cells(
    space: _Space,
    axes: Floats,
    weights: sparse.csc_matrix,
    genes: Counts,
    rows: Indices,
    columns: Indices,
    runner: Runner,
) -> tuple[Floats, Floats]:
    """In one pass over the counts: the weighted sums of the residuals, and each cell's coordinates on the axes."""

    def add_up(block: tuple[Indices, sparse.csr_matrix]) -> tuple[Indices, Floats, Indices, Floats]:
        cells, counts = block
        residuals = np.empty(counts.shape, np.float32)
        coordinates = []
        for start in range(0, len(cells), _DENSE_CELLS):
            some = slice(start, start + _DENSE_CELLS)
            counts[some].toarray(out=residuals[some])
            coordinates.append(space.residuals(residuals[some], cells[some]) @ axes)
        block_weights = weights[:, cells].tocsr()
        used = np.flatnonzero(np.diff(block_weights.indptr))
        return cells, np.vstack(coordinates), used, block_weights[used] @ residuals

    n_blocks = -(-len(rows) // _READ_CELLS)
    in_file_order = np.array_split(np.argsort(rows), n_blocks)
    blocks = ((cells, genes.block(rows[cells], columns).astype(np.float32, copy=False)) for cells in in_file_order)
    sums = np.zeros((weights.shape[0], len(columns)))
    coordinates = np.empty((len(rows), axes.shape[1]), np.float32)
    for cells, block_coordinates, used, block_sums in ordered_map(add_up, blocks, runner.n_workers):
        coordinates[cells] = block_coordinates
        sums[used] += block_sums
    return sums, coordinates


class _Test:
    """The test of every target's distance in one subspace."""

    def __init__(self, contrasts: Contrasts, others: OtherTargets, controls: Indices, witnesses: Witnesses) -> None:
        self.contrasts = contrasts
        self.others = others
        self.witnesses = witnesses
        self.law = _NullLaw(contrasts, controls)
        self.powers = np.array(
            [contrasts.total(contrasts.weight**power) + contrasts.control_power(power) for power in (2, 3, 4, 6)]
        )

    def _weighted_lengths(self, lengths: Floats) -> Floats:
        """Σ e² |u|² over each target's cells and controls."""
        contrasts = self.contrasts
        squared_shares = contrasts.propensities.by_batch.shares**2
        n_controls, of_controls = contrasts.over_controls(np.c_[np.ones(len(lengths)), lengths], squared_shares).T
        of_candidates = contrasts.of_candidates(contrasts.weight**2) @ lengths
        return of_candidates + contrasts.control_power(2) * of_controls / n_controls

    def p_values(self, subspace: _Subspace) -> Floats:
        witnesses = self.witnesses
        ends = np.cumsum([len(witnesses.targets), self.others.carriers.shape[0]])
        by_departures, by_carriers, by_design = np.split(subspace.sums, ends)
        share_within, products = self.law.of(subspace.controls)
        variance = share_within * subspace.lengths.mean()
        squared_product = np.mean(products**2)

        scores = by_departures - self.contrasts.coefficients @ by_design
        scores -= self.others.share_of_sums(by_carriers, by_design, variance, freedom=variance**2 / squared_product)
        distance = (scores**2).sum(axis=1)
        by_chance = share_within * self._weighted_lengths(subspace.lengths)

        sum_of_squares = self.powers[0]
        ratio, p_among_guides = beyond_control_guides(
            ratio=distance / by_chance,
            error=sum_of_squares * np.sqrt(2 * squared_product) / by_chance,
            reach=witnesses.exposure * sum_of_squares,
            is_control=witnesses.is_control,
            is_expected=witnesses.is_expected,
        )
        return np.maximum(distance_p(ratio * by_chance, by_chance, self.powers, products), p_among_guides)


def distances(
    contrasts: Contrasts,
    genes: Counts,
    rows: Indices,
    columns: Indices,
    own_genes: Indices,
    witnesses: Witnesses,
    runner: Runner,
) -> Floats:
    """Subspaces × targets of p-values. A small screen has fewer than `N_SUBSPACES`.

    `rows` are the cells' rows in the gene matrix, and `own_genes` has each target's place among the `columns`, or -1.
    """
    sample = _sample(contrasts, contrasts.n_members, _SAMPLED_CELLS)
    controls = _sample(contrasts, contrasts.n_controls, _SAMPLED_CONTROLS)
    both = np.r_[sample, controls]
    counts = genes.block(rows[both], columns).astype(np.float32).toarray()
    space = _Space.of(contrasts, counts[: len(sample)], sample, _own_genes_by_cell(contrasts, own_genes, len(columns)))
    of_sample, of_controls = np.split(space.residuals(counts, both), [len(sample)])
    axes = leading_axes(of_sample, min(_N_AXES, len(columns) // 4, len(sample) // 4))

    others = OtherTargets(contrasts)
    weights = _weights(contrasts, others)
    sums, coordinates = _scan_cells(space, axes, weights, genes, rows, columns, runner)
    beyond_axes = _Subspace(
        sums=sums - sums @ axes @ axes.T,
        lengths=1 - (coordinates**2).sum(axis=1),
        controls=of_controls - of_controls @ axes @ axes.T,
    )
    subspaces = [beyond_axes]
    for along_axes in np.split(coordinates, [_N_FIRST_AXES], axis=1):
        if along_axes.size:
            unit = _to_unit_length(along_axes.copy())
            lengths = np.ones(len(unit))
            subspaces.append(_Subspace(sums=weights @ unit.astype(float), lengths=lengths, controls=unit[controls]))

    test = _Test(contrasts, others, controls, witnesses)
    return np.array([test.p_values(subspace) for subspace in subspaces])
