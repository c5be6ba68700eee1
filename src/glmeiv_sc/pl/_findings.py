"""Figures of the targets' impact, and of power."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from mudata import MuData

from .. import get
from .._messages import check_probability
from .._results._table import line_names
from .._statistics._significance import in_log2
from .._types import Names
from . import _style as style
from ._effects import label_points
from ._style import GREY, VERMILION


@style.figure
def target_test(
    mdata: MuData,
    key: str = "glmeiv",
    *,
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
    fdr
        Targets are coloured below this adjusted p-value.
    n_labels
        How many of those with the largest impact to name.
    {ax}

    Examples
    --------
    >>> gs.tl.target_test(fitted)
    >>> ax = gs.pl.target_test(fitted)
    """
    check_probability("fdr", fdr)
    if "impact" not in (table := get.targets(mdata, key)):
        raise KeyError(f"`uns[{key!r}]` has no test of its targets. Run `gs.tl.target_test` first.")
    table, ax = table.dropna(subset="impact"), style.axes(ax, 4.8, 3.8)
    ax.set(
        xlabel="Cells with the target",
        ylabel=f"Typical effect on other genes\n(root mean square {style.effect_label(True)})",
    )
    if style.note_if_empty(ax, table["impact"], "No target was tested"):
        return ax
    x, y = table["n_cells"].to_numpy(float), in_log2(np.sqrt(table["impact"].to_numpy()))
    acts = (table["impact_adj_p_value"] <= fdr).to_numpy()
    for rows, colour, label in ((~acts, GREY, "No sign of it"), (acts, VERMILION, f"Acts at FDR {fdr:g}")):
        ax.scatter(x[rows], y[rows], 20 if len(x) < 300 else 7, colour, linewidths=0, label=f"{label} ({rows.sum():,})")
    ax.set_ylim(-0.04 * (top := max(y.max(), 0.01)), 1.15 * top)
    ax.set_xscale("log")
    ax.set_xlim(max(x.min(), 1) / 1.3, 2 * x.max())
    style.plain_log_axis(ax, "x")
    style.legend_above(ax, 2)
    if len(best := np.argsort(-(y + 1) * acts, kind="stable")[: min(n_labels, acts.sum())]):
        label_points(ax, x[best], y[best], list(map(style.literal, line_names(table)[best])), np.c_[x, y])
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

    Parameters
    ----------
    {result}
    gene
        Draw these genes' power against the number of cells instead.
    {ax}

    Examples
    --------
    >>> gs.tl.power(fitted)
    >>> ax = gs.pl.power(fitted, gene="gene_0")
    """
    table, params, ax = get.power(mdata, key, gene=gene), mdata.uns[key]["params"], style.axes(ax, 4.8, 3.8)
    level = f"FDR {params['fdr']:g}" if "fdr" in params else f"p < {params['p_threshold']:g}"
    if gene is not None:
        curves = table.sort_values("n_cells").groupby(
            [table.get("gene_symbol", table["gene"]), "fold_change"], observed=True
        )
        kinds = {fold: ("-", "--", ":", "-.")[k % 4] for k, fold in enumerate(table["fold_change"].unique())}
        for k, ((name, fold), own) in enumerate(curves):
            look: dict[str, Any] = {
                "color": style.PALETTE[k // len(kinds) % 8],
                "linestyle": kinds[fold],
                "markersize": 3.5,
            }
            ax.plot(own["n_cells"], own["power"], marker="o", label=f"{style.literal(name)} × {fold:g}", **look)
        ax.axhline(params["goal"], **style.ZERO_LINE)
        ax.set(xlabel="Cells with the target", ylabel=f"Power at {level}", ylim=(0, 1.03))
        ax.yaxis.set_major_formatter(style.percent)
        style.plain_log_axis(ax, "x")
        style.legend_above(ax, 2 if len(curves) <= 4 else 3)
        return ax
    ax.set(xlabel="The gene's mean UMIs in a cell", ylabel=f"Cells needed for {params['goal']:.0%} power at {level}")
    table = table[(table["n_cells"] == table["n_cells"].max()) & (table["mean_expression"] > 0)]
    if style.note_if_empty(ax, table["cells_needed"], "No number of cells is enough: there are too few controls"):
        return ax
    most = 10 * params["n_controls"]
    for colour, (fold, own) in zip(style.PALETTE * 9, table.groupby("fold_change"), strict=False):
        bins = own.assign(cells=own["cells_needed"].clip(upper=100 * most)).groupby(
            np.log2(own["mean_expression"]) // 1
        )
        x, (low, middle, high) = bins["mean_expression"].median(), (bins["cells"].quantile(q) for q in (0.1, 0.5, 0.9))
        x = x.where(low <= most)
        ax.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
        ax.plot(x, middle, color=colour, marker="o", markersize=3, label=f"Fold change {fold:g}")
    ax.set_yscale("log")
    ax.set_ylim(0.7 * table["cells_needed"].min(), min(most, 1.5 * table["cells_needed"].max()))
    style.plain_log_axis(ax, "x")
    style.plain_log_axis(ax, "y")
    ax.grid(color="#EEEEEE", linewidth=0.6)
    ax.set_axisbelow(True)
    style.legend(ax, title=f"With {params['n_controls']:,.0f} control cells", title_fontsize="small", loc="upper right")
    return ax
