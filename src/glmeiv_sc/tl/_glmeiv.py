"""The three tools that estimate effects. They differ only in how they decide which cells are perturbed."""

import os
from typing import Any

from mudata import MuData

from .._comparison._comparison import Method, Threshold
from .._comparison._targets import thresholding
from .._fit._run import run
from .._options import Alternative, Control, Errors, GrnaModel, OnMissing, Options, SizeFactor
from .._public import public
from .._runtime._runner import Runner
from .._screen._pairs import PairsLike
from .._types import FamilyLike, Names, Seed


@public
def glmeiv(
    mdata: MuData,
    pairs: PairsLike,
    *,
    covariates: Names = None,
    groupby: str | None = None,
    replicate: str | None = None,
    control: Control = "auto",
    alternative: Alternative = "two-sided",
    responders: bool = False,
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    layer: str | None = None,
    grna_layer: str | None = None,
    library_size: str | None = None,
    grna_library_size: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
    family: FamilyLike = "nb",
    nb_size: float | None = None,
    variance: float | None = None,
    grna_family: FamilyLike = "poisson",
    grna_nb_size: float | None = None,
    grna_variance: float | None = None,
    on_missing: OnMissing = "raise",
    grna_model: GrnaModel = "auto",
    size_factor: SizeFactor = "auto",
    balance: bool | None = None,
    min_cells: int | None = None,
    alpha: float = 0.05,
    se: Errors = "louis",
    calibrate: bool | None = None,
    exact: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    rng: Seed = 0,
    key_added: str = "glmeiv",
    copy: bool = False,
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
    {covariates}
    {groupby}
    {replicate}
    {control}
    {alternative}
    {responders}
    {key_added}
    {copy}

    Other Parameters
    ----------------
    {other_options}
    {threads}
    {cluster}
    {fixed_rng}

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
    options = Options.pick(locals())
    method = Method()
    runner = Runner(n_jobs, progress, client)
    return run(mdata, pairs, options, method, runner, checkpoint=checkpoint, key=key_added, copy=copy)


@public
def thresholded_regression(
    mdata: MuData,
    pairs: PairsLike,
    *,
    threshold: Threshold = "bayes",
    covariates: Names = None,
    groupby: str | None = None,
    replicate: str | None = None,
    control: Control = "auto",
    alternative: Alternative = "two-sided",
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    layer: str | None = None,
    grna_layer: str | None = None,
    library_size: str | None = None,
    grna_library_size: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
    family: FamilyLike = "nb",
    nb_size: float | None = None,
    variance: float | None = None,
    grna_family: FamilyLike = "poisson",
    grna_nb_size: float | None = None,
    grna_variance: float | None = None,
    on_missing: OnMissing = "raise",
    size_factor: SizeFactor = "auto",
    balance: bool | None = None,
    min_cells: int | None = None,
    alpha: float = 0.05,
    se: Errors = "louis",
    calibrate: bool | None = None,
    exact: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    rng: Seed = 0,
    key_added: str = "thresholded_regression",
    copy: bool = False,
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
    {covariates}
    {groupby}
    {replicate}
    {control}
    {alternative}
    {key_added}
    {copy}

    Other Parameters
    ----------------
    {other_options}
    {threads}
    {cluster}
    {fixed_rng}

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
    options = Options.pick(locals())
    method = thresholding(threshold)
    runner = Runner(n_jobs, progress, client)
    return run(mdata, pairs, options, method, runner, checkpoint=checkpoint, key=key_added, copy=copy)


@public
def assigned_regression(
    mdata: MuData,
    pairs: PairsLike,
    *,
    calls: Any = None,
    covariates: Names = None,
    groupby: str | None = None,
    replicate: str | None = None,
    control: Control = "auto",
    alternative: Alternative = "two-sided",
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    layer: str | None = None,
    grna_layer: str | None = None,
    library_size: str | None = None,
    grna_library_size: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
    family: FamilyLike = "nb",
    nb_size: float | None = None,
    variance: float | None = None,
    on_missing: OnMissing = "raise",
    size_factor: SizeFactor = "auto",
    balance: bool | None = None,
    min_cells: int | None = None,
    alpha: float = 0.05,
    se: Errors = "louis",
    calibrate: bool | None = None,
    exact: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    rng: Seed = 0,
    key_added: str = "assigned_regression",
    copy: bool = False,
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
    {covariates}
    {groupby}
    {replicate}
    {control}
    {alternative}
    {key_added}
    {copy}

    Other Parameters
    ----------------
    {other_options}
    {threads}
    {cluster}
    {fixed_rng}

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
    options = Options.pick(locals())
    method = Method("assigned_regression", calls=calls)
    runner = Runner(n_jobs, progress, client)
    return run(mdata, pairs, options, method, runner, checkpoint=checkpoint, key=key_added, copy=copy)
