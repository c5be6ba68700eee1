"""The two figures of the thresholding theory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .. import theory
from . import _style as style
from ._style import BLUE, DARK, GREEN, ORANGE, PURPLE, REFERENCE_LINE, SKY, VERMILION


@style.figure
def thresholding_bias(
    grna_effects: Sequence[float] = (0.5, theory.CRITICAL_GRNA_EFFECT, 2.5),
    *,
    pi: float = 0.5,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """The relative bias of thresholding against the threshold. Dots mark the Bayes thresholds.

    Parameters
    ----------
    grna_effects
        A curve is drawn for each.
    pi
        The perturbed share of cells, which is also the bias at an infinite threshold.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.thresholding_bias()
    """
    ax, thresholds = style.axes(ax, 4.8, 3.4), np.linspace(-6, max(grna_effects) + 6, 400)
    colours = (VERMILION, GREEN, BLUE, ORANGE, PURPLE, SKY)
    for k, effect in enumerate(grna_effects):
        bayes, colour = theory.bayes_threshold(0.0, effect, pi=pi), colours[k % len(colours)]
        ax.plot(
            thresholds,
            theory.relative_bias(effect, thresholds, pi=pi),
            color=colour,
            label=f"Guide effect {effect:.3g}",
        )
        ax.plot(bayes, theory.relative_bias(effect, bayes, pi=pi), "o", color=colour, markersize=5)
    ax.plot([], [], "o", color=DARK, markersize=5, label="Bayes threshold")
    ax.axhline(float(theory.limiting_bias(pi)), label="Limit for a very high threshold", **REFERENCE_LINE)
    ax.set(xlabel="Threshold", ylabel="Relative bias", ylim=(0, 1))
    style.legend_above(ax, 2)
    return ax


@style.figure
def bias_variance(
    *,
    effect: float = 1.0,
    grna_effect: float = 1.0,
    pi: float = 0.1,
    n_cells: int = 10_000,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Squared bias, variance and mean squared error of thresholding, against the threshold.

    Parameters
    ----------
    effect, grna_effect, pi, n_cells
        As in `theory.bias_variance`.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.bias_variance()
    """
    ax, thresholds = style.axes(ax), np.linspace(0, grna_effect + 5, 400)
    parts = theory.bias_variance(effect, grna_effect, thresholds, pi=pi, n_cells=n_cells)
    curves: list[Any] = [("Squared bias", parts.bias**2, VERMILION, "--"), ("Variance", parts.variance, BLUE, ":")]
    for label, values, colour, dashes in [("Mean squared error", parts.mse, DARK, "-"), *curves]:
        ax.plot(thresholds, values, dashes, color=colour, linewidth=1.8, label=label)
    top = 1.3 * parts.mse[0]
    ax.set(
        xlabel="Threshold",
        ylabel="Error of the estimate",
        ylim=(0, top),
        xlim=(0, thresholds[parts.variance <= top][-1]),
    )
    style.legend(ax, loc="upper center")
    return ax
