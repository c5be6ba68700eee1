"""A check on the fast path: whether a gene's most extreme cells would move a fit that left them out.

A heavy tail can give a cell a likelihood ratio that outweighs the smallest guide-only posterior.
"""

from typing import NamedTuple

import numpy as np

from .._runtime._jit import kernel
from .._statistics import _rules as rules
from .._statistics._design import BLOCK
from .._statistics._solver._blocks import OBSERVED
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import Modality, Model
from .._types import Floats, Indices, Theta


class Extremes(NamedTuple):
    #: Roughly each cell's slope of log density in the effect.
    scores: Floats
    largest: float

    @classmethod
    def find(cls, gene: Modality, y: Floats, log_size: float) -> "Extremes":
        scores = _scores(y, gene.exposure, float(y.sum() / gene.exposure.sum()), np.exp(-log_size))
        return cls(scores, float(scores.max()))

    def cells(self) -> Indices:
        return np.sort(np.argpartition(-self.scores, min(BLOCK, len(self.scores) - 1))[:BLOCK])


@kernel
def _scores(y: Floats, exposure: Floats, rate: float, inverse_size: float) -> Floats:
    scores = np.empty(len(y))
    for i in range(len(y)):
        scores[i] = (y[i] - rate * exposure[i]) / (1.0 + rate * exposure[i] * inverse_size)
    return scores


def would_move(model: Model, y: Floats, counts: Floats, theta: Theta, error: float) -> bool:
    """Whether these cells would shift the effect, or flatten its likelihood, by more than the fast path allows."""
    at, effect = expand(model.joint(y, counts), theta, OBSERVED), model.gene.layout.effect
    shift, flattening = abs(at.gradient[effect]) * error, -at.information[effect, effect] * error**2
    return bool(shift > rules.MAX_FAST_ERROR or flattening > rules.MAX_FLATTENING)


def one_cell_inflation(gene: Modality, y: Floats, cells: Indices, theta: Theta) -> float:
    """The factor by which the most extreme of the perturbed `cells` would widen an NB effect's sandwich error."""
    mean = np.exp(gene.take(cells).predictor(theta, 1.0))
    shrink = 1 / (1 + mean * np.exp(-theta[gene.layout.dispersion]))
    errors = ((y[cells] - mean) * shrink).max() / np.sqrt(mean @ shrink)
    return float(np.hypot(1, errors)) if errors > rules.ONE_CELL else 1.0
