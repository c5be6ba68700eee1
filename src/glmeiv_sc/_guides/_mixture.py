"""Each modality fitted alone: once per gene, and once per guide or target."""

import math
from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class GuideFit:
    """The mixture of one guide's, or one target's, counts."""

    status: Status
    solution: Solution | None = None
    #: The best fit without a mixture.
    null: Theta | None = None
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
        row = np.zeros(6 + size * (size + 5))
        row[:3] = self.status, self.evidence, self.separation
        if self.solution is not None and self.null is not None:
            top, at = self.solution, self.solution.expansion
            vectors = np.vstack([top.theta, top.free, np.r_[self.null, 0], at.centre, at.gradient, at.information])
            row[3:] = np.r_[top.value, at.value, top.n_iter, vectors.ravel()]
        return row

    @classmethod
    def unpack(cls, row: Floats, layout: Layout) -> "GuideFit":
        status, (evidence, separation, value, centre_value, n_iter) = Status(int(row[0])), row[1:6].tolist()
        if not n_iter:
            return cls(status)
        vectors = row[6:].reshape(-1, layout.mixture_size).copy()
        theta, free, null, centre, gradient = vectors[:5]
        at = Expansion(centre, centre_value, gradient, vectors[5:])
        solution = Solution(theta, value, at, free > 0, int(n_iter), status != Status.NOT_CONVERGED)
        return cls(status, solution, null[:-1], evidence, separation)


def fit_without_effect(modality: Modality, y: Floats, used: Floats = NOTHING) -> Solution:
    """The GLM in which no cell is perturbed."""
    stride = len(y) // (4 * _PILOT_CELLS)
    start = None
    if stride >= 4:
        cells = np.flatnonzero(used)[::stride] if len(used) else np.arange(0, len(y), stride)
        if np.count_nonzero(y[cells]) > 50 * modality.layout.n_columns:
            start = fit_without_effect(modality.take(cells), y[cells]).theta
    # A pilot that saw no overdispersion would leave the size stuck where the likelihood is flat.
    if start is None or (modality.family.fits_size and start[modality.layout.dispersion] > 5):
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
    return [order[: size + 1] for size in sorted(set(reached.searchsorted(reached[-1] * np.array(shares))))]


def labelled_starts(
    modality: Modality, y: Floats, labelled: list[Indices], null: Theta, weight: Floats = NOTHING
) -> list[Theta]:
    """A start for a mixture from each guess of the perturbed cells, the logit of their share included."""
    shares = weight if len(weight) else np.ones(len(y))
    sums = np.array([shares, shares * y, shares * modality.family.mean(modality.predictor(null))])
    totals, layout, starts = sums.sum(axis=1), modality.layout, []
    for cells in labelled:
        n, seen, expected = inside = sums[:, cells].sum(axis=1)
        start = np.append(null, logit(min(n / totals[0], 0.5)))
        if modality.family.code <= NB:
            _, other_seen, other_expected = totals - inside
            off = math.log((other_seen + 0.5) / (other_expected + 1e-9))
            start[0] += off
            start[layout.effect] = min(max(math.log((seen + 0.5) / (expected + 1e-9)) - off, -15.0), 15.0)
            if modality.family.dispersion is None:
                start[layout.dispersion] = min(max(start[layout.dispersion], 1.0), 3.0)
        else:
            labels = np.zeros(len(y))
            labels[cells] = 1.0
            start[: layout.block] = maximise(modality.regression(y, labels, weight=weight), null, 3).theta
        starts.append(start)
    return starts


def _pilot_sample(modality: Modality, y: Floats) -> tuple[Indices, Floats]:
    """The most surprising cells, and an even, weighted sample of the others."""
    top, size = np.flatnonzero(y != 0), max(_PILOT_CELLS, len(y) // _CELLS_PER_PILOT_CELL)
    if len(top) > size:
        family, counts = modality.family, y[top]
        if family.log_link:
            mean: Floats = modality.exposure[top] * (counts.sum() / modality.exposure.sum())
        else:
            mean = family.mean(modality.offset[top] + modality.first_guess(y)[0])
        top = top[np.argpartition(-family.surprise(counts, mean), size)[:size]]
    roles = np.zeros(len(y), np.int8)
    roles[np.arange(size) * (len(y) - 1) // (size - 1)] = 1
    roles[top] = 2
    cells = np.flatnonzero(roles > 0)
    return cells, np.where(roles[cells] == 2, 1.0, (len(y) - len(top)) / (len(cells) - len(top)))


def _search(modality: Modality, y: Floats, weight: Floats) -> tuple[Solution, Solution]:
    """The best mixture from starts that span rare to common perturbations, and the fit without one."""
    null = maximise(modality.regression(y, weight=weight), modality.first_guess(y, weight))
    if modality.family.fits_size and null.theta[modality.layout.dispersion] < np.log(rules.MIN_NULL_SIZE):
        bounded = replace(modality, family=replace(modality.family, dispersion=rules.MIN_NULL_SIZE))
        null = maximise(bounded.regression(y, weight=weight), bounded.first_guess(y, weight))
    surprise = modality.family.surprise(y, modality.family.mean(modality.predictor(null.theta)))
    starts = labelled_starts(modality, y, upper_tails(surprise, weight, (0.01, 0.15, 0.6, 1.0)), null.theta, weight)
    # With a size to find as well, a start needs longer to show where it leads.
    trial_steps = 2 if modality.family.dispersion and len(weight) else 12
    return best_of(modality.mixture(y, weight), starts or [np.append(null.theta, -5.0)], trial_steps), null


def fit_guide(modality: Modality, y: Floats, *, rough: bool = False) -> tuple[GuideFit, Floats]:
    """Fit the guide-only mixture, and return it with each cell's posterior.

    With `rough`, the posteriors and the expansion may be taken a fraction of a standard error from the maximum.
    A joint fit finishes the climb, so a large screen is spared a pass over its cells.
    """
    if y.min() == y.max():
        return GuideFit(Status.UNIDENTIFIED if y[0] else Status.EMPTY_GUIDE), np.zeros(len(y))
    problem, evidence = modality.mixture(y), 0.0
    if len(y) > 4 * _PILOT_CELLS:
        cells, weight = _pilot_sample(modality, y)
        pilot, null = _search(modality.take(cells), y[cells], weight)
        evidence = 2 * (pilot.value - null.value)
        # Sampled zeros add no noise to the evidence; sampled counts add it in proportion to their weight.
        noise = 30 * weight.max() if y[cells[weight > 1]].any() else 0.0
        evidence = evidence if evidence > 5 * rules.FIRM_EVIDENCE + noise else 0.0
    if not evidence:
        pilot, null = _search(modality, y, NOTHING)
        evidence = 2 * (pilot.value - null.value)
    start = pilot.theta if pilot.theta[modality.layout.effect] >= 0 else swap_components(pilot.theta, modality.layout)
    solution = maximise(problem, start, tolerance=_ROUGH_TOLERANCE if rough else TOLERANCE)
    posterior = problem.posterior
    if not evidence >= rules.MIN_EVIDENCE:
        status = Status.UNIDENTIFIED if np.isfinite(evidence) else Status.FAILED
    else:
        status = Status.OK if solution.converged else Status.NOT_CONVERGED
    separation = float(posterior @ posterior / max(float(posterior.sum()), 1e-300))
    return GuideFit(status, solution, null.theta, evidence, separation), posterior
