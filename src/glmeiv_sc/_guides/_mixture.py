"""Each modality of the paper's model fitted alone: a GLM for a gene, and a mixture for a guide or a target."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from .._arrays import stable_order
from .._statistics import _rules as rules
from .._statistics._families import NB
from .._statistics._record import LOGIT_PI, Layout
from .._statistics._solver._modality import NOTHING, Modality
from .._statistics._solver._newton import TOLERANCE, Solution, best_of, maximise
from .._statistics._solver._problem import Expansion
from .._statistics._status import Status
from .._types import Floats, Indices, Theta

# A pilot fit sees at least this many of the most surprising cells, and as many that stand for the rest.
_PILOT_CELLS = 1536
# On more cells the pilot grows, or it would end ever more standard errors from the maximum.
_CELLS_PER_PILOT_CELL = 120
_ROUGH_TOLERANCE = 0.25
# Above this log size, negative binomial counts are as good as Poisson.
_FLAT_LOG_SIZE = 5
# A start has a log fold change within this bound.
_MAX_START_EFFECT = 15.0
# The starts of a mixture take these shares of the cells that lie above their mean as perturbed.
_START_SHARES = (0.01, 0.15, 0.6, 1.0)
# The logit of π to start from if no cell lies above its mean.
_RARE_LOGIT = -5.0
# A packed fit has this many numbers, then this many vectors, and then the information matrix.
_N_NUMBERS = 6
_N_VECTORS = 5


@dataclass(frozen=True)
class GuideFit:
    """The mixture of one guide's, or one target's, counts."""

    status: Status
    solution: Solution | None = None
    #: The best fit without a mixture.
    null: Theta | None = None
    #: Twice the log-likelihood that the mixture gains over that.
    evidence: float = 0.0
    #: The mean posterior of the perturbed cells: 1 where the counts leave no doubt.
    separation: float = 0.0

    @property
    def separates(self) -> bool:
        return self.status == Status.OK

    @property
    def is_firm(self) -> bool:
        return self.separates and self.evidence >= rules.FIRM_EVIDENCE and self.separation >= rules.FIRM_SEPARATION

    def pack(self, layout: Layout) -> Floats:
        """The fit as one row of numbers, for a checkpoint or a worker's reply."""
        size = layout.mixture_size
        row = np.zeros(_N_NUMBERS + size * (_N_VECTORS + size))
        row[:3] = self.status, self.evidence, self.separation
        if self.solution is not None and self.null is not None:
            solution = self.solution
            expansion = solution.expansion
            # The fit without a mixture has no π.
            null = np.r_[self.null, 0]
            vectors = [solution.theta, solution.free, null, expansion.centre, expansion.gradient]
            matrix = np.vstack([*vectors, expansion.information])
            row[3:] = np.r_[solution.value, expansion.value, solution.n_iter, matrix.ravel()]
        return row

    @classmethod
    def unpack(cls, row: Floats, layout: Layout) -> "GuideFit":
        code, evidence, separation, value, centre_value, n_iter = row[:_N_NUMBERS].tolist()
        status = Status(int(code))
        if not n_iter:
            return cls(status)
        matrix = row[_N_NUMBERS:].reshape(-1, layout.mixture_size).copy()
        theta, free, null, centre, gradient = matrix[:_N_VECTORS]
        solution = Solution(
            theta=theta,
            value=value,
            expansion=Expansion(centre=centre, value=centre_value, gradient=gradient, information=matrix[_N_VECTORS:]),
            free=free > 0,
            n_iter=int(n_iter),
            converged=status != Status.NOT_CONVERGED,
        )
        return cls(status=status, solution=solution, null=null[:-1], evidence=evidence, separation=separation)


def _pilot_start(modality: Modality, y: Floats, used: Floats) -> Theta | None:
    """The GLM of an even sample of the cells, if they are many and the sample says enough."""
    stride = len(y) // (4 * _PILOT_CELLS)
    if stride < 4:
        return None
    cells = np.flatnonzero(used)[::stride] if len(used) else np.arange(0, len(y), stride)
    if np.count_nonzero(y[cells]) <= 50 * modality.layout.n_columns:
        return None
    start = fit_without_effect(modality.take(cells), y[cells]).theta
    # A pilot that saw no overdispersion would leave the size stuck where the likelihood is flat.
    if modality.family.fits_size and start[modality.layout.dispersion] > _FLAT_LOG_SIZE:
        return None
    return start


def fit_without_effect(modality: Modality, y: Floats, used: Floats = NOTHING) -> Solution:
    """The GLM in which no cell is perturbed."""
    start = _pilot_start(modality, y, used)
    if start is None:
        start = modality.first_guess(y, used)
    return maximise(modality.regression(y, used=used), start)


def swap_components(theta: Theta, layout: Layout) -> Theta:
    """The same mixture with the labels exchanged."""
    swapped = theta.copy()
    for start in range(0, len(theta) - 1, layout.block):
        swapped[start] += theta[start + layout.effect]
        swapped[start + layout.effect] *= -1
    swapped[LOGIT_PI] *= -1
    return swapped


def upper_tails(surprise: Floats, weight: Floats, shares: tuple[float, ...]) -> list[Indices]:
    """For each share, that share of the cells that lie above their mean, highest first."""
    above = np.flatnonzero(surprise > 0)
    if not len(above):
        return []
    order = above[stable_order(-surprise[above])]
    reached = np.cumsum(weight[order]) if len(weight) else np.arange(1.0, len(order) + 1)
    lasts = sorted(set(reached.searchsorted(reached[-1] * np.array(shares))))
    return [order[: last + 1] for last in lasts]


def _log_ratio(observed: float, expected: float) -> float:
    return math.log((observed + 0.5) / (expected + 1e-9))


def labelled_starts(
    modality: Modality, y: Floats, labelled: list[Indices], null: Theta, weight: Floats = NOTHING
) -> list[Theta]:
    """A start for a mixture from each guess of the perturbed cells, the logit of their share included.

    For counts, each side's level is its observed UMIs over those that the `null` expects. Other families take a few
    steps of the regression on the guess.
    """
    layout = modality.layout
    weights = weight if len(weight) else np.ones(len(y))
    by_cell = np.array([weights, weights * y, weights * modality.family.mean(modality.predictor(null))])
    n_all, all_observed, all_expected = by_cell.sum(axis=1)
    starts = []
    for cells in labelled:
        n_labelled, observed, expected = by_cell[:, cells].sum(axis=1)
        start = np.append(null, logit(min(n_labelled / n_all, 0.5)))
        if modality.family.code <= NB:
            background = _log_ratio(all_observed - observed, all_expected - expected)
            effect = _log_ratio(observed, expected) - background
            start[0] += background
            start[layout.effect] = min(max(effect, -_MAX_START_EFFECT), _MAX_START_EFFECT)
            if modality.family.dispersion is None:
                start[layout.dispersion] = min(max(start[layout.dispersion], 1.0), 3.0)
        else:
            labels = np.zeros(len(y))
            labels[cells] = 1.0
            start[: layout.block] = maximise(modality.regression(y, labels, weight=weight), null, 3).theta
        starts.append(start)
    return starts


def _most_surprising(modality: Modality, y: Floats, n_cells: int) -> Indices:
    """At most this many of the cells with a count: those furthest above a mean that has no covariates."""
    cells = np.flatnonzero(y != 0)
    if len(cells) <= n_cells:
        return cells
    family = modality.family
    counts = y[cells]
    if family.log_link:
        mean: Floats = modality.exposure[cells] * (counts.sum() / modality.exposure.sum())
    else:
        intercept = modality.first_guess(y)[0]
        mean = family.mean(modality.offset[cells] + intercept)
    return cells[np.argpartition(-family.surprise(counts, mean), n_cells)[:n_cells]]


def _pilot_sample(modality: Modality, y: Floats) -> tuple[Indices, Floats]:
    """The most surprising cells and an even sample of the others, with the number of cells that each stands for."""
    size = max(_PILOT_CELLS, len(y) // _CELLS_PER_PILOT_CELL)
    surprising = _most_surprising(modality, y, size)
    is_sampled = np.zeros(len(y), bool)
    is_sampled[np.arange(size) * (len(y) - 1) // (size - 1)] = True
    is_sampled[surprising] = True
    cells = np.flatnonzero(is_sampled)
    weight = np.full(len(cells), (len(y) - len(surprising)) / (len(cells) - len(surprising)))
    weight[cells.searchsorted(surprising)] = 1.0
    return cells, weight


def _without_mixture(modality: Modality, y: Floats, weight: Floats) -> Solution:
    """Its size is bounded below, since a very small one would explain the perturbed cells too."""
    null = maximise(modality.regression(y, weight=weight), modality.first_guess(y, weight))
    if modality.family.fits_size and null.theta[modality.layout.dispersion] < np.log(rules.MIN_NULL_SIZE):
        bounded = replace(modality, family=replace(modality.family, dispersion=rules.MIN_NULL_SIZE))
        return maximise(bounded.regression(y, weight=weight), bounded.first_guess(y, weight))
    return null


class _Search(NamedTuple):
    mixture: Solution
    null: Solution

    @property
    def evidence(self) -> float:
        return 2 * (self.mixture.value - self.null.value)


def _search(modality: Modality, y: Floats, weight: Floats) -> _Search:
    """The best mixture from starts that span rare to common perturbations, and the fit without one."""
    null = _without_mixture(modality, y, weight)
    surprise = modality.family.surprise(y, modality.family.mean(modality.predictor(null.theta)))
    starts = labelled_starts(modality, y, upper_tails(surprise, weight, _START_SHARES), null.theta, weight)
    starts = starts or [np.append(null.theta, _RARE_LOGIT)]
    # With a size to find as well, a start needs longer to show where it leads.
    trial_steps = 2 if modality.family.dispersion and len(weight) else 12
    return _Search(best_of(modality.mixture(y, weight), starts, trial_steps), null)


def _search_by_pilot(modality: Modality, y: Floats) -> _Search:
    """Search a sample of a large screen, and all its cells only if the sample leaves any doubt of a mixture."""
    if len(y) > 4 * _PILOT_CELLS:
        cells, weight = _pilot_sample(modality, y)
        pilot = _search(modality.take(cells), y[cells], weight)
        # Sampled zeros add no noise to the evidence; sampled counts add it in proportion to their weight.
        noise = 30 * weight.max() if y[cells[weight > 1]].any() else 0.0
        if pilot.evidence > 5 * rules.FIRM_EVIDENCE + noise:
            return pilot
    return _search(modality, y, NOTHING)


def _status(evidence: float, solution: Solution) -> Status:
    if evidence >= rules.MIN_EVIDENCE:
        return Status.OK if solution.converged else Status.NOT_CONVERGED
    return Status.UNIDENTIFIED if np.isfinite(evidence) else Status.FAILED


def fit_guide(modality: Modality, y: Floats, *, rough: bool = False) -> tuple[GuideFit, Floats]:
    """Fit the guide-only mixture, and return it with each cell's posterior.

    With `rough`, the posteriors and the expansion may be taken a fraction of a standard error from the maximum.
    A joint fit finishes the climb, so a large screen is spared a pass over its cells.
    """
    if y.min() == y.max():
        return GuideFit(Status.UNIDENTIFIED if y[0] else Status.EMPTY_GUIDE), np.zeros(len(y))
    search = _search_by_pilot(modality, y)
    start = search.mixture.theta
    if not start[modality.layout.effect] >= 0:
        # The perturbed cells are those with the higher counts.
        start = swap_components(start, modality.layout)
    problem = modality.mixture(y)
    solution = maximise(problem, start, tolerance=_ROUGH_TOLERANCE if rough else TOLERANCE)
    posterior = problem.posterior
    fit = GuideFit(
        status=_status(search.evidence, solution),
        solution=solution,
        null=search.null.theta,
        evidence=search.evidence,
        separation=float(posterior @ posterior / max(float(posterior.sum()), 1e-300)),
    )
    return fit, posterior
