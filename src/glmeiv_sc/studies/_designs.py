"""What each study simulates."""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._guides._threshold import gaussian_boundary, poisson_boundary
from .._types import Array, Floats

#: The distributions of a gene.
POISSON = "Poisson"
KNOWN = "NB, known size"
ESTIMATED = "NB, estimated size"
GAUSSIAN = "Gaussian"


@dataclass(frozen=True)
class Point:
    """One setting. Effects are on the link scale."""

    #: Where the setting is drawn in the study's figure.
    panel: str
    x: float
    effect: float = float(np.log(0.25))
    grna_effect: float = float(np.log(2.5))
    distribution: str = KNOWN
    #: The gene's NB size.
    size: float = 20.0
    #: The modality that has doublets and an unmeasured covariate, if any.
    misspecified: str | None = None


class Study(NamedTuple):
    x_name: str
    points: list[Point]


class Data(NamedTuple):
    """One simulated data set."""

    gene: Array
    grna: Array
    covariates: Array
    #: The options of `model.fit` that describe the gene.
    gene_model: dict[str, Any]
    #: The same for the guide, without their prefix `proxy_`.
    grna_model: dict[str, Any]
    #: The Bayes threshold under the true parameters.
    threshold: float


def _grid(distributions: tuple[str, ...], values: Floats) -> list[tuple[str, float]]:
    """Every distribution with every value, rounded as tables show it."""
    return list(product(distributions, values.round(6).tolist()))


def _guide_fold_changes() -> Study:
    grid = _grid((POISSON, KNOWN, ESTIMATED), np.linspace(1, 4, 7))
    points = [Point(panel=name, x=fold, distribution=name, grna_effect=float(np.log(fold))) for name, fold in grid]
    return Study("guide fold change", points)


def _gaussian_guide_effects() -> Study:
    points = [
        Point(panel=GAUSSIAN, x=grna_effect, distribution=GAUSSIAN, effect=-4.0, grna_effect=grna_effect)
        for grna_effect in np.arange(8.0).tolist()
    ]
    return Study("guide effect", points)


def _nb_sizes() -> Study:
    grid = _grid((KNOWN, ESTIMATED), np.logspace(0, 2, 10))
    return Study("NB size", [Point(panel=name, x=size, distribution=name, size=size) for name, size in grid])


def _gene_fold_changes() -> Study:
    grid = _grid((POISSON, KNOWN, ESTIMATED), np.linspace(0.2, 1, 9))
    points = [Point(panel=name, x=fold, distribution=name, effect=float(np.log(fold))) for name, fold in grid]
    return Study("gene fold change", points)


def _misspecified(modality: str, grna_folds: Floats) -> Study:
    points = [
        Point(
            panel=f"gene fold change {gene_fold:g}",
            x=grna_fold,
            effect=np.log(gene_fold),
            grna_effect=np.log(grna_fold),
            misspecified=modality,
        )
        for gene_fold, grna_fold in product((0.25, 0.5, 0.75, 1.0), grna_folds.tolist())
    ]
    return Study("guide fold change", points)


STUDIES = {
    1: _guide_fold_changes(),
    2: _gaussian_guide_effects(),
    3: _nb_sizes(),
    4: _gene_fold_changes(),
    5: _misspecified("grna", np.arange(1.0, 8.0)),
    6: _misspecified("gene", np.linspace(1.5, 4, 6)),
}


def _simulate_gaussian(point: Point, n_cells: int, rng: np.random.Generator) -> Data:
    """Both responses are normal with a variance of 1, and are linear in the depth and the batch."""
    pi = 0.05
    perturbed = rng.random(n_cells) < pi
    batch = rng.integers(2, size=n_cells)
    depth = rng.poisson(10_000, n_cells)
    gene = rng.normal(3 + 0.0025 * depth + 0.1 * batch + point.effect * perturbed)
    background = 1 - 0.005 * depth + 0.2 * batch
    grna = rng.normal(background + point.grna_effect * perturbed)

    threshold = np.median(gaussian_boundary(background, background + point.grna_effect, pi, 1.0))
    model = {"family": "gaussian", "variance": 1.0}
    return Data(
        gene=gene,
        grna=grna,
        covariates=np.column_stack([batch, depth]),
        gene_model=model,
        grna_model=model,
        threshold=float(threshold),
    )


def _simulate_counts(point: Point, n_cells: int, rng: np.random.Generator) -> Data:
    """The gene is Poisson or negative binomial, and the guide is Poisson. Each mean is a share of its depth."""
    pi = 0.02
    perturbed = rng.random(n_cells) < pi
    batch = rng.integers(2, size=n_cells)
    gene_depth = rng.poisson(10_000, n_cells)
    grna_depth = rng.poisson(5000, n_cells)
    grna_batch_fold = 0.8 if point.misspecified else 1.1
    background = 0.005 * grna_depth * np.where(batch, grna_batch_fold, 1.0)
    means = {
        "gene": 0.01 * gene_depth * np.where(batch, 0.9, 1.0) * np.exp(point.effect * perturbed),
        "grna": background * np.exp(point.grna_effect * perturbed),
    }
    if point.distribution != POISSON:
        means["gene"] *= rng.gamma(point.size, 1 / point.size, n_cells)
    if point.misspecified:
        unmeasured = rng.random(n_cells)
        means[point.misspecified] *= 1.25**unmeasured
    counts = {modality: rng.poisson(mean) for modality, mean in means.items()}
    if point.misspecified:
        doublets = rng.choice(n_cells, n_cells // 100, replace=False)
        counts[point.misspecified][doublets] *= 2

    gene_model: dict[str, Any] = {"offset": np.log(gene_depth)}
    if point.distribution == POISSON:
        gene_model["family"] = "poisson"
    elif point.distribution == KNOWN:
        gene_model["nb_size"] = point.size
    threshold = np.median(poisson_boundary(background, background * np.exp(point.grna_effect), pi))
    return Data(
        gene=counts["gene"],
        grna=counts["grna"],
        covariates=batch,
        gene_model=gene_model,
        grna_model={"offset": np.log(grna_depth)},
        threshold=float(threshold),
    )


@np.errstate(divide="ignore")  # Without a guide effect the threshold is infinite.
def simulate(point: Point, n_cells: int, rng: np.random.Generator) -> Data:
    """One data set of a setting."""
    if point.distribution == GAUSSIAN:
        return _simulate_gaussian(point, n_cells, rng)
    return _simulate_counts(point, n_cells, rng)
