"""Step 2: each gene's own fit, a negative binomial regression on the batches and the covariates.

The levels and slopes solve Σr = 0 in each batch and Σrx = 0, and α makes Σr² what the model says it should be. The fit
knows nothing of the targets, with one exception. A strong target, which plainly moves the gene, gets a fold change of
its own, called its term. Otherwise it would distort the fit that all other targets are judged by.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._statistics import _rules as rules
from ..._types import Floats, Indices, Marks

#: A count this many standard deviations above its mean says no more about the gene. At half as many, it says no more
#: about its cell's guides. The test, and a sure carrier's part in the estimate, take every count as it is.
WILD = 6.0
#: The most steps of scoring, and the most rounds of the search for strong targets.
MAX_ROUNDS = 20
#: Where the search for α starts.
FIRST_DISPERSION = 0.15

MIN_DISPERSION = 1e-6
#: Scoring ends with a step whose squared length, in standard errors, is below this.
SMALL_STEP = 0.1
#: After so many steps, those of α are halved. A rare gene's α is barely determined, and would circle.
FULL_STEPS = 6
#: A target with this share of the gene's weight is large.
LARGE_TARGET = 0.15
#: A change in a term moves the gene's fit if its deviance, times the target's share of the cells, is above this.
MOVES_THE_FIT = 0.02


class Cells(NamedTuple):
    depth: Floats
    batch: Indices
    #: Cells × columns, centred.
    covariates: Floats


class GeneFit(NamedTuple):
    #: Genes × batches.
    levels: Floats
    #: Genes × columns.
    slopes: Floats
    #: α for each gene.
    dispersion: Floats


class NullSums(NamedTuple):
    """All that a fit needs of the cells. Each field has genes first, and x is a cell's covariates."""

    #: Σk, Σw, Σw² and Σwx in each batch.
    seen: Floats
    weight: Floats
    weight_square: Floats
    location: Floats
    #: Σr², Σrx and Σwxx' over all cells.
    square: Floats
    slope_score: Floats
    slope_information: Floats


def means(cells: Cells, fit: GeneFit) -> Floats:
    """μ, as genes × cells."""
    return cells.depth * fit.levels[:, cells.batch] * np.exp(fit.slopes @ cells.covariates.T)


def ceiling(mean: Floats, dispersion: Floats, reach: float = WILD) -> Floats:
    """The largest count that is believed to say something about anything but itself."""
    deviation = np.sqrt(mean * (1 + dispersion * mean))
    return mean + reach * (deviation + 0.5)


def weighted(counts: Floats, mean: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
    """k and w: the counts and their means, each times the precision 1 / (1 + αμ)."""
    precision = 1 / (1 + dispersion * mean)
    return counts * precision, mean * precision


def _tamed(counts: Floats, mean: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
    """k and w, once wild counts are cut down to the ceiling. `counts` and `mean` are genes × cells."""
    dispersion = dispersion[:, None]
    return weighted(np.minimum(counts, ceiling(mean, dispersion)), mean, dispersion)


def null_sums(counts: Floats, cells: Cells, fit: GeneFit, terms: Floats) -> NullSums:
    """`terms` is the product of the fold changes of a cell's strong targets. It and `counts` are genes × cells."""
    weighted_count, weighted_mean = _tamed(counts, means(cells, fit) * terms, fit.dispersion)
    residual = weighted_count - weighted_mean
    in_batch = np.eye(fit.levels.shape[1])[cells.batch]
    covariates = cells.covariates
    return NullSums(
        seen=weighted_count @ in_batch,
        weight=weighted_mean @ in_batch,
        weight_square=weighted_mean**2 @ in_batch,
        location=np.einsum("gi,ib,ij->gbj", weighted_mean, in_batch, covariates),
        square=(residual**2).sum(axis=1),
        slope_score=residual @ covariates,
        slope_information=np.einsum("gi,ij,il->gjl", weighted_mean, covariates, covariates),
    )


def slope_information(sums: NullSums, ridge: Floats) -> Floats:
    """The information on the slopes once each batch has its level: Σwxx' − Σ_batches (Σwx)(Σwx)' / Σw + ridge."""
    centres = sums.location / (sums.weight[..., None] + 1e-30)
    between_batches = np.swapaxes(centres, 1, 2) @ sums.location
    return sums.slope_information - between_batches + np.diag(ridge)


def free_dispersion(fit: GeneFit, sums: NullSums) -> Floats:
    """The α at which Σr² is what the model says, by one step of Newton's method from that of the `fit`.

    Under the model r has the variance w, and each unit more of α adds w² to that. The sums were taken before each
    batch's level had settled, so the misfit of those levels is not held against α.
    """
    level_ratio = (sums.seen + 0.5) / (sums.weight + 0.5)
    variance = sums.seen + fit.dispersion[:, None] * level_ratio * (level_ratio - 1) * sums.weight_square
    leverage = sums.weight_square / (sums.weight**2 + 1e-100)
    expected_square = variance + leverage * ((sums.seen - sums.weight) ** 2 - variance)
    excess = sums.square - expected_square.sum(axis=1)
    per_unit = (level_ratio**2 * sums.weight_square).sum(axis=1)
    # Each slope that is fitted takes a degree of freedom from the residuals.
    taken_by_slopes = fit.slopes.shape[1] / (sums.seen.sum(axis=1) + 0.5)
    return np.maximum(fit.dispersion + excess / (per_unit + 1e-100) + taken_by_slopes, MIN_DISPERSION)


class _Step(NamedTuple):
    """Where one step of scoring leads."""

    levels: Floats
    slopes: Floats
    #: The step's squared length, in standard errors.
    length: Floats
    #: Σw over all cells, with the prior's.
    weight: Floats


def _scoring_step(fit: GeneFit, sums: NullSums, ridge: Floats) -> _Step:
    """Half a UMI draws each batch's level toward the level of all cells, and a ridge draws each slope toward 0."""
    common_level = (sums.seen.sum(axis=1) + 0.5) / (sums.weight / fit.levels).sum(axis=1)
    # The half UMI counts as a cell with α = 1 would, so a batch that truly differs is not held back.
    prior_mean = 0.5 * fit.levels / common_level[:, None]
    seen = sums.seen + 0.5 / (1 + prior_mean)
    weight = sums.weight + prior_mean / (1 + prior_mean)
    level_ratio = seen / weight

    taken_by_levels = ((level_ratio - 1)[:, None] @ sums.location)[:, 0]
    score = sums.slope_score - ridge * fit.slopes - taken_by_levels
    information = slope_information(sums._replace(weight=weight), ridge)
    slope_step = np.linalg.solve(information, score[..., None])[..., 0]
    # The information grows as the levels rise.
    growth = (level_ratio**2 * weight).sum(axis=1) / (level_ratio * weight).sum(axis=1)
    slope_step /= np.maximum(growth, 1)[:, None]
    # No slope moves by more than 1.
    slope_step /= np.abs(slope_step).max(axis=1, initial=1, keepdims=True)

    # The slopes turn about each batch's centre, which leaves its total where the level has put it.
    centres = sums.location / weight[..., None]
    rise_at_centres = (centres @ slope_step[..., None])[..., 0]
    return _Step(
        levels=fit.levels * level_ratio * np.exp(-rise_at_centres),
        slopes=fit.slopes + slope_step,
        length=((level_ratio - 1) ** 2 * weight).sum(axis=1) + (slope_step * score).sum(axis=1),
        weight=weight.sum(axis=1),
    )


def fit_null(
    sums_at: Callable[[GeneFit, Marks], NullSums],
    fit: GeneFit,
    ridge: Floats,
    fits_dispersion: bool,
    active: Marks,
    max_steps: int = MAX_ROUNDS,
) -> GeneFit:
    """Improve the fit of the `active` genes by Fisher's scoring. Each gene stops when its own steps have become small.

    `sums_at` gives the `null_sums` at a fit, and need only do so for the genes that are marked.
    """
    for n_steps in range(max_steps):
        sums = sums_at(fit, active)
        step = _scoring_step(fit, sums, ridge)
        dispersion_step = np.zeros(len(active))
        if fits_dispersion:
            dispersion_step = np.minimum(free_dispersion(fit, sums), rules.MAX_DISPERSION) - fit.dispersion
        if n_steps >= FULL_STEPS:
            dispersion_step *= 0.5
        fit = GeneFit(
            levels=np.where(active[:, None], step.levels, fit.levels),
            slopes=np.where(active[:, None], step.slopes, fit.slopes),
            dispersion=fit.dispersion + np.where(active, dispersion_step, 0),
        )
        # A step in α that changes the variance by a tenth counts as one standard error.
        dispersion_length = (10 * dispersion_step * sums.weight_square.sum(axis=1) / step.weight) ** 2
        active = active & (step.length + dispersion_length > SMALL_STEP)
        if not active.any():
            break
    return fit


def update_strong(counts: Floats, mean: Floats, dispersion: Floats, carriers: list[Indices], folds: Floats) -> Floats:
    """Move each term to where its carriers have Σk = Σw, and `mean` with it, in place.

    `folds` is genes × targets, with 1 for a target that has no term. Targets may share cells, so they take two turns.
    The result has three sums over each target's carriers, as genes × targets: Σk, Σw, and Σr² about their own mean.
    """

    def sums_over(cells: Indices) -> Floats:
        weighted_count, weighted_mean = _tamed(counts[:, cells], mean[:, cells], dispersion)
        square = len(cells) * (weighted_count - weighted_mean).var(axis=1)
        return np.array([weighted_count.sum(axis=1), weighted_mean.sum(axis=1), square])

    for _turn in range(2):
        for target, cells in enumerate(carriers):
            seen, expected, _ = sums_over(cells)
            step = np.where(folds[:, target] != 1, (seen + 0.5) / (expected + 0.5), 1)
            folds[:, target] *= step
            mean[:, cells] *= step[:, None]
    return np.stack([sums_over(cells) for cells in carriers], axis=2)


def choose_strong(before: Floats, folds: Floats, sums: Floats, null: NullSums, shares: Floats) -> tuple[Floats, Marks]:
    """The terms for the next round, and the genes that need such a round.

    `update_strong` has moved the terms from `before` to `folds`, and has given the `sums`. `shares` are the targets'
    cells in the fit, over all cells. The last target stands for the cells that have none.

    A strong target makes the others look changed too, until it is fitted. So the largest misfits are mended first, and
    all targets are measured against the cells without a term.
    """
    seen, expected, square = sums
    seen = seen + 0.5
    expected = expected + 0.5
    total_weight = null.weight.sum(axis=1, keepdims=True)
    variance = np.maximum(null.square[:, None] / total_weight, 1)
    # By the carriers' own variance, a burst in a few cells is no strong effect.
    variance = np.maximum(variance, square / np.maximum(seen, expected))

    def deviance(fold: Floats) -> Floats:
        """Of a Poisson count that is `fold` times its mean, over the variance."""
        return 2 * seen * (np.log(fold) - 1 + 1 / fold) / variance

    def without_terms(values: Floats) -> Floats:
        return np.where(has_term, 0, values).sum(axis=1, keepdims=True)

    has_term = folds != 1
    level_of_rest = without_terms(seen) / without_terms(expected)
    wanted = folds * seen / (expected * level_of_rest)
    wanted[:, -1] = 1
    is_strong = deviance(wanted) > rules.STRONG**2

    misfit = deviance(wanted / before)
    worst = misfit.argmax(axis=1)[:, None]
    # A target with much of the weight goes alone. All others would seem changed, and none be left to measure against.
    goes_alone = np.take_along_axis(expected, worst, axis=1) > LARGE_TARGET * total_weight
    is_among_worst = misfit >= np.take_along_axis(misfit, worst, axis=1) / np.where(goes_alone, 1, 4)
    gets_term = is_strong & (has_term | is_among_worst)

    waits_for_term = is_strong & ~gets_term
    moves_the_fit = (has_term | gets_term) & (misfit * shares > MOVES_THE_FIT)
    loses_term = has_term & ~is_strong
    return np.where(gets_term, wanted, 1.0), (waits_for_term | moves_the_fit | loses_term).any(axis=1)


def ridge_of(cells: Cells) -> Floats:
    """The information of ten UMIs, which settles a rare gene's slopes and leaves the others' alone."""
    return 10 * cells.covariates.var(axis=0) + 0.01


def first_fit(totals: Floats, cells: Cells, n_batches: int, dispersion: float) -> GeneFit:
    """One level for all batches, from each gene's total UMIs, and no slopes."""
    level = (totals[:, None] + 0.5) / cells.depth.sum()
    return GeneFit(
        levels=np.repeat(level, n_batches, axis=1),
        slopes=np.zeros((len(totals), cells.covariates.shape[1])),
        dispersion=np.full(len(totals), dispersion),
    )


def fit_gene(counts: Floats, cells: Cells, carriers: list[Indices]) -> tuple[GeneFit, Floats, NullSums]:
    """The whole step for one gene, whose counts are a matrix with one row: its fit, each target's term, and its sums.

    The regression and the terms are fitted in turn, until the terms have settled.
    """
    fit = first_fit(counts.sum(axis=1), cells, cells.batch.max() + 1, FIRST_DISPERSION)
    folds: Floats = np.ones((1, len(carriers)))
    shares = np.array([len(its_cells) for its_cells in carriers]) / counts.size
    history: list[NullSums] = []

    def sums_at(fit: GeneFit, _: Marks) -> NullSums:
        history.append(null_sums(counts, cells, fit, terms))
        return history[-1]

    for _ in range(MAX_ROUNDS):
        terms = np.ones(counts.shape)
        for its_cells, fold in zip(carriers, folds[0], strict=True):
            terms[:, its_cells] *= fold
        fit = fit_null(sums_at, fit, ridge_of(cells), fits_dispersion=True, active=np.ones(1, bool))
        moved = folds.copy()
        sums = update_strong(counts, means(cells, fit) * terms, fit.dispersion, carriers, moved)
        folds, is_unsettled = choose_strong(folds, moved, sums, history[-1], shares)
        if not is_unsettled.any():
            break
    return fit, folds[0], history[-1]
