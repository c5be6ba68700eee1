"""Each pair's effect in one condition against that in another."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from mudata import MuData

from .._messages import check_probability, some
from .._results._by_pair import two_groups
from .._results._table import StoredEffects
from .._types import Floats, GroupNames, Indices, Marks, Names
from . import _style as style
from ._point_labels import label_points
from ._points import draw_points, visible
from ._style import BLUE, GREY, REFERENCE_LINE, VERMILION, ZERO_LINE

#: Up to this many pairs are all drawn, with their intervals.
_FEW_PAIRS = 60
#: Of more, a gene without a finding is drawn if its log fold changes have at most this error, since the noise of
#: faint genes would hide the rest. The most precise pairs are drawn in any case.
_MAX_ERROR = 0.25
_LEAST_SHOWN = 20
#: From this many pairs on, their points are drawn small.
_CROWDED = 300


@style.figure
def compare_groups(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    group: GroupNames = None,
    fdr: float = 0.05,
    n_labels: int = 5,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Each pair's effect in one group against that in another. Pairs on the diagonal have the same effect in both.

    Up to 60 pairs are drawn with their intervals. Of more, the genes that are too faint to show a difference are left
    out, unless they have a finding.

    Parameters
    ----------
    {any_effects}
    {selection}
    group
        The two groups, for the x and the y axis. It is needed if there are more, and the test is then of these two.
    fdr
        Pairs are coloured up to this adjusted p-value: for a difference, or else for an effect in either group.
    n_labels
        How many pairs to name: those that differ most clearly or, if none does, those with the clearest effects.
    {ax}

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, fitted.uns["pairs"], groupby="batch")
    >>> ax = gs.pl.compare_groups(fitted)
    """
    check_probability("fdr", fdr)
    effects = StoredEffects(mdata, key, group=group)
    if len(effects.groups) != 2:
        raise ValueError(f"This plot compares two groups, and not {some(effects.groups)}. Name two with `group=`.")
    positions, adj_p_difference = two_groups(effects, gene, target)
    differs = adj_p_difference <= fdr
    adj_p_effect = np.fmin(*effects.column("adj_p_value")[positions])
    has_effect = adj_p_effect <= fdr
    is_shown = _worth_showing(effects, positions, differs | has_effect)

    ax = style.axes(ax, 4.4, 4.9)
    # A single target, or else a single gene, is named once, on the x axis.
    symbol = effects.symbols.get(target, target) if isinstance(target, str) else None
    genes = effects.shown("gene")[slice(None) if gene is None else effects.find("gene", gene)]
    only_gene = genes[0] if len(genes) == 1 and not symbol else None
    _label_axes(ax, effects, positions[0], symbol, only_gene)
    if not is_shown.any():
        style.note(ax, "No pair has an estimate in both groups")
        return ax

    positions = positions[:, is_shown]
    differs, has_effect = differs[is_shown], has_effect[is_shown]
    points = _drawn(effects, "estimate", positions)
    in_view = points
    for rows, colour, label in (
        (~differs & ~has_effect, GREY, "Not significant"),
        (~differs & has_effect, BLUE, "Effect, no clear difference"),
        (differs, VERMILION, f"Differs at FDR {fdr:g}"),
    ):
        if not rows.any():
            continue
        if len(differs) <= _FEW_PAIRS:
            in_view = np.hstack([in_view, _draw_intervals(ax, effects, positions[:, rows], colour)])
        size = 7 if len(differs) >= _CROWDED and colour == GREY else 16
        draw_points(ax, points[0, rows], points[1, rows], size=size, colour=colour, label=label)
    _draw_diagonal(ax, in_view)
    style.legend_above(ax, ncols=2, title=style.left_out(int(np.sum(~is_shown)), "too imprecise"))

    evidence = (adj_p_difference if differs.any() else adj_p_effect)[is_shown]
    named = np.argsort(evidence, kind="stable")[: min(n_labels, int(np.sum(evidence <= fdr)))]
    if len(named):
        names = effects.pair_names(effects.at(positions[0, named]), with_group=False)
        if symbol:
            names = [name.removeprefix(f"{symbol} → ") for name in names]
        if only_gene:
            names = [name.partition(f" → {only_gene}")[0] for name in names]
        label_points(ax, points.T[named], names, avoid=points.T[visible(points[0], points[1], resolution=120)])
    return ax


def _drawn(effects: StoredEffects, name: str, positions: Indices) -> Floats:
    """A field of some pairs in the two groups, on the scale of the axes."""
    return style.on_scales(effects.column(name)[positions], effects.scales(positions[0]))


def _worth_showing(effects: StoredEffects, positions: Indices, has_finding: Marks) -> Marks:
    has_both = np.asarray(np.isfinite(effects.column("estimate")[positions]).all(axis=0))
    if has_both.sum() <= _FEW_PAIRS or effects.outcome != "gene" or not effects.on_log_link:
        return has_both
    error = np.nan_to_num(effects.column("std_error")[positions].max(axis=0), nan=np.inf)
    max_error = max(_MAX_ERROR, np.partition(error[has_both], _LEAST_SHOWN - 1)[_LEAST_SHOWN - 1])
    return has_both & (has_finding | (error <= max_error))


def _label_axes(ax: Axes, effects: StoredEffects, positions: Indices, target: str | None, gene: str | None) -> None:
    scale = style.scales_label(effects.scales(positions))
    subject = f" under {target}" if target else f", {gene}" if gene else ""
    x_group, y_group = (style.literal(f"{effects.params['groupby']}: {name}") for name in effects.groups)
    ax.set(xlabel=f"{scale}{style.literal(subject)}\n{x_group}", ylabel=f"{y_group}\n{scale}")


def _draw_intervals(ax: Axes, effects: StoredEffects, positions: Indices, colour: str) -> Floats:
    """A cross through each point. Returns the ends. An interval that is open is not drawn."""
    points, low, high = (_drawn(effects, name, positions) for name in ("estimate", "ci_low", "ci_high"))
    across = np.stack([(low[0], points[1]), (high[0], points[1])])
    upright = np.stack([(points[0], low[1]), (points[0], high[1])])
    segments = np.moveaxis(np.concatenate([across, upright], axis=2), 2, 0)
    ax.add_collection(LineCollection(list(segments), colors=colour, linewidths=0.7, alpha=0.4, zorder=0.5))
    return np.hstack([low, high])


def _draw_diagonal(ax: Axes, values: Floats) -> None:
    """Both axes get one range, which holds 0 and these values."""
    in_view = np.append(values[np.isfinite(values)], 0.0)
    margin = 0.08 * (np.ptp(in_view) or 1.0)
    limits = in_view.min() - margin, in_view.max() + margin
    ax.axhline(0, **ZERO_LINE)
    ax.axvline(0, **ZERO_LINE)
    ax.plot(limits, limits, label="Same effect", **REFERENCE_LINE)
    ax.set(xlim=limits, ylim=limits)
    ax.locator_params(nbins=5)
