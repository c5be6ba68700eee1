"""The search for a block's strong targets: `update_strong` and `choose_strong` of `_plain/_gene.py`, in lanes."""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import leaf, scalar
from ..._runtime._lanes import (
    Lanes,
    Mask,
    Rows,
    items,
    lanes,
    singles,
)
from ..._statistics import _rules as rules
from ..._types import Floats
from .._plain._gene import LARGE_TARGET, MOVES_THE_FIT
from ._blocks import SEGMENT, Gene, Listing, ask_for_counts, count_of, every_lane, fill_means
from ._gene_sums import tamed
from ._tables import Lists, Table, Tables

#: A target may be strong if its rough z² is this share of a strong one's.
_MAY_BE_STRONG = 0.36
#: The terms switch a gene on if they account for this share of its weight.
_SWITCHED_ON = 0.1


class Carriers(NamedTuple):
    """The cells of each of the library's targets and, last, those of none."""

    places: Lists
    #: For each row of the gene matrix, its targets.
    of_rows: Lists
    #: Each target's cells in the sample, over all cells.
    sample_shares: Floats
    #: Each target's share of the depth of all cells.
    depth_shares: Floats


class SearchRoom(NamedTuple):
    """Each field has a row for each target."""

    #: The terms, once they have moved.
    moved: Rows
    #: Σk, Σw, and Σr² about the carriers' own mean.
    seen: Rows
    expected: Rows
    square: Rows
    #: The term that the target would get, and the deviances of having none and of keeping the one that it has.
    wanted: Rows
    strength: Rows
    misfit: Rows


@scalar
def _has_term(fold: Lanes) -> Mask:
    return abs(fold - 1.0) > 0.0


@leaf
def _scale(gene: Gene, by_place: Table, places: Lists, target: int, factor: Lanes) -> None:
    for entry in range(places.starts[target], places.starts[target + 1]):
        gene.terms[by_place.rows[places.items[entry]]] *= factor


@leaf
def apply_terms(gene: Gene, tables: Tables, places: Lists) -> bool:
    """Fill in the product of each cell's terms, if there are any. The result says whether there are."""
    has_terms = False
    for target in range(len(places.starts) - 1):
        if not np.any(_has_term(gene.folds[target])):
            continue
        if not has_terms:
            has_terms = True
            for row in range(len(tables.place_of_row)):
                gene.terms[row] = 1.0
        _scale(gene, tables.by_place, places, target, gene.folds[target])
    return has_terms


@leaf
def _exact_sums(gene: Gene, by_place: Table, places: Lists, target: int) -> tuple[Lanes, Lanes, Lanes]:
    """Σk, Σw, and Σr² about the carriers' own mean."""
    seen = expected = square = lanes(0.0)
    start = places.starts[target]
    stop = places.starts[target + 1]
    dispersion = singles(gene.dispersion)
    for first in range(start, stop, SEGMENT):
        ask_for_counts(gene, by_place, places.items, first, stop)
        for step in range(fill_means(gene, by_place, places.items, first, stop)):
            count = count_of(gene, by_place.rows[places.items[first + step]])
            weighted_count, weighted_mean = tamed(count, gene.means[step], dispersion)
            seen += weighted_count
            expected += weighted_mean
            square += np.square(weighted_count - weighted_mean)
    return seen, expected, square - np.square(seen - expected) / max(stop - start, 1)


@scalar
def _move_terms(gene: Gene, by_place: Table, places: Lists, active: Mask, moved: Rows) -> Lanes:
    """Move each term once, and the means with it. The result is the weight that the rises account for."""
    raised = lanes(0.0)
    for target in range(len(places.starts) - 1):
        is_moved = active & _has_term(moved[target])
        if np.any(is_moved):
            seen, expected, _ = _exact_sums(gene, by_place, places, target)
            step = np.where(is_moved, (seen + 0.5) / (expected + 0.5), 1.0)
            moved[target] *= step
            raised += expected * step * max(1.0 - 1.0 / moved[target], 0.0)
            _scale(gene, by_place, places, target, step)
    return raised


@leaf
def _add_listed_cells(gene: Gene, listing: Listing, by_row: Table, of_rows: Lists, lists_all: bool, out: Rows) -> None:
    """Add each listed cell's k to its targets' sums or, if the block lists all cells, its residual."""
    dispersion = singles(gene.dispersion)
    stop = listing.starts[gene.block + 1]
    for first in range(listing.starts[gene.block], stop, SEGMENT):
        length = fill_means(gene, by_row, listing.rows, first, stop)
        for step in range(length):
            weighted_count, weighted_mean = tamed(gene.counts[first + step], gene.means[step], dispersion)
            gene.means[step] = weighted_count - weighted_mean if lists_all else weighted_count
        segment = items(listing.rows, first)
        for step in range(length):
            starts = items(of_rows.starts, segment[step])
            targets = items(of_rows.items, starts[0])
            for target in range(starts[1] - starts[0]):
                out[targets[target]] += gene.means[step]


@leaf
def measure_targets(
    gene: Gene,
    listing: Listing,
    tables: Tables,
    carriers: Carriers,
    lists_all: bool,
    weight: Lanes,
    active: Mask,
    room: SearchRoom,
) -> Mask:
    """Move the terms, and take each target's sums. The result marks the genes on which some target may be strong.

    Exact sums would visit every cell of every target. So the listed cells pick out the targets that could be strong,
    and the others get their share of `weight`, which is Σw over all cells.
    """
    n_targets = len(carriers.depth_shares)
    for target in range(n_targets):
        room.moved[target] = gene.folds[target]
        room.seen[target] = 0.0
    raised = lanes(0.0)
    for _turn in range(2 if gene.has_terms else 0):
        raised = _move_terms(gene, tables.by_place, carriers.places, active, room.moved)
    # Where a target switches the gene on, the average cell says little of the other targets' weights.
    is_switched_on = raised > _SWITCHED_ON * weight

    _add_listed_cells(gene, listing, tables.by_row, carriers.of_rows, lists_all, room.seen)
    has_suspects = ~every_lane()
    for target in range(n_targets):
        expected = weight * carriers.depth_shares[target]
        residual = room.seen[target] if lists_all else room.seen[target] - expected
        seen = max(expected + residual, 0.0)
        square = lanes(0.0)
        may_be_strong = residual * residual > _MAY_BE_STRONG * rules.STRONG**2 * (expected + 1.0)
        is_exact = active & (may_be_strong | _has_term(room.moved[target]) | is_switched_on)
        if np.any(is_exact):
            has_suspects |= is_exact
            exact_seen, exact_expected, exact_square = _exact_sums(gene, tables.by_place, carriers.places, target)
            seen = np.where(is_exact, exact_seen, seen)
            expected = np.where(is_exact, exact_expected, expected)
            square = np.where(is_exact, exact_square, square)
        room.seen[target] = seen
        room.expected[target] = expected
        room.square[target] = square
    return has_suspects


@scalar
def _deviance(fold: Lanes, seen: Lanes, variance: Lanes) -> Lanes:
    return 2.0 * seen * (math.log(fold) - 1.0 + 1.0 / fold) / variance


@scalar
def _level_of_rest(room: SearchRoom, n_targets: int) -> Lanes:
    seen = expected = lanes(0.0)
    for target in range(n_targets):
        has_term = _has_term(room.moved[target])
        seen += np.where(has_term, 0.0, room.seen[target] + 0.5)
        expected += np.where(has_term, 0.0, room.expected[target] + 0.5)
    return seen / expected


@scalar
def _weigh_terms(gene: Gene, n_targets: int, usual_variance: Lanes, room: SearchRoom) -> tuple[Lanes, Lanes]:
    """Fill in the wanted terms and their deviances. The result is the worst misfit, and that target's Σw."""
    level_of_rest = _level_of_rest(room, n_targets)
    worst_misfit = lanes(-1.0)
    its_weight = lanes(0.0)
    for target in range(n_targets):
        seen = room.seen[target] + 0.5
        expected = room.expected[target] + 0.5
        variance = max(usual_variance, room.square[target] / max(seen, expected))
        wanted = room.moved[target] * seen / (expected * level_of_rest) if target < n_targets - 1 else lanes(1.0)
        strength = _deviance(wanted, seen, variance)
        misfit = strength
        if np.any(_has_term(gene.folds[target])):
            misfit = np.where(
                _has_term(gene.folds[target]), _deviance(wanted / gene.folds[target], seen, variance), misfit
            )
        room.wanted[target] = wanted
        room.strength[target] = strength
        room.misfit[target] = misfit
        its_weight = np.where(misfit > worst_misfit, expected, its_weight)
        worst_misfit = max(worst_misfit, misfit)
    return worst_misfit, its_weight


@leaf
def choose_terms(
    gene: Gene, sample_shares: Floats, weight: Lanes, square: Lanes, active: Mask, room: SearchRoom
) -> Mask:
    """Set the `active` genes' terms, given Σw and Σr² over all cells. The result marks the unsettled ones."""
    n_targets = len(sample_shares)
    worst_misfit, its_weight = _weigh_terms(gene, n_targets, max(square / weight, 1.0), room)
    least_misfit = np.where(its_weight > LARGE_TARGET * weight, worst_misfit, worst_misfit / 4.0)

    is_unsettled = ~every_lane()
    for target in range(n_targets):
        has_term = _has_term(room.moved[target])
        is_strong = room.strength[target] > rules.STRONG**2
        gets_term = is_strong & (has_term | (room.misfit[target] >= least_misfit))
        waits_for_term = is_strong & ~gets_term
        moves_the_fit = (has_term | gets_term) & (room.misfit[target] * sample_shares[target] > MOVES_THE_FIT)
        loses_term = has_term & ~is_strong
        is_unsettled |= waits_for_term | moves_the_fit | loses_term
        gene.folds[target] = np.where(active, np.where(gets_term, room.wanted[target], 1.0), gene.folds[target])
    return active & is_unsettled
