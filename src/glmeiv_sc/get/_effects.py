"""The table of a fit's effects, and of all its coefficients."""

import pandas as pd
from mudata import MuData

from .._fit._stored import StoredFit
from .._messages import logger
from .._public import public
from .._results._coefficients import wald_table
from .._results._migrate import outdated
from .._results._table import StoredEffects
from .._types import GroupNames, Names


@public
def effects(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    group: GroupNames = None,
    fdr: float | None = None,
    brief: bool = False,
) -> pd.DataFrame:
    """The table of effects: a row per pair, in the order asked.

    It describes the cells that were fitted, whatever the object has been cut down to since.

    Parameters
    ----------
    {result}
    {selection}
    {group}
    fdr
        Only the pairs whose adjusted p-value is at most this. After a fit of `"all"` pairs, only the rows that are
        asked for are built.
    {brief}

    Returns
    -------
    The columns that the manual's page on the data lists. `n_cells` counts both `n_perturbed` and `n_controls`.
    `min_detectable_effect` is the size of `estimate` that reaches an unadjusted p-value below the fit's `alpha`, by
    default 0.05, four times in five.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.tl.glmeiv(mdata, mdata.uns["pairs"])
    >>> hits = gs.get.effects(mdata, fdr=0.05)
    """
    stored = StoredEffects(mdata, key, group=group)
    if advice := outdated(stored.params):
        logger.warning(advice)
    rows = stored.select(gene, target, fdr)
    table = stored.brief(rows) if brief else stored.with_symbols(rows)
    return table.reset_index(drop=True)


@public
def coefficients(mdata: MuData, key: str = "glmeiv", *, gene: Names = None, target: Names = None) -> pd.DataFrame:
    """Every parameter of every pair, with the model's Wald interval and p-value.

    Parameters
    ----------
    {result}
    {selection}

    Returns
    -------
    A row per pair and `term`, such as `gene:effect`, `grna:intercept`, `gene:log_size` or `pi`. The
    error and interval of `pi` come from its logit, and it has no p-value. The pooled guide model has no slopes of its
    own for a target, so those terms are NaN. A fit of `"all"` pairs stores no coefficients, so the selected
    pairs are fitted again.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.tl.glmeiv(mdata, [("gene_0", "target_0")], covariates=["batch"])
    >>> table = gs.get.coefficients(mdata).set_index("term")
    """
    fit = StoredFit(mdata, key)
    rows = fit.effects.select(gene, target)
    if "coefficients" in fit.entry:
        by_pair = fit.entry["coefficients"]
        selected = rows.index
    else:
        rows = fit.effects.of_pairs(rows)
        by_pair = fit.refitted_coefficients(rows)
        selected = slice(None)
    return wald_table(
        pairs=rows[["gene", *fit.effects.keys]],
        terms=list(by_pair["names"]),
        estimates=by_pair["estimate"][selected],
        errors=by_pair["std_error"][selected],
        alpha=fit.params["alpha"],
    )
