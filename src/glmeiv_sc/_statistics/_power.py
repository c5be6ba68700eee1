"""How likely the test is to find an effect.

A count's normal score is nearly linear in a power λ of the fold change f: z ≈ (f^λ − 1) / (λ × the error without an
effect). So a fall needs more cells than the same rise.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._types import Floats, Marks

#: The chance at which detectable effects, and by default the cells needed, are stated.
POWER = 0.8
#: A fall beyond this log, to 5%, is found only if no UMI at all is left, which no smooth formula can promise.
_DEEPEST = 3.0
#: The formulas divide by λ.
_MIN_SHAPE = 1e-3
#: Rounds of the two fixed-point iterations.
_EFFECT_ROUNDS = 4
_THRESHOLD_ROUNDS = 30
_MIN_THRESHOLD = 1e-12


class Precision(NamedTuple):
    """How well a pair's log fold change can be estimated."""

    #: Its standard error if there is no effect.
    error: Floats
    #: The carriers' share of the cells.
    share: Floats
    #: αμ / (1 + αμ), which is 0 for a Poisson count and near 1 for a large one.
    saturation: Floats

    @property
    def exponents(self) -> tuple[Floats, Floats]:
        """λ, and the power of f that is the score's standard deviation."""
        shape = (2 - self.share - self.saturation * (1 + self.share)) / 3
        spread = (1 - 2 * self.share) * (1 + self.saturation) / 6
        return np.maximum(shape, _MIN_SHAPE), spread

    def can_show_fall(self, level: Floats | float) -> Marks:
        """Whether carriers without any UMIs would reach this level. No fall can have a smaller p-value than that."""
        return self.error**2 * (1 - self.share) * -np.log(2 * level) < 1


def power(fold: Floats, precision: Precision, level: Floats | float) -> Floats:
    """The chance of a p-value below `level` in the fold change's own tail."""
    shape, spread = precision.exponents
    expected_z = np.abs(fold**shape - 1) / (shape * precision.error)
    chance = ndtr((expected_z + ndtri(level)) / fold**spread)
    is_possible = (fold > 1) | precision.can_show_fall(level)
    return chance * is_possible


def detectable(precision: Precision, level: float, sign: int) -> Floats:
    """The size of the rise (1) or fall (−1), as a log, that has the chance `POWER`. Infinite if no fall has.

    This inverts `power`. The score's spread depends a little on the answer, so a few rounds settle it.
    """
    shape, spread = precision.exponents
    size = 0 * precision.error
    for _ in range(_EFFECT_ROUNDS):
        needed_z = ndtri(POWER) * np.exp(sign * spread * np.minimum(size, _DEEPEST)) - ndtri(level)
        with np.errstate(divide="ignore"):
            size = sign * np.log(np.maximum(1 + sign * shape * precision.error * needed_z, 0)) / shape
    return np.where(sign * size < -_DEEPEST, np.inf, size)


def threshold_at(fdr: float, share_changed: float, fold: float, precision: Precision, n_sides: int) -> float:
    """The p-value at which Benjamini-Hochberg settles, if this share of these genes' pairs has the effect.

    It is the α that equals `fdr` times the share of pairs that are discovered at α, truly or falsely.
    """
    alpha = fdr
    for _ in range(_THRESHOLD_ROUNDS):
        true_discoveries = share_changed * power(np.asarray(fold), precision, alpha / n_sides).mean()
        alpha = max(fdr * true_discoveries / (1 - fdr * (1 - share_changed)), _MIN_THRESHOLD)
    return alpha
