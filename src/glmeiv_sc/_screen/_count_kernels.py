"""Compiled passes over a sparse matrix, which is given as its three arrays.

A slice is a row of a CSR matrix, or a column of a CSC one. The slices lie along the major axis, and their indices count
along the minor axis. Indices are made unsigned, which spares numba a test for negative ones.
"""

from typing import Any

import numpy as np

from .._jit import kernel, scalar
from .._runtime._lanes import prefetch
from .._types import Array, Floats, Indices

#: The columns in which `scan` leaves the sum, the number of non-zeros, and the sum weighted by the keys.
SUM, DETECTED, KEYED = range(3)
#: Sixteen million counts of this size fit in half of an integer, which is more than a piece of a matrix has.
_LARGEST_TALLIED = 255.0
_HALF = np.uint64(32)
_ONE = np.uint64(1)

# How `transpose` asks for memory before it needs it. A cache line holds 16 values of four bytes.
_VALUES_PER_LINE = 16
_ROWS_AHEAD = 8
_MOST_VALUES_AHEAD = 256


@scalar
def _add_tally(sums: Floats, place: Any, tally: Any) -> None:
    sums[place, SUM] += tally >> _HALF
    sums[place, DETECTED] += tally - (tally >> _HALF << _HALF)


@kernel
def scan(starts: Indices, indices: Indices, values: Array, keys: Indices, major: Floats, minor: Floats) -> Any:
    """Add up sums and numbers of non-zeros along both axes, and each slice's sum weighted by the `keys`.

    Returns minus the least value, the greatest value, and the greatest fraction. Nearly all values are small counts.
    Those are added as integers, with a sum and its number in the two halves of one.
    """
    tallies = np.zeros(len(minor), np.uint64)
    least = greatest = fraction = 0.0
    most_tallied = np.uint64(0)
    for slice_ in range(len(starts) - 1):
        tally = keyed = np.uint64(0)
        for entry in range(np.uint64(starts[slice_]), np.uint64(starts[slice_ + 1])):
            index = np.uint64(indices[entry])
            count = np.int64(values[entry])
            if np.uint64(count - 1) < most_tallied and count == values[entry]:
                tallied = np.uint64(count) << _HALF | _ONE
                tally += tallied
                tallies[index] += tallied
                keyed += np.uint64(count) * keys[index]
                continue
            value = np.float64(values[entry])
            major[slice_, SUM] += value
            major[slice_, DETECTED] += value != 0.0
            major[slice_, KEYED] += value * keys[index]
            minor[index, SUM] += value
            minor[index, DETECTED] += value != 0.0
            least = min(least, value)
            greatest = max(greatest, value)
            fraction = max(fraction, value - np.floor(value))
            most_tallied = np.uint64(min(greatest, _LARGEST_TALLIED))
        _add_tally(major, slice_, tally)
        major[slice_, KEYED] += keyed
    for place in range(len(tallies)):
        _add_tally(minor, place, tallies[place])
    return -least, greatest, fraction


@kernel
def moments(starts: Indices, indices: Indices, values: Array, weights: Floats, by_column: bool, out: Floats) -> None:
    """For each column, add Σy over the rows that have a weight, and Σ y(y − 1) × that weight."""
    for slice_ in range(len(starts) - 1):
        total = pairs = 0.0
        for entry in range(np.uint64(starts[slice_]), np.uint64(starts[slice_ + 1])):
            count = np.float64(values[entry])
            index = np.uint64(indices[entry])
            if by_column:
                total += count if weights[index] > 0.0 else 0.0
                pairs += count * (count - 1.0) * weights[index]
            elif weights[slice_] > 0.0:
                out[index, 0] += count
                out[index, 1] += count * (count - 1.0) * weights[slice_]
        if by_column:
            out[slice_, 0] += total
            out[slice_, 1] += pairs


@kernel
def weigh_columns(starts: Indices, indices: Indices, values: Array, weights: Floats, sums: Floats) -> None:
    """Add to each row of a CSC matrix its weighted sum."""
    for column in range(len(starts) - 1):
        weight = weights[column]
        for entry in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
            sums[np.uint32(indices[entry])] += values[entry] * weight


@kernel
def weigh_rows(starts: Indices, indices: Indices, values: Array, weights: Floats, sums: Floats) -> None:
    """Each CSR row's weighted sum, without the copy in double precision that SciPy would make."""
    for row in range(len(starts) - 1):
        # With two sums, no addition waits for the one before.
        even = odd = 0.0
        entry = np.uint64(starts[row])
        stop = np.uint64(starts[row + 1])
        while entry + _ONE < stop:
            even += values[entry] * weights[np.uint32(indices[entry])]
            odd += values[entry + _ONE] * weights[np.uint32(indices[entry + _ONE])]
            entry += _ONE + _ONE
        if entry < stop:
            even += values[entry] * weights[np.uint32(indices[entry])]
        sums[row] = even + odd


@kernel
def add_to_sets(starts: Indices, indices: Indices, values: Array, by_column: bool, sets: Any, sums: Floats) -> None:
    """Add the product of the counts and `sets`, a CSR matrix of genes × sets. SciPy takes twice as long for that."""
    gene_starts, set_indices, weights = sets
    for slice_ in range(len(starts) - 1):
        for entry in range(np.uint64(starts[slice_]), np.uint64(starts[slice_ + 1])):
            index = np.uint64(np.int64(indices[entry]))
            cell = index if by_column else np.uint64(slice_)
            gene = np.uint64(slice_) if by_column else index
            for member in range(np.uint64(gene_starts[gene]), np.uint64(gene_starts[gene + np.uint64(1)])):
                sums[cell, np.uint64(set_indices[member])] += values[entry] * weights[member]


@kernel
def transpose(starts: Indices, indices: Indices, data: Array, wanted: Indices, reached: Indices, out: Any) -> None:
    """Deal the ascending `wanted` columns out of sorted rows, into a CSC matrix's three arrays, reading no others.

    `reached` is where each row's last reading ended, which spares the next a search.
    """
    column_starts, rows, values = out
    first = wanted[0]
    last = wanted[-1]
    cursors = np.full(last - first + 1, -1, np.int64)
    cursors[wanted - first] = column_starts[:-1]
    values_ahead = min(
        (column_starts[-1] - column_starts[0]) // len(reached) + 2 * _VALUES_PER_LINE, _MOST_VALUES_AHEAD
    )

    for row in range(len(starts) - 1):
        upcoming = reached[min(row + _ROWS_AHEAD, len(reached) - 1)]
        for step in range(0, values_ahead, _VALUES_PER_LINE):
            prefetch(indices, upcoming + step)
            prefetch(data, upcoming + step)

        # Bisect for the row's first wanted entry, which usually lies where the last reading ended.
        low = reached[row]
        high = np.int64(starts[row + 1])
        if low > starts[row] and indices[low - 1] >= first:
            low = np.int64(starts[row])
        while low < high and indices[low] < first:
            middle = low + (high - low) // 2
            if indices[middle] < first:
                low = middle + 1
            else:
                low += 1
                high = middle

        entry = np.uint64(low)
        stop = np.uint64(starts[row + 1])
        while entry < stop and indices[entry] <= last:
            column = np.uint64(indices[entry] - first)
            place = cursors[column]
            if place >= 0 and data[entry] != 0:
                values[np.uint64(place)] = data[entry]
                rows[np.uint64(place)] = row
                cursors[column] = place + 1
                # Thousands of columns are written at once: more streams than the processor foresees.
                prefetch(rows, place + _VALUES_PER_LINE)
                prefetch(values, place + _VALUES_PER_LINE)
            entry += _ONE
        reached[row] = entry


@kernel
def count_columns(indices: Indices, values: Array, n_columns: int, limit: int) -> tuple[Indices, bool]:
    """The number of non-zeros in each column of a CSR matrix, and whether all are whole numbers from 0 to `limit`."""
    sizes = np.zeros(n_columns, np.uint32)
    for entry in range(len(values)):
        # Adding the truth value keeps the loop free of branches.
        sizes[np.uint32(indices[entry])] += values[entry] != 0
    n_narrow = 0
    for entry in range(len(values)):
        n_narrow += (values[entry] >= 0) & (values[entry] <= limit) & (values[entry] == np.floor(values[entry]))
    return sizes.astype(np.int64), n_narrow == len(values)


@kernel
def extend_columns(
    starts: Indices, rows: Indices, values: Array, columns: Indices, to_columns: Indices, to_rows: Indices, out: Any
) -> None:
    """Put some of a CSC matrix's columns below those of `out`, whose first array says how far each has come.

    The `columns` go `to_columns`, and each row goes to its place in `to_rows`, or is dropped if that is -1.
    """
    cursors, all_rows, all_values = out
    for number, column in enumerate(columns):
        place = np.uint64(cursors[to_columns[number]])
        for entry in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
            row = to_rows[rows[entry]]
            if row >= 0:
                all_rows[place] = row
                all_values[place] = values[entry]
                place += _ONE
        cursors[to_columns[number]] = place


@kernel
def close_gaps(starts: Indices, out: Any) -> int:
    """Move the columns of `extend_columns` together, and their `starts` too. Returns the number of entries."""
    cursors, rows, values = out
    place = 0
    for column in range(len(cursors)):
        start = starts[column]
        starts[column] = place
        for step in range(cursors[column] - start if start > place else 0):
            rows[place + step] = rows[start + step]
            values[place + step] = values[start + step]
        place += cursors[column] - start
    starts[-1] = place
    return place
