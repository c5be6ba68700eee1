"""Each pair's effect against its significance."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData

from .._questions._p_value_quantiles import minus_log10_p
from .._results._table import StoredEffects
from .._types import Floats, Indices, Names
from . import _style as style
from ._point_labels import label_points
from ._style import BLUE, GREY, VERMILION, ZERO_LINE

#: More points than this are drawn small, and those that others would hide are left out.
_MANY_POINTS = 50_000
#: With this many points, the legend's counts make it too wide for one row.
_WIDE_LEGEND = 1000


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
    chosen = effects.positions(gene, target)
    z = effects.column("z")[chosen]
    has_estimate = np.isfinite(z)
    x = style.effect_scale(effects.column("estimate")[chosen][has_estimate], effects.on_log_link)
    y = minus_log10_p(z[has_estimate], effects.alternative)
    is_discovery = effects.column("adj_p_value")[chosen][has_estimate] < fdr

    ax = style.axes(ax, 4.8, 3.8)
    size = 14 if len(x) <= _MANY_POINTS else 5
    for rows, colour, label in (
        (~is_discovery, GREY, "Not significant"),
        (is_discovery & (x < 0), BLUE, f"Down at FDR {fdr:g}"),
        (is_discovery & (x >= 0), VERMILION, f"Up at FDR {fdr:g}"),
    ):
        if rows.any():
            _draw_points(ax, x[rows], y[rows], size=size, colour=colour, label=label)
    ax.axvline(0, **ZERO_LINE)
    ax.set(xlabel=style.effect_label(effects.on_log_link), ylabel="$-$log$_{10}$ p-value")
    if not len(y):
        style.note(ax, "No pair has an estimate")
        return ax

    style.significance_axis(ax, max(float(y.max()), 1), with_room=n_labels > 0)
    style.legend_above(ax, ncols=3 if len(x) < _WIDE_LEGEND else 2)
    strongest = effects.strongest(min(n_labels, int(is_discovery.sum())), gene, target)
    if len(strongest):
        visible = _visible(x, y, resolution=120)
        avoid = np.column_stack([x[visible], y[visible]])
        _label_pairs(ax, effects, strongest, avoid, is_one_target=isinstance(target, str))
    return ax


def _draw_points(ax: Axes, x: Floats, y: Floats, *, size: float, colour: str, label: str) -> None:
    n_points = len(x)
    shown = _visible(x, y, resolution=600) if n_points > _MANY_POINTS else slice(None)
    ax.scatter(
        x[shown],
        y[shown],
        s=size,
        color=colour,
        linewidths=0,
        label=f"{label} ({n_points:,})",
        rasterized=n_points > style.MOST_VECTOR_POINTS,
    )


def _visible(x: Floats, y: Floats, resolution: int) -> Indices:
    """One point from each occupied cell of a grid of resolution × resolution."""

    def grid_index(values: Floats) -> Indices:
        return ((resolution - 1) * (values - values.min()) / (np.ptp(values) or 1)).astype(np.int32)

    # Like the axis of significance, the arcsinh is linear at first and then logarithmic.
    heights = np.arcsinh(y / style.LOG_SCALE_FROM)
    occupants = np.full(resolution**2, -1)
    occupants[grid_index(x) * resolution + grid_index(heights)] = np.arange(len(x))
    return occupants[occupants >= 0]


def _label_pairs(ax: Axes, effects: StoredEffects, pairs: pd.DataFrame, avoid: Floats, *, is_one_target: bool) -> None:
    """A single target is named once, on the axis."""
    names = effects.pair_names(pairs)
    if is_one_target:
        target, _ = names[0].split(" → ", maxsplit=1)
        ax.set_xlabel(f"{ax.get_xlabel()} under {style.literal(target)}")
        names = [name.removeprefix(f"{target} → ") for name in names]
    x = style.effect_scale(pairs["estimate"], effects.on_log_link)
    y = minus_log10_p(pairs["z"].to_numpy(), effects.alternative)
    label_points(ax, np.column_stack([x, y]), names, avoid=avoid)
