"""The fixed inputs of one likelihood, in a form that compiled code can take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from ..._jit import helper, kernel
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
    #: The distinct counts with their weights, and the log-likelihood's constant, from `tally_counts`.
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
    """A regression, a mixture of one response, or the joint mixture of two. All have one type in compiled code."""

    layout: Layout
    #: Columns × cells, the intercept first.
    design: Floats
    #: Block × column: whether the column has a non-zero there. Most batch indicators do not.
    present: Marks
    #: Cell weights; empty for ones.
    weight: Floats
    #: The gene and then the guide. A single response is given twice.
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
        # `_replace` copies only the tuple's fields.
        vars(changed).update(vars(problem))
    return changed


class ProblemKernel:
    """A function of a problem that runs compiled, or as Python for a general family."""

    def __init__(self, function: Callable[..., Any], general: Callable[..., Any] | None = None) -> None:
        self.compiled = kernel(function)
        self._general = general or function
        # This lets kernels call the object as they would the compiled function.
        self._numba_type_ = numba.typeof(self.compiled)

    def __call__(self, problem: Problem, *arguments: Any) -> Any:
        function = self._general if isinstance(problem, GeneralProblem) else self.compiled
        return function(problem, *arguments)


@helper
def no_expansion() -> Expansion:
    return Expansion(centre=np.empty(0), value=0.0, gradient=np.empty(0), information=np.empty((0, 0)))


@helper
def make_response(
    family: int, free_dispersion: bool, y: Floats, offset: Floats, used: Floats, weight: Floats
) -> Response:
    """At most one of `used` and `weight`, the problem's cell weights, may be given."""
    counts = y if family <= NB else np.empty(0)
    tally, constant = tally_counts(counts, used if len(used) else weight)
    return Response(
        family=family,
        free_dispersion=free_dispersion,
        y=y,
        offset=offset,
        used=used,
        tally=tally,
        constant=constant,
        terms=np.empty((0, 0, 0)),
    )


@helper
def regression_problem(
    design: Floats, present: Marks, weight: Floats, response: Response, labels: Floats, remainder: Expansion
) -> Problem:
    return Problem(
        layout=layout_of(len(design)),
        design=design,
        present=present,
        weight=weight,
        responses=(response, response),
        n_responses=1,
        is_mixture=False,
        labels=labels,
        remainder=remainder,
        posterior=np.empty(0),
    )


@helper
def mixture_problem(design: Floats, present: Marks, weight: Floats, response: Response) -> Problem:
    return Problem(
        layout=layout_of(len(design)),
        design=design,
        present=present,
        weight=weight,
        responses=(response, response),
        n_responses=1,
        is_mixture=True,
        labels=np.empty(0),
        remainder=no_expansion(),
        posterior=np.empty(design.shape[1]),
    )


@helper
def joint_problem(regression: Problem, grna: Response, remainder: Expansion) -> Problem:
    """The GLM-EIV model on the cells of a gene's regression."""
    gene, _ = regression.responses
    return Problem(
        layout=regression.layout,
        design=regression.design,
        present=regression.present,
        weight=regression.weight,
        responses=(gene, grna),
        n_responses=2,
        is_mixture=True,
        labels=np.empty(0),
        remainder=remainder,
        posterior=np.empty(regression.design.shape[1]),
    )


@kernel
def subtract(whole: Expansion, subset: Expansion) -> Expansion:
    """The log-likelihood of the cells that are not in a subset. Both expansions must have the same centre."""
    gradient = whole.gradient.copy()
    information = whole.information.copy()
    for a in range(len(gradient)):
        gradient[a] -= subset.gradient[a]
        for b in range(len(gradient)):
            information[a, b] -= subset.information[a, b]
    return Expansion(centre=whole.centre, value=whole.value - subset.value, gradient=gradient, information=information)


@kernel
def concatenate(first: Floats, second: Floats) -> Floats:
    both = np.empty(len(first) + len(second))
    for a in range(len(both)):
        both[a] = first[a] if a < len(first) else second[a - len(first)]
    return both


@kernel
def stack(first: Expansion, second: Expansion) -> Expansion:
    """The sum of two log-likelihoods in separate parameters, whose information is block diagonal."""
    split = len(first.centre)
    size = split + len(second.centre)
    information = np.zeros((size, size))
    for a in range(split):
        for b in range(split):
            information[a, b] = first.information[a, b]
    for a in range(split, size):
        for b in range(split, size):
            information[a, b] = second.information[a - split, b - split]
    return Expansion(
        centre=concatenate(first.centre, second.centre),
        value=first.value + second.value,
        gradient=concatenate(first.gradient, second.gradient),
        information=information,
    )
