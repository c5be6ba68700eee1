"""The paper's EM algorithm: plain, from random starts, and accelerated by a pilot estimate."""

from collections.abc import Callable

import numpy as np
from scipy.special import logit

from .._guides._mixture import fit_without_effect
from .._statistics import _rules as rules
from .._statistics._design import Design
from .._statistics._families import GENERAL
from .._statistics._record import LOGIT_PI, layout_of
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

# A start is abandoned or chosen once a step gains less than this share of the log-likelihood.
_TRIAL_TOLERANCE, _TRIAL_STEPS = 5e-5, 30
# The last run stops on the gradient: this is its squared distance from the maximum, in standard errors.
_TOLERANCE, _MAX_STEPS = 1e-3, 1000

Step = Callable[[Theta, Floats], Theta]


def _m_step(model: Model, y: Floats, counts: Floats) -> Step:
    """Two weighted GLMs, each on every cell twice: as unperturbed and as perturbed."""
    n, size = len(y), model.gene.layout.block
    twice = model.take(np.tile(np.arange(n), 2))
    labels, weight = np.repeat([0.0, 1.0], n), np.full(2 * n, 0.5)
    glms = [
        modality.regression(np.tile(values, 2), labels, weight=weight)
        for modality, values in ((twice.gene, y), (twice.grna, counts))
    ]

    def step(theta: Theta, posterior: Floats) -> Floats:
        weight[:n], weight[n:] = 1 - posterior, posterior
        blocks = [maximise(glm, theta[r * size : (r + 1) * size]).theta for r, glm in enumerate(glms)]
        return np.r_[blocks[0], blocks[1], _logit_of_mean(posterior)]

    return step


def _logit_of_mean(posterior: Floats) -> float:
    return float(logit(np.clip(posterior.mean(), 1e-10, 1 - 1e-10)))


def _best_trial(problem: Problem, step: Step, starts: list[Theta]) -> Theta:
    best, best_value = starts[0], -np.inf
    for theta in starts:
        value = -np.inf
        for _ in range(_TRIAL_STEPS):
            previous, value = value, expand(problem, theta, VALUE).value
            if not value - previous > _TRIAL_TOLERANCE * abs(value):
                break
            theta = step(theta, problem.posterior)
        if value > best_value:
            best, best_value = theta, value
    return best


def _converge(problem: Problem, step: Step, theta: Theta) -> Solution:
    bounds = limits(problem, theta, FREE_EFFECT)
    for n_iter in range(_MAX_STEPS + 1):
        at = expand(problem, theta, OBSERVED)
        _, decrement, free = newton_step(at, bounds)
        if not decrement >= _TOLERANCE or n_iter == _MAX_STEPS:
            break
        theta = step(theta, problem.posterior)
    return Solution(theta, at.value, at, free, n_iter, bool(decrement < _TOLERANCE))


def _random_starts(
    model: Model, values: tuple[Floats, Floats], nulls: list[Theta], n_starts: int, rng: np.random.Generator
) -> list[Theta]:
    """The fits without an effect, with effects drawn from the range of their residuals."""
    ranges = []
    for modality, y, null in zip((model.gene, model.grna), values, nulls, strict=True):
        family, predictor = modality.family, modality.predictor(null)
        mean = family.mean(predictor)
        if family.log_link:
            residuals = np.log((np.maximum(y, 0) + 0.5) / (mean + 0.5 * (y <= 0)))
        else:
            residuals = y - mean if family.general is None else (y - mean) * family.general.link.deriv(mean)
        ranges.append(np.quantile(residuals, [5 / len(y), 1 - 5 / len(y)]))
    effect, starts = model.gene.layout.effect, []
    for _ in range(n_starts):
        gene, grna = (null.copy() for null in nulls)
        gene[effect], grna[effect] = rng.uniform(*ranges[0]), rng.uniform(0, max(ranges[1][1], 0))
        starts.append(np.r_[gene, grna, logit(np.exp(rng.uniform(np.log(1e-3), np.log(0.5))))])
    return starts


def _pilot(model: Model, values: tuple[Floats, Floats], nulls: list[Theta], starts: list[Theta]) -> Theta:
    """The reduced model: fitted values as offsets, so that only the effects and π are left to find."""
    design, full, small = Design.standardise([], len(values[0])), model.gene.layout, layout_of(1)
    sides = [
        Modality(design, m.family, m.predictor(null)) for m, null in zip((model.gene, model.grna), nulls, strict=True)
    ]
    means = [side.family.mean(side.offset) for side in sides]

    def step(theta: Theta, posterior: Floats) -> Floats:
        new = theta.copy()
        for r, (side, y, mean) in enumerate(zip(sides, values, means, strict=True)):
            seen, expected = posterior @ y, posterior @ mean
            new[r * small.block + small.effect] = (
                np.log((seen + 1e-9) / (expected + 1e-9))
                if side.family.log_link
                else (seen - expected) / posterior.sum()
            )
        new[LOGIT_PI] = _logit_of_mean(posterior)
        return new

    reduced = [np.r_[0, start[full.effect : full.block], 0, start[full.grna_effect :]] for start in starts]
    best = _best_trial(Model(*sides).joint(*values), step, reduced)
    pilot = starts[0].copy()
    pilot[[full.effect, full.grna_effect, LOGIT_PI]] = best[[small.effect, small.grna_effect, LOGIT_PI]]
    return pilot


def fit_em(
    model: Model,
    y: Floats,
    counts: Floats,
    how: Inference,
    *,
    accelerated: bool,
    n_starts: int,
    rng: np.random.Generator,
) -> PairFit:
    if accelerated and GENERAL in (model.gene.family.code, model.grna.family.code):
        raise ValueError(
            "The accelerated EM has closed forms only for 'nb', 'poisson' and 'gaussian'. Use method='em'."
        )
    if is_silent(model.gene, y) or is_silent(model.grna, counts):
        return no_fit(model.gene, Status.SILENT_GENE if is_silent(model.gene, y) else Status.EMPTY_GUIDE)
    fits = [fit_without_effect(model.gene, y), fit_without_effect(model.grna, counts)]
    nulls = [fit.theta for fit in fits]
    starts = _random_starts(model, (y, counts), nulls, n_starts, rng)
    problem, step = model.joint(y, counts), _m_step(model, y, counts)
    start = _pilot(model, (y, counts), nulls, starts) if accelerated else _best_trial(problem, step, starts)
    top = _converge(problem, step, start)
    evidence = 2 * (top.value - fits[0].value - fits[1].value)
    if not evidence >= rules.MIN_JOINT_EVIDENCE:
        return no_fit(model.gene, Status.UNIDENTIFIED)
    top, _ = orient(problem, top, guide_separates=False) if top.converged else (top, False)
    null = np.r_[nulls[0], top.theta[len(nulls[0]) :]]
    return conclude(problem, top, null, how, profile=evidence < rules.FIRM_EVIDENCE)
