"""Figures of doubles and of replicates."""

import numpy as np
from matplotlib.axes import Axes
from mudata import MuData

from .. import get
from .._fit._stored import StoredFit
from .._questions._agreement import replicate_rows
from .._statistics._significance import in_log2
from .._types import Names
from . import _style as style
from ._effects import draw_with_parts, label_points
from ._style import BLUE, GREY, REFERENCE_LINE, VERMILION, ZERO_LINE

#: Genes that are not significant are drawn only if the interaction's error is below this, or they would be all noise.
_MAX_ERROR = 0.35


@style.figure
def interactions(
    mdata: MuData,
    target_a: str | None = None,
    target_b: str | None = None,
    *,
    key: str = "interactions",
    fdr: float = 0.05,
    n_labels: int = 5,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Each gene's effect in the double against the sum of its effects in the two singles.

    Genes off the diagonal have an interaction. Those that are too faint to show one are left out.

    Parameters
    ----------
    mdata
        A screen after `tl.interactions`.
    target_a, target_b
        The pair, in either order. By default, the one with the most interactions that fits what is given.
    key
        The result's name in `uns`.
    fdr
        Genes are coloured below this adjusted p-value.
    n_labels
        How many of the most significant to name.
    {ax}

    Examples
    --------
    >>> gs.tl.interactions(fitted, min_cells=3)
    >>> ax = gs.pl.interactions(fitted)
    """
    pairs = get.interactions(mdata, key, target=target_a, summary=True)
    pairs = pairs if target_b is None else pairs[(pairs["target_a"] == target_b) | (pairs["target_b"] == target_b)]
    if pairs.empty:
        raise KeyError(f"`uns[{key!r}]` has no pair of {target_a or 'any target'!r} and {target_b!r}.")
    names = pairs.columns.intersection(["target_a", "target_b", "group"])
    pair = pairs.loc[[(pairs["n_up"] + pairs["n_down"] + 1e-9 * pairs["n_double"]).idxmax()]]
    table = get.interactions(mdata, key, target=pair["target_a"].iloc[0]).merge(pair[names])
    table = table[
        (table["adj_p_value"] <= fdr) | (table["std_error"] <= max(_MAX_ERROR, table["std_error"].quantile(0.1)))
    ]
    a, b, *group = map(style.literal, pair[names].iloc[0])
    ax, found = style.axes(ax, 4.6, 4.5), (table["adj_p_value"] <= fdr).to_numpy()
    scale, cells = f"\n({style.effect_label(True)})", f"{pair['n_double'].iloc[0]:,} cells with both"
    ax.set(xlabel=f"Expected from {a} and {b} alone{scale}", ylabel=", ".join([f"Observed in {cells}", *group]) + scale)
    if style.note_if_empty(ax, table["z"], "No gene has an estimate"):
        return ax
    x, y = in_log2((table["estimate_a"] + table["estimate_b"]).to_numpy()), in_log2(table["estimate_double"].to_numpy())
    for rows, colour, label in (
        (~found, GREY, "As expected"),
        (found & (y < x), BLUE, "Lower"),
        (found & (y > x), VERMILION, "Higher"),
    ):
        if rows.any():
            label += f" ({rows.sum():,})" if colour == GREY else f" at FDR {fdr:g} ({rows.sum():,})"
            ax.scatter(x[rows], y[rows], 14, colour, linewidths=0, label=label, rasterized=len(x) > 2000)
    limits = np.array([min(*x, *y, 0), max(*x, *y, 0)]) + 0.08 * np.ptp([*x, *y, 0]) * np.array([-1, 1])
    ax.plot(limits, limits, label="No interaction", **REFERENCE_LINE)
    ax.axhline(0, **ZERO_LINE)
    ax.axvline(0, **ZERO_LINE)
    ax.set(xlim=limits, ylim=limits)
    style.legend_above(ax, 2)
    if len(top := np.argsort(-table["z"].abs().to_numpy() * found)[: min(n_labels, found.sum())]):
        labels = table.get("gene_symbol", table["gene"]).iloc[top]
        label_points(ax, x[top], y[top], list(map(style.literal, labels)), np.c_[x, y][:: len(x) // 2000 + 1])
    return ax


@style.figure
def replicate_effects(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    n_top: int = 8,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """The mean effect over replicates, and each replicate's own, for the most significant pairs.

    Parameters
    ----------
    mdata
        A screen that was fitted with `replicate`.
    key
        The result's name in `uns`.
    {selection}
    n_top
        How many pairs to show.
    {ax}

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, fitted.uns["pairs"], replicate="batch")
    >>> ax = gs.pl.replicate_effects(fitted)
    """
    fit = StoredFit(mdata, key)
    if "replicate" not in fit.params:
        raise ValueError(f"`uns[{key!r}]` has no replicates. Fit it with `replicate=`.")
    table = fit.effects.strongest(n_top, gene, target)
    parts = replicate_rows(fit.comparison, table, fit.runner).rename(columns={"replicate": "part"})
    return draw_with_parts(ax, fit.effects, table, parts, "Mean over replicates")
