"""Many targets against many genes, clustered."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from mudata import MuData
from scipy.cluster import hierarchy

from .._messages import check_choice, check_probability
from .._store._results import Effects
from .._types import Array, Floats, Indices
from . import _style as style

#: Up to this many targets are all shown, with genes few enough to be named too.
_FEW_TARGETS, _FEW_GENES, _MANY_GENES = 60, 50, 400
_FONT = 7
# Beyond this a z-score says only that the effect is real, and must not decide the clusters alone.
_STRONG = 8.0


def _cluster(profiles: Floats) -> Indices:
    """An order in which rows that point the same way are neighbours, whatever their strength."""
    if len(profiles) < 3:
        return np.arange(len(profiles))
    # The constant keeps rows of mere noise near the origin, and so together.
    directions = profiles / np.sqrt((profiles**2).sum(axis=1, keepdims=True) + profiles.shape[1])
    return hierarchy.leaves_list(hierarchy.linkage(directions, "ward", optimal_ordering=len(profiles) <= 500))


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
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Targets against genes, each ordered so that those with similar effects are neighbours.

    Grey marks a pair without an estimate. Where the names do not all fit, those with the strongest effects are shown.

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
    {ax}

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> ax = gs.pl.heatmap(fitted)
    """
    check_choice("value", value, ("estimate", "z"))
    check_probability("fdr", fdr)
    effects = Effects(mdata, key)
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
    row_order, column_order = _cluster(profiles), _cluster(profiles.T)
    rows, columns, squares = rows[row_order], columns[column_order], profiles[np.ix_(row_order, column_order)] ** 2

    is_log = effects.on_log_link
    shown = style.effect_scale(effects.matrix(value)[np.ix_(rows, columns)], is_log and value == "estimate")
    sizes = np.abs(shown[found[np.ix_(rows, columns)]])
    sizes = sizes if len(sizes) else np.append(np.abs(shown[np.isfinite(shown)]), 1.0)
    limit = float(f"{np.quantile(sizes, 0.97):.2g}")
    ax = style.axes(ax, min(2.4 + 0.13 * len(columns), 9.5), min(1.6 + 0.14 * len(rows), 9.0))
    colours = colormaps["RdBu_r"].with_extremes(bad="#BDBDBD")
    figure: Any = ax.figure
    image = ax.imshow(shown, colours, aspect="auto", vmin=-limit, vmax=limit)
    image.set_interpolation("nearest" if len(rows) < 400 else "hanning")
    shrink = min(1, 2.4 * figure.dpi / ax.get_window_extent().height)
    bar = figure.colorbar(image, ax=ax, extend="both", shrink=shrink, aspect=14, pad=0.02)
    bar.set_label("z-score" if value == "z" else style.effect_label(is_log))
    if np.isnan(shown).any():
        bar.set_label(f"{bar.ax.get_ylabel()}\n(grey: no estimate)")
    bar.outline.set_linewidth(0.5)
    ax.spines[:].set_visible(False)
    ax.tick_params(axis="x", rotation=90)
    # The names take room from the axes, so the second round has their true size.
    for _ in range(2):
        figure.draw_without_rendering()
        width, height = ax.get_window_extent().size * 72 / figure.dpi
        for axis, kind, places, strength, points in (
            (ax.xaxis, "gene", columns, squares.sum(axis=0), width),
            (ax.yaxis, "target", rows, squares.sum(axis=1), height),
        ):
            names = effects.shown(kind)
            is_whole = _name(axis, names[places], strength, points)
            part = f"{len(places):,}" + (f" of {len(names):,}" if len(places) < len(names) else "")
            axis.set_label_text(f"{kind.capitalize()}s ({part}{'' if is_whole else '; some are named'})")
    return ax
