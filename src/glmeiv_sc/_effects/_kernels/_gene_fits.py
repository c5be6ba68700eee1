"""The kernel that fits blocks of genes. This is `fit_gene` of `_plain/_gene.py`, with a sample in place of most cells.

A common gene is fitted on the sample, and takes one last step on all cells. A rare one is fitted on all its counts,
and the sample stands for its zeros. A gene with steep slopes is finished on all cells.
"""

from typing import NamedTuple

import numpy as np

from ..._jit import leaf, leaf_kernel, scalar
from ..._runtime._lanes import (
    Lanes,
    Mask,
    Rows,
    lanes,
    rows,
    single_rows,
)
from ..._statistics import _rules as rules
from ..._types import Floats
from .._plain._gene import FIRST_DISPERSION, FULL_STEPS, MAX_ROUNDS, SMALL_STEP
from .._plain._pair import edge
from ._blocks import Genes, Listing, SegmentRoom, count_of, every_lane, gene_of
from ._gene_sums import Counted, Sums, add_counts, add_zeros, sums_in
from ._scoring import StepRoom, free_dispersion, take_step
from ._strong import Carriers, SearchRoom, apply_terms, choose_terms, measure_targets
from ._tables import Batches, Table, Tables

#: A gene whose slopes move its log mean by more than this, in a typical cell, is steep.
_MILD_SLOPES = 0.25
#: The cells that a step's sums run over: the sample, the sample's zeros with all counts, or all.
_SAMPLE, _SAMPLED_ZEROS, _ALL = range(3)


class FitCells(NamedTuple):
    """What the fits of all genes share."""

    tables: Tables
    members: Batches
    sample: Batches
    #: The sample again, weighted up to stand for the members.
    stand_ins: Batches
    carriers: Carriers
    total_depth: float
    ridge: Floats
    #: α, or NaN to estimate it.
    dispersion: float
    keeps_terms: bool


class FitRoom(NamedTuple):
    """Memory for one block at a time."""

    segment: SegmentRoom
    #: One block of `Sums`.
    sums: Floats
    sample_counts: Floats
    #: The fields of a `StepRoom`, and those of a `SearchRoom`.
    step: Floats
    search: Floats


class Fitting(NamedTuple):
    genes: Genes
    #: Blocks × rows × lanes: the `Sums` of each gene's latest step.
    sums: Floats
    #: Each gene's α without the bound that its fit has.
    own_dispersion: Floats
    room: FitRoom


@scalar
def _sums_of(cells: FitCells, memory: Floats, block: int) -> Sums:
    return sums_in(memory, block, len(cells.members.mass), len(cells.ridge))


@scalar
def _total(values: Rows, n_rows: int) -> Lanes:
    total = lanes(0.0)
    for row in range(n_rows):
        total += values[row]
    return total


@scalar
def _listed(listing: Listing, block: int) -> Counted:
    return Counted(listing.rows, listing.counts, listing.starts[block], listing.starts[block + 1])


@scalar
def _take_sums(cells: FitCells, fitting: Fitting, block: int, over: int, active: Mask) -> None:
    """Replace the `active` genes' sums by those at their present fit."""
    gene = gene_of(fitting.genes, block)
    fresh = rows(fitting.room.sums)
    n_rows = fitting.sums.shape[1]
    for row in range(n_rows):
        fresh[row] = 0.0

    sums = _sums_of(cells, fitting.room.sums, 0)
    zeros = cells.members if over == _ALL else cells.sample if over == _SAMPLE else cells.stand_ins
    add_zeros(gene, zeros, sums)
    if over == _SAMPLE:
        add_counts(gene, zeros.cells, Counted(zeros.every, fitting.room.sample_counts, 0, len(zeros.every)), sums)
    else:
        add_counts(gene, cells.tables.by_row, _listed(fitting.genes.listing, block), sums)

    latest = rows(fitting.sums, block)
    for row in range(n_rows):
        latest[row] = np.where(active, fresh[row], latest[row])


@leaf
def _improve(cells: FitCells, fitting: Fitting, block: int, over: int, active: Mask, max_steps: int) -> None:
    """Take steps of Fisher's scoring, until each `active` gene's own have become small."""
    n_batches = len(cells.members.mass)
    sums = _sums_of(cells, fitting.sums, block)
    memory = fitting.room.step
    room = StepRoom(rows(memory, 0), rows(memory, 1), rows(memory, 2), rows(memory, 3), rows(memory, 4))
    for n_steps in range(max_steps):
        if not np.any(active):
            break
        _take_sums(cells, fitting, block, over, active)
        gene = gene_of(fitting.genes, block)
        length, weight = take_step(gene, sums, cells.ridge, n_batches, active, room)
        if np.isnan(cells.dispersion):
            wanted = min(free_dispersion(gene.dispersion, sums, n_batches, len(cells.ridge)), rules.MAX_DISPERSION)
            step = (wanted - gene.dispersion) * (1.0 if n_steps < FULL_STEPS else 0.5)
            rows(fitting.genes.dispersion)[block] += np.where(active, step, 0.0)
            length += np.square(10.0 * step * _total(sums.weight_square, n_batches) / weight)
        active &= length > SMALL_STEP


@scalar
def _is_steep(genes: Genes, block: int) -> Mask:
    square = lanes(0.0)
    for column in range(genes.slopes.shape[1]):
        square += np.square(single_rows(genes.slopes, block)[column])
    return square > _MILD_SLOPES**2


@leaf
def _fit_regression(
    cells: FitCells, fitting: Fitting, block: int, is_common: bool, is_first: bool, active: Mask
) -> None:
    """With the terms as they stand. Once a rare gene may have terms, the sample cannot stand for its zeros."""
    is_sampled = len(cells.sample.cells.rows) < cells.tables.n_members
    if is_sampled and (is_common or is_first):
        _improve(cells, fitting, block, _SAMPLE if is_common else _SAMPLED_ZEROS, active, MAX_ROUNDS)
        if is_common:
            _improve(cells, fitting, block, _ALL, active, 1)
        active &= _is_steep(fitting.genes, block)
    _improve(cells, fitting, block, _ALL, active, MAX_ROUNDS)


@scalar
def _start(cells: FitCells, genes: Genes, block: int) -> None:
    """One level for all batches, no slopes and no terms."""
    listing = genes.listing
    total = lanes(0.0)
    for slot in range(np.uint64(listing.starts[block]), np.uint64(listing.starts[block + 1])):
        total += rows(listing.counts)[slot] * cells.tables.by_row.is_member[listing.rows[slot]]
    for batch in range(genes.levels.shape[1]):
        single_rows(genes.levels, block)[batch] = (total + 0.5) / cells.total_depth
    for column in range(genes.slopes.shape[1]):
        single_rows(genes.slopes, block)[column] = 0.0
    rows(genes.dispersion)[block] = FIRST_DISPERSION if np.isnan(cells.dispersion) else cells.dispersion
    _drop_terms(genes, block)


@scalar
def _gather_sample(sample: Table, fitting: Fitting, block: int) -> None:
    gene = gene_of(fitting.genes, block)
    for cell in range(len(sample.rows)):
        rows(fitting.room.sample_counts)[cell] = count_of(gene, sample.rows[cell])


@scalar
def _drop_terms(genes: Genes, block: int) -> None:
    genes.has_terms[block] = False
    for target in range(genes.folds.shape[1]):
        rows(genes.folds, block)[target] = 1.0


@scalar
def _search(cells: FitCells, fitting: Fitting, block: int, is_common: bool, active: Mask) -> Mask:
    """One round of the search for strong targets. The result marks the genes that need another."""
    genes = fitting.genes
    gene = gene_of(genes, block)
    sums = _sums_of(cells, fitting.sums, block)
    weight = _total(sums.weight, genes.levels.shape[1])
    memory = fitting.room.search
    room = SearchRoom(
        moved=rows(memory, 0),
        seen=rows(memory, 1),
        expected=rows(memory, 2),
        square=rows(memory, 3),
        wanted=rows(memory, 4),
        strength=rows(memory, 5),
        misfit=rows(memory, 6),
    )
    active = measure_targets(gene, genes.listing, cells.tables, cells.carriers, is_common, weight, active, room)
    if np.any(active):
        active = choose_terms(gene, cells.carriers.sample_shares, weight, sums.square[0], active, room)
        genes.has_terms[block] = apply_terms(gene, cells.tables, cells.carriers.places)
    return active


@scalar
def _finish(cells: FitCells, fitting: Fitting, block: int) -> None:
    genes = fitting.genes
    n_batches = genes.levels.shape[1]
    sums = _sums_of(cells, fitting.sums, block)
    rows(genes.edge)[block] = edge(_total(sums.weight, n_batches) / cells.tables.n_members)
    dispersion = rows(genes.dispersion)[block]
    if np.isnan(cells.dispersion):
        unbounded = max(dispersion, free_dispersion(dispersion, sums, n_batches, len(cells.ridge)))
        dispersion = np.where(dispersion > 0.99 * rules.MAX_DISPERSION, unbounded, dispersion)
    rows(fitting.own_dispersion)[block] = dispersion
    if genes.has_terms[block] and not cells.keeps_terms:
        _drop_terms(genes, block)


@leaf_kernel
def fit_blocks(cells: FitCells, fitting: Fitting, is_common: bool) -> None:
    """Fit the regression and the terms in turn, until these have settled. Common genes' blocks list all cells."""
    for block in range(len(fitting.sums)):
        _start(cells, fitting.genes, block)
        if is_common:
            _gather_sample(cells.sample.cells, fitting, block)
        active = every_lane()
        for n_rounds in range(MAX_ROUNDS):
            _fit_regression(cells, fitting, block, is_common, n_rounds == 0, active)
            active = _search(cells, fitting, block, is_common, active)
            if not np.any(active):
                break
        _finish(cells, fitting, block)
