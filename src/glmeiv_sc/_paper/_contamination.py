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
    #: The gene's counts, which stay as they are.
    y: Floats
    #: Each cell's chance of being perturbed.
    posterior: Floats
    #: The guide's parameters, ending with the logit of π.
    grna_theta: Theta


def contaminate(theta: Theta, effect: int, level: float) -> Theta:
    """Keep the perturbed mean, and make the unperturbed mean `level` times it. Level 0 is the fitted model."""
    changed = theta.copy()
    if level:
        changed[0] += theta[effect] + np.log(level)
        changed[effect] = -np.log(level)
    return changed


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

    def draw_counts(rng: np.random.Generator) -> Floats:
        is_perturbed = rng.random(len(pair.y)) < pair.posterior
        mean = np.where(is_perturbed, signal, background)
        if model.grna.family.code == NB:
            mean *= rng.gamma(nb_size, 1 / nb_size, len(mean))
        return rng.poisson(mean).astype(float)

    def fit_each_method(counts: Floats) -> list[Floats]:
        guide, posterior = fit_guide(model.grna, counts)
        calls = {"thresholding": counts >= threshold, "posterior_calls": (posterior > 0.5) & guide.separates}
        intervals = []
        for method in methods:
            if method in calls:
                fit = fit_labels(model.gene, pair.y, calls[method].astype(float), unwidened, null)
            else:
                fit = fit_pair(model, pair.y, counts, guide, inference, null=null)
            intervals.append(fit.record[[ESTIMATE, CI_LOW, CI_HIGH]])
        return intervals

    return np.array([fit_each_method(draw_counts(rng)) for rng in streams])
