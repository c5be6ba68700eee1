"""Figures of guide background: the diagnostic, and the contamination experiment."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from mudata import MuData

from .._results._entries import find_entry, read_params
from .._results._migrate import stored_options
from .._results._table import StoredEffects
from .._runtime._runner import Runner
from .._statistics._significance import in_log2
from .._types import Names
from ..tl._background import MAX_BIAS, MIN_SENSITIVITY, diagnose
from . import _style as style
from ._style import GREY, METHODS, REFERENCE_LINE

_LEVEL = "Guide background, as a share of the signal"


def _curve(ax: Axes, method: str, x: object, middle: object, low: object, high: object) -> None:
    label, colour, marker = METHODS[method]
    levels, *values = (np.asarray(column, float) for column in (x, middle, low, high))
    ax.fill_between(levels, values[1], values[2], color=colour, alpha=0.18, linewidth=0)
    ax.plot(levels, values[0], color=colour, marker=marker, markersize=4, label=label)


def _finish(ax: Axes, band: str, level: float, line: str, ylabel: str) -> Axes:
    ax.axhline(level, label=line, **REFERENCE_LINE)
    ax.fill_between([], [], color=GREY, alpha=0.4, linewidth=0, label=band)
    ax.set(xlabel=_LEVEL, ylabel=ylabel)
    ax.xaxis.set_major_formatter(style.percent)
    ax.locator_params(axis="x", nbins=5)
    style.legend_above(ax, 3)
    return ax


@style.figure
def rec(
    mdata: MuData,
    key: str = "contamination",
    *,
    gene: Names = None,
    target: Names = None,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """How far each method's estimates drift as the guide background rises.

    The relative estimate change (REC) is the fold change over its value without added background, minus 1. The line is
    its median over the pairs. If only one pair is selected, that pair's estimates and intervals are drawn instead.

    Parameters
    ----------
    {result}
    {selection}
    {ax}

    Examples
    --------
    >>> gs.tl.contamination(fitted, [("gene_0", "target_0")], n_rep=2)
    >>> ax = gs.pl.rec(fitted, gene="gene_0")
    """
    stored = StoredEffects(mdata, key, "tl.contamination")
    table = stored.select(gene, target)
    if not (names := set(stored.pair_names(table))):
        raise KeyError("`gene` and `target` match no pair of the result.")
    ax = style.axes(ax, 4.8, 3.7)
    if len(names) == 1 and (gene is not None or target is not None):
        for method, rows in table.groupby("method"):
            _curve(ax, method, rows["level"], *in_log2(np.log(rows.filter(regex="^fold_change").to_numpy().T)))
        band, raw = f"Mean {1 - stored.params['alpha']:.0%} interval", np.log(table["raw_fold_change"].iloc[0])
        ax.set_title(style.literal(names.pop()), size="medium", pad=36)
        return _finish(ax, band, in_log2(raw), "On the real counts", style.effect_label(True))
    for method, rows in table.groupby("method"):
        quartiles = rows.groupby("level")["rec"].quantile([0.5, 0.25, 0.75]).unstack()
        _curve(ax, method, quartiles.index, quartiles[0.5], quartiles[0.25], quartiles[0.75])
    ax.yaxis.set_major_formatter(style.percent)
    return _finish(ax, "Middle half of the pairs", 0, "No change", "Relative estimate change (REC)")


@style.figure
def coverage(
    mdata: MuData,
    key: str = "contamination",
    *,
    gene: Names = None,
    target: Names = None,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """How often each method's intervals still hold the estimate on the real counts, as the guide background rises.

    Parameters
    ----------
    {result}
    {selection}
    {ax}

    Examples
    --------
    >>> gs.tl.contamination(fitted, [("gene_0", "target_0")], n_rep=2)
    >>> ax = gs.pl.coverage(fitted)
    """
    stored = StoredEffects(mdata, key, "tl.contamination")
    table, level, ax = stored.select(gene, target), 1 - stored.params["alpha"], style.axes(ax, 4.8, 3.7)
    for method, rows in table.groupby("method"):
        levels = rows.groupby("level")["coverage"]
        mean, reach = levels.mean(), 1.96 * levels.sem()
        _curve(ax, method, mean.index, mean, (mean - reach).clip(0, 1), (mean + reach).clip(0, 1))
    ax.set_ylim(-0.03, 1.03)
    ax.yaxis.set_major_formatter(style.percent)
    return _finish(ax, "95% interval over pairs", level, f"The intervals' claim, {level:.0%}", "Coverage")


@style.figure
def background_diagnostic(
    mdata: MuData,
    key: str = "background_diagnostic",
    *,
    target: Names = None,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """For each target, what posterior calls and a fixed count would find and lose. Calls in the shaded corner will do.

    Parameters
    ----------
    mdata
        A screen. Unless `tl.background_diagnostic` has been run, it is computed for this figure.
    key
        The result's name in `uns`.
    target
        Only these targets: a name, or several.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.background_diagnostic(fitted)
    """
    if key == "background_diagnostic" and key not in mdata.uns:
        options = stored_options(read_params(find_entry(mdata, "glmeiv")) if "glmeiv" in mdata.uns else {}, mdata)
        holder: Any = SimpleNamespace(uns={key: diagnose(mdata, None, MAX_BIAS, options, Runner())})
    else:
        holder = mdata
    stored = StoredEffects(holder, key, "tl.background_diagnostic")
    table, limit, ax = stored.select(target=target), stored.params["max_bias"], style.axes(ax, 4.8, 3.8)
    for prefix, method in (("", "posterior_calls"), ("threshold_", "thresholding")):
        # An earlier release judged only the posterior calls.
        if f"{prefix}relative_bias" in table:
            (label, colour, marker), found, lost = (
                METHODS[method],
                table[f"{prefix}sensitivity"],
                table[f"{prefix}relative_bias"],
            )
            label = f"{label}: will do for {((lost <= limit) & (found >= MIN_SENSITIVITY)).sum():,} of {len(table):,}"
            ax.scatter(
                found, lost, 20, colour, marker=marker, alpha=0.75, linewidths=0, label=label, clip_on=False, zorder=3
            )
    left, top = min(0.7, ax.dataLim.x0 - 0.03), max(2 * limit, 1.05 * ax.dataLim.y1)
    label = f"Finds {MIN_SENSITIVITY:.0%} or more, and loses {limit:.0%} or less"
    ax.fill_between([MIN_SENSITIVITY, 1], 0, limit, color=GREY, alpha=0.3, linewidth=0, label=label)
    style.note_if_empty(ax, table["sensitivity"], "No guide's counts separate the cells")
    ax.set(
        xlabel="Perturbed cells that the calls find",
        ylabel="Effect that the calls lose",
        xlim=(max(left, 0), 1),
        ylim=(0, top),
    )
    ax.xaxis.set_major_formatter(style.percent)
    ax.yaxis.set_major_formatter(style.percent)
    style.legend_above(ax, 1)
    return ax
