"""The parts of a heatmap: its image, its tree, its dots and its names."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection

from .._questions._clustering import Side, leaf_order
from .._types import Array, Floats, Marks
from . import _style as style

_FONT_SIZE = 7
_LINE_HEIGHT = 1.15 * _FONT_SIZE
_POINTS_PER_INCH = 72
_COLOUR_BAR_INCHES = 2.4
#: With more rows or columns than this, a dot has no room.
_MOST_MARKED = 120
#: From this many rows on, the image is smoothed, so that no row falls between two pixels.
_SMOOTHED_FROM = 400


class Labels(NamedTuple):
    """What an axis says of the rows, or of the columns."""

    title: str
    #: Those of the whole matrix, whether they are shown or not.
    names: Array
    shown: Side


def colour_limit(sizes: Floats) -> float:
    """The scale ends at a round number near the largest effects, so that one outlier does not bleach the rest."""
    return float(f"{np.quantile(sizes, 0.97):.2g}")


def draw_image(ax: Axes, values: Floats, *, limit: float, label: str, extend: str = "both") -> None:
    figure: Any = ax.figure
    colours = colormaps["RdBu_r"].with_extremes(bad="#BDBDBD")
    image = ax.imshow(values, cmap=colours, aspect="auto", vmin=-limit, vmax=limit)
    image.set_interpolation("nearest" if len(values) < _SMOOTHED_FROM else "hanning")
    shrink = min(1, _COLOUR_BAR_INCHES * figure.dpi / ax.get_window_extent().height)
    bar = figure.colorbar(image, ax=ax, extend=extend, shrink=shrink, aspect=14, pad=0.02)
    if np.isnan(values).any():
        label += "\n(grey: no estimate)"
    bar.set_label(label)
    bar.outline.set_linewidth(0.5)
    ax.spines[:].set_visible(False)
    ax.tick_params(axis="x", rotation=90)


def draw_tree(ax: Axes, tree: Floats | None) -> None:
    """It goes to the left of the rows, whose names then go to the right."""
    if tree is None:
        return
    n_leaves = len(tree) + 1
    # As in SciPy's linkage matrix, the leaves are the first nodes, and each merge makes the next.
    places = list(np.argsort(leaf_order(tree, n_leaves)).astype(float))
    heights = [0.0] * n_leaves
    brackets = []
    for first, second, height, _ in tree:
        first_place = places[int(first)]
        second_place = places[int(second)]
        brackets.append(
            [
                (heights[int(first)], first_place),
                (height, first_place),
                (height, second_place),
                (heights[int(second)], second_place),
            ]
        )
        places.append((first_place + second_place) / 2)
        heights.append(height)
    # Identical rows make a tree without height, whose axis still needs a range.
    left = 1.03 * max(heights) + 1e-9
    side = ax.inset_axes((-0.13, 0, 0.125, 1), xlim=(left, 0), ylim=(n_leaves - 0.5, -0.5))
    side.add_collection(LineCollection(brackets, colors=style.DARK, linewidths=0.7 if n_leaves < 100 else 0.3))
    side.set_axis_off()
    ax.yaxis.set(ticks_position="right", label_position="right")


def mark_discoveries(ax: Axes, values: Floats, is_discovery: Marks, *, limit: float, fdr: float) -> None:
    if not is_discovery.any() or max(is_discovery.shape) > _MOST_MARKED:
        return
    rows, columns = np.nonzero(is_discovery)
    is_on_dark = np.abs(values[is_discovery]) > 0.6 * limit
    ax.scatter(columns, rows, s=5, c=np.where(is_on_dark, "white", style.DARK), linewidths=0)
    ax.set_title(f"Dots: significant at FDR {fdr:g}", size=8, loc="left")


def label_axes(ax: Axes, *, rows: Labels, columns: Labels) -> None:
    figure: Any = ax.figure
    # The names take room from the axes, so only the second round knows their true size.
    for _ in range(2):
        figure.draw_without_rendering()
        width, height = ax.get_window_extent().size * _POINTS_PER_INCH / figure.dpi
        _label_axis(ax.xaxis, columns, width)
        _label_axis(ax.yaxis, rows, height)


def _label_axis(axis: Axis, labels: Labels, length_in_points: float) -> None:
    names = labels.names[labels.shown.places]
    least_gap = _LINE_HEIGHT * len(names) / length_in_points
    ticks = _spaced_out(labels.shown.strength, least_gap)
    axis.set_ticks(ticks, style.literals(names[ticks]), size=_FONT_SIZE)
    axis.set_tick_params(length=2, pad=2, width=0.6)

    extent = f"{len(names):,}"
    if len(names) < len(labels.names):
        extent += f" of {len(labels.names):,}"
    if len(ticks) < len(names):
        extent += f"; {len(ticks):,} labelled"
    axis.set_label_text(f"{labels.title} ({extent})")


def _spaced_out(strength: Floats, least_gap: float) -> list[int]:
    """As many places as can lie `least_gap` apart, the strongest being taken first."""
    if least_gap <= 1:
        return list(range(len(strength)))
    taken: list[int] = []
    for place in np.argsort(-strength, kind="stable"):
        if all(abs(place - other) >= least_gap for other in taken):
            taken.append(place)
    return sorted(taken)
