"""The fixed inputs of one likelihood, in a form that compiled code can take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from ..._runtime._jit import helper, kernel
from ..._types import Floats, Marks, Theta
from .._families import NB
from .._record import Layout, layout_of
from ._densities import tally_counts


class Response(NamedTuple):
    """One modality's values in the cells of a problem."""

    family: int
    free_dispersion: bool
    y: Floats
    offset: Floats
    #: 1 where the value enters the likelihood and 0 elsewhere; empty when all do.
    used: Floats
    tally: Floats
    constant: float
    #: For a general family, the terms that Python computed: component × term × cell.
    terms: Floats


class Expansion(NamedTuple):
    """A log-likelihood to second order around `centre`."""

    centre: Theta
    value: float
    gradient: Floats
    information: Floats


class Problem(NamedTuple):
    layout: Layout
    #: Columns × cells, the intercept first.
    design: Floats
    #: Block × column: whether the column has a non-zero there. Most batch indicators do not.
    present: Marks
    #: Cell weights; empty for ones.
    weight: Floats
    responses: tuple[Response, Response]
    n_responses: int
    is_mixture: bool
    #: A regression's chance that each cell is perturbed; empty for a regression without an effect.
    labels: Floats
    #: Stands in for the cells that are left out; empty when none are.
    remainder: Expansion
    #: Each evaluation of a mixture writes its posteriors here, unless it is empty.
    posterior: Floats


class GeneralProblem(Problem):
    """A problem with a statsmodels family, whose terms only Python can compute."""

    #: Given the parameters and the kind of information, fills the responses' `terms`.
    update_terms: Callable[[Floats, np.int64], None]


def with_remainder(problem: Problem, remainder: Expansion) -> Problem:
    changed = problem._replace(remainder=remainder)
    if isinstance(problem, GeneralProblem):
        vars(changed).update(vars(problem))
    return changed


class ProblemKernel:
    """A function of a problem that runs compiled, or as Python for a general family."""

    def __init__(self, function: Callable[..., Any], general: Callable[..., Any] | None = None) -> None:
        self.compiled = kernel(function)
        self._general = general or function
        self._numba_type_ = numba.typeof(self.compiled)

    def __call__(self, problem: Problem, *arguments: Any) -> Any:
        function = self._general if isinstance(problem, GeneralProblem) else self.compiled
        return function(problem, *arguments)


@helper
def no_expansion() -> Expansion:
    return Expansion(np.empty(0), 0.0, np.empty(0), np.empty((0, 0)))


@helper
def make_response(
    family: int, free_dispersion: bool, y: Floats, offset: Floats, used: Floats, weight: Floats
) -> Response:
    """At most one of `used` and `weight`, the problem's cell weights, may be given."""
    tally, constant = tally_counts(y if family <= NB else np.empty(0), used if len(used) else weight)
    return Response(family, free_dispersion, y, offset, used, tally, constant, np.empty((0, 0, 0)))


@helper
def regression_problem(
    design: Floats, present: Marks, weight: Floats, response: Response, labels: Floats, remainder: Expansion
) -> Problem:
    layout = layout_of(len(design))
    return Problem(layout, design, present, weight, (response, response), 1, False, labels, remainder, np.empty(0))


@helper
def mixture_problem(design: Floats, present: Marks, weight: Floats, response: Response) -> Problem:
    layout, responses, posterior = layout_of(len(design)), (response, response), np.empty(design.shape[1])
    return Problem(layout, design, present, weight, responses, 1, True, np.empty(0), no_expansion(), posterior)


@helper
def joint_problem(regression: Problem, grna: Response, remainder: Expansion) -> Problem:
    """The GLM-EIV model on the cells of a gene's regression."""
    layout, design, present, weight = regression.layout, regression.design, regression.present, regression.weight
    responses, posterior = (regression.responses[0], grna), np.empty(design.shape[1])
    return Problem(layout, design, present, weight, responses, 2, True, np.empty(0), remainder, posterior)


@kernel
def subtract(whole: Expansion, part: Expansion) -> Expansion:
    """What is left of `whole` without `part`. Both are taken at the same centre."""
    gradient, information = whole.gradient.copy(), whole.information.copy()
    for a in range(len(gradient)):
        gradient[a] -= part.gradient[a]
        for b in range(len(gradient)):
            information[a, b] -= part.information[a, b]
    return Expansion(whole.centre, whole.value - part.value, gradient, information)


@kernel
def concatenate(first: Floats, second: Floats) -> Floats:
    both = np.empty(len(first) + len(second))
    for a in range(len(both)):
        both[a] = first[a] if a < len(first) else second[a - len(first)]
    return both


@kernel
def stack(first: Expansion, second: Expansion) -> Expansion:
    """The sum of two log-likelihoods in separate parameters."""
    split, size = len(first.centre), len(first.centre) + len(second.centre)
    information = np.zeros((size, size))
    for a in range(split):
        for b in range(split):
            information[a, b] = first.information[a, b]
    for a in range(split, size):
        for b in range(split, size):
            information[a, b] = second.information[a - split, b - split]
    centre, gradient = concatenate(first.centre, second.centre), concatenate(first.gradient, second.gradient)
    return Expansion(centre, first.value + second.value, gradient, information)
