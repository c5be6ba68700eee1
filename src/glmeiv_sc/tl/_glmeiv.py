"""The three tools that estimate effects. They differ only in how they decide which cells are perturbed."""

import os
from pathlib import Path
from typing import Any

from mudata import MuData

from .._comparison._comparison import Method, Threshold
from .._comparison._targets import thresholding
from .._fit._checkpoints import resume
from .._fit._decisions import describe
from .._fit._driver import fit, resolve
from .._fit._follow import by_cell, fit_entry, global_rows, prepare_in
from .._fit._outcome import summarise
from .._messages import logger, tell
from .._options import OPTIONS, Options, takes
from .._public import public
from .._results import _entries as storage
from .._results._assignments import check_calls
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._screen._pairs import PairsLike
from .._types import Seed


def run(
    mdata: MuData, asked: Any, options: Options, method: Method, runner: Runner, checkpoint: Any, key: str, copy: bool
) -> MuData | None:
    storage.check_place(mdata, key, f"tl.{method.name}")
    inputs = Inputs(mdata, options, n_threads=runner.n_workers)
    if method.name == "assigned_regression":
        check_calls(inputs, method.calls)
    rows, pairs = global_rows(inputs), resolve(inputs, asked, options)
    with runner.whole_run() as runner:
        runner.begin("Reading the counts")
        if runner.shared:
            inputs.genes.share_totals(runner.once)
        if checkpoint is None:
            outcome = fit(prepare_in(inputs, options, method, runner), pairs, runner)
        else:
            outcome = resume(inputs, pairs, options, method, runner, Path(checkpoint))
    tell(describe(outcome.comparison))
    summarise(outcome)
    entry, matrices = fit_entry(outcome), by_cell(outcome, rows, mdata.n_obs)
    mdata = storage.writable(mdata, copy)
    storage.store_fit(mdata, key, entry, matrices)
    logger.info(f"{method.name}: stored {outcome.effects.status.size:,} pairs in uns[{key!r}].")
    return mdata if copy else None


@public
@takes(*OPTIONS)
def glmeiv(
    mdata: MuData,
    pairs: PairsLike,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    rng: Seed = 0,
    key_added: str = "glmeiv",
    copy: bool = False,
    **options: Any,
) -> MuData | None:
    """Estimate each target's effect on its gene, modelling gene and guide counts jointly.

    Whether a cell is perturbed (p = 1) is unobserved. Its guide counts give the chance of that, and its gene
    count has the mean `depth × exp(intercept + effect × p + covariates)`. The effect is the estimate.

    Parameters
    ----------
    mdata
        A screen with raw gene and guide counts. The guides need not be assigned first.
    {pairs}
    {all_pairs}
    {options}
    {threads}
    {cluster}
    {fixed_rng}
    {key_added}
    {copy}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, whose `results` has a row per distinct pair, and
    `obsm[f"{key_added}_posterior"]`, sparse cells × pairs, unless it would exceed 20 million entries.
    With `"all"`, `uns[key_added]` has `matrices` of targets × genes instead: read them with `get.effect_matrix`
    or `get.effects`. A depth that is not the total UMIs goes to `obsm[f"{key_added}_depth"]`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.tl.glmeiv(mdata, mdata.uns["pairs"], covariates=["batch"])
    >>> effects = gs.get.effects(mdata)
    """
    runner = Runner(n_jobs, progress, client)
    return run(mdata, pairs, Options(**options), Method(), runner, checkpoint, key_added, copy)


@public
@takes(*OPTIONS, but=("grna_model", "responders"))
def thresholded_regression(
    mdata: MuData,
    pairs: PairsLike,
    *,
    threshold: Threshold = "bayes",
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    rng: Seed = 0,
    key_added: str = "thresholded_regression",
    copy: bool = False,
    **options: Any,
) -> MuData | None:
    """Regress each gene on whether its target's guide count reaches a threshold.

    Parameters
    ----------
    mdata
        A screen with raw gene and guide counts.
    {pairs}
    {all_pairs}
    threshold
        A count; or `"bayes"` for each target's own Bayes threshold, the median over cells under its guide
        mixture; or `"bayes_dataset"` for one threshold, from the median of the targets' mixtures.
    {options}
    {threads}
    {cluster}
    {fixed_rng}
    {key_added}
    {copy}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, whose `results` is the table of `glmeiv`, and whose
    `targets` has the thresholds.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.tl.thresholded_regression(mdata, mdata.uns["pairs"], threshold=5)
    >>> effects = gs.get.effects(mdata, "thresholded_regression")
    """
    runner = Runner(n_jobs, progress, client)
    return run(mdata, pairs, Options(**options), thresholding(threshold), runner, checkpoint, key_added, copy)


@public
@takes(*OPTIONS, but=("grna_model", "responders", "grna_family", "grna_nb_size", "grna_variance"))
def assigned_regression(
    mdata: MuData,
    pairs: PairsLike,
    *,
    calls: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    rng: Seed = 0,
    key_added: str = "assigned_regression",
    copy: bool = False,
    **options: Any,
) -> MuData | None:
    """Regress each gene on whether any of its target's guides is called in the cell.

    Parameters
    ----------
    mdata
        A screen with raw gene counts and guide calls.
    {pairs}
    {all_pairs}
    calls
        Cells × guides of 0 and 1: a layer's name, the `key_added` of `pp.assign_grnas`, `"X"`, a matrix, or
        a DataFrame. Or an `obs` column, by name or as a Series, with each cell's guide or target; several are joined
        by `|`. By default the layer `assigned_guides` or `guide_assignment`, or `X` if it is 0/1.
    {options}
    {threads}
    {cluster}
    {fixed_rng}
    {key_added}
    {copy}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, whose `results` is the table of `glmeiv`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.pp.assign_grnas(mdata)
    >>> gs.tl.assigned_regression(mdata, mdata.uns["pairs"])
    >>> effects = gs.get.effects(mdata, "assigned_regression")
    """
    runner, method = Runner(n_jobs, progress, client), Method("assigned_regression", calls=calls)
    return run(mdata, pairs, Options(**options), method, runner, checkpoint, key_added, copy)
