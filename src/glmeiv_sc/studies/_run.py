"""Running a study's replicates in parallel, and summarising them."""

import time
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from .. import model
from .._messages import check_choice, logger
from .._public import public
from .._runtime._runner import Runner
from .._runtime._tasks import Result, Task, stop_if_asked
from .._types import Seed, entropy
from ._designs import STUDIES, Data, Point, simulate

#: This package's solver, the paper's accelerated and plain EM, and the two regressions on hard calls.
METHODS = ("glmeiv", "accelerated_em", "em", "mixture", "thresholding")
_SOLVERS: dict[str, Literal["newton", "em", "accelerated_em"]] = {
    "glmeiv": "newton",
    "accelerated_em": "accelerated_em",
    "em": "em",
}
_NUMBERS = ("estimate", "std_error", "ci_low", "ci_high", "p_value")
_SETTING = ["study", "panel", "x_name", "x", "method", "n_cells"]
_MIN_CELLS = 500
_REJECTION_LEVEL = 0.05


class _Size(NamedTuple):
    n_cells: int
    n_rep: int


_PAPER_SIZE = _Size(n_cells=50_000, n_rep=500)
_QUICK_SIZE = _Size(n_cells=10_000, n_rep=10)


class _Replicate(NamedTuple):
    """One data set, and the methods to fit to it."""

    point: Point
    #: Its place among the setting's replicates.
    number: int
    n_cells: int
    methods: list[str]
    seed: list[int]


def _fit(data: Data, method: str, rng: np.random.Generator) -> model.Fit:
    gene_options: dict[str, Any] = {"covariates": data.covariates, **data.gene_model}
    if method in _SOLVERS:
        proxy_options = {f"proxy_{name}": value for name, value in data.grna_model.items()}
        return model.fit(data.gene, data.grna, method=_SOLVERS[method], rng=rng, **gene_options, **proxy_options)
    if method == "thresholding":
        return model.fit_regression(data.gene, data.grna >= data.threshold, **gene_options)
    mixture = model.fit_mixture(data.grna, covariates=data.covariates, **data.grna_model)
    return model.fit_regression(data.gene, mixture.posterior > 0.5, **gene_options)


def _run_replicate(_: None, replicate: _Replicate) -> Result:
    """Each method's status, and a row of its `_NUMBERS` and its time."""
    data = simulate(replicate.point, replicate.n_cells, np.random.default_rng(replicate.seed))
    numbers = []
    statuses = []
    for method in replicate.methods:
        stop_if_asked()
        start = time.thread_time()
        # Each method gets the same random starts, from a stream apart from the data's.
        fit = _fit(data, method, np.random.default_rng([*replicate.seed, 1]))
        seconds = time.thread_time() - start
        numbers.append([*(getattr(fit, name) for name in _NUMBERS), seconds])
        statuses.append(fit.status)
    return {"numbers": np.array(numbers), "status": np.array(statuses)}


def _plan(study: int, size: _Size, n_rep_em: int, methods: Sequence[str], seed: int) -> dict[str, _Replicate]:
    """A study's data sets by name. Each has its own seed, so the results do not depend on the order of the work."""
    with_em = list(dict.fromkeys(methods))
    without_em = [method for method in with_em if method != "em"]
    planned = {}
    for place, point in enumerate(STUDIES[study].points):
        for number in range(size.n_rep):
            chosen = with_em if number < n_rep_em else without_em
            if chosen:
                planned[f"{place}-{number}"] = _Replicate(
                    point=point, number=number, n_cells=size.n_cells, methods=chosen, seed=[seed, study, place, number]
                )
    return planned


def _tabulate(study: int, planned: dict[str, _Replicate], results: dict[str, Result]) -> pd.DataFrame:
    rows = []
    for name, replicate in planned.items():
        result = results[name]
        for method, status, numbers in zip(replicate.methods, result["status"], result["numbers"], strict=True):
            row = {
                "study": study,
                "panel": replicate.point.panel,
                "x_name": STUDIES[study].x_name,
                "x": replicate.point.x,
                "method": method,
                "n_cells": replicate.n_cells,
                "replicate": replicate.number,
                "truth": replicate.point.effect,
                "status": status,
            }
            rows.append(row | dict(zip((*_NUMBERS, "time"), numbers, strict=True)))
    return pd.DataFrame(rows)


@public
def replicates(
    study: int,
    *,
    quick: bool = False,
    n_cells: int | None = None,
    n_rep: int | None = None,
    n_rep_em: int | None = None,
    methods: Sequence[str] = METHODS,
    n_jobs: int | None = None,
    progress: bool | None = None,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Run a simulation study, and return a row per setting, replicate and method.

    Parameters
    ----------
    study
        1 varies the guide's fold change, 2 is Gaussian, 3 varies the NB size, and 4 the gene's fold change.
        5 and 6 give the guide, or the gene, doublets and an unmeasured covariate.
    quick
        Use 10,000 cells and 10 replicates in place of the paper's 50,000 and 500.
    n_cells, n_rep
        Override either size.
    n_rep_em
        Replicates for the plain EM, which is much the slowest. By default, a tenth of `n_rep`.
    methods
        Any of `"glmeiv"` (this package's solver), `"accelerated_em"`, `"em"`, `"mixture"` and `"thresholding"`.
        All see the same data sets. The threshold is the Bayes threshold under the true parameters.
    {threads}
    rng
        A seed or a generator.

    Examples
    --------
    >>> len(gs.studies.replicates(2, n_cells=1000, n_rep=3, methods=["glmeiv"]))
    24
    """
    if study not in STUDIES:
        raise ValueError(f"`study` must be a number from 1 to 6, not {study!r}.")
    # An empty list is refused as an unknown method would be, with the choices.
    for method in methods or [""]:
        check_choice("methods", method, METHODS)
    default = _QUICK_SIZE if quick else _PAPER_SIZE
    size = _Size(
        n_cells=default.n_cells if n_cells is None else n_cells,
        n_rep=default.n_rep if n_rep is None else n_rep,
    )
    if n_rep_em is None:
        n_rep_em = max(size.n_rep // 10, 2)
    if size.n_cells < _MIN_CELLS or min(size.n_rep, n_rep_em) < 1:
        raise ValueError(f"A study needs at least {_MIN_CELLS} cells and one replicate.")

    planned = _plan(study, size, n_rep_em, methods, entropy(rng))
    logger.info(f"Study {study}: {len(planned):,} data sets of {size.n_cells:,} cells.")
    # One small fit comes first, so that compiling or loading the kernels is not timed.
    warm_up = _Replicate(point=STUDIES[study].points[-1], number=0, n_cells=2000, methods=list(methods), seed=[0])
    _run_replicate(None, warm_up)
    tasks = [Task(name, 1, replicate) for name, replicate in planned.items()]
    results = dict(Runner(n_jobs, progress).map(_run_replicate, None, tasks, len(tasks), "data sets"))
    return _tabulate(study, planned, results)


@public
def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """Reduce the rows of `replicates` to one per setting and method.

    Parameters
    ----------
    table
        The result of `replicates`.

    Returns
    -------
    `bias`, `mse`, `coverage`, `width`, `rejection` (at 0.05) and `time` (core seconds), each with its Monte
    Carlo error as `*_se`. `n_failed` counts the fits without an estimate, which only `time` includes.

    Examples
    --------
    >>> summary = gs.studies.summarise(gs.studies.replicates(2, n_cells=1000, n_rep=3, methods=["glmeiv"]))
    """
    error = table["estimate"] - table["truth"]
    fitted = table["estimate"].notna()
    metrics = pd.DataFrame(
        {
            "bias": error,
            "mse": error**2,
            "coverage": table["truth"].between(table["ci_low"], table["ci_high"]).astype(float).where(fitted),
            "width": (table["ci_high"] - table["ci_low"]).replace(np.inf, np.nan),
            "rejection": (table["p_value"] < _REJECTION_LEVEL).astype(float).where(fitted),
            "time": table["time"],
        }
    )
    groups = metrics.groupby([table[name] for name in _SETTING], sort=False)
    counts = pd.DataFrame({"n_rep": groups.size(), "n_failed": groups.size() - groups["bias"].count()})
    errors = groups.sem().add_suffix("_se")
    return pd.concat([counts, groups.mean(), errors], axis=1).reset_index()


@public
def run(study: int, **options: Any) -> pd.DataFrame:
    """Run a simulation study and summarise it: `summarise(replicates(study, **options))`.

    Examples
    --------
    >>> summary = gs.studies.run(2, n_cells=1000, n_rep=3)
    >>> axes = gs.pl.study(summary)
    """
    return summarise(replicates(study, **options))
