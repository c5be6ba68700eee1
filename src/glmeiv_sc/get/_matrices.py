from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._messages import check_probability
from .._public import public
from .._screen._library import Library
from .._screen._modalities import Modalities
from .._screen._pairs import find_genes, own_genes
from .._store._entries import read_params, restored
from .._store._results import Effects
from .._types import Indices, Marks
from ..model._significance import in_log2, p_values


def _declared_genes(mdata: MuData, effects: Effects) -> dict[str, str]:
    """Each target's gene in the pairs that are marked as positive controls."""
    declared: dict[str, str] = {}
    for table in (mdata.uns.get("pairs"), effects.table):
        if isinstance(table, pd.DataFrame) and {"gene", "target", "type"} <= set(table):
            marked = table[table["type"] == "positive_control"].drop_duplicates("target")
            declared |= dict(zip(marked["target"].astype(str), marked["gene"].astype(str), strict=True))
    return declared


def _own_columns(mdata: MuData, effects: Effects) -> Indices:
    """For each of the result's targets, its own gene's place among the result's genes, or -1."""
    params, names = read_params(effects.entry), effects.names("target")
    modalities = Modalities.find(mdata, params.get("rna_mod"), params.get("grna_mod")).for_layer(params.get("layer"))
    target_key = params.get("target_key") if params.get("target_key") in modalities.grna.var else None
    library, declared = Library.read(modalities, target_key), _declared_genes(mdata, effects)
    columns = own_genes(modalities, library, names)
    marked = find_genes(modalities.rna, [declared.get(name, "") for name in names], strict=False)
    places = np.full(modalities.rna.n_vars + 1, -1)
    places[find_genes(modalities.rna, effects.names("gene"), strict=False)] = np.arange(len(effects.names("gene")))
    places[-1] = -1
    found = places[np.where(columns >= 0, columns, marked)]
    # The object may have lost the gene since.
    by_name = {own: k for k, gene in enumerate(effects.names("gene")) for own in (effects.symbols.get(gene), gene)}
    gone = set(np.flatnonzero(~np.isin(np.arange(len(effects.names("gene"))), places)))
    for line in np.flatnonzero(found < 0):
        place = by_name.get(declared.get(names[line], names[line].removesuffix("_TSS")), by_name.get(names[line]))
        found[line] = place if place in gone else -1
    return found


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
    `target`; `n_grnas`; `n_cells`, its perturbed cells; `own_gene`, with its `fold_change`, `fold_change_low`,
    `fold_change_high`, `log2_fold_change` and `adj_p_value`; `n_tested`, its genes with an estimate; `n_up` and
    `n_down`, the own gene included; and `status`, which is `ok` if any gene has an estimate. The own gene is the one
    named like the target or, failing that, its `positive_control` in the pairs. It is NaN if that pair was not tested.

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> strongest = gs.get.targets(fitted).nsmallest(3, "fold_change")
    """
    check_probability("fdr", fdr)
    effects = Effects(mdata, key)
    names, (down, across) = effects.names("target"), effects.places()
    estimate, found = effects.column("estimate"), effects.column("adj_p_value") <= fdr

    def count(marks: Marks) -> Indices:
        return marks.reshape(len(names), -1).sum(axis=1) if down is None else np.bincount(down[marks], None, len(names))

    columns, fitted = _own_columns(mdata, effects), ~np.isnan(estimate)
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
        "n_cells": np.nan_to_num(typical["n_perturbed"].to_numpy()).round().astype(int),
        "own_gene": own["gene"].to_numpy(),
        **{
            name: own[name].to_numpy() for name in ("fold_change", "fold_change_low", "fold_change_high", "adj_p_value")
        },
        "n_tested": n_tested,
        "n_up": count(found & (estimate > 0)),
        "n_down": count(found & (estimate < 0)),
        "status": np.where(n_tested > 0, "ok", typical["status"].to_numpy(object)),
        "log2_fold_change": own["log2_fold_change"].to_numpy(),
        **{name: facts[name].to_numpy(object) for name in ("effect_in", "signature") if name in facts},
    }
    return pd.DataFrame(table)


@public
def effect_matrix(mdata: MuData, key: str = "glmeiv", *, fill: float | None = None) -> AnnData:
    """The effects as an AnnData of targets × genes, for scanpy to cluster and plot.

    Parameters
    ----------
    {result}
    fill
        What `X`, `z` and `log2_fold_change` hold for a pair without an estimate, in place of NaN. PCA needs `fill=0`.

    Returns
    -------
    `X` is the estimate, the natural log of the fold change. The layers are `std_error`, `z`, `p_value`,
    `adj_p_value` and `log2_fold_change`. `obs` is the table of `get.targets`. After `groupby`, a target has a row for
    each group, and there is a layer `p_difference`.

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> gs.get.effect_matrix(fitted, fill=0).layers["z"].shape == (len(gs.get.targets(fitted)), fitted["rna"].n_vars)
    True
    """
    effects = Effects(mdata, key)
    layers = {name: np.array(effects.matrix(name)) for name in ("estimate", "std_error", "z", "adj_p_value")}
    layers["p_value"] = p_values(layers["z"], effects.alternative)
    layers["log2_fold_change"] = in_log2(layers["estimate"]) * (1.0 if effects.on_log_link else np.nan)
    for name in ("estimate", "z", "log2_fold_change") if fill is not None else ():
        layers[name][np.isnan(layers[name])] = fill
    obs, var = targets(mdata, key), effects.with_symbols(pd.DataFrame({"gene": effects.names("gene")}))
    if "group" in obs:
        obs.index = (obs["target"] + " (" + obs["group"] + ")").to_numpy()
        layers["p_difference"] = np.array(effects.matrix("p_difference"))
    else:
        obs = obs.set_index("target").rename_axis(None)
    obs["own_gene"] = pd.Categorical(obs["own_gene"].astype(object), obs["own_gene"].dropna().astype(str).unique())
    return AnnData(layers.pop("estimate"), obs, var.set_index("gene").rename_axis(None), layers=layers)
