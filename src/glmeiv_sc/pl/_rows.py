"""Axes with a named row for each thing: how many rows they hold, and how long a name may be."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

from . import _panel
from . import _style as style

#: The height of a line of names, as a multiple of the size of their type.
_LINE_SPACING = 1.3
#: The lines that the title and the axis label take.
_LINES_AROUND = 4


class Rows:
    """A new figure is made large enough for all rows. Given axes hold as many as can be read."""

    def __init__(self, ax: Axes | None, width: float, height: float, *, legend_lines: int = 0) -> None:
        """The width and the height are those of a new figure."""
        self.ax = style.axes(ax, width, height)
        self._width = math.inf
        self._n_lines = math.inf
        if ax is not None:
            _panel.lay_out(ax)
            pixels_per_point = ax.figure.dpi / 72
            line_height = _LINE_SPACING * FontProperties(size="small").get_size_in_points() * pixels_per_point
            self._width = _panel_width(ax)
            self._n_lines = ax.bbox.height / line_height - _LINES_AROUND - 1.5 * legend_lines

    def n_fitting(self, lines: Iterable[float]) -> int:
        """How many things fit, from the first on, if each takes so many `lines`. The first is always drawn."""
        ends = np.cumsum(list(lines))
        return max(int(np.count_nonzero(ends <= self._n_lines)), 1)

    def n_fitting_evenly(self, names: Sequence[str], least_lines: float = 1) -> int:
        """As `n_fitting`, for rows that are all as high as the highest of their `names`."""
        heights = np.maximum.accumulate([max(name.count("\n") + 1, least_lines) for name in names])
        ends = heights * np.arange(1, len(names) + 1)
        return self.n_fitting(np.diff(ends, prepend=0))

    def names(self, names: Iterable[object], share: float, *, may_break: bool = False) -> list[str]:
        """The names as labels that take at most this share of the panel. A word that is too long loses its middle."""
        room = share * self._width
        probe = Text(size="small", parse_math=False, figure=self.ax.figure)
        labels = []
        for name in names:
            probe.set_text(str(name))
            if may_break:
                _panel.wrap(probe, room)
            lines = [_shortened(probe, line, room) for line in probe.get_text().split("\n")]
            labels.append(style.literal("\n".join(lines)))
        return labels

    def label(self, labels: Sequence[str]) -> None:
        """Names the rows 0, 1, … from the top."""
        self.ax.set_yticks(range(len(labels)), labels, size="small", linespacing=1)
        self.ax.set_ylim(len(labels) - 0.5, -0.5)


def _panel_width(ax: Axes) -> float:
    """In pixels. A layout engine narrows the axes for their neighbours' labels, which leaves that room for theirs."""
    place = ax.get_subplotspec()
    if place is None or place != place.get_topmost_subplotspec() or ax.figure.figure.get_layout_engine() is None:
        return ax.bbox.width
    ratios = np.array(place.get_gridspec().get_width_ratios())
    return float(ax.figure.bbox.width * ratios[place.colspan].sum() / ratios.sum())


def _shortened(probe: Text, line: str, room: float) -> str:
    """Names mostly differ at their start, as `chr1.4081_top_two` does, or at their very end, as `STAT1g2` does."""
    probe.set_text(line)
    n_kept = len(line) - 1
    while n_kept > 2 and probe.get_window_extent().width > room:
        n_kept -= 1
        n_first = 3 * n_kept // 4
        probe.set_text(f"{line[:n_first]}…{line[n_first - n_kept :]}")
    return probe.get_text()
