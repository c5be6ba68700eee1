"""The NB log density, which only a listed pair's log-likelihood needs."""

import math

from ..._jit import leaf, scalar
from ..._types import Indices
from .._numerics._lanes import Lanes, Rows, lanes, look_up, some, where
from ._controls import cell_mean
from ._data import N_TABULATED, Cells, Parameters


@scalar
def _stirling(x: Lanes) -> Lanes:
    """log Γ(x) for x of at least 3, less its constant."""
    inverse = 1.0 / x
    return (x - 0.5) * math.log(x) - x + inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse / 1260))


@leaf
def tabulate(dispersion: Lanes, table: Rows) -> None:
    """The part of the density that depends on the count alone. The last row says which dispersion it is for."""
    if some(abs(table[N_TABULATED] - dispersion) > 0.0):
        table[0], table[N_TABULATED], size = 0.0, dispersion, 1.0 / dispersion
        for y in range(1, N_TABULATED):
            table[y] = table[y - 1] + math.log((size + (y - 1)) / y)


@leaf
def _beyond_table(y: Lanes, table: Rows) -> Lanes:
    size, last = 1.0 / table[N_TABULATED], lanes(N_TABULATED - 1.0)
    return _stirling(y + size) - _stirling(last + size) - _stirling(y + 1.0) + _stirling(last + 1.0)


@scalar
def log_constant(y: Lanes, table: Rows) -> Lanes:
    value, is_large = look_up(table, min(y, N_TABULATED - 1.0)), y >= N_TABULATED
    return value + where(is_large, _beyond_table(y, table), 0.0) if some(is_large) else value


@scalar
def log_kernel(y: Lanes, mean: Lanes, dispersion: Lanes) -> Lanes:
    """The part that depends on the mean."""
    return y * math.log(mean * dispersion) - (y + 1.0 / dispersion) * math.log(1.0 + dispersion * mean)


@leaf
def log_likelihood(cells: Cells, chosen: Indices, counts: Rows, at: Parameters, table: Rows) -> Lanes:
    total = lanes(0.0)
    tabulate(at.dispersion[0], table)
    for i in chosen:
        total += log_constant(counts[i], table) + log_kernel(counts[i], cell_mean(cells, i, at), at.dispersion[0])
    return total
