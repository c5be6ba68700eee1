"""Names beside some points of a scatter plot, placed so that they hide nothing."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Annotation

from .._types import Floats
from . import _panel
from . import _style as style

#: A name that is wider than this share of the axes is wrapped.
_WIDEST_NAME = 0.6


def label_points(ax: Axes, points: Floats, names: Iterable[str], *, avoid: Floats, is_chosen: bool = False) -> None:
    """`points` are those to name and `avoid` those to keep clear of. Each has a row of x and y for a point.

    A name that finds no free place is left off, unless the user chose it. Call this after `legend_above`, so that the
    names stay under the legend.
    """
    _panel.wrap_labels(ax)
    leader = {"arrowstyle": "-", "color": style.DARK, "linewidth": 0.5 * _panel.scale(), "shrinkA": 0, "shrinkB": 1}
    labels = [
        ax.annotate(
            name,
            tuple(point),
            (0.5, 0.5),
            textcoords="axes fraction",
            ha="center",
            va="center",
            size="small",
            arrowprops=leader,
            bbox={"pad": 0.5, "facecolor": "none", "edgecolor": "none"},
            in_layout=False,
        )
        for name, point in zip(style.literals(names), points, strict=True)
    ]
    _panel.keep_fitted(ax, partial(_place, ax, labels, avoid, is_chosen))


def _place(ax: Axes, labels: list[Annotation], avoid: Floats, is_chosen: bool) -> None:
    """They are placed on a blank of the axes' size and as shares of it, where distances are the same on any scale."""
    import textalloc

    legend = ax.get_legend()
    free_height = 1 - legend.get_window_extent().height / ax.bbox.height if legend else 1
    blank = Figure(tuple(np.array(ax.bbox.size) / ax.figure.dpi), dpi=ax.figure.dpi)
    FigureCanvasAgg(blank)
    layer = blank.add_axes((0, 0, 1, free_height), xlim=(0, 1), ylim=(0, free_height))
    layer.set_axis_off()
    size = labels[0].get_fontsize()
    for label in labels:
        trial = blank.text(0, 0, label.get_text(), size=size)
        _panel.wrap(trial, _WIDEST_NAME * ax.bbox.width)
        label.set_text(trial.get_text())

    to_shares = (ax.transData + ax.transAxes.inverted()).transform
    x, y = to_shares([label.xy for label in labels]).T
    avoided_x, avoided_y = to_shares(avoid).T
    _, _, placed, _ = textalloc.allocate(
        layer,
        x,
        y,
        [label.get_text() for label in labels],
        x_scatter=avoided_x,
        y_scatter=avoided_y,
        margin=0.005,
        textsize=size,
        min_distance=0.04,
        max_distance=0.7,
        avoid_label_lines_overlap=True,
        nbr_candidates=900,
        draw_all=is_chosen,
    )
    for label, text in zip(labels, placed, strict=True):
        label.set_visible(text is not None)
        if text is not None:
            centre = text.get_window_extent().get_points().mean(axis=0)
            label.set_position(tuple(centre / blank.bbox.size))
