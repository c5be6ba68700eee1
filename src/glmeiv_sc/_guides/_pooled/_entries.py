"""The non-zero guide counts, laid out so that a kernel takes eight cells at a time, one in each lane."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._arrays import stable_order
from ..._runtime._jit import kernel
from ..._runtime._lanes import WIDTH
from ..._types import Floats, Indices

#: Counts up to this have cheap densities, so each cell's larger ones come first and share rows.
SMALL = 6.0


class Entries(NamedTuple):
    """A block is eight cells of one batch with about as many counts. Its rows are padded with counts of 0."""

    #: Each block's first row, and its batch.
    starts: Indices
    batch: Indices
    #: Blocks × lanes: 1 for a cell, and 0 for padding.
    is_cell: Floats
    #: Rows × lanes. The last two are each count's chance of being signal and, if it is not, of being stray.
    guides: Indices
    counts: Floats
    posterior: Floats
    strays: Floats


@kernel
def _deal(indptr: Indices, indices: Indices, data: Floats, cells: Indices, entries: Entries, places: Indices) -> None:
    for slot in range(len(cells)):
        if cells[slot] >= 0:
            first, last, lane = indptr[cells[slot]], indptr[cells[slot] + 1], slot % WIDTH
            large = entries.starts[slot // WIDTH]
            small = large + last - first - 1
            for k in range(first, last):
                is_large = data[k] > SMALL
                row = large if is_large else small
                entries.guides[row, lane], entries.counts[row, lane] = indices[k], data[k]
                places[k] = row * WIDTH + lane
                large, small = large + is_large, small - (not is_large)


def lay_out(counts: sparse.csr_matrix, batch: Indices, key: Floats) -> tuple[Entries, Indices, Indices]:
    """The entries; the cell in each lane of each block, or -1; and where each stored count went.

    `key` orders the cells of one batch that have as many counts.
    """
    lengths, sizes = np.diff(counts.indptr), np.bincount(batch)
    order, padded = stable_order(key), -(-sizes // WIDTH) * WIDTH
    order = order[stable_order((batch * (int(lengths.max()) + 1) + lengths)[order])]
    cells = np.full(padded.sum(), -1)
    cells[np.arange(len(order)) + np.repeat(np.cumsum(padded - sizes) - (padded - sizes), sizes)] = order
    is_cell = cells.reshape(-1, WIDTH) >= 0
    starts = np.r_[0, np.cumsum((lengths[cells].reshape(-1, WIDTH) * is_cell).max(axis=1), dtype=np.int64)]
    rows = (np.zeros((starts[-1], WIDTH), kind) for kind in (np.uint32, np.float32, np.float32, np.float32))
    entries = Entries(starts, np.repeat(np.arange(len(sizes)), padded // WIDTH), is_cell.astype(np.float32), *rows)
    places = np.empty(counts.nnz, np.uint32 if entries.counts.size < 2**32 else np.int64)
    _deal(
        counts.indptr.astype(np.int64), counts.indices.astype(np.int32, copy=False), counts.data, cells, entries, places
    )
    return entries, cells, places
