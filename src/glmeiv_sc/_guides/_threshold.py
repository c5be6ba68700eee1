"""The guide count above which a cell is more likely perturbed than not.

Each boundary is the count y at which π f(y; high) = (1 − π) f(y; low). There f is the family's density, `low` and
`high` are the means without the guide and with it, and π is the perturbed share of the cells.
"""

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
    family = modality.family
    if family.code == GENERAL:
        raise ValueError("A Bayes threshold needs the guide family 'poisson', 'nb' or 'gaussian'.")
    pi = 1 / (1 + np.exp(-theta[LOGIT_PI]))
    dispersion = np.exp(theta[modality.layout.dispersion])
    predictor = modality.predictor(theta)
    low = family.mean(predictor)
    high = family.mean(predictor + theta[modality.layout.effect])
    with np.errstate(all="ignore"):
        if family.code == POISSON:
            boundaries = poisson_boundary(low, high, pi)
        elif family.code == NB:
            boundaries = nb_boundary(low, high, pi, dispersion)
        else:
            boundaries = gaussian_boundary(low, high, pi, dispersion)
    threshold = float(np.median(boundaries))
    return max(threshold, np.finfo(float).tiny) if family.is_count else threshold
