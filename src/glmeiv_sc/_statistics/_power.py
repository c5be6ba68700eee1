"""How likely the test is to find an effect.

A count's normal score is nearly linear in a power λ of the fold change f: z ≈ (f^λ − 1) / (λ × the error without an
effect). So a fall needs more cells than the same rise.

The test shuffles the cells of both sides, so an effect adds to the noise that it is judged by. Among N cells, a score
of z shows as z / √(1 + z² / N), which costs power where the controls are few.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._types import Floats, Marks

#: The chance at which detectable effects, and by default the cells needed, are stated.
POWER = 0.8
#: The threshold, unless the user names one.
USUAL_ALPHA = 0.05
#: A fall beyond this log, to 5%, is found only if no UMI at all is left, which no smooth formula can promise.
_DEEPEST = 3.0
#: The formulas divide by λ.
_MIN_SHAPE = 1e-3
#: Rounds of the two fixed-point iterations.
_EFFECT_ROUNDS = 4
_THRESHOLD_ROUNDS = 30
_MIN_THRESHOLD = 1e-12
#: A widened test's critical score is found by halving its log's range this often.
_N_BISECTIONS = 10


class Precision(NamedTuple):
    """How well a pair's log fold change can be estimated."""

    #: Its standard error if there is no effect.
    error: Floats
    #: The carriers' share of the cells.
    share: Floats
    #: αμ / (1 + αμ), which is 0 for a Poisson count and near 1 for a large one.
    saturation: Floats
    #: The cells of both sides.
    n_cells: Floats | float

    @property
    def exponents(self) -> tuple[Floats, Floats]:
        """λ, and the power of f that is the score's standard deviation."""
        shape = (2 - self.share - self.saturation * (1 + self.share)) / 3
        spread = (1 - 2 * self.share) * (1 + self.saturation) / 6
        return np.maximum(shape, _MIN_SHAPE), spread

    def needed_for(self, score: Floats | float) -> Floats:
        """The z that shows as this score. Infinite if the cells are too few for any to."""
        with np.errstate(divide="ignore"):
            return score / np.sqrt(np.maximum(1 - score**2 / self.n_cells, 0))

    def can_show_fall(self, level: Floats | float) -> Marks:
        """Whether carriers without any UMIs would reach this level. No fall can have a smaller p-value than that."""
        return self.error**2 * (1 - self.share) * -np.log(2 * level) < 1


class Excess(NamedTuple):
    """What guides or replicates add to the variance of z. It has one of a few sizes. Both are sizes × pairs."""

    sizes: Floats
    chances: Floats

    def plus(self, other: "Excess") -> "Excess":
        """Both at once, if they are independent."""
        shape = len(self.sizes) * len(other.sizes), -1
        sizes = self.sizes[:, None] + other.sizes
        return Excess(sizes.reshape(shape), (self.chances[:, None] * other.chances).reshape(shape))

    def critical_score(self, level: Floats | float) -> Floats:
        """The score whose tail, averaged over the sizes as the test does, is `level`."""
        scales = np.sqrt(1 + self.sizes)
        too_low, enough = scales.min(axis=0), scales.max(axis=0)
        for _ in range(_N_BISECTIONS if len(scales) > 1 else 0):
            middle = np.sqrt(too_low * enough)
            reaches = (self.chances * ndtr(ndtri(level) * middle / scales)).sum(axis=0) <= level
            too_low = np.where(reaches, too_low, middle)
            enough = np.where(reaches, middle, enough)
        return -ndtri(level) * enough


NO_EXCESS = Excess(sizes=np.zeros((1, 1)), chances=np.ones((1, 1)))


def n_sides(alternative: str) -> int:
    return 2 if alternative == "two-sided" else 1


def is_sought(fold: Floats, alternative: str) -> Marks:
    """Whether a test looks in each fold change's direction."""
    return np.where(fold < 1, alternative != "greater", alternative != "less")


def power(fold: Floats, precision: Precision, level: Floats | float, excess: Excess = NO_EXCESS) -> Floats:
    """The chance of a p-value below `level` in the fold change's own tail."""
    shape, spread = precision.exponents
    # This is also how fast z moves with the log fold change, relative to that at no effect.
    slope = fold**shape
    margin = np.abs(slope - 1) / (shape * precision.error) - precision.needed_for(excess.critical_score(level))
    variance = fold ** (2 * spread)
    chance = np.zeros(margin.shape)
    for size, its_chance in zip(excess.sizes, excess.chances, strict=True):
        chance += its_chance * ndtr(margin / np.sqrt(variance + size * slope**2))
    is_possible = (fold > 1) | precision.can_show_fall(level)
    return chance * is_possible


def detectable(precision: Precision, level: float, sign: int) -> Floats:
    """The size of the rise (1) or fall (−1), as a log, that has the chance `POWER`. Infinite if no fall has.

    This inverts `power`. The score's spread depends a little on the answer, so a few rounds settle it.
    """
    shape, spread = precision.exponents
    critical_z = precision.needed_for(-ndtri(level))
    size = 0 * precision.error
    for _ in range(_EFFECT_ROUNDS):
        needed_z = ndtri(POWER) * np.exp(sign * spread * np.minimum(size, _DEEPEST)) + critical_z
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
