"""The own fits of some genes, by the compiled sums."""

from typing import NamedTuple

import numpy as np

from ..._types import Floats, Indices, Marks
from .. import _plain_default as plain
from .._numerics._lanes import WIDTH, aligned_zeros
from .._plain_default import Cells, GeneFit, NullSums
from . import _gene_sums as sums
from ._gene_sums import TargetCells


class Population(NamedTuple):
    """The cells that genes are fitted on, whichever pairs are tested."""

    cells: Cells
    carriers: TargetCells
    #: The places of the cells on which a gene's fit starts, and the same two for them alone.
    sample: Indices
    sampled: Cells
    sampled_carriers: TargetCells
    #: The cells beyond these are only some pair's candidates.
    n_members: int
    #: α, or NaN to estimate it.
    dispersion: float
    #: Whether the means keep the strong targets' terms, so that a pair allows for the other targets in its cells.
    keeps_terms: bool


class Genes(NamedTuple):
    """In lanes."""

    counts: Floats
    means: Floats
    dispersion: Floats
    edge: Floats
    #: The terms that the means have, with a last row of ones.
    folds: Floats


def to_lanes(values: Floats) -> Floats:
    """From genes first."""
    return np.ascontiguousarray(values.reshape(len(values) // WIDTH, WIDTH, values[0].size).swapaxes(1, 2))


def from_lanes(values: Floats, *shape: int) -> Floats:
    return np.ascontiguousarray(values.swapaxes(1, 2)).reshape(len(values) * WIDTH, *shape)


def _blocks(active: Marks) -> Indices:
    return np.flatnonzero(active.reshape(-1, WIDTH).any(axis=1))


class _Summer:
    """Values over some cells, and keeps each gene's latest. `strong` is memory like `counts`."""

    def __init__(self, cells: Cells, carriers: TargetCells, counts: Floats, strong: Floats, n_batches: int) -> None:
        self.cells, self.carriers, self.counts, self.strong = cells, carriers, counts, strong
        p = cells.covariates.shape[1]
        self.shapes = [(n_batches,)] * 3 + [(n_batches, p), (), (p,), (p, p)]
        self.latest = NullSums(*(np.zeros((len(counts) * WIDTH, *shape)) for shape in self.shapes))

    def fit(self, start: GeneFit, folds: Floats, ridge: Floats, free: bool, active: Marks, most: int) -> GeneFit:
        self.has_terms = (folds != 1).any(axis=(1, 2))
        blocks = _blocks(active & self.has_terms.repeat(WIDTH))
        self.strong[blocks] = 1
        sums.apply_strong(blocks, self.carriers, folds, self.strong)
        return plain.fit_null(self.sums_at, start, ridge, free, active, most)

    def sums_at(self, fit: GeneFit, active: Marks) -> NullSums:
        out = NullSums(*(aligned_zeros(len(self.counts), int(np.prod(shape)), WIDTH) for shape in self.shapes))
        sums.null_sums(
            _blocks(active), self.counts, self.cells, GeneFit(*map(to_lanes, fit)), self.strong, self.has_terms, out
        )
        found = NullSums(*(from_lanes(own, *shape) for own, shape in zip(out, self.shapes, strict=True)))
        found.slope_information[:] += np.tril(found.slope_information, -1).swapaxes(1, 2)
        for kept, new in zip(self.latest, found, strict=True):
            kept[active] = new[active]
        return self.latest


def fit_genes(population: Population, counts: Floats, means: Floats, n_batches: int) -> tuple[Genes, GeneFit, NullSums]:
    """`means` is memory like `counts`. The fit and its sums have genes first."""
    free, n, sampled = np.isnan(population.dispersion), len(counts) * WIDTH, counts.take(population.sample, axis=1)
    members = Cells._make(part[: population.n_members] for part in population.cells)
    sample = _Summer(population.sampled, population.sampled_carriers, sampled, np.empty_like(sampled), n_batches)
    whole = (
        _Summer(members, population.carriers, counts, means, n_batches)
        if len(members.depth) > sampled.shape[1]
        else sample
    )
    totals, ridge = sampled.sum(axis=1, dtype=float).ravel(), plain.ridge_of(sample.cells)
    fit = plain.first_fit(totals, sample.cells, n_batches, 0.15 if free else population.dispersion)
    carriers, active = population.carriers, np.ones(n, bool)
    shares = np.diff(population.sampled_carriers.starts) / population.n_members
    folds, memory = (
        np.ones((len(counts), len(carriers.starts), WIDTH)),
        np.empty_like(counts[0, : population.n_members]),
    )
    found, touched = np.zeros((len(counts), 3 * len(carriers.starts) - 3, WIDTH)), np.zeros(n, bool)
    for _ in range(plain.MAX_ROUNDS):
        fit, blocks = sample.fit(fit, folds, ridge, free, active, plain.MAX_ROUNDS), _blocks(active)
        # The sample's fit is so near that one step on all cells finishes it.
        fit = fit if whole is sample else whole.fit(fit, folds, ridge, free, active, 1)
        in_lanes, moved = GeneFit(*map(to_lanes, fit)), folds.copy()
        sums.fill_means(blocks, population.cells, in_lanes, means)
        sums.apply_strong(blocks, carriers, moved, means)
        sums.update_strong(blocks, counts, means, in_lanes.dispersion, carriers, moved, memory, found)
        block, lane = np.divmod(np.flatnonzero(active), WIDTH)
        own, null = found[block, :, lane].reshape(len(lane), 3, -1), NullSums(*(part[active] for part in whole.latest))
        folds[block, :-1, lane], active[active.copy()] = plain.choose_strong(
            folds[block, :-1, lane], moved[block, :-1, lane], own.swapaxes(0, 1), null, shares
        )
        touched |= (folds != 1).any(axis=1).ravel()
        if not active.any():
            break
    # A gene's means must not depend on how long its neighbours took.
    sums.fill_means(_blocks(touched), population.cells, in_lanes, means)
    kept = folds if population.keeps_terms else np.ones_like(folds)
    sums.apply_strong(_blocks(touched), carriers, kept, means)
    edge = plain.edge(whole.latest.weight.sum(axis=1) / population.n_members)
    return Genes(counts, means, in_lanes.dispersion, to_lanes(edge), kept), fit, whole.latest
