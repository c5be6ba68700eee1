"""The default estimator in plain NumPy.

A gene's count y in a cell has the mean μ = depth × level[batch] × exp(covariates · slopes), times a fold change if the
cell carries the target, and the variance μ + αμ². Everything below is a sum over cells of

    k = y / (1 + αμ)    the count, weighted by its precision
    w = μ / (1 + αμ)    the same for the mean
    r = k − w           the residual

A gene is fitted once, by `fit_gene`. For each target, `pair_sums` then gives what `test` and `interval` need.

`null_sums`, `update_strong` and `pair_sums` visit cells. `_effects` has compiled versions of them, and the tests hold
those to these. All other functions take sums, for any number of genes or pairs at once, and are used as they stand.
Those marked `@leaf` run on arrays when Python calls them, and are compiled when a kernel does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, ndtri_exp

from .._runtime._jit import leaf
from .._statistics import _rules as rules
from .._statistics._saddlepoint import Pool, tail_score
from .._types import Floats, Indices, Marks, Values

#: A count this many standard deviations above its mean says no more about the gene. At half as many, it says no more
#: about its cell's guides. The test, and a sure carrier's part in the estimate, take every count as it is.
WILD = 6.0
#: A gene this many errors from a target's common shift has no say in it.
OUTLYING_GENE = 3.5
#: How far, as a log, that shift may plausibly lie from the one of the genes that the matrix lacks.
NEAR_THE_REST = 0.25
#: No gene is taken to be unchanged more exactly than this. One that was would rule the shift or miss it by a hair.
NEVER_EXACT = 0.01
#: A target's cells are larger or smaller by its own doing only beyond this many errors.
CHANCE_SIZE = 2.0
MAX_ROUNDS = 20

# -- Depth: a weighted sum of a cell's genes, times the shift that most genes share in the cells of its targets.


def gene_weights(means: Floats, factorial_moments: Floats) -> Floats:
    """1 / (1 + αμ), given each gene's mean of y, and of y(y − 1) over the cell's relative depth.

    A gene that dominates the row sums looks steadier than it is, so none counts as steadier than the median.
    """
    dispersion = factorial_moments / np.maximum(means, 1e-100) ** 2 - 1
    best = np.argsort(-means, kind="stable")[: max(np.count_nonzero(means >= 1), np.count_nonzero(means) // 10, 10)]
    return np.maximum(1 / (1 + np.maximum(dispersion, max(np.median(dispersion[best]), 0.01)) * means), 1e-6)


def common_shift(folds: Floats, errors: Floats, powers: Floats, unseen: float) -> Floats:
    """The log factor on each target's depth that explains most of its fold changes: Tukey's biweight, from the median.

    `folds` is targets × genes, and a gene's mean goes with the depth to its own power. The last column stands for the
    genes that the matrix lacks, which have the share `unseen` of the UMIs. The more they have, the less a gene that
    disagrees with them counts toward the start: it may have been kept because it responds.
    """
    known, powers = np.isfinite(folds + errors), np.maximum(powers, 0.1)
    folds, errors = np.where(known, folds, 1.0), np.where(known, np.hypot(errors, NEVER_EXACT), 1e6)
    logs = np.log(folds + errors**2 / 6 * known) / powers
    votes = np.exp(-0.5 * ((logs - logs[:, -1:]) * unseen / NEAR_THE_REST) ** 2)
    votes *= (powers / np.maximum(errors, 0.2)) ** 2
    votes[:, -1] *= unseen * folds.shape[1] / 10
    order = np.argsort(logs, axis=1, kind="stable")
    below, rows = np.take_along_axis(votes, order, 1).cumsum(axis=1), np.arange(len(folds))
    shift = logs[rows, order[rows, (below < below[:, -1:] / 2).sum(axis=1)]]
    for _ in range(6):
        ratios = folds * np.exp(-powers * shift[:, None])
        # Square roots make small counts' residuals symmetric.
        squares = (2 * (np.sqrt(ratios + errors**2 / 8) - 1) / errors) ** 2
        weights = powers * np.maximum(1 - squares / OUTLYING_GENE**2, 0) ** 2 / errors**2
        # One more gene, unchanged and with an error of 1, holds a target that has no usable ones.
        shift += ((weights * (ratios - 1)).sum(axis=1) - shift) / ((weights * powers).sum(axis=1) + 1)
    return shift


def shift_and_slope(
    folds: Floats, errors: Floats, slopes: Floats, unseen: float, size_shifts: Floats
) -> tuple[Floats, float]:
    """The `common_shift` of each target, and the slope on depth of the genes that it follows.

    The genes' `slopes` do not act on a change in size that is the target's own. If they did, the common shift would be
    another, and the gap between the two is that usual slope times the change.
    """
    is_own = np.abs(size_shifts) > NEVER_EXACT
    shifts = common_shift(folds, errors, 1 + np.where(is_own[:, None], 0, slopes), unseen)
    if not is_own.any():
        return shifts, 0.0
    sizes = size_shifts[is_own]
    otherwise = common_shift(folds[is_own] * np.exp(-slopes * sizes[:, None]), errors[is_own], 1 + slopes, unseen)
    return shifts, float(sizes @ (shifts[is_own] - otherwise) / (sizes @ sizes))


def beyond_chance(shifts: Floats, errors: Floats) -> Floats:
    """What a target owns of its shift in log depth: none of a small one, and nearly all of a clear one."""
    return shifts * np.maximum(1 - (CHANCE_SIZE * errors) ** 2 / (shifts**2 + 1e-100), 0)


# -- The gene's own fit. It knows nothing of the labels, apart from a term for each target that plainly moves the gene.


class Cells(NamedTuple):
    depth: Floats
    batch: Indices
    #: Cells × columns, centred.
    covariates: Floats


class GeneFit(NamedTuple):
    """Genes × batches, genes × columns, and α for each gene."""

    levels: Floats
    slopes: Floats
    dispersion: Floats


class NullSums(NamedTuple):
    """With genes first. By batch: Σk, Σw, Σw² and Σwx. Over all cells: Σr², Σrx and Σwxx'."""

    seen: Floats
    weight: Floats
    weight_square: Floats
    location: Floats
    square: Floats
    slope_score: Floats
    slope_information: Floats


def means(cells: Cells, fit: GeneFit) -> Floats:
    """Genes × cells."""
    return cells.depth * fit.levels[:, cells.batch] * np.exp(fit.slopes @ cells.covariates.T)


def ceiling(mean: Floats, dispersion: Floats, reach: float = WILD) -> Floats:
    """The most that a count is believed to say about anything but itself."""
    return mean + reach * (np.sqrt(mean * (1 + dispersion * mean)) + 0.5)


def null_sums(y: Floats, cells: Cells, fit: GeneFit, strong: Floats) -> NullSums:
    """`y` and `strong`, the product of the strong targets' fold changes, are genes × cells."""
    mean, dispersion, x = means(cells, fit) * strong, fit.dispersion[:, None], cells.covariates
    k, w = np.array([np.minimum(y, ceiling(mean, dispersion)), mean]) / (1 + dispersion * mean)
    batches = np.eye(fit.levels.shape[1])[cells.batch]
    location, information = (np.einsum("gi,ia,ib->gab", w, own, x) for own in (batches, x))
    return NullSums(k @ batches, w @ batches, w**2 @ batches, location, ((k - w) ** 2).sum(1), (k - w) @ x, information)


def slope_information(sums: NullSums, ridge: Floats) -> Floats:
    """Once each batch has its own level."""
    between = np.swapaxes(sums.location / (sums.weight[..., None] + 1e-30), 1, 2) @ sums.location
    return sums.slope_information - between + np.diag(ridge)


def free_dispersion(fit: GeneFit, sums: NullSums) -> Floats:
    """The α at which Σr² is what the model says, once each batch has its level, less what the fit takes from it."""
    seen, ratio = sums.seen, (sums.seen + 0.5) / (sums.weight + 0.5)
    leverage, precision = sums.weight_square / (sums.weight**2 + 1e-100), (ratio**2 * sums.weight_square).sum(axis=1)
    variance = seen + fit.dispersion[:, None] * ratio * (ratio - 1) * sums.weight_square
    misfit = sums.square - (variance + leverage * ((seen - sums.weight) ** 2 - variance)).sum(axis=1)
    return np.maximum(
        fit.dispersion + misfit / (precision + 1e-100) + fit.slopes.shape[1] / (seen.sum(axis=1) + 0.5), 1e-6
    )


def fit_null(
    sums_at: Callable[[GeneFit, Marks], NullSums],
    fit: GeneFit,
    ridge: Floats,
    free: bool,
    active: Marks,
    most: int = MAX_ROUNDS,
) -> GeneFit:
    """Scoring, for the `active` genes. Half a UMI draws each level toward all levels, and a ridge each slope to 0."""
    for n_steps in range(most):
        sums = sums_at(fit, active)
        common = (sums.seen.sum(axis=1) + 0.5) / (sums.weight / fit.levels).sum(axis=1)
        # It counts as a cell with α = 1 would, so a batch that truly differs is not held back.
        prior = 0.5 * fit.levels / common[:, None]
        weight = sums.weight + prior / (1 + prior)
        ratio, centres = (sums.seen + 0.5 / (1 + prior)) / weight, sums.location / weight[..., None]
        score = sums.slope_score - ridge * fit.slopes - ((ratio - 1)[:, None] @ sums.location)[:, 0]
        step = np.linalg.solve(slope_information(sums._replace(weight=weight), ridge), score[..., None])[..., 0]
        # The information grows as the levels rise.
        step /= np.maximum((ratio**2 * weight).sum(axis=1) / (ratio * weight).sum(axis=1), 1)[:, None]
        step /= np.abs(step).max(axis=1, initial=1, keepdims=True)
        change = np.minimum(free_dispersion(fit, sums), rules.MAX_DISPERSION) - fit.dispersion if free else 0 * common
        # A rare gene's α is barely determined, and would circle.
        change *= 1 if n_steps < 6 else 0.5
        moved = fit.levels * ratio * np.exp(-(centres @ step[..., None])[..., 0]), fit.slopes + step
        levels, slopes = (np.where(active[:, None], new, old) for new, old in zip(moved, fit, strict=False))
        fit = GeneFit(levels, slopes, fit.dispersion + np.where(active, change, 0))
        distance = ((ratio - 1) ** 2 * weight).sum(axis=1) + (step * score).sum(axis=1)
        active = active & (distance + (10 * change * sums.weight_square.sum(axis=1) / weight.sum(axis=1)) ** 2 > 0.1)
        if not active.any():
            break
    return fit


def update_strong(y: Floats, mean: Floats, dispersion: Floats, carriers: list[Indices], folds: Floats) -> Floats:
    """Move each of the genes × targets `folds` that is not 1 in turn, twice, and `mean` with it.

    Gives every target's Σk, Σw, and Σr² about its own mean.
    """

    def sums(cells: Indices) -> Floats:
        own, alpha = mean[:, cells], dispersion[:, None]
        k, w = np.array([np.minimum(y[:, cells], ceiling(own, alpha)), own]) / (1 + alpha * own)
        return np.array([k.sum(axis=1), w.sum(axis=1), len(cells) * (k - w).var(axis=1)])

    for target, cells in 2 * list(enumerate(carriers)):
        seen, expected, _ = sums(cells)
        step = np.where(folds[:, target] != 1, (seen + 0.5) / (expected + 0.5), 1)
        folds[:, target] *= step
        mean[:, cells] *= step[:, None]
    return np.stack([sums(cells) for cells in carriers], axis=2)


def choose_strong(before: Floats, folds: Floats, sums: Floats, null: NullSums, shares: Floats) -> tuple[Floats, Marks]:
    """After `update_strong`: the next round's folds, and the genes that need one.

    `shares` are the targets' cells in the fit, over all cells.

    A strong target makes the others look changed too, until it is fitted. So the largest misfits are mended first, and
    all are measured against the cells without a term. The last target stands for the cells that have none.
    """
    seen, expected, square = sums[0] + 0.5, sums[1] + 0.5, sums[2]
    # By the carriers' own variance, a burst in a few cells is no strong effect.
    variance = np.maximum(null.square / null.weight.sum(axis=1), 1)[:, None]
    variance = np.maximum(variance, square / np.maximum(seen, expected))
    has_term = folds != 1
    rest = (seen * ~has_term).sum(axis=1, keepdims=True) / (expected * ~has_term).sum(axis=1, keepdims=True)
    wanted = folds * seen / (expected * rest)
    wanted[:, -1] = 1
    deviance, misfit = (2 * seen * (np.log(ratio) - 1 + 1 / ratio) / variance for ratio in (wanted, wanted / before))
    is_strong = deviance > rules.STRONG**2
    top = misfit.argmax(axis=1)[:, None]
    # A target with much of the weight goes alone. All others would seem changed, and none be left to measure against.
    is_large = np.take_along_axis(expected, top, 1) > 0.15 * null.weight.sum(axis=1, keepdims=True)
    gets_term = is_strong & (has_term | (misfit >= np.take_along_axis(misfit, top, 1) / np.where(is_large, 1, 4)))
    # Another round is needed if a target waits for its term, or if the terms have moved enough to move the fit.
    unsettled = (is_strong & ~gets_term) | ((has_term | gets_term) & (misfit * shares > 0.02)) | (has_term & ~is_strong)
    return np.where(gets_term, wanted, 1.0), unsettled.any(axis=1)


def ridge_of(cells: Cells) -> Floats:
    """Ten UMIs' worth, which settles a rare gene's slopes and leaves the others' alone."""
    return 10 * cells.covariates.var(axis=0) + 0.01


def first_fit(totals: Floats, cells: Cells, n_batches: int, dispersion: float) -> GeneFit:
    levels = np.repeat((totals[:, None] + 0.5) / cells.depth.sum(), n_batches, axis=1)
    return GeneFit(levels, np.zeros((len(totals), cells.covariates.shape[1])), np.full(len(totals), dispersion))


def fit_gene(y: Floats, cells: Cells, carriers: list[Indices]) -> tuple[GeneFit, Floats, NullSums]:
    """One gene, as a row of counts: its fit, each target's term, and its sums."""
    fit, ridge = first_fit(y.sum(axis=1), cells, cells.batch.max() + 1, 0.15), ridge_of(cells)
    folds: Floats = np.ones((1, len(carriers)))
    found: list[NullSums] = []

    def sums_at(at: GeneFit, _: Marks) -> NullSums:
        found.append(null_sums(y, cells, at, strong))
        return found[-1]

    for _ in range(MAX_ROUNDS):
        strong, moved = np.ones(y.shape), folds.copy()
        for own, fold in zip(carriers, folds[0], strict=True):
            strong[:, own] *= fold
        fit = fit_null(sums_at, fit, ridge, True, np.ones(1, bool))
        sums = update_strong(y, means(cells, fit) * strong, fit.dispersion, carriers, moved)
        folds, unsettled = choose_strong(folds, moved, sums, found[-1], np.array([*map(len, carriers)]) / y.size)
        if not unsettled.any():
            break
    return fit, folds[0], found[-1]


# -- A pair. The chance t that a cell carries the target comes from the guides. Its propensity π is the least-squares
# fit of t on the design. TargetCells weigh 1 − π and controls π, which gives both the same covariates on average. So a
# fault in the gene's own fit cancels, and the estimate is that of the regression on the design and the target.


class Score(NamedTuple):
    """With e = t − π: Σer, Σew and Σe²w, and then Σew, Σe²w and Σe³w over the candidates whose e is positive."""

    residual: Values
    weight: Values
    square: Values
    own_1: Values
    own_2: Values
    own_3: Values
    #: Σy and Σμ of the cells that are called.
    seen: Values
    expected: Values


class Maximum(NamedTuple):
    """The mixture's maximum: each side's mean over μ, the variance of its log, and its Σr² over the model's."""

    carriers: Values
    controls: Values
    carriers_variance: Values
    controls_variance: Values
    carriers_spread: Values
    controls_spread: Values
    #: The share of the information that doubt about the cells leaves (Louis's formula).
    certainty: Values
    #: αμ / (1 + αμ) in the carriers: 0 for a Poisson count, and near 1 for a large one.
    saturation: Values
    n_perturbed: Values


def edge(weight: Floats) -> Floats:
    """Where the residuals' long tail begins, given the mean of w."""
    return 2 * np.sqrt(weight) + 1.5


def posterior(y: Floats, on: Floats, off: Floats, dispersion: Floats, chance: Floats) -> Floats:
    """A cell's chance of carrying the target once its count is known, given its mean with the effect and without."""
    y, spread = (
        np.minimum(y, ceiling(np.maximum(on, off), dispersion, WILD / 2)),
        np.log1p(dispersion * np.array([on, off])),
    )
    ratio = np.exp(np.clip(y * np.log(on / off) - (y + 1 / dispersion) * (spread[0] - spread[1]), -300, 300))
    return chance * ratio / (chance * ratio + 1 - chance)


def pair_sums(
    y: Floats, mean: Floats, dispersion: Values, far: float, chance: Floats, cells: Cells
) -> tuple[Pool, Score, Maximum]:
    """For one gene in the pair's cells, whose `mean` lacks the target's own term. `far` is the gene's `edge`."""
    design = np.c_[np.eye(cells.batch.max() + 1)[cells.batch], cells.covariates]
    propensity = design @ np.linalg.lstsq(design, chance)[0]
    share = np.bincount(cells.batch, chance)[cells.batch] / np.bincount(cells.batch)[cells.batch]
    (k, w), e, m = np.array([y, mean]) / (1 + dispersion * mean), chance - propensity, share * (1 - share)
    r, own = k - w, np.maximum(e, 0) * (chance > 0)
    powers = [(m * marks) @ r**j for marks in ((r > 0) & (r <= far), r > far) for j in range(4)]
    pool = Pool(m.sum(), m @ w, m @ r, m @ r**2, m @ (y > 0), *powers)
    a, on, off, t = np.maximum(1 - propensity, 0), 1.0, 1.0, chance
    called = a * (chance > 0.5) * a[chance > 0.5].sum() / (a[chance > 0.5] ** 2).sum()
    score = Score(e @ r, e @ w, e**2 @ w, own @ w, own**2 @ w, own**3 @ w, called @ y, called @ mean)

    for _ in range(300):
        # A cell that is in doubt may bring no wild count to the carriers.
        brought = np.where(chance > rules.LIKELY, y, np.minimum(y, ceiling(mean * max(on, off), dispersion, WILD / 2)))
        k1, w1 = np.array([brought, mean * on]) / (1 + dispersion * mean * on)
        # Slopes can make π negative, so they may take only so much from what the batches alone give.
        seen, expected = (max(propensity * (1 - t) @ v, share * (1 - t) @ v / 4) for v in (k, w))
        on, off = (
            max(on * (a * t @ k1) / (a * t @ w1), 1e-12),
            max(seen / expected * (share * (1 - t) @ k > 1e-9), 1e-12),
        )
        t = posterior(y, mean * on, mean * off, dispersion, chance)
    own, other, rest = (a * a * t) @ w1, propensity**2 * (1 - t) @ w * off, m * (1 - t)
    doubt = t * (1 - t) @ (a * (k1 - w1) + propensity * (k - off * w)) ** 2
    solution = Maximum(
        on,
        off,
        own / (a * t @ w1) ** 2,
        other / (off * expected) ** 2,
        a * a * t @ (k1 - w1) ** 2 / own,
        (rest @ r**2 - (rest @ r) ** 2 / rest.sum()) / (rest @ k + 1e-100),
        max(1 - doubt / (own + other), 0.1),
        dispersion * (a * t @ w1**2) / (a * t @ w1),
        t.sum(),
    )
    return pool, score, solution


# -- The test: how often Σ(t − π)r would be as large if carriers and controls were drawn from the same residuals.


@leaf
def expected_cells(pool: Pool, score: Score) -> Values:
    """Minus the log of the chance that no carrier has a UMI: for a rare gene, how many should have one."""
    n_carriers = np.square(score.own_1) / score.own_2 * pool.n / pool.weight
    return -n_carriers * np.log(np.maximum(1 - pool.detected / pool.n, 1e-16))


@leaf
def test(pool: Pool, score: Score, found: Maximum, control_step: Values, leverage: Values) -> Values:
    """The signed normal score. `control_step` is a typical π, and `leverage` what fitting takes from a residual."""
    x = score.residual - score.weight * pool.first / pool.weight
    x = np.where(score.seen > 0, x, np.minimum(x, 0))
    # Doubtful cells make the steps uneven. A fall ends where all of them are empty, and a rise rests on the largest.
    sign, step = np.where(x > 0, 1.0, -1.0), np.where(x > 0, score.own_3 / score.own_2, score.own_2 / score.own_1)
    draws = pool.n / pool.weight / (1 - leverage)
    sizes = (
        score.own_2 / step / step * draws,
        np.maximum(score.square - score.own_2, 0) / np.square(control_step) * draws,
    )
    steps = sign * step, -sign * control_step
    return sign * tail_score(np.abs(x), pool, sizes, steps, step * (1 - found.saturation))


def allow_for_no_umis(z: Floats, expected: Floats) -> None:
    """The test's last step, in place. `expected` is `expected_cells`."""
    # No fall is rarer than having no UMIs at all. The first line only spares work, by a bound on the normal tail.
    at = np.flatnonzero((z < 0) & (expected < z * (0.5 * z - 0.8)))
    at = at[ndtr(z[at]) < 0.5 * np.exp(-expected[at]) + 1e-300]
    z[at] = np.clip(ndtri_exp(-expected[at] - np.log(2)), z[at], 0)
    # Such a pair is tested only because it has a UMI, which its p-value must allow for.
    at = np.flatnonzero(expected < rules.NEXT_TO_NONE)
    z[at] = -np.sign(z[at]) * ndtri(np.minimum(ndtr(-np.abs(z[at])) / -np.expm1(-expected[at]), 0.5))


# -- The estimate and its interval.

#: Which variance the errors follow: the model's, each side's own with the controls' tail in both, or the sandwich.
MODEL, OWN, SANDWICH = range(3)


class Interval(NamedTuple):
    estimate: Values
    std_error: Values
    ci_low: Values
    ci_high: Values
    #: The error over the model's.
    inflation: Values
    #: 1 or 0: whether the interval is skewed as a profile is, and whether one side has no UMIs.
    profiled: Values
    on_boundary: Values


@leaf
def _reach(error: Values, skew: Values) -> Values:
    """How far a profile interval reaches: the likelihood is nearly normal in the fold change to the power `skew`."""
    return np.where(np.abs(skew) < 1e-6, error, np.log(np.maximum(1 + skew * error, 0)) / skew)


@leaf
def interval(score: Score, found: Maximum, leverage: Values, quantile: float, errors: int) -> Interval:
    own, other, n = found.carriers_variance, found.controls_variance, np.maximum(found.n_perturbed, 2)
    own_spread, spread = found.carriers_spread * n / (n - 1), found.controls_spread / (1 - leverage)
    model, reach = own + other, quantile + 0 * n
    profiled = (model > rules.MAX_WALD_ERROR**2 * found.certainty) | (found.n_perturbed < rules.MIN_WALD_CELLS)
    if errors == OWN:
        spread = np.maximum(spread, 1)
        # Few cells seldom show a long tail, so carriers that seem steadier than the model are only half believed.
        own_spread = np.maximum(own_spread, spread + np.minimum(own_spread - 1, 0) / 2)
        # Student's correction, for the part of the variance that rests on the carriers alone.
        reach *= 1 + (quantile**2 + 1) * np.maximum(1 - spread / own_spread, 0) * own / model * (own + 1 / n)
    inflation = 1 + 0 * n if errors == MODEL else np.sqrt((own * own_spread + other * spread) / model)
    # Few UMIs make an error below the model's meaningless.
    inflation = np.where(profiled, np.maximum(inflation, 1), inflation)
    estimate, error = np.log(found.carriers / found.controls), inflation * np.sqrt(model / found.certainty)
    skew = np.where(profiled, ((1 - 2 * found.saturation) * own * own - other * other) / (3 * model * model), 0.0)
    low, high = estimate + _reach(-reach * error, skew), estimate + _reach(reach * error, skew)

    # If one side has no UMIs the maximum is at infinity, and half a UMI stands in for it. The carriers have none too if
    # theirs are all in doubtful cells, and the fit leaves them under a quarter of one.
    down = (score.seen <= 0) | ((own > 4) & (other < own))
    at, sign = down | (other > rules.BOUNDARY_ERROR**2), np.where(down, -1.0, 1.0)
    # UMIs that come in bursts are as easily missed as the bursts are, so they count as that many.
    burst = np.where(down, spread, 1.0) if errors == OWN else 1 + 0 * n
    expected = np.where(down, score.expected * found.controls, found.carriers / found.controls / other) / burst
    noise = np.minimum(np.where(down, other, own) * burst, 10)
    # The interval ends where having none has the chance α. That is 3 UMIs at 95%, and the likelihood alone says 1.9.
    surprise = 0.5 * quantile**2
    if errors == OWN:
        surprise += np.log(np.sqrt(np.pi / 32) * (3 * quantile + np.sqrt(quantile**2 + 8)))
    near = sign * np.log(expected * noise / (np.exp(surprise * noise) - 1))
    square = 4 * expected * expected
    return Interval(
        # The second form takes over where the first would round to 0.
        np.where(at, sign * np.maximum(np.log(1 + square), square / (1 + square)) / 2, estimate),
        np.where(at, 2**0.5, error),
        np.where(down, -np.inf, np.where(at, near, low)),
        np.where(down, near, np.where(at, np.inf, high)),
        np.where(at, 1.0, inflation),
        np.where(at | profiled, 1.0, 0.0),
        np.where(at, 1.0, 0.0),
    )


@leaf
def unmixed(effect: Values, missed: Values, diluted: float) -> tuple[Values, Values]:
    """An effect allowing for cells on the wrong side, by at most a factor of two, and what its error is divided by.

    The share `missed` of the controls carry the target unseen. The share `diluted` of the carriers' UMIs are from the
    guide-free halves of doublets.
    """
    ratio = np.exp(np.minimum(np.maximum(effect, -100), 100))
    own, other = np.maximum(1 - diluted / ratio, 0.5), np.maximum(1 - missed * ratio, 0.5)
    return effect + np.log(own / (1 - diluted) * (1 - missed) / other), own * other


def follow_the_test(estimate: Floats, low: Floats, high: Floats, z: Floats, quantile: float) -> None:
    """Let an interval reach no effect if the test cannot rule that out, in place.

    The test knows the controls' bursts better than an error can. For a normal estimate this changes nothing.
    """
    end = estimate * (np.abs(z) / quantile - 1)
    is_weak = np.abs(z) < 2 * quantile
    np.minimum(low, end, out=low, where=is_weak)
    np.maximum(high, end, out=high, where=is_weak)


def either_reading(
    found: dict[str, Floats], slope: Floats, shift: Floats, shift_error: Floats, quantile: float
) -> None:
    """Let the interval and the test hold whether or not the slope on depth applies to a target's own shift. In place.

    Shrunken cells may have more ambient RNA, as small cells do, or be the same cells with fewer UMIs. The data cannot
    say. The estimate is for the second, and the first would take slope × shift from it. A part of the shift is chance,
    for which the slope no longer corrects, so its error counts too.
    """
    estimate, error, gap = found["estimate"], found["std_error"], -slope * shift
    noise = np.abs(slope) * np.minimum(shift_error, np.abs(shift))
    noisier = np.sqrt(1 + (noise / error) ** 2)
    found["ci_low"][:] = estimate + noisier * (found["ci_low"] - estimate) + np.minimum(gap, 0)
    found["ci_high"][:] = estimate + noisier * (found["ci_high"] - estimate) + np.maximum(gap, 0)
    found["z"] *= np.clip(1 + gap / (estimate + 1e-100), 0, 1) / np.sqrt(1 + (noise / found["null_error"]) ** 2)
    widening = noisier + np.abs(gap) / (2 * quantile * error)
    for name in found.keys() & {"std_error", "inflation"}:
        found[name] *= widening
