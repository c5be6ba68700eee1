"""What a listed pair stores beside its effect: its other coefficients, its log-likelihood and its posteriors."""

import math

from ..._jit import leaf
from ..._types import Floats, Marks
from .._numerics._lanes import Lanes, Mask, Rows, lanes, where
from ._algebra import forward, reciprocal
from ._controls import cell_mean, inverse_weight
from ._data import Cells, Parameters, Summary, Workspace
from ._density import log_constant, log_kernel, tabulate
from ._intervals import put
from ._solver import SURE, Pair, State, pseudo_mean, update_prior


@leaf
def fill_other_batches(sums: Summary, touched: Marks, p: int, space: Workspace) -> None:
    """Give the batches without candidates their levels and equations, from their controls' `sums`."""
    at, centre, out = space.fit, space.centre, space.equations
    for b in range(len(touched)):
        if not touched[b]:
            inverse, shift = inverse_weight(sums, b), lanes(0.0)
            out.weight[b], out.cross[b * (p + 1) + p] = sums.weight[b], 0.0
            for j in range(p):
                out.cross[b * (p + 1) + j] = sums.location[b * p + j] * inverse
                shift += out.cross[b * (p + 1) + j] * (at.slopes[j] - centre.slopes[j])
            at.level[b] = centre.level[b] * max(1.0 + sums.score[b] * inverse, 1e-4) * math.exp(-shift)


@leaf
def write_coefficients(n: int, origin: Floats, state: State, wanted: Mask, space: Workspace, out: Rows) -> None:
    """Rows of estimates and then of variances: the first batch, the others against it, the slopes, the log size.

    The size itself is among the outputs.

    The first batch's variance is that at the covariates' `origin`.
    """
    p, at, equations = len(origin), space.fit, space.equations
    q, size, vector, factor = p + 1, n + p + 1, equations.step, equations.dense_information
    factor[q * q - 1] = state.information
    for a in range(n + p):
        for j in range(q):
            if a == 0:
                vector[j] = equations.cross[j] - (origin[j] if j < p else 0.0)
            else:
                vector[j] = equations.cross[a * q + j] - equations.cross[j] if a < n else lanes(j == a - n)
        variance = forward(factor, q, vector)
        if a < n:
            variance += 1.0 / equations.weight[0] + (1.0 / equations.weight[a] if a else lanes(0.0))
            put(out, a, wanted, math.log(at.level[a] / at.level[0] if a else at.level[0]))
        else:
            put(out, a, wanted, at.slopes[a - n])
        put(out, size + a, wanted, variance)
    dispersion = at.dispersion[0]
    put(out, 2 * size - 1, wanted, (2.0 + 6.0 * dispersion) * reciprocal(state.precision * dispersion * dispersion))


@leaf
def _pseudo_value(b: int, p: int, at: Parameters, space: Workspace) -> Lanes:
    pseudo = space.pseudo
    dispersion = space.centre.dispersion[0] * pseudo.share[b]
    return where(pseudo.share[b] > 0.0, log_kernel(pseudo.count[b], pseudo_mean(pseudo, b, p, at), dispersion), 0.0)


@leaf
def added_log_likelihood(cells: Cells, pair: Pair, counts: Rows, fold: Lanes, space: Workspace) -> Lanes:
    """The pair's log-likelihood, less its plain controls' at `space.centre`, whose dispersion it takes."""
    at, centre, rest, p = space.fit, space.centre, space.rest, cells.covariates.shape[1]
    total, dispersion = lanes(0.0), centre.dispersion[0]
    for b in pair.batches:
        total += _pseudo_value(b, p, at, space) - _pseudo_value(b, p, centre, space)
    for j in range(p):
        slope = rest.slope_score[j]
        for k in range(p):
            slope -= 0.5 * rest.slope_information[max(j, k) * p + min(j, k)] * (at.slopes[k] - centre.slopes[k])
        total += slope * (at.slopes[j] - centre.slopes[j])
    tabulate(dispersion, space.table)
    for place in range(len(pair.cells)):
        i, prior = pair.cells[place], pair.prior[place]
        mean = cell_mean(cells, i, at)
        on = log_kernel(counts[i], mean * fold, dispersion)
        if prior <= SURE:
            off = log_kernel(counts[i], mean, dispersion)
            top = max(on, off)
            on = top + math.log(prior * math.exp(on - top) + (1.0 - prior) * math.exp(off - top))
        total += on + log_constant(counts[i], space.table)
    return total


@leaf
def write_posteriors(
    cells: Cells, pair: Pair, counts: Rows, fold: Lanes, wanted: Mask, at: Parameters, out: Rows
) -> None:
    for place in range(len(pair.cells)):
        i, prior, posterior = pair.cells[place], pair.prior[place], lanes(1.0)
        if prior <= SURE:
            posterior = update_prior(counts[i], cell_mean(cells, i, at), fold, at.dispersion[0], prior)[0]
        put(out, place, wanted, posterior)
