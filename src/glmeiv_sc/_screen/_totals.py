"""What one pass over a count matrix finds, and the totals that are remembered of matrices that cannot change."""

import ast
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._runtime._threads import ordered_map
from .._types import Fields, Floats, Indices
from . import _count_kernels as kernels
from ._containers import is_read_only
from ._joined import sources_of
from ._parts import Piece, Span

FRACTIONS = "fractions, so it may have been normalised or logged"
#: A matrix that says how many of a target's guides were called has no more than this, and a lower mean above 0.
_MOST_CALLS = 6
_MEAN_CALLS = 1.12


@dataclass(frozen=True)
class Totals:
    """What one pass over the counts finds."""

    row_sums: Floats
    row_detected: Floats
    column_sums: Floats
    column_detected: Floats
    largest: float
    #: What keeps the values from being counts, if anything.
    fault: str | None
    is_finite: bool
    #: It depends on every count and its place, and not on the container.
    checksum: int

    @property
    def are_calls(self) -> bool:
        """Whether the values count called guides and not UMIs: they are 1 or 2, or nearly all 1 and never large."""
        if self.fault or not 0 < self.largest <= _MOST_CALLS:
            return False
        return bool(self.largest <= 2 or self.row_sums.sum() < _MEAN_CALLS * self.row_detected.sum())

    def as_arrays(self) -> Fields:
        """For a checkpoint, which keeps only arrays. Single values are written as text."""
        return {name: np.asarray(value if np.ndim(value) else repr(value)) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "Totals":
        return cls(
            **{name: value if np.ndim(value) else ast.literal_eval(str(value)) for name, value in arrays.items()}
        )


#: By the matrices' ids.
_remembered: dict[int, Totals] = {}


def remembered_totals(matrix: Any) -> Totals | None:
    return _remembered.get(id(matrix))


def remember_totals(matrix: Any, totals: Totals) -> None:
    """Unless the matrix could change."""
    if id(matrix) not in _remembered and all(map(is_read_only, sources_of(matrix))):
        _remembered[id(matrix)] = totals
        weakref.finalize(matrix, _remembered.pop, id(matrix))


class _Scan(NamedTuple):
    """A piece's place, and its share of the `Totals`."""

    rows: Span
    columns: Span
    by_row: Floats
    by_column: Floats
    extremes: Floats
    checksum: int


def _scan_piece(piece: Piece, row_keys: Indices, column_keys: Indices) -> _Scan:
    values = piece.values
    major_keys, minor_keys = (column_keys, row_keys) if piece.by_column else (row_keys, column_keys)
    major = np.zeros((len(major_keys), 3))
    minor = np.zeros((len(minor_keys), 2))
    extremes = kernels.scan(values.indptr, values.indices, values.data, minor_keys.astype(np.uint32), major, minor)
    checksum = _checksum(major[:, kernels.KEYED], major_keys)
    major = major[:, : kernels.KEYED]
    by_row, by_column = (minor, major) if piece.by_column else (major, minor)
    return _Scan(piece.rows, piece.columns, by_row, by_column, extremes, checksum)


def _checksum(keyed_sums: Floats, keys: Indices) -> int:
    """Σ keyed sum × key, in sixteenths. The high and the low bits are summed apart, so that nothing overflows."""
    n_low_bits = 21
    sixteenths = np.nan_to_num(16 * keyed_sums, posinf=0, neginf=0).round().astype(np.int64)
    high, low = np.divmod(sixteenths, 2**n_low_bits)
    return (int(high @ keys) << n_low_bits) + int(low @ keys)


def scan_totals(pieces: Iterable[Piece], shape: tuple[int, int], n_threads: int) -> Totals:
    # The checksum is the sum of count × row's key × column's key.
    row_keys, column_keys = (
        np.random.default_rng(axis).integers(1, 2**20, length) for axis, length in enumerate(shape)
    )

    def scan(piece: Piece) -> _Scan:
        return _scan_piece(piece, row_keys[piece.rows], column_keys[piece.columns])

    rows = np.zeros((shape[0], 2))
    columns = np.zeros((shape[1], 2))
    extremes = np.zeros(3)
    checksum = 0
    for scanned in ordered_map(scan, pieces, n_threads):
        rows[scanned.rows] += scanned.by_row
        columns[scanned.columns] += scanned.by_column
        extremes = np.maximum(extremes, scanned.extremes)
        checksum += scanned.checksum
    minus_least, largest, largest_fraction = extremes

    is_finite = bool(np.isfinite(rows).all())
    fault = None
    if not is_finite:
        fault = "NaN or infinite values"
    elif minus_least > 0:
        fault = "negative values, so it may have been scaled"
    elif largest_fraction > 0:
        fault = FRACTIONS
    return Totals(
        row_sums=rows[:, kernels.SUM],
        row_detected=rows[:, kernels.DETECTED],
        column_sums=columns[:, kernels.SUM],
        column_detected=columns[:, kernels.DETECTED],
        largest=float(np.nan_to_num(largest)),
        fault=fault,
        is_finite=is_finite,
        checksum=checksum,
    )
