"""Scatter plots of up to millions of pairs."""

import numpy as np
from matplotlib.axes import Axes

from .._types import Floats, Indices
from . import _style as style

#: More points than this are drawn small, and those that others would hide are left out.
MANY_POINTS = 50_000


def draw_points(ax: Axes, x: Floats, y: Floats, *, size: float, colour: str, label: str) -> None:
    n_points = len(x)
    shown = visible(x, y, resolution=600) if n_points > MANY_POINTS else slice(None)
    ax.scatter(
        x[shown],
        y[shown],
        s=size,
        color=colour,
        linewidths=0,
        label=f"{label} ({n_points:,})",
        rasterized=n_points > style.MOST_VECTOR_POINTS,
    )


def visible(x: Floats, y: Floats, resolution: int) -> Indices:
    """One point from each occupied cell of a grid of resolution × resolution."""

    def grid_index(values: Floats) -> Indices:
        return ((resolution - 1) * (values - values.min()) / (np.ptp(values) or 1)).astype(np.int32)

    # Like the axis of significance, the arcsinh is linear at first and then logarithmic.
    heights = np.arcsinh(y / style.LOG_SCALE_FROM)
    occupants = np.full(resolution**2, -1)
    occupants[grid_index(x) * resolution + grid_index(heights)] = np.arange(len(x))
    return occupants[occupants >= 0]
