"""The paper's model in plain NumPy, to read beside the paper. It fits nothing: the tests hold the kernels to it.

A cell is perturbed with probability π, unobserved. Given that, its gene count is negative binomial and its guide count
is Poisson, each with the mean exp(offset + covariates · coefficients + effect × perturbed).
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import expit

from .._statistics._record import LOGIT_PI
from .._types import Floats, Theta


class Observed(NamedTuple):
    """One modality: the paper's m for the gene, and its g for the guide."""

    y: Floats
    offset: Floats
    #: The NB size, which is taken as known here. None for a Poisson.
    size: float | None = None


class Terms(NamedTuple):
    """Each cell's log density, its gradient in the parameters, and minus its matrix of second derivatives."""

    log_density: Floats
    score: Floats
    curvature: Floats


def glm_terms(counts: Observed, design: Floats, coefficients: Floats) -> Terms:
    """The terms of one modality's GLM. The derivatives in the linear predictor are carried through the design."""
    y = counts.y
    size = counts.size
    mean = np.exp(counts.offset + design @ coefficients)
    if size is None:
        log_density = stats.poisson.logpmf(y, mean)
        score = y - mean
        curvature = mean
    else:
        log_density = stats.nbinom.logpmf(y, size, size / (size + mean))
        score = size * (y - mean) / (size + mean)
        curvature = size * mean * (size + y) / (size + mean) ** 2
    return Terms(
        log_density=log_density,
        score=score[:, None] * design,
        curvature=curvature[:, None, None] * design[:, :, None] * design[:, None, :],
    )


def complete_data(theta: Theta, gene: Observed, grna: Observed, covariates: Floats, perturbed: int) -> Terms:
    """The terms of the whole model, were every cell known to be perturbed (1) or not (0).

    `covariates` has the intercept. `theta` is the gene's coefficients and effect, the guide's, and the logit of π.
    """
    n_cells = len(covariates)
    design = np.column_stack([covariates, np.full(n_cells, perturbed)])
    gene_coefficients, grna_coefficients = np.split(theta[:LOGIT_PI], 2)
    pi = expit(theta[LOGIT_PI])

    of_gene = glm_terms(gene, design, gene_coefficients)
    of_grna = glm_terms(grna, design, grna_coefficients)
    curvatures = [block_diag(of_gene.curvature[i], of_grna.curvature[i], pi * (1 - pi)) for i in range(n_cells)]
    return Terms(
        log_density=of_gene.log_density + of_grna.log_density + np.log(pi if perturbed else 1 - pi),
        score=np.column_stack([of_gene.score, of_grna.score, np.full(n_cells, perturbed - pi)]),
        curvature=np.array(curvatures),
    )


def glmeiv(theta: Theta, gene: Observed, grna: Observed, covariates: Floats) -> tuple[float, Floats, Floats]:
    """The log-likelihood, each cell's posterior T, and Louis's observed information.

    That is the information that the cells would have if their states were known, less the variance of their scores
    that the doubt causes: Σ T(1 − T) d dᵀ, where d is a cell's score if perturbed less its score if not.
    """
    unperturbed = complete_data(theta, gene, grna, covariates, perturbed=0)
    perturbed = complete_data(theta, gene, grna, covariates, perturbed=1)
    log_likelihood = np.logaddexp(unperturbed.log_density, perturbed.log_density).sum()
    posterior = expit(perturbed.log_density - unperturbed.log_density)

    if_known = np.tensordot(posterior, perturbed.curvature, 1) + np.tensordot(1 - posterior, unperturbed.curvature, 1)
    difference = perturbed.score - unperturbed.score
    lost_to_doubt = (posterior * (1 - posterior) * difference.T) @ difference
    return float(log_likelihood), posterior, if_known - lost_to_doubt
