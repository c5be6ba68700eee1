"""Running a study's replicates in parallel, and summarising them."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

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
_SOLVERS = {"glmeiv": "newton", "accelerated_em": "accelerated_em", "em": "em"}
_NUMBERS = ("estimate", "std_error", "ci_low", "ci_high", "p_value")
_SETTING = ["study", "panel", "x_name", "x", "method", "n_cells"]


class _Replicate(NamedTuple):
    point: Point
    n_cells: int
    methods: list[str]
    seed: list[int]


def _fit(data: Data, method: str, rng: np.random.Generator) -> model.Fit:
    common: dict[str, Any] = {"covariates": data.covariates, **data.gene_model}
    if method in _SOLVERS:
        common |= {"method": _SOLVERS[method]} | {f"proxy_{name}": value for name, value in data.grna_model.items()}
        return model.fit(data.gene, data.grna, rng=rng, **common)
    if method == "thresholding":
        return model.fit_regression(data.gene, data.grna >= data.threshold, **common)
    posterior = model.fit_mixture(data.grna, covariates=data.covariates, **data.grna_model).posterior
    return model.fit_regression(data.gene, posterior > 0.5, **common)


def _run_replicate(_: None, job: _Replicate) -> Result:
    data = simulate(job.point, job.n_cells, np.random.default_rng(job.seed))
    numbers, statuses = [], []
    for method in job.methods:
        stop_if_asked()
        start = time.thread_time()
        fit = _fit(data, method, np.random.default_rng([*job.seed, 1]))
        numbers.append([*(getattr(fit, name) for name in _NUMBERS), time.thread_time() - start])
        statuses.append(fit.status)
    return {"numbers": np.array(numbers), "status": np.array(statuses)}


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
    for method in methods or [""]:
        check_choice("methods", method, METHODS)
    n_cells = (10_000 if quick else 50_000) if n_cells is None else n_cells
    n_rep = (10 if quick else 500) if n_rep is None else n_rep
    n_rep_em = max(n_rep // 10, 2) if n_rep_em is None else n_rep_em
    if n_cells < 500 or min(n_rep, n_rep_em) < 1:
        raise ValueError("A study needs at least 500 cells and one replicate.")
    design, seed = STUDIES[study], entropy(rng)
    jobs = {
        f"{k}-{rep}": _Replicate(point, n_cells, own, [seed, study, k, rep])
        for k, point in enumerate(design.points)
        for rep in range(n_rep)
        if (own := [method for method in dict.fromkeys(methods) if method != "em" or rep < n_rep_em])
    }
    logger.info(f"Study {study}: {len(jobs):,} data sets of {n_cells:,} cells.")
    # One small fit first, so that compiling or loading the kernels is not timed.
    _run_replicate(None, _Replicate(design.points[-1], 2000, list(methods), [0]))
    tasks = [Task(name, 1, job) for name, job in jobs.items()]
    results = dict(Runner(n_jobs, progress).map(_run_replicate, None, tasks, len(tasks), "data sets"))
    rows = [
        (
            study,
            job.point.panel,
            design.x_name,
            job.point.x,
            method,
            n_cells,
            job.seed[-1],
            job.point.effect,
            status,
            *numbers,
        )
        for name, job in jobs.items()
        for method, status, numbers in zip(job.methods, results[name]["status"], results[name]["numbers"], strict=True)
    ]
    return pd.DataFrame(rows, columns=[*_SETTING, "replicate", "truth", "status", *_NUMBERS, "time"])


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
    error, fitted = table["estimate"] - table["truth"], table["estimate"].notna()
    metrics = pd.DataFrame(
        {
            "bias": error,
            "mse": error**2,
            "coverage": table["truth"].between(table["ci_low"], table["ci_high"]).astype(float).where(fitted),
            "width": (table["ci_high"] - table["ci_low"]).replace(np.inf, np.nan),
            "rejection": (table["p_value"] < 0.05).astype(float).where(fitted),
            "time": table["time"],
        }
    )
    groups = metrics.groupby([table[name] for name in _SETTING], sort=False)
    counts = pd.DataFrame({"n_rep": groups.size(), "n_failed": groups.size() - groups["bias"].count()})
    return pd.concat([counts, groups.mean(), groups.sem().add_suffix("_se")], axis=1).reset_index()


@public
def run(study: int, **options: Any) -> pd.DataFrame:
    """Run a simulation study and summarise it: `summarise(replicates(study, **options))`.

    Examples
    --------
    >>> summary = gs.studies.run(2, n_cells=1000, n_rep=3)
    >>> axes = gs.pl.study(summary)
    """
    return summarise(replicates(study, **options))
