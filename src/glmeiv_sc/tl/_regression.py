"""The two methods that regress a gene on hard calls."""

import os
from typing import Any, Literal

from mudata import MuData

from .._analysis._candidates import Priors
from .._analysis._options import Alternative, Method, Options
from .._analysis._thresholds import Threshold, thresholding
from .._docs import with_shared_options
from .._engine._runner import Runner
from .._screen._design import Covariates
from .._screen._guides import ControlLabel
from .._screen._pairs import PairsLike
from .._screen._screen import Screen
from .._types import FamilyLike, Seed
from ._run import run


@with_shared_options
def thresholded_regression(
    mdata: MuData,
    pairs: PairsLike,
    *,
    threshold: Threshold = "bayes",
    covariates: Covariates = None,
    family: FamilyLike = "nb",
    nb_size: float | None = None,
    variance: float | None = None,
    grna_family: FamilyLike = "poisson",
    grna_nb_size: float | None = None,
    grna_variance: float | None = None,
    size_factor: Literal["auto", "robust", "total"] = "auto",
    balance: bool | None = None,
    min_cells: int | None = None,
    control: Literal["auto", "complement", "non-targeting"] = "auto",
    alpha: float = 0.05,
    se: Literal["louis", "sandwich"] = "louis",
    calibrate: bool = False,
    exact: bool = False,
    alternative: Alternative = "two-sided",
    groupby: str | None = None,
    on_missing: Literal["raise", "skip"] = "raise",
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    layer: str | None = None,
    grna_layer: str | None = None,
    library_size: str | None = None,
    grna_library_size: str | None = None,
    target_key: str | None = None,
    control_label: ControlLabel = None,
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
    {family}
    {grna_family}
    {inference}
    {contrast}
    {modalities}
    {counts}
    {targets}
    {threads}
    {cluster}
    {fixed_rng}
    key_added
        The name of the result in `uns`.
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
    options = Options(
        covariates=covariates,
        family=family,
        nb_size=nb_size,
        variance=variance,
        control=control,
        alpha=alpha,
        se=se,
        calibrate=calibrate,
        exact=exact,
        alternative=alternative,
        groupby=groupby,
        on_missing=on_missing,
        size_factor=size_factor,
        balance=balance,
        min_cells=min_cells,
        rna_mod=rna_mod,
        grna_mod=grna_mod,
        layer=layer,
        grna_layer=grna_layer,
        library_size=library_size,
        grna_library_size=grna_library_size,
        target_key=target_key,
        control_label=control_label,
        grna_family=grna_family,
        grna_nb_size=grna_nb_size,
        grna_variance=grna_variance,
    )
    runner = Runner(n_jobs, progress, client)
    return run(mdata, pairs, options, thresholding(threshold), runner, checkpoint=checkpoint, key=key_added, copy=copy)


@with_shared_options
def assigned_regression(
    mdata: MuData,
    pairs: PairsLike,
    *,
    calls: Any = None,
    covariates: Covariates = None,
    family: FamilyLike = "nb",
    nb_size: float | None = None,
    variance: float | None = None,
    size_factor: Literal["auto", "robust", "total"] = "auto",
    balance: bool | None = None,
    min_cells: int | None = None,
    control: Literal["auto", "complement", "non-targeting"] = "auto",
    alpha: float = 0.05,
    se: Literal["louis", "sandwich"] = "louis",
    calibrate: bool = False,
    exact: bool = False,
    alternative: Alternative = "two-sided",
    groupby: str | None = None,
    on_missing: Literal["raise", "skip"] = "raise",
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    layer: str | None = None,
    grna_layer: str | None = None,
    library_size: str | None = None,
    grna_library_size: str | None = None,
    target_key: str | None = None,
    control_label: ControlLabel = None,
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
    {family}
    {inference}
    {contrast}
    {modalities}
    {counts}
    {targets}
    {threads}
    {cluster}
    {fixed_rng}
    key_added
        The name of the result in `uns`.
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
    options = Options(
        covariates=covariates,
        family=family,
        nb_size=nb_size,
        variance=variance,
        control=control,
        alpha=alpha,
        se=se,
        calibrate=calibrate,
        exact=exact,
        alternative=alternative,
        groupby=groupby,
        on_missing=on_missing,
        size_factor=size_factor,
        balance=balance,
        min_cells=min_cells,
        rna_mod=rna_mod,
        grna_mod=grna_mod,
        layer=layer,
        grna_layer=grna_layer,
        library_size=library_size,
        grna_library_size=grna_library_size,
        target_key=target_key,
        control_label=control_label,
    )
    runner = Runner(n_jobs, progress, client)
    return run(mdata, pairs, options, assigned(calls), runner, checkpoint=checkpoint, key=key_added, copy=copy)


def assigned(calls: Any) -> Method:
    def read(screen: Screen) -> Priors:
        return Priors(screen.inputs.calls(calls)[screen.cells.grna_rows])

    params = {"calls": calls if calls is None or isinstance(calls, str) else "(a matrix)"}
    return Method("assigned_regression", params, lambda _, call, groups: (call(groups), {}), read, False)
