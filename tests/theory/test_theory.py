"""The paper's propositions, against simulation or on a grid."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from glmeiv_sc import theory

EFFECTS, THRESHOLDS = np.linspace(0.05, 5, 100)[:, None], np.linspace(-6, 9, 151)


@pytest.mark.parametrize(
    ("pi", "grna_effect", "intercept", "threshold"), [(0.5, 1, 0, 0.5), (0.1, 2, 1, 3), (0.3, 0.5, -1, -1.5)]
)
def test_the_estimate_converges_to_the_attenuated_effect(pi, grna_effect, intercept, threshold):
    rng, n = np.random.default_rng(0), 400_000
    perturbed = rng.random(n) < pi
    fit = stats.linregress(rng.normal(intercept + grna_effect * perturbed) >= threshold, rng.normal(2 - 3 * perturbed))
    assert (
        abs(fit.slope + 3 * theory.attenuation(grna_effect, threshold, pi=pi, grna_intercept=intercept))
        < 4 * fit.stderr
    )


def test_bias_is_positive_and_falls_with_the_guide_effect():
    bias = theory.relative_bias(EFFECTS, THRESHOLDS)
    assert (bias > 0).all()
    assert (np.diff(bias, axis=0) <= 0).all()


@given(st.floats(0.1, 5), st.floats(-3, 3))
def test_the_bayes_threshold_is_a_critical_point(effect, intercept):
    bayes = theory.bayes_threshold(intercept, intercept + effect)
    assert bayes == pytest.approx(intercept + effect / 2)
    below, above = theory.relative_bias(effect, bayes + np.array([-1e-4, 1e-4]), grna_intercept=intercept)
    assert abs(above - below) < 1e-11


@pytest.mark.parametrize("pi", [0.02, 0.5])
def test_limits(pi):
    assert theory.relative_bias(1.0, 60, pi=pi) == pytest.approx(theory.limiting_bias(pi)) == pi
    assert theory.relative_bias(1.0, -60, pi=pi) == pytest.approx(theory.limiting_bias(pi, side="low")) == 1 - pi


def test_the_bayes_threshold_beats_a_huge_one_only_above_the_critical_effect():
    assert round(theory.CRITICAL_GRNA_EFFECT, 2) == 1.35
    better = theory.relative_bias(EFFECTS, EFFECTS / 2) < theory.limiting_bias()
    np.testing.assert_array_equal(better, EFFECTS > theory.CRITICAL_GRNA_EFFECT)
    assert theory.relative_bias(theory.CRITICAL_GRNA_EFFECT, theory.CRITICAL_GRNA_EFFECT / 2) == pytest.approx(0.5)


def test_bias_and_variance_match_simulation_and_trade_off():
    rng, shape = np.random.default_rng(0), (3000, 2000)
    perturbed = rng.random(shape) < 0.1
    called = rng.normal(perturbed) >= 1.2
    estimates = (rng.normal(2 * perturbed) * called).sum(axis=1) / called.sum(axis=1)
    expected = theory.bias_variance(2, 1, 1.2, pi=0.1, n_cells=2000)
    assert abs(estimates.mean() - expected.limit) < 4 * stats.sem(estimates)
    assert estimates.var() == pytest.approx(expected.variance, rel=0.1)
    assert np.mean((estimates - 2) ** 2) == pytest.approx(expected.mse, rel=0.01)
    curve = theory.bias_variance(1, 1, np.linspace(0, 6, 50), pi=0.1)
    assert (np.diff(np.abs(curve.bias)) < 0).all()
    assert (np.diff(curve.variance) > 0).all()


@given(st.floats(0.01, 20), st.floats(1.2, 100), st.floats(0.001, 0.5), st.floats(0.5, 50))
def test_bayes_thresholds_split_the_posterior_at_one_half(low, fold, pi, size):
    y = np.arange(3000)
    densities = {
        "poisson": ({}, lambda mean: stats.poisson.logpmf(y, mean)),
        "nb": ({"nb_size": size}, lambda mean: stats.nbinom.logpmf(y, size, size / (size + mean))),
        "gaussian": ({"variance": size}, lambda mean: stats.norm.logpdf(y, mean, np.sqrt(size))),
    }
    for family, (options, density) in densities.items():
        threshold = theory.bayes_threshold(low, low * fold, pi=pi, family=family, **options)
        odds = np.log(pi / (1 - pi)) + density(low * fold) - density(low)
        clear = np.abs(y - threshold) > 1e-6
        np.testing.assert_array_equal((y > threshold)[clear], (odds > 0)[clear])
