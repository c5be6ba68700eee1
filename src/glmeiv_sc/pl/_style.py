"""The look that all figures share.

A plot gives the sizes of its markers, its lines and a new figure as for type of 10 points, and they are scaled to
`font.size` for it. It gives the size of type only by name, such as "small".
"""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from matplotlib import pyplot as plt
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase

from .._public import public
from .._runtime._files import check_output, replacing
from .._statistics._significance import in_log2
from .._types import Array, Floats
from . import _panel

Save: TypeAlias = str | os.PathLike[str] | bool | None
F = TypeVar("F", bound=Callable[..., Any])

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#A6A6A6"
DARK = "#333333"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, DARK, GREY)

REFERENCE_LINE: dict[str, Any] = {"color": DARK, "linewidth": 0.8, "linestyle": (0, (4, 3)), "zorder": 1}
#: For an axis's own zero, which needs no legend.
ZERO_LINE: dict[str, Any] = {"color": "#C8C8C8", "linewidth": 0.8, "zorder": 0}
#: More points than this are saved as an image, which keeps a PDF small.
MOST_VECTOR_POINTS = 2000
#: Above this, −log₁₀ p is drawn on a log scale if the largest would flatten the rest.
LOG_SCALE_FROM = 10
#: With these, a drawing program finds text in a saved figure, and not outlines.
_EDITABLE_TEXT: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}
#: A legend leaves some of the width free, since panels that are drawn later may narrow the axes.
_LEGEND_WIDTH = 0.97
_MOST_LEGEND_HEIGHT = 0.5
_SCALES = {"log_fold_change": "log$_2$ fold change", "log_odds_ratio": "log$_2$ odds ratio", "difference": "difference"}


class MethodLook(NamedTuple):
    label: str
    colour: str
    marker: str


METHODS = {
    "glmeiv": MethodLook("GLM-EIV", BLUE, "o"),
    "accelerated_em": MethodLook("GLM-EIV, accelerated EM", SKY, "D"),
    "em": MethodLook("GLM-EIV, plain EM", PURPLE, "v"),
    "mixture": MethodLook("Posterior calls", GREEN, "^"),
    "thresholding": MethodLook("Fixed threshold", VERMILION, "s"),
}


def figure(draw: F) -> F:
    """Makes a public plot: fits it to its panel, acts on its `save` and `show`, and completes its docstring."""

    @public
    @wraps(draw)
    def plot(*arguments: Any, **options: Any) -> Any:
        # A bad path is refused before the drawing, which may need a fit.
        path = _image_path(options.get("save"), draw.__name__)
        given = options.get("ax")
        earlier_marks = set() if given is None else set(_panel.marks(_whole_figure(given)))
        ax = draw(*arguments, **options)
        _panel.scale_marks(set(_panel.marks(_whole_figure(ax))) - earlier_marks)
        _panel.wrap_labels(*np.ravel(ax))
        _panel.refit(_whole_figure(ax))
        if path:
            with replacing(path) as draft, plt.rc_context(_EDITABLE_TEXT):
                _whole_figure(ax).savefig(draft, dpi=300)
        if options.get("show"):
            plt.show()
        return ax

    return cast(F, plot)


def _whole_figure(ax: Any) -> Any:
    """The axes may lie in a subfigure, whose `figure` is the whole."""
    return np.ravel(ax)[0].figure.figure


def _image_path(save: Save, plot_name: str) -> Path | None:
    if not save:
        return None
    if save is True:
        save = ".pdf"
    is_only_ending = re.fullmatch(r"\.\w+", str(save))
    path = check_output(f"{plot_name}{save}" if is_only_ending else save)
    if path.suffix.removeprefix(".").lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"`save` must end in .png, .pdf, .svg or another image format, and is {path.name!r}.")
    return path


def _tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(False)
    return ax


def axes(ax: Axes | None, width: float = 4.4, height: float = 3.4) -> Axes:
    """The given axes, or those of a new figure of this size in inches."""
    if ax is None:
        _, ax = plt.subplots(figsize=(width * _panel.scale(), height * _panel.scale()), layout="constrained")
    return _tidy(ax)


def grid(ax: Any, n_rows: int, n_columns: int, *, width: float, height: float, **sharing: Any) -> Any:
    """Rows × columns of axes: the given ones, or those of a new figure with panels of the given size."""
    if ax is None:
        size = _panel.scale() * np.array([width * n_columns + 0.6, height * n_rows + 0.6])
        _, ax = plt.subplots(n_rows, n_columns, figsize=size, layout="constrained", squeeze=False, **sharing)
    if np.size(ax) != n_rows * n_columns:
        raise ValueError(f"This figure needs {n_rows} × {n_columns} axes, and `ax` has {np.size(ax)}.")
    return np.array([_tidy(panel) for panel in np.ravel(ax)]).reshape(n_rows, n_columns)


def literal(name: object) -> str:
    """A name from the data, which matplotlib must not read as mathematics."""
    return str(name).replace("$", r"\$")


def literals(names: Iterable[object]) -> list[str]:
    return [literal(name) for name in names]


def in_words(status: str) -> str:
    return status.replace("_", " ")


def effect_label(is_log: bool) -> str:
    """Every figure shows an effect on one scale."""
    return "log$_2$ fold change" if is_log else "Effect"


def effect_scale(estimate: Any, is_log: bool) -> Floats:
    values = np.asarray(estimate, float)
    return in_log2(values) if is_log else values


def scales_label(scales: Array) -> str:
    """For effects on any of the `StoredEffects.scales`."""
    present = set(scales)
    label = " or ".join(words for scale, words in _SCALES.items() if scale in present) or "effect"
    return label if label.startswith("log") else label.capitalize()


def on_scales(estimate: Any, scales: Array) -> Floats:
    """Logs are shown in log₂, and the rest as they are. The `scales` go along the last axis."""
    values = np.asarray(estimate)
    factors = np.where(np.isin(scales, ("log_fold_change", "log_odds_ratio")), in_log2(1), 1)
    return values * factors.astype(np.result_type(values, np.float32))


def significance_axis(ax: Axes, top: float, *, with_room: bool = False) -> None:
    """Scales a y axis of −log₁₀ p, and marks where it turns logarithmic. The room above is for labels."""
    if top <= 4 * LOG_SCALE_FROM:
        headroom = 1.25 if with_room else 1.08
        ax.set_ylim(0, headroom * top)
        return
    top *= 3.5 if with_room else 1.5
    ax.set_yscale("symlog", linthresh=LOG_SCALE_FROM, linscale=0.9)
    log_ticks = [step * LOG_SCALE_FROM * 10**decade for decade in range(6) for step in (1, 3)]
    ticks = [0, LOG_SCALE_FROM / 2, *(tick for tick in log_ticks if tick < top)]
    ax.set_yticks(ticks, [f"{tick:,g}" for tick in ticks])
    ax.yaxis.set_minor_locator(ticker.NullLocator())
    ax.axhspan(LOG_SCALE_FROM, top, color="#F1F1F1", linewidth=0, zorder=-1)
    ax.set(ylim=(0, top), ylabel=f"{ax.get_ylabel()}\n(shaded: log scale above {LOG_SCALE_FROM})")


def label_blocks(ax: Axes, sizes: Sequence[int], labels: Iterable[str], title: str = "") -> None:
    """Shades every other block of rows, and labels the blocks on the right. `sizes` are their numbers of rows."""
    edges = np.cumsum([0, *sizes]) - 0.5
    starts = edges[:-1]
    ends = edges[1:]
    for start, end in zip(starts[1::2], ends[1::2], strict=True):
        ax.axhspan(start, end, color="#F4F4F4", linewidth=0, zorder=-1)
    side = ax.secondary_yaxis("right")
    side.set_ticks((starts + ends) / 2, list(labels), size="small")
    side.set_ylabel(title)
    side.tick_params(length=0)
    side.spines[:].set_visible(False)


def legend(ax: Axes, **options: Any) -> None:
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        defaults = {"frameon": False, "fontsize": "small", "handletextpad": 0.4}
        ax.legend(**defaults | options)


def legend_above(ax: Axes, ncols: int = 3, **options: Any) -> None:
    """A legend over the data, in room that is made for it inside the axes. Call it once the y axis is final.

    It has as many columns as fit, up to `ncols`. The options are those of `Axes.legend`.
    """
    if not options.get("handles", ax.get_legend_handles_labels()[0]):
        return
    _panel.wrap_labels(ax)
    room = _LEGEND_WIDTH * ax.bbox.width
    look: dict[str, Any] = {"loc": "upper left", "alignment": "left", "fontsize": "small", "title_fontsize": "small"}
    look |= {"borderaxespad": 0, "borderpad": 0.2, "labelspacing": 0.25, "columnspacing": 0.8}
    look |= {"handlelength": 1.5, "handletextpad": 0.3}
    # The blank ground hides any grid.
    look |= {"frameon": True, "fancybox": False, "framealpha": 1, "edgecolor": "none"}
    for n_columns in range(ncols, 0, -1):
        key = ax.legend(ncols=n_columns, **look | options)
        if key.get_window_extent().width <= room:
            break
    else:
        _panel.wrap(key.get_title(), room)
        text_size = key.get_texts()[0].get_window_extent().height
        for text in key.get_texts():
            _panel.wrap(text, room - 2.5 * text_size)
    # The extra is a gap, and allows for panels that are drawn later and lower the axes.
    share = 1.15 * key.get_window_extent().height / ax.bbox.height + 0.02
    _panel.make_room_above(ax, min(share, _MOST_LEGEND_HEIGHT))


def left_out(n_items: int, what: str) -> str | None:
    """A legend's title, which counts what could not be drawn."""
    return f"Not shown: {n_items:,} {what}" if n_items else None


def any_finite(values: Any) -> bool:
    return bool(np.isfinite(np.asarray(values, float)).any())


def note(ax: Axes, text: str) -> None:
    """Says in the middle of the axes why there is nothing to draw."""
    words = ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=DARK)
    _panel.lay_out(ax)
    _panel.wrap(words, ax.bbox.width)


def plain_log_axis(ax: Axes, which: Literal["x", "y"]) -> None:
    """A log scale labelled 0.5, 1, 2 and not in powers. Call it after drawing."""
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    decades = np.ptp(np.log10(axis.get_view_interval()))
    axis.set_major_locator(_log_ticks(decades))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _log_ticks(decades: float) -> ticker.Locator:
    """The more decades an axis spans, the fewer ticks each has."""
    if decades < 0.8:
        return ticker.MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3)
    if decades < 1.6:
        return ticker.LogLocator(subs=(1, 2, 5), numticks=9)
    if decades < 3:
        return ticker.LogLocator(subs=(1, 3), numticks=9)
    return ticker.LogLocator(subs=(1,), numticks=9)


def percent(share: float, _: object = None) -> str:
    """A tick's label."""
    return f"{round(100 * share, 6):g}%".replace("-", "−")


def jitter(n_points: int, width: float) -> Floats:
    """It is the same in every call, so that a figure can be reproduced."""
    return np.random.default_rng(0).uniform(-width, width, n_points)
