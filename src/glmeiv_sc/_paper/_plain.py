"""The paper's model in plain NumPy, to read beside it. Nothing is fitted with it: the tests hold the kernels to it.

A cell is perturbed with probability π, unobserved. Given that, its gene count is negative binomial and its guide count
is Poisson, each with the mean exp(offset + covariates · coefficients + effect × perturbed).
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import expit

from .._types import Floats, Theta


class Observed(NamedTuple):
    """One modality: the paper's m for the gene, and its g for the guide."""

    y: Floats
    offset: Floats
    #: The NB size, which is taken as known here. None for a Poisson.
    size: float | None = None


def glm_terms(counts: Observed, design: Floats, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
    """Each cell's log density, its gradient in the coefficients, and minus its second derivative."""
    y, size, mean = counts.y, counts.size, np.exp(counts.offset + design @ coefficients)
    if size is None:
        density, score, curvature = stats.poisson.logpmf(y, mean), y - mean, mean
    else:
        density = stats.nbinom.logpmf(y, size, size / (size + mean))
        score, curvature = size * (y - mean) / (size + mean), size * mean * (size + y) / (size + mean) ** 2
    return density, score[:, None] * design, curvature[:, None, None] * design[:, :, None] * design[:, None, :]


def complete_data(theta: Theta, gene: Observed, grna: Observed, covariates: Floats, perturbed: int) -> list[Floats]:
    """The same three for the whole model, were every cell known to be perturbed (1) or not (0).

    `covariates` has the intercept. `theta` is the gene's coefficients and effect, the guide's, and the logit of π.
    """
    design, pi = np.column_stack([covariates, np.full(len(covariates), perturbed)]), expit(theta[-1])
    of_gene, of_grna = (glm_terms(own, design, b) for own, b in zip((gene, grna), np.split(theta[:-1], 2), strict=True))
    return [
        of_gene[0] + of_grna[0] + np.log(pi if perturbed else 1 - pi),
        np.column_stack([of_gene[1], of_grna[1], np.full(len(design), perturbed - pi)]),
        np.array([block_diag(a, b, pi * (1 - pi)) for a, b in zip(of_gene[2], of_grna[2], strict=True)]),
    ]


def glmeiv(theta: Theta, gene: Observed, grna: Observed, covariates: Floats) -> tuple[float, Floats, Floats]:
    """The log-likelihood, each cell's posterior, and Louis's observed information."""
    (l0, s0, c0), (l1, s1, c1) = (complete_data(theta, gene, grna, covariates, perturbed) for perturbed in (0, 1))
    posterior = expit(l1 - l0)
    if_known = np.tensordot(posterior, c1, 1) + np.tensordot(1 - posterior, c0, 1)
    lost_to_doubt = (posterior * (1 - posterior) * (s1 - s0).T) @ (s1 - s0)
    return float(np.logaddexp(l0, l1).sum()), posterior, if_known - lost_to_doubt
