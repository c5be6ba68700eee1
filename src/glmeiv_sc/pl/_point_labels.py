"""Names beside some points of a scatter plot, placed so that they hide nothing."""

from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes

from .._types import Floats
from . import _style as style


def label_points(ax: Axes, points: Floats, names: Iterable[str], *, avoid: Floats) -> None:
    """`points` are those to name and `avoid` those to keep clear of. Each has a row of x and y for a point."""
    import textalloc

    figure: Any = ax.figure
    figure.draw_without_rendering()
    # The labels are placed as shares of the axes, where distances are the same on any scale.
    layer = ax.inset_axes((0, 0, 1, 1), xlim=(0, 1), ylim=(0, 1), in_layout=False, navigate=False)
    layer.set_axis_off()
    figure.draw_without_rendering()
    to_shares = (ax.transData + ax.transAxes.inverted()).transform
    x, y = to_shares(points).T
    avoided_x, avoided_y = to_shares(avoid).T
    textalloc.allocate(
        layer,
        x,
        y,
        style.literals(names),
        x_scatter=avoided_x,
        y_scatter=avoided_y,
        margin=0.004,
        textsize=7,
        linecolor=style.DARK,
        linewidth=0.5,
        min_distance=0.07,
        max_distance=0.7,
        avoid_label_lines_overlap=True,
        nbr_candidates=900,
    )
