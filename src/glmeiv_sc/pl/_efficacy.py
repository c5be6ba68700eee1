"""Figures of which guides worked, and in which cells."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData

from .. import get
from .._questions._signature_histogram import signature_histogram
from .._results._table import StoredEffects
from .._types import Names
from . import _style as style
from ._captions import caption
from ._rows import Rows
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
        Given axes show as many as they have room for.
    {ax}

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(moi="low", n_targets=4, signature_genes=10, efficacy=None)
    >>> gs.tl.responders(mdata)
    >>> ax = gs.pl.guide_efficacy(mdata)
    """
    guides = get.guide_efficacy(mdata, key)
    stored = StoredEffects(mdata, key)
    if target is None:
        targets = stored.table.query("status == 'ok'").nlargest(n_top, "n_changed")
    else:
        targets = stored.select(target=target).sort_values("n_changed", ascending=False)
    n_guides = guides["target"].value_counts().reindex(targets["target"], fill_value=0)
    n_all = len(guides) if target is None else n_guides.sum()

    rows = Rows(ax, 5.0, 1.2 + 0.17 * max(n_guides.sum(), 6))
    ax = rows.ax
    guides = _best_first(targets.head(rows.n_fitting(n_guides)), guides)
    # One target alone may have more guides than fit.
    guides = guides.head(rows.n_fitting([1] * len(guides)))
    level = 1 - stored.params["alpha"]
    ax.set(xlim=(0, 1), xlabel=f"Responding cells ({level:.0%} CI)")
    ax.set_xticks([0, 0.5, 1])
    ax.xaxis.set_major_formatter(style.percent)
    if guides.empty:
        style.note(ax, "No target has a usable signature")
        ax.set_yticks([])
        return ax

    places = np.arange(len(guides))
    ax.hlines(places, guides["ci_low"], guides["ci_high"], color=BLUE, linewidth=1.4)
    ax.scatter(guides["efficacy"], places, s=20, c=BLUE, linewidths=0, clip_on=False, zorder=3)
    for place, status in enumerate(guides["status"]):
        if status != "ok":
            ax.text(0.02, place, style.in_words(status), size="small", va="center", color=DARK, style="italic")
    rows.label(rows.names(guides["grna"], 0.22))
    sizes = guides.groupby("target", sort=False).size()
    style.label_blocks(ax, sizes.tolist(), rows.names(stored.as_symbols(sizes.index), 0.15))
    if len(guides) < n_all:
        caption(ax, f"{len(guides):,} of {n_all:,} guides")
    return ax


def _best_first(targets: pd.DataFrame, guides: pd.DataFrame) -> pd.DataFrame:
    """The targets' guides, ordered by their target's responding share and then by their own efficacy."""
    guides = targets.sort_values("share", ascending=False)[["target"]].merge(guides, on="target")
    guides["target_rank"] = guides.groupby("target", sort=False).ngroup()
    return guides.sort_values(["target_rank", "efficacy"], ascending=[True, False])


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
    candidates = stored.select(target=target)
    is_split = candidates["status"] == "ok"
    if is_split.any():
        candidates = candidates[is_split]
    line = candidates["n_changed"].idxmax()
    chosen = candidates.loc[line]
    cells = get.responders(mdata, key, target=chosen["target"])

    ax = style.axes(ax, 4.8, 3.4)
    (name,) = stored.as_symbols([chosen["target"]])
    ax.set(xlabel=f"Signature score of {style.literal(name)} (SDs of the controls)", ylabel="Cells")
    if not style.any_finite(cells["score"]):
        style.note(ax, f"Cells not classified: {style.in_words(chosen['status'])}")
        return ax

    histogram = signature_histogram(cells, stored.entry["control_scores"][line])
    ax.hist(
        [histogram.non_responders, histogram.responders],
        bins=list(histogram.edges),
        stacked=True,
        color=(ORANGE, BLUE),
        label=[f"Not responding ({len(histogram.non_responders):,})", f"Responding ({len(histogram.responders):,})"],
        histtype="stepfilled",
    )
    label = "Controls, scaled to the non-responders"
    ax.stairs(histogram.scaled_controls, histogram.edges, color=DARK, linewidth=1.2, label=label)
    style.legend_above(ax, ncols=2)
    return ax
