from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._messages import check_choice, check_probability
from .._public import public
from .._results._columns import SHRUNK
from .._results._entries import restored
from .._results._table import StoredEffects, line_names
from .._statistics._significance import in_log2, p_values
from .._types import Indices, Marks

_FACTS = ("effect_in", "signature", "shares_vector_with", "often_with")
_NUMBERS = ("n_responding",)


@public
def targets(mdata: MuData, key: str = "glmeiv", *, fdr: float = 0.05) -> pd.DataFrame:
    """A row per tested target: its cells, the knock-down of its own gene, and how many genes it changes.

    Parameters
    ----------
    {result}
    fdr
        The adjusted p-value up to which a gene counts as changed.

    Returns
    -------
    `target`; `n_grnas`; `n_cells`, its perturbed cells alone, and `n_controls`; `own_gene`, with its `fold_change`,
    `fold_change_low`, `fold_change_high`, `log2_fold_change` and `adj_p_value`; `n_tested`, its genes with an estimate;
    `n_up` and `n_down`, the own gene included; and `status`, which is `ok` if any gene has an estimate. The own gene is
    the one named like the target or, failing that, its `positive_control` in the pairs, and NaN if that was not tested.
    `shares_vector_with` names the guides that it cannot be told from, and `often_with` its partners in doubles.
    `tl.target_test` adds `impact`, `impact_p_value` and `impact_adj_p_value`.

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> strongest = gs.get.targets(fitted).nsmallest(3, "fold_change")
    """
    check_probability("fdr", fdr)
    effects = StoredEffects(mdata, key)
    names, (down, across) = effects.names("target"), effects.places()
    estimate, found = effects.column("estimate"), effects.column("adj_p_value") <= fdr

    def count(marks: Marks) -> Indices:
        return marks.reshape(len(names), -1).sum(axis=1) if down is None else np.bincount(down[marks], None, len(names))

    columns, fitted = effects.own_places(), ~np.isnan(estimate)
    if down is None or across is None:
        first = np.arange(len(names)) * len(effects.names("gene"))
        positions = (first + columns)[columns >= 0]
        first += fitted.reshape(len(names), -1).argmax(axis=1)
    else:
        positions, order = np.flatnonzero(across == columns[down]), np.lexsort((~fitted, down))
        first = order[np.searchsorted(down[order], np.arange(len(names)))]
    lines, typical, n_tested = effects.lines, effects.at(first), count(fitted)
    own = lines.merge(effects.at(positions).drop_duplicates(effects.keys), "left", effects.keys)
    facts = lines.merge(restored(effects.entry["targets"]), "left", effects.keys) if "targets" in effects.entry else {}
    table: dict[str, Any] = {
        **{name: values.to_numpy(object) for name, values in lines.items()},
        "n_grnas": np.nan_to_num(facts.get("n_grnas", 0)).astype(int),
        "n_cells": np.nan_to_num(np.asarray(facts.get("n_carriers", typical["n_perturbed"]))).round().astype(int),
        "own_gene": own["gene"].to_numpy(),
        **{
            name: own[name].to_numpy() for name in ("fold_change", "fold_change_low", "fold_change_high", "adj_p_value")
        },
        "n_tested": n_tested,
        "n_up": count(found & (estimate > 0)),
        "n_down": count(found & (estimate < 0)),
        "status": np.where((n_tested > 0) & (typical["status"] != "shared_vector"), "ok", typical["status"]),
        "log2_fold_change": own["log2_fold_change"].to_numpy(),
        **{name: facts[name].to_numpy(object) for name in _FACTS if name in facts},
        **{name: facts[name].to_numpy() for name in _NUMBERS if name in facts},
    }
    table["n_controls"] = (typical["n_cells"] - typical["n_perturbed"]).fillna(0).round().clip(0).to_numpy(int)
    tested = restored(effects.entry["impacts"]) if "impacts" in effects.entry else {}
    return pd.DataFrame(table | {name: own.to_numpy() for name, own in tested.items()})


@public
def effect_matrix(mdata: MuData, key: str = "glmeiv", *, fill: float | None = None) -> AnnData:
    """The effects as an AnnData of targets × genes, for scanpy to cluster and plot.

    Parameters
    ----------
    {result}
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
    effects = StoredEffects(mdata, key)
    layers = {name: np.array(effects.matrix(name)) for name in ("estimate", "std_error", "z", "adj_p_value")}
    layers["p_value"] = p_values(layers["z"], effects.alternative)
    layers["log2_fold_change"] = in_log2(layers["estimate"]) * (1.0 if effects.on_log_link else np.nan)
    layers |= {name: np.array(effects.matrix(name)) for name in SHRUNK if effects.has(name)}
    for name in layers.keys() & {"estimate", "z", "log2_fold_change", SHRUNK[0]} if fill is not None else ():
        layers[name][np.isnan(layers[name])] = fill
    obs, var = targets(mdata, key), effects.with_symbols(pd.DataFrame({"gene": effects.names("gene")}))
    if "group" in obs:
        obs.index = line_names(obs)
        layers |= {name: np.array(effects.matrix(name)) for name in ("p_difference", "adj_p_difference")}
    else:
        obs = obs.set_index("target").rename_axis(None)
    obs["own_gene"] = pd.Categorical(obs["own_gene"].astype(object), obs["own_gene"].dropna().astype(str).unique())
    return AnnData(layers.pop("estimate"), obs, var.set_index("gene").rename_axis(None), layers=layers)


@public
def profiles(mdata: MuData, key: str = "glmeiv", *, value: str = "z") -> pd.DataFrame:
    """Targets × gene symbols with no missing value, which decoupler takes as it is.

    A pair without an estimate has 0, and a target or a gene without any is left out. Of genes that share a symbol, the
    best measured one stays.

    Parameters
    ----------
    {result}
    value
        `"z"`, which suits enrichment since it weighs each gene by its precision; `"estimate"`; `"log2_fold_change"`;
        or, after `tl.shrink`, `"shrunk_estimate"`.

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> scores = gs.get.profiles(fitted)
    """
    check_choice("value", value, ("z", "estimate", "log2_fold_change", SHRUNK[0]))
    effects = StoredEffects(mdata, key)
    if value == SHRUNK[0] and not effects.has(value):
        raise KeyError(f"`uns[{key!r}]` has no shrunken effects. Run `gs.tl.shrink` first.")
    values = in_log2(effects.matrix("estimate")) if value == "log2_fold_change" else effects.matrix(value)
    values, symbols = np.nan_to_num(values.astype(float), posinf=0, neginf=0), pd.Index(effects.shown("gene"))
    order = np.argsort(-np.nansum(effects.matrix("std_error") ** -2.0, axis=0), kind="stable")
    columns = np.sort(order[~symbols[order].duplicated() & values.any(axis=0)[order]])
    rows = np.flatnonzero(values[:, columns].any(axis=1))
    return pd.DataFrame(values[np.ix_(rows, columns)], line_names(effects.lines)[rows], symbols[columns])
