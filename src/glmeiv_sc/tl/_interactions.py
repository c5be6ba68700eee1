from typing import Unpack

from mudata import MuData

from .._fit._follow import follow, prepare_like
from .._messages import check_probability
from .._public import public
from .._questions._interactions._table import TOOL, find_interactions
from .._results._holder import storer
from .._runtime._runner import Runner
from .._screen._pairs import PairsLike
from .._types import Names
from ._keywords import InteractionKeywords


@public
def interactions(
    mdata: MuData,
    pairs: PairsLike | None = None,
    *,
    genes: Names = None,
    key: str = "glmeiv",
    fdr: float = 0.05,
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "interactions",
    copy: bool = False,
    **options: Unpack[InteractionKeywords],
) -> MuData | None:
    """Test whether two targets together do more, or less, than the product of their single fold changes.

    Parameters
    ----------
    mdata
        A screen in which some cells have two targets, at low or high MOI.
    pairs
        A list of `(target_a, target_b)`, or a table with those columns. By default, all that are together in
        `min_cells` cells.
    genes
        By default, all.
    {followed}
    fdr
        The level at which the summary counts interactions.
    {threads}
    {key_added}
    {copy}
    {followed_options}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, for `get.interactions` and `pl.interactions`.

    Examples
    --------
    >>> gs.tl.interactions(fitted, [("target_0", "target_1")], min_cells=3)
    >>> table = gs.get.interactions(fitted)
    """
    check_probability("fdr", fdr)
    store = storer(mdata, key_added, TOOL, copy)
    runner = Runner(n_jobs, progress)
    comparison = prepare_like(mdata, follow(mdata, key, options), runner)
    return store(find_interactions(comparison, pairs, genes, fdr, runner))
