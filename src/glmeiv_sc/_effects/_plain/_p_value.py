"""Step 4: how often the score Σer would be as large, if carriers and controls were drawn from the same residuals.

That is what shuffling the labels would show, so the test does not rest on the negative binomial's tail. No labels are
shuffled, though. The score is taken as a sum of draws from the pool of residuals: a few large steps for the carriers,
and many small steps the other way for the controls. The saddlepoint formula gives the tail of that sum.
"""

import numpy as np
from scipy.special import ndtr, ndtri, ndtri_exp

from ..._jit import leaf
from ..._statistics import _rules as rules
from ..._statistics._saddlepoint import Pool, tail_score
from ..._types import Floats, Values
from ._pair import Maximum, Score

#: Means are summed in single precision, so a smaller relative difference is none, however steady the counts are.
_PRECISION = 1e-4


@leaf
def expected_cells(pool: Pool, score: Score) -> Values:
    """Minus the log of the chance that no carrier has a UMI. For a rare gene, that is how many should have one."""
    n_carriers = np.square(score.carriers_weight) / score.carriers_square * pool.n / pool.weight
    share_without_umi = np.maximum(1 - pool.detected / pool.n, 1e-16)
    return -n_carriers * np.log(share_without_umi)


@leaf
def test(pool: Pool, score: Score, maximum: Maximum, control_step: Values, leverage: Values) -> Values:
    """The signed normal score of the p-value.

    `control_step` is a typical control's π, and `leverage` is the share of a residual's variance that the gene's own
    fit has taken.
    """
    centred = score.residual - score.weight * pool.first / pool.weight
    centred = np.where(np.abs(centred) < _PRECISION * score.carriers_weight, 0.0, centred)
    # Carriers without any UMI cannot show a rise.
    centred = np.where(score.seen > 0, centred, np.minimum(centred, 0))
    is_rise = centred > 0
    sign = np.where(is_rise, 1.0, -1.0)

    # Doubtful cells make the steps uneven. A rise rests on the largest, and a fall ends where all cells are empty.
    large_step = score.carriers_cube / score.carriers_square
    mean_step = score.carriers_square / score.carriers_weight
    carrier_step = np.where(is_rise, large_step, mean_step)

    # Each side gets as many draws as give it its part of the variance Σe²w.
    draws_per_weight = pool.n / pool.weight / (1 - leverage)
    controls_square = np.maximum(score.square - score.carriers_square, 0)
    carrier_draws = score.carriers_square / carrier_step / carrier_step * draws_per_weight
    control_draws = controls_square / np.square(control_step) * draws_per_weight

    draws = carrier_draws, control_draws
    steps = sign * carrier_step, -sign * control_step
    one_umi = carrier_step * (1 - maximum.saturation)
    return sign * tail_score(np.abs(centred), pool, draws, steps, one_umi)


def allow_for_no_umis(z: Floats, expected: Floats) -> None:
    """Correct the scores of rare genes, in place. `expected` is `expected_cells`."""
    # No fall is rarer than having no UMIs at all, whose mid-p is exp(−expected) / 2.
    # A bound on the normal tail first picks out the few pairs that this can concern, which only spares work.
    falls = np.flatnonzero((z < 0) & (expected < z * (0.5 * z - 0.8)))
    too_rare = falls[ndtr(z[falls]) < 0.5 * np.exp(-expected[falls]) + 1e-300]
    z[too_rare] = np.clip(ndtri_exp(-expected[too_rare] - np.log(2)), z[too_rare], 0)

    # A pair that expects next to no UMIs is tested only if it has one, so its p-value is conditional on that.
    selected = np.flatnonzero(expected < rules.NEXT_TO_NONE)
    chance_of_umi = -np.expm1(-expected[selected])
    tail = ndtr(-np.abs(z[selected])) / chance_of_umi
    z[selected] = -np.sign(z[selected]) * ndtri(np.minimum(tail, 0.5))
