"""One guide's histogram, beside the histograms that the two components of its mixture predict."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import expit

from .._guides._methods import mixture_model
from .._guides._mixture import fit_guide
from .._screen._inputs import Inputs
from .._statistics._families import NB, POISSON, Family
from .._statistics._record import LOGIT_PI
from .._statistics._solver._modality import Modality
from .._statistics._status import Status
from .._types import Floats, Indices, Theta

#: This many quantiles of the linear predictor stand for all the cells.
_N_QUANTILES = 2000
_N_COUNT_EDGES = 32
_N_CONTINUOUS_BINS = 50


@dataclass(frozen=True)
class Components:
    """The number of cells that each component of the mixture puts in each bin."""

    unperturbed: Floats
    perturbed: Floats

    def crossing(self, edges: Floats) -> float | None:
        """The lower edge of the first bin, past the background's peak, in which most cells are perturbed."""
        is_past_peak = np.arange(len(self.unperturbed)) > self.unperturbed.argmax()
        bins = np.flatnonzero(is_past_peak & (self.perturbed > self.unperturbed))
        return float(edges[bins[0]]) if len(bins) else None


@dataclass(frozen=True)
class GuideHistogram:
    edges: Floats
    #: The number of cells in each bin.
    observed: Indices
    n_cells: int
    largest_count: float
    #: The mixture's status.
    status: Status
    #: None if the counts do not separate the cells.
    expected: Components | None


def guide_histogram(inputs: Inputs, counts: Floats, family: Family) -> GuideHistogram:
    """Bins a guide's counts, which are given for every cell of the guide modality, and fits their mixture."""
    modality, cells = mixture_model(inputs, family)
    counts = counts[cells.grna_rows]
    mixture, _ = fit_guide(modality, counts)
    edges = _bin_edges(counts, family)
    expected = None
    if mixture.separates and mixture.solution is not None:
        expected = _expected_cells(modality, mixture.solution.theta, edges)
    observed, _ = np.histogram(counts, edges)
    return GuideHistogram(
        edges=edges,
        observed=observed,
        n_cells=len(counts),
        largest_count=float(counts.max()),
        status=mixture.status,
        expected=expected,
    )


def _bin_edges(counts: Floats, family: Family) -> Floats:
    """Bins of counts widen geometrically, and their edges lie between whole numbers."""
    if not family.is_count:
        return np.histogram_bin_edges(counts, _N_CONTINUOUS_BINS)
    largest = max(float(counts.max()), 2)
    first_counts = np.unique(np.geomspace(1, largest + 1, _N_COUNT_EDGES).round())
    return np.r_[0, first_counts] - 0.5


def _expected_cells(modality: Modality, theta: Theta, edges: Floats) -> Components:
    """A component with the share w of n cells puts w n E[F(b | μ) − F(a | μ)] of them between a and b.

    F is the family's distribution function. The expectation is over the cells, whose means μ differ with their depth
    and their covariates.
    """
    family = modality.family
    dispersion = np.exp(theta[modality.layout.dispersion])
    levels = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
    predictor = np.quantile(modality.predictor(theta), levels)

    def cells_in_bins(share: float, effect: float) -> Floats:
        mean = family.mean(predictor + effect)[:, None]
        if family.code == POISSON:
            below = stats.poisson.cdf(edges, mean)
        elif family.code == NB:
            below = stats.nbinom.cdf(edges, dispersion, dispersion / (dispersion + mean))
        else:
            below = stats.norm.cdf(edges, mean, np.sqrt(dispersion))
        return share * modality.n_cells * np.diff(below).mean(axis=0)

    pi = expit(theta[LOGIT_PI])
    return Components(
        unperturbed=cells_in_bins(1 - pi, 0.0),
        perturbed=cells_in_bins(pi, theta[modality.layout.effect]),
    )
