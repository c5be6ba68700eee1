"""Tools that judge whole targets, after a fit."""

from mudata import MuData

from .._fit._stored import StoredFit
from .._public import public
from .._questions import _similarity
from .._questions._impact._fit import impact_table
from .._results._additions import add_to_fit
from .._results._holder import storer
from .._results._storable import storable
from .._runtime._runner import Runner


@public
def target_test(
    mdata: MuData, *, key: str = "glmeiv", n_jobs: int | None = None, progress: bool | None = None, copy: bool = False
) -> MuData | None:
    """Test whether each target does anything beyond its own gene, and say how much.

    It finds a target that changes many genes a little, or one gene a lot. The 2,000 best expressed genes are used
    whichever pairs were fitted.

    Parameters
    ----------
    {fit}
    {threads}
    {copy}

    Returns
    -------
    None, or the copy. Adds to the fit, and so to `get.targets`: `impact_p_value`, `impact_adj_p_value` and `impact`,
    the mean square of the true effects (natural logs) without their noise. After a fit with `groupby`,
    `p_difference` and `adj_p_difference` say whether the target's effects differ between the groups. A new fit removes
    them all.

    Examples
    --------
    >>> gs.tl.target_test(fitted)
    >>> acting = gs.get.targets(fitted).query("impact_adj_p_value < 0.05")
    """
    fit = StoredFit(mdata, key, Runner(n_jobs, progress))
    return add_to_fit(mdata, key, copy, impacts=storable(impact_table(fit)))


@public
def target_similarity(
    mdata: MuData,
    *,
    key: str = "glmeiv",
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "target_similarity",
    copy: bool = False,
) -> MuData | None:
    """Correlate the targets' effects, without the likeness that comes from being compared with the same controls.

    The genes are the best expressed ones and those with a discovery, each weighed by its precision. A target's own gene
    is left out. A target that does little is like no other.

    Parameters
    ----------
    {fit}
    {threads}
    {key_added}
    {copy}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, for `get.target_similarity` and `pl.target_similarity`. `pl.heatmap`
    then clusters by it.

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> gs.tl.target_similarity(fitted)
    >>> nearest = gs.get.target_similarity(fitted)["target_0"].nlargest(4)
    """
    store = storer(mdata, key_added, _similarity.TOOL, copy)
    fit = StoredFit(mdata, key, Runner(n_jobs, progress))
    return store(_similarity.correlate_targets(fit))
