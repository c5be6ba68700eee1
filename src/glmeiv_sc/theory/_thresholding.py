"""The bias and variance of a thresholded estimate, and the threshold that calls the fewest cells wrongly."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_ndtr, logit, ndtr, ndtri

from .._guides._threshold import gaussian_boundary, nb_boundary, poisson_boundary
from .._messages import check_choice
from .._types import Floats

#: At `pi` = 1/2, a huge threshold is less biased than the Bayes threshold when the guide effect is below this.
CRITICAL_GRNA_EFFECT = float(2 * ndtri(0.75))


def _probability(pi: ArrayLike) -> Floats:
    values = np.asarray(pi, float)
    if not ((values > 0) & (values < 1)).all():
        raise ValueError("`pi` must lie strictly between 0 and 1.")
    return values


def _perturbed_share(margin: Floats, shift: ArrayLike, pi: Floats) -> Floats:
    """P(p = 1 | noise ≥ -(margin + shift × p)), in logs so that far tails keep their precision."""
    return expit(logit(pi) + log_ndtr(np.add(margin, shift)) - log_ndtr(margin))


def attenuation(
    grna_effect: ArrayLike, threshold: ArrayLike, *, pi: ArrayLike = 0.5, grna_intercept: ArrayLike = 0.0
) -> Floats:
    """The factor by which thresholding shrinks the gene effect, as the number of cells grows.

    It is the perturbed share of the called cells, less that of the other cells.

    Examples
    --------
    >>> round(float(gs.theory.attenuation(2.0, 1.0)), 3)
    0.683
    """
    margin = np.subtract(grna_intercept, threshold, dtype=float)
    prior = _probability(pi)
    among_called = _perturbed_share(margin, grna_effect, prior)
    among_others = _perturbed_share(-margin, np.negative(grna_effect), prior)
    return among_called - among_others


def relative_bias(
    grna_effect: ArrayLike, threshold: ArrayLike, *, pi: ArrayLike = 0.5, grna_intercept: ArrayLike = 0.0
) -> Floats:
    """The share of the gene effect that thresholding loses: 1 - `attenuation`.

    Examples
    --------
    >>> round(float(gs.theory.relative_bias(2.0, 1.0)), 3)
    0.317
    """
    return 1 - attenuation(grna_effect, threshold, pi=pi, grna_intercept=grna_intercept)


def limiting_bias(pi: ArrayLike = 0.5, *, side: Literal["high", "low"] = "high") -> Floats:
    """The relative bias as the threshold goes to +∞ (`pi`) or to -∞ (1 - `pi`), for a positive guide effect.

    Examples
    --------
    >>> float(gs.theory.limiting_bias(0.1))
    0.1
    """
    check_choice("side", side, ("high", "low"))
    return _probability(pi) if side == "high" else 1 - _probability(pi)


class BiasVariance(NamedTuple):
    """The estimator's large-sample behaviour."""

    #: What it converges to.
    limit: Floats
    #: `limit` less the true effect.
    bias: Floats
    variance: Floats
    mse: Floats


def bias_variance(
    effect: ArrayLike, grna_effect: ArrayLike, threshold: ArrayLike, *, pi: ArrayLike = 0.5, n_cells: ArrayLike = 1
) -> BiasVariance:
    """Bias and variance of the thresholded estimate in the model without intercepts.

    The estimate is then the mean gene value of the called cells.

    Examples
    --------
    >>> low, high = (gs.theory.bias_variance(1.0, 1.0, c, pi=0.1) for c in (0.5, 3.0))
    >>> bool(abs(high.bias) < abs(low.bias) and high.variance > low.variance)
    True
    """
    true_effect = np.asarray(effect, float)
    margin = np.negative(threshold, dtype=float)
    prior = _probability(pi)
    called_share = prior * ndtr(margin + grna_effect) + (1 - prior) * ndtr(margin)
    # The called cells are a mixture, in which this share is perturbed.
    purity = _perturbed_share(margin, grna_effect, prior)
    cell_variance = 1 + true_effect**2 * purity * (1 - purity)
    bias = true_effect * (purity - 1)
    variance = cell_variance / (called_share * np.asarray(n_cells))
    return BiasVariance(limit=true_effect * purity, bias=bias, variance=variance, mse=bias**2 + variance)


def bayes_threshold(
    unperturbed_mean: ArrayLike,
    perturbed_mean: ArrayLike,
    *,
    pi: ArrayLike = 0.5,
    family: Literal["gaussian", "poisson", "nb"] = "gaussian",
    nb_size: ArrayLike | None = None,
    variance: ArrayLike = 1.0,
) -> Floats:
    """The guide value above which a cell is more likely perturbed than not.

    Examples
    --------
    >>> round(float(gs.theory.bayes_threshold(0.01, 20.0, pi=0.004, family="poisson")), 2)
    3.36
    """
    check_choice("family", family, ("gaussian", "poisson", "nb"))
    low = np.asarray(unperturbed_mean, float)
    high = np.asarray(perturbed_mean, float)
    prior = _probability(pi)
    if not (low < high).all() or (family != "gaussian" and not (low > 0).all()):
        raise ValueError("The perturbed mean must be above the unperturbed one, and means of counts must be above 0.")
    if (family == "nb") != (nb_size is not None):
        raise ValueError("`nb_size` is required with family='nb', and does not apply to the other families.")
    if family == "gaussian":
        return gaussian_boundary(low, high, prior, np.asarray(variance, float))
    if family == "poisson":
        return poisson_boundary(low, high, prior)
    return nb_boundary(low, high, prior, np.asarray(nb_size, float))
