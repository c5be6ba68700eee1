"""What the questions about whole targets share: the genes that they are judged on, and a stored fit's targets."""

import numpy as np
import pandas as pd

from .._comparison._controls import Target
from .._comparison._targets import find_targets
from .._fit._stored import StoredFit
from .._screen._counts import Counts
from .._types import Indices

#: A target is judged on at least and at most this many genes.
MIN_GENES = 10
_MAX_GENES = 2000
#: A gene in fewer cells than this would be all outliers.
_MIN_DETECTED = 20


def best_expressed(genes: Counts) -> Indices:
    """The columns of the genes that are detected in the most cells, ascending."""
    n_detected = genes.totals.column_detected
    best = np.argsort(-n_detected, kind="stable")[:_MAX_GENES]
    least = min(_MIN_DETECTED, genes.shape[0] / 10)
    return np.sort(best[n_detected[best] >= least])


def targets_of(stored: StoredFit) -> list[Target]:
    targets, _ = find_targets(stored.comparison, list(pd.unique(stored.effects.lines["target"])))
    return targets


def line_places(stored: StoredFit) -> tuple[Indices, Indices]:
    """For each line of the fit, the place of its target and that of its group."""
    lines = stored.effects.lines
    groups = stored.comparison.groups
    target, _ = pd.factorize(lines["target"])
    if groups is None:
        return target, np.zeros_like(target)
    return target, pd.Index(groups.names).get_indexer(lines["group"])
