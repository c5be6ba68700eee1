"""Figures of which guides worked, and in which cells."""

import numpy as np
from matplotlib.axes import Axes
from mudata import MuData

from .. import get
from .._results._table import StoredEffects
from .._types import Names
from . import _style as style
from ._style import BLUE, DARK, ORANGE


@style.figure
def guide_efficacy(
    mdata: MuData,
    key: str = "responders",
    *,
    target: Names = None,
    n_top: int = 15,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """The share of each guide's cells that responded, with its interval.

    Parameters
    ----------
    {result}
    target
        The targets whose guides to show. By default, those whose cells could be told apart.
    n_top
        Without `target`: how many targets to show at most, beginning with those that change the most genes.
    {ax}

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(moi="low", n_targets=4, signature_genes=10, efficacy=None)
    >>> gs.tl.responders(mdata)
    >>> ax = gs.pl.guide_efficacy(mdata)
    """
    guides, stored = get.guide_efficacy(mdata, key), StoredEffects(mdata, key)
    split = stored.table.query("status == 'ok'")
    targets = split.nlargest(n_top, "n_changed") if target is None else stored.select(target=target)
    rows = targets.sort_values("share", ascending=False)[["target"]].merge(guides, on="target")
    block = rows.groupby("target", sort=False).ngroup().to_numpy()
    rows = rows.iloc[np.lexsort((-rows["efficacy"].fillna(-1), block))]
    ax, places = style.axes(ax, 5.0, 1.0 + 0.17 * max(len(rows), 6)), np.arange(len(rows))
    ax.set(xlim=(0, 1), xlabel=f"Cells that responded, with {1 - stored.params['alpha']:.0%} interval")
    ax.xaxis.set_major_formatter(style.percent)
    if style.note_if_empty(ax, places, "No target has a usable signature"):
        ax.set_yticks([])
        return ax
    ax.hlines(places, rows["ci_low"], rows["ci_high"], color=BLUE, linewidth=1.4)
    ax.scatter(rows["efficacy"], places, 20, BLUE, linewidths=0, clip_on=False, zorder=3)
    for place, status in enumerate(rows["status"]):
        if status != "ok":
            ax.text(0.02, place, status.replace("_", " "), size=7, va="center", color=DARK, style="italic")
    spans = [places[block == k][[0, -1]] for k in range(block.max() + 1)]
    ax.set_yticks(places, list(map(style.literal, rows["grna"])), size=7)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    style.label_blocks(ax, spans, map(style.literal, rows["target"].unique()))
    return ax


@style.figure
def responders(
    mdata: MuData,
    target: str | None = None,
    *,
    key: str = "responders",
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """A target's cells along its signature, coloured by whether they responded, beside the control cells.

    Parameters
    ----------
    mdata
        A screen after `tl.responders`.
    target
        By default, the one that changes the most genes.
    key
        The result's name in `uns`.
    {ax}

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(moi="low", n_targets=4, signature_genes=10, efficacy=0.6)
    >>> gs.tl.responders(mdata)
    >>> ax = gs.pl.responders(mdata, "target_0")
    """
    stored = StoredEffects(mdata, key, "tl.responders")
    rows = stored.select(target=target)
    row = rows.loc[(rows["n_changed"] + 1e9 * (rows["status"] == "ok")).idxmax()]
    cells, ax = get.responders(mdata, key, target=row["target"]), style.axes(ax, 4.8, 3.4)
    ax.set(xlabel=f"Signature of {style.literal(row['target'])} (standard deviations of the controls)", ylabel="Cells")
    if style.note_if_empty(ax, cells["score"], f"The cells are not split: {row['status'].replace('_', ' ')}"):
        return ax
    controls, responded = stored.entry["control_scores"][row.name], cells["posterior"] > 0.5
    edges = np.histogram_bin_edges(np.r_[controls, cells["score"].quantile([0.002, 0.998])], 40)
    classes = [cells["score"][marks].clip(*edges[[0, -1]]) for marks in (~responded, responded)]
    labels = [f"{name} ({len(own):,})" for name, own in zip(("Not responding", "Responding"), classes, strict=True)]
    ax.hist(classes, list(edges), stacked=True, color=(ORANGE, BLUE), label=labels, histtype="stepfilled")
    shares = np.diff(np.interp(edges, controls, np.linspace(0, 1, len(controls))))
    label = "Controls, scaled to the non-responders"
    ax.stairs(shares * max(len(classes[0]), 0.1 * len(cells)), edges, color=DARK, linewidth=1.2, label=label)
    style.legend_above(ax, 2)
    return ax
