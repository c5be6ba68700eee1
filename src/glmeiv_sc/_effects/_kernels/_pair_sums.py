"""A pair's sums: its sure carriers and its doubtful cells are added to its plain controls.

`_plain/_pair.py` has the formulas. Loops over cells count in unsigned integers, which spares them numba's check for a
negative index.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import scalar
from ..._runtime._lanes import (
    Lanes,
    Rows,
    lanes,
    rows,
    single_rows,
)
from ..._statistics import _rules as rules
from ..._statistics._saddlepoint import Pool
from ..._types import Floats
from .._plain._gene import WILD
from .._plain._pair import MIN_CERTAINTY, MIN_LEVEL, MIN_OF_BATCHES, Maximum, Score
from ._blocks import SEGMENT, Gene, count_of, every_lane
from ._control_sums import ControlSide, with_control
from ._gene_sums import ceiling
from ._pools import with_count, with_empty_cells
from ._propensity import CellLists
from ._sure_sums import SureCarriers, SureSums, at_level, fill_own_means, is_too_far, sure_sums
from ._tables import Table

_MAX_STEPS = 200
#: EM ends once what is left of the way, squared, is below this share of the estimate's variance and below 1% squared.
_SHARE_OF_VARIANCE = 0.0004
_SMALL_SQUARE = 0.0001
#: The controls' level must also have moved by less than this share.
_SMALL_CHANGE = 0.01
#: After so many steps the likelihood is flat, and these limits grow with each further one.
_STRICT_STEPS = 20
#: EM's steps are lengthened as if at least this share of the information were certain.
_LEAST_CERTAIN = 0.55
#: Plain controls with less than this share of the pool's weight are what rounding has left of none.
_ROUNDING = 1e-4


class Responses(NamedTuple):
    """Which carriers respond. Both arrays are empty if all do."""

    #: ρ for the candidates of each job in turn, as candidates × lanes.
    chances: Floats
    #: ρ̄ for each target.
    shares: Floats


class PairRoom(NamedTuple):
    """For the counts and means of one pair's doubtful cells."""

    counts: Floats
    means: Floats


class Pair(NamedTuple):
    """A block of genes and a target. Its sure carriers are the entries from `start`, and its doubtful cells follow."""

    gene: Gene
    by_place: Table
    candidates: CellLists
    sure: SureCarriers
    target: int
    start: int
    first_doubtful: int
    stop: int
    #: Whether only some carriers respond, so that none is sure. If so, each candidate's ρ, and the target's ρ̄.
    is_split: bool
    responded: Rows
    responding_share: float
    room: PairRoom


@scalar
def sums_at(pair: Pair, level: Lanes) -> tuple[SureSums, Pool]:
    return sure_sums(pair.gene, pair.by_place, pair.sure, pair.start, pair.first_doubtful, level)


@scalar
def gather_doubtful(pair: Pair) -> None:
    for start in range(pair.first_doubtful, pair.stop, SEGMENT):
        counts = single_rows(pair.room.counts, start - pair.first_doubtful)
        means = single_rows(pair.room.means, start - pair.first_doubtful)
        for step in range(fill_own_means(pair.gene, pair.by_place, pair.sure, start, pair.stop)):
            counts[step] = count_of(pair.gene, pair.sure.rows[start + step])
            means[step] = pair.gene.means[step]


@scalar
def _doubtful_cell(pair: Pair, doubtful: int) -> tuple[int, Lanes, Lanes]:
    """Where it is among the candidates, its count, and its mean."""
    candidate = pair.sure.candidates[np.uint64(pair.first_doubtful + doubtful)]
    return candidate, rows(pair.room.counts)[doubtful], rows(pair.room.means)[doubtful]


@scalar
def score_of(pair: Pair, plain: ControlSide, sure: SureSums, pool: Pool) -> tuple[Score, Pool, Lanes]:
    """The score, the pool with the doubtful cells in it, and a first guess at the carriers' level."""
    gene = pair.gene
    candidates = pair.candidates
    # A sure carrier's contrast is a, and a plain control's is −π.
    contrast_seen = sure.counts.ak - plain.seen
    weight = sure.zeros.aw - plain.weight
    square = sure.zeros.aaw + plain.square
    carriers_seen = sure.counts.ak
    carriers_weight = sure.zeros.aw
    carriers_square = sure.zeros.aaw
    carriers_cube = sure.zeros.aaaw
    called_seen = sure.counts.a_count
    called_expected = sure.zeros.a_mean
    called_sum = 0.0 if pair.is_split else pair.sure.total[pair.target]
    called_square = 0.0 if pair.is_split else pair.sure.total_square[pair.target]
    pool_size = 0.0 if pair.is_split else pair.sure.total_in_pool[pair.target]
    pool_weight = pool_square = lanes(0.0)

    for doubtful in range(pair.stop - pair.first_doubtful):
        candidate, count, mean = _doubtful_cell(pair, doubtful)
        chance = candidates.chance[candidate]
        propensity = candidates.propensity[candidate]
        share = candidates.share[candidate]
        precision = 1.0 / (1.0 + gene.dispersion * mean)
        weighted_mean = mean * precision

        contrast = lanes(chance - propensity)
        if pair.is_split:
            relative_response = pair.responded[np.int64(candidate) - pair.start] / pair.responding_share
            contrast += chance * (1.0 - propensity) * (relative_response - 1.0)
        signed_weight = contrast * weighted_mean
        weight += signed_weight
        square += contrast * signed_weight

        positive_contrast = max(contrast, 0.0)
        positive_weight = positive_contrast * weighted_mean
        carriers_weight += positive_weight
        carriers_square += contrast * positive_weight
        carriers_cube += contrast * (contrast * positive_weight)

        called = max(1.0 - propensity, 0.0) if chance > 0.5 else 0.0
        called_expected += called * mean
        called_sum += called
        called_square += called * called

        in_pool = share * (1.0 - share)
        pooled_weight = in_pool * weighted_mean
        pool_size += in_pool
        pool_weight += pooled_weight
        pool_square += pooled_weight * weighted_mean

        # So far the count was taken as 0, which in most cells it is for all eight genes.
        if np.any(count > 0.0):
            weighted_count = count * precision
            contrast_seen += contrast * weighted_count
            carriers_seen += positive_contrast * weighted_count
            called_seen += called * count
            pool = with_count(pool, in_pool, weighted_count, weighted_mean, gene.edge)

    to_umis = called_sum / max(called_square, 1e-100)
    score = Score(
        residual=contrast_seen - weight,
        weight=weight,
        square=square,
        carriers_weight=carriers_weight,
        carriers_square=carriers_square,
        carriers_cube=carriers_cube,
        seen=called_seen * to_umis,
        expected=called_expected * to_umis,
    )
    return score, with_empty_cells(pool, pool_size, pool_weight, pool_square), carriers_seen / carriers_weight


@scalar
def _posterior(
    count: Lanes, mean: Lanes, carriers: Lanes, controls: Lanes, log_fold: Lanes, dispersion: Lanes, prior: Lanes
) -> Lanes:
    """p, for a count that is within the ceiling. `log_fold` is log(carriers / controls)."""
    log_precisions = math.log((1.0 + dispersion * mean * carriers) / (1.0 + dispersion * mean * controls))
    odds = prior * math.exp(count * log_fold - (count + 1.0 / dispersion) * log_precisions)
    return odds / (odds + (1.0 - prior))


@scalar
def _controls_level(side: ControlSide) -> tuple[Lanes, Lanes]:
    """The level, and the Σπw that it rests on."""
    weight = max(side.weight, MIN_OF_BATCHES * side.batch_weight)
    seen = np.where(side.batch_seen > 1e-9, max(side.seen, MIN_OF_BATCHES * side.batch_seen), 0.0)
    return max(seen / weight, MIN_LEVEL), weight


@scalar
def em_step(
    pair: Pair,
    plain: ControlSide,
    sure: SureSums,
    carriers: Lanes,
    controls: Lanes,
    posteriors: Rows,
    keeps_posteriors: bool,
) -> Maximum:
    """From two levels to better ones, and to the variances that go with them."""
    candidates = pair.candidates
    dispersion = pair.gene.dispersion
    n_doubtful = pair.stop - pair.first_doubtful
    log_fold = math.log(carriers / controls) if n_doubtful else lanes(0.0)
    side = plain
    seen, weight, weight_square, carriers_noise, square = at_level(sure, dispersion, carriers)
    n_perturbed = lanes(pair.first_doubtful - pair.start)
    lost_information = lanes(0.0)

    for doubtful in range(n_doubtful):
        candidate, count, mean = _doubtful_cell(pair, doubtful)
        chance = candidates.chance[candidate]
        propensity = candidates.propensity[candidate]
        as_carrier = max(1.0 - propensity, 0.0)
        carrier_precision = 1.0 / (1.0 + dispersion * mean * carriers)
        carrier_mean = mean * carriers * carrier_precision

        prior = lanes(chance)
        if pair.is_split:
            prior *= pair.responded[np.int64(candidate) - pair.start]
        tamed = min(count, ceiling(mean * max(carriers, controls), dispersion, WILD / 2))
        posterior = _posterior(tamed, mean, carriers, controls, log_fold, dispersion, prior)
        carrier_count = (count if chance > rules.LIKELY else tamed) * carrier_precision
        if keeps_posteriors:
            posteriors[np.int64(candidate) - pair.start] = posterior

        as_control = 1.0 - posterior
        if pair.is_split:
            # A carrier that did not respond is no control.
            as_control = as_control * (1.0 - chance) / max(1.0 - prior, 1e-100)
        precision = 1.0 / (1.0 + dispersion * mean)
        share = candidates.share[candidate]
        side = with_control(side, as_control, propensity, share, count * precision, mean * precision)

        residual = carrier_count - carrier_mean
        gap = as_carrier * residual + propensity * (count - controls * mean) * precision
        lost_information += posterior * (1.0 - posterior) * gap * gap

        n_perturbed += posterior
        in_carriers = as_carrier * posterior
        seen += in_carriers * carrier_count
        weight += in_carriers * carrier_mean
        weight_square += in_carriers * carrier_mean * carrier_mean
        carriers_noise += as_carrier * in_carriers * carrier_mean
        square += as_carrier * in_carriers * residual * residual

    new_controls, controls_weight = _controls_level(side)
    controls_noise = max(side.square, 0.0) * new_controls
    controls_square = side.second - side.first * side.first / side.n
    return Maximum(
        carriers=max(carriers * seen / weight, MIN_LEVEL),
        controls=new_controls,
        carriers_variance=carriers_noise / (weight * weight),
        controls_variance=controls_noise / (new_controls * new_controls * controls_weight * controls_weight),
        carriers_spread=square / carriers_noise,
        controls_spread=controls_square / (max(side.first + side.pool_weight, 0.0) + 1e-100),
        certainty=max(1.0 - lost_information / (carriers_noise + controls_noise), MIN_CERTAINTY),
        saturation=dispersion * weight_square / weight,
        n_perturbed=n_perturbed,
    )


@scalar
def maximise(
    pair: Pair,
    plain: ControlSide,
    sure: SureSums,
    first_guess: Lanes,
    called_umis: Lanes,
    shortcut: float,
    posteriors: Rows,
    keeps_posteriors: bool,
) -> tuple[Maximum, Lanes]:
    """The maximum by EM with lengthened steps, and the number of steps, which is negative if they did not settle.

    Each lane stops on its own, so that a gene's result does not depend on its neighbours.
    """
    carriers = max(first_guess, MIN_LEVEL)
    controls, _ = _controls_level(plain)
    # If every cell is a candidate, there are no plain controls to start from.
    controls = np.where(plain.batch_weight > _ROUNDING * plain.pool_weight + 1e-12, controls, 1.0)
    active = every_lane()
    last_change = n_steps = lanes(0.0)

    for step in range(1, _MAX_STEPS + 1):
        is_far = is_too_far(sure, pair.gene.dispersion, carriers, shortcut) & (called_umis > 0.0)
        if np.any(is_far):
            sure, _ = sums_at(pair, np.where(is_far, carriers, sure.level))
        maximum = em_step(pair, plain, sure, carriers, controls, posteriors, keeps_posteriors)
        n_steps = np.where(active, step, n_steps)
        variance = maximum.carriers_variance + maximum.controls_variance
        change = maximum.carriers / carriers * controls / maximum.controls - 1.0

        # The variances are those before the step, so it must be small beside 1 too, unless the likelihood is flat.
        leniency = max(step - _STRICT_STEPS, 1)
        tolerance = leniency * min(_SHARE_OF_VARIANCE * variance, _SMALL_SQUARE * leniency)
        way_left = change / maximum.certainty
        fold_moves = way_left * way_left > tolerance
        controls_move = abs(maximum.controls - controls) > _SMALL_CHANGE * leniency * controls
        both_have_umis = (called_umis > 0.0) & (maximum.controls_variance < rules.BOUNDARY_ERROR**2)
        active &= (fold_moves | controls_move) & both_have_umis
        if not np.any(active):
            break

        # EM's steps are short by the share of the information that is missing, unless they go back and forth.
        goes_back = change * last_change < -0.5 * last_change * last_change
        lengthening = np.where(goes_back, -0.5, 1.0 / max(maximum.certainty, _LEAST_CERTAIN) - 1.0)
        further = min(max(change, -0.5), 1.0) * lengthening
        last_change = change
        # The less certain level moves more. A lane that has settled keeps its start, and so gives the same again.
        controls_part = maximum.controls_variance / variance
        carriers = np.where(active, maximum.carriers * (1.0 + further * (1.0 - controls_part)), carriers)
        controls = np.where(active, maximum.controls / (1.0 + further * controls_part), controls)
    return maximum, np.where(active, -n_steps, n_steps)
