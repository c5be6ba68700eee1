"""The own fits of some genes, by the compiled sums. Their cost follows the counts that are not 0.

A common gene is fitted on a sample of the cells, and takes one last step on all. A rare one visits only its own
counts, and the sample stands for its zeros. A faint one has too few UMIs for any target to be strong, so its
means are needed only in the cells of its pairs.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._runtime._lanes import WIDTH, aligned_zeros
from ..._types import Floats, Indices, Marks
from .. import _plain as plain
from .._plain import Cells, GeneFit, NullSums
from . import _gene_sums as sums
from ._gene_sums import Detections, Genes, Given, TargetCells

#: A gene is rare below this share of the cells, and faint below this many UMIs.
_RARE_SHARE, _FAINT_UMIS = 1 / 8, 8
_COMMON, _RARE, _FAINT = range(3)
#: A gene whose slopes move its log mean by more than this, in a typical cell, is fitted to the end on all cells.
_MILD = 0.25
#: The sample has this many cells, and this many more for each column.
_SAMPLE, _SAMPLE_PER_COLUMN = 1000, 10
#: Counts that are spread out at a time. With their means, they stay in the processor's cache.
_SPREAD = 2_500_000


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
    """Of each batch, whose cells lie in the order of their depths."""
    cells = members[np.argsort(batch[members], kind="stable")]
    sizes, wanted = np.bincount(batch[cells]), _SAMPLE + _SAMPLE_PER_COLUMN * n_columns
    quotas = np.minimum(np.maximum(sizes * wanted // len(cells), _SAMPLE_PER_COLUMN), sizes)
    owners = np.repeat(np.arange(len(sizes)), quotas)
    ranks = np.arange(len(owners)) - (quotas.cumsum() - quotas)[owners]
    return cells[(sizes.cumsum() - sizes)[owners] + (2 * ranks + 1) * sizes[owners] // (2 * quotas[owners])]


def to_lanes(values: Floats) -> Floats:
    out = aligned_zeros(len(values) // WIDTH, *values.shape[1:], WIDTH)
    out.transpose(0, -1, *range(1, values.ndim))[:] = values.reshape(len(out), WIDTH, *values.shape[1:])
    return out


def from_lanes(values: Floats) -> Floats:
    return values.transpose(0, -1, *range(1, values.ndim - 1)).copy().reshape(len(values) * WIDTH, *values.shape[1:-1])


def _blocks(active: Marks) -> Indices:
    return np.flatnonzero(active.reshape(-1, WIDTH).any(axis=1))


def _take(record: Any, places: Indices | slice) -> Any:
    return type(record)(*(part[places] if isinstance(places, slice) else part.take(places, axis=0) for part in record))


def _no_sums(n_blocks: int, n_batches: int, p: int) -> NullSums:
    shapes = [(n_batches,)] * 3 + [(n_batches, p), (), (p,), (p, p)]
    return NullSums(*(aligned_zeros(n_blocks, *shape, WIDTH) for shape in shapes))


def _sums(given: Given, fit: GeneFit, active: Marks) -> NullSums:
    out = _no_sums(len(active) // WIDTH, fit.levels.shape[1], fit.slopes.shape[1])
    sums.null_sums(_blocks(active), given, GeneFit(*map(to_lanes, fit)), out)
    found = NullSums(*map(from_lanes, out))
    found.slope_information[:] += np.tril(found.slope_information, -1).swapaxes(1, 2)
    return found


class _Fitter:
    """Holds the fit of some genes, and each one's latest sums."""

    def __init__(self, population: Population, fit: GeneFit, latest: NullSums | None = None) -> None:
        self.population, self.fit = population, fit
        self.latest = latest or NullSums(
            *map(from_lanes, _no_sums(len(fit.levels) // WIDTH, *(own.shape[1] for own in fit[:2])))
        )

    def improve(
        self, sums_at: Callable[[GeneFit, Marks], NullSums], active: Marks, most: int = plain.MAX_ROUNDS
    ) -> None:
        def remembered(fit: GeneFit, active: Marks) -> NullSums:
            for kept, new in zip(self.latest, sums_at(fit, active), strict=True):
                np.copyto(kept.T, new.T, where=active)
            return self.latest

        if active.any():
            ridge, is_free = self.population.ridge, np.isnan(self.population.dispersion)
            self.fit = plain.fit_null(remembered, self.fit, ridge, is_free, active, most)


def _first_fit(population: Population, totals: Floats) -> GeneFit:
    members, dispersion = _take(population.cells, slice(population.n_members)), population.dispersion
    return plain.first_fit(totals, members, population.n_batches, 0.15 if np.isnan(dispersion) else dispersion)


def detections(counts: sparse.csc_matrix) -> Detections:
    return Detections(
        counts.indptr.astype(np.int64), counts.indices.astype(np.int32, copy=False).view(np.uint32), counts.data
    )


def _fit_rare(fitter: _Fitter, found: Detections, columns: Indices) -> None:
    population = fitter.population
    members, stand_ins = (
        _take(population.cells, slice(population.n_members)),
        _take(population.cells, population.sample),
    )
    depths = [np.bincount(own.batch, own.depth, population.n_batches) for own in (members, stand_ins)]
    nothing, mass = np.empty((0, 0, WIDTH), np.float32), depths[0] / np.maximum(depths[1], 1e-100)
    zeros = Given(stand_ins, mass, nothing, nothing, np.zeros(len(columns), bool))

    def sums_at(fit: GeneFit, active: Marks) -> NullSums:
        sums.add_counts(np.flatnonzero(active), columns, found, members, fit, out := _sums(zeros, fit, active))
        return out

    fitter.improve(sums_at, np.ones(len(columns), bool))


def _is_steep(fit: GeneFit) -> Marks:
    return np.linalg.norm(fit.slopes, axis=1) > _MILD


def _refit(fitter: _Fitter, genes: Genes, active: Marks, is_common: bool) -> None:
    """With the strong targets' terms as they stand. The means' memory holds their product meanwhile."""
    population, has_terms = fitter.population, (genes.folds != 1).any(axis=(1, 2))
    blocks, mass = _blocks(active & has_terms.repeat(WIDTH)), np.ones(population.n_batches)
    genes.means[blocks] = 1
    sums.apply_strong(blocks, population.carriers, genes.folds, genes.means)
    whole = Given(_take(population.cells, slice(population.n_members)), mass, genes.counts, genes.means, has_terms)
    if is_common and len(population.sample) < population.n_members:
        counts = genes.counts.take(population.sample, axis=1)
        strong = genes.means.take(population.sample, axis=1) if len(blocks) else counts
        fitter.improve(
            partial(_sums, Given(_take(whole.cells, population.sample), mass, counts, strong, has_terms)), active
        )
        fitter.improve(partial(_sums, whole), active, 1)
        active = active & _is_steep(fitter.fit)
    fitter.improve(partial(_sums, whole), active)


def fill_means(population: Population, genes: Genes, fit: GeneFit, chosen: Mapping[int, Indices]) -> None:
    """In each block's chosen cells, or all if it has none, and without any target's term."""
    in_lanes = GeneFit(*map(to_lanes, fit))
    for block, cells in chosen.items():
        sums.block_means(block, cells, population.cells, in_lanes, genes.means)


def _settle_strong(fitter: _Fitter, genes: Genes, is_common: bool) -> None:
    """Rounds of the fit and of the strong targets' terms. They leave the means filled in."""
    population, carriers, folds = fitter.population, fitter.population.carriers, genes.folds
    every, active = np.empty(0, np.uint32), np.ones(len(folds) * WIDTH, bool)
    found, room = (
        np.zeros((len(folds), 3, *folds.shape[1:])),
        aligned_zeros(population.n_members, WIDTH, kind=np.float32),
    )
    touched = np.zeros_like(active)
    for n_rounds in range(plain.MAX_ROUNDS):
        if n_rounds:
            _refit(fitter, genes, active, is_common)
        blocks, moved = _blocks(active), genes._replace(dispersion=fitter.fit.dispersion, folds=folds.copy())
        fill_means(population, genes, fitter.fit, dict.fromkeys(blocks, every))
        sums.apply_strong(blocks, carriers, folds, genes.means)
        sums.update_strong(blocks, moved, carriers, room, found)
        block, lane = np.divmod(at := np.flatnonzero(active), WIDTH)
        own = found[block, ..., lane].swapaxes(0, 1)
        folds[block, :, lane], active[at] = plain.choose_strong(
            folds[block, :, lane], moved.folds[block, :, lane], own, _take(fitter.latest, at), population.shares
        )
        touched |= (folds != 1).any(axis=1).ravel()
        if not active.any():
            break
    # A gene's means must not depend on how long its neighbours took.
    fill_means(population, genes, fitter.fit, dict.fromkeys(_blocks(touched), every))
    if not population.keeps_terms:
        folds[:] = 1
    sums.apply_strong(_blocks(touched), carriers, folds, genes.means)


def _whole_blocks(columns: Indices) -> Indices:
    return columns[np.minimum(np.arange(len(columns) + -len(columns) % WIDTH), len(columns) - 1)]


def _finish(fitter: _Fitter, genes: Genes, kind: int) -> Genes:
    population, is_steep = fitter.population, _is_steep(fitter.fit)
    if (active := (kind == _COMMON) | (is_steep & (len(population.sample) < population.n_members))).any():
        _refit(fitter, genes, active, kind == _COMMON)
    if kind != _FAINT:
        _settle_strong(fitter, genes, kind == _COMMON)
    edge = plain.edge(fitter.latest.weight.sum(axis=1) / population.n_members)
    return genes._replace(dispersion=fitter.fit.dispersion, edge=edge)


def fit_genes(population: Population, counts: sparse.csc_matrix) -> Iterator[GeneFits]:
    """`counts` is the population's cells × genes. Each step overwrites the counts and means of the one before."""
    n_cells, n_members, found = len(population.cells.depth), population.n_members, detections(counts)
    of_members = counts if n_members == n_cells else counts[:n_members]
    totals, is_rare = (
        np.ravel(of_members.sum(axis=0, dtype=float)),
        np.diff(of_members.indptr) < _RARE_SHARE * n_members,
    )
    kinds = np.where(is_rare, np.where(totals < _FAINT_UMIS, _FAINT, _RARE), _COMMON)
    most = max(_SPREAD // (n_cells * WIDTH), 1)
    memory = aligned_zeros(2, min(3 * most, len(totals) // WIDTH + 1), n_cells, WIDTH, kind=np.float32)
    for kind in np.unique(kinds):
        # Blocks of alike genes take the same branches, and the faint ones have their UMIs in few pairs.
        columns = _whole_blocks(np.flatnonzero(kinds == kind)[np.argsort(totals[kinds == kind], kind="stable")])
        start, step = (
            _Fitter(population, _first_fit(population, totals[columns])),
            WIDTH * most * (3 if kind == _FAINT else 1),
        )
        if kind != _COMMON:
            _fit_rare(start, detections(of_members), columns)
        for part in (slice(k, k + step) for k in range(0, len(columns), step)):
            fitter, own = _Fitter(population, _take(start.fit, part), _take(start.latest, part)), columns[part]
            spread, means = memory[:, : len(own) // WIDTH]
            sums.spread_counts(found, own, 1.0, spread)
            folds = np.ones((len(spread), len(population.carriers.starts) - 1, WIDTH))
            genes = _finish(fitter, Genes(spread, means, fitter.fit.dispersion, fitter.fit.dispersion, folds), kind)
            yield GeneFits(own, genes, fitter.fit, fitter.latest, kind == _FAINT)
            sums.spread_counts(found, own, 0.0, spread) if kind == _FAINT else spread.fill(0)
