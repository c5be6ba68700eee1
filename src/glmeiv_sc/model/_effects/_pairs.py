"""From the compiled sums of some pairs to their results."""

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import spans
from ..._types import Array, Floats, Indices
from .. import _plain_default as plain
from .. import _rules as rules
from .._numerics._lanes import WIDTH, aligned_zeros
from .._plain_default import GeneFit, Maximum, NullSums, Score
from .._saddlepoint import Pool
from .._status import Status
from . import _pair_sums as sums
from ._density import N_TABULATED, log_likelihoods
from ._gene_sums import Genes
from ._genes import GeneFits, Population, fill_means
from ._pair_sums import N_POOL, ControlSums, PairSums, Responses
from ._propensity import Propensities
from ._tail import compiled_tail

ALL_RESPOND = Responses(np.empty((0, WIDTH)), np.empty(0))


class Settings(NamedTuple):
    #: The normal quantile of the intervals.
    quantile: float
    #: As in `interval`.
    errors: str
    #: As in `unmix`.
    diluted: float = 0.0


def sum_controls(population: Population, fits: GeneFits) -> ControlSums:
    n_blocks, p, n_batches = len(fits.genes.counts), population.cells.covariates.shape[1], population.n_batches
    if fits.lacks_means:
        controls = np.arange(population.n_controls, dtype=np.uint32)
        fill_means(population, fits.genes, fits.fit, dict.fromkeys(range(n_blocks), controls))
    shapes = (n_batches, N_POOL), (n_batches, p), (p,), (p,), (p, p)
    out = ControlSums(*(aligned_zeros(n_blocks, *shape, WIDTH) for shape in shapes))
    sums.control_sums(fits.genes, population.cells, population.n_controls, out)
    return out


def complete_means(population: Population, fits: GeneFits, fitted: Propensities, jobs: Indices) -> None:
    """Faint genes get means only for these jobs' candidates. The jobs go by block."""
    if fits.lacks_means:
        (places, ends), (blocks, firsts) = spans(fitted.candidates.starts, jobs[:, 1]), np.unique(jobs[:, 0], True)
        cells = np.split(fitted.candidates.cells[places], ends[firsts[1:]])
        fill_means(population, fits.genes, fits.fit, dict(zip(blocks, cells, strict=False)))


def sum_pairs(
    genes: Genes,
    controls: ControlSums,
    fitted: Propensities,
    jobs: Indices,
    keep_posteriors: bool = False,
    responses: Responses = ALL_RESPOND,
) -> PairSums:
    """`jobs` has a row for each block and target."""
    pool, score, maximum = (np.empty((len(kind._fields), len(jobs), WIDTH)) for kind in (Pool, Score, Maximum))
    n_posteriors = np.diff(fitted.candidates.starts)[jobs[:, 1]].sum() if keep_posteriors else 0
    posteriors = np.zeros((n_posteriors, WIDTH), np.float32)
    out = PairSums(pool, score, maximum, np.empty((len(jobs), WIDTH)), posteriors)
    sums.pair_sums(genes, controls, fitted, jobs, responses, out)
    return out


def by_pair(kind: Any, values: Floats) -> Any:
    """A record with a value for every lane of every job."""
    return kind(*values.reshape(len(values), -1))


def rough_folds(genes: Genes, controls: ControlSums, fitted: Propensities, jobs: Indices) -> tuple[Floats, Floats]:
    """Fold changes with the weights of no effect, and the errors that they would have without one."""
    out = np.empty((len(Maximum._fields), len(jobs), WIDTH))
    sums.first_steps(genes, controls, fitted, jobs, out)
    found = Maximum(*out)
    with np.errstate(all="ignore"):
        variance = found.carriers_variance / found.controls + found.controls_variance
        return found.carriers / found.controls, np.sqrt(variance * np.maximum(found.controls_spread, 1))


def _null_error(pool: Pool, score: Score) -> Floats:
    """The estimate's error if there is no effect."""
    return np.sqrt(pool.weight / (score.square * (pool.weight + pool.first)))


def answer(
    found: PairSums, fitted: Propensities, targets: Indices, missed: Floats, settings: Settings
) -> dict[str, Array]:
    """The results' fields, for every lane of every job. Where the status gives no estimate they mean nothing."""
    control_step, leverage, missed = (
        own[targets].repeat(WIDTH) for own in (fitted.control_step, fitted.leverage, missed)
    )
    pool, score, maximum = by_pair(Pool, found.pool), by_pair(Score, found.score), by_pair(Maximum, found.maximum)
    with np.errstate(all="ignore"):
        named = plain.interval(score, maximum, leverage, settings.quantile, settings.errors)
        plain.unmix(named, missed, settings.diluted)
        named["z"] = plain.test(pool, score, maximum, control_step, leverage, compiled_tail)
        named |= {"null_error": _null_error(pool, score), "n_perturbed": maximum.n_perturbed}
        # The later in this list, the more it says.
        for status, marks in (
            (Status.NOT_CONVERGED, (found.n_iter.ravel() < 0) & (named["status"] == Status.OK)),
            (Status.FAILED, ~np.isfinite(named["z"] + named["estimate"] + named["std_error"])),
            (Status.UNINFORMATIVE, (score.seen <= 0) & (plain.expected_cells(pool, score) < rules.NEXT_TO_NONE)),
            (Status.NO_CONTROLS, ~(score.own_1 > 1e-6 * pool.weight / pool.n)),
            (Status.SILENT_GENE, pool.detected < 1e-9),
        ):
            named["status"][marks] = status
    return named | {"n_iter": np.abs(found.n_iter.ravel())}


def pair_likelihoods(genes: Genes, n_controls: int, fitted: Propensities, jobs: Indices, found: Maximum) -> Floats:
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
