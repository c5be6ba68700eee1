from numbers import Real
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from mudata import MuData

from .._comparison._cells import choose_cells
from .._comparison._comparison import NOTHING_KNOWN, Method
from .._guides import _methods as methods
from .._messages import check_choice, logger, quiet_repeat, warn
from .._options import SOURCE, Options, Source, takes
from .._public import public
from .._results import _entries as storage
from .._runtime._runner import Runner
from .._screen._assignments import Slots
from .._screen._design import as_list
from .._screen._inputs import Inputs
from .._screen._screen import Screen
from .._statistics._families import Family
from .._types import FamilyLike, Seed
from ._calls import CallingRule, store_calls


def _screen_of_a_fit(inputs: Inputs) -> Screen:
    options = Options(**vars(inputs.source), grna_model="pooled")
    with quiet_repeat():
        return choose_cells(inputs, options, Method(), NOTHING_KNOWN).screen


@public
@takes(*SOURCE)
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
    n_jobs: int | None = None,
    progress: bool | None = None,
    rng: Seed = 0,
    key_added: str | None = None,
    copy: bool = False,
    **options: Any,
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
    {options}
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
    check_choice("method", method, ("pooled", "mixture", "threshold", "fraction", "max"))
    for name, value in (("threshold", threshold), ("fraction", fraction)):
        if value is not None and method != name:
            raise ValueError(f"`{name}` has no meaning for method={method!r}. Pass `method={name!r}` with it.")
    if threshold not in (None, "bayes") and not (isinstance(threshold, Real) and 0 < threshold < np.inf):
        raise ValueError(f"`threshold` must be a positive count or 'bayes', not {threshold!r}.")
    if fraction is not None and not 0 < fraction <= 1:
        raise ValueError(f"`fraction` must be above 0 and at most 1, not {fraction!r}.")
    if for_fit and method != "pooled":
        raise ValueError(f"`for_fit` has no meaning for method={method!r}, since a fit reuses only the pooled model.")
    rule = CallingRule(min_posterior, fdr, min_umis)
    rule.check(method)
    if key_added is not None:
        storage.check_key(key_added)
    if isinstance(data, AnnData) and options.get("grna_layer") is None:
        # The guides are the only counts that `layer` can mean.
        options["grna_layer"] = options.pop("layer", None)
    source = Source(**options)
    inputs, resolved = Inputs(data, source, needs_rna=for_fit), Family.resolve(family, size=nb_size)
    inputs.require_guide_counts()
    if inputs.modalities.guides_in_raw:
        raise ValueError(
            "The guides of `.raw` are not those of `X`, so their calls would have no place. Make them the modality: "
            "`mdata.mod[name] = mdata[name].raw.to_adata()`."
        )
    storage.check_place(inputs.modalities.grna, Slots(key_added)("assign_grnas"), "pp.assign_grnas")
    runner = Runner(n_jobs, progress)
    logger.info(f"assign_grnas: {len(inputs.library.guides):,} guides, by {method}.")
    logger.info(inputs.library.describe_controls())
    inputs.library.warn_if_all_are_controls()
    if method == "pooled":
        if not resolved.is_count:
            raise ValueError(f'The pooled method is for counts. For the family {resolved.name}, pass method="mixture".')
        if resolved.name != "poisson":
            warn('The pooled method estimates its own overdispersion, so `family` applies only to method="mixture".')
        assignment = methods.pooled(inputs, runner, _screen_of_a_fit(inputs) if for_fit else None)
    elif method == "mixture":
        assignment = methods.mixture(inputs, resolved, runner)
    elif method == "threshold":
        threshold = threshold or "bayes"
        assignment = methods.threshold(inputs, resolved, runner, threshold)
    elif method == "fraction":
        fraction = fraction or methods.DEFAULT_FRACTION
        assignment = methods.fraction(inputs, fraction)
    else:
        assignment = methods.maximum(inputs)

    params = vars(source) | resolved.as_options() | assignment.used
    params |= {"method": method, "threshold": threshold, "fraction": fraction, "covariates": as_list(source.covariates)}
    return store_calls(inputs, assignment, rule, params, Slots(key_added), copy)
