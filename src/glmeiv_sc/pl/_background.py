"""Figures of guide background: the diagnostic, and the contamination experiment."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from mudata import MuData

from .. import get
from .._analysis._options import Options
from .._docs import with_shared_options
from .._engine._runner import Runner
from .._screen._storage import read_entry, read_params, restored
from ..tl._background import HARD_CALLS, JOINT_FIT, MAX_BIAS, diagnose
from . import _style as style
from ._style import METHODS, REFERENCE_LINE

_LEVEL = "Excess background contamination"


def _curve(ax: Axes, method: str, x: object, middle: object, low: object, high: object) -> None:
    label, colour, marker = METHODS[method]
    levels, *values = (np.asarray(column, float) for column in (x, middle, low, high))
    ax.fill_between(levels, values[1], values[2], color=colour, alpha=0.2, linewidth=0)
    ax.plot(levels, values[0], color=colour, marker=marker, markersize=4, label=label)


@with_shared_options
def rec(
    mdata: MuData,
    key: str = "contamination",
    *,
    gene: str | None = None,
    target: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The relative estimate change against contamination: its median and interquartile band over pairs.

    Parameters
    ----------
    {result}
    gene, target
        Either or both name one pair, whose mean fold change and mean interval are drawn instead.
    {ax}

    Examples
    --------
    >>> gs.tl.contamination(fitted, [("gene_0", "target_0")], n_rep=2)
    >>> ax = gs.pl.rec(fitted, gene="gene_0")
    """
    table = get.rec(mdata, key)
    for name, value in (("gene", gene), ("target", target)):
        table = table if value is None else table[table[name] == value]
    is_single, names = gene is not None or target is not None, set(style.pair_names(table))
    if is_single and len(names) != 1:
        raise KeyError(f"`gene` and `target` must name one pair of the result, and they match {len(names)}.")
    ax = style.axes(ax)
    for method, rows in table.groupby("method"):
        if is_single:
            _curve(
                ax, method, *(rows[name] for name in ("level", "fold_change", "fold_change_low", "fold_change_high"))
            )
        else:
            quartiles = rows.groupby("level")["rec"].quantile([0.5, 0.25, 0.75]).unstack()
            _curve(ax, method, quartiles.index, quartiles[0.5], quartiles[0.25], quartiles[0.75])
    if is_single:
        ax.axhline(table["raw_fold_change"].iloc[0], label="Raw data", **REFERENCE_LINE)
        ax.set(xlabel=_LEVEL, ylabel="Fold change")
        ax.set_title(names.pop(), size="medium")
    else:
        ax.axhline(0, **REFERENCE_LINE)
        ax.set(xlabel=_LEVEL, ylabel="Relative estimate change (REC)")
    style.legend(ax)
    return ax


@with_shared_options
def coverage(mdata: MuData, key: str = "contamination", *, ax: Axes | None = None) -> Axes:
    """How often intervals hold the raw-data estimate, against contamination, with a 95% band over pairs.

    Parameters
    ----------
    {result}
    {ax}

    Examples
    --------
    >>> gs.tl.contamination(fitted, [("gene_0", "target_0")], n_rep=2)
    >>> ax = gs.pl.coverage(fitted)
    """
    table, ax = get.rec(mdata, key), style.axes(ax)
    for method, rows in table.groupby("method"):
        levels = rows.groupby("level")["coverage"]
        mean, reach = levels.mean(), 1.96 * levels.sem()
        _curve(ax, method, mean.index, mean, (mean - reach).clip(0, 1), (mean + reach).clip(0, 1))
    ax.axhline(1 - read_params(read_entry(mdata, key))["alpha"], **REFERENCE_LINE)
    ax.set(xlabel=_LEVEL, ylabel="Coverage", ylim=(-0.03, 1.03))
    style.legend(ax)
    return ax


@with_shared_options
def background_diagnostic(mdata: MuData, key: str = "background_diagnostic", *, ax: Axes | None = None) -> Axes:
    """For each target, the share of an effect that hard calls would lose, against the guide background.

    Parameters
    ----------
    mdata
        A screen. Unless `tl.background_diagnostic` has been run, it is computed for this figure.
    key
        The result's name in `uns`.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.background_diagnostic(fitted)
    """
    if key == "background_diagnostic" and key not in mdata.uns:
        options = Options.stored(read_params(read_entry(mdata, "glmeiv")) if "glmeiv" in mdata.uns else {}, mdata)
        entry = diagnose(mdata, None, MAX_BIAS, options, Runner())
    else:
        entry = dict(read_entry(mdata, key, "tl.background_diagnostic"))
    table, ax = restored(entry["results"]), style.axes(ax)
    has_ratio = table["background"].notna().any()
    across = table["background"].clip(1e-6) if has_ratio else table["separation"]
    for advice, label, method in ((HARD_CALLS, "Hard calls will do", "mixture"), (JOINT_FIT, "Use GLM-EIV", "glmeiv")):
        rows, (_, colour, marker) = table["recommendation"] == advice, METHODS[method]
        if rows.any():
            label = f"{label} ({rows.sum():,})"
            ax.scatter(across[rows], table["relative_bias"][rows], 18, colour, marker=marker, linewidths=0, label=label)
    limit = read_params(entry)["max_bias"]
    ax.axhline(limit, **REFERENCE_LINE)
    if not style.note_if_empty(ax, across, "No guide's counts separate the cells") and has_ratio:
        style.plain_log_axis(ax, "x")
    label = "Background (unperturbed / perturbed mean)" if has_ratio else "Separation"
    ax.set(
        xlabel=label, ylabel="Effect lost by hard calls", ylim=np.array([-0.03, 1]) * max(1.3 * limit, ax.get_ylim()[1])
    )
    ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
    style.legend_above(ax)
    return ax
