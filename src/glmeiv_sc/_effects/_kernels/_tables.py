"""The cells' design as the kernels read it: in single precision, and once in each order that a loop runs in.

A million cells do not fit in the processor's cache, so a loop that jumped about in one table would wait for memory.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._types import Floats, Indices
from .._plain._gene import Cells

#: The place of a row of the gene matrix that no fit uses.
NO_PLACE = np.iinfo(np.uint32).max


class Lists(NamedTuple):
    """Some lists of numbers, end to end."""

    starts: Indices
    items: Indices

    def inverse(self, n_items: int) -> "Lists":
        """For each item, the lists that have it."""
        entries = np.ones(len(self.items), bool), self.items, self.starts
        by_item = sparse.csc_matrix(entries, (n_items, len(self.starts) - 1)).tocsr()
        return Lists(by_item.indptr.astype(np.int64), by_item.indices.astype(np.uint32))


class Table(NamedTuple):
    """`Cells`, with each one's row in the gene matrix."""

    depth: Floats
    batch: Indices
    covariates: Floats
    rows: Indices
    #: 1 for a cell that genes are fitted on, and 0 for one that is only some pair's candidate.
    is_member: Floats

    @classmethod
    def of(cls, cells: Cells, rows: Indices, n_members: int) -> "Table":
        return cls(
            depth=cells.depth.astype(np.float32),
            batch=cells.batch.astype(np.uint32),
            covariates=np.ascontiguousarray(cells.covariates, np.float32),
            rows=rows.astype(np.uint32),
            is_member=(np.arange(len(rows)) < n_members).astype(np.float32),
        )

    def take(self, entries: Indices) -> "Table":
        return Table._make(field.take(entries, axis=0) for field in self)


class Batches(NamedTuple):
    """Some cells, batch by batch."""

    starts: Indices
    cells: Table
    #: 0, 1, 2 and so on, to choose them all by.
    every: Indices
    #: For each batch, how many cells each of its own stands for.
    mass: Floats

    @classmethod
    def of(cls, by_place: Table, places: Indices, n_batches: int) -> "Batches":
        cells = by_place.take(places[np.argsort(by_place.batch[places], kind="stable")])
        starts = np.searchsorted(cells.batch, np.arange(n_batches + 1))
        return cls(starts, cells, every=np.arange(len(places), dtype=np.uint32), mass=np.ones(n_batches))

    @property
    def depths(self) -> Floats:
        return np.bincount(self.cells.batch, self.cells.depth, len(self.mass)).astype(float)

    def standing_for(self, others: "Batches") -> "Batches":
        """Weighted up to the others' depth in each batch."""
        return self._replace(mass=others.depths / np.maximum(self.depths, 1e-100))


class Tables(NamedTuple):
    by_place: Table
    #: A row that has no place is never read.
    by_row: Table
    place_of_row: Indices
    #: Genes are fitted on the first so many places.
    n_members: int

    @classmethod
    def of(cls, cells: Cells, rows: Indices, n_rows: int, n_members: int) -> "Tables":
        """`cells` and their `rows` are in the order of their places."""
        by_place = Table.of(cells, rows, n_members)
        place_of_row = np.full(n_rows, NO_PLACE, np.uint32)
        place_of_row[rows] = np.arange(len(rows))
        by_row = by_place.take(np.where(place_of_row == NO_PLACE, 0, place_of_row))
        return cls(by_place, by_row, place_of_row, n_members)
