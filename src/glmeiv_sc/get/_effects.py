import numpy as np
import pandas as pd
from mudata import MuData
from scipy import stats
from scipy.special import expit

from .._fit._outcome import coefficient_table
from .._fit._stored import StoredFit
from .._messages import logger
from .._public import public
from .._results._entries import read_params
from .._results._migrate import outdated
from .._results._stale import read_entry
from .._results._table import StoredEffects
from .._types import Names


@public
def effects(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    fdr: float | None = None,
    brief: bool = False,
) -> pd.DataFrame:
    """The table of effects: a row per pair, in the order asked.

    It describes the cells that were fitted, whatever the object has been cut down to since.

    Parameters
    ----------
    {result}
    {selection}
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
    stored = StoredEffects(mdata, key)
    if advice := outdated(stored.params):
        logger.warning(advice)
    return (stored.brief if brief else stored.with_symbols)(stored.select(gene, target, fdr)).reset_index(drop=True)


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
    entry = read_entry(mdata, key, "tl.glmeiv", needs="coefficients")
    stored_effects = StoredEffects(mdata, key)
    pairs = stored_effects.select(gene, target)
    if "coefficients" in entry:
        stored, rows = entry["coefficients"], pairs.index
    else:
        pairs = stored_effects.of_pairs(pairs)
        stored, rows = coefficient_table(StoredFit(mdata, key).refit(pairs)), slice(None)
        # The effect is the stored one, even where an earlier estimator found it.
        for name in ("estimate", "std_error"):
            stored[name][:, list(stored["names"]).index("gene:effect")] = pairs[name]
    terms, pairs = list(stored["names"]), pairs[["gene", *stored_effects.keys]]
    estimate, error = np.ravel(stored["estimate"][rows]), np.ravel(stored["std_error"][rows])
    reach = stats.norm.isf(read_params(entry)["alpha"] / 2) * error
    table = pairs.loc[pairs.index.repeat(len(terms))].reset_index(drop=True)
    table = table.assign(term=terms * len(pairs), estimate=estimate, std_error=error)
    table = table.assign(
        ci_low=estimate - reach, ci_high=estimate + reach, p_value=2 * stats.norm.sf(np.abs(estimate / error))
    )
    rows, moved = table["term"] == "logit_pi", ["estimate", "ci_low", "ci_high"]
    table.loc[rows, moved] = expit(table.loc[rows, moved])
    table.loc[rows, "std_error"] *= table.loc[rows, "estimate"] * (1 - table.loc[rows, "estimate"])
    table.loc[rows, "p_value"] = np.nan
    table.loc[rows, "term"] = "pi"
    return table
