"""Compiled passes over a sparse matrix. A slice is a row of a CSR matrix, or a column of a CSC one."""

from typing import Any

import numpy as np

from .._jit import kernel
from .._types import Array, Floats, Indices
from ..model._numerics._lanes import WIDTH, prefetch, rows

# Rows ahead of the one being read whose memory is asked for.
_AHEAD = 6


@kernel
def scan(starts: Indices, indices: Indices, values: Array, keys: Floats, major: Floats, minor: Floats) -> Any:
    """Add sums and numbers of non-zeros along both axes, and each slice's sum weighted by the `keys`.

    Gives minus the least value, the greatest, and the greatest fraction.
    """
    least = greatest = fraction = 0.0
    for a in range(len(starts) - 1):
        total = detected = keyed = 0.0
        for k in range(np.uint64(starts[a]), np.uint64(starts[a + 1])):
            value, b = np.float64(values[k]), np.uint64(indices[k])
            present = 1.0 if value != 0.0 else 0.0
            total += value
            detected += present
            keyed += value * keys[b]
            minor[b, 0] += value
            minor[b, 1] += present
            if value < least or value > greatest or value != np.floor(value):
                least, greatest, fraction = (min(least, value), max(greatest, value), max(fraction, value % 1.0))
        major[a, 0], major[a, 1], major[a, 2] = total, detected, keyed
    return -least, greatest, fraction


@kernel
def moments(starts: Indices, indices: Indices, values: Array, weights: Floats, by_column: bool, out: Floats) -> None:
    """For each column, add Σy over the rows that have a weight, and Σ y(y − 1) × that weight."""
    for a in range(len(starts) - 1):
        for k in range(np.uint64(starts[a]), np.uint64(starts[a + 1])):
            y, other = np.float64(values[k]), np.uint64(indices[k])
            row, column = (other, np.uint64(a)) if by_column else (np.uint64(a), other)
            out[column, 0] += y if weights[row] > 0.0 else 0.0
            out[column, 1] += y * (y - 1.0) * weights[row]


@kernel
def weigh_rows(starts: Indices, indices: Indices, values: Array, weights: Floats, sums: Floats) -> None:
    """Each CSR row's weighted sum, without the copy in double precision that scipy would make."""
    for a in range(len(starts) - 1):
        total = 0.0
        for k in range(np.uint64(starts[a]), np.uint64(starts[a + 1])):
            total += values[k] * weights[np.uint64(indices[k])]
        sums[a] = total


@kernel
def transpose(
    starts: Indices,
    indices: Indices,
    data: Array,
    slots: Indices,
    first: int,
    last: int,
    cursors: Indices,
    rows: Indices,
    out: Floats,
) -> None:
    """Deal the columns from `first` to `last` that have a slot out of sorted rows, reading no others."""
    for row in range(len(starts) - 1):
        low, high = starts[row], starts[row + 1]
        while low < high:
            middle = low + (high - low) // 2
            low, high = (middle + 1, high) if indices[middle] < first else (low, middle)
        for k in range(np.uint64(low), np.uint64(starts[row + 1])):
            if indices[k] > last:
                break
            slot = slots[np.uint64(indices[k])]
            if slot >= 0 and data[k] != 0:
                at = np.uint64(cursors[np.uint64(slot)])
                rows[at], out[at] = row, data[k]
                cursors[np.uint64(slot)] += 1


@kernel
def lanes_from_rows(
    starts: Indices,
    indices: Indices,
    values: Array,
    chosen: Indices,
    first: int,
    slots: Indices,
    before: float,
    out: Floats,
) -> None:
    """Fill blocks × `chosen` rows × lanes from a CSR matrix, whose column `first` + k goes to the lane `slots[k]`.

    The last block takes the unwanted columns. `before` is the share of all counts that lie left of `first`: starting
    there and walking reads far less memory than a binary search.
    """
    n, last = len(chosen), first + len(slots)
    for place in range(n):
        ahead = chosen[min(place + _AHEAD, n - 1)]
        guess = starts[ahead] + int(before * (starts[ahead + 1] - starts[ahead]))
        prefetch(starts, chosen[min(place + 2 * _AHEAD, n - 1)])
        for step in (-16, 0, 16, 32):
            prefetch(indices, guess + step)
            prefetch(values, guess + step)
        for block in range(len(out) - 1):
            rows(out, block)[place] = 0.0
        low, high = np.int64(starts[chosen[place]]), np.int64(starts[chosen[place] + 1])
        k = low + int(before * (high - low))
        while k > low and indices[np.uint64(k - 1)] >= first:
            k -= 1
        while k < high and indices[np.uint64(k)] < first:
            k += 1
        while k < high and indices[np.uint64(k)] < last:
            slot = slots[np.uint64(indices[np.uint64(k)] - first)]
            out[slot // np.uint32(WIDTH), place, slot % np.uint32(WIDTH)] = values[np.uint64(k)]
            k += 1


@kernel
def lanes_from_columns(starts: Indices, indices: Indices, values: Array, places: Indices, out: Floats) -> None:
    """Likewise from a CSC matrix, into zeros. `places` has each row's place, or -1."""
    for column in range(len(starts) - 1):
        for k in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
            place = places[np.uint64(indices[k])]
            if place >= 0:
                out[column // WIDTH, np.uint64(place), column % WIDTH] = values[k]
