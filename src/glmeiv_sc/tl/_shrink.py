from mudata import MuData

from .._public import public
from .._questions._shrinkage import shrink_effects
from .._results._additions import add_to_fit, with_fields
from .._results._stale import read_entry
from .._results._table import StoredEffects


@public
def shrink(mdata: MuData, *, key: str = "glmeiv", copy: bool = False) -> MuData | None:
    """Draw each effect toward 0 as far as it may be noise, so that the largest effects are real ones.

    How far is learned from the target's other genes. The targets' own genes are judged apart, among themselves.

    Parameters
    ----------
    {fit}
    {copy}

    Returns
    -------
    None, or the copy. Adds to the fit, and so to `get.effects` and `get.effect_matrix`: `shrunk_estimate`, on the scale
    of `estimate`, and `lfsr`, the chance that the effect is absent or has the other sign. A new fit removes them.

    Examples
    --------
    >>> gs.tl.shrink(fitted)
    >>> strongest = gs.get.effects(fitted).nsmallest(5, "shrunk_estimate")
    """
    read_entry(mdata, key, "tl.glmeiv", "coefficients")
    effects = StoredEffects(mdata, key)
    columns = shrink_effects(effects, key)
    return add_to_fit(mdata, key, copy, **with_fields(effects, columns))
