"""`pp.assign_grnas`."""

from numbers import Real
from typing import Literal

import numpy as np
from anndata import AnnData
from mudata import MuData

from .._comparison._cells import choose_cells
from .._comparison._comparison import NOTHING_KNOWN, Method
from .._guides import _methods as methods
from .._guides._calling import CallingRule
from .._guides._pooled._on_screen import Assignment
from .._messages import check_choice, logger, warn
from .._options import Options, Source
from .._public import public
from .._results._holder import check_key, check_place
from .._runtime._runner import Runner
from .._screen._assignments import Slots
from .._screen._design import as_list
from .._screen._inputs import Inputs
from .._statistics._families import Family
from .._types import FamilyLike, Names, Seed
from ._calls import store_calls


def _check_method(method: str, threshold: float | str | None, fraction: float | None, for_fit: bool) -> None:
    """Refuse a setting that is out of range, or that belongs to another method."""
    check_choice("method", method, methods.ASSIGNMENT_METHODS)
    for name, value in (("threshold", threshold), ("fraction", fraction)):
        if value is not None and method != name:
            raise ValueError(f"`{name}` has no meaning for method={method!r}. Pass `method={name!r}` with it.")
    if threshold not in (None, "bayes") and not (isinstance(threshold, Real) and 0 < threshold < np.inf):
        raise ValueError(f"`threshold` must be a positive count or 'bayes', not {threshold!r}.")
    if fraction is not None and not 0 < fraction <= 1:
        raise ValueError(f"`fraction` must be above 0 and at most 1, not {fraction!r}.")
    if for_fit and method != "pooled":
        raise ValueError(f"`for_fit` has no meaning for method={method!r}, since a fit reuses only the pooled model.")


def _check_guides_have_a_place(inputs: Inputs, slots: Slots) -> None:
    if inputs.modalities.guides_in_raw:
        raise ValueError(
            "The guides of `.raw` are not those of `X`, so their calls would have no place. Make them the modality: "
            "`mdata.mod[name] = mdata[name].raw.to_adata()`."
        )
    check_place(inputs.modalities.grna, slots("assign_grnas"), "pp.assign_grnas")


def _pooled(inputs: Inputs, family: Family, runner: Runner, for_fit: bool) -> Assignment:
    if not family.is_count:
        raise ValueError(f'The pooled method is for counts. For the family {family.name}, pass method="mixture".')
    if family.name != "poisson":
        warn('The pooled method estimates its own overdispersion, so `family` applies only to method="mixture".')
    screen = None
    if for_fit:
        # The remarks on the fit's design are left for the fit to make.
        options = Options(**vars(inputs.source), grna_model="pooled")
        screen = choose_cells(inputs, options, Method(), NOTHING_KNOWN).screen
    return methods.pooled(inputs, runner, screen)


@public
def assign_grnas(
    data: MuData | AnnData,
    *,
    method: Literal["pooled", "mixture", "threshold", "fraction", "max"] = "pooled",
    min_posterior: float = 0.5,
    fdr: float | None = None,
    min_umis: float | None = None,
    threshold: float | Literal["bayes"] | None = None,
    fraction: float | None = None,
    family: FamilyLike = "poisson",
    nb_size: float | None = None,
    for_fit: bool = False,
    covariates: Names = None,
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    layer: str | None = None,
    grna_layer: str | None = None,
    library_size: str | None = None,
    grna_library_size: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    rng: Seed = 0,
    key_added: str | None = None,
    copy: bool = False,
) -> MuData | AnnData | None:
    """Decide which guides each cell carries.

    Parameters
    ----------
    data
        A screen, or its guide modality alone.
    method
        `"pooled"` fits all guides together, needs no tuning, and suits any MOI. Categorical `covariates`
        give each batch its own background.
        `"mixture"` is the paper's two-component GLM of each guide's counts. Its design is `covariates`
        plus the logs of total UMIs and of detected features in each modality; where the matrix is only
        part of the guide library, it is `covariates` and the library size offset. `"threshold"`,
        `"fraction"` and `"max"` are rules on the counts.
    {calling}
    threshold
        For `"threshold"`: the count at which a guide is called, or `"bayes"` (the default) for the
        median Bayes boundary of each guide's mixture.
    fraction
        For `"fraction"`: the share of a cell's guide UMIs at which a guide is called. By default, 0.25.
    family, nb_size
        The mixture's distribution: `"poisson"`, `"nb"` (its size estimated unless given), `"gaussian"`,
        or a statsmodels family.
    for_fit
        For `"pooled"`: use the design and the cells that `tl.glmeiv` will, which are those with gene UMIs. With the
        same covariates, it then always reuses this result.
    {covariates}
    {rna_mod}
    {grna_mod}
    {layer}
    {grna_layer}
    {library_size}
    {grna_library_size}
    {target_key}
    {control_label}
    {threads}
    {fixed_rng}
    key_added
        A prefix for every name written, so that several assignments can be kept.
    {copy}

    Returns
    -------
    None, or the copy. Writes to the guide modality `layers["assigned_guides"]` (sparse 0/1),
    `obsm["grna_posterior"]` (sparse, without entries below 0.001; 0/1 for a rule), the `obs` columns
    `assigned_guide`, `assigned_target`, `n_guides` and `assignment`, and `uns["assign_grnas"]`. The gene
    modality gets `assigned_target` too, for scanpy's `groupby` and `color`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(moi="low")
    >>> gs.pp.assign_grnas(mdata, covariates=["batch"])
    >>> calls = gs.get.assignments(mdata)
    """
    _check_method(method, threshold, fraction, for_fit)
    rule = CallingRule(min_posterior=min_posterior, fdr=fdr, min_umis=min_umis)
    rule.check(method)
    if key_added is not None:
        check_key(key_added)
    slots = Slots(key_added)
    if isinstance(data, AnnData) and grna_layer is None:
        # The guides are the only counts that `layer` can mean.
        grna_layer = layer
        layer = None
    source = Source(
        covariates=covariates,
        rna_mod=rna_mod,
        grna_mod=grna_mod,
        layer=layer,
        grna_layer=grna_layer,
        library_size=library_size,
        grna_library_size=grna_library_size,
        target_key=target_key,
        control_label=control_label,
    )
    inputs = Inputs(data, source, needs_rna=for_fit)
    grna_family = Family.resolve(family, size=nb_size)
    inputs.require_guide_counts()
    _check_guides_have_a_place(inputs, slots)
    runner = Runner(n_jobs, progress)
    logger.info(f"assign_grnas: {len(inputs.library.guides):,} guides, by {method}.")
    logger.info(inputs.library.describe_controls())
    if not for_fit:
        # Otherwise this is said when the fit's cells are chosen.
        inputs.library.warn_of_doubtful_controls()

    if method == "pooled":
        assignment = _pooled(inputs, grna_family, runner, for_fit)
    elif method == "mixture":
        assignment = methods.mixture(inputs, grna_family, runner)
    elif method == "threshold":
        threshold = threshold or "bayes"
        assignment = methods.threshold(inputs, grna_family, runner, threshold)
    elif method == "fraction":
        fraction = fraction or methods.DEFAULT_FRACTION
        assignment = methods.fraction(inputs, fraction)
    else:
        assignment = methods.maximum(inputs)

    params = vars(source) | grna_family.as_options() | assignment.used
    params |= {"method": method, "threshold": threshold, "fraction": fraction, "covariates": as_list(covariates)}
    return store_calls(inputs, assignment, rule, params, slots, copy)
