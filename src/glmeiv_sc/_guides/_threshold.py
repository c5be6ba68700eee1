"""The guide count above which a cell is more likely perturbed than not."""

import numpy as np
from scipy.special import logit

from .._statistics._families import GENERAL, NB, POISSON
from .._statistics._record import LOGIT_PI
from .._statistics._solver._modality import Modality
from .._types import Floats, Theta


def poisson_boundary(low: Floats, high: Floats, pi: Floats | float) -> Floats:
    return (high - low - logit(pi)) / (np.log(high) - np.log(low))


def nb_boundary(low: Floats, high: Floats, pi: Floats | float, size: Floats | float) -> Floats:
    shrinkage = np.log1p(high / size) - np.log1p(low / size)
    return (size * shrinkage - logit(pi)) / (np.log(high) - np.log(low) - shrinkage)


def gaussian_boundary(low: Floats, high: Floats, pi: Floats | float, variance: Floats | float) -> Floats:
    return (low + high) / 2 - variance * logit(pi) / (high - low)


def bayes_threshold(modality: Modality, theta: Theta) -> float:
    """The median over cells of the boundary under the mixture `theta`. A count threshold is above 0."""
    family, layout = modality.family, modality.layout
    pi, dispersion = 1 / (1 + np.exp(-theta[LOGIT_PI])), np.exp(theta[layout.dispersion])
    if family.code == GENERAL:
        raise ValueError("A Bayes threshold needs the guide family 'poisson', 'nb' or 'gaussian'.")
    predictor = modality.predictor(theta)
    low, high = family.mean(predictor), family.mean(predictor + theta[layout.effect])
    with np.errstate(all="ignore"):
        if family.code == POISSON:
            boundaries = poisson_boundary(low, high, pi)
        else:
            boundaries = (nb_boundary if family.code == NB else gaussian_boundary)(low, high, pi, dispersion)
    threshold = float(np.median(boundaries))
    return max(threshold, np.finfo(float).tiny) if family.is_count else threshold
