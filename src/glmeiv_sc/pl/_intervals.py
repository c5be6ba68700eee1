"""Estimates with their intervals, one to a row."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba, to_rgba_array
from mudata import MuData

from .._fit._stored import StoredFit
from .._questions._agreement import guide_effects
from .._results._table import StoredEffects
from .._screen._pairs import PairsLike
from .._types import Floats, GroupNames, Indices, Marks, Names
from . import _style as style
from ._captions import caption, p_label
from ._rows import Rows
from ._style import BLUE, DARK, ZERO_LINE

_ENDS = ["ci_low", "estimate", "ci_high"]
#: The share of a pair's row over which its groups are spread.
_GROUP_SPREAD = 0.7
#: The lines of type that a group's marker needs in its pair's row.
_LINES_PER_GROUP = 0.7
#: The room for p-values beside the intervals, as a share of the intervals' own.
_P_VALUE_ROOM = 0.4


def _draw_intervals(
    ax: Axes, effects: StoredEffects, table: pd.DataFrame, places: Floats, colours: Any, is_hollow: Marks
) -> None:
    """An interval that is open runs to the edge of the axes, and ends in an arrowhead."""
    scales = effects.scales(table.index)
    ends = style.on_scales(table[_ENDS].T, scales).T
    in_view = np.append(ends[np.isfinite(ends)], 0.0)
    margin = 0.06 * (np.ptp(in_view) or 1.0)
    left = in_view.min() - margin
    right = in_view.max() + margin
    low, estimate, high = np.clip(ends, left, right).T
    is_open_below, _, is_open_above = np.isinf(ends).T
    colours = to_rgba_array(list(np.broadcast_to(colours, len(table))))
    fills = np.where(is_hollow[:, None], to_rgba("white"), colours)

    ax.hlines(places, low, high, colors=colours, linewidth=1.4)
    ax.scatter(estimate, places, s=20, facecolors=fills, edgecolors=colours, linewidths=1, zorder=3)
    for end, is_open, marker in ((low, is_open_below, "<"), (high, is_open_above, ">")):
        if is_open.any():
            ax.scatter(end[is_open], places[is_open], s=22, c=colours[is_open], marker=marker, clip_on=False)
    ax.axvline(0, **ZERO_LINE)
    ax.set_xlim(left, right)
    ax.locator_params(axis="x", nbins=4)
    level = 1 - effects.params["alpha"]
    ax.set_xlabel(style.scales_label(scales) + style.literal(effects.in_group(f" ({level:.0%} CI)")))


def _explain_hollow(ax: Axes, is_hollow: Marks, colour: str, label: str) -> None:
    if is_hollow.any():
        ax.plot([], [], "o", color=colour, markerfacecolor="white", markersize=4.5, label=label)


def _not_significant(table: pd.DataFrame, fdr: float) -> Marks:
    return np.asarray(table["adj_p_value"] > fdr)


def _with_status(name: str, status: str) -> str:
    return name if status == "ok" else f"{name} ({style.in_words(status)})"


def _say_which(ax: Axes, n_shown: int, n_pairs: int, *, are_listed: bool = False, by_group: bool = False) -> None:
    """`by_group` says that a pair counts once for each group."""
    if n_shown < n_pairs:
        caption(
            ax, f"{'First' if are_listed else 'Top'} {n_shown:,} of {n_pairs:,} {'effects' if by_group else 'pairs'}"
        )


def _block(pair: pd.DataFrame, name: str, parts: pd.DataFrame, whole: str) -> pd.DataFrame:
    """A pair's rows: a heading, its effect, and those of its parts."""
    columns = ["label", "kind", "status", "p_value", *_ENDS]
    pieces = [
        pd.DataFrame({"label": [name], "kind": "heading"}),
        pair.assign(label=whole, kind="whole")[[*columns, "adj_p_value"]],
        parts.assign(kind="part")[columns],
    ]
    return pd.concat([piece for piece in pieces if len(piece)])


def draw_with_parts(
    ax: Axes | None,
    effects: StoredEffects,
    table: pd.DataFrame,
    parts: pd.DataFrame,
    *,
    named_by: str,
    whole: str,
    fdr: float,
    n_pairs: int,
    are_listed: bool = False,
) -> Axes:
    """A block for each row of `table` that fits: its effect, labelled `whole`, and those of its guides or replicates.

    These are the rows of `parts`, whose column `named_by` has their names. `table` has the first of `n_pairs`.
    """
    keys = ["gene", *effects.keys]
    parts = parts.assign(label=parts[named_by])
    blocks = []
    for position, name in enumerate(effects.pair_names(table)):
        pair = table.iloc[[position]]
        blocks.append(_block(pair, name, pair[keys].merge(parts), whole))
    sizes = [len(block) for block in blocks]
    rows = Rows(ax, 5.0, 1.3 + 0.16 * max(sum(sizes), 8), legend_lines=2)
    ax = rows.ax
    n_shown = rows.n_fitting(sizes)
    shown = pd.concat(blocks[:n_shown], ignore_index=True)
    _say_which(ax, n_shown, n_pairs, are_listed=are_listed, by_group=effects.has_several_groups)
    if (n_lines := rows.n_fitting([1] * len(shown))) < len(shown):
        caption(ax, f"{max(n_lines - 2, 0):,} of {len(shown) - 2:,} rows, 1 of {n_pairs:,} pairs")
        shown = shown.head(max(n_lines, 2))
        sizes = [len(shown)]

    estimates = shown[shown["kind"] != "heading"]
    is_whole = (estimates["kind"] == "whole").to_numpy()
    alpha = effects.params["alpha"]
    # A part was no test of the screen's, so it has no adjusted p-value.
    is_weak_part = ~is_whole & (estimates["p_value"] > alpha).to_numpy()
    is_weak_whole = _not_significant(estimates, fdr)
    places = estimates.index.to_numpy(float)
    _draw_intervals(ax, effects, estimates, places, np.where(is_whole, DARK, BLUE), is_weak_whole | is_weak_part)
    _explain_hollow(ax, is_weak_whole, DARK, f"Not significant at FDR {fdr:g}")
    _explain_hollow(ax, is_weak_part, BLUE, f"p > {alpha:g}")
    _label_parts(rows, shown)
    style.label_blocks(ax, sizes[:n_shown], [""] * n_shown)
    style.legend_above(ax)
    return ax


def _label_parts(rows: Rows, shown: pd.DataFrame) -> None:
    """Headings and the reasons for missing estimates lie inside the axes, where they take no width from the data."""
    ax = rows.ax
    is_heading = shown["kind"] == "heading"
    rows.label(rows.names(shown["label"].mask(is_heading, ""), 0.35))
    ax.tick_params(axis="y", length=0)
    look: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "size": "small", "va": "center"}
    headings = shown["label"][is_heading]
    for place, heading in zip(headings.index, rows.names(headings, 0.5), strict=True):
        ax.text(0.02, place, heading, weight="bold", **look)
    for place, status in shown["status"][~is_heading & shown["estimate"].isna()].items():
        ax.text(0.02, place, style.in_words(status), color=DARK, style="italic", **look)


def _rows_of(effects: StoredEffects, pairs: pd.DataFrame) -> pd.DataFrame:
    """In the order of `pairs`. With groups, a pair has a row for each."""
    return pd.concat([effects.pair(gene, target) for gene, target in pairs[["gene", "target"]].to_numpy()])


@style.figure
def forest(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    group: GroupNames = None,
    pairs: PairsLike | None = None,
    n_top: int = 20,
    guides: bool = False,
    fdr: float = 0.05,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Estimates with their intervals, a pair a row.

    Parameters
    ----------
    {any_effects}
    {selection}
    {group}
    pairs, n_top
        The pairs to show. By default, the `n_top` most significant of those selected. Given axes show as many
        as they have room for.
    guides
        Also draw each guide's own effect, which is fitted for the figure.
    fdr
        Pairs are hollow above this adjusted p-value.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.forest(fitted, n_top=10)
    """
    effects = StoredEffects(mdata, key, group=group)
    are_listed = pairs is not None
    table = effects.strongest(n_top, gene, target) if pairs is None else _rows_of(effects, effects.read_pairs(pairs))
    n_pairs = len(table) if are_listed else effects.n_selected(gene, target)
    if guides:
        fit = StoredFit(mdata, key)
        by_guide = guide_effects(fit.comparison, table, fit.runner)
        return draw_with_parts(
            ax,
            effects,
            table,
            by_guide,
            named_by="grna",
            whole="All guides",
            fdr=fdr,
            n_pairs=n_pairs,
            are_listed=are_listed,
        )

    rows = Rows(ax, 5.4, 1.3 + 0.22 * len(table), legend_lines=int(_not_significant(table, fdr).any()))
    ax = rows.ax
    labels = rows.names(map(_with_status, effects.pair_names(table), table["status"]), 0.38, may_break=True)
    table = table.assign(label=labels).head(rows.n_fitting_evenly(labels))
    table = table.iloc[np.argsort(style.on_scales(table["estimate"], effects.scales(table.index)), kind="stable")]
    is_hollow = _not_significant(table, fdr)
    _draw_intervals(ax, effects, table, np.arange(len(table), dtype=float), BLUE, is_hollow)
    _explain_hollow(ax, is_hollow, BLUE, f"Not significant at FDR {fdr:g}")
    rows.label(table["label"].tolist())
    _say_which(ax, len(table), n_pairs, are_listed=are_listed, by_group=effects.has_several_groups)
    style.legend_above(ax)
    return ax


@style.figure
def group_effects(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    group: GroupNames = None,
    n_top: int = 10,
    fdr: float = 0.05,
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
        The result's name in `uns`. In that of `tl.phenotypes`, the phenotypes take the place of genes.
    {selection}
    group
        The groups to draw. By default, all. The test of a difference is among all groups either way.
    n_top
        How many pairs to show, if the axes have room for them.
    fdr
        Above this adjusted p-value a group's effect is hollow, and a difference between groups is marked "n.s.".
    {ax}

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, fitted.uns["pairs"], groupby="batch")
    >>> ax = gs.pl.group_effects(fitted)
    """
    effects = StoredEffects(mdata, key, group=group)
    picked = effects.groups
    groups = [name for name in effects.lines["group"].unique() if name in picked]
    n_groups = len(groups)
    pairs = _most_different_pairs(effects, gene, target, n_top=n_top, n_groups=n_groups)
    table = _rows_of(effects, pairs)
    names = effects.pair_names(table[::n_groups], with_group=False)
    has_enough_colours = n_groups <= len(style.PALETTE)
    n_keys = 1 + (n_groups if has_enough_colours else 1)

    rows = Rows(ax, 5.8, 1.5 + len(pairs) * (0.16 + 0.08 * min(n_groups, 8)), legend_lines=1 + math.ceil(n_keys / 2))
    ax = rows.ax
    labels = rows.names(names, 0.38, may_break=True)
    n_shown = rows.n_fitting_evenly(labels, _LINES_PER_GROUP * n_groups)
    table = table.head(n_shown * n_groups)
    colours = style.PALETTE[:n_groups] if has_enough_colours else (BLUE,) * n_groups
    offsets = _GROUP_SPREAD * ((np.arange(n_groups) + 0.5) / n_groups - 0.5)
    places = np.add.outer(np.arange(n_shown), offsets).ravel()
    is_hollow = _not_significant(table, fdr)
    _draw_intervals(ax, effects, table, places, np.tile(colours, n_shown), is_hollow)
    if has_enough_colours:
        for label, colour in zip(rows.names(groups, 0.38), colours, strict=True):
            ax.plot([], [], "o", color=colour, markersize=4.5, label=label)
    else:
        ax.plot([], [], "o", color=BLUE, markersize=4.5, label=f"Each of {n_groups} groups")
    _explain_hollow(ax, is_hollow, DARK, "Not significant")

    rows.label(labels[:n_shown])
    style.label_blocks(ax, [1] * n_shown, [""] * n_shown)
    _write_p_values(ax, table["adj_p_difference"][::n_groups], fdr)
    _say_which(ax, n_shown, effects.n_selected(gene, target) // n_groups)
    among = "" if n_groups == effects.lines["group"].nunique() else " among all groups"
    style.legend_above(ax, ncols=4, title=f"Right: adjusted p for a difference{among}")
    return ax


def _write_p_values(ax: Axes, p_values: pd.Series, fdr: float) -> None:
    """One to a row, in room that is made for them at the right of the axes."""
    left, right = ax.get_xlim()
    ax.set_xticks([tick for tick in ax.get_xticks() if left <= tick <= right])
    ax.set_xlim(left, right + _P_VALUE_ROOM * (right - left))
    ax.spines["bottom"].set_bounds(left, right)
    for place, p in enumerate(p_values):
        if not np.isnan(p):
            text = "n.s." if p > fdr else p_label(p)
            ax.text(0.99, place, text, transform=ax.get_yaxis_transform(), size="small", ha="right", va="center")


def _most_different_pairs(
    effects: StoredEffects, gene: Names, target: Names, *, n_top: int, n_groups: int
) -> pd.DataFrame:
    """The selected pairs with the smallest p-values for a difference between groups. Those without one come last."""
    chosen = effects.positions(gene, target)
    positions: Indices = np.argsort(effects.column("p_difference")[chosen], kind="stable")[: n_top * n_groups]
    if not isinstance(chosen, slice):
        positions = chosen[positions]
    pairs = effects.at(positions).rename(columns={effects.outcome: "gene"})
    return pairs[["gene", "target"]].drop_duplicates().head(n_top)
