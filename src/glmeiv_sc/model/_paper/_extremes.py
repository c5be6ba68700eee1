"""A check on the fast path: whether a gene's most extreme cells would move a fit that left them out.

A heavy tail can give a cell a likelihood ratio that outweighs the smallest guide-only posterior.
"""

from typing import NamedTuple

import numpy as np

from ..._jit import kernel
from ..._types import Array
from .._numerics._simd import BLOCK
from .._solver._blocks import OBSERVED
from .._solver._likelihood import expand
from .._solver._modality import Modality, Model
from ._anchor import ONE_CELL
from ._fast_path import MAX_ERROR

#: The check is skipped while no cell's log likelihood ratio can reach this.
MAX_LOG_RATIO = 2.5


class Extremes(NamedTuple):
    #: Roughly each cell's slope of log density in the effect.
    scores: Array
    largest: float

    @classmethod
    def find(cls, gene: Modality, y: Array, log_size: float) -> "Extremes":
        scores = _scores(y, gene.exposure, y.sum() / gene.exposure.sum(), np.exp(-log_size))
        return cls(scores, float(scores.max()))

    def cells(self) -> Array:
        return np.sort(np.argpartition(-self.scores, min(BLOCK, len(self.scores) - 1))[:BLOCK])


@kernel
def _scores(y: Array, exposure: Array, rate: float, inverse_size: float) -> Array:
    scores = np.empty(len(y))
    for i in range(len(y)):
        scores[i] = (y[i] - rate * exposure[i]) / (1.0 + rate * exposure[i] * inverse_size)
    return scores


def would_move(model: Model, y: Array, counts: Array, theta: Array, error: float) -> bool:
    """Whether these cells would shift the effect, or flatten its likelihood, by more than the fast path allows."""
    at, effect = expand(model.joint(y, counts), theta, OBSERVED), model.gene.effect
    return bool(abs(at.gradient[effect]) * error > MAX_ERROR or -at.information[effect, effect] * error**2 > 0.05)


def one_cell_inflation(gene: Modality, y: Array, cells: Array, theta: Array) -> float:
    """The factor by which the most extreme of the perturbed `cells` would widen an NB effect's sandwich error."""
    mean = np.exp(theta[: gene.effect] @ gene.design.values[:, cells] + gene.offset[cells] + theta[gene.effect])
    shrink = 1 / (1 + mean * np.exp(-theta[gene.effect + 1]))
    errors = ((y[cells] - mean) * shrink).max() / np.sqrt(mean @ shrink)
    return float(np.hypot(1, errors)) if errors > ONE_CELL else 1.0
