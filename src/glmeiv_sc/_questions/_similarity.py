"""Which targets move their cells alike: the correlation of their scores over genes, less what chance makes them share.

All targets are compared with the same controls, so the controls' chance variation is in every target's effects.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._comparison._controls import Target
from .._comparison._targets import by_group
from .._effects._plan import control_loadings, make_default_plan
from .._estimator._widening import exposures
from .._fit._stored import StoredFit
from .._fit._storing import entry_of
from .._results._storable import storable
from .._runtime._blas import one_blas_thread
from .._screen._pairs import check_size, find_genes
from .._types import Floats, Indices
from ._contrasts import Contrasts
from ._whole_targets import MIN_GENES, best_expressed, line_places, targets_of

TOOL = "tl.target_similarity"
#: A gene with a discovery at this level is used, however little it is expressed.
_FDR = 0.05
#: No gene's mean in the controls is off by more errors than this. What more all targets share is an effect.
_MOST_BY_CHANCE = 3.0
_N_ROUNDS = 3


def _without_shared_noise(z: Floats, loadings: Floats) -> Floats:
    """Targets × targets: the mean product of scores over genes, less what the controls' chance variation adds.

    That variation is in every target, by its `loadings`. It is predicted for each gene from the targets that do little,
    and taken out. Taking out only its expectation would leave its luck, which is large where genes move together.
    """
    shared_variance = (loadings**2).sum(axis=1)
    least_variance = np.maximum(1 - shared_variance, 0.01)
    # Along a target's own loadings, the controls' error has a variance of 1.
    bound = _MOST_BY_CHANCE * np.sqrt(shared_variance)[:, None]
    variance = np.maximum((z**2).mean(axis=1) - shared_variance, least_variance)
    for _ in range(_N_ROUNDS):
        weighted = loadings / variance[:, None]
        # The covariance of the controls' errors, given all targets' scores.
        covariance = np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ weighted)
        predicted = (loadings @ covariance).astype(z.dtype) @ (weighted.T.astype(z.dtype) @ z)
        residuals = z - np.clip(predicted, -bound, bound)
        prediction_variance = (loadings @ covariance * loadings).sum(axis=1)
        variance = np.maximum((residuals**2).mean(axis=1) + prediction_variance, least_variance)
    residuals = residuals.astype(z.dtype)
    return residuals @ residuals.T / z.shape[1] + (loadings @ covariance @ loadings.T).astype(z.dtype)


def _scores(stored: StoredFit, columns: Indices) -> tuple[Floats, Indices]:
    """Lines × genes of z, with NaN for a target's own gene; and those genes' places among the fit's `columns`."""
    effects = stored.effects
    own_gene = effects.own_places()
    has_gene = own_gene >= 0
    is_discovery = effects.discovery_matrix(_FDR).copy()
    is_discovery[has_gene, own_gene[has_gene]] = False
    is_well_expressed = np.isin(columns, best_expressed(stored.screen.inputs.genes))
    used = np.flatnonzero(is_well_expressed | is_discovery.any(axis=0))
    z = effects.matrix("z", used).astype(np.float32)
    z[used == own_gene[:, None]] = np.nan
    return z, used


def _with_shared_scatter(
    stored: StoredFit, targets: list[Target], loadings: Floats, columns: Indices, used: Indices
) -> Floats:
    """The control guides' own levels are in every target's effects too, and get one more column of loadings."""
    scatter = stored.comparison.scatter
    if scatter is None:
        return loadings
    target, _ = line_places(stored)
    of_targets, of_controls = exposures(stored.comparison, targets, scatter.usual_size)
    std_error = stored.effects.matrix("std_error", used)
    dispersion = np.nan_to_num(1 / stored.effects.matrix("nb_size", used), nan=1.0)
    # The share of each line's variance that one unit of exposure stands for.
    shares = scatter.variance(columns[used], dispersion) / std_error**2
    per_exposure = np.ma.masked_invalid(shares).mean(axis=1).filled(0)
    share_of_cells = np.maximum(1 - per_exposure * (of_targets[target] + of_controls[target]), 0)
    return np.c_[loadings * np.sqrt(share_of_cells)[:, None], np.sqrt(per_exposure * of_controls[target])]


def _mean_products(stored: StoredFit, z: Floats, columns: Indices, used: Indices) -> Floats:
    """Lines × lines: the mean product of their scores, without the part that is chance."""
    targets = targets_of(stored)
    plans = [make_default_plan(group, its_targets) for group, its_targets in by_group(stored.comparison, targets)]
    # Groups share no cells, so each has a block of its own.
    target, group = line_places(stored)
    lines = group * len(targets) + target
    loadings = block_diag(*[control_loadings(plan) for plan in plans])[lines]
    shares_controls = stored.comparison.controls.kind == "non-targeting"
    if not shares_controls:
        loadings = np.zeros_like(loadings)
    loadings = _with_shared_scatter(stored, targets, loadings, columns, used)
    with one_blas_thread():
        products = _without_shared_noise(z, loadings)
    if not shares_controls:
        # Against all other cells, two targets' errors go together as far as their cells overlap.
        overlaps = block_diag(*[Contrasts(plan).overlaps() for plan in plans])[np.ix_(lines, lines)]
        products -= overlaps - np.diag(overlaps.diagonal())
    return products


def correlate_targets(stored: StoredFit) -> dict[str, Any]:
    """The entry of `tl.target_similarity`."""
    effects = stored.effects
    rna = stored.screen.inputs.modalities.rna
    check_size(len(effects.lines) ** 2 // 4, listed=False, advice="Fit fewer targets under another key.")
    columns = find_genes(rna, effects.names("gene"), strict=False)
    z, used = _scores(stored, columns)
    n_known = np.isfinite(z).sum(axis=1)
    if n_known.max(initial=0) < max(MIN_GENES, len(used) / 2):
        raise ValueError(f'Targets are compared on {MIN_GENES} or more genes that they share. Fit `"all"` pairs first.')

    z = np.nan_to_num(z)
    products = _mean_products(stored, z, columns, used)
    has_enough_genes = n_known >= MIN_GENES
    lengths = np.sqrt(np.where(has_enough_genes, np.maximum(products.diagonal(), 1e-6), np.nan))
    similarity = np.clip((products + products.T) / (2 * lengths * lengths[:, None]), -1, 1).astype(np.float32)
    np.fill_diagonal(similarity, np.where(np.isnan(lengths), np.nan, 1))
    params = {"fit": stored.key, "n_genes": len(used)}
    return entry_of(TOOL, stored.comparison, params, similarity=similarity, lines=storable(effects.lines))
