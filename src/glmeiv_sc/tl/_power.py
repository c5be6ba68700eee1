from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd
from mudata import MuData

from .._fit._follow import follow, prepare_like
from .._fit._stored import StoredFit
from .._messages import check_probability
from .._public import public
from .._questions._pair_power import pair_power_entry
from .._questions._power import TOOL, PlannedScreen, plan_power, without_groups
from .._results._holder import storer
from .._runtime._runner import Runner
from .._screen._pairs import PairsLike
from .._statistics._power import POWER, USUAL_ALPHA
from .._types import Floats, Names
from ._keywords import PowerKeywords

_USUAL_CELLS = (25, 50, 100, 200, 400, 800)
_USUAL_SHARE = 0.01


def _positive_numbers(name: str, values: float | Sequence[float]) -> Floats:
    numbers = np.ravel(values).astype(float)
    if not (len(numbers) and (numbers > 0).all() and np.isfinite(numbers).all()):
        raise ValueError(f"`{name}` must be above 0, not {values!r}.")
    return pd.unique(numbers)


def _refuse_plans(is_given: dict[str, bool]) -> None:
    if given := [f"`{name}`" for name, was_given in is_given.items() if was_given]:
        raise ValueError(
            f"With `pairs`, power is that of the fit as it was made, which {' and '.join(given)} cannot change."
        )


@public
def power(
    mdata: MuData,
    *,
    pairs: PairsLike | None = None,
    fold_change: float | Sequence[float] = (0.5, 0.75),
    n_cells: int | Sequence[int] = _USUAL_CELLS,
    alpha: float | None = None,
    fdr: float | None = None,
    share_changed: float = _USUAL_SHARE,
    n_controls: int | None = None,
    depth: float = 1.0,
    goal: float = POWER,
    genes: Names = None,
    key: str = "glmeiv",
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "power",
    copy: bool = False,
    **options: Unpack[PowerKeywords],
) -> MuData | None:
    """Say how likely an effect is to be found: in each pair of a fitted screen, or in each gene of a planned one.

    With `pairs`, power is that of each pair's own cells and controls, whatever effect it showed. Without, it is for the
    planned `n_cells`, `n_controls`, `depth` and options, and the result also says how many cells a target needs.

    Parameters
    ----------
    mdata
        A pilot or a finished screen, whose control cells show how noisy each gene is. Only `pairs` needs a fit.
    pairs
        `"fit"` for the fit's own pairs; or any, as in `glmeiv`: a table, a list, a path, `"all"` or `"guides"`.
    fold_change
        One or several: the mean over all of a target's cells, those that do not respond included.
    n_cells
        One or several numbers of cells for a target, after any filters.
    alpha, fdr
        A finding has a p-value below `alpha`, by default 0.05. Or give `fdr` for the adjusted p-value. With `pairs`,
        that is the threshold which the fit reached in the pair's family, or which a first discovery there would need.
    share_changed
        With `fdr`, in a plan: the share of all pairs that have such an effect. The more do, the milder the threshold.
    n_controls
        The planned control cells. By default as many as there are now.
    depth
        The planned UMIs of a cell, relative to those now.
    goal
        The power that `cells_needed` is for.
    genes
        By default, all.
    {followed}
    {threads}
    {key_added}
    {copy}
    {followed_options}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, for `get.power` and `pl.power`.

    Examples
    --------
    >>> gs.tl.power(fitted, fold_change=0.7, n_cells=[50, 200], fdr=0.1)
    >>> plan = gs.get.power(fitted)
    >>> gs.tl.power(fitted, pairs="fit", fold_change=0.75, fdr=0.1)
    >>> by_pair = gs.get.power(fitted)
    """
    if alpha is not None and fdr is not None:
        raise ValueError("Give `alpha` or `fdr`, not both.")
    if alpha is None and fdr is None:
        alpha = USUAL_ALPHA
    for name, value in {"alpha": alpha, "fdr": fdr, "share_changed": share_changed, "goal": goal}.items():
        if value is not None:
            check_probability(name, value)
    planned = PlannedScreen(
        fold_changes=_positive_numbers("fold_change", fold_change),
        n_cells=_positive_numbers("n_cells", n_cells),
        n_controls=n_controls or None,
        depth=_positive_numbers("depth", depth).item(),
        alpha=alpha,
        fdr=fdr,
        share_changed=share_changed,
        goal=goal,
    )
    if (planned.fold_changes == 1).any():
        raise ValueError("A `fold_change` of 1 is no effect. Give 0.5 for a gene that is halved, or 2 for one doubled.")
    store = storer(mdata, key_added, TOOL, copy)
    runner = Runner(n_jobs, progress)
    if pairs is not None:
        of_a_plan = {
            "n_cells": not np.array_equal(n_cells, _USUAL_CELLS),
            "share_changed": share_changed != _USUAL_SHARE,
            "n_controls": n_controls is not None,
            "depth": depth != 1,
            "genes": genes is not None,
        }
        _refuse_plans(of_a_plan | dict.fromkeys(options, True))
        return store(pair_power_entry(StoredFit(mdata, key, runner), pairs, planned.fold_changes, alpha, fdr, goal))
    comparison = prepare_like(mdata, without_groups(follow(mdata, key, options)), runner)
    return store(plan_power(comparison, planned, genes, runner))
