"""P-values against what chance would give."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData

from .._questions._p_value_quantiles import minus_log10_p, null_band, quantiles
from .._results._stale import read_entry
from .._results._table import StoredEffects
from .._types import Floats, GroupNames, Indices, Names
from . import _style as style
from ._point_labels import label_points
from ._style import GREY, REFERENCE_LINE

_MOST_CLASSES = 6
#: A pair is named only if it is a discovery at this FDR.
_NAMED_FDR = 0.05


class _Tests(NamedTuple):
    """A class of pairs, which is drawn in one colour."""

    label: str
    z: Floats
    #: The rows of those to name, which are its most significant, in that order.
    named: pd.DataFrame


def _draw_qq(ax: Axes, effects: StoredEffects, classes: list[_Tests], remarks: list[str]) -> None:
    """Observed against uniform p-values for each class, over the null band of the largest."""
    ax.set(xlabel="Expected $-$log$_{10}$ p-value", ylabel="Observed $-$log$_{10}$ p-value")
    n_missing = sum(int(np.sum(~np.isfinite(tests.z))) for tests in classes)
    classes = [tests._replace(z=tests.z[np.isfinite(tests.z)]) for tests in classes]
    most_tests = max((len(tests.z) for tests in classes), default=0)
    if most_tests == 0:
        style.note(ax, "No pair has an estimate")
        return
    drawn = []
    named_points = []
    names: list[str] = []
    for tests, colour in zip(classes, style.PALETTE, strict=False):
        points = np.column_stack(quantiles(tests.z, effects.alternative))
        label = f"{tests.label} ({len(tests.z):,})"
        ax.scatter(points[:, 0], points[:, 1], s=10, c=colour, linewidths=0, label=label, zorder=2)
        drawn.append(points)
        named_points.append(points[: len(tests.named)])
        names += effects.pair_names(tests.named)
    band = null_band(most_tests)
    ax.plot(band.expected, band.expected, label="Null expectation", **REFERENCE_LINE)
    ax.fill_between(band.expected, band.high, band.low, color=GREY, alpha=0.4, linewidth=0, label="95% pointwise band")
    ax.set_xlim(left=0)
    style.significance_axis(ax, ax.dataLim.y1, with_room=bool(names))
    title = "\n".join(filter(None, [*remarks, style.left_out(n_missing, "without an estimate")]))
    style.legend_above(ax, ncols=2, title=title)
    if names:
        label_points(ax, np.vstack(named_points), names, avoid=np.vstack(drawn))


@style.figure
def qq(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    group: GroupNames = None,
    by: str | None = None,
    n_labels: int = 3,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """P-values against their distribution under no effect.

    Parameters
    ----------
    {any_effects}
    {selection}
    {group}
    by
        A column of the result with at most six values, such as `type`, whose groups are drawn apart.
    n_labels
        How many of the most significant pairs to name, if they are discoveries at FDR 0.05.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.qq(fitted, by="type")
    """
    effects = StoredEffects(mdata, key, group=group)
    strongest = effects.strongest(n_labels, gene, target)
    named = strongest[strongest["adj_p_value"] <= _NAMED_FDR]
    classes = _classes(effects, effects.positions(gene, target), by, named)
    ax = style.axes(ax, 4.4, 3.8)
    _draw_qq(ax, effects, classes, remarks=[style.literal(effects.in_group("")).removeprefix(", ")])
    return ax


def _classes(effects: StoredEffects, chosen: Indices | slice, by: str | None, named: pd.DataFrame) -> list[_Tests]:
    if by is None:
        return [_Tests("Pairs", effects.column("z")[chosen], named)]
    if by not in effects.table or effects.table[by].iloc[chosen].nunique() > _MOST_CLASSES:
        raise ValueError(f"`by` must be a column of listed pairs with at most six values, not {by!r}.")
    grouped = effects.table.iloc[chosen].groupby(by, observed=True)
    return [_Tests(style.literal(name), rows["z"].to_numpy(), named[named[by] == name]) for name, rows in grouped]


@style.figure
def calibration(
    mdata: MuData,
    key: str = "calibration_check",
    *,
    n_labels: int = 3,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """The QQ plot of `tl.calibration_check`'s negative controls, with their coverage and false discoveries.

    Parameters
    ----------
    {result}
    n_labels
        How many of the false discoveries to name.
    {ax}

    Examples
    --------
    >>> gs.tl.calibration_check(fitted)
    >>> ax = gs.pl.calibration(fitted)
    """
    summary = read_entry(mdata, key, "tl.calibration_check", needs="summary")["summary"]
    effects = StoredEffects(mdata, key)
    controls = effects.table.query("type == 'negative_control'")
    ax = style.axes(ax, 4.4, 3.8)
    lines = [
        f"Coverage of {1 - effects.params['alpha']:.0%} intervals: {summary['coverage']:.1%}",
        f"False discoveries at FDR {effects.params['fdr']:g}: {summary['false_discoveries']:,}",
    ]
    if "n_positive" in summary:
        lines.append(f"Positive controls detected: {summary['n_positive_found']:,} of {summary['n_positive']:,}")
    by_significance = np.argsort(-minus_log10_p(controls["z"].to_numpy(), effects.alternative), kind="stable")
    named = controls.iloc[by_significance[: min(n_labels, summary["false_discoveries"])]]
    _draw_qq(ax, effects, [_Tests("Negative controls", controls["z"].to_numpy(), named)], remarks=lines)
    return ax
