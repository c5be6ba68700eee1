"""Ways of calling guides, side by side."""

from typing import NamedTuple

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from mudata import MuData

from .._results._table import StoredEffects
from .._types import Floats
from . import _style as style

#: A bar of the value 1 fills this share of its column.
_FULL_BAR = 0.9


class _Measure(NamedTuple):
    heading: str
    colour: str
    form: str


_MEASURES = {
    "precision": _Measure("Precision", style.SKY, "{:.1%}"),
    "recall": _Measure("Recall", style.SKY, "{:.1%}"),
    "knock_down": _Measure("Own gene's\nfold change", style.ORANGE, "{:.2f}"),
}


def _draw_column(ax: Axes, left: int, values: Floats, measure: _Measure) -> None:
    rows = np.arange(len(values))
    # Under CRISPRa the fold changes are above 1.
    full = np.nanmax(values, initial=1)
    ax.barh(rows, _FULL_BAR, height=0.72, left=left, color="#F1F1F1")
    ax.barh(rows, _FULL_BAR * np.nan_to_num(values) / full, height=0.72, left=left, color=measure.colour, alpha=0.7)
    for row, value in enumerate(values):
        text = measure.form.format(value) if np.isfinite(value) else "–"
        ax.text(left + 0.05, row, text, va="center_baseline", size="small")


@style.figure
def compare_assignments(
    data: MuData | AnnData,
    key: str = "compare_assignments",
    *,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Each way of calling guides, with the precision and recall that the pooled model expects, and its knock-down.

    The knock-down is the median fold change of the targets' own genes. Wrong calls move it toward 1.

    Parameters
    ----------
    data
        A screen, or its guide modality, after `tl.compare_assignments`.
    key
        The result's name in `uns`.
    {ax}

    Examples
    --------
    >>> gs.tl.compare_assignments(fitted, methods=["pooled", "max"], calls={"5 UMIs": 5})
    >>> ax = gs.pl.compare_assignments(fitted)
    """
    table = StoredEffects(data, key, "tl.compare_assignments").select()
    shown = ["precision", "recall", "knock_down"] if style.any_finite(table["knock_down"]) else ["precision", "recall"]
    ax = style.axes(ax, 4.4, 1 + 0.32 * len(table))
    for left, name in enumerate(shown):
        _draw_column(ax, left, table[name].to_numpy(float), _MEASURES[name])
    ax.set_xticks(np.arange(len(shown)) + _FULL_BAR / 2, [_MEASURES[name].heading for name in shown], size="small")
    ax.set_yticks(np.arange(len(table)), style.literals(table["method"]))
    ax.set(xlim=(0, len(shown) - 1 + _FULL_BAR), ylim=(len(table) - 0.5, -0.5))
    ax.set_xlabel("Precision and recall are as\nthe pooled model expects them", size="small", color=style.DARK)
    ax.xaxis.tick_top()
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax
