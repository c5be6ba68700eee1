"""Figures of doubles and of replicates."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData

from .. import get
from .._fit._stored import StoredFit
from .._questions._agreement import replicate_rows
from .._results._table import StoredEffects
from .._types import Floats, GroupNames, Names
from . import _style as style
from ._captions import caption
from ._intervals import draw_with_parts
from ._point_labels import label_points
from ._style import BLUE, GREY, REFERENCE_LINE, VERMILION, ZERO_LINE

#: Genes that are not significant are drawn only if the interaction's error is below this, or they would be all noise.
_MAX_ERROR = 0.35
#: This share of the genes, those with the smallest errors, is drawn in any case.
_LEAST_SHARE_SHOWN = 0.1
#: Labels keep clear of a sample of at most this many points.
_MOST_AVOIDED = 2000


@style.figure
def interactions(
    mdata: MuData,
    target_a: str | None = None,
    target_b: str | None = None,
    *,
    key: str = "interactions",
    group: GroupNames = None,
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
    {group}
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
    double = _choose_double(mdata, key, target_a, target_b, group)
    all_genes = _genes_of(mdata, key, double)
    genes = _informative(all_genes, fdr)
    ax = style.axes(ax, 4.6, 4.5)
    _name_double(ax, StoredEffects(mdata, key, "tl.interactions"), double.iloc[0])
    if not style.any_finite(genes["z"]):
        style.note(ax, "No gene has an estimate")
        return ax

    expected = style.effect_scale(genes["estimate_a"] + genes["estimate_b"], is_log=True)
    observed = style.effect_scale(genes["estimate_double"], is_log=True)
    interacts = (genes["adj_p_value"] <= fdr).to_numpy()
    for rows, colour, label in (
        (~interacts, GREY, "Not significant"),
        (interacts & (observed < expected), BLUE, f"Lower at FDR {fdr:g}"),
        (interacts & (observed > expected), VERMILION, f"Higher at FDR {fdr:g}"),
    ):
        if rows.any():
            ax.scatter(
                expected[rows],
                observed[rows],
                s=14,
                c=colour,
                linewidths=0,
                label=f"{label} ({rows.sum():,})",
                rasterized=len(genes) > style.MOST_VECTOR_POINTS,
            )
    points = np.column_stack([expected, observed])
    _draw_diagonal(ax, points)
    if len(genes) < len(all_genes):
        caption(ax, f"{len(genes):,} of {len(all_genes):,} genes; the rest are too faint")
    style.legend_above(ax, ncols=2)

    strength = np.where(interacts, genes["z"].abs(), 0)
    labelled = np.argsort(-strength)[: min(n_labels, interacts.sum())]
    if len(labelled):
        names = genes.get("gene_symbol", genes["gene"]).iloc[labelled]
        step = len(points) // _MOST_AVOIDED + 1
        label_points(ax, points[labelled], names, avoid=points[::step])
    return ax


def _choose_double(
    mdata: MuData, key: str, target_a: str | None, target_b: str | None, group: GroupNames
) -> pd.DataFrame:
    """The summary's one row with the most interactions, and then the most cells, that has the given targets."""
    doubles = get.interactions(mdata, key, target=target_a, group=group, summary=True)
    if target_b is not None:
        doubles = doubles[(doubles["target_a"] == target_b) | (doubles["target_b"] == target_b)]
    if doubles.empty:
        raise KeyError(f"`uns[{key!r}]` has no pair of {target_a or 'any target'!r} and {target_b!r}.")
    doubles = doubles.assign(n_interactions=doubles["n_up"] + doubles["n_down"])
    return doubles.sort_values(["n_interactions", "n_double"], ascending=False).head(1)


def _genes_of(mdata: MuData, key: str, double: pd.DataFrame) -> pd.DataFrame:
    keys = double.columns.intersection(["target_a", "target_b", "group"])
    return get.interactions(mdata, key, target=double["target_a"].iloc[0]).merge(double[keys])


def _informative(genes: pd.DataFrame, fdr: float) -> pd.DataFrame:
    """The rows that show an interaction, or are precise enough to have shown one."""
    max_error = max(_MAX_ERROR, genes["std_error"].quantile(_LEAST_SHARE_SHOWN))
    return genes[(genes["adj_p_value"] <= fdr) | (genes["std_error"] <= max_error)]


def _name_double(ax: Axes, stored: StoredEffects, double: pd.Series) -> None:
    first, second = stored.as_symbols(double[["target_a", "target_b"]])
    scale = style.effect_label(is_log=True)
    expected = f"Expected from {first} and {second}"
    observed = f"Observed in {double['n_double']:,} cells with both"
    if "group" in double:
        observed += f", {double['group']}"
    ax.set(xlabel=f"{style.literal(expected)}\n({scale})", ylabel=f"{style.literal(observed)}\n({scale})")


def _draw_diagonal(ax: Axes, points: Floats) -> None:
    """Both axes get one range, which holds the points and the origin."""
    low = min(float(np.nanmin(points)), 0.0)
    high = max(float(np.nanmax(points)), 0.0)
    margin = 0.08 * (high - low)
    limits = (low - margin, high + margin)
    ax.plot(limits, limits, label="No interaction", **REFERENCE_LINE)
    ax.axhline(0, **ZERO_LINE)
    ax.axvline(0, **ZERO_LINE)
    ax.set(xlim=limits, ylim=limits)
    ax.locator_params(nbins=5)


@style.figure
def replicate_effects(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    n_top: int = 8,
    fdr: float = 0.05,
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
        How many pairs to show, if the axes have room for them.
    fdr
        A mean is hollow above this adjusted p-value.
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
    replicates = replicate_rows(fit.comparison, table, fit.runner)
    n_pairs = fit.effects.n_selected(gene, target)
    return draw_with_parts(
        ax, fit.effects, table, replicates, named_by="replicate", whole="Mean", fdr=fdr, n_pairs=n_pairs
    )
