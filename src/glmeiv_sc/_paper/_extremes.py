"""A check on the fast path: whether a gene's most extreme cells would move a fit that left them out.

A heavy tail can give a cell a likelihood ratio that outweighs the smallest guide-only posterior.
"""

from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .._statistics import _rules as rules
from .._statistics._design import BLOCK
from .._statistics._solver._blocks import OBSERVED
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import Modality, Model
from .._types import Floats, Indices, Theta


class Extremes(NamedTuple):
    #: Roughly each cell's slope of log density in the effect. Times an effect, it is about a log likelihood ratio.
    scores: Floats
    largest: float

    @classmethod
    def find(cls, gene: Modality, y: Floats, log_size: float) -> "Extremes":
        rate = float(y.sum() / gene.exposure.sum())
        scores = _scores(y, gene.exposure, rate, np.exp(-log_size))
        return cls(scores, float(scores.max()))

    def cells(self) -> Indices:
        """The cells with the highest scores, ascending. A block of them costs the solver no more than one."""
        by_score = np.argpartition(-self.scores, min(BLOCK, len(self.scores) - 1))
        return np.sort(by_score[:BLOCK])


@kernel
def _scores(y: Floats, exposure: Floats, rate: float, inverse_size: float) -> Floats:
    """(y − μ) / (1 + μ / size), for a mean μ that follows the depth alone."""
    scores = np.empty(len(y))
    for i in range(len(y)):
        mean = rate * exposure[i]
        scores[i] = (y[i] - mean) / (1.0 + mean * inverse_size)
    return scores


def would_move(model: Model, y: Floats, counts: Floats, theta: Theta, error: float) -> bool:
    """Whether these cells would shift the effect, or flatten its likelihood, by more than the fast path allows."""
    effect = model.gene.layout.effect
    at = expand(model.joint(y, counts), theta, OBSERVED)
    shift = abs(at.gradient[effect]) * error
    flattening = -at.information[effect, effect] * error**2
    return bool(shift > rules.MAX_FAST_ERROR or flattening > rules.MAX_FLATTENING)


def one_cell_inflation(gene: Modality, y: Floats, cells: Indices, theta: Theta) -> float:
    """The factor by which the most extreme of the perturbed `cells` would widen an NB effect's sandwich error.

    A cell that moves the estimate by m standard errors adds m² to its variance, in those units.
    """
    mean = np.exp(gene.take(cells).predictor(theta, perturbed=1.0))
    shrink = 1 / (1 + mean * np.exp(-theta[gene.layout.dispersion]))
    largest_score = ((y[cells] - mean) * shrink).max()
    move = largest_score / np.sqrt(mean @ shrink)
    return float(np.hypot(1, move)) if move > rules.ONE_CELL else 1.0
