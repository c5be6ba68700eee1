from collections.abc import Iterable

from mudata import MuData

from .._messages import check_probability
from .._options import Options
from .._public import public
from .._questions._background import MAX_BIAS, TOOL, diagnose
from .._results._holder import storer
from .._runtime._runner import Runner
from .._types import FamilyLike, Names


@public
def background_diagnostic(
    mdata: MuData,
    *,
    targets: Iterable[str] | None = None,
    max_bias: float = MAX_BIAS,
    covariates: Names = None,
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    grna_layer: str | None = None,
    grna_library_size: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
    grna_family: FamilyLike = "poisson",
    grna_nb_size: float | None = None,
    grna_variance: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "background_diagnostic",
    copy: bool = False,
) -> MuData | None:
    """Predict, from the guide counts alone, how much of an effect two kinds of hard calls would lose.

    Posterior calls take a cell as perturbed when that is more likely than not, given its count and its depth. A fixed
    count is one threshold for all cells. The predictions are only as right as each target's guide mixture.

    Parameters
    ----------
    mdata
        A screen with raw guide counts.
    targets
        Targets or guides. By default every target and each non-targeting guide.
    max_bias
        Calls are adequate if they lose at most this share of an effect and find 80% of the perturbed cells.
    {covariates}
    {key_added}
    {copy}

    Other Parameters
    ----------------
    {other_options}
    {threads}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, whose `results` has a row per target: `pi`; `background`,
    the unperturbed mean count over the perturbed one; `separation`, the mean posterior of perturbed cells;
    the `sensitivity` and `precision` of posterior calls, and their `relative_bias`, the share of a small effect that
    they lose; the `recommendation`, which is `hard calls` where posterior calls are adequate; the fixed count,
    `threshold`, with `threshold_sensitivity`, `threshold_precision`, `threshold_relative_bias` and `threshold_will_do`;
    and the mixture's `status`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(background=0.6)
    >>> gs.tl.background_diagnostic(mdata, covariates=["batch"])
    >>> gs.get.table(mdata, "background_diagnostic")["recommendation"][0]
    'glmeiv'
    """
    options = Options.pick(locals())
    check_probability("max_bias", max_bias)
    store = storer(mdata, key_added, TOOL, copy)
    return store(diagnose(mdata, targets, max_bias, options, Runner(n_jobs, progress)))
