"""The own fits of some genes, by the compiled sums, at a cost that follows the counts that are not 0.

A common gene is fitted on a sample of the cells, and takes one last step on all. A rare one visits only its own
counts, and the sample stands for its zeros. A faint one has too few UMIs for any target to be strong, so its means are
needed only in the cells of its pairs.
"""

from collections.abc import Callable, Iterator, Mapping
from enum import IntEnum
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from ..._runtime._lanes import WIDTH, aligned_zeros
from ..._types import Array, Floats, Indices, Marks
from .. import _plain as plain
from .._plain import Cells, GeneFit, NullSums
from . import _gene_sums as kernels
from ._gene_sums import Detections, FitInputs, Genes, TargetCells

#: A gene is rare if it has UMIs in less than this share of the cells.
_RARE_SHARE = 1 / 8
#: A rare gene is faint with fewer UMIs than this.
_FAINT_UMIS = 8
#: A gene whose slopes move its log mean by more than this, in a typical cell, is fitted to the end on all cells.
_MILD_SLOPES = 0.25
#: The sample has this many cells, and some more for each column of the design.
_SAMPLE = 1000
_SAMPLE_PER_COLUMN = 10
#: So many counts are spread out at a time. With their means, they stay in the processor's cache.
_COUNTS_AT_A_TIME = 2_500_000
#: Faint genes touch little of that memory, so this many times as many of them fit.
_MORE_IF_FAINT = 3

_EVERY_CELL = np.empty(0, np.uint32)
_Record = TypeVar("_Record", Cells, GeneFit, NullSums)


class _Kind(IntEnum):
    COMMON = 0
    RARE = 1
    FAINT = 2


class Population(NamedTuple):
    """The cells that genes are fitted on, whichever pairs are tested. The controls are the first."""

    cells: Cells
    n_controls: int
    #: The cells beyond these are only some pair's candidates.
    n_members: int
    n_batches: int
    carriers: TargetCells
    #: The places of the cells on which a common gene's fit starts, and which stand for a rare one's zeros.
    sample: Indices
    ridge: Floats
    #: Each target's cells in the sample, over all cells.
    shares: Floats
    #: α, or NaN to estimate it.
    dispersion: float
    #: Whether the means keep the strong targets' terms, so that a pair allows for the other targets in its cells.
    keeps_terms: bool

    @property
    def members(self) -> Cells:
        return _take(self.cells, slice(self.n_members))

    @property
    def is_sampled(self) -> bool:
        return len(self.sample) < self.n_members

    @property
    def fits_dispersion(self) -> bool:
        return bool(np.isnan(self.dispersion))


class GeneFits(NamedTuple):
    """Some blocks. The fit and its sums have a row for each lane."""

    #: The gene in each lane, as a column of the counts. The last may be repeated, to fill its block.
    columns: Indices
    genes: Genes
    fit: GeneFit
    sums: NullSums
    #: Whether `fill_means` has yet to be called for the cells that are needed.
    lacks_means: bool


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


def to_lanes(values: Floats) -> Floats:
    """From genes × any shape to blocks × that shape × lanes."""
    n_blocks = len(values) // WIDTH
    shape = values.shape[1:]
    out = aligned_zeros(n_blocks, *shape, WIDTH)
    out.transpose(0, -1, *range(1, values.ndim))[:] = values.reshape(n_blocks, WIDTH, *shape)
    return out


def from_lanes(values: Floats) -> Floats:
    """From blocks × any shape × lanes to genes × that shape."""
    lanes_second = values.transpose(0, -1, *range(1, values.ndim - 1))
    return lanes_second.copy().reshape(len(values) * WIDTH, *values.shape[1:-1])


def detections(counts: sparse.csc_matrix) -> Detections:
    return Detections(
        starts=counts.indptr.astype(np.int64),
        cells=counts.indices.astype(np.int32, copy=False).view(np.uint32),
        counts=counts.data,
    )


def _blocks_with(marked_genes: Marks) -> Indices:
    return np.flatnonzero(marked_genes.reshape(-1, WIDTH).any(axis=1))


def _take(record: _Record, places: Indices | slice) -> _Record:
    """The same rows of each field."""
    fields: list[Array] = list(record)
    if isinstance(places, slice):
        return type(record)(*(field[places] for field in fields))
    return type(record)(*(field.take(places, axis=0) for field in fields))


def _zero_sums(fit: GeneFit) -> NullSums:
    """Room for the sums of a fit's genes, in lanes."""
    n_genes, n_batches = fit.levels.shape
    n_blocks = n_genes // WIDTH
    n_columns = fit.slopes.shape[1]
    return NullSums(
        seen=aligned_zeros(n_blocks, n_batches, WIDTH),
        weight=aligned_zeros(n_blocks, n_batches, WIDTH),
        weight_square=aligned_zeros(n_blocks, n_batches, WIDTH),
        location=aligned_zeros(n_blocks, n_batches, n_columns, WIDTH),
        square=aligned_zeros(n_blocks, WIDTH),
        slope_score=aligned_zeros(n_blocks, n_columns, WIDTH),
        slope_information=aligned_zeros(n_blocks, n_columns, n_columns, WIDTH),
    )


def _null_sums(inputs: FitInputs, fit: GeneFit, active: Marks) -> NullSums:
    """With genes first. The blocks without an active gene get zeros."""
    in_lanes = _zero_sums(fit)
    kernels.null_sums(_blocks_with(active), inputs, GeneFit(*map(to_lanes, fit)), in_lanes)
    sums = NullSums(*map(from_lanes, in_lanes))
    sums.slope_information[:] += np.tril(sums.slope_information, -1).swapaxes(1, 2)
    return sums


def fill_means(population: Population, genes: Genes, fit: GeneFit, chosen: Mapping[int, Indices]) -> None:
    """Fill in the means, without any target's term, in each block's chosen cells or, if it has none, in all."""
    in_lanes = GeneFit(*map(to_lanes, fit))
    for block, cells in chosen.items():
        kernels.block_means(block, cells, population.cells, in_lanes, genes.means)


class _Fitter:
    """Holds the fit of some genes, and each one's latest sums."""

    def __init__(self, population: Population, fit: GeneFit, latest: NullSums) -> None:
        self.population = population
        self.fit = fit
        self.latest = latest

    @classmethod
    def from_totals(cls, population: Population, totals: Floats) -> "_Fitter":
        dispersion = plain.FIRST_DISPERSION if population.fits_dispersion else population.dispersion
        fit = plain.first_fit(totals, population.members, population.n_batches, dispersion)
        return cls(population, fit, NullSums(*map(from_lanes, _zero_sums(fit))))

    def take(self, genes: slice) -> "_Fitter":
        return _Fitter(self.population, _take(self.fit, genes), _take(self.latest, genes))

    @property
    def is_steep(self) -> Marks:
        return np.linalg.norm(self.fit.slopes, axis=1) > _MILD_SLOPES

    def improve(
        self, sums_at: Callable[[GeneFit, Marks], NullSums], active: Marks, max_steps: int = plain.MAX_ROUNDS
    ) -> None:
        def remembered(fit: GeneFit, active: Marks) -> NullSums:
            for kept, new in zip(self.latest, sums_at(fit, active), strict=True):
                np.copyto(kept.T, new.T, where=active)
            return self.latest

        if active.any():
            population = self.population
            self.fit = plain.fit_null(
                remembered, self.fit, population.ridge, population.fits_dispersion, active, max_steps
            )


def _fit_rare(fitter: _Fitter, detected: Detections, columns: Indices) -> None:
    """The sample, weighted up to each batch's depth, gives the sums that counts of 0 would. The counts are added."""
    population = fitter.population
    members = population.members
    sample = _take(population.cells, population.sample)
    members_depth = np.bincount(members.batch, members.depth, population.n_batches)
    sample_depth = np.bincount(sample.batch, sample.depth, population.n_batches)
    nothing = np.empty((0, 0, WIDTH), np.float32)
    zeros = FitInputs(
        cells=sample,
        mass=members_depth / np.maximum(sample_depth, 1e-100),
        counts=nothing,
        terms=nothing,
        has_terms=np.zeros(len(columns), bool),
    )

    def sums_at(fit: GeneFit, active: Marks) -> NullSums:
        sums = _null_sums(zeros, fit, active)
        kernels.add_counts(np.flatnonzero(active), columns, detected, members, fit, sums)
        return sums

    fitter.improve(sums_at, np.ones(len(columns), bool))


def _refit(fitter: _Fitter, genes: Genes, active: Marks, kind: _Kind) -> None:
    """Fit the regression with the terms as they stand. The means' memory holds the terms' product meanwhile."""
    population = fitter.population
    has_terms = (genes.folds != 1).any(axis=(1, 2))
    with_terms = _blocks_with(active & has_terms.repeat(WIDTH))
    genes.means[with_terms] = 1
    kernels.apply_strong(with_terms, population.carriers, genes.folds, genes.means)
    all_cells = FitInputs(
        cells=population.members,
        mass=np.ones(population.n_batches),
        counts=genes.counts,
        terms=genes.means,
        has_terms=has_terms,
    )
    if kind == _Kind.COMMON and population.is_sampled:
        counts = genes.counts.take(population.sample, axis=1)
        # Without terms, any array of the right type will do.
        terms = genes.means.take(population.sample, axis=1) if len(with_terms) else counts
        sample = all_cells._replace(cells=_take(all_cells.cells, population.sample), counts=counts, terms=terms)
        fitter.improve(partial(_null_sums, sample), active)
        fitter.improve(partial(_null_sums, all_cells), active, max_steps=1)
        active = active & fitter.is_steep
    fitter.improve(partial(_null_sums, all_cells), active)


def _settle_strong(fitter: _Fitter, genes: Genes, kind: _Kind) -> None:
    """Fit the regression and the strong targets' terms in turn, until these have settled. This fills in the means."""
    population = fitter.population
    carriers = population.carriers
    folds = genes.folds
    n_blocks, n_targets, _ = folds.shape
    target_sums = np.zeros((n_blocks, kernels.N_TARGET_SUMS, n_targets, WIDTH))
    residuals = aligned_zeros(population.n_members, WIDTH, kind=np.float32)
    active = np.ones(n_blocks * WIDTH, bool)
    ever_had_terms = np.zeros_like(active)

    for n_rounds in range(plain.MAX_ROUNDS):
        if n_rounds > 0:
            _refit(fitter, genes, active, kind)
        blocks = _blocks_with(active)
        fill_means(population, genes, fitter.fit, dict.fromkeys(blocks, _EVERY_CELL))
        kernels.apply_strong(blocks, carriers, folds, genes.means)
        moved = genes._replace(dispersion=fitter.fit.dispersion, folds=folds.copy())
        kernels.update_strong(blocks, moved, carriers, residuals, target_sums)

        active_genes = np.flatnonzero(active)
        block, lane = np.divmod(active_genes, WIDTH)
        folds[block, :, lane], active[active_genes] = plain.choose_strong(
            before=folds[block, :, lane],
            folds=moved.folds[block, :, lane],
            sums=target_sums[block, ..., lane].swapaxes(0, 1),
            null=_take(fitter.latest, active_genes),
            shares=population.shares,
        )
        ever_had_terms |= (folds != 1).any(axis=1).ravel()
        if not active.any():
            break

    # A gene's means must not depend on how long its neighbours took.
    blocks = _blocks_with(ever_had_terms)
    fill_means(population, genes, fitter.fit, dict.fromkeys(blocks, _EVERY_CELL))
    if not population.keeps_terms:
        folds[:] = 1
    kernels.apply_strong(blocks, carriers, folds, genes.means)


def _finish(fitter: _Fitter, counts: Floats, means: Floats, kind: _Kind) -> Genes:
    """Complete the fit of some blocks whose counts have been spread out. `means` is room for theirs."""
    population = fitter.population
    n_genes = len(counts) * WIDTH
    n_targets = len(population.carriers.starts) - 1
    genes = Genes(
        counts=counts,
        means=means,
        dispersion=fitter.fit.dispersion,
        edge=np.full(n_genes, np.nan),
        folds=np.ones((len(counts), n_targets, WIDTH)),
    )
    if kind == _Kind.COMMON:
        _refit(fitter, genes, np.ones(n_genes, bool), kind)
    elif population.is_sampled and fitter.is_steep.any():
        # With steep slopes, the sample cannot stand for a rare gene's zeros.
        _refit(fitter, genes, fitter.is_steep, kind)
    if kind != _Kind.FAINT:
        _settle_strong(fitter, genes, kind)
    mean_weight = fitter.latest.weight.sum(axis=1) / population.n_members
    return genes._replace(dispersion=fitter.fit.dispersion, edge=plain.edge(mean_weight))


def _kinds(totals: Floats, n_detected: Indices, n_members: int) -> Indices:
    is_rare = n_detected < _RARE_SHARE * n_members
    kinds = np.where(is_rare, _Kind.RARE, _Kind.COMMON)
    kinds[is_rare & (totals < _FAINT_UMIS)] = _Kind.FAINT
    return kinds


def _in_blocks(columns: Indices, totals: Floats) -> Indices:
    """These genes in the order of their UMIs, with the last repeated to fill its block.

    Genes that are alike take the same branches, and a block of faint ones has its UMIs in few pairs.
    """
    ordered = columns[np.argsort(totals[columns], kind="stable")]
    return np.r_[ordered, np.repeat(ordered[-1], -len(ordered) % WIDTH)]


def fit_genes(population: Population, counts: sparse.csc_matrix) -> Iterator[GeneFits]:
    """`counts` is the population's cells × genes. Each step overwrites the counts and means of the one before."""
    n_cells, n_genes = counts.shape
    detected = detections(counts)
    of_members = counts if population.n_members == n_cells else counts[: population.n_members]
    totals = np.ravel(of_members.sum(axis=0, dtype=float))
    kinds = _kinds(totals, np.diff(of_members.indptr), population.n_members)

    blocks_at_a_time = max(_COUNTS_AT_A_TIME // (n_cells * WIDTH), 1)
    most_blocks = min(_MORE_IF_FAINT * blocks_at_a_time, n_genes // WIDTH + 1)
    memory = aligned_zeros(2, most_blocks, n_cells, WIDTH, kind=np.float32)

    for kind in map(_Kind, np.unique(kinds)):
        of_kind = _in_blocks(np.flatnonzero(kinds == kind), totals)
        begun = _Fitter.from_totals(population, totals[of_kind])
        if kind != _Kind.COMMON:
            _fit_rare(begun, detections(of_members), of_kind)
        is_faint = kind == _Kind.FAINT
        genes_at_a_time = WIDTH * blocks_at_a_time * (_MORE_IF_FAINT if is_faint else 1)

        for start in range(0, len(of_kind), genes_at_a_time):
            these = slice(start, start + genes_at_a_time)
            columns = of_kind[these]
            fitter = begun.take(these)
            dense, means = memory[:, : len(columns) // WIDTH]
            kernels.spread_counts(detected, columns, 1.0, dense)
            genes = _finish(fitter, dense, means, kind)
            yield GeneFits(columns=columns, genes=genes, fit=fitter.fit, sums=fitter.latest, lacks_means=is_faint)
            # A few counts are quicker to wipe one by one.
            if is_faint:
                kernels.spread_counts(detected, columns, 0.0, dense)
            else:
                dense.fill(0)
