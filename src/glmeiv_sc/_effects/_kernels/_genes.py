"""The own fits of some genes, as Python asks for them. Genes that are alike share a block."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._arrays import runs
from ..._runtime._lanes import (
    WIDTH,
    aligned_empty,
    aligned_zeros,
)
from ..._runtime._tasks import SentWithoutCaches
from ..._types import Floats, Indices
from .. import _plain as plain
from .._plain import Cells, GeneFit, NullSums
from ._blocks import ROWS_PER_WORD, Detections, Genes, Listing, SegmentRoom, count_detections, list_counts, words_of
from ._gene_fits import FitCells, FitRoom, Fitting, fit_blocks
from ._gene_sums import sum_offsets
from ._scoring import StepRoom
from ._strong import Carriers, SearchRoom
from ._tables import NO_PLACE, Batches, Lists, Tables

#: A gene is rare if it has UMIs in less than the first share of the cells, and faint with less than the second.
_RARE_SHARE = 1 / 8
_FAINT_SHARE = 1 / 400
#: The sample has this many cells, and some more for each column of the design.
_SAMPLE = 1000
_SAMPLE_PER_COLUMN = 10
#: The blocks that are fitted together have about so many slots, which stay in the processor's cache.
_SLOTS_AT_A_TIME = 200_000
#: They have room for the terms of at most so many cells, which few blocks touch.
_TERMS_AT_A_TIME = 4_000_000


class Kind(IntEnum):
    COMMON = 0
    RARE = 1
    #: Many of its pairs have no UMI, and need no job.
    FAINT = 2


@dataclass(frozen=True)
class Population(SentWithoutCaches):
    """The cells that genes are fitted on, whichever pairs are tested. The controls have the first places."""

    cells: Cells
    #: Each place's row in the gene matrix, which has `n_rows`.
    rows: Indices
    n_rows: int
    n_controls: int
    #: The cells beyond these are only some pair's candidates.
    n_members: int
    n_batches: int
    #: The places of each of the library's targets and, last, those of none.
    carriers: Lists
    #: The places of the cells on which a common gene's fit starts, and which stand for a rare one's zeros.
    sample: Indices
    #: α, or NaN to estimate it.
    dispersion: float
    #: Whether the means keep the strong targets' terms, so that a pair allows for the other targets in its cells.
    keeps_terms: bool

    @property
    def fits_dispersion(self) -> bool:
        return bool(np.isnan(self.dispersion))

    @cached_property
    def ridge(self) -> Floats:
        return plain.ridge_of(Cells._make(field[self.sample] for field in self.cells))

    @cached_property
    def tables(self) -> Tables:
        return Tables.of(self.cells, self.rows, self.n_rows, self.n_members)

    @cached_property
    def controls(self) -> Batches:
        return Batches.of(self.tables.by_place, np.arange(self.n_controls), self.n_batches)

    def _carriers_for_search(self) -> Carriers:
        starts, places = self.carriers
        n_targets = len(starts) - 1
        targets = np.arange(n_targets).repeat(np.diff(starts))
        depth = self.cells.depth
        return Carriers(
            places=self.carriers,
            of_rows=Lists(starts, self.rows[places]).inverse(self.n_rows),
            sample_shares=np.bincount(targets, np.isin(places, self.sample), n_targets) / self.n_members,
            depth_shares=np.bincount(targets, depth[places], n_targets) / depth[: self.n_members].sum(),
        )

    @cached_property
    def fit_cells(self) -> FitCells:
        members = Batches.of(self.tables.by_place, np.arange(self.n_members), self.n_batches)
        sample = Batches.of(self.tables.by_place, self.sample, self.n_batches)
        return FitCells(
            tables=self.tables,
            members=members,
            sample=sample,
            stand_ins=sample.standing_for(members),
            carriers=self._carriers_for_search(),
            total_depth=float(self.cells.depth[: self.n_members].sum()),
            ridge=self.ridge,
            dispersion=float(self.dispersion),
            keeps_terms=bool(self.keeps_terms),
        )


class GeneFits(NamedTuple):
    """Some blocks of one kind. What has genes first has a row for each lane of each block."""

    #: The gene in each lane, as a column of the counts. The last may be repeated, to fill its block.
    columns: Indices
    kind: Kind
    genes: Genes
    #: Blocks × rows × lanes.
    latest_sums: Floats
    #: Blocks × lanes. The α of a gene's fit is bounded, and this one is not.
    own_dispersion: Floats

    @property
    def slopes(self) -> Floats:
        return from_lanes(self.genes.slopes).astype(float)

    @property
    def fit(self) -> GeneFit:
        return GeneFit(from_lanes(self.genes.levels).astype(float), self.slopes, self.genes.dispersion.ravel())

    @property
    def sums(self) -> NullSums:
        """With genes first."""
        n_genes = len(self.columns)
        n_batches = self.genes.levels.shape[1]
        n_columns = self.genes.slopes.shape[1]
        sums = NullSums(*np.split(from_lanes(self.latest_sums), sum_offsets(n_batches, n_columns)[1:-1], axis=1))
        lower = sums.slope_information.reshape(n_genes, n_columns, n_columns)
        return sums._replace(
            location=sums.location.reshape(n_genes, n_batches, n_columns),
            square=sums.square.ravel(),
            slope_information=lower + np.tril(lower, -1).swapaxes(1, 2),
        )

    def dense_counts(self, block: int, population: Population) -> Floats:
        """Places × lanes."""
        listing = self.genes.listing
        slots = slice(listing.starts[block], listing.starts[block + 1])
        counts = np.zeros((len(population.rows), WIDTH), np.float32)
        counts[population.tables.place_of_row[listing.rows[slots]]] = listing.counts[slots]
        return counts


def even_sample(members: Indices, batch: Indices, n_columns: int) -> Indices:
    """Evenly spaced members of each batch. A batch's cells lie in the order of their depths, so those are covered."""
    cells = members[np.argsort(batch[members], kind="stable")]
    sizes = np.bincount(batch[cells])
    n_wanted = _SAMPLE + _SAMPLE_PER_COLUMN * n_columns
    quotas = np.minimum(np.maximum(sizes * n_wanted // len(cells), _SAMPLE_PER_COLUMN), sizes)

    # Each draw takes the middle cell of one of its batch's equal parts.
    its_batch = np.repeat(np.arange(len(sizes)), quotas)
    rank = np.arange(len(its_batch)) - (quotas.cumsum() - quotas)[its_batch]
    within_batch = (2 * rank + 1) * sizes[its_batch] // (2 * quotas[its_batch])
    batch_starts = sizes.cumsum() - sizes
    return cells[batch_starts[its_batch] + within_batch]


def from_lanes(values: Floats) -> Floats:
    """From blocks × any shape × lanes to genes × that shape."""
    lanes_second = values.transpose(0, -1, *range(1, values.ndim - 1))
    return lanes_second.copy().reshape(len(values) * WIDTH, *values.shape[1:-1])


def _detections(counts: sparse.csc_matrix) -> Detections:
    return Detections(
        starts=counts.indptr.astype(np.int64),
        rows=counts.indices.astype(np.int32, copy=False).view(np.uint32),
        counts=counts.data.astype(np.float32, copy=False),
    )


def _kinds(detected_share: Floats) -> Indices:
    return np.select(
        [detected_share < _FAINT_SHARE, detected_share < _RARE_SHARE], [Kind.FAINT, Kind.RARE], Kind.COMMON
    )


def _in_blocks(columns: Indices, n_detected: Indices) -> Indices:
    """Blocks × lanes: these genes from the rarest on, with the last repeated to fill its block.

    Genes that are alike take the same branches, and a block of faint ones has its UMIs in few pairs.
    """
    ordered = columns[np.argsort(n_detected[columns], kind="stable")]
    return np.r_[ordered, np.repeat(ordered[-1], -len(ordered) % WIDTH)].reshape(-1, WIDTH)


def _fit_room(population: Population) -> FitRoom:
    n_batches = population.n_batches
    n_columns = population.cells.covariates.shape[1]
    return FitRoom(
        segment=SegmentRoom.empty(),
        sums=aligned_empty(1, sum_offsets(n_batches, n_columns)[-1], WIDTH),
        sample_counts=aligned_empty(len(population.sample), WIDTH, kind=np.float32),
        step=aligned_empty(len(StepRoom._fields), max(n_batches, n_columns**2), WIDTH),
        search=aligned_empty(len(SearchRoom._fields), len(population.carriers.starts) - 1, WIDTH),
    )


def _fitting(population: Population, n_blocks: int, n_slots: int) -> Fitting:
    """Memory for so many blocks. Slot 0 is no block's."""
    room = _fit_room(population)
    listing = Listing(
        directory=np.empty((n_blocks, math.ceil(population.n_rows / ROWS_PER_WORD)), np.uint64),
        starts=np.empty(n_blocks + 1, np.int64),
        rows=np.empty(n_slots + 1, np.uint32),
        counts=aligned_empty(n_slots + 1, WIDTH, kind=np.float32),
    )
    genes = Genes(
        listing=listing,
        levels=aligned_empty(n_blocks, population.n_batches, WIDTH, kind=np.float32),
        slopes=aligned_empty(n_blocks, population.cells.covariates.shape[1], WIDTH, kind=np.float32),
        dispersion=aligned_empty(n_blocks, WIDTH),
        edge=aligned_zeros(n_blocks, WIDTH),
        folds=aligned_empty(n_blocks, len(population.carriers.starts) - 1, WIDTH),
        terms=aligned_empty(n_blocks, population.n_rows, WIDTH, kind=np.float32),
        has_terms=np.empty(n_blocks, bool),
        room=room.segment,
    )
    return Fitting(genes, aligned_zeros(n_blocks, *room.sums.shape[1:]), aligned_empty(n_blocks, WIDTH), room)


def _first_blocks(fitting: Fitting, n_blocks: int) -> Fitting:
    by_block: dict[str, Any] = {
        name: field[:n_blocks] for name, field in fitting.genes._asdict().items() if isinstance(field, np.ndarray)
    }
    genes = fitting.genes._replace(**by_block)
    return Fitting(genes, fitting.sums[:n_blocks], fitting.own_dispersion[:n_blocks], fitting.room)


class _Load(NamedTuple):
    """Blocks that are fitted together."""

    kind: Kind
    #: Blocks × lanes.
    columns: Indices
    most_slots: int


def _loads(population: Population, detected: Detections) -> Iterator[_Load]:
    n_detected = count_detections(detected, population.tables.place_of_row < population.n_members)
    kinds = _kinds(n_detected / population.n_members)
    n_places = len(population.rows)
    least_cost = _SLOTS_AT_A_TIME * population.n_rows // _TERMS_AT_A_TIME + 1
    n_stored = np.diff(detected.starts)
    for kind in map(Kind, np.unique(kinds[n_stored > 0])):
        blocks = _in_blocks(np.flatnonzero((kinds == kind) & (n_stored > 0)), n_detected)
        n_entries = n_stored[blocks].sum(axis=1)
        most_slots = np.full(len(blocks), n_places) if kind == Kind.COMMON else np.minimum(n_entries, n_places)
        for start, stop in runs(np.cumsum(np.r_[0, np.maximum(most_slots, least_cost)]), _SLOTS_AT_A_TIME):
            yield _Load(kind, blocks[start:stop], int(most_slots[start:stop].sum()))


def fit_genes(population: Population, counts: sparse.csc_matrix) -> Iterator[GeneFits]:
    """`counts` has all rows of the gene matrix, and some of its genes. Those without any count are left out.

    Each step overwrites the one before.
    """
    detected = _detections(counts)
    used = words_of(population.tables.place_of_row != NO_PLACE)
    loads = list(_loads(population, detected))
    most_blocks = max((len(load.columns) for load in loads), default=0)
    memory = _fitting(population, most_blocks, max((load.most_slots for load in loads), default=0))
    for kind, columns, _ in loads:
        fitting = _first_blocks(memory, len(columns))
        list_counts(detected, columns, used, kind == Kind.COMMON, fitting.genes.listing)
        fit_blocks(population.fit_cells, fitting, kind == Kind.COMMON)
        yield GeneFits(columns.ravel(), kind, fitting.genes, fitting.sums, fitting.own_dispersion)
