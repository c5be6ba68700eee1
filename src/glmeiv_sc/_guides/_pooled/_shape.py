"""The shape of the signal's distribution, from a weighted sample of likely signals."""

import numpy as np

from ..._runtime._lanes import WIDTH
from ..._types import Floats
from ._densities import SIGNAL_MEAN, WEIGHT, Shape, seen_signal_log_density

# Of the log factor on the means, the log size, the log tail and the sharing.
_LOW, _HIGH = np.array([-2.0, np.log(0.1), np.log(0.2), 0.0]), np.array([2.0, np.log(500), np.log(500), 1.0])
_STEP = 1e-5


def _unpack(x: Floats) -> tuple[Shape, float]:
    return Shape(float(np.exp(x[1])), float(np.exp(x[2])), float(x[3])), float(np.exp(x[0]))


def improve_shape(shape: Shape, sample: Floats, multiplicity: float) -> tuple[Shape, float]:
    """One scoring step toward the shape, and the factor on the means, that best predict the signals that were seen."""
    n = sample.shape[1]
    sample = sample.take(np.arange(n + -n % WIDTH) % n, axis=1)
    total = sample[WEIGHT, :n].sum()
    weight = sample[WEIGHT, :n] / total
    log_mean = weight @ np.log(sample[SIGNAL_MEAN, :n])

    def densities(x: Floats) -> Floats:
        out = np.empty(sample.shape[1])
        seen_signal_log_density(*_unpack(x), sample, out)
        return out[:n]

    def penalties(x: Floats) -> Floats:
        """Their squares are added to the loss."""
        # The distribution is unchanged by swapping the size with a beta parameter, so keep to the side where it is
        # the smaller.
        mirrored = max(2 * x[1] - x[2] - x[0] - log_mean + 0.5, 0.0)
        # At high MOI, ones and twos suit a smaller size as well as they suit noise. Leaning to noise stops the drift.
        leaning = np.sqrt(0.0012 * multiplicity) * min(x[1] - 0.5, 0.0)
        # The others are a weak prior, for screens with few signals.
        return np.array([mirrored, leaning, *((x[1:3] - 1) / np.sqrt(8 * total))])

    x = np.clip([0.0, np.log(shape.size), np.log(shape.tail), shape.sharing], _LOW, _HIGH)
    here, penalty, nearby = densities(x), penalties(x), x + _STEP * np.eye(4)
    scores = (np.array([densities(point) for point in nearby]) - here) / _STEP
    slopes = (np.array([penalties(point) for point in nearby]) - penalty) / _STEP
    gradient = scores @ weight - 2 * slopes @ penalty
    information = (scores * weight) @ scores.T + 2 * slopes @ slopes.T + np.diag([1e-3, 1e-3, 1e-3, 2e-2])
    free, step = np.where(gradient > 0, x < _HIGH, x > _LOW), np.zeros(4)
    step[free] = np.linalg.solve(information[np.ix_(free, free)], gradient[free])
    step /= max(np.abs(step).max(), 1.0)
    for length in (1.0, 0.3, 0.1):
        trial = np.clip(x + length * step, _LOW, _HIGH)
        if weight @ (densities(trial) - here) > (penalties(trial) ** 2 - penalty**2).sum():
            return _unpack(trial)
    return shape, 1.0
