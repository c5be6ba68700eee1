"""Figures of guide background: the diagnostic, and the contamination experiment."""

from collections.abc import Callable

import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData

from .._questions._background import HARD_CALLS, MAX_BIAS, MIN_SENSITIVITY, diagnose
from .._questions._summary_bands import (
    Band,
    change_by_background,
    coverage_by_background,
    effect_by_background,
    log2_of,
)
from .._results._entries import find_entry, read_params
from .._results._migrate import stored_options
from .._results._table import StoredEffects
from .._results._unstored import as_if_stored
from .._runtime._runner import Runner
from .._types import Names
from . import _style as style
from ._style import GREY, METHODS, REFERENCE_LINE, MethodLook

#: The methods of `tl.contamination`, in the order of the legend.
_CURVES = {
    "glmeiv": METHODS["glmeiv"],
    "thresholding": METHODS["thresholding"],
    "posterior_calls": METHODS["mixture"],
    "pooled": MethodLook("Pooled calls", style.SKY, "D"),
    "mixture": MethodLook("Mixture calls", "#6B4C9A", "v"),
    "threshold": MethodLook("Fitted threshold", style.ORANGE, "P"),
    "fraction": MethodLook("25% rule", style.PURPLE, "X"),
    "max": MethodLook("Top guide", style.DARK, "*"),
}


def _draw_curves(ax: Axes, table: pd.DataFrame, summarise: Callable[[pd.DataFrame], Band]) -> None:
    for method, look in _CURVES.items():
        rows = table[table["method"] == method]
        if rows.empty:
            continue
        band = summarise(rows)
        ax.fill_between(band.x, band.low, band.high, color=look.colour, alpha=0.18, linewidth=0)
        ax.plot(band.x, band.middle, color=look.colour, marker=look.marker, markersize=4, label=look.label)


def _label_curves(ax: Axes, *, ylabel: str, band_label: str, reference: float, reference_label: str) -> None:
    ax.axhline(reference, label=reference_label, **REFERENCE_LINE)
    ax.fill_between([], [], color=GREY, alpha=0.4, linewidth=0, label=band_label)
    ax.set(xlabel="Guide background relative to signal", ylabel=ylabel)
    ax.xaxis.set_major_formatter(style.percent)
    ax.locator_params(axis="x", nbins=5)
    style.legend_above(ax, ncols=3)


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
    its median over the pairs. A curve has no point where its method calls no cell.
    If only one pair is selected, that pair's estimates and intervals are drawn instead.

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
    pair_names = set(stored.pair_names(table))
    if not pair_names:
        raise KeyError("`gene` and `target` match no pair of the result.")
    ax = style.axes(ax, 4.8, 3.7)
    is_selection = gene is not None or target is not None
    if is_selection and len(pair_names) == 1:
        ax.set_title(style.literal(pair_names.pop()), size="medium")
        _draw_one_pair(ax, table, level=1 - stored.params["alpha"])
        return ax
    _draw_curves(ax, table, change_by_background)
    ax.yaxis.set_major_formatter(style.percent)
    _label_curves(
        ax,
        ylabel="Relative estimate change (REC)",
        band_label="Interquartile range",
        reference=0,
        reference_label="No change",
    )
    return ax


def _draw_one_pair(ax: Axes, table: pd.DataFrame, level: float) -> None:
    _draw_curves(ax, table, effect_by_background)
    _label_curves(
        ax,
        ylabel=style.effect_label(is_log=True),
        band_label=f"Mean {level:.0%} interval",
        reference=log2_of(table["raw_fold_change"].head(1)).item(),
        reference_label="Original counts",
    )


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
    table = stored.select(gene, target)
    level = 1 - stored.params["alpha"]
    ax = style.axes(ax, 4.8, 3.7)
    _draw_curves(ax, table, coverage_by_background)
    ax.set_ylim(-0.03, 1.03)
    ax.set_yticks([0, 0.25, 0.5, 0.75, 1])
    ax.yaxis.set_major_formatter(style.percent)
    _label_curves(
        ax,
        ylabel="Coverage",
        band_label="95% interval",
        reference=level,
        reference_label=f"Nominal {level:.0%}",
    )
    return ax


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
    """For each target, what posterior calls and a fixed count would find and lose. The shaded corner is adequate.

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
    stored = _diagnostic(mdata, key)
    table = stored.select(target=target)
    max_bias = stored.params["max_bias"]
    ax = style.axes(ax, 4.8, 3.8)
    _draw_calls(
        ax,
        "mixture",
        sensitivity=table["sensitivity"],
        bias=table["relative_bias"],
        is_adequate=table["recommendation"] == HARD_CALLS,
    )
    # Results that an earlier release stored judge only the posterior calls.
    if "threshold_relative_bias" in table:
        _draw_calls(
            ax,
            "thresholding",
            sensitivity=table["threshold_sensitivity"],
            bias=table["threshold_relative_bias"],
            is_adequate=table["threshold_will_do"],
        )
    left = min(0.7, ax.dataLim.x0 - 0.03)
    top = max(2 * max_bias, 1.05 * ax.dataLim.y1)
    label = f"Adequate: sensitivity ≥ {MIN_SENSITIVITY:.0%} and attenuation ≤ {max_bias:.0%}"
    ax.fill_between([MIN_SENSITIVITY, 1], 0, max_bias, color=GREY, alpha=0.3, linewidth=0, label=label)
    if not style.any_finite(table["sensitivity"]):
        style.note(ax, "No guide's counts separate the cells")
    ax.set(
        xlabel="Predicted sensitivity of the calls",
        ylabel="Predicted attenuation",
        xlim=(max(left, 0), 1),
        ylim=(0, top),
    )
    ax.xaxis.set_major_formatter(style.percent)
    ax.yaxis.set_major_formatter(style.percent)
    style.legend_above(ax, ncols=1)
    return ax


def _diagnostic(mdata: MuData, key: str) -> StoredEffects:
    """The stored diagnostic or, if the default one is missing, a new one with the options of any stored fit."""
    if key != "background_diagnostic" or key in mdata.uns:
        return StoredEffects(mdata, key, "tl.background_diagnostic")
    params = read_params(find_entry(mdata, "glmeiv")) if "glmeiv" in mdata.uns else {}
    entry = diagnose(mdata, targets=None, max_bias=MAX_BIAS, options=stored_options(params, mdata), runner=Runner())
    return as_if_stored(entry, key)


def _draw_calls(ax: Axes, method: str, *, sensitivity: pd.Series, bias: pd.Series, is_adequate: pd.Series) -> None:
    look = METHODS[method]
    ax.scatter(
        sensitivity,
        bias,
        s=20,
        c=look.colour,
        marker=look.marker,
        alpha=0.75,
        linewidths=0,
        label=f"{look.label}: {is_adequate.sum():,} of {len(is_adequate):,} adequate",
        clip_on=False,
        zorder=3,
    )
