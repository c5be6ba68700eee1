"""The grid of one simulation study."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._messages import check_choice
from . import _style as style
from ._style import METHODS, REFERENCE_LINE

_METRICS = {
    "bias": "Bias",
    "mse": "Squared error",
    "coverage": "Coverage",
    "width": "Interval width",
    "rejection": "Rejection rate",
    "time": "Time (s)",
    "failed": "Failed fits",
}
_TARGETS = {"bias": 0.0, "coverage": 0.95, "rejection": 0.05}


@style.figure
def study(
    summary: pd.DataFrame,
    *,
    metrics: Sequence[str] | None = None,
    ax: Any = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Any:
    """A study's results: a row per metric and a column per setting, with 95% Monte Carlo error bars.

    Parameters
    ----------
    summary
        The result of `studies.run`.
    metrics
        Any of `bias`, `mse`, `coverage`, `width`, `rejection`, `time` and `failed`. By default all, and
        `failed` only if any fit failed.
    ax
        An array of axes, metrics × settings. By default, those of a new figure.
    save, show
        As in the other plots.

    Examples
    --------
    >>> axes = gs.pl.study(gs.studies.run(2, n_cells=1000, n_rep=3), metrics=["bias", "coverage"])
    """
    if summary["study"].nunique() != 1:
        raise ValueError("`summary` must hold exactly one study.")
    table = summary.assign(failed=summary["n_failed"] / summary["n_rep"], failed_se=0.0)
    metrics = list(metrics or (name for name in _METRICS if name != "failed" or table["n_failed"].any()))
    for metric in metrics:
        check_choice("metrics", metric, list(_METRICS))
    panels, x_name = list(table["panel"].unique()), table["x_name"].iloc[0]
    axes = style.grid(ax, len(metrics), len(panels), max(2.3, 5.2 / len(panels)), 1.55, sharex=True, sharey="row")
    on_log = set()
    for (row, column), panel in np.ndenumerate(axes):
        metric, own = metrics[row], table[table["panel"] == panels[column]]
        # The GLM-EIV solvers mostly coincide, so larger markers go underneath.
        for method, size in (("accelerated_em", 6), ("em", 5), ("mixture", 4), ("thresholding", 3.5), ("glmeiv", 3)):
            if len(rows := own[own["method"] == method]):
                label, colour, marker = METHODS[method]
                look = {"color": colour, "marker": marker, "markersize": size, "linewidth": 1, "markeredgewidth": 0}
                panel.errorbar(rows["x"], rows[metric], 1.96 * rows[f"{metric}_se"].fillna(0), label=label, **look)
        if metric in _TARGETS:
            panel.axhline(_TARGETS[metric], label="Ideal (for rejection: if no effect)", **REFERENCE_LINE)
        if metric in ("mse", "time", "width") and table[metric].max() > 10 * table[metric].min() > 0:
            panel.set_yscale("log")
            on_log.add(row)
        if metric in ("coverage", "rejection", "failed"):
            panel.set_ylim(-0.06, 1.06)
            panel.yaxis.set_major_formatter(style.percent)
        panel.tick_params(labelsize=8)
        panel.set_ylabel("" if column else _METRICS[metric], size=9)
        panel.set_title("" if row else panels[column], size=10)
        panel.set_xlabel(x_name[0].upper() + x_name[1:] if row == len(metrics) - 1 else "", size=9)
    for row in on_log:
        style.plain_log_axis(axes[row, 0], "y")
    if x_name == "NB size":
        style.plain_log_axis(axes[0, 0], "x")
    handles = {
        label: handle for panel in axes.flat for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    place = {"loc": "outside upper center", "ncols": 3 if len(panels) > 1 else 2} if ax is None else {}
    (axes[0, 0].figure if ax is None else axes[0, 0]).legend(
        handles.values(), handles, frameon=False, fontsize=8, **place
    )
    return axes
