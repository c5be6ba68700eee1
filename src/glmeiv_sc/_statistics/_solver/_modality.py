"""What all fits on one set of cells share: the design, and each modality's family and offset."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._types import Floats, Indices, Theta
from .._design import Design
from .._families import GENERAL, N_TERMS, Family
from .._record import Layout, layout_of
from . import _problem as problems
from ._blocks import EXPECTED, N_COMPONENTS, Kind
from ._problem import Expansion, GeneralProblem, Problem, Response

#: Stands for an optional array that is not given, since compiled code takes only one type.
NOTHING = np.empty(0)


def as_floats(values: object) -> Floats:
    """The one array type that the kernels are compiled for."""
    return np.require(values, np.float64, ["C", "W", "A", "E"])


@dataclass(frozen=True)
class Modality:
    """One response's GLM, without the response."""

    design: Design
    family: Family
    offset: Floats

    @property
    def n_cells(self) -> int:
        return len(self.offset)

    @property
    def layout(self) -> Layout:
        return layout_of(len(self.design.values))

    @cached_property
    def exposure(self) -> Floats:
        return np.exp(self.offset)

    def take(self, cells: Indices, design: Design | None = None) -> "Modality":
        """The GLM on some of the cells. `design` is theirs, if it has been taken already."""
        return Modality(design or self.design.take(cells), self.family, self.offset[cells])

    def predictor(self, theta: Theta, perturbed: Floats | float = 0.0) -> Floats:
        """Each cell's linear predictor: covariates · coefficients + offset + effect × perturbed."""
        layout = self.layout
        return theta[: layout.n_columns] @ self.design.values + self.offset + theta[layout.effect] * perturbed

    def first_guess(self, y: Floats, weight: Floats = NOTHING) -> Theta:
        """Parameters with an intercept and a dispersion by the method of moments, and zeros elsewhere."""
        intercept, log_dispersion = self.family.first_guess(y, self.offset, weight if len(weight) else None)
        theta = np.zeros(self.layout.block)
        theta[0] = intercept
        theta[self.layout.dispersion] = log_dispersion
        return theta

    def response(self, y: Floats, used: Floats = NOTHING, weight: Floats = NOTHING) -> Response:
        free_dispersion = self.family.dispersion is None
        response = problems.make_response(self.family.code, free_dispersion, y, self.offset, used, weight)
        if self.family.code == GENERAL:
            return response._replace(terms=np.zeros((N_COMPONENTS, N_TERMS, len(y))))
        return response

    def regression(
        self, y: Floats, labels: Floats = NOTHING, *, used: Floats = NOTHING, weight: Floats = NOTHING
    ) -> Problem:
        """The GLM of `y` on the covariates, and on each cell's chance of being perturbed if `labels` gives it."""
        response = self.response(y, used, weight)
        problem = problems.regression_problem(
            self.design.values, self.design.present, weight, response, labels, problems.no_expansion()
        )
        return _with_general_terms(problem, self)

    def mixture(self, y: Floats, weight: Floats = NOTHING) -> Problem:
        """The mixture of perturbed and unperturbed cells, seen through this response alone."""
        response = self.response(y, weight=weight)
        problem = problems.mixture_problem(self.design.values, self.design.present, weight, response)
        return _with_general_terms(problem, self)


@dataclass(frozen=True)
class Model:
    """The gene's GLM and the guide's, which have the same design."""

    gene: Modality
    grna: Modality

    def take(self, cells: Indices) -> "Model":
        gene = self.gene.take(cells)
        return Model(gene, self.grna.take(cells, gene.design))

    def joint(
        self, gene_counts: Floats, grna_counts: Floats, used: Floats = NOTHING, remainder: Expansion | None = None
    ) -> Problem:
        """The GLM-EIV model. The gene enters only where `used` is 1, and `remainder` stands for further cells."""
        problem = problems.joint_problem(
            self.gene.regression(gene_counts, used=used),
            self.grna.response(grna_counts),
            remainder or problems.no_expansion(),
        )
        return _with_general_terms(problem, self.gene, self.grna)


def _with_general_terms(problem: Problem, *modalities: Modality) -> Problem:
    """The problem, with a way to compute its cells' terms in Python if any of its families needs one."""
    if all(modality.family.code != GENERAL for modality in modalities):
        return problem
    layout = problem.layout
    components: list[Floats | float]
    if problem.is_mixture:
        components = [0.0, 1.0]
    elif len(problem.labels):
        components = [problem.labels]
    else:
        components = [0.0]

    def update_terms(theta: Theta, kind: Kind) -> None:
        for index, modality in enumerate(modalities):
            response = problem.responses[index]
            parameters = theta[index * layout.block :]
            log_scale = parameters[layout.dispersion]
            # A compiled family has no tables here, and a regression fills only the first.
            for perturbed, table in zip(components, response.terms, strict=False):
                predictor = modality.predictor(parameters, perturbed)
                modality.family.general_terms(response.y, predictor, log_scale, kind == EXPECTED, table)

    general = GeneralProblem(*problem)
    general.update_terms = update_terms
    return general
