from mudata import MuData

from .._fit._stored import StoredFit
from .._messages import check_probability
from .._public import public
from .._questions._agreement import TOOL, compare_guides
from .._results._holder import storer
from .._runtime._runner import Runner


@public
def guide_agreement(
    mdata: MuData,
    *,
    key: str = "glmeiv",
    fdr: float = 0.05,
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "guide_agreement",
    copy: bool = False,
) -> MuData | None:
    """Say for each discovery whether the target's guides agree on it, and whether it rests on one of them.

    A finding of one guide, beside siblings that do knock the target down, is likely to be an off-target effect.

    Parameters
    ----------
    {fit}
    fdr
        The level of the discoveries, and of the differences between their guides.
    {threads}
    {key_added}
    {copy}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, for `get.guide_agreement`. `get.guides` then also has each guide's
    knock-down of its own gene.

    Examples
    --------
    >>> gs.tl.guide_agreement(fitted)
    >>> doubtful = gs.get.guide_agreement(fitted).dropna(subset="rests_on")
    """
    check_probability("fdr", fdr)
    store = storer(mdata, key_added, TOOL, copy)
    fit = StoredFit(mdata, key, Runner(n_jobs, progress))
    return store(compare_guides(fit, fdr))
