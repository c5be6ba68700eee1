"""Figures of one table of effects."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData

from .._fit._stored import StoredFit
from .._questions._agreement import guide_effects
from .._results._table import StoredEffects
from .._screen._pairs import PairsLike, read_pairs
from .._types import Floats, Indices, Names
from . import _style as style
from ._p_values import minus_log10_p
from ._style import BLUE, DARK, GREY, VERMILION, ZERO_LINE

_MANY_POINTS = 50_000


def _visible(x: Floats, y: Floats, n: int = 600) -> Indices:
    """Of very many points, one for each of n × n spots."""
    across, up = (
        ((n - 1) * (own - own.min()) / (np.ptp(own) or 1)).astype(np.int32) for own in (x, np.arcsinh(y / 10))
    )
    spots = np.full(n * n, -1)
    spots[across * n + up] = np.arange(len(x))
    return spots[spots >= 0]


def label_points(ax: Axes, x: Floats, y: Floats, names: list[str], others: Floats) -> None:
    import textalloc

    ax.figure.draw_without_rendering()  # type: ignore[union-attr]
    # The labels are placed as shares of the axes, where distances are the same on any scale.
    to_axes = (ax.transData + ax.transAxes.inverted()).transform
    layer = ax.inset_axes((0, 0, 1, 1), xlim=(0, 1), ylim=(0, 1), in_layout=False, navigate=False)
    layer.set_axis_off()
    ax.figure.draw_without_rendering()  # type: ignore[union-attr]
    points, others = to_axes(np.column_stack([x, y])), to_axes(others)
    look = {"textsize": 7, "linecolor": DARK, "linewidth": 0.5, "min_distance": 0.07, "max_distance": 0.7}
    apart = {"avoid_label_lines_overlap": True, "nbr_candidates": 900}
    textalloc.allocate(
        layer, *points.T, names, x_scatter=others[:, 0], y_scatter=others[:, 1], margin=0.004, **look, **apart
    )


@style.figure
def volcano(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    fdr: float = 0.05,
    n_labels: int = 5,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Each pair's effect against its significance.

    Parameters
    ----------
    {result}
    {selection}
    fdr
        Pairs are coloured below this adjusted p-value.
    n_labels
        How many of the most significant pairs to name.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.volcano(fitted)
    """
    effects = StoredEffects(mdata, key)
    chosen, is_log = effects.positions(gene, target), effects.on_log_link
    fitted, ax = np.isfinite(effects.column("z")[chosen]), style.axes(ax, 4.8, 3.8)
    estimate, z, adjusted = (effects.column(name)[chosen][fitted] for name in ("estimate", "z", "adj_p_value"))
    x, y, found = style.effect_scale(estimate, is_log), minus_log10_p(z, effects.alternative), adjusted < fdr
    for rows, colour, label in (
        (~found, GREY, "Not significant"),
        (found & (x < 0), BLUE, f"Down at FDR {fdr:g}"),
        (found & (x >= 0), VERMILION, f"Up at FDR {fdr:g}"),
    ):
        if n := np.count_nonzero(rows):
            shown = np.flatnonzero(rows)[_visible(x[rows], y[rows]) if n > _MANY_POINTS else slice(None)]
            options: dict[str, Any] = {"color": colour, "linewidths": 0, "rasterized": n > 2000}
            ax.scatter(x[shown], y[shown], 14 if len(x) <= _MANY_POINTS else 5, label=f"{label} ({n:,})", **options)
    ax.axvline(0, **ZERO_LINE)
    ax.set(xlabel=style.effect_label(is_log), ylabel="$-$log$_{10}$ p-value")
    if not style.note_if_empty(ax, y[:1], "No pair has an estimate"):
        style.significance_axis(ax, max(float(y.max()), 1), ax.get_ylabel(), with_room=n_labels > 0)
        style.legend_above(ax, 3 if len(x) <= 999 else 2)
        if len(top := effects.strongest(min(n_labels, int(found.sum())), gene, target)):
            names = effects.pair_names(top)
            if isinstance(target, str):
                ax.set_xlabel(f"{ax.get_xlabel()} under {style.literal(names[0].partition(' → ')[0])}")
                names = [name.partition(" → ")[2] for name in names]
            at = style.effect_scale(top["estimate"], is_log), minus_log10_p(top["z"].to_numpy(), effects.alternative)
            label_points(ax, *at, list(map(style.literal, names)), np.column_stack([x, y])[_visible(x, y, 120)])
    return ax


def _draw_intervals(ax: Axes, table: pd.DataFrame, places: Floats, colours: Any, is_log: bool) -> None:
    """An arrowhead ends an interval that is open."""
    ends = style.effect_scale(table[["ci_low", "estimate", "ci_high"]], is_log)
    finite = np.append(ends[np.isfinite(ends)], 0.0)
    limits = np.array([finite.min(), finite.max()]) + np.array([-0.06, 0.06]) * (np.ptp(finite) or 1.0)
    (low, estimate, high), colours = np.clip(ends, *limits).T, np.broadcast_to(colours, len(table))
    ax.hlines(places, low, high, colors=list(colours), linewidth=1.4)
    ax.scatter(estimate, places, 22, list(colours), linewidths=0, zorder=3)
    for end, is_open, marker in ((low, np.isinf(ends[:, 0]), "<"), (high, np.isinf(ends[:, 2]), ">")):
        if is_open.any():
            ax.scatter(end[is_open], places[is_open], 22, list(colours[is_open]), marker=marker, clip_on=False)
    ax.axvline(0, **ZERO_LINE)
    ax.set_xlim(*limits)
    ax.locator_params(axis="x", nbins=6)


def _interval_label(effects: StoredEffects) -> str:
    return f"{style.effect_label(effects.on_log_link)}, with {1 - effects.params['alpha']:.0%} interval"


def draw_with_parts(
    ax: Axes | None, effects: StoredEffects, table: pd.DataFrame, parts: pd.DataFrame, whole: str
) -> Axes:
    """A block for each row of `table`: its own effect, and below it those of its `parts`, named by `part`."""
    keys, rows, spans = ["gene", *effects.keys], [], list[tuple[int, int]]()
    for k in range(len(table)):
        own = table.iloc[[k]]
        rows += [own.assign(part=whole, colour=DARK), own[keys].merge(parts).assign(colour=BLUE)]
        first = spans[-1][1] + 1 if spans else 0
        spans.append((first, first + len(rows[-1])))
    shown = pd.concat([own[["part", "colour", "status", "ci_low", "estimate", "ci_high"]] for own in rows if len(own)])
    ax = style.axes(ax, 6.0, 0.9 + 0.16 * max(len(shown), 8))
    _draw_intervals(ax, shown, np.arange(len(shown), dtype=float), shown["colour"].to_numpy(), effects.on_log_link)
    notes = np.where(shown["estimate"].isna(), " (" + shown["status"].str.replace("_", " ") + ")", "")
    ax.set_yticks(range(len(shown)), list(map(style.literal, shown["part"] + notes)), size=7)
    for first, _ in spans:
        ax.get_yticklabels()[first].set_fontweight("bold")
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel=_interval_label(effects))
    style.label_blocks(ax, spans, map(style.literal, effects.pair_names(table)))
    return ax


@style.figure
def forest(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    pairs: PairsLike | None = None,
    n_top: int = 20,
    guides: bool = False,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Estimates with their intervals, a pair a row.

    Parameters
    ----------
    {result}
    {selection}
    pairs, n_top
        The pairs to show. By default, the `n_top` most significant of those selected.
    guides
        Also draw each guide's own effect, which is fitted for the figure.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.forest(fitted, n_top=10)
    """
    effects = StoredEffects(mdata, key)
    if pairs is None:
        table = effects.strongest(n_top, gene, target)
    else:
        table = pd.concat([effects.pair(*pair) for pair in read_pairs(pairs)[["gene", "target"]].to_numpy()])
    table = table.sort_values("estimate", ignore_index=True)
    if guides:
        fit = StoredFit(mdata, key)
        parts = guide_effects(fit.comparison, table, fit.runner).rename(columns={"grna": "part"})
        return draw_with_parts(ax, effects, table, parts, "All guides")
    ax = style.axes(ax, 5.4, 0.9 + 0.24 * len(table))
    _draw_intervals(ax, table, table.index.to_numpy(float), BLUE, effects.on_log_link)
    notes = ["" if status == "ok" else f" ({status})" for status in table["status"]]
    names = [style.literal(name) + note for name, note in zip(effects.pair_names(table), notes, strict=True)]
    ax.set_yticks(table.index, names, size=8)
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel=_interval_label(effects))
    return ax


@style.figure
def group_effects(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    n_top: int = 10,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Each group's effect, for the pairs whose groups differ the most.

    Parameters
    ----------
    mdata
        A screen that was fitted with `groupby`.
    key
        The result's name in `uns`.
    {selection}
    n_top
        How many pairs to show.
    {ax}

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, fitted.uns["pairs"], groupby="batch")
    >>> ax = gs.pl.group_effects(fitted)
    """
    effects = StoredEffects(mdata, key)
    if "group" not in effects.keys:
        raise ValueError(f"`uns[{key!r}]` has no groups. Fit it with `groupby=`.")
    chosen, groups = effects.positions(gene, target), list(effects.lines["group"].unique())
    p = np.nan_to_num(effects.column("p_difference")[chosen], nan=2.0)
    best = np.argsort(p, kind="stable")[: n_top * len(groups)]
    pairs = effects.at(best if isinstance(chosen, slice) else chosen[best])[["gene", "target"]].drop_duplicates()[
        :n_top
    ]
    table = pd.concat([effects.pair(*pair) for pair in pairs.to_numpy()])
    ax, n = style.axes(ax, 5.8, 1.3 + len(pairs) * (0.16 + 0.08 * min(len(groups), 8))), len(groups)
    colours = style.PALETTE[:n] if n <= len(style.PALETTE) else [BLUE] * n
    places = np.add.outer(np.arange(len(pairs)), 0.7 * ((np.arange(n) + 0.5) / n - 0.5)).ravel()
    _draw_intervals(ax, table, places, np.tile(colours, len(pairs)), effects.on_log_link)
    for group, colour in zip(groups, colours, strict=True) if n <= len(style.PALETTE) else ():
        ax.plot([], [], "o-", color=colour, markersize=4, label=style.literal(group))
    names = [style.literal(name.removesuffix(f" ({groups[0]})")) for name in effects.pair_names(table[::n])]
    ax.set_yticks(range(len(pairs)), names, size=8)
    ax.set(ylim=(len(pairs) - 0.5, -0.5), xlabel=_interval_label(effects))
    p_values = ["" if np.isnan(own) else f"{own:.1g}" for own in table["p_difference"][::n]]
    style.label_blocks(ax, [(k, k) for k in range(len(pairs))], p_values, "p-value of a difference")
    style.legend_above(ax, 4)
    return ax
