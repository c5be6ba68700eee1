"""The grid of one simulation study."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._messages import check_choice
from .._questions._summary_bands import margin_of_error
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
#: What an exact method would give. For the rejection rate, that is if there is no effect.
_NOMINAL = {"bias": 0.0, "coverage": 0.95, "rejection": 0.05}
_SHARES = ("coverage", "rejection", "failed")
_MAGNITUDES = ("mse", "time", "width")
#: In the order of drawing. The GLM-EIV solvers mostly coincide, so larger markers go underneath.
_MARKER_SIZES = {"accelerated_em": 6, "em": 5, "mixture": 4, "thresholding": 3.5, "glmeiv": 3}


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
    if not metrics:
        metrics = [metric for metric in _METRICS if metric != "failed" or table["n_failed"].any()]
    metrics = list(metrics)
    for metric in metrics:
        check_choice("metrics", metric, list(_METRICS))
    settings = list(table["panel"].unique())
    x_name = table["x_name"].iloc[0]
    x_label = x_name[0].upper() + x_name[1:]

    width = max(2.3, 5.2 / len(settings))
    height = max(1.55, 2.8 / len(metrics))
    panels = style.grid(ax, len(metrics), len(settings), width=width, height=height, sharex=True, sharey="row")
    for (row, column), panel in np.ndenumerate(panels):
        metric = metrics[row]
        setting = settings[column]
        _draw_metric(panel, table[table["panel"] == setting], metric)
        panel.set_ylabel(_METRICS[metric] if column == 0 else "")
        panel.set_title(setting if row == 0 else "", size="medium")
        panel.set_xlabel(x_label if row == len(metrics) - 1 else "")
    for (row, _), panel in np.ndenumerate(panels):
        if _needs_log_scale(table, metrics[row]):
            style.plain_log_axis(panel, "y")
        if x_name == "NB size":
            style.plain_log_axis(panel, "x")
    _draw_legend(panels, is_whole_figure=ax is None)
    return panels


def _needs_log_scale(table: pd.DataFrame, metric: str) -> bool:
    """Whether a positive metric spans more than a decade."""
    smallest = table[metric].min()
    return metric in _MAGNITUDES and smallest > 0 and table[metric].max() > 10 * smallest


def _draw_metric(panel: Axes, table: pd.DataFrame, metric: str) -> None:
    for method, marker_size in _MARKER_SIZES.items():
        rows = table[table["method"] == method]
        if rows.empty:
            continue
        look = METHODS[method]
        panel.errorbar(
            rows["x"],
            rows[metric],
            yerr=margin_of_error(rows[f"{metric}_se"].fillna(0)),
            label=look.label,
            color=look.colour,
            marker=look.marker,
            markersize=marker_size,
            markeredgewidth=0,
            linewidth=1,
        )
    if metric in _NOMINAL:
        panel.axhline(_NOMINAL[metric], label="Nominal value", **REFERENCE_LINE)
    if metric in _SHARES:
        panel.set_ylim(-0.06, 1.06)
        panel.yaxis.set_major_formatter(style.percent)
    panel.tick_params(labelsize="small")


def _draw_legend(panels: Any, *, is_whole_figure: bool) -> None:
    """One legend for all panels: above a figure that holds nothing else, and otherwise in the first panel."""
    entries: dict[str, Any] = {}
    for panel in panels.flat:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    first_panel = panels[0, 0]
    options: dict[str, Any] = {"handles": list(entries.values()), "labels": list(entries)}
    if is_whole_figure:
        _, n_settings = panels.shape
        first_panel.figure.legend(
            loc="outside upper center", ncols=3 if n_settings > 1 else 2, frameon=False, fontsize="small", **options
        )
    else:
        style.legend_above(first_panel, **options)
