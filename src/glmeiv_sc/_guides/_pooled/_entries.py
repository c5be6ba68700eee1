"""The non-zero guide counts, laid out so that a kernel takes eight cells at a time, one in each lane."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._arrays import stable_order
from ..._jit import kernel
from ..._runtime._lanes import WIDTH
from ..._types import Floats, Indices

#: Counts up to this have cheap densities, so each cell's larger ones come first and share rows.
SMALL = 6.0


class Entries(NamedTuple):
    """A block is eight cells of one batch with about as many counts. Its rows are padded with counts of 0."""

    #: Each block's first row, and then the number of rows.
    starts: Indices
    #: Each block's batch.
    batch: Indices
    #: Blocks × lanes: 1 for a cell, and 0 for padding.
    is_cell: Floats
    #: These and the rest are rows × lanes.
    guides: Indices
    counts: Floats
    #: Each count's chance of being signal.
    posterior: Floats
    #: Its chance of being stray, if it is not signal.
    strays: Floats


@kernel
def _deal(indptr: Indices, indices: Indices, data: Floats, cells: Indices, entries: Entries, places: Indices) -> None:
    """Copy each cell's counts to its lane: the large ones from the first row down, and the small from the last up."""
    for slot in range(len(cells)):
        cell = cells[slot]
        if cell < 0:
            continue
        lane = slot % WIDTH
        start = indptr[cell]
        stop = indptr[cell + 1]
        next_large = entries.starts[slot // WIDTH]
        next_small = next_large + stop - start - 1
        for stored in range(start, stop):
            is_large = data[stored] > SMALL
            row = next_large if is_large else next_small
            entries.guides[row, lane] = indices[stored]
            entries.counts[row, lane] = data[stored]
            places[stored] = row * WIDTH + lane
            # A branch here could not be predicted.
            next_large += is_large
            next_small -= not is_large


def _cells_in_lanes(lengths: Indices, batch: Indices, key: Floats) -> tuple[Indices, Indices]:
    """The cell in each lane of each block, or -1 where a batch does not fill its last block; and each block's batch."""
    by_key = stable_order(key)
    batch_then_length = batch * (int(lengths.max()) + 1) + lengths
    order = by_key[stable_order(batch_then_length[by_key])]
    sizes = np.bincount(batch)
    padding = -sizes % WIDTH
    padding_before = np.cumsum(padding) - padding
    cells = np.full(len(order) + padding.sum(), -1)
    cells[np.arange(len(order)) + np.repeat(padding_before, sizes)] = order
    return cells, np.repeat(np.arange(len(sizes)), (sizes + padding) // WIDTH)


def lay_out(counts: sparse.csr_matrix, batch: Indices, key: Floats) -> tuple[Entries, Indices, Indices]:
    """The entries; the cell in each lane of each block, or -1; and where each stored count went.

    `key` orders the cells of one batch that have as many counts.
    """
    lengths = np.diff(counts.indptr)
    cells, batch_of_block = _cells_in_lanes(lengths, batch, key)
    is_cell = cells.reshape(-1, WIDTH) >= 0
    n_rows = np.where(is_cell, lengths[cells].reshape(-1, WIDTH), 0).max(axis=1)
    starts = np.r_[0, np.cumsum(n_rows, dtype=np.int64)]
    shape = starts[-1], WIDTH
    entries = Entries(
        starts=starts,
        batch=batch_of_block,
        is_cell=is_cell.astype(np.float32),
        guides=np.zeros(shape, np.uint32),
        counts=np.zeros(shape, np.float32),
        posterior=np.zeros(shape, np.float32),
        strays=np.zeros(shape, np.float32),
    )
    places = np.empty(counts.nnz, np.uint32 if entries.counts.size < 2**32 else np.int64)
    # With fixed types, the kernel is compiled only once.
    indptr = counts.indptr.astype(np.int64)
    indices = counts.indices.astype(np.int32, copy=False)
    _deal(indptr, indices, counts.data, cells, entries, places)
    return entries, cells, places
