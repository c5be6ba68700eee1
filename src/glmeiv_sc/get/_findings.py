"""Results for phenotypes, similar targets and power."""

import numpy as np
import pandas as pd
from mudata import MuData

from .._public import public
from .._results._rows import stored_rows
from .._results._stale import read_entry
from .._results._storable import restored
from .._results._table import line_names
from .._types import GroupNames, Names


@public
def phenotypes(
    mdata: MuData,
    key: str = "phenotypes",
    *,
    phenotype: Names = None,
    target: Names = None,
    group: GroupNames = None,
    fdr: float | None = None,
) -> pd.DataFrame:
    """A row per target and phenotype.

    Parameters
    ----------
    {result}
    phenotype, target
        Only these: a name, or several.
    {group}
    fdr
        Only the rows whose adjusted p-value is at most this.

    Returns
    -------
    The columns of `get.effects`, where `scale` says what `estimate` is: the `log_fold_change` of a gene set, the
    `log_odds_ratio` of a level, whose `fold_change` is the odds ratio, or the `difference` in a number or in a set with
    negative weights. `mean_perturbed` and `mean_control` are the two sides at the same covariates, and `standardised`
    is their difference in standard deviations of the controls. A gene set lists `n_genes`, of which the screen has
    `n_genes_found`. With `groupby`, `p_difference` and `adj_p_difference` test whether the groups' effects differ.

    Examples
    --------
    >>> gs.tl.phenotypes(fitted, {"early": ["gene_0", "gene_1"]})
    >>> changed = gs.get.phenotypes(fitted, fdr=0.05)
    """
    return stored_rows(mdata, key, "tl.phenotypes", "results", fdr, group, phenotype=phenotype, target=target)


@public
def target_similarity(mdata: MuData, key: str = "target_similarity") -> pd.DataFrame:
    """Targets × targets: how alike their effects are, from −1 to 1. A target without estimates has NaN.

    Parameters
    ----------
    {result}

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> gs.tl.target_similarity(fitted)
    >>> table = gs.get.target_similarity(fitted)
    """
    entry = read_entry(mdata, key, "tl.target_similarity", "similarity")
    names = line_names(restored(entry["lines"]))
    return pd.DataFrame(np.array(entry["similarity"], float), index=names, columns=names)


@public
def power(mdata: MuData, key: str = "power", *, gene: Names = None, target: Names = None) -> pd.DataFrame:
    """A row per pair and fold change; or, for a plan, per gene, fold change and number of a target's cells.

    Parameters
    ----------
    {result}
    gene, target
        Only these: a name, or several. A plan holds for any target.

    Returns
    -------
    `gene`, `fold_change` and `power`, the chance of a p-value below `alpha`. Pairs also have `target`, any `group`,
    `n_perturbed`, `n_controls` and a `status`, which says why `power` is missing where the fit makes no test.

    A plan has `n_cells`, with a power of 0 below `min_cells`; `cells_needed` for the power that was the goal, at that
    `alpha`, which is infinite if the controls are too few; and `mean_expression`, in UMIs.

    Examples
    --------
    >>> gs.tl.power(fitted, fold_change=0.5, n_cells=100)
    >>> needed = gs.get.power(fitted, gene="gene_0")["cells_needed"]
    """
    return stored_rows(mdata, key, "tl.power", "results", gene=gene, target=target)
