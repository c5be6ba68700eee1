"""The distribution of one gene in a target's perturbed cells and in its control cells."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._fit._stored import StoredFit
from .._types import Floats

_N_BINS = 30
#: The bins of counts end at this quantile, so that a few bursts do not squeeze the rest.
_TOP_QUANTILE = 0.995


@dataclass(frozen=True)
class Distribution:
    n_cells: int
    mean: float
    #: The share of the cells in each bin. The outer bins also hold the cells beyond them.
    shares: Floats


@dataclass(frozen=True)
class PairExpression:
    """A side without cells is None."""

    edges: Floats
    control: Distribution | None
    perturbed: Distribution | None


def pair_expression(fit: StoredFit, pair: pd.Series) -> PairExpression:
    """For one row of a fit. Each count is scaled to the median depth, as count × median depth / depth.

    A cell is perturbed if its posterior is above 1/2. Only the cells that entered the pair's fit are counted.
    """
    gene = str(pair["gene"])
    target = str(pair["target"])
    screen = fit.screen
    group = 0
    if "group" in fit.effects.keys:
        group = list(fit.effects.lines["group"].unique()).index(pair["group"])
    is_used = fit.used(target, group)
    if is_used is None:
        is_used = np.ones(screen.cells.n, bool)

    gene_counts, _ = fit.counts(gene, target)
    expression = gene_counts * np.median(screen.depth) / screen.depth
    fitted_rows = screen.inputs.modalities.global_rows[screen.cells.grna_rows]
    is_perturbed = fit.posterior(gene, target).to_numpy()[fitted_rows] > 0.5
    control = expression[is_used & ~is_perturbed]
    perturbed = expression[is_used & is_perturbed]

    if screen.family.is_count:
        top = max(np.quantile(side, _TOP_QUANTILE) for side in (control, perturbed) if len(side))
        width = max(np.ceil(top / _N_BINS), 1)
        edges = np.arange(0, top + 2 * width, width) - 0.5
    else:
        edges = np.histogram_bin_edges(expression, _N_BINS)
    return PairExpression(edges, control=_distribution(control, edges), perturbed=_distribution(perturbed, edges))


def _distribution(expression: Floats, edges: Floats) -> Distribution | None:
    if not len(expression):
        return None
    cells_in_bins, _ = np.histogram(np.clip(expression, edges[0], edges[-1]), edges)
    return Distribution(n_cells=len(expression), mean=float(expression.mean()), shares=cells_in_bins / len(expression))
