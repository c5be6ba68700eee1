"""The guide count above which a cell is more likely perturbed than not."""

import numpy as np
from scipy.special import logit

from ..._types import Array
from .._solver._densities import GENERAL, NB, POISSON
from .._solver._modality import Modality


def poisson_boundary(low: Array, high: Array, pi: Array | float) -> Array:
    return (high - low - logit(pi)) / (np.log(high) - np.log(low))


def nb_boundary(low: Array, high: Array, pi: Array | float, size: Array | float) -> Array:
    shrinkage = np.log1p(high / size) - np.log1p(low / size)
    return (size * shrinkage - logit(pi)) / (np.log(high) - np.log(low) - shrinkage)


def gaussian_boundary(low: Array, high: Array, pi: Array | float, variance: Array | float) -> Array:
    return (low + high) / 2 - variance * logit(pi) / (high - low)


def bayes_threshold(modality: Modality, theta: Array) -> float:
    """The median over cells of the boundary under the mixture `theta`. A count threshold is above 0."""
    family, pi, dispersion = modality.family, 1 / (1 + np.exp(-theta[-1])), np.exp(theta[-2])
    if family.code == GENERAL:
        raise ValueError("A Bayes threshold needs the guide family 'poisson', 'nb' or 'gaussian'.")
    predictor = modality.predictor(theta)
    low, high = family.mean(predictor), family.mean(predictor + theta[modality.effect])
    with np.errstate(all="ignore"):
        if family.code == POISSON:
            boundaries = poisson_boundary(low, high, pi)
        else:
            boundaries = (nb_boundary if family.code == NB else gaussian_boundary)(low, high, pi, dispersion)
    threshold = float(np.median(boundaries))
    return max(threshold, np.finfo(float).tiny) if family.is_count else threshold
