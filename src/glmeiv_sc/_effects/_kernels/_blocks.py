"""Blocks of genes: their counts, and their means in any cell.

A block lists the cells in which any of its genes has a UMI, and gives each a slot with its eight counts. A cell's slot
is found in a directory, which has one word for every 32 rows of the gene matrix. The word's low half marks the rows
that are listed, and its high half is the slot of the first of them. Slot 0 holds zeros, for all other cells.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ..._jit import kernel, leaf, scalar
from ..._runtime._lanes import (
    WIDTH,
    Items,
    Lanes,
    Mask,
    Rows,
    Singles,
    aligned_empty,
    count_bits,
    items,
    lanes,
    prefetch,
    rows,
    single_rows,
)
from ..._types import Floats, Indices, Marks
from ._tables import Table

ROWS_PER_WORD = 32
#: Cells are visited so many at a time, in several short loops, which the processor overlaps better than one long one.
#: Sums in single precision are then added to those in double, before they lose digits.
SEGMENT = 192

_HALF = np.uint64(ROWS_PER_WORD)
_ONE = np.uint64(1)
#: The counts of so many words' rows are filled in together, so that their slots stay in the processor's cache.
_WORDS_AT_A_TIME = 128


class Detections(NamedTuple):
    """The arrays of a CSC matrix of counts, whose rows ascend in each column."""

    starts: Indices
    rows: Indices
    counts: Floats


class Listing(NamedTuple):
    """The counts of some blocks."""

    #: Blocks × words.
    directory: Indices
    #: Each block's first slot, and the end of the last one's.
    starts: Indices
    #: For each slot, its row of the gene matrix and its counts.
    rows: Indices
    counts: Floats


class SegmentRoom(NamedTuple):
    """Each field has a row for each of a segment's cells."""

    means: Floats
    precisions: Floats
    #: The entries and the slots of the cells that `note_listed` finds.
    noted: Indices
    slots: Indices

    @classmethod
    def empty(cls) -> "SegmentRoom":
        return cls(*aligned_empty(2, SEGMENT, WIDTH, kind=np.float32), *np.empty((2, SEGMENT), np.uint32))


class Genes(NamedTuple):
    """Some blocks, and their fits."""

    listing: Listing
    levels: Floats
    slopes: Floats
    dispersion: Floats
    edge: Floats
    #: Blocks × targets × lanes: the terms that the means have.
    folds: Floats
    #: Blocks × rows × lanes: the product of each cell's terms. It is filled in only for the blocks that have some.
    terms: Floats
    has_terms: Marks
    room: SegmentRoom


class Gene(NamedTuple):
    """One block of `Genes`."""

    block: int
    directory: Items
    counts: Rows
    levels: Rows
    slopes: Rows
    dispersion: Lanes
    edge: Lanes
    folds: Rows
    terms: Rows
    has_terms: bool
    means: Rows
    precisions: Rows
    noted: Items
    slots: Items


@scalar
def gene_of(genes: Genes, block: int) -> Gene:
    return Gene(
        block=block,
        directory=items(genes.listing.directory, block),
        counts=single_rows(genes.listing.counts),
        levels=single_rows(genes.levels, block),
        slopes=single_rows(genes.slopes, block),
        dispersion=rows(genes.dispersion)[block],
        edge=rows(genes.edge)[block],
        folds=rows(genes.folds, block),
        terms=single_rows(genes.terms, block),
        has_terms=genes.has_terms[block],
        means=single_rows(genes.room.means),
        precisions=single_rows(genes.room.precisions),
        noted=items(genes.room.noted),
        slots=items(genes.room.slots),
    )


@scalar
def _is_listed(directory: Items, row: int) -> Any:
    """1 or 0."""
    return (directory[np.uint64(row) // _HALF] >> (np.uint64(row) % _HALF)) & _ONE


@scalar
def _listed_slot(directory: Items, row: int) -> Any:
    word = directory[np.uint64(row) // _HALF]
    rows_before = (_ONE << (np.uint64(row) % _HALF)) - _ONE
    return (word >> _HALF) + count_bits(word & rows_before)


@scalar
def slot_of(directory: Items, row: int) -> Any:
    return _listed_slot(directory, row) * _is_listed(directory, row)


@scalar
def count_of(gene: Gene, row: int) -> Singles:
    return gene.counts[slot_of(gene.directory, row)]


@leaf
def note_listed(gene: Gene, rows_of_entries: Indices, start: int, stop: int) -> int:
    """Note which of the next segment's entries the block lists, ask for their counts' memory, and return how many."""
    n_noted = np.uint64(0)
    for entry in range(np.uint64(start), np.uint64(min(start + SEGMENT, stop))):
        # To avoid a branch, every entry is noted, and one that is not listed is overwritten by the next.
        gene.noted[n_noted] = entry
        n_noted += _is_listed(gene.directory, rows_of_entries[entry])
    for noted in range(n_noted):
        slot = _listed_slot(gene.directory, rows_of_entries[gene.noted[noted]])
        prefetch(gene.counts, slot)
        gene.slots[noted] = slot
    return np.int64(n_noted)  # type: ignore[return-value]


@scalar
def ask_for_counts(gene: Gene, cells: Table, chosen: Indices, start: int, stop: int) -> None:
    """Ask for the memory of the next segment's counts and terms, which lie scattered, before a long loop needs it."""
    for entry in range(np.uint64(start), np.uint64(min(start + SEGMENT, stop))):
        row = cells.rows[chosen[entry]]
        prefetch(gene.counts, slot_of(gene.directory, row))
        if gene.has_terms:
            prefetch(gene.terms, row)


@leaf
def fill_means(gene: Gene, cells: Table, chosen: Indices, start: int, stop: int) -> int:
    """Put in `gene.means` the μ of the next segment of the `chosen` cells, and return its length.

    The means have the terms of the cells' strong targets.
    """
    length = min(stop - start, SEGMENT)
    segment = items(chosen, start)
    means = gene.means
    for step in range(length if not cells.covariates.shape[1] else 0):
        means[step] = 0.0
    for column in range(cells.covariates.shape[1]):
        slope = gene.slopes[column]
        for step in range(length):
            rise = cells.covariates[segment[step], column] * slope
            means[step] = means[step] + rise if column else rise
    for step in range(length):
        cell = segment[step]
        means[step] = math.exp(means[step]) * (cells.depth[cell] * gene.levels[cells.batch[cell]])
    for step in range(length if gene.has_terms else 0):
        means[step] *= gene.terms[cells.rows[segment[step]]]
    return length


@scalar
def weighted(count: Singles, mean: Singles, dispersion: Lanes) -> tuple[Lanes, Lanes]:
    """k and w, in double precision."""
    precision = 1.0 / (1.0 + dispersion * mean)
    return count * precision, mean * precision


@scalar
def every_lane() -> Mask:
    return lanes(1.0) > 0.0


# -- From a sparse matrix to blocks.


def words_of(marks: Marks) -> Indices:
    """The low halves of a directory that lists the marked rows."""
    padded = np.pad(marks, (0, -len(marks) % ROWS_PER_WORD))
    return np.packbits(padded, bitorder="little").view("<u4").astype(np.uint64)


@kernel
def count_detections(detected: Detections, is_counted: Marks) -> Indices:
    """For each gene, the number of marked rows that have a UMI."""
    sizes = np.zeros(len(detected.starts) - 1, np.int64)
    for column in range(len(sizes)):
        size = 0
        for entry in range(np.uint64(detected.starts[column]), np.uint64(detected.starts[column + 1])):
            size += is_counted[detected.rows[entry]] & (detected.counts[entry] != 0)
        sizes[column] = size
    return sizes


@leaf
def _mark_detections(detected: Detections, columns: Indices, listing: Listing, block: int) -> None:
    listing.directory[block] = 0
    for lane in range(WIDTH):
        column = columns[block, lane]
        for entry in range(np.uint64(detected.starts[column]), np.uint64(detected.starts[column + 1])):
            row = np.uint64(detected.rows[entry])
            listing.directory[block, row // _HALF] |= _ONE << (row % _HALF)


@scalar
def _give_slots(listing: Listing, block: int, word: int, marks: Any, slot: int) -> int:
    """Give empty slots to a word's marked rows, from `slot` on. The result is the next free one."""
    listing.directory[block, word] = (np.uint64(slot) << _HALF) | marks
    while marks:
        listing.rows[np.uint64(slot)] = word * ROWS_PER_WORD + np.int64(trailing_zeros(marks))
        rows(listing.counts)[slot] = 0.0
        marks &= marks - _ONE
        slot += 1
    return slot


@leaf
def _fill_lane(
    detected: Detections, start: int, stop: int, end_row: int, listing: Listing, block: int, lane: int
) -> int:
    """Put a gene's counts in their slots, up to `end_row`. The result is the first entry that is left."""
    directory = items(listing.directory, block)
    counts = items(listing.counts, 0, lane)
    entry = np.uint64(start)
    while entry < np.uint64(stop) and detected.rows[entry] < end_row:
        slot = slot_of(directory, detected.rows[entry])
        counts[slot * np.uint64(WIDTH)] = detected.counts[entry]
        entry += _ONE
    return np.int64(entry)  # type: ignore[return-value]


@kernel
def list_counts(detected: Detections, columns: Indices, used: Indices, lists_all: bool, listing: Listing) -> None:
    """Fill in the listing of the genes in `columns`, which is blocks × lanes.

    `used` are the `words_of` the rows that have a place. With `lists_all`, even those without a UMI are listed.
    """
    slot = 1
    for block in range(len(columns)):
        listing.starts[block] = slot
        if not lists_all:
            _mark_detections(detected, columns, listing, block)
        reached = detected.starts[columns[block]]
        for first_word in range(0, len(used), _WORDS_AT_A_TIME):
            end_word = min(first_word + _WORDS_AT_A_TIME, len(used))
            for word in range(first_word, end_word):
                marks = used[word] if lists_all else used[word] & listing.directory[block, word]
                slot = _give_slots(listing, block, word, marks, slot)
            for lane in range(WIDTH):
                stop = detected.starts[columns[block, lane] + 1]
                reached[lane] = _fill_lane(
                    detected, reached[lane], stop, end_word * ROWS_PER_WORD, listing, block, lane
                )
    listing.starts[len(columns)] = slot
    # The counts of the rows that have no place went here.
    rows(listing.counts)[0] = 0.0
