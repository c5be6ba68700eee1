"""Whether a target's effects differ between groups of cells, over many genes at once.

In each group, θ is the target's fold change less 1 on each gene. The statistic is the scatter of the groups' θ about
their mean, summed over the genes. What each cell adds to it by itself is taken off, which leaves a sum over pairs of
different cells. Its law comes from the target's own cells, and not only from the controls, since cells that respond
vary in other ways. So the test also holds for a target that has one and the same effect in all groups.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import pinvh
from scipy.special import chdtrc

from ..._arrays import runs
from ..._effects._plan import DefaultPlan
from ..._estimator._widening import Witnesses
from ..._runtime._runner import Runner
from ..._runtime._threads import ordered_map
from ..._screen._counts import Counts
from ..._statistics._status import Status
from ..._types import Floats, Indices
from .._contrasts import Contrasts
from .._whole_targets import MIN_GENES
from ._formulas import beyond_control_guides

#: The cells that are read at a time.
_READ_CELLS = 8192
#: The law of the statistic comes from at most this many of each group's controls, and of its target's cells.
_SAMPLED_CONTROLS = 200
_SAMPLED_CARRIERS = 200
#: A cell that is less likely than this to carry the target is left out, and a group needs this many others.
_LEAST_CHANCE = 0.1
_LEAST_CELLS = 5
#: A gene is left out if some group's controls give its level with a larger relative error than this.
_MOST_LEVEL_ERROR = 0.15
#: A gene's level in a target's batches counts as at least this share of that in the whole group.
_LEAST_LEVEL = 0.3


def _evenly(n_cells: int, most: int) -> Indices:
    return np.arange(n_cells) if n_cells <= most else np.arange(most) * n_cells // most


class _Estimate(NamedTuple):
    """One target in one group. Every array has a column for each gene."""

    change: Floats
    #: Cells × genes: what each of the target's cells adds to the error of `change`.
    of_carriers: Floats
    #: The same for a sample of the controls, scaled to stand for them all, and the variance that they all add.
    of_controls: Floats
    controls_variance: Floats
    #: The number of cells that would be as precise against endless controls.
    size: float
    #: How many times the controls' variance the whole would be, if the target's cells varied as they do.
    whole_over_controls: float


class _Group:
    """A group's controls, in which a gene's count is depth × a linear function of the design."""

    def __init__(self, plan: DefaultPlan, genes: Counts, rows: Indices, columns: Indices) -> None:
        """`rows` are the plan's cells in the gene matrix."""
        self.plan = plan
        self.rows = rows
        self.design = Contrasts(plan).design
        self.depth = plan.population.cells.depth
        n_controls = plan.population.n_controls
        design = self.design[:n_controls]
        depth = self.depth[:n_controls]
        by_depth = sparse.csr_matrix(design.multiply(depth[:, None]))
        self.inverse = pinvh((by_depth.T @ design).toarray())

        sums = np.zeros((design.shape[1], len(columns)))
        depth_sums = np.zeros_like(sums)
        squares = np.zeros(len(columns))
        for cells in np.array_split(np.argsort(rows[:n_controls]), n_controls // _READ_CELLS + 1):
            counts = genes.block(rows[cells], columns).astype(float)
            sums += (design[cells].T @ counts).toarray()
            depth_sums += (by_depth[cells].T @ counts).toarray()
            squares += np.ravel(counts.power(2).sum(axis=0))
        self.coefficients = self.inverse @ sums

        explained = self.coefficients * (2 * depth_sums - (by_depth.T @ by_depth) @ self.coefficients)
        freedom = max(1 - np.linalg.matrix_rank(self.inverse, hermitian=True) / max(n_controls, 1), 0.1)
        total_depth = depth.sum() + 1e-9
        #: Each gene's mean, and its variance about the fit, for a unit of depth.
        self.level = (sums[: plan.population.n_batches].sum(axis=0) + 0.5) / total_depth
        self.variance = np.maximum((squares - explained.sum(axis=0)) / (total_depth * freedom), self.level / 2)
        self.is_measured = self.variance / self.level**2 / total_depth < _MOST_LEVEL_ERROR**2

        sample = _evenly(n_controls, _SAMPLED_CONTROLS)
        residuals = genes.block(rows[sample], columns).toarray() - self._expected(sample)
        self.sampled_residuals = residuals / np.sqrt(depth[sample].sum() * freedom + 1e-9)

    def _expected(self, cells: Indices) -> Floats:
        return self.depth[cells, None] * (self.design[cells] @ self.coefficients)

    def carriers(self, target: int) -> tuple[Indices, Floats]:
        """A target's cells and their chances. There are none if it cannot be tested here."""
        candidates = self.plan.propensities.candidates
        places = np.arange(*candidates.starts[target : target + 2])
        places = places[candidates.chance[places] >= _LEAST_CHANCE]
        if self.plan.targets.status[target] != Status.OK or len(places) < _LEAST_CELLS:
            places = places[:0]
        return candidates.cells[places].astype(np.intp), candidates.chance[places]

    def estimate(self, target: int, counts: Floats) -> _Estimate:
        """θ is Σ t (y − expected) over what a fold change of 2 would add to that, with t a cell's chance."""
        cells, chance = self.carriers(target)
        design, depth = self.design[cells], self.depth[cells]
        expected = self._expected(cells)
        loading = design.T @ (chance * depth)
        direction = self.inverse @ loading
        # Against all other cells, a target's own are among the controls, and have a say in what is expected of them.
        say = np.where(cells < self.plan.population.n_controls, design @ direction, 0)
        weight = chance - say
        leverage = max(float(loading @ direction - say**2 @ depth), 0.0)

        residuals = counts - expected
        score = chance @ residuals
        information = (weight * chance) @ expected - (say @ chance) / chance.sum() * score
        information = np.maximum(information, _LEAST_LEVEL * ((weight * chance) @ depth) * self.level)
        change = score / information

        # The residuals are taken about the target's own mean, which costs one cell.
        n_cells = float((weight @ depth) ** 2 / (weight**2 @ depth**2))
        residuals -= np.outer(weight * depth, weight @ residuals / (weight**2 @ depth))
        of_carriers = residuals * (weight * np.sqrt(n_cells / max(n_cells - 1, 1)))[:, None] / information
        # The controls' error scales the whole fold change, whose square is here freed of its own noise.
        squared_fold = (1 + change) ** 2 - (of_carriers**2).sum(axis=0)
        from_controls = leverage * squared_fold / information**2
        return _Estimate(
            change=change,
            of_carriers=of_carriers,
            of_controls=self.sampled_residuals * np.sqrt(np.maximum(from_controls, 0)),
            controls_variance=self.variance * from_controls,
            size=float(((weight * chance) @ depth) ** 2 / (weight**2 @ depth + leverage)),
            whole_over_controls=float(1 + weight**2 @ depth / (leverage + 1e-9)),
        )


def _uncentred(products: Floats) -> Floats:
    """The inner products of different cells as they would be about the true mean, and not about their own."""
    n = len(products)
    lengths = products.diagonal()
    shifted = products + (lengths[:, None] + lengths) / (n - 2) - lengths.sum() / ((n - 1) * (n - 2))
    return shifted * np.sqrt((n - 1) / (n - 3))


class _Scatter(NamedTuple):
    """One target's statistic, and its mean, variance and third cumulant if its groups share their effects."""

    observed: float
    by_chance: float
    variance: float
    third_cumulant: float
    n_cells: float


def _cumulants(products: Floats) -> tuple[float, float]:
    """The variance and third cumulant of the sum of these products of different cells, if their signs are random."""
    return 2 * float(np.vdot(products, products)), 8 * float(np.vdot(products @ products, products))


def _scatter(estimates: list[_Estimate], scale: Floats) -> _Scatter:
    """`scale` is the root of each gene's weight."""
    # What all genes share is the cell's depth, of which a target's own shift is only an estimate.
    common = scale / np.linalg.norm(scale)

    def scaled(values: Floats) -> Floats:
        values = (values * scale).astype(np.float32)
        return values - np.outer(values @ common, common).astype(np.float32)

    sizes = np.array([estimate.size for estimate in estimates])
    contrast = np.diag(sizes) - np.outer(sizes, sizes) / sizes.sum()
    changes = scaled(np.array([estimate.change for estimate in estimates]))

    by_chance = 0.0
    blocks = []
    for weight, estimate in zip(contrast.diagonal(), estimates, strict=True):
        carriers = scaled(estimate.of_carriers)
        along_common = estimate.of_controls @ (scale * common)
        of_controls = estimate.controls_variance @ scale**2 - along_common @ along_common
        by_chance += weight * (np.vdot(carriers, carriers) + of_controls)
        sample = carriers[_evenly(len(carriers), _SAMPLED_CARRIERS)]
        sample = sample - sample.mean(axis=0)
        blocks += [sample * np.sqrt(len(carriers) / len(sample), dtype=np.float32), scaled(estimate.of_controls)]

    cells = np.vstack(blocks)
    products = cells @ cells.T
    ends = np.cumsum([0, *map(len, blocks)])
    for start, stop in zip(ends[:-1:2], ends[1::2], strict=True):
        products[start:stop, start:stop] = _uncentred(products[start:stop, start:stop])
    np.fill_diagonal(products, 0)
    group = np.repeat(np.arange(len(blocks)) // 2, np.diff(ends))
    products *= contrast[np.ix_(group, group)]
    variance, third_cumulant = _cumulants(products)

    # A few cells seldom show the rare kinds that the controls have, which are what makes the tail long.
    is_control = np.repeat(np.arange(len(blocks)) % 2 == 1, np.diff(ends))
    stretch = np.sqrt([estimate.whole_over_controls for estimate in estimates], dtype=np.float32)[group[is_control]]
    _, like_controls = _cumulants(products[np.ix_(is_control, is_control)] * stretch[:, None] * stretch)
    return _Scatter(
        observed=float(np.vdot(contrast, changes @ changes.T)),
        by_chance=by_chance,
        variance=variance,
        third_cumulant=max(third_cumulant, like_controls),
        n_cells=float(sizes.mean()),
    )


def _p_values(scatter: _Scatter, witnesses: Witnesses) -> Floats:
    """By the χ² law that has the statistic's variance and skew. Each field has a value for each target."""
    error = np.sqrt(scatter.variance)
    ratio, p_among_guides = beyond_control_guides(
        ratio=np.divide(scatter.observed, scatter.by_chance),
        error=error / scatter.by_chance,
        reach=witnesses.exposure * scatter.n_cells,
        is_control=witnesses.is_control,
        is_expected=witnesses.is_expected,
    )
    freedom = 8 / np.clip(scatter.third_cumulant / error**3, 0.05, np.sqrt(8)) ** 2
    chi_square = freedom + (ratio - 1) * scatter.by_chance / error * np.sqrt(2 * freedom)
    p = chdtrc(freedom, np.maximum(chi_square, 0))
    return np.maximum(p, p_among_guides)


def differences(
    plans: list[DefaultPlan],
    genes: Counts,
    rna_rows: Indices,
    columns: Indices,
    own_genes: Indices,
    witnesses: Witnesses,
    runner: Runner,
) -> Floats:
    """Each target's p-value, which is NaN unless it has a fit in two groups. There is a plan for each group.

    `rna_rows` are the screen's cells in the gene matrix, and `own_genes` has each target's place among the `columns`.
    """
    plans = [plan for plan in plans if (plan.targets.status == Status.OK).any()]
    groups = [_Group(plan, genes, rna_rows[plan.order], columns) for plan in plans]
    n_targets = len(witnesses.targets)
    if len(groups) < 2:
        return np.full(n_targets, np.nan)
    # A gene counts by how precisely a cell shows its fold change.
    scale = np.mean([group.variance / group.level**2 for group in groups], axis=0) ** -0.5
    scale *= np.all([group.is_measured for group in groups], axis=0)
    if np.count_nonzero(scale) < MIN_GENES:
        return np.full(n_targets, np.nan)
    rows = [[group.rows[group.carriers(target)[0]] for group in groups] for target in range(n_targets)]

    def judge(job: tuple[int, sparse.csr_matrix]) -> _Scatter:
        target, counts = job
        ends = np.cumsum([0, *map(len, rows[target])])
        estimates = [
            group.estimate(target, counts[start:stop].toarray())
            for group, start, stop in zip(groups, ends, ends[1:], strict=False)
            if stop > start
        ]
        if len(estimates) < 2:
            return _Scatter(*[np.nan] * len(_Scatter._fields))
        return _scatter(estimates, np.where(np.arange(len(columns)) == own_genes[target], 0, scale))

    def jobs() -> Iterator[tuple[int, sparse.csr_matrix]]:
        of_targets = [np.concatenate(in_groups) for in_groups in rows]
        ends = np.cumsum([0, *map(len, of_targets)])
        for first, last in runs(ends, _READ_CELLS):
            counts = genes.block(np.concatenate(of_targets[first:last]), columns)
            for target in range(first, last):
                yield target, counts[ends[target] - ends[first] : ends[target + 1] - ends[first]]

    by_target = list(ordered_map(judge, jobs(), runner.n_workers))
    return _p_values(_Scatter(*np.transpose(by_target)), witnesses)
