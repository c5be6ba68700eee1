"""Step 3: one gene in the cells of one target and its controls, reduced to a few sums.

The chance t that a cell carries the target comes from the guide counts, and the cells with t > 0 are the target's
candidates. A cell's propensity π is the least-squares fit of t on the design.

The test rests on the score Σer, with the contrast e = t − π.

The estimate is the ratio of two levels, the carriers' and the controls', each as a multiple of μ. Carriers weigh 1 − π
and controls weigh π, which gives both sides the same covariates on average. So a fault in the gene's own fit cancels,
and the estimate is that of the regression on the design and the target. A cell in doubt belongs to both sides, by its
chance p of being a carrier once its gene count is known too:

    carriers = the level at which Σ(1 − π) p r = 0        controls = Σπ(1 − p)k / Σπ(1 − p)w

If only some carriers respond, the effect among those is wanted. With ρ a carrier's chance of having responded, and ρ̄
the share that did, three things change. With ρ = ρ̄ = 1 they are as above.

    the prior for p          t becomes tρ
    a control's part         1 − p becomes (1 − p)(1 − t) / (1 − tρ), as a carrier that did not respond is no control
    the contrast             e = t(1 − π) − (1 − t)π becomes t(1 − π)ρ / ρ̄ − (1 − t)π
"""

from typing import NamedTuple

import numpy as np

from ..._jit import scalar
from ..._statistics import _rules as rules
from ..._statistics._saddlepoint import Pool
from ..._types import Floats, Values
from ._gene import WILD, Cells, ceiling, weighted

#: A level of 0 would have no logarithm.
MIN_LEVEL = 1e-12
#: The least share of the information that doubt about the cells is taken to leave.
MIN_CERTAINTY = 0.1
#: Slopes can make π negative. The controls' sums keep at least this share of what the batches alone would give.
MIN_OF_BATCHES = 0.25

#: Enough for any pair. The kernels take longer steps, and stop when these have become small.
_EM_STEPS = 300


class Score(NamedTuple):
    """The sums of the test."""

    #: Σer, Σew and Σe²w.
    residual: Values
    weight: Values
    square: Values
    #: Σew, Σe²w and Σe³w over the candidates whose e is positive.
    carriers_weight: Values
    carriers_square: Values
    carriers_cube: Values
    #: Σy and Σμ over the cells that are called as carriers.
    seen: Values
    expected: Values


class Maximum(NamedTuple):
    """The sums of the estimate, at the maximum of the mixture's likelihood."""

    #: Each side's level: its mean over μ.
    carriers: Values
    controls: Values
    #: The variance of each level's log, under the model.
    carriers_variance: Values
    controls_variance: Values
    #: Each side's Σr² over what the model says.
    carriers_spread: Values
    controls_spread: Values
    #: The share of the information that doubt about the cells leaves (Louis's formula).
    certainty: Values
    #: αμ / (1 + αμ) in the carriers: 0 for a Poisson count, and near 1 for a large one.
    saturation: Values
    n_perturbed: Values


class Response(NamedTuple):
    """Which carriers respond to the target. By default all do."""

    #: ρ: each cell's chance of having responded, if it is a carrier.
    chance: Values = 1.0
    #: ρ̄: the share of the carriers that responded.
    share: float = 1.0


_ALL_RESPOND = Response()


class _Pair(NamedTuple):
    """A pair's cells. Each array has a value for each."""

    counts: Floats
    mean: Floats
    dispersion: Values
    #: t and π.
    chance: Floats
    propensity: Floats
    #: s, the target's share of the cell's batch. It is what π would be without covariates.
    share: Floats
    response: Response

    @property
    def as_carrier(self) -> Floats:
        """What a cell weighs if it is a carrier."""
        return np.maximum(1 - self.propensity, 0)

    @property
    def in_pool(self) -> Floats:
        """s(1 − s): how much a cell adds to the score's variance when the labels are shuffled within batches."""
        return self.share * (1 - self.share)


@scalar
def edge(weight: Values) -> Values:
    """The residual at which the long tail begins, given the mean of w."""
    return 2 * np.sqrt(weight) + 1.5


def _pool(pair: _Pair, tail_edge: float) -> Pool:
    """The residuals of all the pair's cells, from which a shuffle of the labels would draw."""
    weighted_count, weighted_mean = weighted(pair.counts, pair.mean, pair.dispersion)
    residual = weighted_count - weighted_mean
    mass = pair.in_pool
    up = np.where((residual > 0) & (residual <= tail_edge), mass, 0)
    far = np.where(residual > tail_edge, mass, 0)
    return Pool(
        n=mass.sum(),
        weight=mass @ weighted_mean,
        first=mass @ residual,
        second=mass @ residual**2,
        detected=mass[pair.counts > 0].sum(),
        up_0=up.sum(),
        up_1=up @ residual,
        up_2=up @ residual**2,
        up_3=up @ residual**3,
        far_0=far.sum(),
        far_1=far @ residual,
        far_2=far @ residual**2,
        far_3=far @ residual**3,
    )


def _score(pair: _Pair) -> Score:
    weighted_count, weighted_mean = weighted(pair.counts, pair.mean, pair.dispersion)
    relative_response = pair.response.chance / pair.response.share
    contrast = pair.chance * (1 - pair.propensity) * relative_response - (1 - pair.chance) * pair.propensity
    of_carriers = np.where(pair.chance > 0, np.maximum(contrast, 0), 0)

    # These weights sum to the effective number of called cells, so that the sums count UMIs.
    called = np.where(pair.chance > 0.5, pair.as_carrier, 0)
    called = called * called.sum() / (called @ called)
    return Score(
        residual=contrast @ (weighted_count - weighted_mean),
        weight=contrast @ weighted_mean,
        square=contrast**2 @ weighted_mean,
        carriers_weight=of_carriers @ weighted_mean,
        carriers_square=of_carriers**2 @ weighted_mean,
        carriers_cube=of_carriers**3 @ weighted_mean,
        seen=called @ pair.counts,
        expected=called @ pair.mean,
    )


def _tamed_counts(pair: _Pair, carriers: float, controls: float) -> Floats:
    """The counts, cut down to what is plausible at the higher of the two levels."""
    return np.minimum(pair.counts, ceiling(pair.mean * max(carriers, controls), pair.dispersion, WILD / 2))


def _posterior(pair: _Pair, prior: Floats, carriers: float, controls: float) -> Floats:
    """p, by Bayes's rule, with the ratio of the count's negative binomial densities at the two levels."""
    counts = _tamed_counts(pair, carriers, controls)
    scaled_mean = pair.dispersion * pair.mean
    log_precisions = np.log1p(scaled_mean * carriers) - np.log1p(scaled_mean * controls)
    log_ratio = counts * np.log(carriers / controls) - (counts + 1 / pair.dispersion) * log_precisions
    odds = prior * np.exp(np.clip(log_ratio, -300, 300))
    return odds / (odds + (1 - prior))


def _controls_sum(pair: _Pair, as_control: Floats, values: Floats) -> Values:
    """Σπ × values over the controls."""
    by_propensity = (pair.propensity * as_control) @ values
    by_batch = (pair.share * as_control) @ values
    return max(by_propensity, MIN_OF_BATCHES * by_batch)


def _em_step(pair: _Pair, carriers: float, controls: float) -> Maximum:
    """From two levels to better ones, and to the variances that go with them."""
    # The E step: how much of each cell is on each side.
    prior = pair.chance * pair.response.chance
    posterior = _posterior(pair, prior, carriers, controls)
    as_control = (1 - posterior) * (1 - pair.chance) / np.maximum(1 - prior, 1e-100)

    # The carriers' k and w are at their own level. A cell that is in doubt may bring them no wild count.
    brought = np.where(pair.chance > rules.LIKELY, pair.counts, _tamed_counts(pair, carriers, controls))
    carrier_count, carrier_mean = weighted(brought, pair.mean * carriers, pair.dispersion)
    carrier_residual = carrier_count - carrier_mean
    in_carriers = pair.as_carrier * posterior
    carriers_weight = in_carriers @ carrier_mean
    new_carriers = max(carriers * (in_carriers @ carrier_count) / carriers_weight, MIN_LEVEL)

    # The controls' k and w are at the gene's own fit, which is near their level.
    control_count, control_mean = weighted(pair.counts, pair.mean, pair.dispersion)
    control_residual = control_count - control_mean
    controls_weight = _controls_sum(pair, as_control, control_mean)
    new_controls = MIN_LEVEL
    if (pair.share * as_control) @ control_count > 1e-9:
        new_controls = max(_controls_sum(pair, as_control, control_count) / controls_weight, MIN_LEVEL)

    # The variance of each side's weighted Σk, under the model.
    carriers_noise = (pair.as_carrier * in_carriers) @ carrier_mean
    controls_noise = (pair.propensity**2 * as_control) @ control_mean * new_controls
    # The controls' scatter is taken about their own mean.
    pooled = pair.in_pool * as_control
    controls_square = pooled @ control_residual**2 - (pooled @ control_residual) ** 2 / pooled.sum()
    # Doubt costs the variance of the score over the two sides that a cell may be on.
    gap = pair.as_carrier * carrier_residual + pair.propensity * (control_count - controls * control_mean)
    lost_information = (posterior * (1 - posterior)) @ gap**2

    return Maximum(
        carriers=new_carriers,
        controls=new_controls,
        carriers_variance=carriers_noise / carriers_weight**2,
        controls_variance=controls_noise / (new_controls * controls_weight) ** 2,
        carriers_spread=(pair.as_carrier * in_carriers) @ carrier_residual**2 / carriers_noise,
        controls_spread=controls_square / (pooled @ control_count + 1e-100),
        certainty=max(1 - lost_information / (carriers_noise + controls_noise), MIN_CERTAINTY),
        saturation=pair.dispersion * (in_carriers @ carrier_mean**2) / carriers_weight,
        n_perturbed=posterior.sum(),
    )


def _maximum(pair: _Pair) -> Maximum:
    """By EM, which starts from no effect."""
    maximum = _em_step(pair, carriers=1.0, controls=1.0)
    for _ in range(_EM_STEPS):
        maximum = _em_step(pair, maximum.carriers, maximum.controls)
    return maximum


def pair_sums(
    counts: Floats,
    mean: Floats,
    dispersion: Values,
    tail_edge: float,
    chance: Floats,
    cells: Cells,
    response: Response = _ALL_RESPOND,
) -> tuple[Pool, Score, Maximum]:
    """All that the test and the interval need of one gene in the pair's cells.

    `mean` is μ without the term of this target, `tail_edge` is the gene's `edge`, and `chance` is t.
    """
    in_batch = np.eye(cells.batch.max() + 1)[cells.batch]
    design = np.c_[in_batch, cells.covariates]
    coefficients, *_ = np.linalg.lstsq(design, chance)
    share_of_batch = np.bincount(cells.batch, chance)[cells.batch] / np.bincount(cells.batch)[cells.batch]
    pair = _Pair(
        counts=counts,
        mean=mean,
        dispersion=dispersion,
        chance=chance,
        propensity=design @ coefficients,
        share=share_of_batch,
        response=response,
    )
    return _pool(pair, tail_edge), _score(pair), _maximum(pair)
