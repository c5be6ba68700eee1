"""Compiled passes over a sparse matrix. A slice is a row of a CSR matrix, or a column of a CSC one."""

from typing import Any

import numpy as np

from .._runtime._jit import kernel
from .._runtime._lanes import prefetch
from .._types import Array, Floats, Indices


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
def add_to_sets(starts: Indices, indices: Indices, values: Array, by_column: bool, sets: Any, sums: Floats) -> None:
    """Add the counts times the three arrays of a CSR matrix of genes × sets. scipy takes twice as long for that."""
    ends, members, weights = sets
    for a in range(len(starts) - 1):
        for k in range(np.uint64(starts[a]), np.uint64(starts[a + 1])):
            b = np.int64(indices[k])
            row, gene = (np.uint64(b), np.uint64(a)) if by_column else (np.uint64(a), np.uint64(b))
            for place in range(np.uint64(ends[gene]), np.uint64(ends[gene + np.uint64(1)])):
                sums[row, np.uint64(members[place])] += values[k] * weights[place]


@kernel
def transpose(starts: Indices, indices: Indices, data: Array, wanted: Indices, reached: Indices, out: Any) -> None:
    """Deal the ascending `wanted` columns out of sorted rows, into a CSC matrix's three arrays, reading no others.

    `reached` is where each row's last reading ended, which spares the next a search.
    """
    first, last, (cursors, rows, values) = wanted[0], wanted[-1], out
    slots = np.full(last - first + 1, -1, np.int32)
    ahead = min(len(rows) // len(reached) + 32, 256)
    for slot in range(len(wanted)):
        slots[wanted[slot] - first] = slot
    for row in range(len(starts) - 1):
        for step in range(0, ahead, 16):
            prefetch(indices, reached[min(row + 8, len(reached) - 1)] + step)
            prefetch(data, reached[min(row + 8, len(reached) - 1)] + step)
        low, high = reached[row], np.int64(starts[row + 1])
        if low > starts[row] and indices[low - 1] >= first:
            low = np.int64(starts[row])
        while low < high and indices[low] < first:
            middle = low + (high - low) // 2
            low, high = (middle + 1, high) if indices[middle] < first else (low + 1, middle)
        k, stop = np.uint64(low), np.uint64(starts[row + 1])
        while k < stop and indices[k] <= last:
            slot = slots[np.uint64(indices[k] - first)]
            if slot >= 0 and data[k] != 0:
                at = np.uint64(cursors[np.uint64(slot)])
                rows[at], values[at] = row, data[k]
                cursors[np.uint64(slot)] += 1
                # Thousands of columns are written at once: more streams than the processor foresees.
                prefetch(rows, np.int64(at) + 16)
                prefetch(values, np.int64(at) + 16)
            k += np.uint64(1)
        reached[row] = k


@kernel
def count_columns(indices: Indices, values: Array, n_columns: int) -> Floats:
    """The non-zeros in each column of a CSR matrix."""
    sizes = np.zeros(n_columns)
    for k in range(len(values)):
        sizes[np.uint64(indices[k])] += values[k] != 0
    return sizes


@kernel
def extend_columns(starts: Indices, rows: Indices, values: Array, out: Any) -> None:
    """Put a CSC matrix's columns below those of `out`, whose first array says how far each has come."""
    cursors, all_rows, all_values = out
    for column in range(len(starts) - 1):
        at = np.uint64(cursors[column])
        for k in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
            all_rows[at], all_values[at] = rows[k], values[k]
            at += np.uint64(1)
        cursors[column] = at


@kernel
def move_rows(
    starts: Indices, rows: Indices, values: Array, places: Indices, out: tuple[Indices, Indices, Floats]
) -> None:
    """The three arrays of a CSC matrix whose rows have gone to their `places`, unless that is -1."""
    n, (ends, moved, kept) = np.uint64(0), out
    for column in range(len(starts) - 1):
        ends[column] = n
        for k in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
            moved[n], kept[n] = places[np.uint64(rows[k])], values[k]
            n += np.uint64((moved[n] >= 0) & (values[k] != 0))
    ends[-1] = n
