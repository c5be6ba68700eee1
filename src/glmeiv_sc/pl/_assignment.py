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
from .._results._assignments import source_of
from .._results._entries import find_entry, read_params, restored
from .._results._fingerprints import A_MATRIX
from .._results._stale import read_entry
from .._screen._assignments import Slots
from .._screen._inputs import Inputs, following
from ..tl._metrics import COUNTS, compare_calls, is_rule, rates, rule_applies
from . import _style as style
from ._style import BLUE, DARK

#: A rate from fewer reference cells than this says nothing.
_FEW_CELLS = 20
_RATES = {
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "balanced_accuracy": "Balanced\naccuracy",
    "precision": "Precision",
    "f1": "F1",
}


def _metrics(data: Any, reference: Any, key: str | None, grna_layer: str | None) -> tuple[pd.DataFrame, str]:
    """The confusion counts of today's calls, and the reference's name."""
    inputs, calls = Inputs(data, source_of(data, Slots(key), grna_layer=grna_layer), needs_rna=False), key
    if reference is None and key is None and "assignment_metrics" in data.uns:
        entry = find_entry(data, "assignment_metrics")
        params, stored = read_params(entry), restored(entry["results"])
        reference, calls = params["reference"], params.get("calls")
        source = Source.pick(params | ({"grna_layer": grna_layer} if grna_layer else {}))
        inputs = Inputs(data, following(source, data), needs_rna=False)
        if A_MATRIX in (reference, calls):
            grna = inputs.modalities.grna
            if stored[COUNTS].iloc[0].sum() != grna.n_obs or set(stored["grna"]) != set(grna.var_names):
                raise ValueError("The stored metrics no longer fit the object. Run `gs.tl.assignment_metrics` again.")
            return restored(read_entry(data, "assignment_metrics")["results"]), "Reference"
    reference = "fraction" if reference is None else reference
    name = {"fraction": "25% rule"}.get(reference, reference) if isinstance(reference, str) else None
    label = f"Reference ({style.literal(name)})" if name else "Reference"
    if is_rule(inputs, reference) and not rule_applies(inputs):
        label += "\nThis rule fails at high MOI or background"
    return compare_calls(inputs, calls, reference), label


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
    table, name = _metrics(data, reference, key, grna_layer)
    if grna is not None and grna not in set(table["grna"]):
        raise KeyError(f"There is no guide {grna!r}{near_matches(grna, table['grna'])}.")
    totals = rates((table if grna is None else table[table["grna"] == grna])[COUNTS].sum().to_frame().T).iloc[0]
    counts, ax = totals[COUNTS].to_numpy(np.int64).reshape(2, 2), style.axes(ax, 4.0, 3.6)
    shares = counts / np.maximum(counts.sum(axis=0), 1)
    ax.imshow(shares, cmap=LinearSegmentedColormap.from_list("", ["#F2F6F9", BLUE]), vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        ax.text(
            column, row, f"{count:,}", ha="center", va="center", color="white" if shares[row, column] > 0.6 else DARK
        )
    ax.set_xticks([0, 1], ["Perturbed", "Unperturbed"])
    ax.set_yticks([0, 1], ["Perturbed", "Unperturbed"], rotation=90, va="center")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set(xlabel=name, ylabel="Call")
    numbers = ", ".join(
        f"{rate} {totals[rate]:.{digits}%}" if n >= _FEW_CELLS else f"too few cells for {rate}"
        for rate, digits, n in zip(("sensitivity", "specificity"), (1, 2), counts.sum(axis=0), strict=True)
    )
    ax.set_title(f"{'All guides' if grna is None else style.literal(grna)}\n{numbers}", size="small")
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
    (table, name), ax = _metrics(data, reference, key, grna_layer), style.axes(ax, 5.0, 3.4)
    table = table[table["true_positives"] + table["false_negatives"] >= _FEW_CELLS]
    if not style.note_if_empty(ax, table["sensitivity"], f"No guide has {_FEW_CELLS} cells in the reference"):
        ax.scatter(
            [], [], 9, BLUE, linewidths=0, label=f"A guide ({len(table):,} have {_FEW_CELLS} reference cells or more)"
        )
        ax.plot([], [], color=DARK, linewidth=1.6, label="Median")
    for k, column in enumerate(_RATES):
        if len(values := table[column].dropna()):
            ax.scatter(k + style.jitter(len(values), 0.25), values, 9, BLUE, alpha=0.5, linewidths=0)
            ax.hlines(values.median(), k - 0.35, k + 0.35, color=DARK, linewidth=1.6)
    ax.set_xticks(range(len(_RATES)), list(_RATES.values()), size="small")
    ax.set_xlim(-0.6, len(_RATES) - 0.4)
    ax.yaxis.set_major_formatter(style.percent)
    style.legend_above(ax)
    ax.set_ylabel(f"Against the {name[0].lower()}{name[1:]}")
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
    per_cell, ax = inputs.calls(key, "key").getnnz(axis=1), style.axes(ax)
    last = int(max(np.quantile(per_cell, 0.999, method="higher"), 2))
    ax.bar(np.arange(last + 1), np.bincount(np.minimum(per_cell, last), minlength=last + 1), color=BLUE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:g}{'+' if value == last < per_cell.max() else ''}")
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set(xlabel=f"Guides called in a cell (mean {per_cell.mean():.2f})", ylabel="Cells", xlim=(-0.6, last + 0.6))
    return ax
