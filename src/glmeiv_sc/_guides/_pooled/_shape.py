"""The shape of the signal's distribution, from a weighted sample of likely signals."""

from typing import NamedTuple

import numpy as np

from ..._runtime._lanes import WIDTH
from ..._types import Floats
from ._densities import SIGNAL_MEAN, WEIGHT, Shape, seen_signal_log_density

# A point has the log of the factor on the means, the log size, the log tail and the sharing.
_LOWEST = np.array([-2.0, np.log(0.1), np.log(0.2), 0.0])
_HIGHEST = np.array([2.0, np.log(500), np.log(500), 1.0])
_RIDGE = np.diag([1e-3, 1e-3, 1e-3, 2e-2])
# Derivatives are differences over this distance.
_DELTA = 1e-5
_STEP_LENGTHS = (1.0, 0.3, 0.1)


def _shape_and_factor(point: Floats) -> tuple[Shape, float]:
    log_factor, log_size, log_tail, sharing = point
    shape = Shape(size=float(np.exp(log_size)), tail=float(np.exp(log_tail)), sharing=float(sharing))
    return shape, float(np.exp(log_factor))


class _Objective(NamedTuple):
    """The weighted mean of the signals' log densities, less the squares of some penalties."""

    #: The sample, repeated from its start to fill the last block of lanes.
    padded: Floats
    #: These add up to 1.
    weight: Floats
    #: The number of signals that the sample stands for, and the mean log of their means.
    n_signals: float
    log_mean: float
    multiplicity: float

    @classmethod
    def of(cls, sample: Floats, multiplicity: float) -> "_Objective":
        n_sampled = sample.shape[1]
        n_padding = -n_sampled % WIDTH
        padded = sample.take(np.arange(n_sampled + n_padding) % n_sampled, axis=1)
        n_signals = padded[WEIGHT, :n_sampled].sum()
        weight = padded[WEIGHT, :n_sampled] / n_signals
        log_mean = float(weight @ np.log(padded[SIGNAL_MEAN, :n_sampled]))
        return cls(padded=padded, weight=weight, n_signals=n_signals, log_mean=log_mean, multiplicity=multiplicity)

    def log_densities(self, point: Floats) -> Floats:
        shape, factor = _shape_and_factor(point)
        out = np.empty(self.padded.shape[1])
        seen_signal_log_density(shape, factor, self.padded, out)
        return out[: len(self.weight)]

    def penalties(self, point: Floats) -> Floats:
        log_factor, log_size, log_tail, _ = point
        # The distribution is unchanged by swapping the size with a beta parameter, so keep to the side where it is
        # the smaller.
        mirrored = max(2 * log_size - log_tail - log_factor - self.log_mean + 0.5, 0.0)
        # At high MOI, ones and twos suit a smaller size as well as they suit noise. Leaning to noise stops the drift.
        leaning = np.sqrt(0.0012 * self.multiplicity) * min(log_size - 0.5, 0.0)
        # The others are a weak prior, for screens with few signals.
        prior_spread = np.sqrt(8 * self.n_signals)
        return np.array([mirrored, leaning, (log_size - 1) / prior_spread, (log_tail - 1) / prior_spread])


def _scoring_step(objective: _Objective, point: Floats, log_densities: Floats, penalties: Floats) -> Floats:
    """A step of at most 1 in each parameter, with the scores' outer products as the information."""
    nearby = point + _DELTA * np.eye(len(point))
    scores = (np.array([objective.log_densities(other) for other in nearby]) - log_densities) / _DELTA
    slopes = (np.array([objective.penalties(other) for other in nearby]) - penalties) / _DELTA
    gradient = scores @ objective.weight - 2 * slopes @ penalties
    information = (scores * objective.weight) @ scores.T + 2 * slopes @ slopes.T + _RIDGE
    is_free = np.where(gradient > 0, point < _HIGHEST, point > _LOWEST)
    step = np.zeros(len(point))
    step[is_free] = np.linalg.solve(information[np.ix_(is_free, is_free)], gradient[is_free])
    return step / max(np.abs(step).max(), 1.0)


def improve_shape(shape: Shape, sample: Floats, multiplicity: float) -> tuple[Shape, float]:
    """One scoring step toward the shape, and the factor on the means, that best predict the signals that were seen."""
    objective = _Objective.of(sample, multiplicity)
    point = np.clip([0.0, np.log(shape.size), np.log(shape.tail), shape.sharing], _LOWEST, _HIGHEST)
    log_densities = objective.log_densities(point)
    penalties = objective.penalties(point)
    step = _scoring_step(objective, point, log_densities, penalties)
    for length in _STEP_LENGTHS:
        trial = np.clip(point + length * step, _LOWEST, _HIGHEST)
        gain = objective.weight @ (objective.log_densities(trial) - log_densities)
        cost = (objective.penalties(trial) ** 2 - penalties**2).sum()
        if gain > cost:
            return _shape_and_factor(trial)
    return shape, 1.0
