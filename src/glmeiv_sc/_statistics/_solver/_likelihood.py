"""The GLM-EIV log-likelihood with its gradient and Louis's information, and the plain regression.

A cell is perturbed with probability π. Given that, each response is a GLM. With l0 and l1 the
complete-data log densities and s0 and s1 their gradients, the posterior is T = expit(l1 - l0), and
the observed information is the T-weighted GLM information minus T(1 - T)(s1 - s0)(s1 - s0)ᵀ.
`_paper/_plain.py` says the same in NumPy.
"""

import math

import numpy as np

from ..._jit import leaf, scalar
from ..._runtime._elementary import exp, log, log1p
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
    problem: Problem,
    theta: Theta,
    start: int,
    n_present: int,
    kind: Kind,
    space: Workspace,
    posterior: Floats,
    log_density: Floats,
) -> None:
    """The E step: the block's posteriors expit(l1 − l0), and its log densities l0 + log(1 + exp(l1 − l0))."""
    layout = problem.layout
    log_odds = space.cells[blocks.LOG_ODDS]
    predictor = space.cells[blocks.LINEAR_PREDICTOR]
    blocks.fill(theta[LOGIT_PI], log_odds)
    blocks.fill(-math.log1p(math.exp(theta[LOGIT_PI])), log_density)
    for index in range(problem.n_responses):
        response = problem.responses[index]
        parameters = theta[index * layout.block :]
        effect = parameters[layout.effect]
        log_dispersion = parameters[layout.dispersion]
        tables = space.terms[blocks.table_of(index, UNPERTURBED) : blocks.table_of(index, PERTURBED) + 1]
        blocks.linear_predictor(response.offset, start, n_present, parameters, space, predictor)
        blocks.cell_terms(response, start, predictor, effect, log_dispersion, kind, space.scratch, tables)
        l0 = tables[UNPERTURBED, LOG_DENSITY]
        l1 = tables[PERTURBED, LOG_DENSITY]
        for i in range(BLOCK):
            log_odds[i] += l1[i] - l0[i]
            log_density[i] += l0[i]

    # The odds of the less likely component cannot overflow.
    for i in range(BLOCK):
        posterior[i] = exp(-abs(log_odds[i]))
    for i in range(BLOCK):
        lesser_odds = posterior[i]
        greater_chance = 1.0 / (1.0 + lesser_odds)
        is_likely = log_odds[i] > 0.0
        log_density[i] += (log_odds[i] if is_likely else 0.0) + log1p(lesser_odds, greater_chance)
        posterior[i] = greater_chance if is_likely else lesser_odds * greater_chance


@leaf
def _blend(off: Floats, on: Floats, off_weight: Floats, on_weight: Floats, out: Floats) -> None:
    for i in range(BLOCK):
        out[i] = off_weight[i] * off[i] + on_weight[i] * on[i]


@scalar
def _channel_score(channel: int, logit_channel: int, pi: float, space: Workspace, score: Floats) -> None:
    """Write the cells' weighted scores T s1 + (1 − T) s0, and put s1 − s0 in the channel's row."""
    perturbed = space.cells[blocks.ON_WEIGHT]
    difference = space.channels[channel]
    if channel == logit_channel:
        weight = space.cells[blocks.WEIGHT]
        for i in range(BLOCK):
            score[i] = perturbed[i] - pi * weight[i]
            difference[i] = 1.0
        return
    response = blocks.response_of(channel)
    term = blocks.score_term(channel)
    s0 = space.terms[blocks.table_of(response, UNPERTURBED), term]
    s1 = space.terms[blocks.table_of(response, PERTURBED), term]
    if role_of(channel) == EFFECT:
        # An unperturbed cell's density does not depend on the effect.
        s0 = space.cells[blocks.ZEROS]
    _blend(s0, s1, space.cells[blocks.OFF_WEIGHT], perturbed, score)
    for i in range(BLOCK):
        difference[i] = s1[i] - s0[i]


@scalar
def _louis_within_response(channel: int, other: int, scaled: Floats, space: Workspace, out: Floats) -> None:
    """The cells' information in two channels of one response: T c1 + (1 − T) c0, less what the doubt costs.

    c0 and c1 are the components' curvatures, and `scaled` is −T(1 − T)(s1 − s0) in the first channel.
    """
    unperturbed = space.cells[blocks.OFF_WEIGHT]
    perturbed = space.cells[blocks.ON_WEIGHT]
    other_difference = space.channels[other]
    response = blocks.response_of(channel)
    term = blocks.curvature_term(channel, other)
    c0 = space.terms[blocks.table_of(response, UNPERTURBED), term]
    c1 = space.terms[blocks.table_of(response, PERTURBED), term]
    if role_of(channel) == EFFECT or role_of(other) == EFFECT:
        c0 = space.cells[blocks.ZEROS]
    for i in range(BLOCK):
        out[i] = unperturbed[i] * c0[i] + perturbed[i] * c1[i] + scaled[i] * other_difference[i]


@leaf
def _mixture(problem: Problem, theta: Theta, kind: Kind, space: Workspace) -> float:
    """The mixture's log-likelihood. Its gradient and the matrix that `kind` names are added to the workspace.

    Louis's information and the outer product both sum `doubt` × d × dᵀ over the cells. For the first, d is s1 − s0
    and the doubt is −T(1 − T) times the weight. For the second, d is the weighted score and the doubt is 1 / weight.
    """
    pi = 1.0 / (1.0 + math.exp(-theta[LOGIT_PI]))
    logit_channel = blocks.N_ROLES * problem.n_responses
    is_outer = kind == OUTER
    weight = space.cells[blocks.WEIGHT]
    unperturbed = space.cells[blocks.OFF_WEIGHT]
    perturbed = space.cells[blocks.ON_WEIGHT]
    posterior = space.cells[blocks.POSTERIOR]
    work = space.cells[blocks.WORK]
    # The E step is done with these two rows by the time that they are written here.
    doubt = space.cells[blocks.LOG_ODDS]
    scaled = space.cells[blocks.LINEAR_PREDICTOR]

    value = 0.0
    for start in range(0, problem.design.shape[1], BLOCK):
        n_present = blocks.load_cells(problem, start, weight, space)
        _expectation(problem, theta, start, n_present, kind, space, posterior, work)
        value += dot(work, weight)
        stored = problem.posterior[start : start + BLOCK]
        for i in range(len(stored)):
            stored[i] = posterior[i]
        if kind == VALUE:
            continue
        for i in range(BLOCK):
            perturbed[i] = weight[i] * posterior[i]
            unperturbed[i] = weight[i] - perturbed[i]
            doubt[i] = 1.0 / max(weight[i], 1e-300) if is_outer else -unperturbed[i] * posterior[i]

        for channel in range(logit_channel + 1):
            first, span = blocks.locate(problem, channel, n_present)
            if span == 0 or (is_outer and role_of(channel) == DISPERSION):
                continue
            _channel_score(channel, logit_channel, pi, space, work)
            blocks.add_gradient(work, first, span, space)
            if is_outer:
                blocks.load(work, np.int64(0), space.channels[channel])
            multiply(space.channels[channel], doubt, scaled)

            for other in range(channel + 1):
                other_first, other_span = blocks.locate(problem, other, n_present)
                if other_span == 0 or (is_outer and role_of(other) == DISPERSION):
                    continue
                if is_outer or blocks.response_of(channel) != blocks.response_of(other):
                    multiply(scaled, space.channels[other], work)
                elif channel == logit_channel:
                    for i in range(BLOCK):
                        work[i] = scaled[i] + pi * (1.0 - pi) * weight[i]
                else:
                    _louis_within_response(channel, other, scaled, space, work)
                blocks.add_information(work, first, span, other_first, other_span, space)
    return value


@scalar
def _add_effect(effect: float, fold_change: float, log_link: bool, labels: Floats, predictor: Floats) -> None:
    """Add the effect to the linear predictor, and turn the labels into the predictor's slope in the effect.

    On a log link, a cell with the label t has its mean multiplied by 1 − t + t × the fold change.
    """
    if log_link:
        for i in range(BLOCK):
            scale = (1.0 - labels[i]) + labels[i] * fold_change
            predictor[i] += log(scale)
            labels[i] *= fold_change / scale
    else:
        for i in range(BLOCK):
            predictor[i] += labels[i] * effect


@leaf
def _regression(problem: Problem, theta: Theta, kind: Kind, space: Workspace) -> float:
    """A GLM whose mean is the two components' means, mixed by the labels. For 0/1 labels it is the usual GLM."""
    response = problem.responses[0]
    log_link = response.family <= NB
    effect = theta[problem.layout.effect]
    fold_change = exp(effect)
    log_dispersion = theta[problem.layout.dispersion]
    # The outer product leaves out the dispersion, which is the last channel.
    n_channels = DISPERSION if kind == OUTER else blocks.N_ROLES
    terms = space.terms[0]
    weight = space.cells[blocks.WEIGHT]
    work = space.cells[blocks.WORK]
    slope = space.cells[blocks.POSTERIOR]
    weighted_slope = space.cells[blocks.ON_WEIGHT]

    value = 0.0
    for start in range(0, problem.design.shape[1], BLOCK):
        n_present = blocks.load_cells(problem, start, weight, space)
        blocks.linear_predictor(response.offset, start, n_present, theta, space, work)
        if len(problem.labels):
            blocks.load(problem.labels, start, slope)
            _add_effect(effect, fold_change, log_link, slope, work)
            multiply(weight, slope, weighted_slope)
        blocks.cell_terms(response, start, work, effect, log_dispersion, kind, space.scratch, space.terms[:1])
        value += dot(terms[LOG_DENSITY], weight)
        if kind == OUTER:
            multiply(terms[SCORE], terms[SCORE], terms[CURVATURE])

        for channel in range(n_channels):
            first, span = blocks.locate(problem, channel, n_present)
            if span == 0:
                continue
            channel_weight = weighted_slope if channel == EFFECT else weight
            multiply(terms[blocks.score_term(channel)], channel_weight, work)
            blocks.add_gradient(work, first, span, space)
            for other in range(channel + 1):
                other_first, other_span = blocks.locate(problem, other, n_present)
                if other_span == 0:
                    continue
                multiply(terms[blocks.curvature_term(channel, other)], channel_weight, work)
                if other == EFFECT:
                    multiply(work, slope, work)
                if channel == EFFECT and other == EFFECT and log_link and kind == OBSERVED:
                    # The predictor itself bends in the effect, by slope × (1 − slope).
                    for i in range(BLOCK):
                        work[i] -= weighted_slope[i] * (1.0 - slope[i]) * terms[SCORE, i]
                blocks.add_information(work, first, span, other_first, other_span, space)
    return value


@scalar
def _add_tallies(problem: Problem, theta: Theta, kind: Kind, space: Workspace, value: float) -> float:
    """Add the terms that depend on the counts and not on their means, and return the new value."""
    for index in range(problem.n_responses):
        response = problem.responses[index]
        value += response.constant
        if response.family == NB:
            place = index * problem.layout.block + problem.layout.dispersion
            log_density, score, curvature = gamma_terms(response.tally, theta[place])
            value += log_density
            if response.free_dispersion and kind != OUTER:
                space.gradient[place] += score
                space.information[place, place] += curvature
    return value


@scalar
def _add_remainder(remainder: Expansion, theta: Theta, space: Workspace, value: float) -> float:
    """Add the quadratic that stands for the cells that are left out, and return the new value."""
    value += remainder.value
    for a in range(len(theta)):
        pull = 0.0
        for b in range(len(theta)):
            pull += remainder.information[a, b] * (theta[b] - remainder.centre[b])
            space.information[a, b] += remainder.information[a, b]
        space.gradient[a] += remainder.gradient[a] - pull
        value += (remainder.gradient[a] - 0.5 * pull) * (theta[a] - remainder.centre[a])
    return value


def _expand(problem: Problem, theta: Theta, kind: Kind) -> Expansion:
    """The log-likelihood at `theta`, its gradient, and the matrix that `kind` names.

    The outer product covers the problem's own cells and leaves dispersions out.
    """
    space = blocks.make_workspace(problem.layout.n_columns, len(theta))
    value = _mixture(problem, theta, kind, space) if problem.is_mixture else _regression(problem, theta, kind, space)
    value = _add_tallies(problem, theta, kind, space, value)
    for a in range(len(theta)):
        for b in range(a):
            space.information[b, a] = space.information[a, b]
    if len(problem.remainder.centre) and kind != OUTER:
        value = _add_remainder(problem.remainder, theta, space, value)
    return Expansion(centre=theta.copy(), value=value, gradient=space.gradient, information=space.information)


def _expand_general(problem: GeneralProblem, theta: Theta, kind: Kind) -> Expansion:
    problem.update_terms(theta, kind)
    return expand(Problem(*problem), theta, kind)


expand = ProblemKernel(_expand, _expand_general)
