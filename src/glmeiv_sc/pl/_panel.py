"""Fits what was drawn to the size of the type and of the panel."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib import rcParams, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import Collection, PathCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.spines import Spine
from matplotlib.text import Text
from matplotlib.transforms import Bbox, TransformedBbox

#: The sizes of figures, markers and lines are written for type of this many points.
_USUAL_FONT_SIZE = 10
#: A formula is part of one word, even if it has spaces.
_WORD = re.compile(r"(?:\\\$|\$[^$]*\$|\S)+")


def scale() -> float:
    """How much larger than usual the type is."""
    return float(rcParams["font.size"]) / _USUAL_FONT_SIZE


def marks(artist: Artist) -> Iterator[Artist]:
    """All that is drawn in a figure. Frames and ticks are left out, since they should match the user's other panels."""
    for child in artist.get_children():
        if not isinstance(child, Axis | Spine):
            yield child
            yield from marks(child)


def scale_marks(artists: Iterable[Any]) -> None:
    """Gives markers and lines the size that suits the type."""
    factor = scale()
    for artist in artists:
        if isinstance(artist, Line2D | Patch | Collection):
            artist.set_linewidth(factor * artist.get_linewidth())  # type: ignore[operator]
        if isinstance(artist, Line2D):
            artist.set_markersize(factor * artist.get_markersize())
            artist.set_markeredgewidth(factor * artist.get_markeredgewidth())
        if isinstance(artist, PathCollection):
            artist.set_sizes(factor**2 * artist.get_sizes())


def lay_out(ax: Axes) -> None:
    """Gives the axes the size that they will have on the page."""
    ax.figure.figure.draw_without_rendering()


def wrap(text: Text, room: float) -> bool:
    """Breaks the lines that are longer than `room` pixels, and says whether there were any."""

    def length(words: str) -> float:
        text.set_text(words)
        extent = text.get_window_extent()
        return extent.height if text.get_rotation() % 180 == 90 else extent.width

    whole = text.get_text()
    if not whole or length(whole) <= room:
        return False
    lines = []
    for paragraph in whole.split("\n"):
        line, *words = _WORD.findall(paragraph) or [""]
        for word in words:
            if length(f"{line} {word}") <= room:
                line = f"{line} {word}"
            else:
                lines.append(line)
                line = word
        lines.append(line)
    text.set_text("\n".join(lines))
    return text.get_text() != whole


def wrap_labels(*panels: Axes) -> None:
    """Wraps the titles and axis labels of some axes of one figure to the sides that they lie along."""
    lay_out(panels[0])
    is_changed = False
    for ax in panels:
        width, height = ax.bbox.size
        # Matplotlib has no public name for the titles at the left and the right.
        for text in (ax.xaxis.label, ax.title, ax._left_title, ax._right_title):  # type: ignore[attr-defined]
            is_changed |= wrap(text, width)
        is_changed |= wrap(ax.yaxis.label, height)
    if is_changed:
        lay_out(panels[0])


def keep_fitted(ax: Any, fit: Callable[[], None]) -> None:
    """Calls `fit` now, and again whenever a later plot in the figure has resized the axes."""
    fit()
    ax._glmeiv_fit = (fit, ax.bbox.size)


def refit(figure: Any) -> None:
    """Panels of one grid are lined up, so a new plot's labels take room from the earlier ones."""
    for ax in figure.axes:
        fit, size = getattr(ax, "_glmeiv_fit", (None, 0))
        if fit and not np.allclose(ax.bbox.size, size, rtol=0.02):
            wrap_labels(ax)
            keep_fitted(ax, fit)


def make_room_above(ax: Axes, share: float) -> None:
    """Extends the y axis so that this share of the axes is empty. The data and the ticks end where they did."""
    bottom, top = ax.get_ylim()
    if not isinstance(ax.yaxis.get_major_locator(), ticker.FixedLocator):
        slack = 1e-9 * abs(top - bottom)
        ax.set_yticks([y for y in ax.get_yticks() if min(bottom, top) - slack <= y <= max(bottom, top) + slack])
    to_data = ax.transAxes + ax.transData.inverted()
    _, new_top = to_data.transform((0, 1 / (1 - share)))
    ax.set_ylim(bottom, new_top)
    ax.spines["left"].set_bounds(bottom, top)
    below = TransformedBbox(Bbox.from_bounds(0, 0, 1, 1 - share), ax.transAxes)
    for artist in (*ax.lines, *ax.collections, *ax.patches):
        artist.set_clip_box(below)
