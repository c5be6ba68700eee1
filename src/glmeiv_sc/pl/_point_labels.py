"""Names beside some points of a scatter plot, placed so that they hide nothing."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties

from .._types import Floats
from . import _panel
from . import _style as style

_LEADER = {"arrowstyle": "-", "color": style.DARK, "shrinkA": 0, "shrinkB": 1}


def label_points(ax: Axes, points: Floats, names: Iterable[str], *, avoid: Floats) -> None:
    """`points` are those to name and `avoid` those to keep clear of. Each has a row of x and y for a point.

    Call it after `legend_above`, so that the names stay under the legend.
    """
    import textalloc

    _panel.wrap_labels(ax)
    legend = ax.get_legend()
    free_height = 1 - legend.get_window_extent().height / ax.bbox.height if legend else 1
    # The labels are placed as shares of the axes, where distances are the same on any scale.
    layer = ax.inset_axes((0, 0, 1, free_height), xlim=(0, 1), ylim=(0, free_height), in_layout=False)
    layer.set_axis_off()
    _panel.lay_out(ax)
    to_shares = (ax.transData + ax.transAxes.inverted()).transform
    x, y = to_shares(points).T
    avoided_x, avoided_y = to_shares(avoid).T
    size = FontProperties(size="small").get_size_in_points()
    texts = style.literals(names)
    _, _, placed, _ = textalloc.allocate(
        layer,
        x,
        y,
        texts,
        x_scatter=avoided_x,
        y_scatter=avoided_y,
        margin=0.008,
        textsize=size,
        min_distance=0.04,
        max_distance=0.7,
        avoid_label_lines_overlap=True,
        avoid_crossing_label_lines=True,
        nbr_candidates=900,
    )
    centres = [np.mean(text.get_window_extent().get_points(), axis=0) for text in placed]
    layer.remove()

    # As annotations they stay tied to their points if the user changes the limits.
    leader = _LEADER | {"linewidth": 0.5 * _panel.scale()}
    for text, point, centre in zip(texts, points, ax.transAxes.inverted().transform(centres), strict=True):
        ax.annotate(
            text,
            tuple(point),
            tuple(centre),
            textcoords="axes fraction",
            ha="center",
            va="center",
            size=size,
            arrowprops=leader,
            bbox={"pad": 0.5, "facecolor": "none", "edgecolor": "none"},
            in_layout=False,
        )
