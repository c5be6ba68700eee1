"""The second stage: what the guides say of each cell, by the pooled model, the paper's guide GLM, or given calls.

The paper's GLM is the sharper one when it is true, which matters only where the calls are in doubt. It is true when
the counts are nearly Poisson, a guide does not make up its own offset, and one perturbed share suits all batches.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from .._guides._candidates import Priors, summed_counts
from .._guides._mixture import GuideFit
from .._guides._mixtures import Mixtures
from .._guides._pooled._on_screen import PooledPriors
from .._messages import logger, quiet_repeat
from .._runtime._runner import Runner
from .._screen._screen import Screen
from .._statistics import _rules as rules
from .._statistics._families import NB, Family
from .._statistics._record import LOGIT_PI
from .._statistics._solver._newton import maximise
from .._types import Floats
from ._cells import build_screen, read_groups
from ._comparison import Evidence, Known, Setting, Solver

_SAMPLE = 7


def _n_counts(screen: Screen) -> float:
    return float(screen.inputs.guides.totals.row_detected[screen.cells.grna_rows].sum())


def _has_heavy_background(screen: Screen) -> bool:
    size = screen.cells.n * screen.inputs.guides.shape[1]
    if _n_counts(screen) < size / 2:
        return False
    counts = screen.guides.data
    sample = np.sort(counts[:: len(counts) // 20_000 + 1])
    median, largest = sample[int(len(sample) * (1 - size / 2 / len(counts)))], sample[-len(sample) // 200]
    return bool(median > rules.HEAVY_BACKGROUND * largest)


def _components(screen: Screen, guide: int, fit: GuideFit) -> tuple[Floats, Floats, Floats, Floats]:
    """A guide's counts, their Poisson means without it and with it, and the posteriors."""
    assert fit.solution is not None
    grna, theta, y = screen.model.grna, fit.solution.theta, summed_counts(screen.guides, (guide,))
    off, effect = np.exp(grna.predictor(theta)), theta[grna.layout.effect]
    on = off * np.exp(effect)
    # expit is slower than exp, which shows in a call on one pair.
    return y, off, on, (grna.exposure >= 0.5) / (1 + np.exp(on - off - y * effect - theta[LOGIT_PI]))


def _faults(screen: Screen, guide: int, fit: GuideFit) -> Floats:
    """How far one guide breaks each of the paper's assumptions, as shares of what is allowed."""
    grna, (y, off, on, posterior) = screen.model.grna, _components(screen, guide, fit)
    variances = posterior @ (y - on) ** 2 / (posterior @ on), (1 - posterior) @ (y - off) ** 2 / ((1 - posterior) @ off)
    # From the counts themselves, since the fit takes a batch without the guide for one that captures it poorly.
    rate, depth = y.sum() / grna.exposure.sum(), np.bincount(screen.cells.design.batch, grna.exposure)
    residuals = y - rate * grna.exposure
    between = (np.bincount(screen.cells.design.batch, residuals) ** 2 / depth).sum()
    unevenness = (between - len(depth) * (residuals @ residuals) / depth.sum()) / (rate * y.sum())
    return np.array(
        [
            max(variances) / rules.MAX_VARIANCE,
            posterior @ y / (posterior @ grna.exposure) / rules.MAX_OWN_SHARE,
            unevenness / rules.MAX_UNEVENNESS**2,
        ]
    )


def _sample(screen: Screen, mixtures: Mixtures) -> list[tuple[int, GuideFit]]:
    """Guides from across the library, as far as they show a mixture."""
    totals = screen.inputs.guides.totals.column_sums
    # Guides are drawn by their UMIs, so that those which no cell carries do not speak for the library.
    order = np.argsort(totals, kind="stable")
    sample = np.unique(
        order[np.searchsorted(totals[order].cumsum(), (np.arange(_SAMPLE) + 0.5) / _SAMPLE * totals.sum())]
    ).tolist()
    fits = zip(sample, mixtures([(guide,) for guide in sample]), strict=True)
    return [(guide, fit.guide) for guide, fit in fits if fit.guide and fit.guide.separates]


def _paper_faults(screen: Screen, mixtures: Mixtures) -> Floats | None:
    """The sample's median `_faults`. None if it shows no mixture at all."""
    with np.errstate(all="ignore"):
        faults = [_faults(screen, guide, fit) for guide, fit in _sample(screen, mixtures)]
    return np.median(faults, axis=0) if faults else None


def _nb_gain(screen: Screen, guide: int, fit: GuideFit) -> float:
    """Twice the log-likelihood that a guide's mixture gains with NB counts."""
    assert fit.solution is not None
    y, off, on, posterior = _components(screen, guide, fit)
    excess = (y - off) ** 2 - y + posterior * (off - on) * (2 * y - on - off)
    # Without even one standard error of excess variance, the fit is not worth its time.
    if not excess.sum() > np.sqrt(excess @ excess):
        return 0.0
    grna, start = replace(screen.model.grna, family=Family.resolve("nb")), fit.solution.theta.copy()
    start[grna.layout.dispersion] = 3.0
    return 2 * (maximise(grna.mixture(y), start, 4).value - fit.solution.value)


def _needs_nb_guides(screen: Screen, mixtures: Mixtures) -> bool:
    """A Poisson mixture hides a little overdispersion by calling too many cells, which shrinks the effects."""
    with np.errstate(all="ignore"):
        gains = [_nb_gain(screen, guide, fit) for guide, fit in _sample(screen, mixtures)]
    return bool(gains and np.median(gains) > rules.MIN_EVIDENCE)


def _separation(priors: Priors) -> float:
    """The mean posterior of a guide's cells, averaged over the calls. A guide that no cell carries has no say."""
    chances, n_called = priors.chances, priors.calls.getnnz(axis=0)
    by_guide = np.ravel(chances.power(2).sum(axis=0)) / np.maximum(np.ravel(chances.sum(axis=0)), 1e-30)
    return float(by_guide @ n_called / max(n_called.sum(), 1))


def _choose(screen: Screen, mixtures: Mixtures, pooled: Callable[[], Priors]) -> tuple[Any, str]:
    """The model that suits the guide counts, and why."""
    if screen.cells.is_wide or not _n_counts(screen):
        why = "the paper's model cannot take this many batches" if _n_counts(screen) else "there are no reads"
        return "pooled", why
    faults = cache(partial(_paper_faults, screen, mixtures))
    # The paper's model takes the guide UMIs as an offset, which a large guide makes up itself.
    is_small = screen.inputs.guides.totals.column_sums.max() <= rules.MAX_OWN_SHARE * screen.inputs.grna_depth.sum()

    def holds() -> bool:
        return bool(is_small and (found := faults()) is not None and (found <= 1).all())

    # Where the guides show no mixture, only the paper's model lets the gene tell the cells apart.
    if is_small and _has_heavy_background(screen) and (faults() is None or holds()):
        return "paper", "the background is heavy and nearly Poisson"
    if screen.inputs.guides.shape[1] == 1 and holds():
        return "paper", "one guide has no others to be pooled with, and its counts are nearly Poisson"
    separation = _separation(pooled())
    if separation >= rules.CLEAR_CALLS:
        return "pooled", "it separates the cells clearly"
    if holds():
        return "paper", "many calls are in doubt, and the counts are nearly Poisson"
    if separation < rules.USELESS_CALLS and screen.inputs.guides.shape[1] > 1 - is_small:
        return "paper", "the pooled model cannot separate the cells"
    return "pooled", "the guide counts do not follow the paper's model"


def given_calls(setting: Setting) -> Priors:
    return Priors(setting.screen.inputs.calls(setting.method.calls)[setting.screen.cells.grna_rows])


def _solver(setting: Setting) -> Solver:
    """The one choice between the default estimator and the paper's solver."""
    screen, options, method = setting.screen, setting.options, setting.method
    if screen.family.code > NB:
        return Solver.PAPER
    if options.responders or options.replicate:
        return Solver.DEFAULT
    if method.is_glmeiv:
        return Solver.DEFAULT if options.grna_model == "pooled" else Solver.PAPER
    # A regression on calls is the paper's plain GLM, unless it is balanced or has more batches than that can take.
    is_plain = not (options.balance or screen.cells.is_wide or method.name == "glmeiv")
    return Solver.PAPER if is_plain else Solver.DEFAULT


def weigh_guides(setting: Setting, runner: Runner, known: Known) -> tuple[Setting, Evidence, Solver]:
    """The setting comes back with its guide model chosen, and with the cells that this model can take."""
    screen, options, method, groups, reasons = setting
    pooled, mixtures = cache(partial(PooledPriors, screen, runner, known.assignments)), Mixtures.of(screen, runner)
    if options.grna_model == "auto" and method.is_glmeiv:
        model, reason = _choose(screen, mixtures, pooled)
        options, is_nb = replace(options, grna_model=model), model == "paper" and _needs_nb_guides(screen, mixtures)
        if is_nb:
            options, reason = replace(options, grna_family="nb"), f"{reason}; NB guide counts fit better"
        if is_nb or (model == "paper" and screen.inputs.has_guide_free_cells):
            with quiet_repeat():
                screen = build_screen(screen.inputs, options, method)
                groups = read_groups(screen, options.groupby)
            mixtures = Mixtures.of(screen, runner.within("nb") if is_nb else runner)
            pooled = cache(partial(PooledPriors, screen, runner, known.assignments))
        reasons = reasons | {"grna_model": reason}
    if method.is_glmeiv:
        logger.info(f"The guide model is {options.grna_model!r}: {reasons['grna_model']}.")
    setting = Setting(screen, options, method, groups, reasons)
    solver = _solver(setting)
    by_pooled = options.grna_model == "pooled" or (solver == Solver.DEFAULT and screen.grna_family.is_count)
    call = given_calls(setting) if method.is_on_calls else pooled() if by_pooled else mixtures
    return setting, Evidence(call, mixtures, pooled), solver
