"""The parts of a heatmap: its image, its tree, its dots and its names."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.font_manager import FontProperties
from matplotlib.transforms import ScaledTranslation

from .._questions._clustering import Side, leaf_order
from .._types import Array, Floats, Marks
from . import _panel
from . import _style as style

_POINTS_PER_INCH = 72
#: A line of names, and an average capital, as multiples of the size of their type.
_LINE_HEIGHT = 1.1
_LETTER_WIDTH = 0.66
#: The colour bar's left, bottom, width and height, in inches from the top left corner of the image.
_COLOUR_BAR = np.array([0, 0.06, 0.95, 0.09])
#: Names are shortened if they would take more than this share of the room that they have with the image.
_MOST_FOR_NAMES = 0.38
#: A name keeps this many letters anyway, which is enough for a gene's id or an enhancer's place.
_FEWEST_LETTERS = 18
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

    @property
    def shown_names(self) -> list[str]:
        return [str(name) for name in self.names[self.shown.places]]


class Colours(NamedTuple):
    """What the colours stand for, and where their scale ends."""

    label: str
    limit: float


class Discoveries(NamedTuple):
    marks: Marks
    fdr: float


def colour_limit(sizes: Floats) -> float:
    """The scale ends at a round number near the largest effects, so that one outlier does not bleach the rest."""
    return float(f"{np.quantile(sizes, 0.97):.2g}")


def draw_matrix(
    ax: Axes | None,
    values: Floats,
    colours: Colours,
    *,
    rows: Labels,
    columns: Labels,
    tree: Floats | None,
    discoveries: Discoveries | None = None,
) -> Axes:
    """A heatmap, with its tree on the left, the rows' names on the right, and its key above."""
    ax = style.axes(ax, max(_inches(columns, beside=rows), 3.8), _inches(rows, beside=columns))
    colour_map = colormaps["RdBu_r"].with_extremes(bad="#BDBDBD")
    image = ax.imshow(values, cmap=colour_map, aspect="auto", vmin=-colours.limit, vmax=colours.limit)
    image.set_interpolation("nearest" if len(values) < _SMOOTHED_FROM else "hanning")
    ax.spines[:].set_visible(False)
    ax.tick_params(axis="x", rotation=90)
    ax.yaxis.set(ticks_position="right", label_position="right")
    if tree is not None:
        _draw_tree(ax, tree)

    has_dots = discoveries is not None and max(values.shape) <= _MOST_MARKED
    remarks = [_about_discoveries(discoveries, has_dots)] if discoveries else []
    if np.isnan(values).any():
        remarks.append("Grey: no estimate")
    _draw_key(ax, colours, remarks, is_clipped=bool((np.abs(values) > colours.limit + 1e-6).any()))
    _label_axes(ax, rows, columns)
    if discoveries and has_dots:
        _draw_dots(ax, values, discoveries.marks, colours.limit)
    return ax


def _inches(along: Labels, *, beside: Labels) -> float:
    """One side of a new figure: a line for each of its own names, and room for the length of the other side's."""
    for_names = 0.08 * max(map(len, beside.shown_names))
    for_image = max(0.15 * len(along.shown_names), 1.7 * for_names, 1.0)
    return min(1.1 + for_names + for_image, 10.0)


def _about_discoveries(discoveries: Discoveries, has_dots: bool) -> str:
    if not discoveries.marks.any():
        return f"None significant at FDR {discoveries.fdr:g}"
    if has_dots:
        return f"Dots: significant at FDR {discoveries.fdr:g}"
    return "Significance is not marked"


def _draw_key(ax: Axes, colours: Colours, remarks: list[str], *, is_clipped: bool) -> None:
    """The colour bar lies over the image, since the names need the width. Its size follows that of the type."""
    figure: Any = ax.figure
    from_corner = figure.dpi_scale_trans + ScaledTranslation(0, 1, ax.transAxes)  # type: ignore[arg-type]
    place = ax.inset_axes(tuple(_COLOUR_BAR * _panel.scale()), transform=from_corner)
    ticks = [-colours.limit, 0, colours.limit]
    bar = figure.colorbar(ax.images[-1], cax=place, location="top", extend="both" if is_clipped else "neither")
    bar.set_ticks(ticks, labels=[f"{tick:g}".replace("-", "−") for tick in ticks], size="small")
    bar.outline.set_linewidth(0.5 * _panel.scale())
    place.tick_params(length=2 * _panel.scale(), width=0.5 * _panel.scale(), pad=1)
    place.text(1.24, 0, "\n".join([colours.label, *remarks]), transform=place.transAxes, va="bottom", size="small")


def _draw_tree(ax: Axes, tree: Floats) -> None:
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


def _draw_dots(ax: Axes, values: Floats, is_discovery: Marks, limit: float) -> None:
    rows, columns = np.nonzero(is_discovery)
    is_on_dark = np.abs(values[is_discovery]) > 0.6 * limit
    cell = min(_size_in_points(ax) / values.shape[::-1]) / _panel.scale()
    ax.scatter(columns, rows, s=min(0.45 * cell, 2.4) ** 2, c=np.where(is_on_dark, "white", style.DARK), linewidths=0)


def _size_in_points(ax: Axes) -> Floats:
    return np.array(ax.bbox.size) * _POINTS_PER_INCH / ax.figure.dpi


def _label_axes(ax: Axes, rows: Labels, columns: Labels) -> None:
    ax.set(xticks=[], yticks=[])
    _panel.lay_out(ax)
    type_size = FontProperties(size="small").get_size_in_points()
    row_letters, column_letters = _MOST_FOR_NAMES * _size_in_points(ax) / (_LETTER_WIDTH * type_size)
    # The names take room from the axes, so only the second round knows their true size.
    for _ in range(2):
        n_across, n_down = _size_in_points(ax) / (_LINE_HEIGHT * type_size)
        _label_axis(ax.xaxis, columns, n_lines=n_across, n_letters=int(column_letters))
        _label_axis(ax.yaxis, rows, n_lines=n_down, n_letters=int(row_letters))
        _panel.wrap_labels(ax)


def _shortened(name: str, n_letters: int) -> str:
    """Names of one kind often share their start or their end, so the middle is what goes."""
    half = max(n_letters, _FEWEST_LETTERS) // 2
    return name if len(name) <= 2 * half + 1 else f"{name[:half]}…{name[-half:]}"


def _label_axis(axis: Axis, labels: Labels, *, n_lines: float, n_letters: int) -> None:
    """There is room for `n_lines` names of `n_letters` each."""
    names = labels.shown_names
    ticks = _spaced_out(labels.shown.strength, least_gap=len(names) / n_lines)
    axis.set_ticks(ticks, style.literals(_shortened(names[tick], n_letters) for tick in ticks), size="small")
    axis.set_tick_params(length=2 * _panel.scale(), pad=2 * _panel.scale(), width=0.6 * _panel.scale())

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
