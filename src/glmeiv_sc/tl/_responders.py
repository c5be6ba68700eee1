from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from mudata import MuData

from .._comparison._comparison import Method
from .._fit._follow import prepare_in
from .._fit._storing import global_rows
from .._messages import quiet_repeat
from .._options import SOURCE, Control, Options, SizeFactor
from .._public import public
from .._questions._efficacy import TOOL, split_carriers, without_riders
from .._results._assignments import copy_assignment
from .._results._holder import check_place, store_fit, writable
from .._runtime._runner import Runner
from .._screen._assignments import has_calls
from .._screen._inputs import Inputs
from .._screen._modalities import shallow_copy
from .._types import FamilyLike, Names
from ..pp import assign_grnas


@public
def responders(
    mdata: MuData,
    *,
    targets: Iterable[str] | None = None,
    calls: Any = None,
    covariates: Names = None,
    control: Control = "auto",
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
    size_factor: SizeFactor = "auto",
    balance: bool | None = None,
    min_cells: int | None = None,
    alpha: float = 0.05,
    calibrate: bool | None = None,
    exact: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "responders",
    copy: bool = False,
) -> MuData | None:
    """Find which of the cells that carry a target have responded to it, and how well each guide works.

    The genes that a target changes are its signature. Its cells are a mixture of those that show the signature and
    those that look like controls. A target whose signature is too faint to tell them apart gets a status, and no split.

    Parameters
    ----------
    mdata
        A screen with raw counts of all genes. If it has no guide calls yet, `pp.assign_grnas` is run and stored.
    targets
        By default every target, and each control guide as a check.
    calls
        Guide calls to use in place of the guide counts, as in `assigned_regression`.
    {covariates}
    {control}
    key_added
        The name of the results in `uns` and `obs`, and the start of their names in `obsm`.
    {copy}

    Other Parameters
    ----------------
    {other_options}
    {threads}

    Returns
    -------
    None, or the copy. `obsm["responders_posterior"]` has each cell's chance of having responded to each target, and
    `obsm["responders_score"]` how far it has moved; read them with `get.responders`. `obs["responders"]` labels a cell
    with one target `responding`, `not responding` or, without a split, `unknown`; the others are `control`, `multiple`
    or `none`. `uns["responders"]` has a row per target for `get.table`, and a row per guide for `get.guide_efficacy`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(moi="low", n_targets=4, signature_genes=10, efficacy=0.6)
    >>> gs.tl.responders(mdata, covariates=["batch"])
    >>> gs.get.table(mdata, "responders")["share"][:4].round(1).tolist()
    [0.6, 0.6, 0.6, 0.6]
    """
    options = replace(Options.pick(locals()), responders=True)
    check_place(mdata, key_added, TOOL, obs=key_added)
    runner = Runner(n_jobs, progress)
    inputs = Inputs(mdata, options, n_threads=runner.n_workers)
    rows = global_rows(inputs)
    names = list(dict.fromkeys(inputs.library.select(targets)))
    if not names:
        raise ValueError("`targets` is empty.")

    is_assigned = calls is not None or has_calls(inputs.modalities.grna)
    if not is_assigned:
        # On a copy, so that a failure further on leaves the object as it was.
        inputs = Inputs(shallow_copy(mdata), options, n_threads=runner.n_workers)
        source = {name: getattr(options, name) for name in SOURCE}
        with quiet_repeat():
            assign_grnas(inputs.modalities.data, **source, n_jobs=n_jobs, progress=progress)
    method = Method() if calls is None else Method("assigned_regression", calls=calls)
    comparison = prepare_in(inputs, options, method, runner)
    if targets is None:
        names = without_riders(comparison, names)
    result = split_carriers(comparison, names, rows, mdata.n_obs, runner)

    mdata = writable(mdata, copy, inputs.modalities.grna_mod)
    if not is_assigned:
        copy_assignment(inputs.modalities, mdata)
    store_fit(mdata, key_added, result.entry, result.by_cell)
    mdata.obs[key_added] = result.labels
    return mdata if copy else None
