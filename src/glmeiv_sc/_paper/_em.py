"""The paper's EM algorithm: plain, from random starts, and accelerated by a pilot estimate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from .._guides._mixture import fit_without_effect
from .._statistics import _rules as rules
from .._statistics._design import Design
from .._statistics._families import GENERAL
from .._statistics._record import LOGIT_PI
from .._statistics._solver._blocks import OBSERVED, VALUE
from .._statistics._solver._inference import Inference
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import Modality, Model
from .._statistics._solver._newton import FREE_EFFECT, Solution, limits, maximise, newton_step
from .._statistics._solver._problem import Problem
from .._statistics._status import Status
from .._types import Floats, Theta
from ._all_cells import orient
from ._regression import PairFit, conclude, is_silent, no_fit

#: A trial run from one start ends once a step gains less than this share of the log-likelihood.
_TRIAL_TOLERANCE = 5e-5
_TRIAL_STEPS = 30
#: The last run stops on the gradient: this is its squared distance from the maximum, in standard errors.
_TOLERANCE = 1e-3
_MAX_STEPS = 1000
#: Random effects lie within the range of the residuals, without this many cells at each end.
_OUTLYING_CELLS = 5
#: Random values of π are uniform on the log scale between these.
_LOWEST_PI = 1e-3
_HIGHEST_PI = 0.5

#: An M step takes the parameters and the cells' posteriors to better parameters.
Step = Callable[[Theta, Floats], Theta]


class _Side(NamedTuple):
    """The gene or the guide."""

    modality: Modality
    y: Floats
    #: Its fit without an effect.
    null: Solution


def _logit_of_mean(posterior: Floats) -> float:
    """The M step for the logit of π."""
    return float(logit(np.clip(posterior.mean(), 1e-10, 1 - 1e-10)))


def _m_step(model: Model, y: Floats, counts: Floats) -> Step:
    """Two GLMs, each on every cell twice: as unperturbed with the weight 1 − T, and as perturbed with the weight T."""
    n_cells = len(y)
    block = model.gene.layout.block
    twice = model.take(np.tile(np.arange(n_cells), 2))
    labels = np.repeat([0.0, 1.0], n_cells)
    # Both GLMs hold this array, which each step overwrites. A cell's two weights always sum to 1, so its tally stays.
    weight = np.full(2 * n_cells, 0.5)
    gene_glm = twice.gene.regression(np.tile(y, 2), labels, weight=weight)
    grna_glm = twice.grna.regression(np.tile(counts, 2), labels, weight=weight)

    def step(theta: Theta, posterior: Floats) -> Theta:
        weight[:n_cells] = 1 - posterior
        weight[n_cells:] = posterior
        gene = maximise(gene_glm, theta[:block])
        grna = maximise(grna_glm, theta[block:LOGIT_PI])
        return np.r_[gene.theta, grna.theta, _logit_of_mean(posterior)]

    return step


def _best_trial(problem: Problem, step: Step, starts: list[Theta]) -> Theta:
    """Run the EM briefly from every start, and return the parameters that reached the highest likelihood."""
    best = starts[0]
    best_value = -np.inf
    for theta in starts:
        value = -np.inf
        for _ in range(_TRIAL_STEPS):
            previous = value
            # Evaluating the likelihood is the E step: it writes the problem's posteriors.
            value = expand(problem, theta, VALUE).value
            if not value - previous > _TRIAL_TOLERANCE * abs(value):
                break
            theta = step(theta, problem.posterior)
        if value > best_value:
            best = theta
            best_value = value
    return best


def _converge(problem: Problem, step: Step, theta: Theta) -> Solution:
    """Run the EM to the maximum. Newton's step is never taken, and only measures how far away that is."""
    bounds = limits(problem, theta, FREE_EFFECT)
    for n_iter in range(_MAX_STEPS + 1):
        at = expand(problem, theta, OBSERVED)
        _, decrement, free = newton_step(at, bounds)
        if not decrement >= _TOLERANCE or n_iter == _MAX_STEPS:
            break
        theta = step(theta, problem.posterior)
    converged = bool(decrement < _TOLERANCE)
    return Solution(theta=theta, value=at.value, expansion=at, free=free, n_iter=n_iter, converged=converged)


def _residual_range(side: _Side) -> Floats:
    """The lowest and highest residuals without an effect, on the scale of the link and leaving out a few cells."""
    y = side.y
    family = side.modality.family
    mean = family.mean(side.modality.predictor(side.null.theta))
    if family.log_link:
        # Half a count keeps the log finite. An empty cell's mean gets it too, so that such a cell is never a rise.
        residuals = np.log((np.maximum(y, 0) + 0.5) / np.where(y <= 0, mean + 0.5, mean))
    elif family.general is None:
        residuals = y - mean
    else:
        residuals = (y - mean) * family.general.link.deriv(mean)
    outlying = _OUTLYING_CELLS / len(y)
    return np.quantile(residuals, [outlying, 1 - outlying])


def _random_starts(gene: _Side, grna: _Side, n_starts: int, rng: np.random.Generator) -> list[Theta]:
    """The fits without an effect, with effects drawn from the range of their residuals. A guide's is a rise."""
    layout = gene.modality.layout
    gene_low, gene_high = _residual_range(gene)
    _, grna_high = _residual_range(grna)
    starts = []
    for _ in range(n_starts):
        start = np.r_[gene.null.theta, grna.null.theta, 0.0]
        start[layout.effect] = rng.uniform(gene_low, gene_high)
        start[layout.grna_effect] = rng.uniform(0, max(grna_high, 0))
        start[LOGIT_PI] = logit(np.exp(rng.uniform(np.log(_LOWEST_PI), np.log(_HIGHEST_PI))))
        starts.append(start)
    return starts


def _closed_form_effect(y: Floats, null_mean: Floats, posterior: Floats, log_link: bool) -> float:
    """The reduced model's M step: the perturbed cells' total, against what it would be without an effect."""
    seen = posterior @ y
    expected = posterior @ null_mean
    if log_link:
        return float(np.log((seen + 1e-9) / (expected + 1e-9)))
    return float((seen - expected) / posterior.sum())


def _pilot(gene: _Side, grna: _Side, starts: list[Theta]) -> Theta:
    """A start from the reduced model, whose offsets are the fits without an effect. It finds the effects and π."""
    intercept_only = Design.standardise([], len(gene.y))
    model = Model(
        gene=Modality(intercept_only, gene.modality.family, gene.modality.predictor(gene.null.theta)),
        grna=Modality(intercept_only, grna.modality.family, grna.modality.predictor(grna.null.theta)),
    )
    gene_mean = model.gene.family.mean(model.gene.offset)
    grna_mean = model.grna.family.mean(model.grna.offset)
    full = gene.modality.layout
    reduced = model.gene.layout

    def step(theta: Theta, posterior: Floats) -> Theta:
        updated = theta.copy()
        updated[reduced.effect] = _closed_form_effect(gene.y, gene_mean, posterior, model.gene.family.log_link)
        updated[reduced.grna_effect] = _closed_form_effect(grna.y, grna_mean, posterior, model.grna.family.log_link)
        updated[LOGIT_PI] = _logit_of_mean(posterior)
        return updated

    # In each block, an intercept of zero takes the place of all the coefficients.
    reduced_starts = [np.r_[0, start[full.effect : full.block], 0, start[full.grna_effect :]] for start in starts]
    best = _best_trial(model.joint(gene.y, grna.y), step, reduced_starts)
    pilot = starts[0].copy()
    pilot[full.effect] = best[reduced.effect]
    pilot[full.grna_effect] = best[reduced.grna_effect]
    pilot[LOGIT_PI] = best[LOGIT_PI]
    return pilot


def fit_em(
    model: Model,
    y: Floats,
    counts: Floats,
    inference: Inference,
    *,
    accelerated: bool,
    n_starts: int,
    rng: np.random.Generator,
) -> PairFit:
    """GLM-EIV for gene counts `y` and guide `counts`. The accelerated EM tries its starts in the reduced model."""
    if accelerated and GENERAL in (model.gene.family.code, model.grna.family.code):
        raise ValueError(
            "The accelerated EM has closed forms only for 'nb', 'poisson' and 'gaussian'. Use method='em'."
        )
    if is_silent(model.gene, y):
        return no_fit(model.gene, Status.SILENT_GENE)
    if is_silent(model.grna, counts):
        return no_fit(model.gene, Status.EMPTY_GUIDE)

    gene = _Side(model.gene, y, fit_without_effect(model.gene, y))
    grna = _Side(model.grna, counts, fit_without_effect(model.grna, counts))
    problem = model.joint(y, counts)
    step = _m_step(model, y, counts)
    starts = _random_starts(gene, grna, n_starts, rng)
    start = _pilot(gene, grna, starts) if accelerated else _best_trial(problem, step, starts)
    top = _converge(problem, step, start)

    evidence = 2 * (top.value - gene.null.value - grna.null.value)
    if not evidence >= rules.MIN_JOINT_EVIDENCE:
        return no_fit(model.gene, Status.UNIDENTIFIED)
    if top.converged:
        top, _ = orient(problem, top, guide_separates=False)
    without_effect = np.r_[gene.null.theta, top.theta[problem.layout.block :]]
    return conclude(problem, top, without_effect, inference, profile=evidence < rules.FIRM_EVIDENCE)
