"""P-values against what chance would give."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from mudata import MuData

from .._questions._p_value_quantiles import null_band, quantiles
from .._results._stale import read_entry
from .._results._table import StoredEffects
from .._types import Floats, Indices, Names
from . import _style as style
from ._style import GREY, REFERENCE_LINE

_MOST_CLASSES = 6


class _Tests(NamedTuple):
    """A class of pairs, which is drawn in one colour."""

    label: str
    z: Floats


def _draw_qq(ax: Axes, classes: list[_Tests], alternative: str) -> None:
    """Observed against uniform p-values for each class, over the null band of the largest."""
    ax.set(xlabel="Expected $-$log$_{10}$ p-value", ylabel="Observed $-$log$_{10}$ p-value")
    classes = [_Tests(label, z[np.isfinite(z)]) for label, z in classes]
    most_tests = max((len(tests.z) for tests in classes), default=0)
    if most_tests == 0:
        style.note(ax, "No pair has an estimate")
        return
    for tests, colour in zip(classes, style.PALETTE, strict=False):
        points = quantiles(tests.z, alternative)
        label = f"{tests.label} ({len(tests.z):,})"
        ax.scatter(points.expected, points.observed, s=10, c=colour, linewidths=0, label=label, zorder=2)
    band = null_band(most_tests)
    ax.plot(band.expected, band.expected, label="Null expectation", **REFERENCE_LINE)
    ax.fill_between(band.expected, band.high, band.low, color=GREY, alpha=0.4, linewidth=0, label="95% pointwise band")
    ax.set_xlim(left=0)
    style.significance_axis(ax, ax.dataLim.y1)
    style.legend_above(ax, ncols=2)


@style.figure
def qq(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: Names = None,
    target: Names = None,
    by: str | None = None,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """P-values against their distribution under no effect.

    Parameters
    ----------
    {result}
    {selection}
    by
        A column of the result with at most six values, such as `type`, whose groups are drawn apart.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.qq(fitted, by="type")
    """
    effects = StoredEffects(mdata, key)
    classes = _classes(effects, effects.positions(gene, target), by)
    ax = style.axes(ax, 4.4, 3.8)
    _draw_qq(ax, classes, effects.alternative)
    return ax


def _classes(effects: StoredEffects, chosen: Indices | slice, by: str | None) -> list[_Tests]:
    if by is None:
        return [_Tests("Pairs", effects.column("z")[chosen])]
    if by not in effects.table or effects.table[by].iloc[chosen].nunique() > _MOST_CLASSES:
        raise ValueError(f"`by` must be a column of listed pairs with at most six values, not {by!r}.")
    grouped = effects.table.iloc[chosen].groupby(by, observed=True)
    return [_Tests(style.literal(name), rows["z"].to_numpy()) for name, rows in grouped]


@style.figure
def calibration(
    mdata: MuData,
    key: str = "calibration_check",
    *,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """The QQ plot of `tl.calibration_check`'s negative controls, with their coverage and false discoveries.

    Parameters
    ----------
    {result}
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
    _draw_qq(ax, [_Tests("Negative controls", controls["z"].to_numpy())], effects.alternative)
    lines = [
        f"Coverage of {1 - effects.params['alpha']:.0%} intervals: {summary['coverage']:.1%}",
        f"False discoveries at FDR {effects.params['fdr']:g}: {summary['false_discoveries']:,}",
    ]
    if "n_positive" in summary:
        lines.append(f"Positive controls detected: {summary['n_positive_found']:,} of {summary['n_positive']:,}")
    ax.text(0.03, 0.97, "\n".join(lines), transform=ax.transAxes, va="top", size=8)
    return ax
