from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData

from .._arrays import categorical
from .._comparison._comparison import Comparison
from .._comparison._targets import find_targets
from .._effects._estimator import fit_blocks, in_population
from .._effects._kernels._genes import from_lanes
from .._effects._plan import DefaultPlan, make_default_plan
from .._estimator._chunks import scan_genes
from .._estimator._widening import exposures
from .._fit._follow import Followed, entry_of, follow, prepare_like
from .._messages import check_probability, tell
from .._public import public
from .._results import _entries as storage
from .._runtime._blas import one_blas_thread
from .._runtime._runner import Runner
from .._runtime._tasks import Result
from .._screen._design import as_list
from .._screen._gene_chunks import Chunk
from .._screen._pairs import check_size, select_genes
from .._statistics import _power as formulas
from .._statistics._saddlepoint import Pool
from .._types import Floats, Indices, Names

_TOOL = "tl.power"
_MOST_CELLS = 1e6


def _noise(plan: DefaultPlan, chunk: Chunk) -> Result:
    """In the controls: a gene's mean, and one cell's variance of the log, as its Poisson part and the rest."""
    out, n = np.zeros((3, len(chunk.columns))), plan.population.n_controls
    counts = in_population(plan, chunk.counts)
    out[0] = counts[:n].sum(axis=0) / n
    for blocks in fit_blocks(plan, counts):
        pool = Pool(*from_lanes(blocks.summed.controls.pools).sum(axis=1).T)
        seen, dispersion = np.maximum(pool.weight + pool.first, 1e-12) / n, blocks.fits.fit.dispersion
        # The controls' own scatter, which holds the long tails that the model lacks.
        variance = np.maximum(pool.second / n - (pool.first / n) ** 2, 0.5 * seen) / seen**2
        out[1:, blocks.fits.columns] = variance - (rest := np.minimum(dispersion, 0.99 * variance)), rest
    return {"noise": out}


def _scatter_of_guides(comparison: Comparison, columns: Indices, dispersion: Floats) -> Floats:
    """The variance that a usual target's effect on each gene has from its guides' scatter, however many its cells."""
    if comparison.scatter is None:
        return np.zeros(len(columns))
    targets = find_targets(comparison, comparison.target_names)[0]
    exposure = np.add(*exposures(comparison, targets, comparison.scatter.usual_size))
    return comparison.scatter.variance(columns, dispersion) * (np.median(exposure) if len(exposure) else 1.0)


def _positive(name: str, values: Any) -> Floats:
    numbers = pd.to_numeric(pd.Series(np.ravel(values)), errors="coerce").to_numpy(float)
    if not (len(numbers) and (numbers > 0).all() and np.isfinite(numbers).all()):
        raise ValueError(f"`{name}` must be above 0, not {values!r}.")
    return pd.unique(numbers)


@public
def power(
    mdata: MuData,
    *,
    fold_change: float | Sequence[float] = (0.5, 0.75),
    n_cells: int | Sequence[int] = (25, 50, 100, 200, 400, 800),
    alpha: float | None = None,
    fdr: float | None = None,
    share_changed: float = 0.01,
    n_controls: int | None = None,
    depth: float = 1.0,
    goal: float = formulas.POWER,
    genes: Names = None,
    key: str = "glmeiv",
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "power",
    copy: bool = False,
    **options: Any,
) -> MuData | None:
    """Say how likely an effect on each gene is to be found, and how many cells a target needs.

    Parameters
    ----------
    mdata
        A pilot or a finished screen, whose control cells show how noisy each gene is. It need not be fitted.
    fold_change
        One or several: the mean over all of a target's cells, those that do not respond included.
    n_cells
        One or several numbers of cells for a target, after any filters.
    alpha, fdr
        A finding has a p-value below `alpha`, by default 0.05. Or give `fdr` for the adjusted p-value.
    share_changed
        With `fdr`: the share of all pairs that have such an effect. The more do, the milder the threshold.
    n_controls
        The planned control cells. By default as many as there are now.
    depth
        The planned UMIs of a cell, relative to those now.
    goal
        The power that `cells_needed` is for.
    genes
        By default, all.
    {followed}
    {threads}
    {key_added}
    {copy}
    {fit_options}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, for `get.power` and `pl.power`.

    Examples
    --------
    >>> gs.tl.power(fitted, fold_change=0.7, n_cells=[50, 200], fdr=0.1)
    >>> table = gs.get.power(fitted)
    """
    folds, sizes, (depth,) = (
        _positive("fold_change", fold_change),
        _positive("n_cells", n_cells),
        _positive("depth", depth),
    )
    if (folds == 1).any():
        raise ValueError("A `fold_change` of 1 is no effect. Give 0.5 for a gene that is halved, or 2 for one doubled.")
    if alpha is not None and fdr is not None:
        raise ValueError("Give `alpha` or `fdr`, not both.")
    alpha = 0.05 if alpha is None and fdr is None else alpha
    chances = {"alpha": alpha, "fdr": fdr, "share_changed": share_changed, "goal": goal}
    for name, value in chances.items():
        check_probability(name, 0.5 if value is None else value)
    store, runner = storage.storer(mdata, key_added, _TOOL, copy), Runner(n_jobs, progress)
    settings, method, known = follow(mdata, key, options)
    if options.get("groupby"):
        raise ValueError("`power` takes no `groupby`. Run it on the cells of one group.")
    if settings.groupby:
        settings = replace(settings, groupby=None, covariates=[*as_list(settings.covariates), settings.groupby])
    comparison = prepare_like(mdata, Followed(settings, method, known), runner)
    (columns, names), plan = (
        select_genes(comparison.screen.inputs.modalities.rna, genes),
        make_default_plan(comparison, []),
    )
    check_size(len(columns) * len(folds) * len(sizes), advice="Name fewer `genes`, fold changes or numbers of cells.")
    with one_blas_thread():
        mean, poisson, rest = scan_genes(_noise, plan, comparison.screen.inputs.genes, columns, runner, 0)["noise"]
    variance, direction = np.where(mean > 0, poisson / depth + rest, np.inf), comparison.options.alternative
    n_sides, (controls,) = (
        1 + (direction == "two-sided"),
        _positive("n_controls", n_controls or plan.population.n_controls),
    )

    of_guides = _scatter_of_guides(comparison, columns, rest)

    def precision(n: Any, at: Any = slice(None)) -> formulas.Precision:
        error = np.sqrt(variance[at] * (1 / n + 1 / controls) + of_guides[at])
        return formulas.Precision(error, n / (n + controls), (rest / variance)[at])

    def found_at(fold: float, n: Any, level: float) -> Floats:
        is_tested = direction == "two-sided" or (direction == "less") == (fold < 1)
        return formulas.power(np.asarray(fold), precision(n), level / n_sides) * is_tested

    # A gene without a UMI has no p-value, and so no part in the threshold.
    sample, parts = np.flatnonzero(mean > 0)[:: len(mean) // 4000 + 1], []
    for fold, n in ((fold, n) for fold in folds for n in sizes):
        level = alpha or formulas.threshold_at(fdr or 0, share_changed, fold, precision(n, sample), n_sides)
        if fdr or n == sizes[0]:
            low, high = np.zeros(len(mean)), np.full(len(mean), np.log(_MOST_CELLS))
            for _ in range(14):
                is_enough = found_at(fold, np.exp(middle := (low + high) / 2), level) >= goal
                low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        needed = np.where(high < np.log(_MOST_CELLS), np.ceil(np.exp(high)), np.inf)
        parts.append(np.broadcast_arrays(fold, n, found_at(fold, n, level), level, needed, mean * depth))
    values = np.array(parts).transpose(1, 2, 0).reshape(6, -1)
    table = {"gene": categorical(np.arange(len(names)).repeat(len(parts)), names)}
    table |= dict(
        zip(("fold_change", "n_cells", "power", "alpha", "cells_needed", "mean_expression"), values, strict=True)
    )
    table["n_cells"] = table["n_cells"].round().astype(int)
    n_reached = np.count_nonzero(parts[-1][2] >= goal)
    tell(
        f"power: {n:,.0f} cells find a fold change of {fold:g} in {n_reached:,} of {len(names):,} genes, "
        f"{goal:.0%} of the time."
    )
    own = {"p_threshold": alpha, "fdr": fdr, "share_changed": fdr and share_changed, "goal": goal}
    return store(
        entry_of(_TOOL, comparison, own | {"n_controls": controls, "depth": depth}, results=storage.storable(table))
    )
