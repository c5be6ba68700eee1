"""One number for each cell that says how far it has moved along a target's signature.

With x a cell's residuals, d the carriers' mean residuals in the genes that change, and Σ the controls' covariance,

    score = d' Σ⁻¹ x

Two things would fool a plain sum of the signature's genes. Genes that vary together in control cells, as a second cell
state makes them do, would count many times over, which Σ prevents: this is Fisher's discriminant. And a cell would look
like the signature that it helped to estimate, so each is scored by the signature of the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._statistics import _rules as rules
from .._statistics._significance import adjust, p_values
from .._types import Floats, Indices, Marks

#: The most genes in a signature, the most other genes that measure cell states, and the most such states.
_MAX_GENES = 200
_MAX_STATE_GENES = 30
_MAX_STATES = 12
#: Genes enter the signature at about this false discovery rate. A false one has little weight.
_FDR = 0.2
#: A gene counts as changed by the target at this false discovery rate.
_CHANGED_FDR = 0.05

# The rest are in standard errors.
#: The least change of a gene in the signature.
_MIN_CHANGE = 2.0
#: How plainly a gene must follow the signature in the controls, to measure a cell state.
_FOLLOWS = 4.5
#: How plainly the responders must differ in a cell state, before it is suspected of sorting them.
_SHIFTED_STATE = 2.5
#: How plainly a guide must move a gene, or fail to.
_CLEAR = 3.5


class Scores(NamedTuple):
    """In standard deviations of the controls, about their mean."""

    carriers: Floats
    controls: Floats
    #: The signature's genes, strongest first, as places among those given.
    genes: Indices


def changed_genes(z: Floats) -> tuple[Marks, bool]:
    """The genes that a target changes, and whether they make a signature. One gene alone cannot vouch for a split."""
    p = p_values(z.astype(float), "two-sided")
    is_changed = adjust(p) <= _CHANGED_FDR
    strongest = np.nan_to_num(np.abs(z)).argmax()
    p[strongest] = np.nan
    return is_changed, bool((adjust(p) <= rules.SIGNATURE_FDR).any())


def mean_scores(residuals: Floats, weights: Floats, n_controls: int) -> Floats:
    """Each gene's weighted mean of standardised residuals, in its errors."""
    weights = weights / weights.sum()
    return weights @ residuals / np.sqrt(weights @ weights + 1 / n_controls)


def _shrunk(change: Floats, least: float) -> Floats:
    """Zero up to `least`, and nearly whole far beyond it."""
    return change * np.maximum(1 - np.float32(least**2) / np.maximum(change**2, 1e-12), 0)


def _threshold(z: Floats) -> float:
    """The |z| above which a gene is in the signature."""
    ranked = -np.sort(-np.abs(z))
    n_discoveries = int((adjust(p_values(ranked.astype(float), "two-sided")) <= _FDR).sum())
    at_fdr = -ndtri(_FDR * max(n_discoveries, 1) / len(z) / 2)
    first_beyond_room = float(ranked[_MAX_GENES]) if len(z) > _MAX_GENES else 0.0
    return max(at_fdr, _MIN_CHANGE, first_beyond_room)


def cell_states(controls: Floats) -> tuple[Floats, Floats]:
    """Genes × factors of standardised residuals that stand out from sampling noise, and the factors' variances."""
    n_cells, n_genes = controls.shape
    # A few steps of subspace iteration find the strong factors, which are the ones that matter.
    basis: Floats = np.random.default_rng(0).standard_normal((n_genes, min(_MAX_STATES, n_genes)), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(controls.T @ (controls @ basis)).Q
    projected = controls @ basis
    variances, rotation = np.linalg.eigh(projected.T @ projected / n_cells)
    # Noise alone reaches up to the edge of the Marchenko-Pastur law.
    is_real = variances > (1 + np.sqrt(n_genes / n_cells)) ** 2
    return basis @ rotation[:, is_real], variances[is_real]


def _whitener(controls: Floats) -> Callable[[Floats], Floats]:
    """The function that multiplies cells × genes by Σ⁻¹, where Σ is the cell states plus each gene's own noise."""
    directions, variances = cell_states(controls)
    n_genes, n_states = directions.shape
    usual_noise = (n_genes - variances.sum()) / max(n_genes - n_states, 1)
    loadings = directions * np.sqrt(np.maximum(variances - usual_noise, 0))
    noise = np.maximum(1 - (loadings**2).sum(axis=1), 0.1)
    # Woodbury's identity.
    scaled = loadings / noise[:, None]
    correction = np.linalg.solve(np.eye(n_states, dtype=np.float32) + loadings.T @ scaled, scaled.T)
    return lambda cells: cells / noise - cells @ scaled @ correction


def _state_genes(controls: Floats, signature: Floats, excluded: Indices) -> Indices:
    """Unchanged genes that follow the signature in the controls. They measure cell states, which can be taken out."""
    plain_score = controls @ signature
    association = np.abs(plain_score @ controls) / np.sqrt(plain_score @ plain_score)
    association[excluded] = 0
    closest = np.argsort(-association, kind="stable")[:_MAX_STATE_GENES]
    return closest[association[closest] > _FOLLOWS]


def score_cells(carriers: Floats, weights: Floats, controls: Floats, influence: Floats) -> Scores | None:
    """`carriers` and `controls` are cells × genes residuals, standardised on the controls. None if no gene differs.

    The signature is the carriers' mean under `weights`, which sum to 1. `influence` is that of `Baseline`.
    """
    weights = weights.astype(np.float32)
    influence = influence.astype(np.float32)
    change = weights @ carriers
    error = float(np.sqrt(weights @ weights + influence @ influence))
    least = _threshold(change / error) * error
    by_strength = np.argsort(-np.abs(change), kind="stable")
    strength = np.abs(change[by_strength])
    signature_genes = by_strength[strength > least]
    if not len(signature_genes):
        return None

    # A gene just short of the threshold may pass it once a cell is left out.
    margin = min(4 * float(weights.max()), 0.5 * error)
    near = by_strength[strength > least - margin][: 2 * _MAX_GENES]
    genes = np.r_[near, _state_genes(controls, _shrunk(change, least), near)]
    carriers = carriers[:, genes]
    controls = controls[:, genes]
    change = change[genes]
    signature = _shrunk(change, least)
    whiten = _whitener(controls)

    change_in_others = (change - weights[:, None] * carriers) / np.maximum(1 - weights[:, None], 0.1)
    of_carriers = np.einsum("ij,ij->i", _shrunk(change_in_others, least), whiten(carriers))

    # Leaving one control out moves the signature so little that the slope of `_shrunk` will do.
    in_signature = signature != 0
    slopes = np.zeros_like(signature)
    slopes[in_signature] = 2 - signature[in_signature] / change[in_signature]
    white_controls = whiten(controls)
    of_controls = white_controls @ signature + influence * ((controls * white_controls) @ slopes)

    # The scale is that of the controls that resemble the carriers.
    resemblance = np.maximum(influence, 0)
    resemblance /= resemblance.sum()
    centre = resemblance @ of_controls
    spread = max(float(np.sqrt(resemblance @ (of_controls - centre) ** 2)), 1e-9)
    return Scores(
        carriers=(of_carriers - centre).astype(float) / spread,
        controls=(of_controls - centre) / spread,
        genes=signature_genes,
    )


def is_sorted(carriers: Floats, responded: Floats, controls: Floats) -> bool:
    """Whether a cell state seems to decide which cells respond.

    `carriers` and `controls` are cells × states, and `responded` is each carrier's chance of having responded. A state
    that the target changes is shifted in the responders alone. One that sorts the cells is shifted the other way in the
    rest.
    """
    standardised = (carriers - controls.mean(axis=0)) / controls.std(axis=0)
    in_responders = responded @ standardised
    in_rest = (1 - responded) @ standardised
    is_shifted = np.abs(in_responders) > _SHIFTED_STATE * np.sqrt(responded.sum() + 1e-9)
    # The rest make up for at least a third of the responders' shift.
    is_made_up_for = -np.sign(in_responders) * in_rest > np.abs(in_responders) / 3
    return bool((is_shifted & is_made_up_for).any())


def _mean_and_error(residuals: Floats, weights: Floats, n_controls: int) -> tuple[Floats, float]:
    total = weights.sum()
    return weights @ residuals / total, np.sqrt(weights @ weights / total**2 + 1 / n_controls)


def _private_genes(residuals: Floats, of_guide: Floats, of_siblings: Floats, n_controls: int) -> Marks | None:
    """The genes that only this guide moves, or None if it shows no sign of another target.

    A weak guide moves all genes by one share of what a strong one does, and the genes that both move give that share.
    Where the siblings move none, nothing tells the one working guide from one with another target.
    """
    change, error = _mean_and_error(residuals, of_guide, n_controls)
    siblings_change, siblings_error = _mean_and_error(residuals, of_siblings, n_controls)
    # Both are measured in the direction in which the guide moves the gene.
    siblings_change = np.sign(change) * siblings_change
    change = np.abs(change)

    is_shared = (change > _CLEAR * error) & (siblings_change > _CLEAR * siblings_error)
    if not is_shared.any():
        return None
    siblings_strength = min(np.median(siblings_change[is_shared] / change[is_shared]), 1)
    implied = siblings_strength * change
    falls_short = implied - siblings_change > _CLEAR * np.hypot(siblings_error, error * siblings_strength)
    is_lone = falls_short & (siblings_change < implied / 4)
    # One or two such genes would not make a signature.
    if is_lone.sum() <= 2:
        return None
    return (change > 2 * error) & (siblings_change < 2 * siblings_error)


def off_target(residuals: Floats, chances: Floats, guide: Indices, n_controls: int) -> tuple[Marks, Marks]:
    """The genes that one guide moves and its working siblings do not, and the cells that may teach the signature.

    Those are the cells of the guides without such genes, or all cells if every guide has some.
    """
    is_private = np.zeros(residuals.shape[1], bool)
    is_clean = np.ones(len(guide), bool)
    for number in np.unique(guide):
        has_guide = guide == number
        of_guide = np.where(has_guide, chances, 0)
        of_siblings = np.where(has_guide, 0, chances)
        if min(of_guide.sum(), of_siblings.sum()) < rules.MIN_CELLS:
            continue
        private = _private_genes(residuals, of_guide, of_siblings, n_controls)
        if private is not None:
            is_private |= private
            is_clean[has_guide] = False
    if not is_clean.any():
        is_clean[:] = True
    return is_private, is_clean
