"""The columns that users see, from the fields of some effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._estimator._packing import UNANSWERED
from .._options import Options
from .._statistics._families import NB
from .._statistics._power import POWER, Precision, detectable
from .._statistics._significance import adjust, in_log2, p_values
from .._statistics._status import Status
from .._types import Array, Fields, Floats

#: The columns of a result that describe its line.
LINE_COLUMNS = ("target", "group", "effect_in", "signature")
#: The fields that may be the same for all of a line's genes.
LINE_FIELDS = (UNANSWERED, "n_cells", "pi", "grna_fold_change", "log_likelihood", "gene_only")
#: What `tl.shrink` adds.
SHRUNK = ("shrunk_estimate", "lfsr")


def effect_columns(named: Fields, alternative: str, is_log: Any = True) -> dict[str, Any]:
    """What every table of effects has. `is_log` says, for all rows or for each, whether it has a fold change."""
    scale, p = np.where(is_log, 1.0, np.nan), p_values(named["z"], alternative)
    ends = {"fold_change": "estimate", "fold_change_low": "ci_low", "fold_change_high": "ci_high"}
    return {
        **{name: named[name] for name in ("estimate", "std_error", "ci_low", "ci_high")},
        **{name: np.exp(named[own] * scale) for name, own in ends.items()},
        "p_value": p,
        "adj_p_value": named["adj_p_value"] if "adj_p_value" in named else adjust(p),
        "z": named["z"],
        "log2_fold_change": in_log2(named["estimate"]) * scale,
    }


def status_column(status: Array) -> Array:
    return np.array([own.label for own in Status], object)[status.astype(int)]


def _min_detectable(named: Fields, nb_size: Any, options: Options) -> Floats:
    """At the unadjusted p-value `alpha`. A two-sided test must find both the fall and the rise of this size."""
    family, signs = options.families[0], {"less": [-1], "greater": [1]}.get(options.alternative, [-1, 1])
    error, level = named["null_error"] * np.maximum(named["inflation"], 1), options.alpha / len(signs)
    if not (family.is_count and family.log_link):
        return error * (ndtri(POWER) - ndtri(level))
    with np.errstate(all="ignore"):
        share = named["n_perturbed"] / named["n_cells"]
        weight = 1 / (error**2 * named["n_perturbed"] * (1 - share))
        own = Precision(error, share, np.minimum(weight / nb_size, 1) if family.code == NB else 0 * share)
        return np.max([detectable(own, level, sign) for sign in signs], axis=0)


def fit_columns(genes: Any, lines: Mapping[str, Any], named: Fields, options: Options) -> dict[str, Any]:
    """`lines` has each pair's `target` and other `LINE_COLUMNS`, and `named` its numbers, `adj_p_value` among them."""
    family = options.families[0]
    named = {name: values.astype(float, copy=False) for name, values in named.items()}
    fitted, common = np.isfinite(named["z"]), effect_columns(named, options.alternative, family.log_link)
    z, in_base_2 = common.pop("z"), common.pop("log2_fold_change")

    def label(name: str, names: list[str]) -> Array:
        return np.array([*names, "none"], object)[np.where(fitted, named[name] == 1, -1)]

    size = named["nb_size"] if family.dispersion is None else family.dispersion
    return {
        "gene": genes,
        **{name: lines[name] for name in LINE_COLUMNS[:2] if name in lines},
        **common,
        "n_perturbed": named["n_perturbed"],
        "n_cells": np.nan_to_num(named["n_cells"]).astype(np.int64),
        **{name: np.where(fitted, named[name], np.nan) for name in ("pi", "grna_fold_change")},
        "nb_size": np.where(fitted & (family.code == NB), size, np.nan),
        "log_likelihood": named["log_likelihood"],
        "n_iter": np.nan_to_num(named["n_iter"]).astype(np.int64),
        "status": status_column(named["status"]),
        "z": z,
        "min_detectable_effect": _min_detectable(named, size, options),
        "se_inflation": named["inflation"],
        "interval": label("profiled", ["wald", "profile"]),
        "identified_by": label("gene_only", ["guide", "gene"]),
        "log2_fold_change": in_base_2,
        **{name: named[name] for name in ("p_difference", "adj_p_difference") if name in named},
        **{name: lines[name] for name in LINE_COLUMNS[2:] if name in lines},
        "n_controls": np.nan_to_num(named["n_cells"] - named["n_perturbed"]).round().clip(0).astype(np.int64),
        **{name: named[name] for name in SHRUNK if name in named},
    }
