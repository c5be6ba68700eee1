"""Effects on any number that cells have, with the weights, the design and the test's tail that genes get.

With t a cell's chance of carrying the target and e = t − π its weight, the difference that carrying makes to an outcome
y is Σey / Σet. That is a regression on the chance itself, so doubt about the guides shrinks nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ..._comparison._scatter import outcome_by_outcome
from ..._effects._plain import Finding, either_reading, follow_the_test
from ..._estimator._widening import Witnesses
from ..._statistics._saddlepoint import Pool, tail_score
from ..._statistics._status import Status
from ..._types import Array, Fields, Floats, Marks
from .._contrasts import Contrasts
from .._other_targets import OtherTargets

#: The scales on which an effect is stated.
DIFFERENCE = "difference"
RATIO = "log_fold_change"
ODDS = "log_odds_ratio"

#: A residual beyond this many standard deviations is in the far part of the pool.
_FAR = 2
#: In a ratio, no mean is taken to be below the overall mean divided by this.
_LARGEST_FALL = 100
#: However far a gene set falls, its cells are expected to keep this share of the controls' variance.
_DEEPEST_BELIEVED = 0.25
#: So many degrees of freedom make Student's law the normal one.
_NORMAL_FREEDOM = 1e6


class _Sides(NamedTuple):
    """Something that the perturbed cells and their controls each have. Arrays are targets × outcomes, or × 1."""

    perturbed: Floats
    control: Floats

    @property
    def total(self) -> Floats:
        return self.perturbed + self.control


class _Estimate(NamedTuple):
    """An effect on one scale."""

    value: Floats
    variance: Floats
    #: Whether one side has nothing, so that a small amount stands in for it.
    on_boundary: Marks
    #: How the value moves with the difference of the two means.
    rate: Floats


class _Carriers:
    """Means over each target's carriers, in which a candidate counts t(1 − π)."""

    def __init__(self, contrasts: Contrasts) -> None:
        candidates = contrasts.candidates
        weight = candidates.chance * np.maximum(1 - candidates.propensity, 0)
        self._weights = contrasts.of_candidates(weight)
        self._total = contrasts.total(weight)[:, None]
        #: The share of that weight which is on true carriers.
        self.purity = contrasts.total(weight * candidates.chance)[:, None] / self._total

    def mean(self, values: Floats) -> Floats:
        return self._weights @ values / self._total


def _pool(contrasts: Contrasts, residuals: Floats) -> Pool:
    """Targets × outcomes, over each pair's cells."""
    total = contrasts.over_pool
    edge = _FAR * residuals.std(axis=0)
    squares = residuals * residuals

    def powers(is_included: Marks) -> list[Floats]:
        return [total(is_included * power) for power in (1.0, residuals, squares, squares * residuals)]

    near = powers((residuals > 0) & (residuals <= edge))
    far = powers(residuals > edge)
    second = total(squares)
    n_cells = total(np.ones((len(residuals), 1))).repeat(residuals.shape[1], axis=1)
    # There is no model of the variance, so the pool's weight is its sum of squares. Every cell counts as detected.
    return Pool(n_cells, second, total(residuals), second, n_cells, *near, *far)


def _test(contrasts: Contrasts, residuals: Floats, score: Floats, is_share: Marks) -> Floats:
    """The signed normal score of Σey, if the residuals were dealt to the cells at random.

    The weights are stood in for by two sides, each with a number of draws and one step, that have their moments.
    """
    positive = np.maximum(contrasts.weight, 0)
    squares_up = contrasts.total(positive**2)[:, None]
    squares_down = (contrasts.control_power(2) + contrasts.total((contrasts.weight - positive) ** 2))[:, None]
    step_up = contrasts.total(positive**3)[:, None] / squares_up
    step_down = contrasts.propensities.control_step[:, None]
    unfitted = 1 - contrasts.propensities.leverage[:, None]
    n_up = squares_up / step_up**2 / unfitted
    n_down = squares_down / step_down**2 / unfitted

    # The pool knows its upper tail best, so it is turned the way that the fewer cells have moved.
    sign = np.where(score > 0, 1, -1)
    turn = np.where(n_up < n_down, 1, -1)
    is_upright = sign * turn > 0
    both_ways = zip(_pool(contrasts, residuals), _pool(contrasts, -residuals), strict=True)
    pool = Pool._make(np.where(is_upright, upright, turned) for upright, turned in both_ways)
    # A share moves in whole cells, which the mid-p allows for.
    unit = np.where(is_share, step_up, 0.0)
    return sign * tail_score(np.abs(score), pool, (n_up, n_down), (turn * step_up, -turn * step_down), unit)


def _cell_variances(contrasts: Contrasts, residuals: Floats, sizes: _Sides, fall: Floats) -> _Sides:
    """The variance of one cell's residual, on each side. Counts that `fall` to some share of their level vary less."""
    squares = residuals**2
    by_batch = contrasts.propensities.by_batch.shares**2
    n_controls = contrasts.over_controls(np.ones((len(residuals), 1)), by_batch)
    control_mean = contrasts.over_controls(residuals, by_batch) / n_controls
    control_square = contrasts.over_controls(squares, by_batch) / n_controls
    of_controls = (control_square - control_mean**2) / (1 - contrasts.propensities.leverage[:, None])

    weights = contrasts.of_candidates(contrasts.weight**2)
    total_weight = contrasts.total(contrasts.weight**2)[:, None]
    mean = weights @ residuals / total_weight
    mean_square = weights @ squares / total_weight
    of_carriers = (mean_square - mean**2) * sizes.perturbed / np.maximum(sizes.perturbed - 1, 1)
    # A few cells seldom show a long tail, so a variance below the controls' is only half believed.
    return _Sides(perturbed=np.maximum(of_carriers, (of_carriers + of_controls * fall) / 2), control=of_controls)


def _welch_freedom(variances: _Sides, sizes: _Sides) -> Floats:
    """Welch's degrees of freedom, from the variances of the two means."""
    of_perturbed = variances.perturbed**2 / np.maximum(sizes.perturbed - 1, 1)
    of_controls = variances.control**2 / np.maximum(sizes.control - 1, 1)
    return variances.total**2 / (of_perturbed + of_controls)


def _log_ratio(means: _Sides, variances: _Sides, least: Floats) -> _Estimate:
    """The log fold change, with its variance by the delta method."""
    perturbed = np.maximum(means.perturbed, least)
    control = np.maximum(means.control, least)
    return _Estimate(
        value=np.log(perturbed / control),
        variance=variances.perturbed / perturbed**2 + variances.control / control**2,
        on_boundary=np.minimum(means.perturbed, means.control) < least,
        rate=1 / perturbed,
    )


def _share_explained(contrasts: Contrasts, carriers: _Carriers, values: Floats, mean: Floats) -> Floats:
    """The share of a yes-or-no outcome's variance that the design accounts for, among cells like the carriers."""
    controls = np.arange(contrasts.n_controls)
    # A cell's size follows from its type, so the odds are not those among cells of one size.
    without_size = contrasts.regression(values[controls], controls, used=contrasts.plan.by_depth == 0)
    fitted = contrasts.explained(without_size)
    expected = carriers.mean(fitted)
    covariance = carriers.mean(values * fitted) - mean * expected
    return covariance / np.maximum(expected * (1 - expected), 1e-9)


def _log_odds(shares: _Sides, sizes: _Sides, explained: Floats) -> _Estimate:
    """Mantel and Haenszel's ratio, in which half a cell stands in for none.

    Within strata, each of the two cross products is less by the variance that is `explained` by the strata.
    """

    def off_the_boundary(share: Floats, size: Floats) -> tuple[Floats, Marks]:
        half_a_cell = 0.5 / (size + 1)
        is_empty = np.minimum(share, 1 - share) < half_a_cell / 2
        return np.clip(share, half_a_cell, 1 - half_a_cell), is_empty

    perturbed, perturbed_is_empty = off_the_boundary(shares.perturbed, sizes.perturbed)
    control, control_is_empty = off_the_boundary(shares.control, sizes.control)
    gained = perturbed * (1 - control)
    lost = control * (1 - perturbed)
    between_strata = np.minimum(explained * control * (1 - control), 0.9 * np.minimum(gained, lost))
    share_within = np.sqrt((gained - between_strata) * (lost - between_strata) / (gained * lost))
    woolf_variance = 1 / (sizes.perturbed * perturbed * (1 - perturbed)) + 1 / (sizes.control * control * (1 - control))
    return _Estimate(
        value=np.log((gained - between_strata) / (lost - between_strata)),
        variance=woolf_variance / share_within,
        on_boundary=perturbed_is_empty | control_is_empty,
        rate=1 / np.maximum(shares.perturbed * (1 - shares.perturbed), 0.01),
    )


def _on_its_scale(scales: Array, estimates: dict[str, _Estimate]) -> _Estimate:
    """For each outcome, the one of the `estimates` that its scale names."""
    is_on_scale = [scales == scale for scale in estimates]
    return _Estimate._make(np.select(is_on_scale, field, False) for field in zip(*estimates.values(), strict=True))


def _with_interval(estimate: _Estimate, freedom: Floats, alpha: float) -> Fields:
    """An estimate on the boundary has an interval that is open on that side."""
    value = estimate.value
    std_error = np.sqrt(estimate.variance)
    half_width = -stdtrit(freedom, alpha / 2) * std_error
    return {
        "estimate": value,
        "std_error": std_error,
        "ci_low": np.where(estimate.on_boundary & (value < 0), -np.inf, value - half_width),
        "ci_high": np.where(estimate.on_boundary & (value > 0), np.inf, value + half_width),
    }


def _finding(fields: Fields) -> Finding:
    return Finding(*(fields[name] for name in Finding._fields))


def _with_statuses(contrasts: Contrasts, fields: Fields, on_boundary: Marks, is_uninformative: Marks) -> Fields:
    """Add each target's sizes and the statuses, and blank the pairs that have no estimate."""
    targets = contrasts.plan.targets
    status = np.select([is_uninformative, on_boundary], [Status.UNINFORMATIVE, Status.BOUNDARY], Status.OK)
    status = np.where(targets.status[:, None] == Status.OK, status, targets.status[:, None])
    fields = {name: np.where(status <= Status.BOUNDARY, values, np.nan) for name, values in fields.items()}
    fields["n_perturbed"] = np.broadcast_to(targets.n_perturbed[:, None], status.shape)
    fields["n_cells"] = np.broadcast_to(targets.n_cells[:, None], status.shape)
    return fields | {"status": status}


def fit_phenotypes(contrasts: Contrasts, values: Floats, scales: Array, alpha: float, shift_noise: float) -> Fields:
    """Each field as targets × outcomes, given the plan's cells × outcomes.

    An outcome that is measured against the depth shares the error of its target's shift in depth, which `shift_noise`
    gives for one cell. For a large gene set, whose own noise averages out, that is much of the whole error.
    """
    plan = contrasts.plan
    members = np.arange(contrasts.n_members)
    overall_mean = values[members].mean(axis=0)
    coefficients = contrasts.regression(values[members], members)
    residuals = values - contrasts.explained(coefficients)
    residual_variance = residuals[members].var(axis=0)
    score = contrasts.scores(values - overall_mean)
    if plan.population.keeps_terms:
        score -= OtherTargets(contrasts).share_of(residuals, residual_variance)

    # The two means, and the numbers of equally weighted cells that would give them as precisely.
    information = contrasts.total(contrasts.weight * contrasts.candidates.chance)[:, None]
    difference = score / information
    carriers = _Carriers(contrasts)
    observed_mean = carriers.mean(values)
    control_mean = observed_mean - difference * carriers.purity
    means = _Sides(perturbed=control_mean + difference, control=control_mean)
    sizes = _Sides(
        perturbed=information**2 / contrasts.total(contrasts.weight**2)[:, None],
        control=information**2 / (contrasts.control_power(2)[:, None] + 1e-100),
    )
    fall = np.where(scales == RATIO, np.clip(means.perturbed / (means.control + 1e-100), _DEEPEST_BELIEVED, 1), 1)
    of_one_cell = _cell_variances(contrasts, residuals, sizes, fall)
    of_shift = (means.perturbed * shift_noise) ** 2 / sizes.perturbed
    variances = _Sides(
        perturbed=of_one_cell.perturbed / sizes.perturbed + of_shift, control=of_one_cell.control / sizes.control
    )

    least_mean = overall_mean / _LARGEST_FALL
    never = np.zeros(difference.shape, bool)
    on_each_scale = {
        DIFFERENCE: _Estimate(difference, variances.total, on_boundary=never, rate=np.ones(difference.shape)),
        RATIO: _log_ratio(means, variances, least_mean),
        ODDS: _log_odds(means, sizes, _share_explained(contrasts, carriers, values, observed_mean)),
    }
    estimate = _on_its_scale(scales, on_each_scale)
    is_share = scales == ODDS
    fields = _with_interval(estimate, np.where(is_share, _NORMAL_FREEDOM, _welch_freedom(variances, sizes)), alpha)
    unit = np.where(is_share, 1, np.sqrt(residual_variance))
    fields["z"] = _test(contrasts, residuals / unit, score / unit, is_share)
    # The test is of no effect, under which both sides are like the controls.
    without_shift = of_one_cell.control * (1 + sizes.perturbed / sizes.control) + 1e-100
    fields["z"] /= np.sqrt(1 + (means.control * shift_noise) ** 2 / without_shift)
    # A side without any of the outcome has no variance to make an interval from, and the test knows better.
    quantile = -ndtri(alpha / 2)
    followed = follow_the_test(_finding(fields), quantile)
    fields["ci_low"] = np.where(estimate.on_boundary, followed.ci_low, fields["ci_low"])
    fields["ci_high"] = np.where(estimate.on_boundary, followed.ci_high, fields["ci_high"])
    is_flat = residual_variance <= 1e-12 * values[members].var(axis=0) + 1e-24 * least_mean**2
    is_uninformative = is_flat | ~np.isfinite(fields["z"] + estimate.value)

    # A target that changes its cells' size leaves doubt about what the slope on depth should take out.
    slope_on_depth = plan.by_depth @ coefficients[contrasts.batches.shape[1] :]
    fields |= either_reading(
        _finding(fields),
        null_error=estimate.rate * np.sqrt(variances.total),
        slope=slope_on_depth * estimate.rate,
        shift=plan.size_shifts[:, None],
        shift_error=plan.size_errors[:, None],
        quantile=quantile,
    )._asdict()
    fields["mean_perturbed"] = means.perturbed
    fields["mean_control"] = means.control
    fields["standardised"] = difference / np.sqrt(of_one_cell.control)
    return _with_statuses(contrasts, fields, estimate.on_boundary, is_uninformative)


def allow_for_scatter(fields: Fields, witnesses: Witnesses, alpha: float) -> Fields:
    """The targets' rows, with errors that follow those of the control guides."""
    if witnesses.is_control.any():
        information = fields["n_perturbed"] * (1 - fields["n_perturbed"] / fields["n_cells"])
        excess = witnesses.exposure[:, None] * information
        z, on_error, on_interval = outcome_by_outcome(
            fields["z"], excess, witnesses.is_control, witnesses.is_expected, alpha
        )
        fields = fields | {"z": z, "std_error": fields["std_error"] * on_error}
        for end in ("ci_low", "ci_high"):
            fields[end] = fields["estimate"] + on_interval * (fields[end] - fields["estimate"])
    return {name: values[~witnesses.is_control] for name, values in fields.items()}
