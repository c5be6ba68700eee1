"""The GLM-EIV log-likelihood with its gradient and Louis's information, and the plain regression.

A cell is perturbed with probability π. Given that, each response is a GLM. With l0 and l1 the
complete-data log densities and s0 and s1 their gradients, the posterior is T = expit(l1 - l0), and
the observed information is the T-weighted GLM information minus T(1 - T)(s1 - s0)(s1 - s0)ᵀ.
`model/_plain.py` says the same in NumPy.
"""

import math

import numpy as np

from ..._runtime._elementary import exp, log, log1p
from ..._runtime._jit import leaf
from ..._types import Floats, Theta
from .._design import BLOCK
from .._families import CURVATURE, LOG_DENSITY, NB, SCORE
from .._record import LOGIT_PI
from . import _blocks as blocks
from ._blocks import (
    DISPERSION,
    EFFECT,
    OBSERVED,
    OUTER,
    PERTURBED,
    UNPERTURBED,
    VALUE,
    Kind,
    Workspace,
    dot,
    multiply,
    role_of,
)
from ._densities import gamma_terms
from ._problem import Expansion, GeneralProblem, Problem, ProblemKernel


@leaf
def _expectation(
    problem: Problem, theta: Theta, start: int, k: int, kind: Kind, space: Workspace, posterior: Floats, density: Floats
) -> None:
    """The E step: the block's posteriors, and its log densities with the perturbation summed out."""
    layout, odds, predictor = problem.layout, space.cells[blocks.LOG_ODDS], space.cells[blocks.LINEAR_PREDICTOR]
    blocks.fill(theta[LOGIT_PI], odds)
    blocks.fill(-math.log1p(math.exp(theta[LOGIT_PI])), density)
    for r in range(problem.n_responses):
        response, own = problem.responses[r], theta[r * layout.block :]
        blocks.linear_predictor(response.offset, start, k, own, space, predictor)
        tables = space.terms[blocks.table_of(r, UNPERTURBED) : blocks.table_of(r, PERTURBED) + 1]
        effect, dispersion = own[layout.effect], own[layout.dispersion]
        blocks.cell_terms(response, start, predictor, effect, dispersion, kind, space.scratch, tables)
        off, on = tables[UNPERTURBED, LOG_DENSITY], tables[PERTURBED, LOG_DENSITY]
        for i in range(BLOCK):
            odds[i] += on[i] - off[i]
            density[i] += off[i]
    for i in range(BLOCK):
        posterior[i] = exp(-abs(odds[i]))
    for i in range(BLOCK):
        small = posterior[i]
        large = 1.0 / (1.0 + small)
        positive = odds[i] > 0.0
        density[i] += (odds[i] if positive else 0.0) + log1p(small, large)
        posterior[i] = large if positive else small * large


@leaf
def _blend(off: Floats, on: Floats, off_weight: Floats, on_weight: Floats, out: Floats) -> None:
    for i in range(BLOCK):
        out[i] = off_weight[i] * off[i] + on_weight[i] * on[i]


@leaf
def _mixture(problem: Problem, theta: Theta, kind: Kind, space: Workspace) -> float:
    pi, logit = 1.0 / (1.0 + math.exp(-theta[LOGIT_PI])), blocks.N_ROLES * problem.n_responses
    cells, differences, outer = space.cells, space.channels, kind == OUTER
    unperturbed, perturbed, weight = cells[blocks.OFF_WEIGHT], cells[blocks.ON_WEIGHT], cells[blocks.WEIGHT]
    posterior, work, zeros = cells[blocks.POSTERIOR], cells[blocks.WORK], cells[blocks.ZEROS]
    doubt, scaled = cells[blocks.LOG_ODDS], cells[blocks.LINEAR_PREDICTOR]
    value = 0.0
    for start in range(0, problem.design.shape[1], BLOCK):
        k = blocks.load_cells(problem, start, weight, space)
        _expectation(problem, theta, start, k, kind, space, posterior, work)
        value += dot(work, weight)
        stored = problem.posterior[start : start + BLOCK]
        for i in range(len(stored)):
            stored[i] = posterior[i]
        if kind == VALUE:
            continue
        for i in range(BLOCK):
            perturbed[i] = weight[i] * posterior[i]
            unperturbed[i] = weight[i] - perturbed[i]
            doubt[i] = 1.0 / max(weight[i], 1e-300) if outer else -unperturbed[i] * posterior[i]

        for a in range(logit + 1):
            first, span = blocks.locate(problem, a, k)
            if span == 0 or (outer and role_of(a) == DISPERSION):
                continue
            # The channel's score, T s1 + (1 - T) s0, and s1 - s0. The effect has no part in s0.
            difference, r = differences[a], blocks.response_of(a)
            off, on = blocks.table_of(r, UNPERTURBED), blocks.table_of(r, PERTURBED)
            if a == logit:
                for i in range(BLOCK):
                    work[i], difference[i] = perturbed[i] - pi * weight[i], 1.0
            else:
                term = blocks.score_term(a)
                s0, s1 = zeros if role_of(a) == EFFECT else space.terms[off, term], space.terms[on, term]
                _blend(s0, s1, unperturbed, perturbed, work)
                for i in range(BLOCK):
                    difference[i] = s1[i] - s0[i]
            blocks.add_gradient(work, first, span, space)
            if outer:
                blocks.load(work, np.int64(0), difference)
            multiply(difference, doubt, scaled)

            for b in range(a + 1):
                other, other_span = blocks.locate(problem, b, k)
                if other_span == 0 or (outer and role_of(b) == DISPERSION):
                    continue
                partner = differences[b]
                if outer or r != blocks.response_of(b):
                    multiply(scaled, partner, work)
                elif a == logit:
                    for i in range(BLOCK):
                        work[i] = scaled[i] + pi * (1.0 - pi) * weight[i]
                else:
                    term, has_effect = blocks.curvature_term(a, b), role_of(a) == EFFECT or role_of(b) == EFFECT
                    c0, c1 = zeros if has_effect else space.terms[off, term], space.terms[on, term]
                    for i in range(BLOCK):
                        work[i] = unperturbed[i] * c0[i] + perturbed[i] * c1[i] + scaled[i] * partner[i]
                blocks.add_information(work, first, span, other, other_span, space)
    return value


@leaf
def _regression(problem: Problem, theta: Theta, kind: Kind, space: Workspace) -> float:
    """A GLM whose mean is the two components' means, mixed by the labels: the usual GLM for 0/1 labels."""
    response, terms = problem.responses[0], space.terms[0]
    effect, dispersion = theta[problem.layout.effect], theta[problem.layout.dispersion]
    log_link, fold_change = response.family <= NB, exp(effect)
    weight, work = space.cells[blocks.WEIGHT], space.cells[blocks.WORK]
    slope, weighted = space.cells[blocks.POSTERIOR], space.cells[blocks.ON_WEIGHT]
    value = 0.0
    for start in range(0, problem.design.shape[1], BLOCK):
        k = blocks.load_cells(problem, start, weight, space)
        blocks.linear_predictor(response.offset, start, k, theta, space, work)
        if len(problem.labels):
            # The labels become the slope of the linear predictor in the effect.
            blocks.load(problem.labels, start, slope)
            if log_link:
                for i in range(BLOCK):
                    scale = (1.0 - slope[i]) + slope[i] * fold_change
                    work[i] += log(scale)
                    slope[i] *= fold_change / scale
            else:
                for i in range(BLOCK):
                    work[i] += slope[i] * effect
            multiply(weight, slope, weighted)
        blocks.cell_terms(response, start, work, effect, dispersion, kind, space.scratch, space.terms[:1])
        value += dot(terms[LOG_DENSITY], weight)
        if kind == OUTER:
            multiply(terms[SCORE], terms[SCORE], terms[CURVATURE])

        for a in range(DISPERSION if kind == OUTER else blocks.N_ROLES):
            first, span = blocks.locate(problem, a, k)
            if span == 0:
                continue
            own_weight = weighted if a == EFFECT else weight
            multiply(terms[blocks.score_term(a)], own_weight, work)
            blocks.add_gradient(work, first, span, space)
            for b in range(a + 1):
                other, other_span = blocks.locate(problem, b, k)
                if other_span == 0:
                    continue
                multiply(terms[blocks.curvature_term(a, b)], own_weight, work)
                if b == EFFECT:
                    multiply(work, slope, work)
                if a == EFFECT and b == EFFECT and log_link and kind == OBSERVED:
                    for i in range(BLOCK):
                        work[i] -= weighted[i] * (1.0 - slope[i]) * terms[SCORE, i]
                blocks.add_information(work, first, span, other, other_span, space)
    return value


def _expand(problem: Problem, theta: Theta, kind: Kind) -> Expansion:
    """The log-likelihood at `theta`, its gradient, and the matrix that `kind` names.

    The outer product covers the problem's own cells and leaves dispersions out.
    """
    size, layout = len(theta), problem.layout
    space = blocks.make_workspace(layout.n_columns, size)
    gradient, information = space.gradient, space.information
    value = _mixture(problem, theta, kind, space) if problem.is_mixture else _regression(problem, theta, kind, space)
    for r in range(problem.n_responses):
        response, at = problem.responses[r], r * layout.block + layout.dispersion
        value += response.constant
        if response.family == NB:
            log_density, score, curvature = gamma_terms(response.tally, theta[at])
            value += log_density
            if response.free_dispersion and kind != OUTER:
                gradient[at] += score
                information[at, at] += curvature
    for a in range(size):
        for b in range(a):
            information[b, a] = information[a, b]

    rest = problem.remainder
    if len(rest.centre) and kind != OUTER:
        value += rest.value
        for a in range(size):
            pull = 0.0
            for b in range(size):
                pull += rest.information[a, b] * (theta[b] - rest.centre[b])
                information[a, b] += rest.information[a, b]
            gradient[a] += rest.gradient[a] - pull
            value += (rest.gradient[a] - 0.5 * pull) * (theta[a] - rest.centre[a])
    return Expansion(theta.copy(), value, gradient, information)


def _expand_general(problem: GeneralProblem, theta: Theta, kind: Kind) -> Expansion:
    problem.update_terms(theta, kind)
    return expand(Problem(*problem), theta, kind)


expand = ProblemKernel(_expand, _expand_general)
