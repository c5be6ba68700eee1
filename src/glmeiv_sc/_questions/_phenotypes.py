"""Effects on any number that cells have, with the weights, the design and the test's tail that genes get."""

from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from .._comparison._scatter import outcome_by_outcome
from .._effects._plain import either_reading
from .._estimator._widening import Witnesses
from .._statistics._saddlepoint import Pool, tail_score
from .._statistics._status import Status
from .._types import Fields, Floats, Marks
from ._contrasts import Contrasts
from ._other_targets import OtherTargets

#: How an effect is stated: as a difference, a log fold change, or a log odds ratio.
SCALES = DIFFERENCE, RATIO, ODDS = "difference", "log_fold_change", "log_odds_ratio"


def _pool(contrasts: Contrasts, residuals: Floats) -> Pool:
    """Targets × outcomes, over each pair's cells."""
    total, far, powers, square = contrasts.over_pool, 2 * residuals.std(axis=0), [], residuals * residuals
    for marks in ((residuals > 0) & (residuals <= far), residuals > far):
        powers += [total(marks * own) for own in (1.0, residuals, square, square * residuals)]
    n, second = total(np.ones((len(residuals), 1))) + 0 * far, total(square)
    return Pool(n, second, total(residuals), second, n, *powers)


def _test(contrasts: Contrasts, residuals: Floats, score: Floats, is_share: Marks) -> Floats:
    """The pool knows its upper tail best, so it is turned the way that the fewer cells have moved."""
    e, step_back = np.maximum(contrasts.e, 0), contrasts.fitted.control_step[:, None]
    square, cube, leverage = (own[:, None] for own in (*map(contrasts.total, (e**2, e**3)), contrasts.fitted.leverage))
    step, rest = cube / square, (contrasts.control_power(2) + contrasts.total((contrasts.e - e) ** 2))[:, None]
    sizes, sign = (square / step**2 / (1 - leverage), rest / step_back**2 / (1 - leverage)), np.where(score > 0, 1, -1)
    turn = np.where(sizes[0] < sizes[1], 1, -1)
    pools = zip(_pool(contrasts, residuals), _pool(contrasts, -residuals), strict=True)
    pool = Pool(*(np.where(sign * turn > 0, up, down) for up, down in pools))
    return sign * tail_score(np.abs(score), pool, sizes, (turn * step, -turn * step_back), step * is_share)


def _log_odds(on: Floats, off: Floats, sizes: tuple[Floats, Floats], explained: Floats) -> tuple[Floats, Floats, Marks]:
    """Mantel and Haenszel's ratio, its variance, and whether half a cell stands in for none.

    `explained` is the share of the outcome's variance that the design accounts for.
    """
    least = 0.5 / (sizes[0] + 1), 0.5 / (sizes[1] + 1)
    is_empty = (np.minimum(on, 1 - on) < least[0] / 2) | (np.minimum(off, 1 - off) < least[1] / 2)
    on, off = np.clip(on, least[0], 1 - least[0]), np.clip(off, least[1], 1 - least[1])
    up, down = on * (1 - off), off * (1 - on)
    common = np.minimum(explained * off * (1 - off), 0.9 * np.minimum(up, down))
    left = np.sqrt((up - common) * (down - common) / (up * down))
    variance = (1 / (sizes[0] * on * (1 - on)) + 1 / (sizes[1] * off * (1 - off))) / left
    return np.log((up - common) / (down - common)), variance, is_empty


def fit_phenotypes(contrasts: Contrasts, values: Floats, scales: np.ndarray, alpha: float) -> Fields:
    """Each field as targets × outcomes, given the plan's cells × outcomes.

    The regression on the chance of carrying a target gives the effect of carrying it, so doubt shrinks nothing.
    """
    own, e, shares, ones = contrasts.fitted.candidates, contrasts.e, contrasts.fitted.shares, np.ones((len(values), 1))
    members, weight = np.arange(contrasts.n_members), own.chance * np.maximum(1 - own.propensity, 0)
    coefficients = contrasts.regression(values[members], members)
    residuals = values - contrasts.explained(coefficients, slice(None))
    score = contrasts.scores(values - values[members].mean(axis=0))
    if contrasts.plan.population.keeps_terms:
        score -= OtherTargets(contrasts).share_of(residuals, residuals[members].var(axis=0))
    total, purity, square, information = (
        contrasts.total(part)[:, None] for part in (weight, weight * own.chance, e**2, e * own.chance)
    )
    of_carriers, rest = contrasts.of_candidates(weight), contrasts.control_power(2)[:, None]
    effect, mean = score / information, of_carriers @ values / total
    off = mean - effect * purity / total
    on, sizes = off + effect, (information**2 / square, information**2 / (rest + 1e-100))

    # Each side has its own variance. A few cells seldom show a long tail, so a low one is only half believed.
    first, second, n = (contrasts.over_controls(part, shares**2) for part in (residuals, residuals**2, ones))
    of_controls = (second / n - (first / n) ** 2) / (1 - contrasts.fitted.leverage[:, None])
    first, second = (contrasts.of_candidates(e**2) @ part / square for part in (residuals, residuals**2))
    spread = (second - first**2) * sizes[0] / np.maximum(sizes[0] - 1, 1)
    parts = np.maximum(spread, (spread + of_controls) / 2) / sizes[0], of_controls / sizes[1]
    freedom = (parts[0] + parts[1]) ** 2 / sum(v**2 / np.maximum(k - 1, 1) for v, k in zip(parts, sizes, strict=True))
    found: dict[str, Any] = {DIFFERENCE: (effect, parts[0] + parts[1], np.zeros(effect.shape, bool))}

    least = values[members].mean(axis=0) / 100
    own_level, level = np.maximum(on, least), np.maximum(off, least)
    found[RATIO] = np.log(own_level / level), parts[0] / own_level**2 + parts[1] / level**2, np.minimum(on, off) < least
    controls = members[: contrasts.n_controls]
    # A cell's size follows from its type, so the odds are not those among cells of one size.
    without_size = contrasts.regression(values[controls], controls, contrasts.plan.by_depth == 0)
    fitted = contrasts.explained(without_size, slice(None))
    usual = of_carriers @ fitted / total
    explained = (of_carriers @ (values * fitted) / total - mean * usual) / np.maximum(usual * (1 - usual), 1e-9)
    found[ODDS] = _log_odds(on, off, sizes, explained)

    estimate, variance, on_boundary = (
        np.select([scales == name for name in found], own, 0) for own in zip(*found.values(), strict=True)
    )
    reach = -stdtrit(np.where(scales == ODDS, 1e6, freedom), alpha / 2) * np.sqrt(variance)
    is_flat = residuals[members].var(axis=0) <= 1e-12 * values[members].var(axis=0) + 1e-24 * least**2
    unit = np.where(scales == ODDS, 1, residuals[members].std(axis=0))
    z = _test(contrasts, residuals / unit, score / unit, scales == ODDS)
    status = np.where(is_flat | ~np.isfinite(z + estimate), Status.UNINFORMATIVE, Status.BOUNDARY * (on_boundary > 0))
    facts = {name: own[:, None] + 0 * status for name, own in contrasts.plan.targets._asdict().items()}
    status = np.where(facts["status"] == Status.OK, status, facts["status"])
    named = {"estimate": estimate, "std_error": np.sqrt(variance), "z": z, "mean_perturbed": on, "mean_control": off}
    named["ci_low"] = np.where((on_boundary > 0) & (estimate < 0), -np.inf, estimate - reach)
    named["ci_high"] = np.where((on_boundary > 0) & (estimate > 0), np.inf, estimate + reach)
    # How the estimate moves with the difference of the two means.
    rate = np.select([scales == RATIO, scales == ODDS], [1 / own_level, 1 / np.maximum(on * (1 - on), 0.01)], 1)
    slopes = contrasts.plan.by_depth @ coefficients[contrasts.batches.shape[1] :]
    shifts, errors = contrasts.plan.size_shifts[:, None], contrasts.plan.size_errors[:, None]
    null_error = rate * np.sqrt(parts[0] + parts[1])
    either_reading(named | {"null_error": null_error}, slopes * rate, shifts, errors, -ndtri(alpha / 2))
    named["standardised"] = effect / np.sqrt(of_controls)
    return (
        {name: np.where(status <= Status.BOUNDARY, own, np.nan) for name, own in named.items()}
        | facts
        | {"status": status}
    )


def allow_for_scatter(named: Fields, witnesses: Witnesses, alpha: float) -> Fields:
    """The targets' rows, with errors that follow those of the control guides."""
    if witnesses.is_control.any():
        information = named["n_perturbed"] * (1 - named["n_perturbed"] / named["n_cells"])
        excess = witnesses.exposure[:, None] * information
        z, on_error, on_interval = outcome_by_outcome(
            named["z"], excess, witnesses.is_control, witnesses.is_expected, alpha
        )
        named = named | {"z": z, "std_error": named["std_error"] * on_error}
        for end in ("ci_low", "ci_high"):
            named[end] = named["estimate"] + on_interval * (named[end] - named["estimate"])
    return {name: values[~witnesses.is_control] for name, values in named.items()}
