"""Some rows and columns of one matrix, read a bounded piece at a time in the order in which it is stored."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from .._arrays import runs
from .._types import Indices
from ._by_gene import ByGene
from ._containers import canonical, is_on_disk, is_tidy, slice_of
from ._places import Place, UnreachableError
from ._rescaled import Rescaling

#: The number of stored values that are read at a time.
PIECE = 6_000_000
#: Up to this many unwanted values between two wanted ones take less time to read than to skip.
_GAP = 250_000
#: A value takes about this many times as long to read from its file as from a sorted copy.
_SLOWER_THAN_COPY = 3

#: Positions along an axis. Consecutive ones are a slice.
Span: TypeAlias = "slice | Indices"


class Piece(NamedTuple):
    """A tile of the counts, with sorted indices and no repeats.

    A CSR piece has some of the rows and all columns, in their order. A CSC piece has some of the columns, and the rows
    of one part.
    """

    rows: Span
    columns: Span
    values: Any

    @property
    def by_column(self) -> bool:
        return bool(self.values.format == "csc")


def as_span(positions: Indices) -> Span:
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def is_whole(span: Span, length: int) -> bool:
    return isinstance(span, slice) and span == slice(0, length)


def stacked(tiles: list[Any], *, side_by_side: bool, layout: str) -> Any:
    if len(tiles) == 1:
        return tiles[0].asformat(layout)
    return (sparse.hstack if side_by_side else sparse.vstack)(tiles, format=layout)


@dataclass(frozen=True, eq=False)
class Part:
    """What one matrix gives to a whole. A slice is a row, or a column of a matrix that is stored by column."""

    matrix: Any
    #: The matrix's rows that are kept, ascending.
    rows: Indices
    #: Where each of those is in the whole.
    places: Indices
    #: For each column of the whole, that of the matrix.
    columns: Indices
    #: What must be undone to get counts. Its units are those of all the matrix's rows.
    rescaling: Rescaling | None = None
    #: A copy that has these counts, and perhaps more, sorted by gene.
    by_gene: ByGene | None = None

    @property
    def by_column(self) -> bool:
        return getattr(self.matrix, "format", None) == "csc"

    @property
    def layout(self) -> str:
        return "csc" if self.by_column else "csr"

    def alone(self, n_rows: int | None = None) -> "Part":
        """The part, or its first rows, as a whole of its own."""
        rows = self.rows[:n_rows]
        return replace(self, rows=rows, places=np.arange(len(rows)))

    @cached_property
    def _order(self) -> Indices:
        """Where each kept slice is in the whole."""
        return np.argsort(self.columns, kind="stable") if self.by_column else self.places

    @cached_property
    def _slices(self) -> Indices:
        """The kept slices, ascending."""
        return self.columns[self._order] if self.by_column else self.rows

    @cached_property
    def _across(self) -> Span:
        """What is kept of each slice."""
        return as_span(self.rows if self.by_column else self.columns)

    @cached_property
    def _row_span(self) -> Span:
        return as_span(self.places)

    @cached_property
    def _extents(self) -> tuple[Indices, Indices]:
        """The number of stored values in each kept slice, and between it and the one before."""
        if sparse.issparse(self.matrix):
            ends = self.matrix.indptr
        elif hasattr(self.matrix, "group"):
            ends = self.matrix.group["indptr"][...]
        else:
            ends = np.arange(self.matrix.shape[0] + 1) * self.matrix.shape[1]
        starts = ends[self._slices].astype(np.int64)
        stops = ends[self._slices + 1].astype(np.int64)
        gaps = np.maximum(starts - np.r_[starts[:1], stops[:-1]], 0)
        return stops - starts, gaps

    @property
    def n_stored(self) -> int:
        sizes, _ = self._extents
        return int(sizes.sum())

    def spans(self) -> Iterator[tuple[int, int]]:
        """Where each of the `pieces` starts and stops, among the kept slices."""
        sizes, gaps = self._extents
        if is_on_disk(self.matrix) or hasattr(self.matrix, "compute"):
            sizes = sizes + np.where(gaps <= _GAP, gaps, 0)
        return runs(np.r_[0, np.cumsum(sizes)], PIECE)

    def pieces(self) -> Iterator[Piece]:
        return (self.read(start, stop) for start, stop in self.spans())

    def read(self, start: int, stop: int) -> Piece:
        """The kept slices from `start` to `stop`. They share the memory of a tidy matrix where they can."""
        values = self._load(start, stop)
        if not is_whole(self._across, values.shape[0 if self.by_column else 1]):
            values = values[self._across] if self.by_column else values[:, self._across]
            values.sort_indices()
        if self.rescaling is not None:
            values = self.rescaling.undo(values, self.rows if self.by_column else self.rows[start:stop])
        places = as_span(self._order[start:stop])
        if self.by_column:
            return Piece(self._row_span, places, values)
        return Piece(places, slice(0, len(self.columns)), values)

    def _load(self, start: int, stop: int) -> Any:
        """Those slices, whole."""
        slices = self._slices[start:stop]
        span = as_span(slices)
        if isinstance(span, slice):
            return slice_of(self.matrix, span.start, span.stop) if is_tidy(self.matrix) else self._fetch(span)
        if sparse.issparse(self.matrix) or isinstance(self.matrix, np.ndarray):
            return self._fetch(slices)
        _, gaps = self._extents
        tiles = []
        for near in np.split(slices, np.flatnonzero(gaps[start + 1 : stop] > _GAP) + 1):
            stretch = self._fetch(slice(int(near[0]), int(near[-1]) + 1))
            inside = near - near[0]
            tiles.append(stretch[:, inside] if self.by_column else stretch[inside])
        return stacked(tiles, side_by_side=self.by_column, layout=self.layout)

    def _fetch(self, span: Span) -> Any:
        slice_length = self.matrix.shape[0 if self.by_column else 1]
        try:
            values = self.matrix[:, span] if self.by_column else self.matrix[span]
            # The kernels check no bounds.
            if sparse.issparse(values) and values.nnz and values.indices.max() >= slice_length:
                raise ValueError("an index is out of range")
        except UnreachableError:
            raise
        except (OSError, RuntimeError, ValueError) as error:
            place = Place.of(self.matrix)
            where = "the object" if place is None else place.path
            raise ValueError(f"The counts in {where} are damaged ({error}). Copy it again.") from error
        return canonical(values, self.layout)

    def _is_quicker_from(self, copy: ByGene) -> bool:
        sizes, gaps = self._extents
        from_copy = copy.select(self.rows, self.columns).sizes.sum()
        return bool(from_copy < _SLOWER_THAN_COPY * (sizes + np.minimum(gaps, _GAP)).sum())

    def to_memory(self, dtype: Any = np.float32) -> Any:
        """The kept rows in the matrix's order, with the columns of the whole. Counts from a copy have the `dtype`."""
        if self.by_gene is not None and self._is_quicker_from(self.by_gene):
            return self.by_gene.read(self.rows, self.columns, dtype)
        values = stacked([piece.values for piece in self.pieces()], side_by_side=self.by_column, layout=self.layout)
        if self.by_column and (np.diff(self._order) < 0).any():
            return values[:, np.argsort(self._order)]
        return values
