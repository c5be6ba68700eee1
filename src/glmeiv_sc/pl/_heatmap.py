"""Many targets against genes, phenotypes or each other, clustered."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from mudata import MuData
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from .. import get
from .._messages import check_choice, check_probability, some
from .._results._migrate import tool_of
from .._results._stale import changes, say_stale
from .._results._table import StoredEffects, line_names
from .._types import Array, Floats, Indices, Marks, Names
from . import _style as style

#: Up to this many targets are all shown, with genes few enough to be named too.
_FEW_TARGETS, _FEW_GENES, _MANY_GENES = 60, 50, 400
_FONT, _MOST_MARKED = 7, 120
# Beyond this a z-score says only that the effect is real, and must not decide the clusters alone.
_STRONG = 8.0


def _tree(profiles: Floats) -> Floats | None:
    """One in which rows that point the same way are neighbours, whatever their strength."""
    # The constant keeps rows of mere noise near the origin, and so together.
    directions = profiles / np.sqrt((profiles**2).sum(axis=1, keepdims=True) + profiles.shape[1])
    return hierarchy.linkage(directions, "ward", optimal_ordering=len(profiles) <= 500) if len(profiles) > 2 else None


def _similarity_tree(similarity: Floats) -> Floats | None:
    distances = squareform(1 - np.nan_to_num(similarity.astype(float)), checks=False)
    return (
        hierarchy.linkage(distances, "average", optimal_ordering=len(similarity) <= 500) if len(distances) > 1 else None
    )


def _order(tree: Floats | None, n: int) -> Indices:
    return np.arange(n) if tree is None else hierarchy.leaves_list(tree)


def _draw_tree(ax: Axes, tree: Floats | None) -> None:
    """To the left of the rows, whose names then go to the right."""
    if tree is None:
        return
    n = len(tree) + 1
    places, heights, lines = np.r_[np.argsort(_order(tree, n)), np.zeros(n - 1)], np.r_[np.zeros(n), tree[:, 2]], []
    for node, (a, b) in enumerate(tree[:, :2].astype(int), n):
        places[node] = (places[a] + places[b]) / 2
        lines.append(np.c_[heights[[a, node, node, b]], places[[a, a, b, b]]])
    side = ax.inset_axes((-0.13, 0, 0.125, 1), xlim=(1.03 * heights.max() + 1e-9, 0), ylim=(n - 0.5, -0.5))
    side.add_collection(LineCollection(lines, colors=style.DARK, linewidths=0.7 if n < 100 else 0.3))
    side.set_axis_off()
    ax.yaxis.set(ticks_position="right", label_position="right")


def _draw_image(ax: Axes, values: Floats, limit: float, label: str, extend: str = "both") -> None:
    figure: Any = ax.figure
    image = ax.imshow(values, colormaps["RdBu_r"].with_extremes(bad="#BDBDBD"), aspect="auto", vmin=-limit, vmax=limit)
    image.set_interpolation("nearest" if len(values) < 400 else "hanning")
    shrink = min(1, 2.4 * figure.dpi / ax.get_window_extent().height)
    bar = figure.colorbar(image, ax=ax, extend=extend, shrink=shrink, aspect=14, pad=0.02)
    bar.set_label(label + "\n(grey: no estimate)" * bool(np.isnan(values).any()))
    bar.outline.set_linewidth(0.5)
    ax.spines[:].set_visible(False)
    ax.tick_params(axis="x", rotation=90)


def _mark(ax: Axes, found: Marks, is_dark: Marks, fdr: float) -> None:
    """Dots are drawn while each has room."""
    if found.any() and max(found.shape) <= _MOST_MARKED:
        down, across = np.nonzero(found)
        ax.scatter(across, down, 5, np.where(is_dark[found], "white", style.DARK), linewidths=0)
        ax.set_title(f"Dots: found at FDR {fdr:g}", size=8, loc="left")


def _name_both(ax: Axes, *sides: tuple[str, Array, Floats, int]) -> None:
    """Columns and then rows: their kind, names and strengths, and how many there are in all."""
    figure: Any = ax.figure
    # The names take room from the axes, so the second round has their true size.
    for _ in range(2):
        figure.draw_without_rendering()
        lengths = ax.get_window_extent().size * 72 / figure.dpi
        for axis, points, (kind, names, strength, n) in zip((ax.xaxis, ax.yaxis), lengths, sides, strict=True):
            is_whole = _name(axis, names, strength, points)
            part = f"{len(names):,}" + (f" of {n:,}" if len(names) < n else "")
            axis.set_label_text(f"{kind} ({part}{'' if is_whole else '; some are named'})")


def _stored_similarity(mdata: MuData, key: str) -> Floats | None:
    for name, entry in mdata.uns.items():
        if tool_of(entry) == "tl.target_similarity" and entry["params"]["fit"] == key:
            if not (changed := changes(mdata, entry)):
                return np.asarray(entry["similarity"])
            say_stale(name, changed, "tl.target_similarity")
    return None


def _name(axis: Any, names: Array, strength: Floats, points: float) -> bool:
    """Name all that fit in `points`, the strongest first. Says whether that was all."""
    gap = 1.15 * _FONT * len(names) / points
    shown: list[int] = []
    for k in np.argsort(-strength, kind="stable") if gap > 1 else range(len(names)):
        if gap <= 1 or all(abs(k - other) >= gap for other in shown):
            shown.append(k)
    shown.sort()
    axis.set_ticks(shown, [style.literal(name) for name in names[shown]], size=_FONT)
    axis.set_tick_params(length=2, pad=2, width=0.6)
    return len(shown) == len(names)


@style.figure
def heatmap(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: str | Iterable[str] | None = None,
    target: str | Iterable[str] | None = None,
    n_genes: int | None = None,
    fdr: float = 0.05,
    value: Literal["estimate", "z"] = "estimate",
    shrunk: bool = True,
    dendrogram: bool = True,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Targets against genes, each ordered so that those with similar effects are neighbours.

    After `tl.target_similarity` the targets' tree comes from that, and after `tl.shrink` the colours are the shrunken
    effects. A dot marks a discovery, and grey a pair without an estimate. Where the names do not all fit, those with
    the strongest effects are shown.

    Parameters
    ----------
    {result}
    gene, n_genes
        The genes to show. By default those that change the most: 50, or 400 beside over 60 targets.
    target
        The targets to show. By default all or, if there are over 60, those that change some of the genes.
    fdr
        The adjusted p-value up to which a gene counts as changed.
    value
        Colours by the log₂ fold change, or by the z-score.
    shrunk, dendrogram
        False for the plain estimates even after `tl.shrink`, and for no tree.
    {ax}

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> ax = gs.pl.heatmap(fitted)
    """
    check_choice("value", value, ("estimate", "z"))
    check_probability("fdr", fdr)
    effects = StoredEffects(mdata, key)
    z, found = effects.matrix("z"), effects.matrix("adj_p_value") <= fdr
    rows, columns = effects.find("target", target), effects.find("gene", gene)
    is_many = rows is None and len(z) > _FEW_TARGETS
    rows = np.arange(len(z)) if rows is None else rows
    if columns is None:
        down, across = np.nonzero(found[rows])
        evidence = np.bincount(across, np.minimum(np.abs(z[rows[down], across]), 3 * _STRONG) ** 2, z.shape[1])
        most = n_genes or (_FEW_GENES if len(rows) <= _FEW_TARGETS else _MANY_GENES)
        if np.count_nonzero(evidence) < 2:
            evidence = np.nansum(z[rows] ** 2, axis=0) + 1
        columns = np.argsort(-evidence, kind="stable")[: min(most, np.count_nonzero(evidence))]
    if is_many:
        # One changed gene is usually the target's own, which says nothing of its likeness to others.
        n_changed = found[:, columns].sum(axis=1)
        rows = next((own for least in (2, 1) if len(own := np.flatnonzero(n_changed >= least)) >= 10), rows)
    profiles = np.clip(np.nan_to_num(z[np.ix_(rows, columns)]), -_STRONG, _STRONG)
    similarity = _stored_similarity(mdata, key)
    tree = _tree(profiles) if similarity is None else _similarity_tree(similarity[np.ix_(rows, rows)])
    row_order, column_order = _order(tree, len(rows)), _order(_tree(profiles.T), len(columns))
    rows, columns, squares = rows[row_order], columns[column_order], profiles[np.ix_(row_order, column_order)] ** 2

    is_log, found = effects.on_log_link, found[np.ix_(rows, columns)]
    is_shrunk = shrunk and value == "estimate" and effects.has("shrunk_estimate")
    shown = effects.matrix("shrunk_estimate" if is_shrunk else value)[np.ix_(rows, columns)]
    shown = style.effect_scale(shown, is_log and value == "estimate")
    sizes = np.abs(shown[found]) if found.any() else np.append(np.abs(shown[np.isfinite(shown)]), 1.0)
    limit = float(f"{np.quantile(sizes, 0.97):.2g}")
    ax = style.axes(ax, min(3.2 + 0.13 * len(columns), 10.0), min(1.8 + 0.14 * len(rows), 9.0))
    _draw_image(ax, shown, limit, "z-score" if value == "z" else style.effect_label(is_log) + ", shrunken" * is_shrunk)
    _draw_tree(ax, tree if dendrogram else None)
    _mark(ax, found, np.abs(shown) > 0.6 * limit, fdr)
    _name_both(
        ax,
        ("Genes", effects.shown("gene")[columns], squares.sum(axis=0), z.shape[1]),
        ("Targets", effects.shown("target")[rows], squares.sum(axis=1), len(z)),
    )
    return ax


@style.figure
def target_similarity(
    mdata: MuData,
    key: str = "target_similarity",
    *,
    target: Names = None,
    n_targets: int = _FEW_TARGETS,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Targets against targets, by how alike their effects are.

    Parameters
    ----------
    {result}
    target, n_targets
        The targets to show. By default, up to this many of those that are most like another.
    {ax}

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> gs.tl.target_similarity(fitted)
    >>> ax = gs.pl.target_similarity(fitted)
    """
    table = get.target_similarity(mdata, key)
    values, wanted = table.to_numpy(), [target] if isinstance(target, str) else target
    nearest = np.nan_to_num(values - np.eye(len(values))).max(axis=1) - np.isnan(values.diagonal())
    rows = np.sort(np.argsort(-nearest, kind="stable")[: min(n_targets, np.sum(nearest >= 0))])
    if wanted is not None and (rows := table.index.get_indexer(wanted := list(wanted))).min() < 0:
        raise KeyError(f"`uns[{key!r}]` has no target {some(np.array(wanted)[rows < 0])}. It has {some(table.index)}.")
    tree = _similarity_tree(values[np.ix_(rows, rows)])
    rows, side = rows[_order(tree, len(rows))], min(1.8 + 0.13 * len(rows), 8.5)
    ax = style.axes(ax, 1.1 * side + 1.1, side)
    _draw_image(ax, values[np.ix_(rows, rows)], 1, "Correlation of effects", "neither")
    _draw_tree(ax, tree)
    _name_both(ax, *[("Targets", table.index.to_numpy(object)[rows], nearest[rows], len(table))] * 2)
    return ax


@style.figure
def phenotypes(
    mdata: MuData,
    key: str = "phenotypes",
    *,
    phenotype: Names = None,
    target: Names = None,
    n_top: int = 40,
    fdr: float = 0.05,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Targets against phenotypes, in standard deviations of the control cells. A dot marks a discovery.

    Parameters
    ----------
    {result}
    phenotype, target
        Only these: a name, or several.
    n_top
        The most phenotypes, and the most targets, to show. Those with the strongest effects are taken.
    fdr
        The adjusted p-value up to which an effect is marked.
    {ax}

    Examples
    --------
    >>> gs.tl.phenotypes(fitted, {"early": ["gene_0", "gene_1"], "late": ["gene_2", "gene_3"]})
    >>> ax = gs.pl.phenotypes(fitted)
    """
    check_probability("fdr", fdr)
    table = get.phenotypes(mdata, key, phenotype=phenotype, target=target)
    names = [pd.unique(own).astype(object) for own in (line_names(table), table["phenotype"].to_numpy())]
    z, sizes, adjusted = (
        table[own].to_numpy().reshape(-1, len(names[1])) for own in ("z", "standardised", "adj_p_value")
    )
    z = np.clip(np.nan_to_num(z), -3 * _STRONG, 3 * _STRONG)
    rows, columns = (np.sort(np.argsort(-(z**2).sum(axis=axis), kind="stable")[:n_top]) for axis in (1, 0))
    tree = _tree(profiles := z[np.ix_(rows, columns)])
    rows, columns = rows[_order(tree, len(rows))], columns[_order(_tree(profiles.T), len(columns))]
    shown, found, squares = (own[np.ix_(rows, columns)] for own in (sizes, adjusted <= fdr, z**2))
    limit = float(f"{np.quantile(np.abs(shown[found & np.isfinite(shown)]).tolist() or [1], 0.97):.2g}")
    ax = style.axes(ax, min(3.4 + 0.2 * len(columns), 10.0), min(2.4 + 0.14 * len(rows), 9.0))
    _draw_image(ax, shown, limit, "Effect, in SDs of the controls")
    _draw_tree(ax, tree)
    _mark(ax, found, np.abs(shown) > 0.6 * limit, fdr)
    _name_both(
        ax,
        ("Phenotypes", names[1][columns], squares.sum(axis=0), z.shape[1]),
        ("Targets", names[0][rows], squares.sum(axis=1), len(z)),
    )
    return ax
