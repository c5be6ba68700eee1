import os
from typing import Any, Literal

from mudata import MuData

from .._analysis._options import GLMEIV, Alternative, Options
from .._docs import with_shared_options
from .._engine._runner import Runner
from .._screen._design import Covariates
from .._screen._guides import ControlLabel
from .._screen._pairs import PairsLike
from .._types import FamilyLike, Seed
from ._run import run


@with_shared_options
def glmeiv(
    mdata: MuData,
    pairs: PairsLike,
    *,
    covariates: Covariates = None,
    family: FamilyLike = "nb",
    nb_size: float | None = None,
    variance: float | None = None,
    grna_family: FamilyLike = "poisson",
    grna_nb_size: float | None = None,
    grna_variance: float | None = None,
    grna_model: Literal["auto", "pooled", "paper"] = "auto",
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
    responders: bool = False,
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
    {family}
    {grna_family}
    grna_model
        Where the guide evidence comes from. `"pooled"` is the model of `pp.assign_grnas`, whose stored result is
        reused if it had the same input. `"paper"` fits the paper's GLM of the guide counts together with each gene.
        `"auto"` takes the pooled model, unless the background is heavy and nearly Poisson, `grna_family` is set, or
        `exact` is true.
    {inference}
    {contrast}
    responders
        Estimate the effect among the cells that responded, as `tl.responders` finds them, and not among all that carry
        the target. The column `effect_in` says `carriers` for a target whose cells cannot be told apart.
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
        grna_model=grna_model,
        alternative=alternative,
        groupby=groupby,
        responders=responders,
    )
    runner = Runner(n_jobs, progress, client)
    return run(mdata, pairs, options, GLMEIV, runner, checkpoint=checkpoint, key=key_added, copy=copy)
