"""The two figures of the thresholding theory."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from .. import theory
from . import _style as style
from ._style import BLUE, DARK, GREEN, ORANGE, PURPLE, REFERENCE_LINE, SKY, VERMILION

_N_THRESHOLDS = 400
_CURVE_COLOURS = (VERMILION, GREEN, BLUE, ORANGE, PURPLE, SKY)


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
    ax = style.axes(ax, 4.8, 3.4)
    thresholds = np.linspace(-6, max(grna_effects) + 6, _N_THRESHOLDS)
    for grna_effect, colour in zip(grna_effects, cycle(_CURVE_COLOURS)):
        bias = theory.relative_bias(grna_effect, thresholds, pi=pi)
        ax.plot(thresholds, bias, color=colour, label=f"Guide effect {grna_effect:.3g}")
        bayes = theory.bayes_threshold(0.0, grna_effect, pi=pi)
        ax.plot(bayes, theory.relative_bias(grna_effect, bayes, pi=pi), "o", color=colour, markersize=5)
    ax.plot([], [], "o", color=DARK, markersize=5, label="Bayes threshold")
    ax.axhline(float(theory.limiting_bias(pi)), label="Limit as threshold → ∞", **REFERENCE_LINE)
    ax.set(xlabel="Threshold", ylabel="Relative bias", ylim=(0, 1))
    style.legend_above(ax, ncols=2)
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
    ax = style.axes(ax)
    thresholds = np.linspace(0, grna_effect + 5, _N_THRESHOLDS)
    error = theory.bias_variance(effect, grna_effect, thresholds, pi=pi, n_cells=n_cells)
    ax.plot(thresholds, error.mse, "-", color=DARK, linewidth=1.8, label="Mean squared error")
    ax.plot(thresholds, error.bias**2, "--", color=VERMILION, linewidth=1.8, label="Squared bias")
    ax.plot(thresholds, error.variance, ":", color=BLUE, linewidth=1.8, label="Variance")
    # The variance grows without bound, so the x axis ends where the error leaves the top.
    top = 1.3 * error.mse[0]
    right = thresholds[error.mse <= top][-1]
    ax.set(xlabel="Threshold", ylabel="Squared error of the estimate", ylim=(0, top), xlim=(0, right))
    style.legend_above(ax)
    return ax
