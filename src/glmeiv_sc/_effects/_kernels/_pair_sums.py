"""A pair's sums: its candidates are added, cell by cell, to its plain controls. `_plain/_pair.py` has the formulas.

The loops over candidates count in unsigned integers, which spares them numba's check for a negative index.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import leaf, scalar
from ..._runtime._lanes import Lanes, Rows, lanes
from ..._statistics import _rules as rules
from ..._statistics._saddlepoint import Pool
from ..._types import Floats
from .._plain._gene import WILD
from .._plain._pair import MIN_CERTAINTY, MIN_LEVEL, MIN_OF_BATCHES, Maximum, Score
from ._control_sums import ControlSide, Gene, with_control, with_count, with_empty_cells
from ._gene_sums import ceiling
from ._propensity import CellLists

#: A cell with a higher chance is taken as a carrier, whatever its gene count.
SURE = 0.9999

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


class Responses(NamedTuple):
    """Which carriers respond. Both arrays are empty if all do."""

    #: ρ for the candidates of each job in turn, as candidates × lanes.
    chances: Floats
    #: ρ̄ for each target.
    shares: Floats


class Pair(NamedTuple):
    """A block of genes and a target, whose candidates are those from `start` to `stop`."""

    gene: Gene
    candidates: CellLists
    start: int
    stop: int
    #: Whether only some carriers respond. If so, each candidate's ρ, from `start` on, and the target's ρ̄.
    is_split: bool
    responded: Rows
    responding_share: float


@scalar
def candidate_mean(gene: Gene, candidates: CellLists, place: int) -> Lanes:
    """A candidate's mean without the term of the target whose candidate it is."""
    mean = gene.means[candidates.cells[place]] * candidates.stretch[place]
    term = candidates.term[place]
    return mean if term < 0 else mean / gene.folds[term]


@scalar
def score_of(pair: Pair, plain: ControlSide, pool: Pool) -> tuple[Score, Pool, Lanes]:
    """The score, the pool with the candidates in it, and a first guess at the carriers' level."""
    gene = pair.gene
    candidates = pair.candidates
    # A plain control's contrast is −π.
    contrast_seen = -plain.seen
    weight = -plain.weight
    square = plain.square
    carriers_seen = carriers_weight = carriers_square = carriers_cube = lanes(0.0)
    called_seen = called_expected = pool_weight = pool_square = lanes(0.0)
    called_sum = called_square = pool_size = 0.0

    for place in range(np.uint64(pair.start), np.uint64(pair.stop)):
        count = gene.counts[candidates.cells[place]]
        mean = candidate_mean(gene, candidates, place)
        chance = candidates.chance[place]
        propensity = candidates.propensity[place]
        share = candidates.share[place]
        precision = 1.0 / (1.0 + gene.dispersion * mean)
        weighted_mean = mean * precision

        contrast = lanes(chance - propensity)
        if pair.is_split:
            relative_response = pair.responded[np.int64(place) - pair.start] / pair.responding_share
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


@leaf
def em_step(
    pair: Pair, plain: ControlSide, carriers: Lanes, controls: Lanes, posteriors: Rows, keeps_posteriors: bool
) -> Maximum:
    """From two levels to better ones, and to the variances that go with them."""
    gene = pair.gene
    candidates = pair.candidates
    dispersion = gene.dispersion
    log_fold = math.log(carriers / controls)
    side = plain
    seen = weight = weight_square = carriers_noise = square = lost_information = n_perturbed = lanes(0.0)

    for place in range(np.uint64(pair.start), np.uint64(pair.stop)):
        count = gene.counts[candidates.cells[place]]
        mean = candidate_mean(gene, candidates, place)
        chance = candidates.chance[place]
        propensity = candidates.propensity[place]
        as_carrier = max(1.0 - propensity, 0.0)
        carrier_precision = 1.0 / (1.0 + dispersion * mean * carriers)
        carrier_count = count * carrier_precision
        carrier_mean = mean * carriers * carrier_precision

        posterior = lanes(1.0)
        if chance <= SURE or pair.is_split:
            prior = lanes(chance)
            if pair.is_split:
                prior *= pair.responded[np.int64(place) - pair.start]
            tamed = min(count, ceiling(mean * max(carriers, controls), dispersion, WILD / 2))
            posterior = _posterior(tamed, mean, carriers, controls, log_fold, dispersion, prior)
            if chance <= rules.LIKELY:
                carrier_count = tamed * carrier_precision

            as_control = 1.0 - posterior
            if pair.is_split:
                # A carrier that did not respond is no control.
                as_control = as_control * (1.0 - chance) / max(1.0 - prior, 1e-100)
            precision = 1.0 / (1.0 + dispersion * mean)
            share = candidates.share[place]
            side = with_control(side, as_control, propensity, share, count * precision, mean * precision)

            gap = as_carrier * (carrier_count - carrier_mean) + propensity * (count - controls * mean) * precision
            lost_information += posterior * (1.0 - posterior) * gap * gap
        if keeps_posteriors:
            posteriors[np.int64(place) - pair.start] = posterior

        n_perturbed += posterior
        in_carriers = as_carrier * posterior
        residual = carrier_count - carrier_mean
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


@leaf
def maximise(
    pair: Pair, plain: ControlSide, first_guess: Lanes, called_umis: Lanes, posteriors: Rows, keeps_posteriors: bool
) -> tuple[Maximum, Lanes]:
    """The maximum by EM with lengthened steps, and the number of steps, which is negative if they did not settle.

    Each lane stops on its own, so that a gene's result does not depend on its neighbours.
    """
    carriers = max(first_guess, MIN_LEVEL)
    controls, _ = _controls_level(plain)
    # If every cell is a candidate, there are no plain controls to start from.
    controls = np.where(plain.batch_weight > 1e-6 * plain.pool_weight + 1e-12, controls, 1.0)
    active = lanes(1.0) > 0.0
    last_change = n_steps = lanes(0.0)

    for step in range(1, _MAX_STEPS + 1):
        maximum = em_step(pair, plain, carriers, controls, posteriors, keeps_posteriors)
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
