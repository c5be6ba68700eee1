"""Estimates with their intervals, one to a row."""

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
from ._style import BLUE, DARK, ZERO_LINE

_ENDS = ["ci_low", "estimate", "ci_high"]
#: The share of a pair's row over which its groups are spread.
_GROUP_SPREAD = 0.7


def _draw_intervals(ax: Axes, effects: StoredEffects, table: pd.DataFrame, places: Floats, colours: Any) -> None:
    """An interval that is open runs to the edge of the axes, and ends in an arrowhead."""
    ends = style.effect_scale(table[_ENDS], effects.on_log_link)
    in_view = np.append(ends[np.isfinite(ends)], 0.0)
    margin = 0.06 * (np.ptp(in_view) or 1.0)
    left = in_view.min() - margin
    right = in_view.max() + margin
    low, estimate, high = np.clip(ends, left, right).T
    is_open_below, _, is_open_above = np.isinf(ends).T
    colours = np.broadcast_to(colours, len(table))

    ax.hlines(places, low, high, colors=list(colours), linewidth=1.4)
    ax.scatter(estimate, places, s=22, c=list(colours), linewidths=0, zorder=3)
    for end, is_open, marker in ((low, is_open_below, "<"), (high, is_open_above, ">")):
        if is_open.any():
            ax.scatter(end[is_open], places[is_open], s=22, c=list(colours[is_open]), marker=marker, clip_on=False)
    ax.axvline(0, **ZERO_LINE)
    ax.set_xlim(left, right)
    ax.locator_params(axis="x", nbins=6)
    level = 1 - effects.params["alpha"]
    ax.set_xlabel(f"{style.effect_label(effects.on_log_link)} ({level:.0%} confidence interval)")


def _row_label(name: str, status: str, *, with_status: bool) -> str:
    label = style.literal(name)
    return f"{label} ({style.in_words(status)})" if with_status else label


def draw_with_parts(
    ax: Axes | None, effects: StoredEffects, table: pd.DataFrame, parts: pd.DataFrame, *, named_by: str, whole: str
) -> Axes:
    """A block for each row of `table`: its effect, labelled `whole`, and below it those of its guides or replicates.

    These are the rows of `parts`, whose column `named_by` has their names.
    """
    keys = ["gene", *effects.keys]
    columns = ["label", "is_whole", "status", *_ENDS]
    parts = parts.assign(label=parts[named_by], is_whole=False)
    pieces = []
    block_sizes = []
    for position in range(len(table)):
        pair = table.iloc[[position]]
        its_parts = pair[keys].merge(parts)
        pieces.append(pair.assign(label=whole, is_whole=True)[columns])
        if len(its_parts):
            pieces.append(its_parts[columns])
        block_sizes.append(1 + len(its_parts))
    rows = pd.concat(pieces)

    ax = style.axes(ax, 6.0, 0.9 + 0.16 * max(len(rows), 8))
    places = np.arange(len(rows), dtype=float)
    _draw_intervals(ax, effects, rows, places, np.where(rows["is_whole"], DARK, BLUE))
    labels = [_row_label(row.label, row.status, with_status=pd.isna(row.estimate)) for row in rows.itertuples()]
    ax.set_yticks(places, labels, size=7)
    for label, is_whole in zip(ax.get_yticklabels(), rows["is_whole"], strict=True):
        if is_whole:
            label.set_fontweight("bold")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    style.label_blocks(ax, block_sizes, style.literals(effects.pair_names(table)))
    return ax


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
    table = effects.strongest(n_top, gene, target) if pairs is None else _rows_of(effects, read_pairs(pairs))
    table = table.sort_values("estimate", ignore_index=True)
    if guides:
        fit = StoredFit(mdata, key)
        by_guide = guide_effects(fit.comparison, table, fit.runner)
        return draw_with_parts(ax, effects, table, by_guide, named_by="grna", whole="All guides")

    ax = style.axes(ax, 5.4, 0.9 + 0.24 * len(table))
    places = np.arange(len(table), dtype=float)
    _draw_intervals(ax, effects, table, places, BLUE)
    labels = [
        _row_label(name, status, with_status=status != "ok")
        for name, status in zip(effects.pair_names(table), table["status"], strict=True)
    ]
    ax.set_yticks(places, labels, size=8)
    ax.set_ylim(len(table) - 0.4, -0.6)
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
    groups = list(effects.lines["group"].unique())
    n_groups = len(groups)
    pairs = _most_different_pairs(effects, gene, target, n_top=n_top, n_groups=n_groups)
    n_pairs = len(pairs)
    table = _rows_of(effects, pairs)

    ax = style.axes(ax, 5.8, 1.3 + n_pairs * (0.16 + 0.08 * min(n_groups, 8)))
    has_enough_colours = n_groups <= len(style.PALETTE)
    colours = style.PALETTE[:n_groups] if has_enough_colours else (BLUE,) * n_groups
    offsets = _GROUP_SPREAD * ((np.arange(n_groups) + 0.5) / n_groups - 0.5)
    places = np.add.outer(np.arange(n_pairs), offsets).ravel()
    _draw_intervals(ax, effects, table, places, np.tile(colours, n_pairs))
    if has_enough_colours:
        for group, colour in zip(groups, colours, strict=True):
            ax.plot([], [], "o-", color=colour, markersize=4, label=style.literal(group))

    in_first_group = table[::n_groups]
    names = [name.removesuffix(f" ({groups[0]})") for name in effects.pair_names(in_first_group)]
    ax.set_yticks(range(n_pairs), style.literals(names), size=8)
    ax.set_ylim(n_pairs - 0.5, -0.5)
    p_values = ["" if np.isnan(p) else f"{p:.1g}" for p in in_first_group["p_difference"]]
    style.label_blocks(ax, [1] * n_pairs, p_values, title="p-value for heterogeneity")
    style.legend_above(ax, ncols=4)
    return ax


def _most_different_pairs(
    effects: StoredEffects, gene: Names, target: Names, *, n_top: int, n_groups: int
) -> pd.DataFrame:
    """The selected pairs with the smallest p-values for a difference between groups. Those without one come last."""
    chosen = effects.positions(gene, target)
    positions: Indices = np.argsort(effects.column("p_difference")[chosen], kind="stable")[: n_top * n_groups]
    if not isinstance(chosen, slice):
        positions = chosen[positions]
    return effects.at(positions)[["gene", "target"]].drop_duplicates().head(n_top)
