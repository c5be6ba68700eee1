"""Each pair's effect against its significance."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData

from .._messages import check_probability, some, warn
from .._questions._p_value_quantiles import minus_log10_p
from .._results._table import StoredEffects
from .._screen._pairs import find_genes
from .._types import Floats, Indices, Names
from . import _style as style
from ._point_labels import label_points
from ._style import BLUE, DARK, GREY, VERMILION, ZERO_LINE

#: More points than this are drawn small, and those that others would hide are left out.
_MANY_POINTS = 50_000


@style.figure
def volcano(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    fdr: float = 0.05,
    n_labels: int = 5,
    labels: Names = None,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Each pair's effect against its significance.

    Parameters
    ----------
    {result}
    {selection}
    fdr
        Pairs are coloured up to this adjusted p-value.
    n_labels
        How many of the most significant pairs to name.
    labels
        The genes to name instead, by name, symbol or id. Of a gene's pairs, the most significant is named.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.volcano(fitted)
    >>> ax = gs.pl.volcano(fitted, target="target_0", labels=["gene_0"])
    """
    check_probability("fdr", fdr)
    effects = StoredEffects(mdata, key)
    chosen = effects.positions(gene, target)
    z = effects.column("z")[chosen]
    has_estimate = np.isfinite(z)
    x = style.effect_scale(effects.column("estimate")[chosen][has_estimate], effects.on_log_link)
    y = minus_log10_p(z[has_estimate], effects.alternative)
    is_discovery = effects.column("adj_p_value")[chosen][has_estimate] <= fdr
    if labels is None:
        named = effects.strongest(min(n_labels, int(is_discovery.sum())), gene, target)
    else:
        named = _pairs_of_genes(mdata, effects, labels, gene, target)

    ax = style.axes(ax, 4.8, 3.8)
    size = 14 if len(x) <= _MANY_POINTS else 5
    for rows, colour, label in (
        (~is_discovery, GREY, "Not significant"),
        (is_discovery & (x < 0), BLUE, f"Down at FDR {fdr:g}"),
        (is_discovery & (x >= 0), VERMILION, f"Up at FDR {fdr:g}"),
    ):
        if rows.any():
            _draw_points(ax, x[rows], y[rows], size=size, colour=colour, label=label)
    ax.axvline(0, **ZERO_LINE)
    x_label = style.effect_label(effects.on_log_link)
    prefix = ""
    if isinstance(target, str):
        # A single target is named once, on the axis.
        symbol = effects.symbols.get(target, target)
        x_label += f" under {style.literal(symbol)}"
        prefix = f"{symbol} → "
    ax.set(xlabel=x_label, ylabel="$-$log$_{10}$ p-value")
    if not len(y):
        style.note(ax, "No pair has an estimate")
        return ax

    style.significance_axis(ax, max(float(y.max()), 1), with_room=len(named) > 0)
    style.legend_above(ax, title=style.left_out(len(z) - len(y), "without an estimate"))
    if len(named):
        named_x = style.effect_scale(named["estimate"], effects.on_log_link)
        named_y = minus_log10_p(named["z"].to_numpy(), effects.alternative)
        if labels is not None:
            # A chosen gene may lie within the crowd.
            ax.scatter(named_x, named_y, s=size, facecolors="none", edgecolors=DARK, linewidths=0.8, clip_on=False)
        names = [name.removeprefix(prefix) for name in effects.pair_names(named)]
        avoid = np.column_stack([x, y])[_visible(x, y, resolution=120)]
        label_points(ax, np.column_stack([named_x, named_y]), names, avoid=avoid, is_chosen=labels is not None)
    return ax


def _pairs_of_genes(
    mdata: MuData, effects: StoredEffects, labels: str | Iterable[str], gene: Names, target: Names
) -> pd.DataFrame:
    """Each labelled gene's most significant pair among those that are drawn."""
    known = effects.names("gene")
    wanted = _as_in_result(mdata, effects, [labels] if isinstance(labels, str) else list(labels))
    pairs = effects.select(wanted, target)
    labelled = effects.shown("gene")[effects.find("gene", wanted)]
    if gene is not None:
        pairs = pairs[pairs["gene"].isin(known[effects.find("gene", gene)])]
    pairs = pairs[np.isfinite(pairs["z"])]
    by_significance = np.argsort(-minus_log10_p(pairs["z"].to_numpy(), effects.alternative), kind="stable")
    pairs = pairs.iloc[by_significance].drop_duplicates("gene")
    drawn = {effects.symbols.get(name, name) for name in pairs["gene"]}
    if missing := [name for name in labelled if name not in drawn]:
        warn(f"The volcano has no point for {some(missing)}: among the pairs shown, there is no estimate.")
    return pairs


def _as_in_result(mdata: MuData, effects: StoredEffects, genes: list[str]) -> list[str]:
    """Each gene under the name that the result has for it, whichever of its names was given."""
    rna = getattr(mdata, "mod", {}).get(effects.params.get("rna_mod"))
    if rna is None:
        return genes
    known = effects.names("gene")
    columns = find_genes(rna, known, strict=False)
    by_column = {column: name for column, name in zip(columns, known, strict=True) if column >= 0}
    asked = find_genes(rna, genes, strict=False)
    return [by_column.get(column, name) for column, name in zip(asked, genes, strict=True)]


def _draw_points(ax: Axes, x: Floats, y: Floats, *, size: float, colour: str, label: str) -> None:
    n_points = len(x)
    shown = _visible(x, y, resolution=600) if n_points > _MANY_POINTS else slice(None)
    ax.scatter(
        x[shown],
        y[shown],
        s=size,
        color=colour,
        linewidths=0,
        label=f"{label} ({n_points:,})",
        rasterized=n_points > style.MOST_VECTOR_POINTS,
    )


def _visible(x: Floats, y: Floats, resolution: int) -> Indices:
    """One point from each occupied cell of a grid of resolution × resolution."""

    def grid_index(values: Floats) -> Indices:
        return ((resolution - 1) * (values - values.min()) / (np.ptp(values) or 1)).astype(np.int32)

    # Like the axis of significance, the arcsinh is linear at first and then logarithmic.
    heights = np.arcsinh(y / style.LOG_SCALE_FROM)
    occupants = np.full(resolution**2, -1)
    occupants[grid_index(x) * resolution + grid_index(heights)] = np.arange(len(x))
    return occupants[occupants >= 0]
