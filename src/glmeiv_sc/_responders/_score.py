"""One number per cell that says how far it has moved along a target's signature.

Two things would fool a plain sum of the signature's genes. Genes that vary together in control cells, as a second cell
state makes them do, would count many times over; so the score is Fisher's discriminant under the controls' covariance.
And a cell would look like the signature that it helped to estimate; so each is scored by the signature of the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from .._statistics._rules import MIN_CELLS
from .._statistics._significance import adjust, p_values
from .._types import Floats, Indices, Marks

#: No single count moves a cell further than this many standard deviations.
_CAP = 6.0
_MAX_GENES, _MAX_STATE_GENES, _MAX_STATES = 200, 30, 12
#: Genes enter the signature at about this false discovery rate. A false one has little weight.
_FDR = 0.2
#: In errors: how plainly a guide must move a gene, or fail to.
_CLEAR = 3.5


def stabilised(counts: Floats) -> Floats:
    """Counts on a scale where their variance hardly depends on their mean."""
    return np.arcsinh(np.sqrt(np.float32(0.1) * counts, dtype=np.float32))


class Baseline:
    """What a control cell's batch, covariates and depth predict of its stabilised counts."""

    def __init__(self, batch: Indices, covariates: Floats, controls: Indices) -> None:
        """`covariates` is cells × columns."""
        n_cells, n_batches = len(batch), int(batch.max()) + 1
        levels = sparse.csr_matrix((np.ones(n_cells), (np.arange(n_cells), batch)), (n_cells, n_batches))
        self._design = sparse.hstack([levels, np.ones((n_cells, 1)), covariates], "csr")
        self._controls = self._design[controls]
        # A batch with a control cell or two borrows from the others.
        ridge = np.r_[np.full(n_batches, 0.5), 1e-6, np.full(covariates.shape[1], 0.01)]
        self._inverse = np.linalg.inv((self._controls.T @ self._controls).toarray() + np.diag(ridge))
        leverage = np.ravel(self._controls.multiply(self._controls @ self._inverse).sum(axis=1))
        self._stretch = (1 / np.maximum(1 - leverage, 0.05)).astype(np.float32)[:, None]

    def fit(self, counts: Floats) -> tuple[Floats, Floats]:
        """From the controls × genes counts: their residuals, each from the fit without it, and the fit."""
        values = stabilised(counts)
        slopes = self._inverse @ (self._controls.T @ values)
        residuals = (values - (self._controls @ slopes).astype(np.float32)) * self._stretch
        # A gene that no control has is given the spread of two stray UMIs.
        spread = np.sqrt((residuals**2).mean(axis=0) + 0.2 / len(values))
        return np.clip(residuals / spread, -_CAP, _CAP), np.vstack([slopes, spread], dtype=np.float32)

    def residuals(self, cells: Indices, counts: Floats, fit: Floats) -> Floats:
        return np.clip((stabilised(counts) - self._design[cells].astype(np.float32) @ fit[:-1]) / fit[-1], -_CAP, _CAP)

    def influence(self, cells: Indices, weights: Floats) -> Floats:
        """Each control's part in the prediction of a weighted mean of cells."""
        return self._controls @ (self._inverse @ (self._design[cells].T @ weights))


class Scores(NamedTuple):
    """In standard deviations of the controls, about their mean."""

    carriers: Floats
    controls: Floats
    #: The signature's genes, strongest first, as places among those given.
    genes: Indices


def _shrunk(change: Floats, least: float) -> Floats:
    """Zero up to `least`, and nearly whole far beyond it."""
    return change * np.maximum(1 - np.float32(least**2) / np.maximum(change**2, 1e-12), 0)


def _threshold(z: Floats) -> float:
    ranked = -np.sort(-np.abs(z))
    n_found = int((adjust(p_values(ranked.astype(float), "two-sided")) <= _FDR).sum()) or 1
    return max(-ndtri(_FDR * n_found / len(z) / 2), 2.0, float(ranked[_MAX_GENES]) if len(z) > _MAX_GENES else 0.0)


def cell_states(controls: Floats) -> tuple[Floats, Floats]:
    """Genes × factors of standardised residuals that stand out from sampling noise, and the factors' variances."""
    n, k = controls.shape
    # A few steps of subspace iteration find the strong factors, which are the ones that matter.
    basis: Floats = np.random.default_rng(0).standard_normal((k, min(_MAX_STATES, k)), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(controls.T @ (controls @ basis))[0]
    along = controls @ basis
    values, vectors = np.linalg.eigh(along.T @ along / n)
    real = values > (1 + np.sqrt(k / n)) ** 2
    return basis @ vectors[:, real], values[real]


def _whitener(controls: Floats) -> Callable[[Floats], Floats]:
    """Multiplies cells × genes by the inverse of the controls' covariance: the states, plus each gene's own noise."""
    vectors, values = cell_states(controls)
    rest = (len(vectors) - values.sum()) / max(len(vectors) - len(values), 1)
    loadings = vectors * np.sqrt(np.maximum(values - rest, 0))
    own = np.maximum(1 - (loadings**2).sum(axis=1), 0.1)
    scaled = loadings / own[:, None]
    back = np.linalg.solve(np.eye(len(values), dtype=np.float32) + loadings.T @ scaled, scaled.T)
    return lambda cells: cells / own - cells @ scaled @ back


def score_cells(carriers: Floats, weights: Floats, controls: Floats, influence: Floats) -> Scores | None:
    """`carriers` and `controls` are cells × genes residuals, standardised on the controls. None if no gene differs.

    The signature is the carriers' mean under `weights`, which sum to 1. `influence` is that of `Baseline`.
    """
    weights, influence = weights.astype(np.float32), influence.astype(np.float32)
    change, error = weights @ carriers, float(np.sqrt(weights @ weights + influence @ influence))
    least = _threshold(change / error) * error
    order = np.argsort(-np.abs(change), kind="stable")
    signature = order[np.abs(change[order]) > least]
    if not len(signature):
        return None
    # A gene just short of the threshold may pass it once a cell is left out.
    near = order[np.abs(change[order]) > least - min(4 * float(weights.max()), 0.5 * error)][: 2 * _MAX_GENES]
    # Unchanged genes that follow the signature in the controls measure the cell states, which can then be taken out.
    plain = controls @ _shrunk(change, least)
    together = np.abs(plain @ controls) / np.sqrt(plain @ plain)
    together[near] = 0
    states = np.argsort(-together, kind="stable")[:_MAX_STATE_GENES]
    genes = np.r_[near, states[together[states] > 4.5]]
    carriers, controls, change = carriers[:, genes], controls[:, genes], change[genes]
    whiten, weight = _whitener(controls), _shrunk(change, least)
    without = (change - weights[:, None] * carriers) / np.maximum(1 - weights[:, None], 0.1)
    of_carriers = np.einsum("ij,ij->i", _shrunk(without, least), whiten(carriers))
    # One control moves the signature so little that the slope of its weights will do.
    white, slopes = whiten(controls), (2 - weight / np.where(weight == 0, 1, change)) * (weight != 0)
    of_controls = white @ weight + influence * ((controls * white) @ slopes)
    matched = np.maximum(influence, 0) / np.maximum(influence, 0).sum()
    centre = matched @ of_controls
    spread = max(float(np.sqrt(matched @ (of_controls - centre) ** 2)), 1e-9)
    return Scores((of_carriers - centre).astype(float) / spread, (of_controls - centre) / spread, signature)


def is_sorted(carriers: Floats, responded: Floats, others: Floats, controls: Floats) -> bool:
    """Whether a cell state seems to decide which cells respond.

    The arguments are cells × states, and the carriers' chances of being in each class. A state that the target changes
    is shifted in the responders alone. One that sorts the cells is shifted the other way in the rest.
    """
    centre, spread = controls.mean(axis=0), controls.std(axis=0)
    n, n_others = responded.sum() + 1e-9, others.sum() + 1e-9
    shift, rest = (own @ (carriers - centre) / spread / total for own, total in ((responded, n), (others, n_others)))
    # The rest make up for at least a third of the responders' shift.
    sorts = (np.abs(shift) * np.sqrt(n) > 2.5) & (-np.sign(shift) * rest * n_others > np.abs(shift) * n / 3)
    return bool(sorts.any())


def mean_scores(residuals: Floats, weights: Floats, n_controls: int) -> Floats:
    """Each gene's weighted mean of standardised residuals, in its errors."""
    weights = weights / weights.sum()
    return weights @ residuals / np.sqrt(weights @ weights + 1 / n_controls)


def off_target(residuals: Floats, chances: Floats, guide: Indices, n_controls: int) -> tuple[Marks, Marks]:
    """Marks the genes that one guide moves and its working siblings do not, and the cells of guides without such genes.

    A weak guide moves all genes by one share of what a strong one does, and the genes that both move give that share.
    Where the siblings move none, nothing tells the one working guide from one with another target.
    """
    is_private, is_clean = np.zeros(residuals.shape[1], bool), np.ones(len(guide), bool)
    for marks in (guide == own for own in np.unique(guide)):
        sides = chances * marks, chances * ~marks
        if min(side.sum() for side in sides) < MIN_CELLS:
            continue
        own, rest = (side @ residuals / side.sum() for side in sides)
        own_error, rest_error = (np.sqrt(side @ side / side.sum() ** 2 + 1 / n_controls) for side in sides)
        own, rest = np.abs(own), np.sign(own) * rest
        if (is_shared := (own > _CLEAR * own_error) & (rest > _CLEAR * rest_error)).any():
            implied = min(np.median(rest[is_shared] / own[is_shared]), 1) * own
            is_lone = (implied - rest > _CLEAR * np.hypot(rest_error, own_error * implied / own)) & (rest < implied / 4)
            # One or two such genes would not make a signature.
            if is_lone.sum() > 2:
                is_private |= (own > 2 * own_error) & (rest < 2 * rest_error)
                is_clean &= ~marks
    return is_private, is_clean | ~is_clean.any()
