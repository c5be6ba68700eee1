"""P-values against what chance would give."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from mudata import MuData
from scipy import stats
from scipy.special import log_ndtr

from .._results._stale import read_entry
from .._results._table import StoredEffects
from .._statistics._significance import signed
from .._types import Floats, Names
from . import _style as style
from ._style import BLUE, GREY, REFERENCE_LINE


def minus_log10_p(z: Floats, alternative: str) -> Any:
    """From z, since p-values below 1e-308 round to zero."""
    return -(log_ndtr(-signed(z, alternative)) + np.log(2) * (alternative == "two-sided")) / np.log(10)


def _draw_qq(ax: Axes, groups: list[tuple[str, Floats, str]], alternative: str) -> Axes:
    """Observed against uniform p-values for each (label, z, colour), over the band of the largest group."""
    n = max((len(z) for _, z, _ in groups), default=0)
    ax.set(xlabel="Expected $-$log$_{10}$ p-value", ylabel="Observed $-$log$_{10}$ p-value")
    if style.note_if_empty(ax, np.ones(min(n, 1)), "No pair has an estimate"):
        return ax
    for label, z, colour in groups:
        # The crowd near the origin is thinned, which no eye can tell.
        shown = np.unique(np.geomspace(1, max(len(z), 1), 2000).round()).astype(int)[: len(z)]
        up = minus_log10_p(z[np.argsort(-signed(z, alternative))[shown - 1]], alternative)
        ax.scatter(
            -np.log10(shown / (len(z) + 1)), up, 10, colour, linewidths=0, label=f"{label} ({len(z):,})", zorder=2
        )
    ranks = np.unique(np.geomspace(1, n, 200).round())
    expected = -np.log10(ranks / (n + 1))
    band = (-np.log10(stats.beta.ppf(level, ranks, n + 1 - ranks)) for level in (0.025, 0.975))
    ax.plot(expected, expected, label="Expected with no effect", **REFERENCE_LINE)
    ax.fill_between(expected, *band, color=GREY, alpha=0.4, linewidth=0, label="Its 95% range")
    ax.set_xlim(left=0)
    style.significance_axis(ax, ax.dataLim.y1, ax.get_ylabel())
    style.legend_above(ax, 2)
    return ax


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
    chosen = effects.positions(gene, target)
    parts = [("Pairs", effects.column("z")[chosen])]
    if by is not None:
        if by not in effects.table or (table := effects.table.iloc[chosen])[by].nunique() > 6:
            raise ValueError(f"`by` must be a column of listed pairs with at most six values, not {by!r}.")
        parts = [(style.literal(name), rows["z"].to_numpy()) for name, rows in table.groupby(by, observed=True)]
    groups = [(name, z[np.isfinite(z)], colour) for (name, z), colour in zip(parts, style.PALETTE, strict=False)]
    return _draw_qq(style.axes(ax, 4.4, 3.8), groups, effects.alternative)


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
    summary, effects = (
        read_entry(mdata, key, "tl.calibration_check", needs="summary")["summary"],
        StoredEffects(mdata, key),
    )
    z = effects.table.query("type == 'negative_control'")["z"].dropna().to_numpy()
    ax = _draw_qq(style.axes(ax, 4.4, 3.8), [("Negative controls", z, BLUE)], effects.alternative)
    lines = [
        f"{1 - effects.params['alpha']:.0%} intervals cover {summary['coverage']:.1%}",
        f"False discoveries at FDR {effects.params['fdr']:g}: {summary['false_discoveries']:,}",
    ]
    if "n_positive" in summary:
        lines.append(f"Positive controls found: {summary['n_positive_found']:,} of {summary['n_positive']:,}")
    ax.text(0.03, 0.97, "\n".join(lines), transform=ax.transAxes, va="top", size=8)
    return ax
