"""The columns that users see, from the fields of some effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._estimator._effects import Effects
from .._estimator._packing import UNANSWERED
from .._options import Options
from .._statistics._families import NB
from .._statistics._power import POWER, Precision, detectable
from .._statistics._significance import adjust, in_log2, p_values
from .._statistics._status import Status
from .._types import Array, Fields, Floats, Indices, Marks, Values

#: The columns that tell the lines apart. A line is a target or, with `groupby`, a target in one group.
LINE_KEYS = ("target", "group")
#: The columns that a fit among responders has for each line.
RESPONDER_COLUMNS = ("effect_in", "signature")
#: The fields that may be the same for all of a line's genes.
LINE_FIELDS = (UNANSWERED, "n_cells", "pi", "grna_fold_change", "log_likelihood", "gene_only")
#: How a pair's p-value was adjusted.
ADJUSTMENT = ("adj_family", "adj_weight")
#: What `tl.shrink` adds.
SHRUNK = ("shrunk_estimate", "lfsr")

#: The directions of the effects that each alternative looks for.
_SIGNS = {"two-sided": (-1, 1), "less": (-1,), "greater": (1,)}


def effect_columns(fields: Fields, alternative: str, is_log: Any = True) -> dict[str, Any]:
    """What every table of effects has. `is_log` says, for all rows or for each, whether it has a fold change."""
    one_if_log = np.where(is_log, 1.0, np.nan)
    p_value = p_values(fields["z"], alternative)
    return {
        "estimate": fields["estimate"],
        "std_error": fields["std_error"],
        "ci_low": fields["ci_low"],
        "ci_high": fields["ci_high"],
        "fold_change": np.exp(fields["estimate"] * one_if_log),
        "fold_change_low": np.exp(fields["ci_low"] * one_if_log),
        "fold_change_high": np.exp(fields["ci_high"] * one_if_log),
        "p_value": p_value,
        "adj_p_value": fields["adj_p_value"] if "adj_p_value" in fields else adjust(p_value),
        "z": fields["z"],
        "log2_fold_change": in_log2(fields["estimate"]) * one_if_log,
    }


def status_column(status: Array) -> Array:
    """The statuses' labels, from their codes."""
    labels = np.array([member.label for member in Status], object)
    return labels[status.astype(int)]


def whole_cells(n_cells: ArrayLike) -> Indices:
    """Numbers of cells, which may be sums of posteriors, as integers. One that is unknown becomes 0."""
    return np.nan_to_num(np.asarray(n_cells)).round().clip(0).astype(np.int64)


def count_controls(n_cells: Values, n_perturbed: Values) -> Indices:
    return whole_cells(n_cells - n_perturbed)


def with_log2_fold_change(table: pd.DataFrame) -> pd.DataFrame:
    """The table, with `log2_fold_change` wherever it has a `fold_change`."""
    if "fold_change" not in table or "log2_fold_change" in table:
        return table
    positive = table["fold_change"].mask(table["fold_change"] == 0)
    return table.assign(log2_fold_change=in_log2(np.log(positive)))


def _min_detectable(effects: Effects, nb_size: Values, options: Options) -> Floats:
    """The size of an effect that has the chance `POWER` of an unadjusted p-value below `alpha`.

    For a normal estimate that is error × (z at `POWER` − z at the level). A count's fall is harder to show than its
    rise, and a two-sided test must find both.
    """
    assert effects.n_cells is not None
    family, _ = options.families
    signs = _SIGNS[options.alternative]
    level = options.alpha / len(signs)
    error = effects.null_error * np.maximum(effects.inflation, 1)
    if not (family.is_count and family.log_link):
        return error * (ndtri(POWER) - ndtri(level))
    with np.errstate(all="ignore"):
        share = effects.n_perturbed / effects.n_cells
        # One cell's information is μ / (1 + μ / size), which cannot exceed the size.
        information = 1 / (error**2 * effects.n_perturbed * (1 - share))
        saturation = np.minimum(information / nb_size, 1) if family.code == NB else 0 * share
        precision = Precision(error, share, saturation, effects.n_cells)
        return np.max([detectable(precision, level, sign) for sign in signs], axis=0)


def _label(flags: Array | None, is_fitted: Marks, *, unset: str, is_set: str) -> Array:
    """A word for each 0 or 1, and "none" for a pair without an estimate."""
    words = np.array([unset, is_set, "none"], object)
    return words[np.where(is_fitted, flags == 1, -1)]


def _those_of(columns: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: columns[name] for name in names if name in columns}


def fit_columns(
    genes: Array, lines: Mapping[str, Array], effects: Effects, options: Options, added: Fields
) -> dict[str, Any]:
    """The table of a fit, from effects whose fields are all float64.

    `lines` has each pair's `LINE_KEYS` and `RESPONDER_COLUMNS`, as far as the fit has them. `added` has what was worked
    out after the fit: `adj_p_difference`, and the `ADJUSTMENT` and `SHRUNK` columns.
    """
    assert effects.n_cells is not None
    assert effects.pi is not None
    assert effects.grna_fold_change is not None
    family, _ = options.families
    fields = effects.arrays()
    is_fitted = np.isfinite(effects.z)
    nb_size = effects.nb_size if family.dispersion is None else family.dispersion
    usual = effect_columns(fields, options.alternative, family.log_link)
    # These two come later in a fit's table.
    z = usual.pop("z")
    log2_fold_change = usual.pop("log2_fold_change")
    return {
        "gene": genes,
        **_those_of(lines, LINE_KEYS),
        **usual,
        "n_perturbed": effects.n_perturbed,
        "n_cells": np.nan_to_num(effects.n_cells).astype(np.int64),
        "pi": np.where(is_fitted, effects.pi, np.nan),
        "grna_fold_change": np.where(is_fitted, effects.grna_fold_change, np.nan),
        "nb_size": np.where(is_fitted & (family.code == NB), nb_size, np.nan),
        "log_likelihood": effects.log_likelihood,
        "n_iter": np.nan_to_num(effects.n_iter).astype(np.int64),
        "status": status_column(effects.status),
        "z": z,
        "min_detectable_effect": _min_detectable(effects, nb_size, options),
        "se_inflation": effects.inflation,
        "interval": _label(effects.profiled, is_fitted, unset="wald", is_set="profile"),
        "identified_by": _label(effects.gene_only, is_fitted, unset="guide", is_set="gene"),
        "log2_fold_change": log2_fold_change,
        **_those_of(fields, ("p_difference",)),
        **_those_of(added, ("adj_p_difference",)),
        **_those_of(lines, RESPONDER_COLUMNS),
        "n_controls": count_controls(effects.n_cells, effects.n_perturbed),
        **_those_of(added, ADJUSTMENT),
        **_those_of(added, SHRUNK),
    }
