"""What each study simulates."""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._guides._threshold import gaussian_boundary, poisson_boundary
from .._types import Array, Floats

POISSON, KNOWN, ESTIMATED = "Poisson", "NB, known size", "NB, estimated size"


@dataclass(frozen=True)
class Point:
    """One setting. Effects are on the link scale."""

    panel: str
    x: float
    effect: float = float(np.log(0.25))
    grna_effect: float = float(np.log(2.5))
    distribution: str = KNOWN
    size: float = 20.0
    #: The modality that has doublets and an unmeasured covariate, if any.
    misspecified: str | None = None


class Study(NamedTuple):
    x_name: str
    points: list[Point]


class Data(NamedTuple):
    gene: Array
    grna: Array
    covariates: Array
    #: The options of `model.fit` that describe the gene, and those that describe the guide.
    gene_model: dict[str, Any]
    grna_model: dict[str, Any]
    #: The Bayes threshold under the true parameters.
    threshold: float


def _misspecified(modality: str, grna_folds: Floats) -> Study:
    points = [
        Point(f"gene fold change {fold:g}", x, np.log(fold), np.log(x), misspecified=modality)
        for fold, x in product((0.25, 0.5, 0.75, 1.0), grna_folds.tolist())
    ]
    return Study("guide fold change", points)


def _vary(distributions: tuple[str, ...], values: Array, field: str) -> list[Point]:
    def setting(x: float) -> dict[str, Any]:
        return {field: x if field == "size" else float(np.log(x))}

    return [
        Point(name, x, distribution=name, **setting(x)) for name, x in product(distributions, values.round(6).tolist())
    ]


STUDIES = {
    1: Study("guide fold change", _vary((POISSON, KNOWN, ESTIMATED), np.linspace(1, 4, 7), "grna_effect")),
    2: Study("guide effect", [Point("Gaussian", x, -4.0, x, "Gaussian") for x in np.arange(8.0).tolist()]),
    3: Study("NB size", _vary((KNOWN, ESTIMATED), np.logspace(0, 2, 10), "size")),
    4: Study("gene fold change", _vary((POISSON, KNOWN, ESTIMATED), np.linspace(0.2, 1, 9), "effect")),
    5: _misspecified("grna", np.arange(1.0, 8.0)),
    6: _misspecified("gene", np.linspace(1.5, 4, 6)),
}


def _gaussian(point: Point, n: int, rng: np.random.Generator) -> Data:
    pi = 0.05
    perturbed, batch, depth = rng.random(n) < pi, rng.integers(2, size=n), rng.poisson(10_000, n)
    gene = rng.normal(3 + 0.0025 * depth + 0.1 * batch + point.effect * perturbed)
    background = 1 - 0.005 * depth + 0.2 * batch
    grna = rng.normal(background + point.grna_effect * perturbed)
    threshold = np.median(gaussian_boundary(background, background + point.grna_effect, pi, 1.0))
    model = {"family": "gaussian", "variance": 1.0}
    return Data(gene, grna, np.column_stack([batch, depth]), model, model, float(threshold))


@np.errstate(divide="ignore")  # Without a guide effect the threshold is infinite.
def simulate(point: Point, n: int, rng: np.random.Generator) -> Data:
    if point.distribution == "Gaussian":
        return _gaussian(point, n, rng)
    pi = 0.02
    perturbed, batch = rng.random(n) < pi, rng.integers(2, size=n)
    depth, grna_depth = rng.poisson(10_000, n), rng.poisson(5000, n)
    background = 0.005 * grna_depth * np.where(batch, 0.8 if point.misspecified else 1.1, 1.0)
    means = {
        "gene": 0.01 * depth * np.where(batch, 0.9, 1.0) * np.exp(point.effect * perturbed),
        "grna": background * np.exp(point.grna_effect * perturbed),
    }
    if point.distribution != POISSON:
        means["gene"] *= rng.gamma(point.size, 1 / point.size, n)
    if point.misspecified:
        means[point.misspecified] *= 1.25 ** rng.random(n)
    counts = {name: rng.poisson(mean) for name, mean in means.items()}
    if point.misspecified:
        counts[point.misspecified][rng.choice(n, n // 100, replace=False)] *= 2
    family = {POISSON: {"family": "poisson"}, KNOWN: {"nb_size": point.size}}.get(point.distribution, {})
    gene_model: dict[str, Any] = {"offset": np.log(depth), **family}  # type: ignore[dict-item]
    threshold = np.median(poisson_boundary(background, background * np.exp(point.grna_effect), pi))
    return Data(counts["gene"], counts["grna"], batch, gene_model, {"offset": np.log(grna_depth)}, float(threshold))
