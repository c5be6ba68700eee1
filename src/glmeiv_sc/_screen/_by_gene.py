"""A file of counts that are sorted by gene, so that a few genes can be read without the others.

It is written in one pass, as tiles. A tile has a run of cells and all genes: first the counts, gene by gene, and then
the cell of each. Both take two bytes, unless some count is no small whole number. An index follows the tiles.
"""

import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import runs
from .._types import Array, Indices
from . import _count_kernels as kernels

#: Raise this when the layout changes. It is part of a file's name, so no other layout is ever opened.
LAYOUT = 1
#: The type of a cell's number within its tile, and of a small whole count.
NARROW = np.dtype("<u2")
MOST_TILE_ROWS = 2**16
#: A tile is sorted so many counts at a time, which keeps the places that are written in the processor's cache.
_SORTED_AT_A_TIME = 400_000
#: Up to this many unwanted counts between two wanted genes take less time to read than to skip.
_GAP = 30_000
#: When only some cells are wanted, they are picked from so many counts at a time.
_SIFTED = 16_000_000
_POSITION = np.dtype("<i8")


class Tile(NamedTuple):
    """The arrays of a CSC matrix, in types that SciPy would widen."""

    shape: tuple[int, int]
    indptr: Indices
    indices: Indices
    data: Array
    format: str = "csc"

    @classmethod
    def of(cls, cells: sparse.csr_matrix) -> "Tile":
        sizes, are_narrow = kernels.count_columns(cells.indices, cells.data, cells.shape[1], np.iinfo(NARROW).max)
        starts = np.cumsum(np.r_[0, sizes])
        rows = np.empty(starts[-1], NARROW)
        counts = np.empty(starts[-1], NARROW if are_narrow else np.promote_types(cells.dtype, np.int16))
        reached = cells.indptr[:-1].astype(np.int64)
        for first, stop in runs(starts, _SORTED_AT_A_TIME):
            out = starts[first : stop + 1], rows, counts
            kernels.transpose(cells.indptr, cells.indices, cells.data, np.arange(first, stop), reached, out)
        return cls(cells.shape, starts, rows, counts)


class Index(NamedTuple):
    #: The original's row for each cell, ascending, and its column for each gene.
    rows: Indices
    columns: Indices
    #: For each tile: its first cell, its first byte, and the type of its counts. The cells have one more, for the end.
    first_cells: Indices
    offsets: Indices
    count_types: Array
    #: Tiles × genes, and one more: where each gene's counts start.
    starts: Indices


def write_by_gene(file: IO[bytes], tiles: Iterable[Tile], rows: Indices, columns: Indices) -> None:
    """The file ends with the position of its index."""
    sizes = []
    offsets = []
    count_types = []
    starts = []
    for tile in tiles:
        # Values are read where they lie, so each starts at a multiple of its size.
        file.write(bytes(-file.tell() % tile.data.itemsize))
        sizes.append(tile.shape[0])
        offsets.append(file.tell())
        count_types.append(tile.data.dtype.str)
        starts.append(tile.indptr.astype(np.uint32))
        file.write(tile.data.data)
        file.write(tile.indices.data)
    position = file.tell()
    for field in Index(
        rows, columns, np.cumsum([0, *sizes]), np.array(offsets), np.array(count_types), np.array(starts)
    ):
        np.save(file, field)
    file.write(np.array(position, _POSITION).tobytes())
    file.flush()


class ByGene:
    """Reads such a file, which it closes when it is no longer used. `path` is None for a file without a name."""

    def __init__(self, file: IO[bytes], path: Path | None = None) -> None:
        weakref.finalize(self, file.close)
        self.path = path
        self._file = file
        self._lock = threading.Lock()
        file.seek(-_POSITION.itemsize, 2)
        file.seek(int(np.frombuffer(file.read(), _POSITION)[0]))
        self.index = Index(*(np.load(file) for _ in Index._fields))
        self._cell_of_row = _inverse(self.index.rows)
        self._gene_of_column = _inverse(self.index.columns)

    def has(self, rows: Indices, columns: Indices) -> bool:
        """Whether it holds these rows and columns of the original."""
        return bool(np.isin(rows, self.index.rows).all() and np.isin(columns, self.index.columns).all())

    def has_just(self, rows: Indices) -> bool:
        return np.array_equal(rows, self.index.rows)

    def is_just(self, rows: Indices, columns: Indices) -> bool:
        """Whether it holds no others, and has them in this order."""
        return self.has_just(rows) and np.array_equal(columns, self.index.columns)

    def _array(self, offset: int, start: int, stop: int, kind: np.dtype[Any]) -> Array:
        """A view of the file, which spares a copy. Its memory is given back once the view is gone."""
        if stop == start:
            return np.empty(0, kind)
        first_byte = offset + start * kind.itemsize
        with self._lock:
            return np.asarray(np.memmap(self._file, kind, "c", first_byte, (stop - start,)))

    def tile(self, number: int, first_gene: int, stop_gene: int) -> Tile:
        index = self.index
        starts = index.starts[number, first_gene : stop_gene + 1].astype(np.int64)
        offset = int(index.offsets[number])
        count_type = np.dtype(index.count_types[number])
        offset_of_cells = offset + int(index.starts[number, -1]) * count_type.itemsize
        n_cells = int(index.first_cells[number + 1] - index.first_cells[number])
        cells = self._array(offset_of_cells, starts[0], starts[-1], NARROW)
        # The kernels check no bounds.
        if cells.max(initial=0) >= n_cells:
            raise OSError(f"The sorted copy of the counts, {self.path or 'a temporary file'}, is damaged. Delete it.")
        counts = self._array(offset, starts[0], starts[-1], count_type)
        return Tile((n_cells, stop_gene - first_gene), starts - starts[0], cells, counts)

    def tiles(self) -> Iterator[tuple[slice, Tile]]:
        """Each tile, after its cells."""
        first_cells = self.index.first_cells.tolist()
        for number in range(len(self.index.offsets)):
            yield slice(first_cells[number], first_cells[number + 1]), self.tile(number, 0, len(self.index.columns))

    def select(self, rows: Indices, columns: Indices) -> "Selection":
        """Some of the original's rows, which ascend, and some of its columns."""
        # A copy may have a row twice, if its screen does.
        cells = np.arange(len(rows)) if self.has_just(rows) else self._cell_of_row[rows]
        tiles = np.flatnonzero(np.diff(np.searchsorted(cells, self.index.first_cells)))
        return Selection(self, cells, self._gene_of_column[columns], tiles)

    def read(self, rows: Indices, columns: Indices, dtype: Any) -> sparse.csc_matrix:
        if (np.diff(rows) == 0).any():
            distinct, places = np.unique(rows, return_inverse=True)
            return self.read(distinct, columns, dtype)[places].sorted_indices()
        whole = self.select(rows, columns)
        # Room is needed for the other cells' counts too, so a few genes go at a time.
        ends = np.cumsum(np.r_[0, whole.sizes])
        few = [whole._replace(genes=whole.genes[start:stop]) for start, stop in runs(ends, _SIFTED)]
        return sparse.hstack([gather([some], dtype).copy() for some in few], format="csc")


class Selection(NamedTuple):
    copy: ByGene
    cells: Indices
    genes: Indices
    #: The tiles that have some of the cells.
    tiles: Indices

    @property
    def sizes(self) -> Indices:
        """For each gene, the number of counts that must be gone through."""
        starts = self.copy.index.starts
        in_tiles = starts[np.ix_(self.tiles, self.genes + 1)] - starts[np.ix_(self.tiles, self.genes)]
        return in_tiles.sum(axis=0, dtype=np.int64)


def _append(selection: Selection, first_row: int, out: tuple[Indices, Indices, Array]) -> None:
    copy, cells, genes, tiles = selection
    index = copy.index
    row_of_cell = np.full(len(index.rows), -1, np.int32)
    row_of_cell[cells] = np.arange(first_row, first_row + len(cells))
    for number in tiles:
        to_rows = row_of_cell[index.first_cells[number] : index.first_cells[number + 1]]
        for near in _near_each_other(genes, index.starts[number]):
            first = int(genes[near[0]])
            tile = copy.tile(number, first, int(genes[near[-1]]) + 1)
            kernels.extend_columns(tile.indptr, tile.indices, tile.data, genes[near] - first, near, to_rows, out)


def gather(selections: Sequence[Selection], dtype: Any) -> sparse.csc_matrix:
    """The selections, one below another. None has a cell twice."""
    starts = np.cumsum(np.r_[0, sum(selection.sizes for selection in selections)])
    rows = np.empty(starts[-1], np.int32)
    counts = np.empty(starts[-1], dtype)
    out = starts[:-1].copy(), rows, counts
    n_rows = 0
    for selection in selections:
        _append(selection, n_rows, out)
        n_rows += len(selection.cells)
    n_counts = kernels.close_gaps(starts, out)
    return sparse.csc_matrix((counts[:n_counts], rows[:n_counts], starts), shape=(n_rows, len(starts) - 1))


def _inverse(positions: Indices) -> Indices:
    places = np.zeros(positions.max(initial=0) + 1, np.int64)
    places[positions] = np.arange(len(positions))
    return places


def _near_each_other(genes: Indices, starts: Indices) -> list[Indices]:
    """The places of the genes, in runs that are each quickest to read from one tile in one go."""
    order = np.argsort(genes, kind="stable")
    ascending = genes[order]
    gaps = starts[ascending[1:]].astype(np.int64) - starts[ascending[:-1] + 1]
    return np.split(order, np.flatnonzero(gaps > _GAP) + 1)
