"""Figures of a whole guide assignment."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator
from mudata import MuData

from .._messages import near_matches
from .._options import Source
from .._questions._metrics import COUNTS, compare_calls, is_rule, rates, rule_applies
from .._results._assignments import source_of
from .._results._entries import find_entry, read_params
from .._results._fingerprints import A_MATRIX
from .._results._stale import read_entry
from .._results._storable import restored
from .._screen._assignments import Slots
from .._screen._inputs import Inputs, with_moved_counts
from .._types import Indices
from . import _style as style
from ._style import BLUE, DARK

#: A rate from fewer reference cells than this says nothing.
_FEWEST_CELLS = 20
#: The last bar of guides per cell also holds the cells beyond this quantile.
_LAST_BAR_QUANTILE = 0.999
_RATES = {
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "balanced_accuracy": "Balanced\naccuracy",
    "precision": "Precision",
    "f1": "F1",
}


def _metrics(data: Any, reference: Any, key: str | None, grna_layer: str | None) -> tuple[pd.DataFrame, str]:
    """Each guide's confusion counts and rates for the present calls, and the words that name the reference."""
    inputs = Inputs(data, source_of(data, Slots(key), grna_layer=grna_layer), needs_rna=False)
    if reference is None and key is None and "assignment_metrics" in data.uns:
        return _metrics_as_stored(data, grna_layer)
    if reference is None:
        reference = "fraction"
    return compare_calls(inputs, key, reference), _reference_name(inputs, reference)


def _metrics_as_stored(data: Any, grna_layer: str | None) -> tuple[pd.DataFrame, str]:
    """Repeats the comparison that `tl.assignment_metrics` made."""
    entry = find_entry(data, "assignment_metrics")
    params = read_params(entry)
    if grna_layer:
        params = params | {"grna_layer": grna_layer}
    inputs = Inputs(data, with_moved_counts(Source.pick(params), data), needs_rna=False)
    reference = params["reference"] or "fraction"
    calls = params.get("calls")
    if A_MATRIX not in (reference, calls):
        return compare_calls(inputs, calls, reference), _reference_name(inputs, reference)

    # A matrix that was passed to the tool is not kept, so only the stored table can be shown.
    stored = restored(entry["results"])
    grna = inputs.modalities.grna
    has_same_cells = stored[COUNTS].iloc[0].sum() == grna.n_obs
    has_same_guides = set(stored["grna"]) == set(grna.var_names)
    if not (has_same_cells and has_same_guides):
        raise ValueError("The stored metrics no longer fit the object. Run `gs.tl.assignment_metrics` again.")
    return restored(read_entry(data, "assignment_metrics")["results"]), "reference"


def _reference_name(inputs: Inputs, reference: Any) -> str:
    if not isinstance(reference, str):
        return "reference"
    if reference != "fraction":
        return f"reference ({style.literal(reference)})"
    if is_rule(inputs, reference) and not rule_applies(inputs):
        return "reference (25% rule)\nThis rule fails at high MOI or background"
    return "reference (25% rule)"


def _rate_text(name: str, rate: float, *, n_cells: int, digits: int) -> str:
    if n_cells < _FEWEST_CELLS:
        return f"too few cells for {name}"
    return f"{name} {rate:.{digits}%}"


@style.figure
def confusion_matrix(
    data: MuData | AnnData,
    grna: str | None = None,
    *,
    reference: Any = None,
    key: str | None = None,
    grna_layer: str | None = None,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Calls against a reference, shaded by the share of each column.

    Parameters
    ----------
    data
        A screen, or its guide modality, with calls.
    grna
        One guide. By default, the sum over all.
    {reference}
    {found_layer}
    {ax}

    Examples
    --------
    >>> ax = gs.pl.confusion_matrix(fitted, "target_0_g1", reference="truth")
    """
    table, reference_name = _metrics(data, reference, key, grna_layer)
    if grna is not None:
        if grna not in set(table["grna"]):
            raise KeyError(f"There is no guide {grna!r}{near_matches(grna, table['grna'])}.")
        table = table[table["grna"] == grna]
    totals = rates(table[COUNTS].sum().to_frame().T).iloc[0]
    counts = totals[COUNTS].to_numpy(np.int64).reshape(2, 2)
    in_reference = counts.sum(axis=0)
    shares = counts / np.maximum(in_reference, 1)

    ax = style.axes(ax, 4.0, 3.6)
    ax.imshow(shares, cmap=LinearSegmentedColormap.from_list("", ["#F2F6F9", BLUE]), vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if shares[row, column] > 0.6 else DARK
        ax.text(column, row, f"{count:,}", ha="center", va="center", color=colour)
    ax.set_xticks([0, 1], ["Perturbed", "Unperturbed"])
    ax.set_yticks([0, 1], ["Perturbed", "Unperturbed"], rotation=90, va="center")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set(xlabel=reference_name[0].upper() + reference_name[1:], ylabel="Call")

    n_perturbed, n_unperturbed = in_reference
    sensitivity = _rate_text("sensitivity", totals["sensitivity"], n_cells=n_perturbed, digits=1)
    specificity = _rate_text("specificity", totals["specificity"], n_cells=n_unperturbed, digits=2)
    subject = "All guides" if grna is None else style.literal(grna)
    ax.set_title(f"{subject}\n{sensitivity}, {specificity}", size="small")
    return ax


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
    table, reference_name = _metrics(data, reference, key, grna_layer)
    table = table[table["true_positives"] + table["false_negatives"] >= _FEWEST_CELLS]
    ax = style.axes(ax, 5.0, 3.4)
    if style.any_finite(table["sensitivity"]):
        label = f"Guides with ≥ {_FEWEST_CELLS} reference cells ({len(table):,})"
        ax.scatter([], [], s=9, c=BLUE, linewidths=0, label=label)
        ax.plot([], [], color=DARK, linewidth=1.6, label="Median")
    else:
        style.note(ax, f"No guide has {_FEWEST_CELLS} cells in the reference")
    for place, rate in enumerate(_RATES):
        values = table[rate].dropna()
        if len(values):
            ax.scatter(place + style.jitter(len(values), 0.25), values, s=9, c=BLUE, alpha=0.5, linewidths=0)
            ax.hlines(values.median(), place - 0.35, place + 0.35, color=DARK, linewidth=1.6)
    ax.set_xticks(range(len(_RATES)), list(_RATES.values()), size="small")
    ax.set(xlim=(-0.6, len(_RATES) - 0.4), ylabel=f"Agreement with {reference_name}")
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
    ax.bar(np.arange(last_bar + 1), n_cells, color=BLUE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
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
    ax.set_ylim(-0.04 * max(n_cells[0], 1), 1.3 * max(n_cells[0], 1))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.yaxis.set_major_formatter("{x:,.0f}")
    rarest = _rarest(inputs.library.guides[order], n_cells)
    ax.set(xlabel=f"Guides by rank\n{rarest}", ylabel="Cells")
    style.legend(ax, loc="upper right")
    return ax


def _rarest(guides: pd.Index, n_cells: Indices) -> str:
    """Words on the last of the guides, which are in falling order."""
    n_absent = np.count_nonzero(n_cells == 0)
    if n_absent > 1:
        return f"{n_absent:,} guides are in no cell"
    return f"Rarest: {style.literal(guides[-1])} ({n_cells[-1]:,})"
