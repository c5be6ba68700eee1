"""Figures that set methods, or thresholds, beside each other."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData

from .._analysis._fit import estimate
from .._analysis._options import Options
from .._analysis._thresholds import thresholding
from .._docs import with_shared_options
from .._engine._runner import Runner
from .._messages import check_choice
from .._screen._inputs import Inputs
from .._screen._storage import read_entry, read_params, restored
from ..get._selection import Effects
from ..tl._sensitivity import THRESHOLDS, sweep
from . import _style as style
from ._effects import on_log_link, select
from ._style import BLUE, GREY, REFERENCE_LINE

_MAX_COMPARED = 2000


def _method_name(params: dict[str, Any]) -> str:
    if params["method"] != "thresholded_regression":
        return "GLM-EIV" if params["method"] == "glmeiv" else "Regression on calls"
    return "Bayes threshold" if isinstance(params["threshold"], str) else f"Threshold {params['threshold']:g}"


def _comparable(effects: Effects) -> pd.DataFrame:
    """The listed pairs or, of every target against every gene, the most significant."""
    return effects.table if effects.matrices is None else effects.strongest(_MAX_COMPARED)


@with_shared_options
def compare_methods(
    mdata: MuData,
    x: str = "glmeiv",
    y: str | None = None,
    *,
    what: Literal["estimate", "width", "z"] = "estimate",
    ax: Axes | None = None,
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
    what
        The estimates, the widths of the intervals, or the z-scores.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.compare_methods(fitted)
    """
    check_choice("what", what, ("estimate", "width", "z"))
    first = Effects(mdata, x)
    y = y or next(
        (key for key in ("thresholded_regression", "assigned_regression") if key in mdata.uns.keys() - {x}), None
    )
    stored = None if y is None else Effects(mdata, y, "tl.thresholded_regression")
    own = _comparable(first if stored is None or first.matrices is None or stored.matrices else stored)
    if stored is None:
        options = Options.stored(read_params(first.entry), mdata)
        second: Any = estimate(
            Inputs(mdata, options), own[["gene", "target"]], options, thresholding("bayes"), Runner()
        ).entry
        other = restored(second["results"])
    else:
        second, other = stored.entry, stored.of_pairs(own)
    tables = [table.set_index(["gene", "target"]) for table in (first.of_pairs(own), other)]
    is_log = what == "estimate" and all(map(on_log_link, tables))
    column, label = ("fold_change", "fold change") if is_log else (what, {"width": "interval width"}.get(what, what))
    across, up = (table.assign(width=table["ci_high"] - table["ci_low"])[column] for table in tables)
    across, up = across.align(up, join="inner")
    shown = np.isfinite(across + up)
    ax = style.axes(ax, 3.8, 3.6)
    if not style.note_if_empty(ax, across[shown], "No pair has both estimates"):
        many = shown.sum() > 200
        ax.scatter(
            across[shown], up[shown], 8 if many else 22, BLUE, alpha=0.5 if many else 1, linewidths=0, rasterized=many
        )
        if is_log:
            ax.set(xscale="log", yscale="log")
        limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
        ax.plot(limits, limits, **REFERENCE_LINE)
        ax.set(xlim=limits, ylim=limits)
        for axis in "xy" if is_log else "":
            style.plain_log_axis(ax, axis)
    names = [_method_name(read_params(entry)) for entry in (first.entry, second)]
    names = names if names[0] != names[1] else [style.literal(x), style.literal(y)]
    ax.set(xlabel=f"{names[0]}: {label}", ylabel=f"{names[1]}: {label}")
    return ax


@with_shared_options
def threshold_sensitivity(
    mdata: MuData,
    key: str = "threshold_sensitivity",
    *,
    what: Literal["estimate", "width"] = "estimate",
    n_top: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """How thresholded regression changes with the threshold: a line per pair, and their median.

    Parameters
    ----------
    mdata
        A screen after `tl.threshold_sensitivity`. After `tl.glmeiv` alone, its most significant pairs are
        fitted at several thresholds for this figure.
    key
        The result's name in `uns`.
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
        options = Options.stored(read_params(read_entry(mdata, "glmeiv")), mdata)
        pairs = Effects(mdata, "glmeiv").strongest(n_top)[["gene", "target"]]
        table = restored(sweep(mdata, pairs, THRESHOLDS, options, Runner())["results"])
    else:
        table = restored(read_entry(mdata, key, "tl.threshold_sensitivity")["results"])
    table = select(table, None, n_top)
    table["width"] = (table["ci_high"] - table["ci_low"]).replace(np.inf, np.nan)
    column = "fold_change" if what == "estimate" and on_log_link(table) else what
    lines, ax = table.pivot(index="threshold", columns=["gene", "target"], values=column), style.axes(ax)
    if not style.note_if_empty(ax, table[column], "No pair has an estimate"):
        ax.plot(lines.index, lines.to_numpy(), color=GREY, linewidth=0.8)[0].set_label("Each pair")
        ax.plot(lines.dropna(how="all").median(axis=1), "o-", color=BLUE, linewidth=2, label="Median")
    if what == "estimate":
        ax.axhline(1 if column == "fold_change" else 0, **REFERENCE_LINE)
    labels = {"fold_change": "Fold change", "estimate": "Effect", "width": "Interval width (link scale)"}
    ax.set(xscale="log" if lines.index.min() > 0 else "linear", xlabel="Threshold (guide UMIs)", ylabel=labels[column])
    ax.set_xticks(lines.index, [f"{level:g}" for level in lines.index])
    ax.minorticks_off()
    style.legend_above(ax)
    return ax
