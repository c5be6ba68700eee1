"""The fast path: a pair on the few cells that its guide counts leave in doubt.

The joint log-likelihood is the gene's without an effect, plus the guide-only mixture's, plus
Σ log(1 + t(LR - 1)), where t is a cell's guide-only posterior and LR its gene likelihood ratio. The
last sum matters only where t is not tiny. Those cells are treated exactly; the others enter through
second-order expansions that are computed once per gene and once per target. A pair whose fit strains
either shortcut is handed back, to be fitted on all of its cells.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel, scalar
from .._statistics import _record as fields
from .._statistics import _rules as rules
from .._statistics._design import find_present
from .._statistics._families import NB
from .._statistics._solver import _problem as problems
from .._statistics._solver._blocks import EXPECTED, OBSERVED, OUTER
from .._statistics._solver._inference import Inference, effect_variance, report
from .._statistics._solver._likelihood import expand
from .._statistics._solver._newton import FREE_EFFECT, TOLERANCE, Solution, climb, finite_start
from .._statistics._solver._problem import Expansion, Problem, concatenate, stack, subtract
from .._types import Floats, Indices, Marks, Theta
from ._guard import matters

#: Bits of a cell's role: whether the gene's fit on the base cells covers it, and whether the pair uses it.
IN_BASE, USED = 1, 2
#: A target's totals: the number of cells that its pairs use, and the dropped cells' Σt and Σt².
N_USED, DROPPED, DROPPED_SQUARES, N_TOTALS = range(4)

_MAX_ITER = np.int64(30)
#: The strain allowed in the dispersion and the guide's parameters, whose errors hardly reach the estimate.
_MAX_SIDE_STRAIN = 10 * rules.MAX_FAST_ERROR
#: A cap on the evidence per perturbed cell, which keeps its exponential finite.
_MAX_STRENGTH = 50.0


class ActiveSets(NamedTuple):
    """Every target's active cells, end to end, and what stands for its other cells."""

    starts: Indices
    cells: Indices
    roles: Indices
    #: Guide-only posteriors, or a regression's 0/1 labels.
    labels: Floats
    #: The guide's counts. These and the guide's mixtures are empty for a regression.
    counts: Floats
    #: Targets × `N_TOTALS`.
    totals: Floats
    #: For each target, the log-likelihood of the guide's mixture at its maximum.
    best_value: Floats
    #: For each target, the `Expansion` of that mixture over the other cells.
    centre: Theta
    value: Floats
    gradient: Floats
    information: Floats


class Shared(NamedTuple):
    """The model, in a form that compiled code can take."""

    design: Floats
    gene_family: int
    gene_offset: Floats
    grna_family: int
    #: Whether the guide's dispersion is estimated.
    grna_free: bool
    grna_offset: Floats
    #: False for a regression on the labels.
    joint: bool


@helper
def _gather(values: Floats, cells: Indices) -> Floats:
    out = np.empty(len(cells))
    for i in range(len(cells)):
        out[i] = values[np.uint32(cells[i])]
    return out


@helper
def _gather_design(design: Floats, cells: Indices) -> Floats:
    out = np.empty((len(design), len(cells)))
    for column in range(len(design)):
        for i in range(len(cells)):
            # The intercept's ones need no trip to memory.
            out[column, i] = design[column, np.uint32(cells[i])] if column > 0 else 1.0
    return out


@helper
def _mask(roles: Indices, bit: int) -> Floats:
    """1 where the role has `bit`, and 0 elsewhere. It is empty if all roles have it."""
    mask = np.empty(len(roles))
    n_with_bit = 0
    # Booleans are added, so that the loop has no branch.
    for i in range(len(roles)):
        has_bit = (roles[i] & bit) > 0
        mask[i] = has_bit
        n_with_bit += has_bit
    return mask[:0] if n_with_bit == len(roles) else mask


@helper
def _as_expansion(centre: Theta, meat: Floats) -> Expansion:
    """An outer product in the form that `subtract` and `stack` take. Only its `information` means anything."""
    return Expansion(centre=centre, value=0.0, gradient=centre, information=meat)


@helper
def _strain(remainder: Expansion, theta: Theta, start: int, stop: int) -> float:
    """The size of the third-order term that the expansion omits, in standard errors of any parameter.

    It is half the distance from the centre in standard errors, times the longest move from `start` to `stop`.
    """
    squared_distance = longest = 0.0
    for a in range(start, stop):
        move = theta[a] - remainder.centre[a]
        longest = max(longest, abs(move))
        for b in range(start, stop):
            squared_distance += move * remainder.information[a, b] * (theta[b] - remainder.centre[b])
    return 0.5 * math.sqrt(abs(squared_distance)) * longest


@helper
def _is_strained(problem: Problem, top: Solution, perturbed_share: float) -> bool:
    """Whether the fit has moved too far for the expansions that stand for the other cells."""
    if not top.converged:
        return True
    layout = problem.layout
    remainder = problem.remainder
    theta = top.theta
    # An error in the other cells' fit reaches the effect in proportion to the root of the perturbed share.
    error = _strain(remainder, theta, 0, layout.n_columns) * math.sqrt(perturbed_share)
    # The Gaussian log-likelihood is quadratic in the coefficients, so its expansion is exact.
    if problem.responses[0].family <= NB and error > rules.MAX_FAST_ERROR:
        return True
    if _strain(remainder, theta, layout.dispersion, layout.block) > _MAX_SIDE_STRAIN:
        return True
    return problem.is_mixture and _strain(remainder, theta, layout.block, len(theta)) > _MAX_SIDE_STRAIN


@scalar
def _dropped_cells_matter(totals: Floats, n_kept: float, gain: float) -> bool:
    """Whether an effect that gains this much log-likelihood lets the gene pick perturbed cells out of the dropped ones.

    `n_kept` is the number of perturbed cells among the active ones.
    """
    strength = min(max(2.0 * gain, 0.0) / n_kept, _MAX_STRENGTH)
    n_picked = min(totals[DROPPED], totals[DROPPED_SQUARES] * math.exp(strength) * (1.0 + strength))
    return n_picked > rules.MAX_FAST_ERROR**2 * n_kept


@scalar
def _keep_used(posterior: Floats, used: Floats) -> float:
    """Set the posteriors of unused cells to zero, and return the sum."""
    total = 0.0
    for i in range(len(posterior)):
        if len(used):
            posterior[i] *= used[i]
        total += posterior[i]
    return total


@helper
def _active_regression(
    shared: Shared,
    y: Floats,
    base: Solution,
    base_meat: Floats,
    free_size: bool,
    cells: Indices,
    roles: Indices,
    labels: Floats,
) -> tuple[Problem, Floats]:
    """The gene's regression on the active cells' labels, and the other cells' outer product if the base has one.

    The other cells enter as the base cells' expansion, less that of the active cells among them.
    """
    nothing = np.empty(0)
    design = _gather_design(shared.design, cells)
    present = find_present(design)
    counts = _gather(y, cells)
    offset = _gather(shared.gene_offset, cells)
    null = base.expansion.centre

    in_base = problems.make_response(shared.gene_family, free_size, counts, offset, _mask(roles, IN_BASE), nothing)
    overlap = problems.regression_problem(design, present, nothing, in_base, nothing, problems.no_expansion())
    remainder = subtract(base.expansion, expand(overlap, null, OBSERVED))
    other_meat = base_meat
    if len(base_meat):
        other_meat = subtract(_as_expansion(null, base_meat), expand(overlap, null, OUTER)).information

    response = problems.make_response(shared.gene_family, free_size, counts, offset, _mask(roles, USED), nothing)
    return problems.regression_problem(design, present, nothing, response, labels, remainder), other_meat


@helper
def _with_guide(regression: Problem, shared: Shared, cells: Indices, counts: Floats, guide: Expansion) -> Problem:
    """The joint model on the regression's cells. `guide` stands for the other cells' guide counts."""
    nothing = np.empty(0)
    offset = _gather(shared.grna_offset, cells)
    grna = problems.make_response(shared.grna_family, shared.grna_free, counts, offset, nothing, nothing)
    return problems.joint_problem(regression, grna, stack(regression.remainder, guide))


@helper
def _fit_one(
    shared: Shared,
    y: Floats,
    base: Solution,
    base_meat: Floats,
    free_size: bool,
    sets: ActiveSets,
    target: int,
    inference: Inference,
    record: Floats,
) -> tuple[bool, Floats]:
    """Fit one pair. Return whether the shortcuts held, so that its record stands, and its active cells' posteriors."""
    span = slice(sets.starts[target], sets.starts[target + 1])
    cells = sets.cells[span]
    labels: Floats = sets.labels[span].astype(np.float64)
    problem, other_meat = _active_regression(shared, y, base, base_meat, free_size, cells, sets.roles[span], labels)
    effect = problem.layout.effect
    null = base.expansion.centre

    # The regression on the labels is the whole fit, or else the joint fit's start and its anchor.
    top = climb(problem, null, FREE_EFFECT, _MAX_ITER, TOLERANCE)
    anchored = top.theta[effect]
    anchored_variance = effect_variance(top.expansion.information, top.free, effect)
    at_null = expand(problem, null, EXPECTED)
    record[fields.NULL_ERROR] = math.sqrt(effect_variance(at_null.information, top.free, effect))
    null_value = at_null.value
    posterior = labels

    if shared.joint:
        guide = Expansion(
            centre=sets.centre[target],
            value=sets.value[target],
            gradient=sets.gradient[target],
            information=sets.information[target],
        )
        if len(base_meat):
            # The other cells' guide counts hardly bear on the effect, so the model's word is taken for them.
            other_meat = stack(_as_expansion(null, other_meat), guide).information
        problem = _with_guide(problem, shared, cells, sets.counts[span], guide)
        start = concatenate(finite_start(top.theta, effect, shared.gene_family), guide.centre)
        top = climb(problem, start, FREE_EFFECT, _MAX_ITER, TOLERANCE)
        posterior = problem.posterior.copy()
        null = concatenate(null, guide.centre)
        null_value += sets.best_value[target]

    totals = sets.totals[target]
    n_kept = _keep_used(posterior, problem.responses[0].used)
    record[fields.N_PERTURBED] = n_kept + totals[DROPPED]
    record[fields.N_CELLS] = totals[N_USED]
    record[fields.GENE_ONLY] = 0.0
    if _is_strained(problem, top, n_kept / totals[N_USED]):
        return False, posterior
    if _dropped_cells_matter(totals, n_kept, top.value - null_value):
        return False, posterior
    log_link = shared.gene_family <= NB
    if shared.joint and inference.guard and matters(top.theta[effect], anchored, anchored_variance, log_link):
        return False, posterior
    report(problem, top, null, other_meat, np.bool_(False), inference, record)
    return True, posterior


@kernel
def fit_active(
    shared: Shared,
    y: Floats,
    base: Solution,
    base_meat: Floats,
    free_size: bool,
    sets: ActiveSets,
    targets: Indices,
    inference: Inference,
    records: Floats,
    posteriors: Floats,
) -> Marks:
    """Fit one gene against `targets`, and say which pairs were settled.

    `base` is the gene's fit on the base cells without an effect, and `base_meat` the outer product of their scores.
    Unless `posteriors` is empty, it takes those of each pair's active cells, end to end.
    """
    settled = np.zeros(len(targets), np.bool_)
    position = 0
    for pair in range(len(targets)):
        target = targets[pair]
        if sets.starts[target + 1] == sets.starts[target]:
            continue
        is_settled, posterior = _fit_one(shared, y, base, base_meat, free_size, sets, target, inference, records[pair])
        settled[pair] = is_settled
        if len(posteriors):
            for i in range(len(posterior)):
                posteriors[position + i] = posterior[i]
        position += len(posterior)
    return settled
