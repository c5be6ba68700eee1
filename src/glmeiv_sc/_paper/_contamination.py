"""One pair's guide counts, drawn again with more background, and fitted by each method."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._guides._mixture import fit_guide, fit_without_effect
from .._guides._threshold import bayes_threshold
from .._statistics._families import NB
from .._statistics._record import CI_HIGH, CI_LOW, ESTIMATE
from .._statistics._solver._inference import Inference
from .._statistics._solver._modality import Model
from .._types import Floats, Theta
from ._all_cells import fit_pair
from ._regression import fit_labels


@dataclass(frozen=True)
class FittedPair:
    model: Model
    y: Floats
    posterior: Floats
    #: The guide's parameters, ending with the logit of π.
    grna_theta: Theta


def contaminate(theta: Theta, effect: int, level: float) -> Theta:
    """Keep the perturbed mean and make the other `level` times it. Level 0 is the fitted model."""
    changed = theta.copy()
    if level:
        changed[0] += theta[effect] + np.log(level)
        changed[effect] = -np.log(level)
    return changed


def refit(
    pair: FittedPair, level: float, how: Inference, methods: list[str], streams: Iterable[np.random.Generator]
) -> Floats:
    """Replicate × method × (estimate, low, high), with a replicate per stream."""
    model, layout = pair.model, pair.model.grna.layout
    theta = contaminate(pair.grna_theta, layout.effect, level)
    null, threshold = fit_without_effect(model.gene, pair.y), bayes_threshold(model.grna, theta)
    background, size = np.exp(model.grna.predictor(theta)), np.exp(theta[layout.dispersion])
    results = []
    for rng in streams:
        mean = np.where(rng.random(len(pair.y)) < pair.posterior, background * np.exp(theta[layout.effect]), background)
        if model.grna.family.code == NB:
            mean *= rng.gamma(size, 1 / size, len(mean))
        counts = rng.poisson(mean).astype(float)
        guide, posterior = fit_guide(model.grna, counts)
        calls = {"thresholding": counts >= threshold, "posterior_calls": (posterior > 0.5) & guide.separates}
        fits = (
            fit_labels(model.gene, pair.y, calls[method].astype(float), how._replace(widen=False), null)
            if method in calls
            else fit_pair(model, pair.y, counts, guide, how, null=null)
            for method in methods
        )
        results.append([fit.record[[ESTIMATE, CI_LOW, CI_HIGH]] for fit in fits])
    return np.array(results)
