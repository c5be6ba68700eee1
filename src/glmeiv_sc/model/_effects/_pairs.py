"""From the compiled sums of some pairs to their results."""

from typing import NamedTuple, TypeVar

import numpy as np

from ..._types import Array, Floats, Indices
from .. import _plain_default as plain
from .. import _rules as rules
from .._numerics._lanes import WIDTH, aligned_zeros
from .._plain_default import Cells, GeneFit, Maximum, NullSums, Pool, Score
from .._status import Status
from . import _pair_sums as sums
from ._density import N_TABULATED, log_likelihoods
from ._genes import Genes
from ._pair_sums import N_MAXIMUM, N_POOL, N_SCORE, ControlSums, Responses
from ._propensity import Propensities

ALL_RESPOND = Responses(np.empty((0, WIDTH)), np.empty(0))
Record = TypeVar("Record", Pool, Score, Maximum)


class PairSums(NamedTuple):
    """Each field has a value for every lane of every job."""

    pool: Pool
    score: Score
    solution: Maximum
    #: The jobs' candidates × lanes, if they were asked for.
    posteriors: Floats


class Settings(NamedTuple):
    #: The normal quantile of the intervals.
    quantile: float
    #: As in `interval`.
    errors: str
    #: As in `unmix`.
    diluted: float = 0.0


def sum_controls(genes: Genes, cells: Cells, n_controls: int, n_batches: int) -> ControlSums:
    p = cells.covariates.shape[1]
    out = ControlSums(
        *(aligned_zeros(len(genes.counts), n, WIDTH) for n in (n_batches * N_POOL, n_batches * p, p, p, p * p))
    )
    sums.control_sums(genes, cells, n_controls, out)
    return out


def sum_pairs(
    genes: Genes,
    controls: ControlSums,
    fitted: Propensities,
    jobs: Indices,
    keep_posteriors: bool = False,
    responses: Responses = ALL_RESPOND,
) -> PairSums:
    """`jobs` has a row for each block and target."""
    out = aligned_zeros(len(jobs), N_POOL + N_SCORE + N_MAXIMUM, WIDTH)
    n_posteriors = np.diff(fitted.candidates.starts)[jobs[:, 1]].sum() if keep_posteriors else 0
    posteriors = np.zeros((n_posteriors, WIDTH), np.float32)
    sums.pair_sums(genes, controls, fitted, jobs, responses, out, posteriors)
    pool, score, solution = np.split(out.swapaxes(0, 1).reshape(out.shape[1], -1), [N_POOL, N_POOL + N_SCORE])
    return PairSums(Pool(*pool), Score(*score), Maximum(*solution), posteriors)


def rough_folds(genes: Genes, controls: ControlSums, fitted: Propensities, jobs: Indices) -> tuple[Floats, Floats]:
    """Fold changes with the weights of no effect, and the errors that they would have without one."""
    out = aligned_zeros(len(jobs), N_MAXIMUM, WIDTH)
    sums.first_steps(genes, controls, fitted, jobs, aligned_zeros(N_POOL, WIDTH), out)
    found = Maximum(*out.swapaxes(0, 1).reshape(N_MAXIMUM, -1))
    with np.errstate(all="ignore"):
        variance = found.carriers_variance / found.controls + found.controls_variance
        return found.carriers / found.controls, np.sqrt(variance * np.maximum(found.controls_spread, 1))


def _null_error(pool: Pool, score: Score) -> Floats:
    """The estimate's error if there is no effect."""
    return np.sqrt(pool.weight / (score.square * (pool.weight + pool.first)))


def answer(
    found: PairSums, control_step: Floats, leverage: Floats, missed: Floats, settings: Settings
) -> dict[str, Array]:
    """The fields of the results. All arguments have a value for each pair."""
    pool, score, solution = found[:3]
    with np.errstate(all="ignore"):
        status = np.select(
            [
                pool.n < 1e-6,
                pool.detected < 1e-9,
                ~(score.own_1 > 1e-6 * pool.weight / pool.n),
                (solution.seen <= 0) & (plain.expected_cells(pool, score) < rules.NEXT_TO_NONE),
            ],
            [Status.NO_CONTROLS, Status.SILENT_GENE, Status.NO_CONTROLS, Status.UNINFORMATIVE],
            Status.OK,
        )
        at = np.flatnonzero(status == Status.OK) if status.any() else slice(None)

        def take(record: Record) -> Record:
            return type(record)(*(values[at] for values in record))

        pool, score, solution = take(pool), take(score), take(solution)
        named = plain.interval(solution, leverage[at], settings.quantile, settings.errors)
        plain.unmix(named, missed[at], settings.diluted)
        named["z"] = plain.test(pool, score, solution, control_step[at], leverage[at])
        named |= {"null_error": _null_error(pool, score), "n_perturbed": solution.n_perturbed}
        named["n_iter"] = np.abs(solution.n_iter)
    own = np.where(np.isfinite(named["z"] + named["estimate"] + named["std_error"]), named.pop("status"), Status.FAILED)
    status[at], lacking = own, (own != Status.OK) & (own != Status.BOUNDARY)
    whole = {name: np.full(len(status), np.nan) for name in named}
    for name, values in named.items():
        whole[name][at] = np.where(lacking, np.nan, values) if lacking.any() else values
    return whole | {"status": status}


def pair_likelihoods(genes: Genes, n_controls: int, fitted: Propensities, jobs: Indices, solution: Maximum) -> Floats:
    levels = np.stack([own.reshape(-1, WIDTH) for own in (solution.carriers, solution.controls)], axis=1)
    out = np.empty((len(jobs), WIDTH))
    log_likelihoods(genes, n_controls, fitted, jobs, levels, aligned_zeros(N_TABULATED + 1, WIDTH), out)
    return out.ravel()


def coefficient_variances(fit: GeneFit, found: NullSums, cells: Cells, origin: Floats) -> Floats:
    """Genes × the first batch's log level at the covariates' `origin`, the others' against it, slopes and log size."""
    weight = found.weight + 0.5
    centres, slopes = (
        found.location / weight[..., None],
        np.linalg.inv(plain.slope_information(found, plain.ridge_of(cells))),
    )
    apart = np.concatenate([centres[:, :1] - origin, centres[:, 1:] - centres[:, :1]], axis=1)
    levels = 1 / weight[:, :1] + (np.arange(weight.shape[1]) > 0) / weight + (apart @ slopes * apart).sum(axis=2)
    size = (2 + 6 * fit.dispersion) / (found.weight_square.sum(axis=1) * fit.dispersion**2 + 1e-100)
    return np.c_[levels, np.diagonal(slopes, 0, 1, 2), size]
