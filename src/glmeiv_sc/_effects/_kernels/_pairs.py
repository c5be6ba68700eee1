"""From the compiled sums of some pairs to their results."""

import numpy as np

from ..._arrays import spans
from ..._runtime._lanes import WIDTH, aligned_zeros
from ..._types import Floats, Indices
from .. import _plain as plain
from .._plain import GeneFit, Maximum, NullSums
from . import _pair_sums as sums
from ._density import N_TABULATED, log_likelihoods
from ._gene_sums import Genes
from ._genes import GeneFits, Population, fill_means
from ._pair_sums import N_POOL, Answer, ControlSums, Responses, Settings, Summed
from ._propensity import Propensities

ALL_RESPOND = Responses(np.empty((0, WIDTH)), np.empty(0))


def sum_controls(population: Population, fits: GeneFits) -> Summed:
    n_blocks, p, n_batches = len(fits.genes.counts), population.cells.covariates.shape[1], population.n_batches
    if fits.lacks_means:
        controls = np.arange(population.n_controls, dtype=np.uint32)
        fill_means(population, fits.genes, fits.fit, dict.fromkeys(range(n_blocks), controls))
    shapes = (n_batches, N_POOL), (n_batches, p), (p,), (p,), (p, p)
    out = ControlSums(*(aligned_zeros(n_blocks, *shape, WIDTH) for shape in shapes))
    sums.control_sums(fits.genes, population.cells, population.n_controls, out)
    return Summed(fits.genes, out)


def complete_means(population: Population, fits: GeneFits, fitted: Propensities, jobs: Indices) -> None:
    """Faint genes get means only for these jobs' candidates. The jobs go by block."""
    if fits.lacks_means:
        (places, ends), (blocks, firsts) = spans(fitted.candidates.starts, jobs[:, 1]), np.unique(jobs[:, 0], True)
        cells = np.split(fitted.candidates.cells[places], ends[firsts[1:]])
        fill_means(population, fits.genes, fits.fit, dict(zip(blocks, cells, strict=False)))


def answer(
    blocks: Summed, fitted: Propensities, jobs: Indices, how: Settings, keep_posteriors: bool, responses: Responses
) -> tuple[Answer, Floats]:
    """Each field as jobs × lanes, and the jobs' candidates × lanes. Fields mean nothing without an estimate."""
    n_posteriors = np.diff(fitted.candidates.starts)[jobs[:, 1]].sum() if keep_posteriors else 0
    out = np.empty((len(Answer._fields), len(jobs), WIDTH)), np.zeros((n_posteriors, WIDTH), np.float32)
    sums.answer_pairs(blocks, fitted, jobs, responses, how, out)
    found = Answer(*out[0])
    with np.errstate(all="ignore"):
        plain.allow_for_no_umis(found.z.ravel(), found.expected_cells.ravel())
        if how.errors == plain.OWN:
            plain.follow_the_test(found.estimate, found.ci_low, found.ci_high, found.z, how.quantile)
    return found, out[1]


def rough_folds(blocks: Summed, fitted: Propensities, jobs: Indices) -> tuple[Floats, Floats]:
    """Fold changes with the weights of no effect, and the errors that they would have without one."""
    out = np.empty((len(Maximum._fields), len(jobs), WIDTH))
    sums.first_steps(blocks, fitted, jobs, out)
    found = Maximum(*out)
    with np.errstate(all="ignore"):
        variance = found.carriers_variance / found.controls + found.controls_variance
        return found.carriers / found.controls, np.sqrt(variance * np.maximum(found.controls_spread, 1))


def pair_likelihoods(genes: Genes, n_controls: int, fitted: Propensities, jobs: Indices, found: Answer) -> Floats:
    levels, out = np.stack([found.carriers, found.controls], axis=1), np.empty((len(jobs), WIDTH))
    log_likelihoods(genes, n_controls, fitted, jobs, levels, aligned_zeros(N_TABULATED + 1, WIDTH), out)
    return out


def coefficient_variances(fit: GeneFit, found: NullSums, ridge: Floats, origin: Floats) -> Floats:
    """Genes × the first batch's log level at the covariates' `origin`, the others' against it, slopes and log size."""
    weight = found.weight + 0.5
    centres, slopes = (
        found.location / weight[..., None],
        np.linalg.inv(plain.slope_information(found, ridge)),
    )
    apart = np.concatenate([centres[:, :1] - origin, centres[:, 1:] - centres[:, :1]], axis=1)
    levels = 1 / weight[:, :1] + (np.arange(weight.shape[1]) > 0) / weight + (apart @ slopes * apart).sum(axis=2)
    size = (2 + 6 * fit.dispersion) / (found.weight_square.sum(axis=1) * fit.dispersion**2 + 1e-100)
    return np.c_[levels, np.diagonal(slopes, 0, 1, 2), size]
