"""Links between elements and genes: those of one locus, and all of them against distance."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox, TransformedBbox
from mudata import MuData

from .._messages import check_probability
from .._questions._links import ON_EXON, ON_PROMOTER, USUAL_EFFECT_SIZE, VALID, Finding, Links, find_links
from .._statistics._power import POWER
from .._types import Floats
from . import _panel
from . import _style as style
from ._point_labels import label_points
from ._style import BLUE, DARK, GREY, VERMILION, ZERO_LINE

#: Heights in a locus, as shares of the axes. The effects lie above the track, and the arcs hang from the chromosome.
_TRACK_TOP = 0.36
_CHROMOSOME = 0.23
_START_ARROW = 0.285
_DEEPEST_ARC = 0.19
#: A log scale has no 0, so an element that is nearer than this many kb is drawn here.
_NEAREST_KB = 0.1


class _Look(NamedTuple):
    label: str
    colour: str
    is_filled: bool = True
    arc_width: float = 0.7
    arc_style: Any = "-"


#: In the order of the legend. Earlier ones are drawn over later ones.
_LOOKS = {
    Finding.DOWN: _Look("Down", BLUE, arc_width=1.6),
    Finding.UP: _Look("Up", VERMILION, arc_width=1.6),
    Finding.NEGATIVE: _Look("Negative", "#787878"),
    Finding.UNDERPOWERED: _Look("Underpowered", GREY, is_filled=False, arc_width=0.9, arc_style=(0, (1.5, 1.8))),
}
_UNTESTED: dict[str, Any] = {"marker": "x", "color": DARK, "markersize": 5, "markeredgewidth": 1, "linestyle": "none"}


@style.figure
def locus(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: str | None = None,
    fdr: float = 0.05,
    group: str | float | None = None,
    effect_size: float = USUAL_EFFECT_SIZE,
    n_labels: int = 5,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """One gene and the elements around it: their effects with intervals, and an arc from each to the gene's start.

    A link that is not significant is a filled point with a solid arc if it had the power to be found, and a hollow one
    with a dotted arc if not. An element that could not be tested is a cross on the chromosome. It needs
    `pp.set_positions`.

    Parameters
    ----------
    {fit}
    gene
        Its name, symbol or id. By default, the gene of the most significant valid link.
    {links}
    {effect_size}
    n_labels
        How many of the most significant elements to name.
    {ax}

    Examples
    --------
    >>> fitted["rna"].var[["chr", "start"]] = "chr1", 80_000
    >>> fitted["grna"].var[["chr", "start"]] = "chr1", 20_000
    >>> ax = gs.pl.locus(fitted, gene="gene_4")
    """
    check_probability("effect_size", effect_size)
    links = find_links(mdata, key, fdr=fdr, group=group, gene=gene, effect_sizes=[effect_size])
    ranked = links.table.assign(is_invalid=links.table["ValidConnection"] != VALID).sort_values(
        ["is_invalid", "pValue"]
    )
    return draw_locus(links, links.genes["name"][ranked.index[0]], effect_size=effect_size, n_labels=n_labels, ax=ax)


@style.figure
def distance(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    fdr: float = 0.05,
    group: str | float | None = None,
    effect_size: float = USUAL_EFFECT_SIZE,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Each link's effect against the distance from its element's centre to its gene's start.

    Distances under 100 bases are drawn at 100. It needs `pp.set_positions`.

    Parameters
    ----------
    {fit}
    {links}
    {effect_size}
    {ax}

    Examples
    --------
    >>> fitted["rna"].var[["chr", "start"]] = "chr1", 80_000
    >>> fitted["grna"].var[["chr", "start"]] = "chr1", 20_000
    >>> ax = gs.pl.distance(fitted)
    """
    check_probability("effect_size", effect_size)
    links = find_links(mdata, key, fdr=fdr, group=group, effect_sizes=[effect_size])
    return draw_distance(links, effect_size=effect_size, ax=ax)


def draw_distance(links: Links, *, effect_size: float = USUAL_EFFECT_SIZE, ax: Axes | None = None) -> Axes:
    every = _points(links, effect_size)
    points = every[every["distanceToTSS"].notna() & np.isfinite(every["y"])]
    ax = style.axes(ax, 4.8, 3.8)
    ax.set(xlabel="Distance to the gene's start (kb)", ylabel=style.effect_label(True))
    if points.empty:
        style.note(ax, "No link in cis has an estimate")
        return ax
    points = points.assign(x=np.maximum(points["distanceToTSS"].to_numpy(float) / 1000, _NEAREST_KB))
    _draw_points(ax, points, size=float(np.clip(250 / np.sqrt(len(points)), 6, 24)))
    ax.axhline(0, **ZERO_LINE)
    style.plain_log_axis(ax, "x")
    n_left_out = len(every) - len(points)
    _legend(
        ax, points, links.fdr, effect_size, with_counts=True, note=style.left_out(n_left_out, "untested or in trans")
    )
    return ax


def draw_locus(
    links: Links, gene: str, *, effect_size: float = USUAL_EFFECT_SIZE, n_labels: int = 5, ax: Axes | None = None
) -> Axes:
    """`gene` is a `name` in `links.genes`."""
    is_own = links.genes["name"] == gene
    body = links.genes[is_own].iloc[0]
    every = _points(links, effect_size)[is_own]
    chrom, tss, symbol = every[["chrTSS", "startTSS", "measuredGeneSymbol"]].iloc[0]
    points = every[every["chrom"] == chrom]
    points = points.assign(x=(points["chromStart"] + points["chromEnd"]) / 2)
    tested = points[points["finding"] != Finding.UNTESTED]

    ax = style.axes(ax, 5.6, 4.2)
    _position_axis(ax, chrom, np.array([*points["x"], tss, body["start"], body["end"]], float))
    low, high = _effect_range(tested)
    tested = tested.assign(**{name: tested[name].clip(low, high) for name in ("y", "low", "high")})
    ax.set(ylim=(low, high), ylabel=style.effect_label(True))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    ax.axhline(0, **ZERO_LINE)
    _draw_intervals(ax, tested, low, high)
    _draw_points(ax, tested, size=26)
    _legend(ax, points, links.fdr, effect_size, note=style.left_out(len(every) - len(points), "in trans"))
    _make_room_for_track(ax, low, high)

    _draw_gene(ax, body, tss, symbol, links.exons[links.exons["gene"] == gene])
    _draw_elements(ax, points, tss)
    _name_elements(ax, tested, n_labels)
    return ax


# What both figures have


def _points(links: Links, effect_size: float) -> pd.DataFrame:
    """The links with their `finding`, and their effect `y` from `low` to `high` on the figures' scale."""
    table = links.table
    with np.errstate(divide="ignore"):
        y, low, high = np.log2(1 + table[["EffectSize", "EffectSizeLow", "EffectSizeHigh"]].to_numpy(float).T)
    is_genic = table["ValidConnection"].isin([ON_PROMOTER, ON_EXON])
    return table.assign(finding=links.findings(effect_size), y=y, low=low, high=high, is_genic=is_genic)


def _draw_points(ax: Axes, points: pd.DataFrame, size: float) -> None:
    for depth, (finding, look) in enumerate(_LOOKS.items()):
        for is_genic, shown in points[points["finding"] == finding].groupby("is_genic"):
            ax.scatter(
                shown["x"],
                shown["y"],
                s=0.9 * size if is_genic else size,
                marker="D" if is_genic else "o",
                facecolors=look.colour if look.is_filled else "white",
                edgecolors=look.colour,
                linewidths=np.sqrt(size) * (0 if look.is_filled else 0.18),
                zorder=4 - depth / 10,
                rasterized=len(points) > style.MOST_VECTOR_POINTS,
            )


def _legend(
    ax: Axes, points: pd.DataFrame, fdr: float, effect_size: float, *, note: str | None, with_counts: bool = False
) -> None:
    def marker(colour: str, is_filled: bool, shape: str = "o", size: float = 4.5) -> dict[str, Any]:
        face = colour if is_filled else "white"
        return {"marker": shape, "color": colour, "markerfacecolor": face, "markersize": size, "linestyle": "none"}

    entries = [
        (look.label, points["finding"] == finding, marker(look.colour, look.is_filled))
        for finding, look in _LOOKS.items()
    ]
    entries.append(("Not tested", points["finding"] == Finding.UNTESTED, _UNTESTED))
    entries.append(("Promoter or exon", points["is_genic"], marker(DARK, False, "D", 3.8)))
    handles = [
        Line2D([], [], label=f"{label} ({rows.sum():,})" if with_counts else label, **look)
        for label, rows, look in entries
        if rows.any()
    ]
    title = f"FDR {fdr:g}. Negative: {POWER:.0%} power for a {style.percent(effect_size)} change"
    group = f"In {style.literal(points['group'].iloc[0])}" if "group" in points and len(points) else None
    style.legend_above(ax, handles=handles, title="\n".join(filter(None, [group, title, note])), handlelength=1)


# The parts of a locus


def _position_axis(ax: Axes, chrom: str, positions: Floats) -> None:
    left, right = float(np.nanmin(positions)), float(np.nanmax(positions))
    margin = max(0.05 * (right - left), 500)
    ax.set(xlim=(left - margin, right + margin), xlabel=f"Position on {style.literal(chrom)} (Mb)")
    ticks = ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(*ax.get_xlim())
    n_decimals = max(0, -int(np.floor(np.log10((ticks[1] - ticks[0]) / 1e6) + 1e-9)))
    shown = [tick for tick in ticks if max(left - margin, 0) <= tick <= right + margin]
    ax.set_xticks(shown, [f"{tick / 1e6:.{n_decimals}f}" for tick in shown])


def _effect_range(tested: pd.DataFrame) -> tuple[float, float]:
    """It holds every estimate. An underpowered pair's interval may run off it, since it could flatten the others."""
    informative = tested[tested["finding"] != Finding.UNDERPOWERED]
    needed = np.array([-0.25, 0.25, *tested["y"], *informative["low"], *informative["high"]], float)
    needed = needed[np.isfinite(needed)]
    slack = 0.5 * np.ptp(needed)
    wanted = np.clip(np.r_[needed, tested["low"], tested["high"]], needed.min() - slack, needed.max() + slack)
    low, high = np.nanmin(wanted), np.nanmax(wanted)
    margin = 0.06 * (high - low)
    return float(low - margin), float(high + margin)


def _draw_intervals(ax: Axes, tested: pd.DataFrame, low: float, high: float) -> None:
    """One that was cut at `low` or `high` ends in an arrowhead."""
    colours = np.array([_LOOKS[finding].colour for finding in tested["finding"]])
    ax.vlines(tested["x"], tested["low"], tested["high"], colors=list(colours), linewidth=1, zorder=2)
    for end, limit, arrowhead in (("low", low, "v"), ("high", high, "^")):
        is_cut = (tested[end] == limit).to_numpy()
        if is_cut.any():
            ax.scatter(tested["x"][is_cut], tested[end][is_cut], 16, colours[is_cut], marker=arrowhead, linewidths=0)


def _make_room_for_track(ax: Axes, low: float, high: float) -> None:
    """Extends the y axis downwards. The effects, from `low` to `high`, still end where the legend begins."""
    top = (high - low) / np.ptp(ax.get_ylim())
    span = (high - low) / (top - _TRACK_TOP)
    ax.set_ylim(low - _TRACK_TOP * span, low + (1 - _TRACK_TOP) * span)
    ax.spines["left"].set_bounds(low, high)
    ax.set_ylabel(ax.get_ylabel(), y=(top + _TRACK_TOP) / 2)
    below_legend = TransformedBbox(Bbox.from_bounds(0, 0, 1, top), ax.transAxes)
    for artist in ax.collections:
        artist.set_clip_box(below_legend)


def _draw_gene(ax: Axes, body: pd.Series, tss: int, symbol: str, exons: pd.DataFrame) -> None:
    """Its body and exons on the chromosome, and at its start an arrow in the direction in which it is read."""
    track = ax.get_xaxis_transform()
    ax.plot(ax.get_xlim(), [_CHROMOSOME] * 2, transform=track, color=GREY, linewidth=0.6, zorder=1)
    ax.hlines(_CHROMOSOME, body["start"], body["end"], transform=track, color=style.GREEN, linewidth=2.5, zorder=3)
    boxes = list(zip(exons["start"], exons["end"] - exons["start"], strict=True))
    ax.broken_barh(boxes, (_CHROMOSOME - 0.016, 0.032), transform=track, color=style.GREEN, linewidth=0.5, zorder=3)

    left, right = ax.get_xlim()
    direction = {"+": 1, "-": -1}.get(body["strand"], 0)
    tip = tss + direction * 0.03 * (right - left)
    arrow: dict[str, Any] = {"marker": {1: ">", -1: "<", 0: ""}[direction], "markevery": [2], "markersize": 3.5}
    heights = [_CHROMOSOME, _START_ARROW, _START_ARROW]
    ax.plot([tss, tss, tip], heights, transform=track, color=style.GREEN, linewidth=1, zorder=3, **arrow)
    # The name goes on the side that has more room.
    side = 1 if tss < (left + right) / 2 else -1
    ax.annotate(
        style.literal(symbol),
        (tip if side == direction else tss, _START_ARROW),
        (side * 6 * _panel.scale(), 0),
        xycoords=track,
        textcoords="offset points",
        ha="left" if side > 0 else "right",
        va="center",
        style="italic",
        in_layout=False,
    )


def _draw_elements(ax: Axes, points: pd.DataFrame, tss: int) -> None:
    """A mark on the chromosome for each, and for each tested one an arc, which is deeper the further it reaches."""
    track = ax.get_xaxis_transform()
    angles = np.linspace(0, np.pi, 80)
    furthest = np.abs(points["x"].to_numpy() - tss).max(initial=1)
    for depth, (finding, look) in enumerate(_LOOKS.items()):
        places = points["x"][points["finding"] == finding].to_numpy()
        line: dict[str, Any] = {"transform": track, "color": look.colour, "zorder": 2.9 - depth / 10}
        for x in places:
            drop = _DEEPEST_ARC * np.sqrt(abs(x - tss) / furthest)
            arc = (x + tss) / 2 + (x - tss) / 2 * np.cos(angles), _CHROMOSOME - drop * np.sin(angles)
            ax.plot(*arc, linewidth=look.arc_width, linestyle=look.arc_style, gid=f"arc-{finding.value}", **line)
        line["zorder"] += 1
        ax.vlines(places, _CHROMOSOME - 0.014, _CHROMOSOME + 0.022, linewidth=2, **line)
    untested = points["x"][points["finding"] == Finding.UNTESTED]
    ax.plot(untested, np.full(len(untested), _CHROMOSOME), transform=track, zorder=4, gid="untested", **_UNTESTED)


def _name_elements(ax: Axes, tested: pd.DataFrame, n_labels: int) -> None:
    named = tested[tested["Significant"]].nsmallest(n_labels, "pValue")
    if named.empty:
        return
    n_steps = 25
    heights = np.linspace(tested["low"].fillna(tested["y"]), tested["high"].fillna(tested["y"]), n_steps)
    intervals = np.column_stack([np.tile(tested["x"], n_steps), heights.ravel()])
    grid = np.meshgrid(np.linspace(0, 1, 60), np.linspace(0, _TRACK_TOP, 15))
    track = (ax.transAxes + ax.transData.inverted()).transform(np.column_stack([part.ravel() for part in grid]))
    zero_line = np.column_stack([np.linspace(*ax.get_xlim(), 60), np.zeros(60)])
    avoid = np.vstack([intervals, track, zero_line])
    label_points(ax, named[["x", "y"]].to_numpy(float), named["target"], avoid=avoid)
