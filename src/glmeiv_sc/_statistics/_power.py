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


class Precision(NamedTuple):
    """Of a pair's log fold change."""

    #: If there is no effect.
    error: Floats
    #: The carriers' share of the cells.
    share: Floats
    #: αμ / (1 + αμ): 0 for a Poisson count, and near 1 for a large one.
    saturation: Floats

    @property
    def exponents(self) -> tuple[Floats, Floats]:
        """λ, and the power of f that is the score's standard deviation."""
        share, saturation = self.share, self.saturation
        return np.maximum((2 - share - saturation * (1 + share)) / 3, 1e-3), (1 - 2 * share) * (1 + saturation) / 6

    def can_show_fall(self, level: Floats | float) -> Marks:
        """No fall is rarer than having no UMIs at all."""
        return self.error**2 * (1 - self.share) * -np.log(2 * level) < 1


def power(fold: Floats, own: Precision, level: Floats | float) -> Floats:
    """The chance of a p-value below `level` in the fold change's own tail."""
    shape, spread = own.exponents
    z = np.abs(fold**shape - 1) / (shape * own.error)
    return ndtr((z + ndtri(level)) / fold**spread) * ((fold > 1) | own.can_show_fall(level))


def detectable(own: Precision, level: float, sign: int) -> Floats:
    """The size of the rise (1) or fall (−1), as a log, that has the chance `POWER`. Infinite if no fall has."""
    (shape, spread), size = own.exponents, 0 * own.error
    for _ in range(4):
        z = ndtri(POWER) * np.exp(sign * spread * np.minimum(size, _DEEPEST)) - ndtri(level)
        with np.errstate(divide="ignore"):
            size = sign * np.log(np.maximum(1 + sign * shape * own.error * z, 0)) / shape
    return np.where(sign * size < -_DEEPEST, np.inf, size)


def threshold_at(fdr: float, share_changed: float, fold: float, own: Precision, n_sides: int) -> float:
    """The p-value at which Benjamini-Hochberg settles, if this share of these genes' pairs has the effect."""
    alpha = fdr
    for _ in range(30):
        found = share_changed * power(np.asarray(fold), own, alpha / n_sides).mean()
        alpha = max(fdr * found / (1 - fdr * (1 - share_changed)), 1e-12)
    return alpha
