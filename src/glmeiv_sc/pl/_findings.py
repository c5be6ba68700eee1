"""Figures of the targets' impact, and of power."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from mudata import MuData

from .. import get
from .._messages import check_probability
from .._questions._summary_bands import cells_needed_by_expression
from .._results._table import StoredEffects, line_names
from .._types import GroupNames, Names
from . import _style as style
from ._point_labels import label_points
from ._style import DARK, GREY, PALETTE, VERMILION

#: From this many targets on, their points are drawn small.
_CROWDED = 300
#: The axis of cells needed ends at this many times the number of control cells.
_MOST_CELLS_PER_CONTROL = 10
#: So many pairs have room for their names.
_MOST_PAIRS = 20
_DASHES: tuple[Any, ...] = ("-", "--", ":", "-.")


@style.figure
def target_test(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    group: GroupNames = None,
    fdr: float = 0.05,
    n_labels: int = 8,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """How much each target changes the other genes, against its number of cells.

    Parameters
    ----------
    {fit}
    {group}
    fdr
        Targets are coloured up to this adjusted p-value.
    n_labels
        How many of those with the largest impact to name.
    {ax}

    Examples
    --------
    >>> gs.tl.target_test(fitted)
    >>> ax = gs.pl.target_test(fitted)
    """
    check_probability("fdr", fdr)
    effects = StoredEffects(mdata, key, group=group)
    targets = get.targets(mdata, key, group=group)
    targets["name"] = effects.shown("target")[effects.picked_lines]
    if "impact" not in targets:
        raise KeyError(f"`uns[{key!r}]` has no test of its targets. Run `gs.tl.target_test` first.")
    n_untested = int(targets["impact"].isna().sum())
    targets = targets.dropna(subset="impact")
    ax = style.axes(ax, 4.8, 3.8)
    ax.set(
        xlabel=style.literal(effects.in_group("Cells with the target")),
        ylabel=f"Effect on other genes\n(root mean square {style.effect_label(is_log=True)})",
    )
    if not style.any_finite(targets["impact"]):
        style.note(ax, "No target was tested")
        return ax

    n_cells = targets["n_cells"].to_numpy(float)
    # The impact is a mean square, so its root is on the scale of an effect.
    effect = style.effect_scale(np.sqrt(targets["impact"]), is_log=True)
    acts = (targets["impact_adj_p_value"] <= fdr).to_numpy()
    size = 20 if len(targets) < _CROWDED else 7
    for rows, colour, label in ((~acts, GREY, "Not significant"), (acts, VERMILION, f"Significant at FDR {fdr:g}")):
        ax.scatter(n_cells[rows], effect[rows], s=size, c=colour, linewidths=0, label=f"{label} ({rows.sum():,})")
    top = max(effect.max(), 0.01)
    ax.set_ylim(-0.04 * top, 1.15 * top)
    ax.set_xscale("log")
    ax.set_xlim(max(n_cells.min(), 1) / 1.3, 2 * n_cells.max())
    style.plain_log_axis(ax, "x")
    style.legend_above(ax, ncols=2, title=style.left_out(n_untested, "untested"))

    acting = np.flatnonzero(acts)
    labelled = acting[np.argsort(-effect[acting], kind="stable")][:n_labels]
    if len(labelled):
        points = np.column_stack([n_cells, effect])
        label_points(ax, points[labelled], targets["name"].iloc[labelled], avoid=points)
    return ax


@style.figure
def power(
    mdata: MuData,
    key: str = "power",
    *,
    gene: Names = None,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """The cells that a target needs, by the gene's expression: the median gene, and a band that holds 80% of genes.

    For a result by pair, the share of the pairs that reach each power.

    Parameters
    ----------
    {result}
    gene
        Draw these genes' power instead: against the number of cells, or for each of their targets.
    {ax}

    Examples
    --------
    >>> gs.tl.power(fitted)
    >>> ax = gs.pl.power(fitted, gene="gene_0")
    """
    table = get.power(mdata, key, gene=gene)
    params = mdata.uns[key]["params"]
    ax = style.axes(ax, 4.8, 3.8)
    if "target" in table:
        draw = _draw_pairs_by_power if gene is None else _draw_power_of_pairs
        draw(ax, table, params)
    elif gene is None:
        _draw_cells_needed(ax, table, params)
    else:
        _draw_power_curves(ax, table, params)
    return ax


def _significance_level(params: Mapping[str, Any]) -> str:
    return f"FDR {params['fdr']:g}" if "fdr" in params else f"p < {params['p_threshold']:g}"


def _draw_pairs_by_power(ax: Axes, table: pd.DataFrame, params: Mapping[str, Any]) -> None:
    """A pair without a test counts among the pairs, and reaches no power."""
    powers = np.linspace(0, 1, 201)[:-1]
    for colour, (fold_change, pairs) in zip(cycle(PALETTE), table.groupby("fold_change")):
        n_reaching = pairs["power"].count() - np.searchsorted(np.sort(pairs["power"]), powers)
        ax.plot(powers, n_reaching / len(pairs), color=colour, label=f"Fold change {fold_change:g}")
    ax.axvline(params["goal"], **style.ZERO_LINE)
    ax.set(xlabel=f"Power at {_significance_level(params)}", ylabel="Pairs with at least this power")
    ax.set(xlim=(0, 1), ylim=(0, 1.03))
    ax.xaxis.set_major_formatter(style.percent)
    ax.yaxis.set_major_formatter(style.percent)
    style.legend_above(ax, title=f"{len(pairs):,} pairs, {pairs['power'].isna().sum():,} without a test")


def _draw_power_of_pairs(ax: Axes, table: pd.DataFrame, params: Mapping[str, Any]) -> None:
    """A row for each pair, the best powered first, with a point for each fold change."""
    names = line_names(table) + " → " + table.get("gene_symbol", table["gene"]).to_numpy(object)
    by_pair = table["power"].groupby([names, table["fold_change"]]).first().unstack()
    best = by_pair.mean(axis=1).sort_values(ascending=False).index[:_MOST_PAIRS]
    rows = np.arange(len(best))
    for colour, (fold_change, powers) in zip(cycle(PALETTE), by_pair.loc[best].items()):
        ax.plot(powers, rows, "o", color=colour, markersize=4, label=f"Fold change {fold_change:g}")
    for row in rows[by_pair.loc[best].isna().all(axis=1)]:
        ax.text(0, row, "No test", color=DARK, va="center", fontsize="small")
    ax.axvline(params["goal"], **style.ZERO_LINE)
    ax.set_yticks(rows, [style.literal(name) for name in best], fontsize="small")
    ax.set(xlabel=f"Power at {_significance_level(params)}", xlim=(-0.03, 1.03), ylim=(len(best) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(style.percent)
    is_cut = len(best) < len(by_pair)
    style.legend_above(ax, title=f"The {len(best)} best powered of {len(by_pair):,} pairs" if is_cut else None)


def _draw_power_curves(ax: Axes, table: pd.DataFrame, params: Mapping[str, Any]) -> None:
    """Each gene has a colour, and each fold change a kind of dash."""
    dashes = dict(zip(table["fold_change"].unique(), cycle(_DASHES)))
    colours = dict(zip(table["gene"].unique(), cycle(PALETTE)))
    symbols = dict(zip(table["gene"], table.get("gene_symbol", table["gene"]), strict=True))
    for (gene, fold_change), curve in table.sort_values("n_cells").groupby(["gene", "fold_change"], observed=True):
        look: dict[str, Any] = {"color": colours[gene], "linestyle": dashes[fold_change]}
        ax.plot(curve["n_cells"], curve["power"], marker="o", markersize=3.5, **look)
    keys = [Line2D([], [], color=colour, label=style.literal(symbols[gene])) for gene, colour in colours.items()]
    keys += [
        Line2D([], [], color=DARK, linewidth=1, linestyle=dash, label=f"Fold change {fold_change:g}")
        for fold_change, dash in dashes.items()
    ]
    ax.axhline(params["goal"], **style.ZERO_LINE)
    ax.set(xlabel="Cells with the target", ylabel=f"Power at {_significance_level(params)}", ylim=(0, 1.03))
    ax.yaxis.set_major_formatter(style.percent)
    style.plain_log_axis(ax, "x")
    style.legend_above(ax, handles=keys, handlelength=2)


def _draw_cells_needed(ax: Axes, table: pd.DataFrame, params: Mapping[str, Any]) -> None:
    ax.set(
        xlabel="Mean expression (UMIs per cell)",
        ylabel=f"Cells needed for {params['goal']:.0%} power at {_significance_level(params)}",
    )
    table = table[(table["n_cells"] == table["n_cells"].max()) & (table["mean_expression"] > 0)]
    needed = table["cells_needed"]
    if not style.any_finite(needed):
        style.note(ax, "Too few control cells to reach this power")
        return

    most_cells = _MOST_CELLS_PER_CONTROL * params["n_controls"]
    for colour, (fold_change, genes) in zip(cycle(PALETTE), table.groupby("fold_change")):
        band = cells_needed_by_expression(genes, most_cells)
        ax.fill_between(band.x, band.low, band.high, color=colour, alpha=0.18, linewidth=0)
        ax.plot(band.x, band.middle, color=colour, marker="o", markersize=3, label=f"Fold change {fold_change:g}")
    ax.set_yscale("log")
    ax.set_ylim(0.7 * needed.min(), min(most_cells, 1.5 * needed.max()))
    style.plain_log_axis(ax, "x")
    style.plain_log_axis(ax, "y")
    ax.grid(axis="y", color="#EEEEEE", linewidth=0.6)
    ax.set_axisbelow(True)
    title = f"Median and 80% of genes; {params['n_controls']:,.0f} control cells"
    if n_beyond := table.loc[~(needed <= most_cells), "gene"].nunique():
        title += f"\n{n_beyond:,} of {table['gene'].nunique():,} genes go off the scale"
    style.legend_above(ax, title=title)
