"""Figures of a whole guide assignment."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from mudata import MuData

from .._results._assignments import source_of
from .._screen._assignments import Slots
from .._screen._inputs import Inputs
from .._types import Indices
from . import _style as style
from ._reference import FEWEST_CELLS, compared
from ._style import BLUE, DARK

#: The last bar of guides per cell also holds the cells beyond this quantile.
_LAST_BAR_QUANTILE = 0.999
_MOST_LABELLED_BARS = 6
_RATES = {
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "balanced_accuracy": "Balanced\naccuracy",
    "precision": "Precision",
    "f1": "F1",
}


@style.figure
def assignment_metrics(
    data: MuData | AnnData,
    *,
    reference: Any = None,
    key: str | None = None,
    grna_layer: str | None = None,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Agreement with a reference: a point per guide, and a bar at the median.

    Parameters
    ----------
    data
        A screen, or its guide modality, with calls.
    {reference}
    {found_layer}
    {ax}

    Examples
    --------
    >>> ax = gs.pl.assignment_metrics(fitted, reference="truth")
    """
    _, table, _, reference_name = compared(data, reference, key, grna_layer)
    table = table[table["true_positives"] + table["false_negatives"] >= FEWEST_CELLS]
    ax = style.axes(ax, 5.0, 3.4)
    if style.any_finite(table["sensitivity"]):
        label = f"Guides with ≥ {FEWEST_CELLS} reference cells ({len(table):,})"
        ax.scatter([], [], s=9, c=BLUE, linewidths=0, label=label)
        ax.plot([], [], color=DARK, linewidth=1.6, label="Median")
    else:
        style.note(ax, f"No guide has {FEWEST_CELLS} cells in the reference")
    for place, rate in enumerate(_RATES):
        values = table[rate].dropna()
        if len(values):
            ax.scatter(place + style.jitter(len(values), 0.25), values, s=9, c=BLUE, alpha=0.5, linewidths=0)
            ax.hlines(values.median(), place - 0.35, place + 0.35, color=DARK, linewidth=1.6)
    ax.set_xticks(
        range(len(_RATES)), list(_RATES.values()), size="small", rotation=35, ha="right", rotation_mode="anchor"
    )
    ax.set(xlim=(-0.6, len(_RATES) - 0.4), ylabel="Agreement", xlabel=f"Against the {reference_name}")
    ax.yaxis.set_major_formatter(style.percent)
    style.legend_above(ax)
    return ax


@style.figure
def guides_per_cell(
    data: MuData | AnnData,
    *,
    key: str | None = None,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """How many guides are called in each cell.

    Parameters
    ----------
    data
        A screen, or its guide modality, with calls.
    key
        The `key_added` of `pp.assign_grnas`, or a layer of calls.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.guides_per_cell(fitted)
    """
    inputs = Inputs(data, source_of(data, Slots(key)), needs_rna=False)
    n_guides = inputs.calls(key, "key").getnnz(axis=1)
    last_bar = int(max(np.quantile(n_guides, _LAST_BAR_QUANTILE, method="higher"), 2))
    n_cells = np.bincount(np.minimum(n_guides, last_bar), minlength=last_bar + 1)
    has_cells_beyond = n_guides.max() > last_bar

    def tick_label(value: float, _: object) -> str:
        return f"{value:g}+" if value == last_bar and has_cells_beyond else f"{value:g}"

    ax = style.axes(ax)
    bars = ax.bar(np.arange(last_bar + 1), n_cells, color=BLUE)
    if len(bars) <= _MOST_LABELLED_BARS:
        ax.bar_label(bars, [f"{share:.1%}" for share in n_cells / n_cells.sum()], size="small", padding=1)
        ax.margins(y=0.08)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(tick_label)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set(xlabel=f"Guides called per cell (mean {n_guides.mean():.2f})", ylabel="Cells", xlim=(-0.6, last_bar + 0.6))
    return ax


@style.figure
def cells_per_guide(
    data: MuData | AnnData,
    *,
    key: str | None = None,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """How many cells each guide is called in, from the commonest guide to the rarest, which is named.

    Parameters
    ----------
    data
        A screen, or its guide modality, with calls.
    key
        The `key_added` of `pp.assign_grnas`, or a layer of calls.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.cells_per_guide(fitted)
    """
    inputs = Inputs(data, source_of(data, Slots(key)), needs_rna=False)
    n_cells = inputs.calls(key, "key").getnnz(axis=0)
    order = np.argsort(-n_cells, kind="stable")
    n_cells = n_cells[order]
    is_control = inputs.library.is_control[order]
    ranks = np.arange(1, len(order) + 1)
    median = np.median(n_cells)

    ax = style.axes(ax)
    dots: dict[str, Any] = {"s": 12, "linewidths": 0, "rasterized": len(order) > style.MOST_VECTOR_POINTS}
    for chosen, colour, label in ((~is_control, BLUE, "Targeting"), (is_control, style.ORANGE, "Control")):
        if chosen.any():
            ax.scatter(ranks[chosen], n_cells[chosen], c=colour, label=f"{label} ({chosen.sum():,})", **dots)
    ax.axhline(median, label=f"Median {median:,.0f}", **style.REFERENCE_LINE)
    ax.set_ylim(-0.04 * max(n_cells[0], 1), 1.05 * max(n_cells[0], 1))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.yaxis.set_major_formatter("{x:,.0f}")
    rarest = _rarest(inputs.library.guides[order], n_cells)
    ax.set(xlabel=f"Guides by rank\n{rarest}", ylabel="Cells")
    style.legend_above(ax)
    return ax


def _rarest(guides: pd.Index, n_cells: Indices) -> str:
    """Words on the last of the guides, which are in falling order."""
    absent = style.literals(guides[n_cells == 0])
    if len(absent) > 2:
        return f"{len(absent):,} guides are in no cell"
    if absent:
        return f"In no cell: {', '.join(absent)}"
    return f"Rarest: {style.literal(guides[-1])} ({n_cells[-1]:,})"
