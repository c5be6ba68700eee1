"""Figures that set methods, or thresholds, beside each other."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData

from .._comparison._targets import thresholding
from .._fit._driver import fit, resolve
from .._fit._follow import fit_entry, prepare_in
from .._messages import check_choice
from .._results._migrate import stored_options
from .._results._table import StoredEffects
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._types import Names
from ..tl._sensitivity import THRESHOLDS, sweep
from . import _style as style
from ._style import BLUE, GREY, REFERENCE_LINE, ZERO_LINE

_MAX_COMPARED = 2000


def _method_name(params: dict[str, Any]) -> str:
    if params.get("responders"):
        return "Among responders"
    if params["method"] != "thresholded_regression":
        return "GLM-EIV" if params["method"] == "glmeiv" else "Regression on calls"
    return "Bayes threshold" if isinstance(params["threshold"], str) else f"Threshold {params['threshold']:g}"


def _values(table: pd.DataFrame, what: str, is_log: bool) -> pd.Series:
    values = table["estimate"] if what == "estimate" else (table["ci_high"] - table["ci_low"]).replace(np.inf, np.nan)
    return pd.Series(style.effect_scale(values, is_log), table.index)


def _label(what: str, is_log: bool) -> str:
    effect = style.effect_label(is_log)
    return {"estimate": effect, "width": f"Interval width ({effect})", "z": "z-score"}[what]


def _comparable(effects: StoredEffects, gene: Names, target: Names) -> pd.DataFrame:
    """The listed pairs or, of every target against every gene, the most significant."""
    return effects.select(gene, target) if effects.matrices is None else effects.strongest(_MAX_COMPARED, gene, target)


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
    y = y or next(
        (key for key in ("thresholded_regression", "assigned_regression") if key in mdata.uns.keys() - {x}), None
    )
    stored = None if y is None else StoredEffects(mdata, y, "tl.thresholded_regression")
    own = _comparable(first if stored is None or first.matrices is None or stored.matrices else stored, gene, target)
    if stored is None:
        options, runner = replace(stored_options(first.params, mdata), responders=False), Runner()
        inputs = Inputs(mdata, options)
        pairs = resolve(inputs, own[["gene", "target"]], options)
        fitted = fit(prepare_in(inputs, options, thresholding("bayes"), runner), pairs, runner)
        stored = StoredEffects(SimpleNamespace(uns={"fit": fit_entry(fitted)}), "fit")
    if first.keys != stored.keys:
        raise ValueError("Only one of the two results has groups, so their rows do not match.")
    is_log, keys = first.on_log_link and stored.on_log_link, ["gene", *first.keys]
    tables = [effects.of_pairs(own).merge(own[keys].drop_duplicates()).set_index(keys) for effects in (first, stored)]
    across, up = (table["z"] if what == "z" else _values(table, what, is_log) for table in tables)
    across, up = across.align(up, join="inner")
    shown = np.isfinite(across + up)
    ax = style.axes(ax, 3.8, 3.6)
    if not style.note_if_empty(ax, across[shown], "No pair has both estimates"):
        many = shown.sum() > 200
        ax.scatter(
            across[shown], up[shown], 8 if many else 22, BLUE, alpha=0.5 if many else 1, linewidths=0, rasterized=many
        )
        limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
        ax.plot(limits, limits, label="The two agree", **REFERENCE_LINE)
        ax.set(xlim=limits, ylim=limits)
        style.legend_above(ax)
    names, label = [_method_name(effects.params) for effects in (first, stored)], _label(what, is_log)
    names = names if names[0] != names[1] else [style.literal(x), style.literal(y)]
    ax.set(xlabel=f"{names[0]}\n{label}", ylabel=f"{names[1]}\n{label}")
    return ax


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
        fitted = StoredEffects(mdata, "glmeiv")
        pairs, options = fitted.strongest(n_top, gene, target)[["gene", "target"]], stored_options(fitted.params, mdata)
        stored = StoredEffects(
            SimpleNamespace(uns={key: sweep(mdata, pairs, THRESHOLDS, options.plain(), Runner())}), key
        )
        table = stored.select()
    else:
        stored = StoredEffects(mdata, key, "tl.threshold_sensitivity")
        table = stored.select(gene, target)
    keys, ax = ["gene", *stored.keys], style.axes(ax)
    table = table.merge(table.sort_values("z", key=np.abs, ascending=False)[keys].drop_duplicates()[:n_top])
    table["shown"] = _values(table, what, stored.on_log_link)
    lines = table.pivot(index="threshold", columns=keys, values="shown")
    if not style.note_if_empty(ax, table["shown"], "No pair has an estimate"):
        ax.plot(lines.index, lines.to_numpy(), color=GREY, linewidth=0.8)[0].set_label("Each pair")
        ax.plot(lines.dropna(how="all").median(axis=1), "o-", color=BLUE, linewidth=2, label="Median")
    ax.axhline(0, **ZERO_LINE)
    label = _label(what, stored.on_log_link)
    ax.set(xscale="log" if lines.index.min() > 0 else "linear", xlabel="Threshold (guide UMIs)", ylabel=label)
    ax.set_xticks(lines.index, [f"{level:g}" for level in lines.index])
    ax.minorticks_off()
    style.legend_above(ax)
    return ax
