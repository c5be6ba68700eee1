"""How much guides differ from each other for no reason to do with their targets.

The cells of one guide may share ancestors, or an off-target effect. A guide then has a level of its own in each gene,
which more cells do not average away. That adds to the variance of a log fold change:

    variance = error² + τ² × exposure

τ² is the variance of one guide's level. The exposure is the sum of the guides' squared shares of their side's cells,
over both sides of the comparison, so it is 1/2 + 1/8 for two even guides against eight.

Some genes are inherited far more than others, and a few control guides say little about any one gene. So τ² is a
gene's α to some power, times one of a few levels. The control guides show how common each level is, and how likely it
is for each gene. A p-value is then the mean of those that the levels would give.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc, log_ndtr, logsumexp, ndtri, ndtri_exp, softmax, stdtr, stdtrit

from .._statistics import _rules as rules
from .._types import Floats, Marks

#: The levels are 0, a quarter of the one that suits most genes, and this many from that one up to the largest seen.
_N_STEPS = 6
#: Where their shares start. EM moves them only as far as the genes clearly differ.
_START = np.array([0.02, 0.02, 1, 0.02, 0.004, 0.001, 0.0003, 0.0001])
#: τ² may be the same for all genes, or a share of their biological variance, or between the two.
_POWERS = (0.0, 0.5, 1.0)
#: Toward what is usual, no z² counts for more than this many times its variance.
_CAP = 12.0
_EM_STEPS = 100
#: The largest level is at least this many times the usual one.
_LEAST_RANGE = 32


def _scale(dispersion: Floats, power: float) -> Floats:
    """What a gene's level is multiplied by to give its τ²."""
    return np.clip(dispersion, 0.01, 2) ** power


class Tests(NamedTuple):
    """Some pairs. The fields broadcast to one shape, and `z` is NaN for a pair without an estimate."""

    z: Floats
    #: The estimate's error if there is no effect.
    error: Floats
    exposure: Floats
    #: The gene's α, or 1 in a family that has none.
    dispersion: Floats

    def excess(self, power: float) -> Floats:
        """What a level of 1 adds to the variance of z."""
        return self.exposure * _scale(self.dispersion, power) / self.error**2


def log_likelihoods(z: Floats, excess: Floats, levels: Floats) -> Floats:
    """The normal log-likelihood of each z under each level, along a new last axis. It is 0 for a missing z."""
    variance = 1 + excess[..., None] * levels
    return np.nan_to_num(-0.5 * (np.log(variance) + z[..., None] ** 2 / variance))


def usual_level(tests: Tests) -> tuple[float, float]:
    """The one level, and the power of α, that suit the tests best. A few real effects do not move them."""
    is_known = np.isfinite(tests.z)
    squares = tests.z[is_known] ** 2

    def best_at(power: float) -> tuple[float, float, float]:
        """The least misfit, the level that has it, and the power."""
        excess = tests.excess(power)[is_known]
        unit = 1 / np.median(excess)

        def misfit(log_level: float) -> float:
            variance = 1 + unit * np.exp(log_level) * excess
            return float(np.sum(np.log(variance) + np.minimum(squares / variance, _CAP)))

        best = minimize_scalar(misfit, bounds=(-5, 6), options={"xatol": 0.02})
        return best.fun, unit * np.exp(best.x), power

    _, level, power = min(map(best_at, _POWERS))
    return level, power


class Scatter(NamedTuple):
    levels: Floats
    power: float
    #: Genes × levels, as log chances up to a constant. The last row is for the genes that were not seen.
    log_chances: Floats

    @classmethod
    def learn(cls, tests: Tests, n_guides: int) -> "Scatter":
        """From the tests of control guides × genes, each guide against the others."""
        level, power = usual_level(tests)
        excess = tests.excess(power)
        largest = max(np.nanmax(tests.z**2 / excess), _LEAST_RANGE * level)
        levels = np.r_[0, level / 4, np.geomspace(level, largest, _N_STEPS)]
        by_guide = (log_likelihoods(z, its_excess, levels) for z, its_excess in zip(tests.z, excess, strict=True))
        # The guides' differences from each other are one fewer than the guides.
        by_gene = sum(by_guide) * (n_guides - 1) / n_guides
        likelihoods = softmax(by_gene, axis=1)
        prior = _START / _START.sum()
        for _ in range(_EM_STEPS):
            prior = prior * (likelihoods / (likelihoods @ prior)[:, None]).mean(axis=0)
        of_unseen_gene = np.zeros(len(levels))
        return cls(levels, power, np.log(prior + 1e-300) + np.vstack([by_gene, of_unseen_gene]))

    def allow_for(self, tests: Tests, log_chances: Floats) -> tuple[Floats, Floats]:
        """Each test's z, and the variance that its estimate gains, given the `log_chances` of its gene's levels."""
        chances = softmax(log_chances, axis=-1)
        excess = tests.excess(self.power)
        log_tails = log_ndtr(-np.abs(tests.z)[..., None] / np.sqrt(1 + excess[..., None] * self.levels))
        abs_z = -ndtri_exp(logsumexp(log_tails, axis=-1, b=chances))
        added_variance = self.variance(tests.dispersion, log_chances) * tests.exposure
        return np.sign(tests.z) * abs_z, added_variance

    def variance(self, dispersion: Floats, log_chances: Floats) -> Floats:
        """The expected τ² of some genes."""
        return (softmax(log_chances, axis=-1) @ self.levels) * _scale(dispersion, self.power)


def mean_square(tests: Tests) -> Floats:
    """Each guide's mean z² over the genes, with most weight on the genes in which scatter would show."""
    weights = np.where(np.isfinite(tests.z), np.sqrt(tests.excess(0.5)), 0)
    squares = np.nan_to_num(np.minimum(tests.z**2, _CAP))
    return (weights * squares).sum(axis=-1) / weights.sum(axis=-1)


def p_of_scatter(real: Floats, sizes: Floats, mock: Floats) -> float:
    """The p-value that the `real` guides' `mean_square` is beyond that of made-up ones from the same cells.

    Genes move together, so chance alone makes the mean square vary far more than a χ² would. The made-up guides show
    how much.
    """
    weights = sizes / sizes.sum()
    gap = weights @ np.log(real) - np.log(mock).mean()
    # Guides that are compared with each other count as one fewer.
    variance = np.log(mock).var(ddof=1) * (weights @ weights * len(real) / (len(real) - 1) + 1 / len(mock))
    return float(stdtr(len(mock) - 1, -gap / np.sqrt(variance + 1e-12)))


def outcome_by_outcome(
    z: Floats, excess: Floats, is_control: Marks, is_expected: bool, alpha: float
) -> tuple[Floats, Floats, Floats]:
    """For outcomes too unlike to learn from each other: their z, and the factors on their errors and intervals.

    `z` is guides and targets × outcomes, and `excess` is what a τ² of 1 would add to its variance. An outcome's τ² is
    read off the control guides' z², if scatter `is_expected` or shows beyond chance. It rests on few guides, so the
    test becomes Student's.
    """
    is_known = np.isfinite(z[is_control])
    n_guides = is_known.sum(axis=0)
    freedom = np.maximum(n_guides - 1, 1)
    usual_square = np.nansum(z[is_control] ** 2, axis=0) / np.maximum(n_guides, 1)
    usual_excess = np.where(is_known, excess[is_control], 0).sum(axis=0) / np.maximum(n_guides, 1)
    is_beyond_chance = chdtrc(freedom, usual_square * freedom) < rules.SCATTER_P / 2
    scatters = (is_expected | is_beyond_chance) & (usual_square > 1) & (n_guides > 1)

    tau_squared = (usual_square - 1) / usual_excess
    variance = 1 + tau_squared * excess
    # Satterthwaite's degrees of freedom: only the part that comes from the control guides is in doubt.
    in_doubt = usual_square / usual_excess * excess
    freedom = freedom * np.maximum(variance / in_doubt, 1) ** 2
    on_error = np.sqrt(variance)
    on_interval = on_error * stdtrit(freedom, alpha / 2) / ndtri(alpha / 2)
    abs_z = -ndtri(np.maximum(stdtr(freedom, -np.abs(z) / on_error), 1e-300))
    return (
        np.where(scatters, np.sign(z) * abs_z, z),
        np.where(scatters, on_error, 1),
        np.where(scatters, on_interval, 1),
    )
