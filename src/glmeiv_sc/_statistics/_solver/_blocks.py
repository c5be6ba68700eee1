"""Sums over one block of cells, from which the likelihoods are assembled.

Parameters reach a cell's log density through a few channels: for each response its linear predictor,
its effect and its log dispersion, and for a mixture the logit of π. The likelihoods give derivatives
in the channels, and this module carries them through the design to the parameters.
"""

from typing import NamedTuple

import numpy as np

from ..._jit import helper, leaf, scalar
from ..._runtime._elementary import exp
from ..._runtime._lanes import WIDTH, prefetch, rows, total
from ..._types import Floats, Indices, Theta
from .._design import BLOCK
from .._families import (
    CROSS_CURVATURE,
    CURVATURE,
    DISPERSION_CURVATURE,
    DISPERSION_SCORE,
    GAUSSIAN,
    N_TERMS,
    NB,
    POISSON,
    SCORE,
)
from . import _densities as densities
from ._problem import Problem, Response

# Which matrix an evaluation returns: the observed information, its mean, the scores' outer product, or none.
# As NumPy integers they all have one type, so each kernel is compiled once.
OBSERVED, EXPECTED, OUTER, VALUE = np.arange(4)
Kind = np.int64

#: The roles of a response's channels.
PREDICTOR, EFFECT, DISPERSION, N_ROLES = range(4)
UNPERTURBED, PERTURBED, N_COMPONENTS = range(3)
#: The rows of `Workspace.cells`. A row is put to other uses once its first is over.
OFF_WEIGHT, ON_WEIGHT, WEIGHT, POSTERIOR, WORK, ZEROS, LOG_ODDS, LINEAR_PREDICTOR, _N_CELL_ROWS = range(9)

_MAX_RESPONSES = 2
_MAX_CHANNELS = _MAX_RESPONSES * N_ROLES + 1
_N_TABLES = _MAX_RESPONSES * N_COMPONENTS
_N_SCRATCH_ROWS = 3
_FLOAT_BYTES = 8
_LINE_BYTES = 64
_LINE_FLOATS = _LINE_BYTES // _FLOAT_BYTES
#: Rows are padded by a cache line, since rows a power of two apart would collide in the cache.
_ROW = BLOCK + _LINE_FLOATS


class Workspace(NamedTuple):
    """One evaluation's running sums, and rows of `BLOCK` values to compute them in."""

    gradient: Floats
    #: Only the lower triangle is filled.
    information: Floats
    #: The block's non-zero design columns; `columns` says which they are.
    rows: Floats
    columns: Indices
    #: One row per channel.
    channels: Floats
    #: A table of terms for each response and component.
    terms: Floats
    #: Rows for the functions of this module.
    scratch: Floats
    #: Rows for the likelihoods.
    cells: Floats


@helper
def make_workspace(n_columns: int, size: int) -> Workspace:
    """A workspace whose rows are all cut from one allocation."""
    terms_start = n_columns + _MAX_CHANNELS
    scratch_start = terms_start + _N_TABLES * N_TERMS
    cells_start = scratch_start + _N_SCRATCH_ROWS
    n_rows = cells_start + _N_CELL_ROWS
    memory = np.zeros(n_rows * _ROW + _LINE_FLOATS)
    # Vector loads that straddle cache lines cost double.
    aligned = (_LINE_BYTES - np.int64(memory.ctypes.data) % _LINE_BYTES) // _FLOAT_BYTES
    table = memory[aligned : aligned + n_rows * _ROW].reshape((n_rows, _ROW))
    return Workspace(
        gradient=np.zeros(size),
        information=np.zeros((size, size)),
        rows=table[:n_columns],
        columns=np.empty(n_columns, np.int64),
        channels=table[n_columns:terms_start],
        terms=table[terms_start:scratch_start].reshape((_N_TABLES, N_TERMS, _ROW)),
        scratch=table[scratch_start:cells_start],
        cells=table[cells_start:],
    )


@scalar
def dot(a: Floats, b: Floats) -> float:
    """The inner product of two blocks, in four running sums.

    Left to itself the compiler would chain it through one register, at a quarter of the speed.
    """
    x = rows(a)
    y = rows(b)
    first = x[0] * y[0]
    second = x[1] * y[1]
    third = x[2] * y[2]
    fourth = x[3] * y[3]
    for i in range(4, BLOCK // WIDTH, 4):
        first = first + x[i] * y[i]
        second = second + x[i + 1] * y[i + 1]
        third = third + x[i + 2] * y[i + 2]
        fourth = fourth + x[i + 3] * y[i + 3]
    return total((first + third) + (second + fourth))


@scalar
def multiply(a: Floats, b: Floats, out: Floats) -> None:
    for i in range(BLOCK // WIDTH):
        rows(out)[i] = rows(a)[i] * rows(b)[i]


@leaf
def fill(value: float, out: Floats) -> None:
    for i in range(BLOCK):
        out[i] = value


@leaf
def load(source: Floats, start: int | np.int64, out: Floats) -> None:
    """Copy a block from `start` on, padded with zeros, and ask the processor to fetch the next."""
    block = source[start : start + BLOCK]
    for i in range(len(block)):
        out[i] = block[i]
    for i in range(len(block), BLOCK):
        out[i] = 0.0
    for i in range(BLOCK, 2 * BLOCK, WIDTH):
        prefetch(block, i)


@leaf
def load_cells(problem: Problem, start: int, weight: Floats, space: Workspace) -> int:
    """Load the block's weights and non-zero design columns, and count those columns."""
    # The intercept's ones serve as default weights.
    load(problem.weight if len(problem.weight) else problem.design[0], start, weight)
    n_present = 0
    for column in range(len(problem.design)):
        if problem.present[start // BLOCK, column]:
            load(problem.design[column], start, space.rows[n_present])
            space.columns[n_present] = column
            n_present += 1
    return n_present


@leaf
def linear_predictor(offset: Floats, start: int, n_present: int, theta: Theta, space: Workspace, out: Floats) -> None:
    """The block's offset + covariates · coefficients, which leaves out the effect."""
    load(offset, start, out)
    for a in range(n_present):
        coefficient = theta[space.columns[a]]
        row = space.rows[a]
        for i in range(BLOCK):
            out[i] += coefficient * row[i]


@leaf
def cell_terms(
    response: Response,
    start: int,
    predictor: Floats,
    effect: float,
    log_dispersion: float,
    kind: Kind,
    scratch: Floats,
    out: Floats,
) -> None:
    """Fill a table of terms for each component in `out`. Those of cells that are not used are zero."""
    y = scratch[0]
    exponential = scratch[1]
    used = scratch[2]
    load(response.y, start, y)
    if response.family <= NB:
        for i in range(BLOCK):
            exponential[i] = exp(predictor[i])
    if len(response.used):
        load(response.used, start, used)
    for component in range(len(out)):
        terms = out[component]
        shift = component * effect
        if response.family == POISSON:
            densities.poisson_terms(y, predictor, exponential, shift, terms)
        elif response.family == NB:
            densities.nb_terms(y, predictor, exponential, shift, log_dispersion, terms)
        elif response.family == GAUSSIAN:
            densities.gaussian_terms(y, predictor, shift, log_dispersion, terms)
        else:
            for term in range(N_TERMS):
                load(response.terms[component, term], start, terms[term])
        if kind == EXPECTED:
            densities.take_expectation(response.family, terms)
        if len(response.used):
            for term in range(N_TERMS):
                multiply(terms[term], used, terms[term])


@scalar
def role_of(channel: int) -> int:
    return channel % N_ROLES


@scalar
def response_of(channel: int) -> int:
    """The response that a channel belongs to. The logit of π counts as one more after the last."""
    return channel // N_ROLES


@scalar
def table_of(response: int, component: int) -> int:
    """A response's place in `Workspace.terms`, in the `UNPERTURBED` or the `PERTURBED` component."""
    return N_COMPONENTS * response + component


@leaf
def locate(problem: Problem, channel: int, n_present: int) -> tuple[int, int]:
    """A channel's first parameter, and the number of the block's design rows that it spans: 0 if it is fixed."""
    response, role = divmod(channel, N_ROLES)
    first = response * problem.layout.block
    if response == problem.n_responses:
        return first, 1
    if role == PREDICTOR:
        return first, n_present
    if role == EFFECT:
        has_effect = problem.is_mixture or len(problem.labels) > 0
        return first + problem.layout.effect, 1 if has_effect else 0
    return first + problem.layout.dispersion, 1 if problem.responses[response].free_dispersion else 0


@leaf
def score_term(channel: int) -> int:
    """The term that holds a response's score in one of its channels."""
    return DISPERSION_SCORE if role_of(channel) == DISPERSION else SCORE


@leaf
def curvature_term(channel: int, other: int) -> int:
    """The term that holds a response's curvature in two of its channels, where `channel` ≥ `other`."""
    if role_of(channel) != DISPERSION:
        return CURVATURE
    return DISPERSION_CURVATURE if channel == other else CROSS_CURVATURE


@leaf
def add_gradient(values: Floats, first: int, span: int, space: Workspace) -> None:
    """Add the cells' scores in one channel: Xᵀ `values`."""
    for j in range(span):
        space.gradient[first + space.columns[j]] += dot(values, space.rows[j])


@leaf
def add_information(values: Floats, first: int, span: int, other: int, other_span: int, space: Workspace) -> None:
    """Add the cells' information in two channels: Xᵀ diag(`values`) X.

    A channel of one parameter spans only the intercept's row, whose ones need no multiplying.
    """
    design = space.rows
    columns = space.columns
    weighted = space.scratch[0]
    for i in range(min(span, other_span)):
        if i > 0:
            multiply(values, design[i], weighted)
        for j in range(i, max(span, other_span)):
            product = dot(weighted if i > 0 else values, design[j])
            if j < span:
                space.information[first + columns[j], other + columns[i]] += product
            if j < other_span and i != j and first != other:
                space.information[first + columns[i], other + columns[j]] += product
