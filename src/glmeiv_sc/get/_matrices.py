"""A fit by target: a row of summaries for each, or its effects on all genes."""

import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._messages import check_choice, check_probability
from .._public import public
from .._results._by_target import target_table
from .._results._profiles import SIGNED_VALUES, effect_layers, profile_table
from .._results._table import StoredEffects, line_names
from .._types import GroupNames


@public
def targets(mdata: MuData, key: str = "glmeiv", *, group: GroupNames = None, fdr: float = 0.05) -> pd.DataFrame:
    """A row per tested target: its cells, the knock-down of its own gene, and how many genes it changes.

    Parameters
    ----------
    {result}
    {group}
    fdr
        The adjusted p-value up to which a gene counts as changed.

    Returns
    -------
    `target`; `n_grnas`; `n_cells`, its perturbed cells alone, and `n_controls`; `own_gene`, with its `fold_change`,
    `fold_change_low`, `fold_change_high`, `log2_fold_change` and `adj_p_value`; `n_tested`, its genes with an estimate;
    `n_up` and `n_down`, the own gene included; and `status`, which is `ok` if any gene has an estimate. The own gene is
    the one named like the target or, failing that, its `positive_control` in the pairs, and NaN if that was not tested.
    `shares_vector_with` names the guides that it cannot be told from, and `often_with` its partners in doubles.
    `tl.target_test` adds `impact`, `impact_p_value` and `impact_adj_p_value`. With `groupby` a target has a row
    for each `group`, and that tool also adds `p_difference` and `adj_p_difference`, which compare its groups.

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> strongest = gs.get.targets(fitted).nsmallest(3, "fold_change")
    """
    check_probability("fdr", fdr)
    return target_table(StoredEffects(mdata, key, group=group), fdr)


@public
def effect_matrix(
    mdata: MuData, key: str = "glmeiv", *, group: GroupNames = None, fill: float | None = None
) -> AnnData:
    """The effects as an AnnData of targets × genes, for scanpy to cluster and plot.

    Parameters
    ----------
    {result}
    {group}
    fill
        What `X`, `z` and `log2_fold_change` hold for a pair without an estimate, in place of NaN. PCA needs `fill=0`.
        For decoupler, see `get.profiles`.

    Returns
    -------
    `X` is the estimate, the natural log of the fold change. The layers are `std_error`, `z`, `p_value`,
    `adj_p_value` and `log2_fold_change`. `obs` is the table of `get.targets`. After `groupby`, a target has a row for
    each group, and there are the layers `p_difference` and `adj_p_difference`. `tl.shrink` adds `shrunk_estimate`
    and `lfsr`.

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> gs.get.effect_matrix(fitted, fill=0).layers["z"].shape == (len(gs.get.targets(fitted)), fitted["rna"].n_vars)
    True
    """
    effects = StoredEffects(mdata, key, group=group)
    layers = effect_layers(effects, fill)
    estimate = layers.pop("estimate")

    obs = targets(mdata, key, group=group)
    if "group" in obs:
        obs.index = line_names(obs)
    else:
        obs = obs.set_index("target").rename_axis(None)
    # A file can hold missing names only as categories.
    own_genes = obs["own_gene"].dropna().astype(str).unique()
    obs["own_gene"] = pd.Categorical(obs["own_gene"].astype(object), categories=own_genes)

    var = effects.with_symbols(pd.DataFrame({"gene": effects.names("gene")}))
    return AnnData(estimate, obs=obs, var=var.set_index("gene").rename_axis(None), layers=layers)


@public
def profiles(mdata: MuData, key: str = "glmeiv", *, group: GroupNames = None, value: str = "z") -> pd.DataFrame:
    """Targets × gene symbols with no missing value, which decoupler takes as it is.

    A pair without an estimate has 0, and a target or a gene without any is left out. Of genes that share a symbol, the
    best measured one stays.

    Parameters
    ----------
    {result}
    {group}
    value
        `"z"`, which suits enrichment since it weighs each gene by its precision; `"estimate"`; `"log2_fold_change"`;
        or, after `tl.shrink`, `"shrunk_estimate"`.

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> scores = gs.get.profiles(fitted)
    """
    check_choice("value", value, SIGNED_VALUES)
    effects = StoredEffects(mdata, key, group=group)
    if value == "shrunk_estimate" and not effects.has(value):
        raise KeyError(f"`uns[{key!r}]` has no shrunken effects. Run `gs.tl.shrink` first.")
    return profile_table(effects, value)
