"""One pair's guide counts, drawn again with more background, and fitted by each method."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._guides._mixture import GuideFit, fit_guide, fit_without_effect
from .._guides._other_guides import OtherGuides
from .._guides._threshold import bayes_threshold
from .._statistics._families import NB
from .._statistics._record import CI_HIGH, CI_LOW, ESTIMATE
from .._statistics._solver._inference import Inference
from .._statistics._solver._modality import Model
from .._types import Floats, Marks, Theta
from ._all_cells import fit_pair
from ._regression import fit_labels


@dataclass(frozen=True)
class FittedPair:
    model: Model
    #: The gene's counts, which stay as they are.
    y: Floats
    #: Each cell's chance of being perturbed.
    posterior: Floats
    #: The guide's parameters, ending with the logit of π.
    grna_theta: Theta
    #: None unless a method looks at them.
    other_guides: OtherGuides | None


def contaminate(theta: Theta, effect: int, level: float) -> Theta:
    """Keep the perturbed mean, and make the unperturbed mean `level` times it. Level 0 is the fitted model."""
    changed = theta.copy()
    if level:
        changed[0] += theta[effect] + np.log(level)
        changed[effect] = -np.log(level)
    return changed


def _fitted_threshold(model: Model, guide: GuideFit) -> float:
    """A mixture that does not separate the cells calls none."""
    return bayes_threshold(model.grna, guide.solution.theta) if guide.solution and guide.separates else np.inf


def refit(
    pair: FittedPair, level: float, inference: Inference, methods: list[str], streams: Iterable[np.random.Generator]
) -> Floats:
    """Replicate × method × (estimate, low, high), with a replicate for each stream.

    A replicate draws the perturbed cells from the pair's posterior, and then the guide counts at this level.
    """
    model = pair.model
    layout = model.grna.layout
    theta = contaminate(pair.grna_theta, layout.effect, level)
    background = np.exp(model.grna.predictor(theta))
    signal = background * np.exp(theta[layout.effect])
    nb_size = np.exp(theta[layout.dispersion])
    threshold = bayes_threshold(model.grna, theta)
    null = fit_without_effect(model.gene, pair.y)
    unwidened = inference._replace(widen=False)

    def draw_counts(rng: np.random.Generator, is_perturbed: Marks) -> Floats:
        mean = np.where(is_perturbed, signal, background)
        if model.grna.family.code == NB:
            mean *= rng.gamma(nb_size, 1 / nb_size, len(mean))
        return rng.poisson(mean).astype(float)

    def fit_each_method(rng: np.random.Generator) -> list[Floats]:
        counts = draw_counts(rng, rng.random(len(pair.y)) < pair.posterior)
        guide, posterior = fit_guide(model.grna, counts)
        is_likely = (posterior > 0.5) & guide.separates
        calls = {"thresholding": counts >= threshold, "posterior_calls": is_likely, "mixture": is_likely & (counts > 0)}
        if "threshold" in methods:
            calls["threshold"] = counts >= _fitted_threshold(model, guide)
        if others := pair.other_guides:
            matrix = others.beside(counts, partial(draw_counts, rng))
            calls |= {method: others.call(method, matrix) for method in methods if method in others.METHODS}
        intervals = []
        for method in methods:
            if method in calls:
                fit = fit_labels(model.gene, pair.y, calls[method].astype(float), unwidened, null)
            else:
                fit = fit_pair(model, pair.y, counts, guide, inference, null=null)
            intervals.append(fit.record[[ESTIMATE, CI_LOW, CI_HIGH]])
        return intervals

    return np.array([fit_each_method(rng) for rng in streams])
