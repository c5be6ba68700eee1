"""Which model suits the guide counts: the pooled one, or the paper's GLM.

The paper's GLM is the sharper one when it is true, which matters only where the calls are in doubt. It is true when
the counts are nearly Poisson, a guide does not make up its own offset, and one perturbed share suits all batches.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._guides._candidates import Priors, summed_counts
from .._guides._mixture import GuideFit
from .._guides._mixtures import Mixtures
from .._screen._screen import Screen
from .._statistics import _rules as rules
from .._statistics._families import Family
from .._statistics._record import LOGIT_PI
from .._statistics._solver._newton import maximise
from .._types import Floats
from ._comparison import GuideModel

_SAMPLED_GUIDES = 7
_SAMPLED_COUNTS = 20_000
#: A trial of negative binomial counts starts at this log size, and takes this many steps.
_TRIAL_LOG_SIZE = 3.0
_TRIAL_STEPS = 4


def _n_nonzero(screen: Screen) -> float:
    return float(screen.inputs.guides.totals.row_detected[screen.cells.grna_rows].sum())


def _has_heavy_background(screen: Screen) -> bool:
    """Whether the median entry of the guide matrix, zeros included, is a good part of the top 0.5% of its counts."""
    n_entries = screen.cells.n * screen.inputs.guides.shape[1]
    if _n_nonzero(screen) < n_entries / 2:
        return False
    counts = screen.guides.data
    sample = np.sort(counts[:: len(counts) // _SAMPLED_COUNTS + 1])
    share_below_median = 1 - n_entries / 2 / len(counts)
    median = sample[int(len(sample) * share_below_median)]
    top = sample[-len(sample) // 200]
    return bool(median > rules.HEAVY_BACKGROUND * top)


class _Components(NamedTuple):
    """One guide's Poisson mixture, cell by cell."""

    counts: Floats
    #: The means in a cell that lacks the guide, and in one that carries it.
    background: Floats
    signal: Floats
    posterior: Floats


def _components(screen: Screen, guide: int, fit: GuideFit) -> _Components:
    assert fit.solution is not None
    grna = screen.model.grna
    theta = fit.solution.theta
    effect = theta[grna.layout.effect]
    counts = summed_counts(screen.guides, (guide,))
    background = np.exp(grna.predictor(theta))
    signal = background * np.exp(effect)
    # expit is slower than exp, which shows in a call on one pair.
    odds_against = np.exp(signal - background - counts * effect - theta[LOGIT_PI])
    has_umis = grna.exposure >= 0.5
    return _Components(counts, background, signal, np.where(has_umis, 1 / (1 + odds_against), 0))


def _unevenness(screen: Screen, counts: Floats) -> float:
    """The squared coefficient of variation of a guide's rate between batches, less what chance gives.

    It comes from the counts themselves, since the fit takes a batch without the guide for one that captures it poorly.
    """
    exposure = screen.model.grna.exposure
    batch = screen.cells.design.batch
    rate = counts.sum() / exposure.sum()
    residuals = counts - rate * exposure
    batch_depth = np.bincount(batch, exposure)
    between = (np.bincount(batch, residuals) ** 2 / batch_depth).sum()
    by_chance = len(batch_depth) * (residuals @ residuals) / batch_depth.sum()
    return (between - by_chance) / (rate * counts.sum())


def _faults(screen: Screen, guide: int, fit: GuideFit) -> Floats:
    """How far one guide breaks each of the paper's three assumptions, as shares of what is allowed."""
    counts, background, signal, posterior = _components(screen, guide, fit)
    # Each is a ratio of variance to mean, which is 1 for Poisson counts.
    signal_variance = posterior @ (counts - signal) ** 2 / (posterior @ signal)
    background_variance = (1 - posterior) @ (counts - background) ** 2 / ((1 - posterior) @ background)
    share_of_offset = posterior @ counts / (posterior @ screen.model.grna.exposure)
    return np.array(
        [
            max(signal_variance, background_variance) / rules.MAX_VARIANCE,
            share_of_offset / rules.MAX_OWN_SHARE,
            _unevenness(screen, counts) / rules.MAX_UNEVENNESS**2,
        ]
    )


def _sample(screen: Screen, mixtures: Mixtures) -> list[tuple[int, GuideFit]]:
    """Guides from across the library, as far as they show a mixture."""
    umis = screen.inputs.guides.totals.column_sums
    # Guides are drawn by their UMIs, so that those which no cell carries do not speak for the library.
    order = np.argsort(umis, kind="stable")
    quantiles = (np.arange(_SAMPLED_GUIDES) + 0.5) / _SAMPLED_GUIDES
    guides = np.unique(order[np.searchsorted(umis[order].cumsum(), quantiles * umis.sum())]).tolist()
    fits = [candidates.guide for candidates in mixtures([(guide,) for guide in guides])]
    return [(guide, fit) for guide, fit in zip(guides, fits, strict=True) if fit and fit.separates]


def _median_faults(screen: Screen, mixtures: Mixtures) -> Floats | None:
    """The sample's median `_faults`. None if it shows no mixture at all."""
    with np.errstate(all="ignore"):
        faults = [_faults(screen, guide, fit) for guide, fit in _sample(screen, mixtures)]
    return np.median(faults, axis=0) if faults else None


def _nb_gain(screen: Screen, guide: int, fit: GuideFit) -> float:
    """Twice the log-likelihood that a guide's mixture gains with negative binomial counts."""
    assert fit.solution is not None
    counts, background, signal, posterior = _components(screen, guide, fit)
    # The posterior mean of (count − mean)² − count, which is 0 on average for Poisson counts.
    if_carrier = posterior * (background - signal) * (2 * counts - signal - background)
    excess = (counts - background) ** 2 - counts + if_carrier
    # Without even one standard error of excess variance, the fit is not worth its time.
    if not excess.sum() > np.sqrt(excess @ excess):
        return 0.0
    grna = replace(screen.model.grna, family=Family.resolve("nb"))
    start = fit.solution.theta.copy()
    start[grna.layout.dispersion] = _TRIAL_LOG_SIZE
    return 2 * (maximise(grna.mixture(counts), start, _TRIAL_STEPS).value - fit.solution.value)


def needs_nb_guides(screen: Screen, mixtures: Mixtures) -> bool:
    """A Poisson mixture hides a little overdispersion by calling too many cells, which shrinks the effects."""
    with np.errstate(all="ignore"):
        gains = [_nb_gain(screen, guide, fit) for guide, fit in _sample(screen, mixtures)]
    return bool(gains and np.median(gains) > rules.MIN_EVIDENCE)


def _separation(priors: Priors) -> float:
    """The mean posterior of a guide's cells, Σt² / Σt, averaged over the calls. A guide without calls has no say."""
    chances = priors.chances
    by_guide = np.ravel(chances.power(2).sum(axis=0)) / np.maximum(np.ravel(chances.sum(axis=0)), 1e-30)
    n_called = priors.calls.getnnz(axis=0)
    return float(by_guide @ n_called / max(n_called.sum(), 1))


def choose_guide_model(screen: Screen, mixtures: Mixtures, pooled: Callable[[], Priors]) -> tuple[GuideModel, str]:
    """The model that suits the guide counts, and why. Neither is fitted unless the choice depends on it."""
    if not _n_nonzero(screen):
        return "pooled", "there are no reads"
    if screen.cells.is_wide:
        return "pooled", "the paper's model cannot take this many batches"
    inputs = screen.inputs
    is_one_guide = inputs.guides.shape[1] == 1
    # The paper's model takes the guide UMIs as an offset, which a large guide makes up itself.
    has_fair_offset = inputs.guides.totals.column_sums.max() <= rules.MAX_OWN_SHARE * inputs.grna_depth.sum()
    median_faults = cache(partial(_median_faults, screen, mixtures))

    def paper_holds() -> bool:
        if not has_fair_offset:
            return False
        faults = median_faults()
        return faults is not None and bool((faults <= 1).all())

    # Where the guides show no mixture, only the paper's model lets the gene tell the cells apart.
    if has_fair_offset and _has_heavy_background(screen) and (median_faults() is None or paper_holds()):
        return "paper", "the background is heavy and nearly Poisson"
    if is_one_guide and paper_holds():
        return "paper", "one guide has no others to be pooled with, and its counts are nearly Poisson"
    separation = _separation(pooled())
    if separation >= rules.CLEAR_CALLS:
        return "pooled", "it separates the cells clearly"
    if paper_holds():
        return "paper", "many calls are in doubt, and the counts are nearly Poisson"
    if separation < rules.USELESS_CALLS and (has_fair_offset or not is_one_guide):
        return "paper", "the pooled model cannot separate the cells"
    return "pooled", "the guide counts do not follow the paper's model"
