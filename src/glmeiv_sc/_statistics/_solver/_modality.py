"""What all fits on one set of cells share: the design, and each modality's family and offset."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._types import Floats, Indices, Theta
from .._design import Design
from .._families import GENERAL, N_TERMS, Family
from .._record import Layout, layout_of
from . import _problem as problems
from ._blocks import EXPECTED, Kind
from ._problem import Expansion, GeneralProblem, Problem, Response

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
        return Modality(design or self.design.take(cells), self.family, self.offset[cells])

    def predictor(self, theta: Theta, perturbed: Floats | float = 0.0) -> Floats:
        layout = self.layout
        return theta[: layout.n_columns] @ self.design.values + self.offset + theta[layout.effect] * perturbed

    def first_guess(self, y: Floats, weight: Floats = NOTHING) -> Theta:
        theta = np.zeros(self.layout.block)
        theta[[0, self.layout.dispersion]] = self.family.first_guess(y, self.offset, weight if len(weight) else None)
        return theta

    def response(self, y: Floats, used: Floats = NOTHING, weight: Floats = NOTHING) -> Response:
        code, free = self.family.code, self.family.dispersion is None
        response = problems.make_response(code, free, y, self.offset, used, weight)
        return response._replace(terms=np.zeros((2, N_TERMS, len(y)))) if code == GENERAL else response

    def regression(
        self, y: Floats, labels: Floats = NOTHING, *, used: Floats = NOTHING, weight: Floats = NOTHING
    ) -> Problem:
        response, design = self.response(y, used, weight), self.design
        problem = problems.regression_problem(
            design.values, design.present, weight, response, labels, problems.no_expansion()
        )
        return _with_general_terms(problem, self)

    def mixture(self, y: Floats, weight: Floats = NOTHING) -> Problem:
        response = self.response(y, weight=weight)
        problem = problems.mixture_problem(self.design.values, self.design.present, weight, response)
        return _with_general_terms(problem, self)


@dataclass(frozen=True)
class Model:
    gene: Modality
    grna: Modality

    def take(self, cells: Indices) -> "Model":
        gene = self.gene.take(cells)
        return Model(gene, self.grna.take(cells, gene.design))

    def joint(
        self, gene_counts: Floats, grna_counts: Floats, used: Floats = NOTHING, remainder: Expansion | None = None
    ) -> Problem:
        problem = problems.joint_problem(
            self.gene.regression(gene_counts, used=used),
            self.grna.response(grna_counts),
            remainder or problems.no_expansion(),
        )
        return _with_general_terms(problem, self.gene, self.grna)


def _with_general_terms(problem: Problem, *modalities: Modality) -> Problem:
    if all(modality.family.code != GENERAL for modality in modalities):
        return problem
    components = (0.0, 1.0) if problem.is_mixture else (problem.labels if len(problem.labels) else 0.0,)

    def update_terms(theta: Theta, kind: Kind) -> None:
        for r, (modality, response) in enumerate(zip(modalities, problem.responses, strict=False)):
            own = theta[r * problem.layout.block :]
            for perturbed, out in zip(components, response.terms, strict=False):
                predictor, log_scale = modality.predictor(own, perturbed), own[problem.layout.dispersion]
                modality.family.general_terms(response.y, predictor, log_scale, kind == EXPECTED, out)

    general = GeneralProblem(*problem)
    general.update_terms = update_terms
    return general
