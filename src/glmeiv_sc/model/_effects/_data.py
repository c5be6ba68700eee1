"""What the estimator takes, what it works in, and what it gives."""

from typing import NamedTuple

from ..._jit import leaf
from ..._types import Floats, Indices
from .._numerics._lanes import WIDTH, Rows, rows
from .._record import FIELDS


class Cells(NamedTuple):
    #: The depth, relative to its mean.
    exposure: Floats
    #: Cells × columns, for the covariates other than the batch.
    covariates: Floats
    batch: Indices
    n_batches: int
    #: The cells that every gene is first fitted on, ascending.
    controls: Indices


class Candidates(NamedTuple):
    """For each target in turn, the cells whose part in its pairs is not that of a plain control."""

    #: The cells that may carry it, with their chances by the guide counts.
    starts: Indices
    cells: Indices
    prior: Floats
    #: The controls that are candidates or are left out, ascending.
    taken_starts: Indices
    taken: Indices
    #: Per target: the share of the other controls that carry it without a read to show for it.
    missed: Floats


class Settings(NamedTuple):
    #: One over the NB size, or NaN to estimate it.
    dispersion: float
    #: The normal quantile of the intervals.
    quantile: float
    sandwich: bool
    #: Sum the controls again at each pair's own fit, until nothing moves.
    exact: bool
    #: The covariates' values at which the intercept is stated.
    origin: Floats


class Parameters(NamedTuple):
    """A control cell's mean is exposure × level[batch] × exp(covariates · slopes)."""

    level: Rows
    slopes: Rows
    #: One row: one over the NB size.
    dispersion: Rows


class Summary(NamedTuple):
    """Sums over control cells at some parameters, with r = (y − μ) / (1 + αμ) and w = μ / (1 + αμ)."""

    #: Per batch: the cells, Σr, Σw, Σw², and Σr² with single cells held back.
    count: Rows
    score: Rows
    weight: Rows
    weight_square: Rows
    square: Rows
    #: Per batch, for the test: what its cap takes off Σr, and the capped residuals' powers 2 to 5.
    excess: Rows
    powers: Rows
    #: Batch × covariate: Σwx.
    location: Rows
    #: Within batches, over all of them: the slopes' score and information, and the rows named below.
    slope_score: Rows
    slope_information: Rows
    totals: Rows


#: The dispersion's estimating function and its slope; Σw and Σw²; the most that one cell adds to Σr².
MISFIT, PRECISION, WEIGHT, WEIGHT_SQUARE, LIMIT, N_TOTALS = range(6)
N_POWERS, N_TABULATED = 4, 256


class PseudoCells(NamedTuple):
    """Per batch, one NB count with the score and information of all its controls."""

    count: Rows
    exposure: Rows
    #: Its dispersion as a share of a cell's: about one over the number of cells.
    share: Rows
    covariates: Rows


class Equations(NamedTuple):
    """A pair's score and information. The dense parameters are the slopes and, last, the effect."""

    #: Per batch: the level's score and information, Σw², and its information with each dense parameter.
    score: Rows
    weight: Rows
    weight_square: Rows
    cross: Rows
    dense_score: Rows
    dense_information: Rows
    #: Scratch: a row per dense parameter, and a row per batch.
    step: Rows
    spare: Rows


class Workspace(NamedTuple):
    #: The gene's fit on the controls, and their sums there.
    null: Parameters
    controls: Summary
    #: A pair's own sums of its plain controls, where they were taken, and its fit.
    rest: Summary
    centre: Parameters
    fit: Parameters
    pseudo: PseudoCells
    equations: Equations
    #: For `_density.tabulate`.
    table: Rows


#: The rows that the estimator writes for a pair: those of a record that differ between a target's genes, and its own.
OUTPUTS = [*(name for name in FIELDS if name not in ("n_cells", "gene_only")), "dispersion"]
STATUS, ESTIMATE, STD_ERROR, CI_LOW, CI_HIGH, Z, NULL_ERROR, N_PERTURBED, LOG_LIKELIHOOD, N_ITER, PROFILED = range(11)
INFLATION, DISPERSION, N_OUTPUTS = OUTPUTS.index("inflation"), OUTPUTS.index("dispersion"), len(OUTPUTS)


def workspace_size(n_batches: int, n_slopes: int) -> int:
    """Enough values for `carve`."""
    return WIDTH * (n_batches * (32 + 4 * n_slopes) + 3 * (n_slopes + 4) ** 2 + N_TABULATED + 1)


@leaf
def _take(memory: Floats, cursor: Indices, n: int) -> Rows:
    cursor[0] += n
    if cursor[0] * WIDTH > len(memory):
        raise MemoryError("The workspace is too small.")
    return rows(memory, cursor[0] - n)


@leaf
def _parameters(memory: Floats, cursor: Indices, n: int, p: int) -> Parameters:
    return Parameters(_take(memory, cursor, n), _take(memory, cursor, p), _take(memory, cursor, 1))


@leaf
def _summary(m: Floats, at: Indices, n: int, p: int) -> Summary:
    return Summary(
        _take(m, at, n),
        _take(m, at, n),
        _take(m, at, n),
        _take(m, at, n),
        _take(m, at, n),
        _take(m, at, n),
        _take(m, at, n * N_POWERS),
        _take(m, at, n * p),
        _take(m, at, p),
        _take(m, at, p * p),
        _take(m, at, N_TOTALS),
    )


@leaf
def carve(m: Floats, at: Indices, n: int, p: int) -> Workspace:
    """Lay a workspace for `n` batches and `p` slopes out in `m`. `at` is one integer, which starts at 0."""
    q = p + 1
    return Workspace(
        _parameters(m, at, n, p),
        _summary(m, at, n, p),
        _summary(m, at, n, p),
        _parameters(m, at, n, p),
        _parameters(m, at, n, p),
        PseudoCells(_take(m, at, n), _take(m, at, n), _take(m, at, n), _take(m, at, n * p)),
        Equations(
            _take(m, at, n),
            _take(m, at, n),
            _take(m, at, n),
            _take(m, at, n * q),
            _take(m, at, q),
            _take(m, at, q * q),
            _take(m, at, q),
            _take(m, at, n),
        ),
        _take(m, at, N_TABULATED + 1),
    )
