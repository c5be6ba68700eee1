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
from .._types import Floats, Marks, Names
from . import _style as style
from ._captions import caption
from ._point_labels import label_points
from ._style import BLUE, GREY, REFERENCE_LINE, ZERO_LINE

#: More points than this are drawn small and translucent.
_CROWDED = 200
#: An outlier lies at least this share of an axis from where it should, so that the eye sees it too.
_LEAST_OUTLYING = 0.05
#: Names keep clear of a sample of at most this many points, and of this many along each line.
_MOST_AVOIDED = 2000
_AVOIDED_ON_A_LINE = 30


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
    fdr: float = 0.05,
    n_labels: int = 3,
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
    fdr
        Pairs are coloured below this adjusted p-value in either stored result.
    n_labels
        How many of the pairs that lie farthest from the diagonal to name.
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
    is_only_top = all(effects.matrices for effects in (first, second) if effects is not None)
    if second is None:
        second = refit_at_bayes_threshold(mdata, first, pairs)
    if first.keys != second.keys:
        raise ValueError("Only one of the two results has groups, so their rows do not match.")

    is_log = first.on_log_link and second.on_log_link
    x_rows, y_rows = rows_of_pairs(first, pairs).align(rows_of_pairs(second, pairs), join="inner", axis=0)
    points = np.column_stack([_quantity(rows, what, is_log) for rows in (x_rows, y_rows)])
    has_both = np.isfinite(points).all(axis=1)
    x_name = _method_name(first.params)
    y_name = _method_name(second.params)
    if x_name == y_name:
        x_name = style.literal(x)
        y_name = style.literal(y or y_name)
    label = _quantity_label(what, is_log)
    ax = style.axes(ax, 4.2, 4.2)
    ax.set(xlabel=f"{x_name}\n{label}", ylabel=f"{y_name}\n{label}")
    if not has_both.any():
        style.note(ax, "No pair has both estimates")
        return ax

    is_significant = x_rows["adj_p_value"] <= fdr
    # A fit for this figure alone may have only the best pairs, whose adjusted p-values would flatter them.
    if y is not None:
        is_significant |= y_rows["adj_p_value"] <= fdr
    points = points[has_both]
    label = f"FDR {fdr:g} in {'either' if y else x_name}"
    _draw_against_diagonal(ax, points, is_significant.to_numpy()[has_both], label)
    n_pairs = first.n_selected(gene, target)
    if len(points) < n_pairs:
        counts = f"{len(points):,} of {n_pairs:,} pairs"
        caption(ax, f"Top {counts}" if is_only_top and len(pairs) < n_pairs else f"{counts} have both values")
    style.legend_above(ax, ncols=2)
    distances = np.abs(points[:, 1] - points[:, 0]) / np.ptp(ax.get_xlim())
    names = first.pair_names(x_rows[has_both].reset_index())
    _name_outliers(ax, points, distances, names, n_labels, avoid=points)
    return ax


def _name_outliers(
    ax: Axes, points: Floats, distances: Floats, names: list[str], n_labels: int, *, avoid: Floats
) -> None:
    """`distances` are shares of an axis."""
    farthest = np.argsort(-distances, kind="stable")[:n_labels]
    outliers = farthest[distances[farthest] >= _LEAST_OUTLYING]
    if len(outliers):
        in_two_lines = [names[outlier].replace(" → ", "\n→ ") for outlier in outliers]
        label_points(ax, points[outliers], in_two_lines, avoid=avoid[:: len(avoid) // _MOST_AVOIDED + 1])


def _stored_regression(mdata: MuData, other_than: str) -> str | None:
    for key in ("thresholded_regression", "assigned_regression"):
        if key in mdata.uns and key != other_than:
            return key
    return None


def _draw_against_diagonal(ax: Axes, points: Floats, is_significant: Marks, significant_label: str) -> None:
    look: dict[str, Any] = {"s": 8, "alpha": 0.6, "rasterized": True} if len(points) > _CROWDED else {"s": 22}
    for rows, colour, label in ((~is_significant, GREY, "Not significant"), (is_significant, BLUE, significant_label)):
        if rows.any():
            ax.scatter(
                points[rows, 0], points[rows, 1], c=colour, linewidths=0, label=f"{label} ({rows.sum():,})", **look
            )
    ends = [*ax.get_xlim(), *ax.get_ylim()]
    limits = (min(ends), max(ends))
    ax.plot(limits, limits, label="Line of equality", **REFERENCE_LINE)
    ax.set(xlim=limits, ylim=limits)
    ax.locator_params(nbins=5)


@style.figure
def threshold_sensitivity(
    mdata: MuData,
    key: str = "threshold_sensitivity",
    *,
    gene: Names = None,
    target: Names = None,
    what: Literal["estimate", "width"] = "estimate",
    n_top: int = 20,
    n_labels: int = 3,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """How thresholded regression changes with the threshold: a line per pair, and their median.

    A hollow point marks a threshold at which the pair's own p-value is above the fit's `alpha`.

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
    n_labels
        How many of the pairs that change the most with the threshold to name.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.threshold_sensitivity(fitted)
    """
    check_choice("what", what, ("estimate", "width"))
    if key == "threshold_sensitivity" and key not in mdata.uns and "glmeiv" in mdata.uns:
        source = StoredEffects(mdata, "glmeiv")
        stored = _sweep_strongest(mdata, source, n_top, gene, target)
        table = stored.select()
        n_pairs = source.n_selected(gene, target)
    else:
        stored = source = StoredEffects(mdata, key, "tl.threshold_sensitivity")
        table = stored.select(gene, target)
        n_pairs = len(table) // table["threshold"].nunique()
    keys = ["gene", *stored.keys]
    strongest = table.sort_values("z", key=np.abs, ascending=False)[keys].drop_duplicates().head(n_top)
    table = table.merge(strongest)
    table["quantity"] = _quantity(table, what, stored.on_log_link)
    curves = table.pivot(index="threshold", columns=keys, values="quantity")

    ax = style.axes(ax)
    ax.set(xlabel="Threshold (guide UMIs)", ylabel=_quantity_label(what, stored.on_log_link))
    if not style.any_finite(table["quantity"]):
        style.note(ax, "No pair has an estimate")
        return ax

    lines = ax.plot(curves.index, curves.to_numpy(), color=GREY, linewidth=0.8)
    lines[0].set_label("Individual pairs")
    ax.plot(curves.dropna(how="all").median(axis=1), "o-", color=BLUE, linewidth=2, markersize=5, label="Median")
    alpha = stored.params["alpha"]
    weak = table[table["p_value"] > alpha]
    if len(weak):
        hollow: dict[str, Any] = {"s": 12, "c": "white", "edgecolors": GREY, "linewidths": 0.8, "zorder": 2}
        ax.scatter(weak["threshold"], weak["quantity"], label=f"p > {alpha:g}", **hollow)
    ax.axhline(0, **ZERO_LINE)
    if curves.index.min() > 0:
        style.plain_log_axis(ax, "x")
    if len(strongest) < n_pairs:
        caption(ax, f"Top {len(strongest):,} of {n_pairs:,} pairs")
    height = np.ptp(ax.get_ylim())
    style.legend_above(ax)
    table = table.dropna(subset="quantity")
    changing = _farthest_from_own_median(table, keys)
    in_symbols = changing.assign(gene=source.as_symbols(changing["gene"]), target=source.as_symbols(changing["target"]))
    points = changing[["threshold", "quantity"]].to_numpy(float)
    distances = changing["distance"].to_numpy() / height
    _name_outliers(ax, points, distances, stored.pair_names(in_symbols), n_labels, avoid=_along_lines(ax, curves))
    return ax


def _along_lines(ax: Axes, curves: pd.DataFrame) -> Floats:
    """Points that are evenly spread along each column's line, as it is drawn."""
    to_scale = ax.xaxis.get_transform()
    corners = to_scale.transform(curves.index.to_numpy(float))
    steps = np.linspace(corners[0], corners[-1], _AVOIDED_ON_A_LINE)
    x = to_scale.inverted().transform(steps)
    points = np.vstack([np.column_stack([x, np.interp(steps, corners, y)]) for y in curves.to_numpy().T])
    return points[np.isfinite(points[:, 1])]


def _farthest_from_own_median(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """One row of each pair, with that `distance`."""
    medians = table.groupby(keys, observed=True)["quantity"].transform("median")
    table = table.assign(distance=(table["quantity"] - medians).abs())
    return table.sort_values("distance", ascending=False).drop_duplicates(keys)


def _sweep_strongest(mdata: MuData, effects: StoredEffects, n_top: int, gene: Names, target: Names) -> StoredEffects:
    """What `tl.threshold_sensitivity` gives for the most significant pairs of the default fit."""
    pairs = effects.strongest(n_top, gene, target)[["gene", "target"]]
    options = stored_options(effects.params, mdata).plain()
    return as_if_stored(sweep(mdata, pairs, THRESHOLDS, options, Runner()), "threshold_sensitivity")
