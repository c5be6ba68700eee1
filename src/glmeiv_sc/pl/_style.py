"""The look that all figures share."""

import os
import re
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from matplotlib import pyplot as plt
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase

from .._public import public
from .._runtime._files import check_output, replacing
from .._statistics._significance import in_log2
from .._types import Floats

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
GREY, DARK = "#A6A6A6", "#333333"
#: Each method's name, colour and marker.
METHODS = {
    "glmeiv": ("GLM-EIV", BLUE, "o"),
    "accelerated_em": ("GLM-EIV, accelerated EM", SKY, "D"),
    "em": ("GLM-EIV, plain EM", PURPLE, "v"),
    "mixture": ("Posterior calls", GREEN, "^"),
    "posterior_calls": ("Posterior calls", GREEN, "^"),
    "thresholding": ("Fixed threshold", VERMILION, "s"),
}
REFERENCE_LINE: dict[str, Any] = {"color": DARK, "linewidth": 0.8, "linestyle": (0, (4, 3)), "zorder": 1}
#: For an axis's own zero, which needs no legend.
ZERO_LINE: dict[str, Any] = {"color": "#C8C8C8", "linewidth": 0.8, "zorder": 0}
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, DARK, GREY)
Save: TypeAlias = str | os.PathLike[str] | bool | None
F = TypeVar("F", bound=Callable[..., Any])
# Above this, -log10 p is drawn on a log scale if the largest would flatten the rest.
_BREAK = 10


def figure(draw: F) -> F:
    """Makes a public plot: acts on its `save` and `show`, and completes its docstring."""

    @public
    @wraps(draw)
    def plot(*arguments: Any, **options: Any) -> Any:
        save = ".pdf" if options.get("save") is True else options.get("save")
        path = save and check_output(f"{draw.__name__}{save}" if re.fullmatch(r"\.\w+", str(save)) else save)
        if path and path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"`save` must end in .png, .pdf, .svg or another image format, and is {path.name!r}.")
        ax = draw(*arguments, **options)
        if path:
            with replacing(path) as draft:
                np.ravel(ax)[0].figure.figure.savefig(draft, dpi=300)
        if options.get("show"):
            plt.show()
        return ax

    return cast(F, plot)


def _tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(False)
    return ax


def axes(ax: Axes | None, width: float = 4.4, height: float = 3.4) -> Axes:
    return _tidy(plt.subplots(figsize=(width, height), layout="constrained")[1] if ax is None else ax)


def grid(ax: Any, n_rows: int, n_columns: int, width: float, height: float, **sharing: Any) -> Any:
    """Rows × columns of axes: the given ones, or those of a new figure with panels of the given size."""
    if ax is None:
        size = (width * n_columns + 0.6, height * n_rows + 0.6)
        ax = plt.subplots(n_rows, n_columns, figsize=size, layout="constrained", squeeze=False, **sharing)[1]
    if np.size(ax) != n_rows * n_columns:
        raise ValueError(f"This figure needs {n_rows} × {n_columns} axes, and `ax` has {np.size(ax)}.")
    return np.array([_tidy(panel) for panel in np.ravel(ax)]).reshape(n_rows, n_columns)


def literal(name: object) -> str:
    """A name from the data, which matplotlib must not read as mathematics."""
    return str(name).replace("$", r"\$")


def effect_label(is_log: bool) -> str:
    """Every figure shows an effect on one scale."""
    return "log$_2$ fold change" if is_log else "Effect"


def effect_scale(estimate: Any, is_log: bool) -> Floats:
    return in_log2(np.asarray(estimate, float)) if is_log else np.asarray(estimate, float)


def significance_axis(ax: Axes, top: float, label: str, *, with_room: bool = False) -> None:
    """Sets up the y axis for -log10 p, and marks where it turns logarithmic. The room above is for labels."""
    if top <= 4 * _BREAK:
        ax.set(ylim=(0, (1.25 if with_room else 1.08) * top), ylabel=label)
        return
    top *= 3.5 if with_room else 1.5
    ax.set_yscale("symlog", linthresh=_BREAK, linscale=0.9)
    ticks = [0, _BREAK / 2, *(m * _BREAK * 10**k for k in range(6) for m in (1, 3) if m * _BREAK * 10**k < top)]
    ax.set_yticks(ticks, [f"{tick:,g}" for tick in ticks])
    ax.axhspan(_BREAK, top, color="#F1F1F1", linewidth=0, zorder=-1)
    ax.set(ylim=(0, top), ylabel=f"{label}\n(shaded: log scale, above {_BREAK})")


def label_blocks(ax: Axes, spans: Any, labels: Iterable[str], title: str = "") -> None:
    """Shade every other block of rows, each given by its first and last, and label them on the right."""
    for first, last in spans[1::2]:
        ax.axhspan(first - 0.5, last + 0.5, color="#F4F4F4", linewidth=0, zorder=-1)
    side = ax.secondary_yaxis("right")
    side.set_ticks(np.mean(spans, axis=1), list(labels), size=8)
    side.set_ylabel(title)
    side.tick_params(length=0)
    side.spines[:].set_visible(False)


def legend(ax: Axes, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**{"frameon": False, "fontsize": "small", "handletextpad": 0.4, **options})


def legend_above(ax: Axes, ncols: int = 3) -> None:
    """One row over the axes, for figures whose points may lie anywhere."""
    legend(
        ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=ncols, fontsize=8, columnspacing=0.8, handletextpad=0.3
    )


def note_if_empty(ax: Axes, values: Iterable[float], text: str) -> bool:
    """Say so on the axes when there is nothing to draw."""
    empty = not np.isfinite(np.asarray(values, float)).any()
    if empty:
        ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=DARK)
    return empty


def plain_log_axis(ax: Axes, which: str) -> None:
    """A log scale labelled 0.5, 1, 2 and not in powers. Call it after drawing."""
    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3))
    else:
        subs = (1, 2, 5) if decades < 1.6 else (1, 3) if decades < 3 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=9))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
    axis.set_minor_locator(ticker.NullLocator())


def percent(share: float, _: object = None) -> str:
    """A tick's label."""
    return f"{round(100 * share, 6):g}%".replace("-", "−")


def jitter(n: int, width: float) -> Any:
    return np.random.default_rng(0).uniform(-width, width, n)
