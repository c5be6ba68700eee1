import numpy as np
from mudata import MuData

from .._messages import tell
from .._public import public
from .._questions._shrinkage import Likelihoods, PriorGrid
from .._results._additions import add_to_fit, with_fields
from .._results._stale import read_entry
from .._results._table import StoredEffects
from .._runtime._blas import one_blas_thread
from .._types import Indices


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
    columns, lines = [effects.column(name) for name in ("estimate", "std_error", "z")], list(effects.by_line())
    sets = [*(rows[~is_own] for rows, is_own in lines), np.concatenate([rows[is_own] for rows, is_own in lines])]
    if not (n_pairs := sum(map(len, sets))):
        raise ValueError(f"`uns[{key!r}]` has no estimate to shrink. Its `status` column says why.")

    def evidence(rows: Indices) -> Likelihoods:
        return Likelihoods.of(*(own[rows].astype(np.float32) for own in columns))

    largest = max(np.abs(columns[0][rows]).max(initial=0) for rows in sets)
    grid = PriorGrid.of(evidence(np.concatenate([rows[:: n_pairs // 200_000 + 1] for rows in sets])), largest)
    shrunk, lfsr = np.full((2, len(effects)), np.nan, columns[0].dtype)
    with one_blas_thread():
        priors = grid.priors(np.array([grid.tally(evidence(rows)) for rows in sets]), len(lines))
        for rows, prior in zip(sets, priors, strict=True):
            factor, lfsr[rows] = grid.posterior(evidence(rows), prior)
            shrunk[rows] = factor * columns[0][rows]
    tell(f"shrink: {np.count_nonzero(lfsr < 0.05):,} of {n_pairs:,} effects have a false sign rate below 0.05.")
    return add_to_fit(mdata, key, copy, **with_fields(effects, {"shrunk_estimate": shrunk, "lfsr": lfsr}))
