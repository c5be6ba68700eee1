"""A stored fit as matrices of lines × genes, in the forms that scanpy and decoupler take."""

import numpy as np
import pandas as pd

from .._statistics._significance import in_log2, p_values
from .._types import Array, Fields
from ._columns import SHRUNK
from ._table import StoredEffects, line_names

#: The values for which 0 means no effect, so that a missing one can be filled in.
SIGNED_VALUES = ("z", "estimate", "log2_fold_change", "shrunk_estimate")


def _matrix(effects: StoredEffects, name: str) -> Array:
    return effects.matrix(name)[effects.picked_lines]


def effect_layers(effects: StoredEffects, fill: float | None) -> Fields:
    """Copies of the fit's fields as lines × genes. `fill` takes the place of NaN in the `SIGNED_VALUES`."""
    layers = {name: np.array(_matrix(effects, name)) for name in ("estimate", "std_error", "z", "adj_p_value")}
    layers["p_value"] = p_values(layers["z"], effects.alternative)
    if effects.on_log_link:
        layers["log2_fold_change"] = in_log2(layers["estimate"])
    else:
        layers["log2_fold_change"] = np.full_like(layers["estimate"], np.nan)
    further = [name for name in SHRUNK if effects.has(name)]
    if "group" in effects.keys:
        further += ["p_difference", "adj_p_difference"]
    layers |= {name: np.array(_matrix(effects, name)) for name in further}
    if fill is not None:
        for name in layers.keys() & SIGNED_VALUES:
            layers[name][np.isnan(layers[name])] = fill
    return layers


def profile_table(effects: StoredEffects, value: str) -> pd.DataFrame:
    """One of the `SIGNED_VALUES` as lines × gene symbols, with 0 for a pair without an estimate.

    Lines and genes that are all 0 are left out. Of genes that share a symbol, the one with the largest total
    precision, Σ 1 / error², stays.
    """
    is_derived = value == "log2_fold_change" and effects.outcome == "gene"
    values = in_log2(_matrix(effects, "estimate")) if is_derived else _matrix(effects, value)
    values = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
    symbols = pd.Index(effects.shown("gene"))
    precision = np.nansum(_matrix(effects, "std_error") ** -2.0, axis=0)
    best_first = np.argsort(-precision, kind="stable")
    is_kept = ~symbols[best_first].duplicated() & values.any(axis=0)[best_first]
    genes = np.sort(best_first[is_kept])
    lines = np.flatnonzero(values[:, genes].any(axis=1))
    names = line_names(effects.lines)[effects.picked_lines]
    return pd.DataFrame(values[np.ix_(lines, genes)], index=names[lines], columns=symbols[genes])
