"""Sums over one block of cells, from which the likelihoods are assembled.

Parameters reach a cell's log density through a few channels: for each response its linear predictor,
its effect and its log dispersion, and for a mixture the logit of π. The likelihoods give derivatives
in the channels, and this module carries them through the design to the parameters.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime._elementary import exp
from ..._runtime._jit import helper, leaf, scalar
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

# Which matrix an evaluation returns: observed information, its mean, the scores' outer product, or none.
# As NumPy integers they all have one type, so each kernel is compiled once.
OBSERVED, EXPECTED, OUTER, VALUE = np.arange(4)
Kind = np.int64


PREDICTOR, EFFECT, DISPERSION = range(3)
N_ROLES, MAX_CHANNELS = 3, 7
UNPERTURBED, PERTURBED = range(2)
# The rows of `Workspace.cells`. Once the posteriors are known, the last two hold the doubt and a product with it.
OFF_WEIGHT, ON_WEIGHT, WEIGHT, POSTERIOR, WORK, ZEROS, LOG_ODDS, LINEAR_PREDICTOR = range(8)
# Rows a power of two apart would collide in the cache.
_ROW = BLOCK + 8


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
    second = n_columns + MAX_CHANNELS
    third = second + 4 * N_TERMS
    n_rows = third + 11
    memory = np.zeros(n_rows * _ROW + 8)
    # Vector loads that straddle cache lines cost double.
    aligned = (64 - np.int64(memory.ctypes.data) % 64) // 8
    table = memory[aligned : aligned + n_rows * _ROW].reshape((n_rows, _ROW))
    return Workspace(
        np.zeros(size),
        np.zeros((size, size)),
        table[:n_columns],
        np.empty(n_columns, np.int64),
        table[n_columns:second],
        table[second:third].reshape((4, N_TERMS, _ROW)),
        table[third : third + 3],
        table[third + 3 :],
    )


@scalar
def dot(a: Floats, b: Floats) -> float:
    """Left to itself the compiler would chain this through one register, at a quarter of the speed."""
    x, y = rows(a), rows(b)
    first, second, third, fourth = x[0] * y[0], x[1] * y[1], x[2] * y[2], x[3] * y[3]
    for k in range(4, BLOCK // WIDTH, 4):
        first, second = first + x[k] * y[k], second + x[k + 1] * y[k + 1]
        third, fourth = third + x[k + 2] * y[k + 2], fourth + x[k + 3] * y[k + 3]
    return total((first + third) + (second + fourth))


@scalar
def multiply(a: Floats, b: Floats, out: Floats) -> None:
    for k in range(BLOCK // WIDTH):
        rows(out)[k] = rows(a)[k] * rows(b)[k]


@leaf
def fill(value: float, out: Floats) -> None:
    for i in range(BLOCK):
        out[i] = value


@leaf
def load(source: Floats, start: int | np.int64, out: Floats) -> None:
    """Copy a block from `start` on, padded with zeros."""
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
    k = 0
    for j in range(len(problem.design)):
        if problem.present[start // BLOCK, j]:
            load(problem.design[j], start, space.rows[k])
            space.columns[k] = j
            k += 1
    return k


@leaf
def linear_predictor(offset: Floats, start: int, k: int, theta: Theta, space: Workspace, out: Floats) -> None:
    load(offset, start, out)
    for a in range(k):
        coefficient, row = theta[space.columns[a]], space.rows[a]
        for i in range(BLOCK):
            out[i] += coefficient * row[i]


@leaf
def cell_terms(
    response: Response,
    start: int,
    predictor: Floats,
    effect: float,
    spread: float,
    kind: Kind,
    scratch: Floats,
    out: Floats,
) -> None:
    """Fill a table of terms for each component in `out`. `spread` is the log dispersion."""
    y, exponential, used = scratch[0], scratch[1], scratch[2]
    load(response.y, start, y)
    if response.family <= NB:
        for i in range(BLOCK):
            exponential[i] = exp(predictor[i])
    if len(response.used):
        load(response.used, start, used)
    for component in range(len(out)):
        terms, shift = out[component], component * effect
        if response.family == POISSON:
            densities.poisson_terms(y, predictor, exponential, shift, terms)
        elif response.family == NB:
            densities.nb_terms(y, predictor, exponential, shift, spread, terms)
        elif response.family == GAUSSIAN:
            densities.gaussian_terms(y, predictor, shift, spread, terms)
        else:
            for term in range(N_TERMS):
                load(response.terms[component, term], start, terms[term])
        if kind == EXPECTED:
            densities.take_expectation(response.family, terms)
        for term in range(N_TERMS if len(response.used) else 0):
            multiply(terms[term], used, terms[term])


@scalar
def role_of(channel: int) -> int:
    return channel % N_ROLES


@scalar
def response_of(channel: int) -> int:
    """The logit of π comes after the last response."""
    return channel // N_ROLES


@scalar
def table_of(response: int, component: int) -> int:
    """A response's place in `Workspace.terms`, in the `UNPERTURBED` or the `PERTURBED` component."""
    return 2 * response + component


@leaf
def locate(problem: Problem, channel: int, k: int) -> tuple[int, int]:
    """A channel's first parameter, and the number of the block's rows that it spans: 0 if it is fixed."""
    r, role = divmod(channel, N_ROLES)
    first = r * problem.layout.block
    if r == problem.n_responses:
        return first, 1
    if role == PREDICTOR:
        return first, k
    if role == EFFECT:
        return first + problem.layout.effect, int(problem.is_mixture or len(problem.labels) > 0)
    return first + problem.layout.dispersion, int(problem.responses[r].free_dispersion)


@leaf
def score_term(channel: int) -> int:
    return DISPERSION_SCORE if role_of(channel) == DISPERSION else SCORE


@leaf
def curvature_term(a: int, b: int) -> int:
    """The term that holds a response's curvature in its channels a ≥ b."""
    if role_of(a) != DISPERSION:
        return CURVATURE
    return DISPERSION_CURVATURE if a == b else CROSS_CURVATURE


@leaf
def add_gradient(values: Floats, first: int, span: int, space: Workspace) -> None:
    for j in range(span):
        space.gradient[first + space.columns[j]] += dot(values, space.rows[j])


@leaf
def add_information(values: Floats, first: int, span: int, other: int, other_span: int, space: Workspace) -> None:
    """Add the cells' information in two channels. A channel of one parameter spans only the intercept's row."""
    design, columns, weighted = space.rows, space.columns, space.scratch[0]
    for i in range(min(span, other_span)):
        if i:
            multiply(values, design[i], weighted)
        for j in range(i, max(span, other_span)):
            total = dot(weighted if i else values, design[j])
            if j < span:
                space.information[first + columns[j], other + columns[i]] += total
            if j < other_span and i != j and first != other:
                space.information[first + columns[i], other + columns[j]] += total
