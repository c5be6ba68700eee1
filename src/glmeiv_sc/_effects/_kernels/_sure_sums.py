"""The sums over a target's sure carriers, which are visited once however many steps EM takes.

A sure carrier weighs a = 1 − π. Let k and w be its count and its mean μ, each times the precision at some level c₀. At
another level c, its weighted count and mean are

    k / (1 + bw)   and   cw / (1 + bw),   where b = α(c − c₀)

Over the cells, the w below the line is replaced by its mean. The error of that is about b² × the variance of w, which
the sums show too. Where it could matter they are taken again, nearer to c.
"""

from typing import NamedTuple

import numpy as np

from ..._jit import leaf, scalar
from ..._runtime._lanes import (
    Lanes,
    Mask,
    items,
    lanes,
    singles,
)
from ..._runtime._records import filled, plus
from ..._statistics._saddlepoint import Pool
from ..._types import Floats, Indices
from ._blocks import SEGMENT, Gene, fill_means, note_listed
from ._pools import with_count, with_empty_cells
from ._propensity import CellLists
from ._tables import Table

#: A cell with a higher chance is taken as a carrier, whatever its gene count.
SURE = 0.9999
#: However few its UMIs, a level is taken to be known as well as this many would make it.
_LEAST_INFORMATION = 25.0


class SureCarriers(NamedTuple):
    """The candidates in another order: each target's sure carriers, and then its other candidates."""

    #: For each entry, where it is among the candidates.
    candidates: Indices
    #: For each target, the end of its sure carriers, and their Σa, Σa² and Σs(1 − s).
    ends: Indices
    total: Floats
    total_square: Floats
    total_in_pool: Floats
    #: For each entry, the fields that the sums need of `CellLists`, with a and s(1 − s), in single precision.
    cells: Indices
    rows: Indices
    term: Indices
    stretch: Floats
    as_carrier: Floats
    in_pool: Floats
    is_stretched: bool

    @classmethod
    def among(cls, candidates: CellLists, row_of_place: Indices) -> "SureCarriers":
        n_targets = len(candidates.starts) - 1
        targets = np.arange(n_targets).repeat(np.diff(candidates.starts))
        is_sure = (candidates.chance > SURE) & (candidates.propensity < 1)
        order = np.argsort(2 * targets + ~is_sure, kind="stable")
        as_carrier = (1 - candidates.propensity).astype(np.float32)
        in_pool = (candidates.share * (1 - candidates.share)).astype(np.float32)

        def over_sure(values: Floats) -> Floats:
            return np.bincount(targets, values * is_sure, n_targets).astype(float)

        return cls(
            candidates=order.astype(np.uint32),
            ends=candidates.starts[:-1] + np.bincount(targets[is_sure], minlength=n_targets),
            total=over_sure(as_carrier),
            total_square=over_sure(as_carrier**2),
            total_in_pool=over_sure(in_pool),
            cells=candidates.cells[order],
            rows=row_of_place[candidates.cells[order]].astype(np.uint32),
            term=candidates.term[order],
            stretch=candidates.stretch[order].astype(np.float32),
            as_carrier=as_carrier[order],
            in_pool=in_pool[order],
            is_stretched=bool((candidates.stretch != 1).any()),
        )


class OfZeros(NamedTuple):
    """The sums that need no counts. Each is named for its factors, and q is s(1 − s)."""

    a_mean: Lanes
    aw: Lanes
    aww: Lanes
    aaw: Lanes
    aaww: Lanes
    aawww: Lanes
    aaaw: Lanes
    qw: Lanes
    qww: Lanes


class OfCounts(NamedTuple):
    a_count: Lanes
    ak: Lanes
    akw: Lanes
    aakk: Lanes
    aakw: Lanes
    aakkw: Lanes
    aakww: Lanes


class SureSums(NamedTuple):
    #: c₀.
    level: Lanes
    zeros: OfZeros
    counts: OfCounts


class CarrierSide(NamedTuple):
    """What the estimate needs of one pair's carriers, at their own level: Σak, Σaw, Σaw², Σa²w and Σa²r²."""

    seen: Lanes
    weight: Lanes
    weight_square: Lanes
    noise: Lanes
    square: Lanes


@leaf
def fill_own_means(gene: Gene, by_place: Table, sure: SureCarriers, start: int, stop: int) -> int:
    """As `fill_means`, for candidates: with their own depths, and without their own target's term."""
    length = fill_means(gene, by_place, sure.cells, start, stop)
    for step in range(length if sure.is_stretched else 0):
        gene.means[step] *= items(sure.stretch, start)[step]
    for step in range(length if gene.has_terms else 0):
        term = items(sure.term, start)[step]
        if term >= 0:
            gene.means[step] /= singles(gene.folds[term])
    return length


@scalar
def _sum_zeros(gene: Gene, sure: SureCarriers, start: int, length: int, level: Lanes) -> OfZeros:
    """Those of one segment. Each mean is replaced by its w, and its precision is kept."""
    dispersion = singles(gene.dispersion * level)
    for step in range(length):
        gene.precisions[step] = 1.0 / (1.0 + dispersion * gene.means[step])
    a_mean = aw = aww = aaw = aaww = aawww = aaaw = qw = qww = singles(0.0)
    for step in range(length):
        as_carrier = items(sure.as_carrier, start)[step]
        a_mean += as_carrier * gene.means[step]
        weight = gene.means[step] * gene.precisions[step]
        gene.means[step] = weight
        once = as_carrier * weight
        twice = as_carrier * once
        square = once * once
        pooled = items(sure.in_pool, start)[step] * weight
        aw += once
        aww += once * weight
        aaw += twice
        aaww += square
        aawww += square * weight
        aaaw += as_carrier * twice
        qw += pooled
        qww += pooled * weight
    return OfZeros(a_mean, aw, aww, aaw, aaww, aawww, aaaw, qw, qww)


@scalar
def _sum_counts(gene: Gene, sure: SureCarriers, start: int, n_noted: int) -> OfCounts:
    a_count = ak = akw = aakk = aakw = aakkw = aakww = singles(0.0)
    for noted in range(n_noted):
        entry = gene.noted[noted]
        weight = gene.means[entry - start]
        count = sure.as_carrier[entry] * gene.counts[gene.slots[noted]]
        seen = count * gene.precisions[entry - start]
        square = seen * seen
        product = seen * (sure.as_carrier[entry] * weight)
        a_count += count
        ak += seen
        akw += seen * weight
        aakk += square
        aakw += product
        aakkw += square * weight
        aakww += product * weight
    return OfCounts(a_count, ak, akw, aakk, aakw, aakkw, aakww)


@scalar
def _pool_counts(gene: Gene, sure: SureCarriers, start: int, n_noted: int) -> Pool:
    pool = filled(Pool, singles(0.0))
    edge = singles(gene.edge)
    for noted in range(n_noted):
        entry = gene.noted[noted]
        weighted_count = gene.counts[gene.slots[noted]] * gene.precisions[entry - start]
        pool = with_count(pool, sure.in_pool[entry], weighted_count, gene.means[entry - start], edge)
    return pool


@leaf
def sure_sums(
    gene: Gene, by_place: Table, sure: SureCarriers, start: int, stop: int, level: Lanes
) -> tuple[SureSums, Pool]:
    """Over the entries from `start` to `stop`. The pool lacks its number of cells, and is of use at the level 1."""
    zeros = filled(OfZeros, lanes(0.0))
    counts = filled(OfCounts, lanes(0.0))
    pool = filled(Pool, lanes(0.0))
    for first in range(start, stop, SEGMENT):
        n_noted = note_listed(gene, sure.rows, first, stop)
        length = fill_own_means(gene, by_place, sure, first, stop)
        zeros = plus(zeros, 1.0, _sum_zeros(gene, sure, first, length, level))
        counts = plus(counts, 1.0, _sum_counts(gene, sure, first, n_noted))
        pool = plus(pool, 1.0, _pool_counts(gene, sure, first, n_noted))
    return SureSums(level, zeros, counts), with_empty_cells(pool, 0.0, zeros.qw, zeros.qww)


@scalar
def _precision(total: Lanes, with_weight: Lanes, bend: Lanes) -> Lanes:
    """1 / (1 + bw), at the mean w that a sum implies, given the same sum with one more factor w."""
    return (total + 1e-100) / (total + 1e-100 + bend * with_weight)


@scalar
def at_level(sums: SureSums, dispersion: Lanes, level: Lanes) -> CarrierSide:
    zeros = sums.zeros
    counts = sums.counts
    bend = dispersion * (level - sums.level)
    noise = level * zeros.aaw
    # Σa²(k − cw)² and the same with w. Rounding may be all that is left of them, so a trace of the model's is added.
    square = max(counts.aakk + level * (level * zeros.aaww - 2.0 * counts.aakw), 0.0)
    square_with_weight = max(counts.aakkw + level * (level * zeros.aawww - 2.0 * counts.aakww), 0.0)
    of_square = _precision(square + 1e-3 * noise, square_with_weight + 1e-3 * level * zeros.aaww, bend)
    return CarrierSide(
        seen=counts.ak * _precision(counts.ak, counts.akw, bend),
        weight=level * zeros.aw * _precision(zeros.aw, zeros.aww, bend),
        weight_square=zeros.aww * np.square(level * _precision(zeros.aaww, zeros.aawww, bend)),
        noise=noise * _precision(zeros.aaw, zeros.aaww, bend),
        square=square * of_square * of_square,
    )


@scalar
def is_too_far(sums: SureSums, dispersion: Lanes, level: Lanes, tolerance: float) -> Mask:
    """Whether `at_level` could be off by more than `tolerance` × the error of the level."""
    zeros = sums.zeros
    per_weight = 1.0 / (zeros.aaw + 1e-100)
    usual_weight = zeros.aaww * per_weight
    variance = zeros.aawww * per_weight - usual_weight * usual_weight
    # The UMIs may be in other cells than the model expects.
    if_seen = np.where(sums.counts.ak > 0.0, sums.counts.akw / sums.counts.ak, usual_weight)
    variance += np.square(if_seen - usual_weight)

    bend = dispersion * (level - sums.level)
    precision = 1.0 / (1.0 + bend * usual_weight)
    error = np.square(bend * precision) * variance
    information = level * zeros.aw * precision + _LEAST_INFORMATION
    return error * error * information > tolerance * tolerance
