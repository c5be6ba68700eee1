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
from .._types import GroupNames, Names
from . import _style as style
from ._point_labels import label_points
from ._points import MANY_POINTS, draw_points, visible
from ._style import BLUE, DARK, GREY, VERMILION, ZERO_LINE


@style.figure
def volcano(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    group: GroupNames = None,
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
    {any_effects}
    {selection}
    {group}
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
    effects = StoredEffects(mdata, key, group=group)
    chosen = effects.positions(gene, target)
    z = effects.unordered("z", chosen)
    has_estimate = np.isfinite(z)
    scales = effects.scales(chosen)
    x = style.on_scales(effects.unordered("estimate", chosen), scales)[has_estimate]
    y = minus_log10_p(z[has_estimate], effects.alternative)
    is_discovery = (effects.unordered("adj_p_value", chosen) <= fdr)[has_estimate]
    if labels is None:
        named = effects.strongest(min(n_labels, int(is_discovery.sum())), gene, target)
    else:
        named = _pairs_of_genes(mdata, effects, labels, gene, target)

    ax = style.axes(ax, 4.8, 3.8)
    size = 14 if len(x) <= MANY_POINTS else 5
    for rows, colour, label in (
        (~is_discovery, GREY, "Not significant"),
        (is_discovery & (x < 0), BLUE, f"Down at FDR {fdr:g}"),
        (is_discovery & (x >= 0), VERMILION, f"Up at FDR {fdr:g}"),
    ):
        if rows.any():
            draw_points(ax, x[rows], y[rows], size=size, colour=colour, label=label)
    ax.axvline(0, **ZERO_LINE)
    x_label = style.scales_label(scales)
    prefix = ""
    if isinstance(target, str):
        # A single target is named once, on the axis.
        symbol = effects.symbols.get(target, target)
        x_label += f" under {style.literal(symbol)}"
        prefix = f"{symbol} → "
    x_label += style.literal(effects.in_group(""))
    ax.set(xlabel=x_label, ylabel="$-$log$_{10}$ p-value")
    if not len(y):
        style.note(ax, "No pair has an estimate")
        return ax

    style.significance_axis(ax, max(float(y.max()), 1), with_room=len(named) > 0)
    style.legend_above(ax, title=style.left_out(effects.n_selected(gene, target) - len(y), "without an estimate"))
    if len(named):
        named_x = style.on_scales(named["estimate"], effects.scales(named.index))
        named_y = minus_log10_p(named["z"].to_numpy(), effects.alternative)
        if labels is not None:
            # A chosen gene may lie within the crowd.
            ax.scatter(named_x, named_y, s=size, facecolors="none", edgecolors=DARK, linewidths=0.8, clip_on=False)
        names = [name.removeprefix(prefix) for name in effects.pair_names(named)]
        avoid = np.column_stack([x, y])[visible(x, y, resolution=120)]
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
        pairs = pairs[pairs[effects.outcome].isin(known[effects.find("gene", gene)])]
    pairs = pairs[np.isfinite(pairs["z"])]
    by_significance = np.argsort(-minus_log10_p(pairs["z"].to_numpy(), effects.alternative), kind="stable")
    pairs = pairs.iloc[by_significance].drop_duplicates(effects.outcome)
    drawn = {effects.symbols.get(name, name) for name in pairs[effects.outcome]}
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
