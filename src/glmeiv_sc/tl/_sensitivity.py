from collections.abc import Sequence

from mudata import MuData

from .._options import Alternative, Control, Errors, OnMissing, Options, SizeFactor
from .._public import public
from .._questions._sensitivity import THRESHOLDS, TOOL, sweep
from .._results._holder import storer
from .._runtime._runner import Runner
from .._screen._pairs import PairsLike
from .._types import FamilyLike, Names


@public
def threshold_sensitivity(
    mdata: MuData,
    pairs: PairsLike,
    *,
    thresholds: Sequence[float] = THRESHOLDS,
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
    key_added: str = "threshold_sensitivity",
    copy: bool = False,
) -> MuData | None:
    """Run `thresholded_regression` at several thresholds.

    Parameters
    ----------
    mdata
        A screen with raw gene and guide counts.
    {pairs}
    thresholds
        The guide counts to try.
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

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, whose `results` is the table of `glmeiv` with a row per pair
    and `threshold`. Read it with `get.effects(mdata, key_added)`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.tl.threshold_sensitivity(mdata, mdata.uns["pairs"], thresholds=[1, 5, 20])
    """
    options = Options.pick(locals())
    if not len(thresholds):
        raise ValueError(f"`thresholds` must be a list of counts, not {thresholds!r}.")
    store = storer(mdata, key_added, TOOL, copy)
    return store(sweep(mdata, pairs, thresholds, options, Runner(n_jobs, progress)))
