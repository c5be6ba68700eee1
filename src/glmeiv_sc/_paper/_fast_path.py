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

from .._runtime._jit import helper, kernel
from .._statistics import _record as fields
from .._statistics import _rules as rules
from .._statistics._design import find_present
from .._statistics._families import NB
from .._statistics._solver import _problem as problems
from .._statistics._solver._blocks import EXPECTED, OBSERVED, OUTER
from .._statistics._solver._inference import Inference, invert, report
from .._statistics._solver._likelihood import expand
from .._statistics._solver._newton import FREE_EFFECT, TOLERANCE, Solution, climb, finite_start
from .._statistics._solver._problem import Expansion, Problem, concatenate, stack, subtract
from .._types import Floats, Indices, Marks, Theta
from ._guard import matters

_MAX_ITER = np.int64(30)
# Bits of a cell's role: whether the gene's own fit covers it, and whether the pair uses it.
IN_BASE, USED = 1, 2


class ActiveSets(NamedTuple):
    """Every target's active cells, end to end, and what stands for its other cells."""

    starts: Indices
    cells: Indices
    roles: Indices
    #: Guide-only posteriors, or a regression's 0/1 labels.
    labels: Floats
    counts: Floats
    #: Per target: the number of cells that its pairs use, and the dropped cells' Σt and Σt².
    totals: Floats
    #: Per target: the guide mixture's maximum, and its expansion over the other cells.
    best_value: Floats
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
def _mask(roles: Indices, bit: int) -> Floats:
    """1 where the role has `bit`; empty if all do."""
    out, total = np.empty(len(roles)), 0
    for i in range(len(roles)):
        out[i] = (roles[i] & bit) > 0
        total += (roles[i] & bit) > 0
    return out[: 0 if total == len(roles) else len(roles)]


@helper
def _strain(rest: Expansion, theta: Theta, start: int, stop: int) -> float:
    """The size of the third-order term that the expansion omits, in standard errors of any parameter."""
    distance = longest = 0.0
    for a in range(start, stop):
        longest = max(longest, abs(theta[a] - rest.centre[a]))
        for b in range(start, stop):
            distance += (theta[a] - rest.centre[a]) * rest.information[a, b] * (theta[b] - rest.centre[b])
    return 0.5 * math.sqrt(abs(distance)) * longest


@helper
def _is_strained(problem: Problem, top: Solution, share: float) -> bool:
    """`share` is the perturbed share of cells. An error in the others' fit reaches the effect as its root."""
    layout, rest, theta = problem.layout, problem.remainder, top.theta
    if not top.converged:
        return True
    # The Gaussian log-likelihood is quadratic in the coefficients.
    error = _strain(rest, theta, 0, layout.n_columns) * math.sqrt(share)
    if problem.responses[0].family <= NB and error > rules.MAX_FAST_ERROR:
        return True
    # An error in the dispersion changes the standard error and hardly the estimate.
    if _strain(rest, theta, layout.dispersion, layout.block) > 10 * rules.MAX_FAST_ERROR:
        return True
    return problem.is_mixture and _strain(rest, theta, layout.block, len(theta)) > 10 * rules.MAX_FAST_ERROR


@helper
def _fit_one(
    shared: Shared,
    y: Floats,
    base: Solution,
    base_meat: Floats,
    free_size: bool,
    sets: ActiveSets,
    target: int,
    how: Inference,
    record: Floats,
) -> tuple[bool, Floats]:
    own = slice(sets.starts[target], sets.starts[target + 1])
    cells, roles = sets.cells[own], sets.roles[own]
    labels: Floats = sets.labels[own].astype(np.float64)
    nothing, family, design = np.empty(0), shared.gene_family, np.empty((len(shared.design), len(cells)))
    for j in range(len(design)):
        for i in range(len(cells)):
            design[j, i] = shared.design[j, np.uint32(cells[i])] if j else 1.0
    present, gene, offset = find_present(design), _gather(y, cells), _gather(shared.gene_offset, cells)
    used, null = _mask(roles, USED), base.expansion.centre
    response = problems.make_response(family, free_size, gene, offset, used, nothing)

    covered = problems.make_response(family, free_size, gene, offset, _mask(roles, IN_BASE), nothing)
    part = problems.regression_problem(design, present, nothing, covered, nothing, problems.no_expansion())
    rest = subtract(base.expansion, expand(part, null, OBSERVED))
    meat = base_meat
    if len(base_meat):
        meat = subtract(Expansion(null, 0.0, null, base_meat), expand(part, null, OUTER)).information

    problem = problems.regression_problem(design, present, nothing, response, labels, rest)
    effect, top = problem.layout.effect, climb(problem, null, FREE_EFFECT, _MAX_ITER, TOLERANCE)
    at_null = expand(problem, null, EXPECTED)
    record[fields.NULL_ERROR] = math.sqrt(invert(at_null.information, top.free, effect)[effect, effect])
    posterior, null_value = labels, at_null.value
    anchored, anchored_variance = top.theta[effect], invert(top.expansion.information, top.free, effect)[effect, effect]
    if shared.joint:
        counts, grna_offset = sets.counts[own], _gather(shared.grna_offset, cells)
        grna = problems.make_response(shared.grna_family, shared.grna_free, counts, grna_offset, nothing, nothing)
        guide = Expansion(sets.centre[target], sets.value[target], sets.gradient[target], sets.information[target])
        problem = problems.joint_problem(problem, grna, stack(rest, guide))
        start = concatenate(finite_start(top.theta, effect, family), guide.centre)
        top = climb(problem, start, FREE_EFFECT, _MAX_ITER, TOLERANCE)
        posterior, null_value = problem.posterior.copy(), null_value + sets.best_value[target]
        null = concatenate(null, guide.centre)
        if len(base_meat):
            # The other cells' guide counts hardly bear on the effect, so the model's word is taken for them.
            meat = stack(Expansion(rest.centre, 0.0, rest.centre, meat), guide).information

    n_cells, dropped, dropped_square = sets.totals[target, 0], sets.totals[target, 1], sets.totals[target, 2]
    kept = 0.0
    for i in range(len(cells)):
        if len(used):
            posterior[i] *= used[i]
        kept += posterior[i]
    record[fields.N_PERTURBED], record[fields.N_CELLS], record[fields.GENE_ONLY] = kept + dropped, n_cells, 0.0
    if _is_strained(problem, top, kept / n_cells):
        return False, posterior
    # A strong effect lets the gene pick perturbed cells out of the dropped ones.
    strength = min(max(2.0 * (top.value - null_value), 0.0) / kept, 50.0)
    if min(dropped, dropped_square * math.exp(strength) * (1.0 + strength)) > rules.MAX_FAST_ERROR**2 * kept:
        return False, posterior
    if shared.joint and how.guard and matters(top.theta[effect], anchored, anchored_variance, family <= NB):
        return False, posterior
    report(problem, top, null, meat, np.bool_(False), how, record)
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
    how: Inference,
    records: Floats,
    posteriors: Floats,
) -> Marks:
    """Fit one gene against `targets`, and say which pairs were settled.

    Unless `posteriors` is empty, it takes those of each pair's active cells, end to end.
    """
    settled, position = np.zeros(len(targets), np.bool_), 0
    for k in range(len(targets)):
        if sets.starts[targets[k] + 1] > sets.starts[targets[k]]:
            settled[k], posterior = _fit_one(shared, y, base, base_meat, free_size, sets, targets[k], how, records[k])
            for i in range(len(posterior) if len(posteriors) else 0):
                posteriors[position + i] = posterior[i]
            position += len(posterior)
    return settled
