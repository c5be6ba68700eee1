"""The power of a planned screen, from the noise of each gene in the control cells of this one.

With n cells of a target and m controls, a log fold change has the variance v (1/n + 1/m) + s. Here v is the variance
that one cell adds, whose Poisson part falls with depth, and s comes from the scatter between guides.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._arrays import categorical
from .._comparison._comparison import Comparison
from .._comparison._targets import find_targets
from .._effects._estimator import fit_blocks
from .._effects._kernels._pairs import pool_of_controls
from .._effects._plan import DefaultPlan, make_default_plan
from .._estimator._chunks import scan_genes
from .._estimator._widening import exposures
from .._fit._follow import Followed
from .._fit._storing import entry_of
from .._messages import tell
from .._results._storable import storable
from .._runtime._blas import one_blas_thread
from .._runtime._runner import Runner
from .._runtime._tasks import Result
from .._screen._design import as_list
from .._screen._gene_chunks import Chunk
from .._screen._pairs import check_size, select_genes
from .._statistics import _power as formulas
from .._types import Fields, Floats, Indices, Names

TOOL = "tl.power"
#: The cells needed are sought up to this many, by halving their log's range this often.
_MOST_CELLS = 1e6
_NO_INFORMATION = 1e-12
_N_BISECTIONS = 14
#: The threshold that goes with an FDR is worked out on about this many genes.
_THRESHOLD_SAMPLE = 4000


class PlannedScreen(NamedTuple):
    """The arguments of `tl.power`. One of `alpha` and `fdr` is None."""

    fold_changes: Floats
    n_cells: Floats
    #: None for as many as there are now.
    n_controls: float | None
    depth: float
    alpha: float | None
    fdr: float | None
    share_changed: float
    goal: float


def without_groups(followed: Followed) -> Followed:
    """A fit's groups become a covariate, so that their differences do not count as noise."""
    options = followed.options
    if not options.groupby:
        return followed
    covariates = [*as_list(options.covariates), options.groupby]
    return followed._replace(options=replace(options, groupby=None, covariates=covariates))


def _measure_noise(plan: DefaultPlan, chunk: Chunk) -> Result:
    """In the controls: each gene's mean, and one cell's variance of the log, as its Poisson part and the rest."""
    n_controls = plan.population.n_controls
    mean, poisson, dispersion = np.zeros((3, len(chunk.columns)))
    mean[:] = chunk.counts[plan.population.rows[:n_controls]].sum(axis=0) / n_controls
    # A gene without any UMI is not fitted.
    poisson[:] = n_controls / _NO_INFORMATION
    for blocks in fit_blocks(plan, chunk.counts):
        pool = pool_of_controls(blocks.summed)
        information = np.maximum(pool.weight + pool.first, _NO_INFORMATION) / n_controls
        # The controls' own scatter holds the long tails that the model lacks. A few controls seldom show those, so
        # they are not believed to be steadier than the model, which is fitted on all cells.
        scatter = pool.second / n_controls - (pool.first / n_controls) ** 2
        variance = np.maximum(scatter, information) / information**2
        beyond_poisson = np.minimum(blocks.fits.fit.dispersion, 0.99 * variance)
        poisson[blocks.fits.columns] = variance - beyond_poisson
        dispersion[blocks.fits.columns] = beyond_poisson
    return {"noise": np.array([mean, poisson, dispersion])}


def _scatter_of_guides(comparison: Comparison, columns: Indices, dispersion: Floats) -> Floats:
    """The variance that a usual target's effect on each gene has from its guides' scatter, however many its cells."""
    if comparison.scatter is None:
        return np.zeros(len(columns))
    targets, _ = find_targets(comparison, comparison.target_names)
    of_targets, of_controls = exposures(comparison, targets, comparison.scatter.usual_size)
    usual_exposure = np.median(of_targets + of_controls) if targets else 1.0
    return comparison.scatter.variance(columns, dispersion) * usual_exposure


@dataclass(frozen=True)
class _Forecast:
    """The test in the planned screen. Each array has a value for each gene."""

    planned: PlannedScreen
    alternative: str
    n_controls: float
    #: With fewer cells on either side, the fit makes no test.
    min_cells: int
    #: UMIs in a control cell of the present screen.
    mean: Floats
    #: What one cell adds to the variance, and the part of it that more depth would not remove.
    cell_variance: Floats
    dispersion: Floats
    guide_variance: Floats

    @property
    def n_sides(self) -> int:
        return formulas.n_sides(self.alternative)

    def precision(self, n_cells: Any, genes: Indices | slice = slice(None)) -> formulas.Precision:
        variance = self.cell_variance[genes] * (1 / n_cells + 1 / self.n_controls) + self.guide_variance[genes]
        return formulas.Precision(
            error=np.sqrt(variance),
            share=n_cells / (n_cells + self.n_controls),
            saturation=self.dispersion[genes] / self.cell_variance[genes],
            n_cells=n_cells + self.n_controls,
        )

    def power(self, fold_change: float, n_cells: Any, alpha: float) -> Floats:
        fold = np.asarray(fold_change)
        is_tested = np.minimum(np.ceil(n_cells), self.n_controls) >= self.min_cells
        can_be_found = is_tested & formulas.is_sought(fold, self.alternative)
        return formulas.power(fold, self.precision(n_cells), alpha / self.n_sides) * can_be_found

    def threshold(self, fold_change: float, n_cells: float) -> float:
        """The p-value below which a pair is a finding."""
        if self.planned.fdr is None:
            assert self.planned.alpha is not None
            return self.planned.alpha
        # A gene without a UMI has no p-value, and so no part in the threshold.
        sample = np.flatnonzero(self.mean > 0)[:: len(self.mean) // _THRESHOLD_SAMPLE + 1]
        precision = self.precision(n_cells, sample)
        return formulas.threshold_at(self.planned.fdr, self.planned.share_changed, fold_change, precision, self.n_sides)

    def cells_needed(self, fold_change: float, alpha: float) -> Floats:
        """The fewest cells that reach the goal, by bisection of their log. Infinite if no number would."""
        too_few = np.zeros(len(self.mean))
        enough = np.full(len(self.mean), np.log(_MOST_CELLS))
        for _ in range(_N_BISECTIONS):
            middle = (too_few + enough) / 2
            reaches_goal = self.power(fold_change, np.exp(middle), alpha) >= self.planned.goal
            too_few = np.where(reaches_goal, too_few, middle)
            enough = np.where(reaches_goal, middle, enough)
        return np.where(enough < np.log(_MOST_CELLS), np.ceil(np.exp(enough)), np.inf)


def _forecast(comparison: Comparison, planned: PlannedScreen, columns: Indices, runner: Runner) -> _Forecast:
    plan = make_default_plan(comparison, [])
    with one_blas_thread():
        noise = scan_genes(_measure_noise, plan, comparison.screen.inputs.genes, columns, runner, 0)["noise"]
    mean, poisson, dispersion = noise
    n_controls = planned.n_controls or float(plan.population.n_controls)
    if not n_controls:
        raise ValueError("The screen has no control cells to read the genes' noise from.")
    return _Forecast(
        planned=planned,
        alternative=comparison.options.alternative,
        n_controls=n_controls,
        min_cells=comparison.options.min_cells or 0,
        mean=mean,
        cell_variance=np.where(mean > 0, poisson / planned.depth + dispersion, np.inf),
        dispersion=dispersion,
        guide_variance=_scatter_of_guides(comparison, columns, dispersion),
    )


def _scenarios(forecast: _Forecast) -> list[Fields]:
    """For each fold change and number of cells, the table's columns with a value for each gene."""
    n_genes = len(forecast.mean)
    scenarios = []
    for fold_change in forecast.planned.fold_changes:
        # The cells needed depend on the planned number only through the threshold.
        needed_at: dict[float, Floats] = {}
        for n_cells in forecast.planned.n_cells:
            alpha = forecast.threshold(fold_change, n_cells)
            if alpha not in needed_at:
                needed_at[alpha] = forecast.cells_needed(fold_change, alpha)
            scenarios.append(
                {
                    "fold_change": np.full(n_genes, fold_change),
                    "n_cells": np.full(n_genes, round(n_cells)),
                    "power": forecast.power(fold_change, n_cells, alpha),
                    "alpha": np.full(n_genes, alpha),
                    "cells_needed": needed_at[alpha],
                    "mean_expression": forecast.mean * forecast.planned.depth,
                }
            )
    return scenarios


def plan_power(comparison: Comparison, planned: PlannedScreen, genes: Names, runner: Runner) -> dict[str, Any]:
    """The entry of `tl.power`, with a row for each gene, fold change and number of cells."""
    columns, names = select_genes(comparison.screen.inputs.modalities.rna, genes)
    n_scenarios = len(planned.fold_changes) * len(planned.n_cells)
    check_size(len(columns) * n_scenarios, advice="Name fewer `genes`, fold changes or numbers of cells.")
    forecast = _forecast(comparison, planned, columns, runner)
    scenarios = _scenarios(forecast)

    table = {"gene": categorical(np.arange(len(names)).repeat(n_scenarios), names)}
    for column in scenarios[0]:
        table[column] = np.column_stack([scenario[column] for scenario in scenarios]).ravel()
    n_reached = np.count_nonzero(scenarios[-1]["power"] >= planned.goal)
    tell(
        f"power: with {planned.n_cells[-1]:,.0f} cells, a fold change of {planned.fold_changes[-1]:g} is found with a "
        f"power of at least {planned.goal:.0%} in {n_reached:,} of {len(names):,} genes."
    )
    params = {
        "p_threshold": planned.alpha,
        "fdr": planned.fdr,
        "share_changed": None if planned.fdr is None else planned.share_changed,
        "goal": planned.goal,
        "n_controls": forecast.n_controls,
        "depth": planned.depth,
    }
    return entry_of(TOOL, comparison, params, results=storable(table))
