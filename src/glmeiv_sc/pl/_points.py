"""Scatter plots of up to millions of pairs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._statistics._significance import PIECE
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

    def grid_index(values: Floats, least: Any, greatest: Any) -> Indices:
        return ((resolution - 1) * (values - least) / (greatest - least or 1)).astype(np.int32)

    def height(values: Floats) -> Floats:
        """Like the axis of significance, the arcsinh is linear at first and then logarithmic."""
        return np.arcsinh(values / style.LOG_SCALE_FROM)

    x_range = x.min(), x.max()
    height_range = height(y.min()), height(y.max())
    occupants = np.full(resolution**2, -1)
    for start in range(0, len(x), PIECE):
        piece = slice(start, start + PIECE)
        columns = grid_index(x[piece], *x_range)
        rows = grid_index(height(y[piece]), *height_range)
        occupants[columns * resolution + rows] = start + np.arange(len(rows))
    return occupants[occupants >= 0]
