"""Figures that set methods, or thresholds, beside each other."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData

from .._messages import check_choice
from .._questions._method_comparison import pairs_to_compare, refit_at_bayes_threshold, rows_of_pairs
from .._questions._sensitivity import THRESHOLDS, sweep
from .._results._migrate import stored_options
from .._results._table import StoredEffects
from .._results._unstored import as_if_stored
from .._runtime._runner import Runner
from .._types import Names
from . import _style as style
from ._style import BLUE, GREY, REFERENCE_LINE, ZERO_LINE

#: More points than this are drawn small and translucent.
_CROWDED = 200


def _method_name(params: dict[str, Any]) -> str:
    if params.get("responders"):
        return "Among responders"
    if params["method"] == "glmeiv":
        return "GLM-EIV"
    if params["method"] != "thresholded_regression":
        return "Regression on calls"
    if isinstance(params["threshold"], str):
        return "Bayes threshold"
    return f"Threshold {params['threshold']:g}"


def _quantity(table: pd.DataFrame, what: str, is_log: bool) -> pd.Series:
    """What is plotted of each row. An open interval has no width."""
    if what == "z":
        return table["z"]
    if what == "width":
        widths = (table["ci_high"] - table["ci_low"]).replace(np.inf, np.nan)
        return pd.Series(style.effect_scale(widths, is_log), table.index)
    return pd.Series(style.effect_scale(table["estimate"], is_log), table.index)


def _quantity_label(what: str, is_log: bool) -> str:
    effect = style.effect_label(is_log)
    return {"estimate": effect, "width": f"Interval width ({effect})", "z": "z-score"}[what]


@style.figure
def compare_methods(
    mdata: MuData,
    x: str = "glmeiv",
    y: str | None = None,
    *,
    gene: Names = None,
    target: Names = None,
    what: Literal["estimate", "width", "z"] = "estimate",
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Two results against each other, on the pairs that they share.

    Of a fit of `"all"` pairs, the 2,000 most significant are shown.

    Parameters
    ----------
    mdata
        A fitted screen.
    x, y
        The results' names in `uns`. By default `y` is `thresholded_regression` or `assigned_regression`; if
        neither is stored, the pairs of `x` are fitted at the Bayes threshold for this figure.
    {selection}
    what
        The estimates, the widths of the intervals, or the z-scores.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.compare_methods(fitted)
    """
    check_choice("what", what, ("estimate", "width", "z"))
    first = StoredEffects(mdata, x)
    y = y or _stored_regression(mdata, other_than=x)
    second = None if y is None else StoredEffects(mdata, y, "tl.thresholded_regression")
    pairs = pairs_to_compare(first, second, gene, target)
    if second is None:
        second = refit_at_bayes_threshold(mdata, first, pairs)
    if first.keys != second.keys:
        raise ValueError("Only one of the two results has groups, so their rows do not match.")

    is_log = first.on_log_link and second.on_log_link
    x_values = _quantity(rows_of_pairs(first, pairs), what, is_log)
    y_values = _quantity(rows_of_pairs(second, pairs), what, is_log)
    x_values, y_values = x_values.align(y_values, join="inner")
    has_both = np.isfinite(x_values) & np.isfinite(y_values)
    ax = style.axes(ax, 3.8, 3.6)
    if has_both.any():
        _draw_against_diagonal(ax, x_values[has_both], y_values[has_both])
    else:
        style.note(ax, "No pair has both estimates")

    x_name = _method_name(first.params)
    y_name = _method_name(second.params)
    if x_name == y_name:
        x_name = style.literal(x)
        y_name = style.literal(y or y_name)
    label = _quantity_label(what, is_log)
    ax.set(xlabel=f"{x_name}\n{label}", ylabel=f"{y_name}\n{label}")
    return ax


def _stored_regression(mdata: MuData, other_than: str) -> str | None:
    for key in ("thresholded_regression", "assigned_regression"):
        if key in mdata.uns and key != other_than:
            return key
    return None


def _draw_against_diagonal(ax: Axes, x: pd.Series, y: pd.Series) -> None:
    if len(x) > _CROWDED:
        ax.scatter(x, y, s=8, c=BLUE, alpha=0.5, linewidths=0, rasterized=True)
    else:
        ax.scatter(x, y, s=22, c=BLUE, linewidths=0)
    ends = [*ax.get_xlim(), *ax.get_ylim()]
    limits = (min(ends), max(ends))
    ax.plot(limits, limits, label="Line of equality", **REFERENCE_LINE)
    ax.set(xlim=limits, ylim=limits)
    style.legend_above(ax)


@style.figure
def threshold_sensitivity(
    mdata: MuData,
    key: str = "threshold_sensitivity",
    *,
    gene: Names = None,
    target: Names = None,
    what: Literal["estimate", "width"] = "estimate",
    n_top: int = 20,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """How thresholded regression changes with the threshold: a line per pair, and their median.

    Parameters
    ----------
    mdata
        A screen after `tl.threshold_sensitivity`. After `tl.glmeiv` alone, its most significant pairs are
        fitted at several thresholds for this figure.
    key
        The result's name in `uns`.
    {selection}
    what
        The estimates, or the widths of the intervals.
    n_top
        How many of the most significant pairs to show.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.threshold_sensitivity(fitted)
    """
    check_choice("what", what, ("estimate", "width"))
    if key == "threshold_sensitivity" and key not in mdata.uns and "glmeiv" in mdata.uns:
        stored = _sweep_strongest(mdata, n_top, gene, target)
        table = stored.select()
    else:
        stored = StoredEffects(mdata, key, "tl.threshold_sensitivity")
        table = stored.select(gene, target)
    keys = ["gene", *stored.keys]
    strongest = table.sort_values("z", key=np.abs, ascending=False)[keys].drop_duplicates().head(n_top)
    table = table.merge(strongest)
    table["quantity"] = _quantity(table, what, stored.on_log_link)
    curves = table.pivot(index="threshold", columns=keys, values="quantity")
    thresholds = curves.index

    ax = style.axes(ax)
    if style.any_finite(table["quantity"]):
        lines = ax.plot(thresholds, curves.to_numpy(), color=GREY, linewidth=0.8)
        lines[0].set_label("Individual pairs")
        ax.plot(curves.dropna(how="all").median(axis=1), "o-", color=BLUE, linewidth=2, label="Median")
    else:
        style.note(ax, "No pair has an estimate")
    ax.axhline(0, **ZERO_LINE)
    ax.set(
        xscale="log" if thresholds.min() > 0 else "linear",
        xlabel="Threshold (guide UMIs)",
        ylabel=_quantity_label(what, stored.on_log_link),
    )
    ax.set_xticks(thresholds, [f"{threshold:g}" for threshold in thresholds])
    ax.minorticks_off()
    style.legend_above(ax)
    return ax


def _sweep_strongest(mdata: MuData, n_top: int, gene: Names, target: Names) -> StoredEffects:
    """What `tl.threshold_sensitivity` gives for the most significant pairs of the default fit."""
    effects = StoredEffects(mdata, "glmeiv")
    pairs = effects.strongest(n_top, gene, target)[["gene", "target"]]
    options = stored_options(effects.params, mdata).plain()
    return as_if_stored(sweep(mdata, pairs, THRESHOLDS, options, Runner()), "threshold_sensitivity")
