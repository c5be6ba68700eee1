"""Getting counts back from values that were scaled cell by cell, and perhaps logged.

Such a value is log(1 + unit × count), where the unit is what one UMI has become in the cell. With the log undone, all
of a cell's values are whole multiples of its unit. So the unit is their greatest common divisor, unless the cell has so
few values that its counts may share a factor by chance.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._jit import kernel
from .._types import Floats, Indices

#: The bases that logs are taken to. None stands for no log.
_LOG_BASES = (np.e, 2.0, 10.0)
_BASES = (*_LOG_BASES, None)
#: Single precision leaves the ratio of two values a few millionths off.
_TOLERANCE = 1e-5
#: A cell's smallest count above 0 is looked for up to here.
_MOST_LEAST_COUNT = 64
#: So many counts share a factor in under one cell of a million.
_ENOUGH_VALUES = 20
#: Of counts above 0, about half or more are odd. Of counts that had halves and were doubled, few are.
_LEAST_ODD_SHARE = 0.4

#: Gives a matrix's CSR or CSC pieces, each after its start, as often as it is called.
Pieces = Callable[[], Iterable[tuple[int, Any]]]


def _unlogged(values: Floats, base: float | None) -> Floats:
    values = values.astype(float)
    with np.errstate(over="ignore"):
        return values if base is None else np.expm1(values * np.log(base))


def _entries(start: int, piece: Any, base: float | None) -> tuple[Indices, Floats]:
    """The row and the unlogged value of each of a piece's non-zero entries."""
    entries = piece.tocoo()
    is_present = entries.data != 0
    first_row = start if piece.format == "csr" else 0
    return entries.row[is_present] + first_row, _unlogged(entries.data[is_present], base)


@kernel
def _raise_least_counts(rows: Indices, ratios: Floats, least_counts: Indices) -> None:
    """Raise each row's least count to the first multiple that makes these ratios to it whole, or set it to 0."""
    for entry in range(len(rows)):
        step = least_counts[rows[entry]]
        least = step
        while 0 < least <= _MOST_LEAST_COUNT:
            count = ratios[entry] * least
            if abs(count - np.rint(count)) <= _TOLERANCE * count:
                break
            least += step
        least_counts[rows[entry]] = least if least <= _MOST_LEAST_COUNT else 0


class _Divisors(NamedTuple):
    """Each cell's greatest common divisor, which is NaN if it has none or is empty, and its number of values."""

    units: Floats
    n_values: Indices

    @classmethod
    def find(cls, pieces: Pieces, n_cells: int, base: float | None) -> "_Divisors":
        least = np.full(n_cells, np.inf)
        n_values = np.zeros(n_cells, np.int64)
        least_counts = np.ones(n_cells, np.int64)
        with np.errstate(invalid="ignore", divide="ignore"):
            for start, piece in pieces():
                rows, values = _entries(start, piece, base)
                np.minimum.at(least, rows, values)
                n_values += np.bincount(rows, minlength=n_cells)
            for start, piece in pieces():
                rows, values = _entries(start, piece, base)
                _raise_least_counts(rows, values / least[rows], least_counts)
            units = least / least_counts
        return cls(np.where(np.isfinite(units) & (units > 0), units, np.nan), n_values)


def _share_divisible(cells: sparse.csr_matrix, base: float | None) -> float:
    """Of the cells that have different values, the share whose unlogged values have a common divisor."""
    has_steps = np.array([len(np.unique(row[row != 0])) > 1 for row in np.split(cells.data, cells.indptr[1:-1])])
    units = _Divisors.find(lambda: [(0, cells)], cells.shape[0], base).units
    return np.count_nonzero(np.isfinite(units[has_steps])) / max(has_steps.sum(), 1)


def look_logged(cells: sparse.csr_matrix) -> bool:
    """Whether most of a few hundred cells hold logs of scaled counts, even if too few to tell the counts."""
    return max(_share_divisible(cells, base) for base in _LOG_BASES) > max(_share_divisible(cells, None), 0.5)


def _settled_units(divisors: _Divisors, obs: pd.DataFrame) -> Floats | None:
    """Every cell's unit, or None if one is in doubt.

    Most cells must show their own. If unit × total is the same in all of those, for a column of totals or for no
    scaling at all, that gives the units of the cells with few values.
    """
    units, n_values = divisors
    is_sure = n_values >= _ENOUGH_VALUES
    is_thin = ~is_sure & (n_values > 0)
    if np.isnan(units[n_values > 0]).any() or is_sure.sum() <= is_thin.sum():
        return None
    if not is_thin.any():
        return units
    columns = (column.to_numpy(float, na_value=np.nan) for _, column in obs.select_dtypes("number").items())
    for totals in (np.ones(len(units)), *columns):
        scales = (units * totals)[is_sure]
        if not (totals[is_thin] > 0).all() or not np.ptp(scales) < _TOLERANCE * scales[0]:
            continue
        thin_units = np.median(scales) / totals[is_thin]
        shared_factors = units[is_thin] / thin_units
        if np.allclose(shared_factors, np.rint(shared_factors), rtol=_TOLERANCE, atol=0):
            settled = units.copy()
            settled[is_thin] = thin_units
            return settled
    return None


@dataclass(frozen=True)
class Rescaling:
    """What was done to the counts."""

    base: float | None
    #: What one UMI has become in each cell, before the log.
    units: Floats

    @classmethod
    def find(cls, first_cells: sparse.csr_matrix, pieces: Pieces, obs: pd.DataFrame) -> "Rescaling | None":
        """None unless every value of the matrix gives a whole count."""
        shares = [_share_divisible(first_cells, base) for base in _BASES]
        if max(shares) < 1:
            return None
        base = _BASES[int(np.argmax(shares))]
        units = _settled_units(_Divisors.find(pieces, len(obs), base), obs)
        if units is None:
            return None
        rescaling = cls(base, np.nan_to_num(units, nan=1.0))
        counts = rescaling.undo(first_cells, slice(first_cells.shape[0])).data
        return rescaling if np.mean(counts[counts > 0] % 2) >= _LEAST_ODD_SHARE else None

    def undo(self, piece: Any, rows: slice | Indices) -> Any:
        """The counts of a CSR or CSC piece that has these `rows` of the matrix."""
        units = self.units[rows]
        entry_units = units[piece.indices] if piece.format == "csc" else units.repeat(np.diff(piece.indptr))
        counts = np.rint(_unlogged(piece.data, self.base) / entry_units).astype(np.float32)
        return type(piece)((counts, piece.indices, piece.indptr), shape=piece.shape)
