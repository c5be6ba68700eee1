"""Results as named arrays, and the table of effects that is made of them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr, ndtri

from .._messages import logger, some, warn
from .._screen._genes import GeneCounts
from .._screen._screen import Screen
from .._screen._storage import storable
from .._types import Array, Floats, Indices, Marks
from ..model._design import BatchDesign
from ..model._families import NB, Family
from ..model._parameters import parameter_names, to_user_scale
from ..model._record import LOGIT_PI, Layout, fields
from ..model._status import Status
from ._options import Options

#: A record's fields, with `pi`, `grna_fold_change` and `nb_size`: a value per pair, or arrays of targets × genes.
Fields: TypeAlias = dict[str, Array]
#: A line is a target or, with `groupby`, a target in one group. These columns of a result describe it.
LINE_COLUMNS = ("target", "group", "effect_in", "signature")
#: The power at which the smallest detectable effect is stated.
POWER = 0.8
#: How the fields of all targets against all genes are stored. The others are float32.
_TYPES = {"status": np.int8, "profiled": np.int8, "gene_only": np.int8, "n_iter": np.int16, "n_cells": np.int32}
_PRECISE = ("z", "log_likelihood")
_KEPT_WITHOUT_ESTIMATE = ("status", "n_perturbed", "n_cells")


class Chunk(NamedTuple):
    """Some genes' counts, and the targets of each."""

    counts: GeneCounts
    targets: list[Indices]


def signed(z: Floats, alternative: str) -> Floats:
    """The scores, turned so that a larger one is more significant."""
    return np.abs(z) if alternative == "two-sided" else -z if alternative == "less" else z


def p_values(z: Floats, alternative: str) -> Floats:
    return (1 + (alternative == "two-sided")) * ndtr(-signed(z, alternative))


def adjust(p: Floats) -> Floats:
    """Benjamini-Hochberg, over the pairs that have a p-value."""
    adjusted, tested = np.full(p.shape, np.nan), np.isfinite(p)
    if tested.any():
        adjusted[tested] = stats.false_discovery_control(p[tested])
    return adjusted


def record_fields(records: Floats, layout: Layout, grna_family: Family, is_mixture: bool) -> Fields:
    named, theta = fields(records), layout.parameters(records)
    return named | {
        "pi": expit(theta[..., LOGIT_PI]) if is_mixture else named["n_perturbed"] / named["n_cells"],
        "grna_fold_change": np.exp(theta[..., layout.grna_effect]) * (1.0 if grna_family.log_link else np.nan),
        "nb_size": np.exp(theta[..., layout.dispersion]),
    }


def narrow(named: Fields) -> Fields:
    """In the types that they are stored in."""
    return {
        name: np.where(np.isnan(values), 0, values).astype(_TYPES[name], order="C")
        if name in _TYPES
        else values.astype(np.float64 if name in _PRECISE else np.float32, order="C")
        for name, values in named.items()
    }


def require_cells(records: Floats, least: float) -> None:
    """Take the estimate from pairs with fewer cells than `least` on either side, in place."""
    named = fields(records)
    smaller = np.minimum(named["n_perturbed"], named["n_cells"] - named["n_perturbed"])
    few = np.isfinite(named["z"]) & (smaller < least - 0.5)
    kept = {name: named[name][few] for name in _KEPT_WITHOUT_ESTIMATE} | {"status": Status.TOO_FEW_CELLS}
    records[few] = np.nan
    for name, values in kept.items():
        named[name][few] = values


def widen(named: Fields, factors: Floats) -> None:
    """Scale each pair's error and interval about its estimate, in place."""
    for name in ("ci_low", "ci_high"):
        named[name][:] = named["estimate"] + factors * (named[name] - named["estimate"])
    named["z"] /= factors
    named["std_error"] *= factors
    named["inflation"] *= factors


def effects_columns(genes: Any, lines: Mapping[str, Any], named: Fields, options: Options) -> dict[str, Any]:
    """`lines` has each pair's `target` and other `LINE_COLUMNS`, and `named` its numbers, `adj_p_value` among them."""
    family, n_sides = options.families[0], 1 + (options.alternative == "two-sided")
    named = {name: values.astype(float, copy=False) for name, values in named.items()}
    fitted = np.isfinite(named["z"])

    def fold(name: str) -> Floats:
        return np.exp(named[name]) * (1.0 if family.log_link else np.nan)

    def label(name: str, names: list[str]) -> Array:
        return np.array([*names, "none"], object)[np.where(fitted, named[name] == 1, -1)]

    size = named["nb_size"] if family.dispersion is None else family.dispersion
    reach = ndtri(POWER) - ndtri(options.alpha / n_sides)
    return {
        "gene": genes,
        **{name: lines[name] for name in LINE_COLUMNS[:2] if name in lines},
        **{name: named[name] for name in ("estimate", "std_error", "ci_low", "ci_high")},
        "fold_change": fold("estimate"),
        "fold_change_low": fold("ci_low"),
        "fold_change_high": fold("ci_high"),
        "p_value": p_values(named["z"], options.alternative),
        "adj_p_value": named["adj_p_value"],
        "n_perturbed": named["n_perturbed"],
        "n_cells": np.nan_to_num(named["n_cells"]).astype(np.int64),
        **{name: np.where(fitted, named[name], np.nan) for name in ("pi", "grna_fold_change")},
        "nb_size": np.where(fitted & (family.code == NB), size, np.nan),
        "log_likelihood": named["log_likelihood"],
        "n_iter": np.nan_to_num(named["n_iter"]).astype(np.int64),
        "status": np.array([status.label for status in Status], object)[named["status"].astype(int)],
        "z": named["z"],
        "min_detectable_effect": reach * named["null_error"] * np.maximum(named["inflation"], 1),
        "se_inflation": named["inflation"],
        "interval": label("profiled", ["wald", "profile"]),
        "identified_by": label("gene_only", ["guide", "gene"]),
        "log2_fold_change": named["estimate"] / (np.log(2) if family.log_link else np.nan),
        **{name: named[name] for name in ("p_difference",) if name in named},
        **{name: lines[name] for name in LINE_COLUMNS[2:] if name in lines},
    }


def effects_table(pairs: pd.DataFrame, lines: Mapping[str, Any], named: Fields, options: Options) -> pd.DataFrame:
    """The stored table of listed pairs, with their further columns."""
    named = named | {"adj_p_value": adjust(p_values(named["z"], options.alternative))}
    columns = effects_columns(pairs["gene"].to_numpy(), lines, named, options)
    if replaced := [name for name in pairs.columns[2:] if name in columns]:
        logger.info(f"The result's own columns replace {some(replaced)} of the pairs.")
    return storable(columns | {name: pairs[name] for name in pairs if name not in columns})


def coefficients(
    records: Floats, screen: Screen, design: BatchDesign, columns: list[str], with_guide: bool
) -> dict[str, Any]:
    """Pairs × parameters, for the covariates as they were given."""
    sides = {"gene": screen.family} | ({"grna": screen.grna_family} if with_guide else {})
    names, layout = parameter_names(sides, columns, mixture=with_guide), design.layout
    theta, errors = layout.parameters(records)[:, : len(names)], layout.errors(records)[:, : len(names)]
    estimate, std_error = to_user_scale(theta, errors, design.scaling)
    kept = np.array([name is not None for name in names])
    return {"names": np.array(names, object)[kept], "estimate": estimate[:, kept], "std_error": std_error[:, kept]}


def summarise(named: Fields, name_of: Callable[[int], str]) -> None:
    """Say once what went other than plainly, naming the first few pairs. `name_of` takes a pair's flat position."""
    statuses = named["status"].ravel().astype(np.int8, copy=False)

    def describe(marks: Marks) -> str:
        rows = np.flatnonzero(marks)
        first = some(map(name_of, rows[:3].tolist()), 3)
        return f"{len(rows):,} of {len(statuses):,} pairs ({first}{', …' if len(rows) > 3 else ''})"

    for status in map(Status, np.unique(statuses[statuses != Status.OK]).tolist()):
        message = f"{describe(statuses == status)} have the status {status.label!r}."
        if status in (Status.FAILED, Status.NOT_CONVERGED):
            warn(f"{message} They have no estimate. Try fewer covariates or another family.")
        elif status == Status.TOO_FEW_CELLS:
            logger.warning(f"{message} Lower `min_cells` to have estimates for them.")
        else:
            (logger.info if status in (Status.ANCHORED, Status.BOUNDARY, Status.UNINFORMATIVE) else logger.warning)(
                message
            )
    if (named["gene_only"] == 1).any():
        logger.warning(
            f"In {describe((named['gene_only'] == 1) & np.isfinite(named['z']))} the guide counts do not separate the "
            "cells, so the gene alone defines the two groups (`identified_by` is 'gene'). Any second cell state "
            "would look like an effect."
        )
