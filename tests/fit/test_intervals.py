"""Intervals and detectable effects at the edges: no UMIs left, none to begin with, or few cells."""

import numpy as np
import pytest
from helpers import fit_arrays, fit_screen, simulate_pair
from scipy import optimize, stats

import glmeiv_sc as gs


@pytest.mark.parametrize(
    "options", [{"grna_model": "paper"}, {"grna_model": "pooled"}, {"tool": gs.tl.thresholded_regression}]
)
@pytest.mark.parametrize("exact", [False, True])
def test_a_complete_knock_down_has_the_textbook_interval(options, exact):
    pair = simulate_pair(0, pi=0.01, fold=0, mean=0.5, size=1e9, grna_fold=1e4, background=0.01)
    row = fit_screen(pair, family="poisson", exact=exact, **options)
    # With no UMIs where E are expected, the log-likelihood of a fold change f is -f E.
    rates = pair["gene"].groupby(pair["batch"]).transform("sum") / (pair["gene_depth"] * ~pair["perturbed"]).groupby(
        pair["batch"]
    ).transform("sum")
    expected = (rates * pair["gene_depth"])[pair["perturbed"]].sum()
    assert (row["status"], row["interval"], row["fold_change_low"]) == ("boundary", "profile", 0)
    assert row["fold_change_high"] == pytest.approx(stats.chi2.ppf(0.95, 1) / 2 / expected, rel=0.01)
    assert row["fold_change"] == pytest.approx(0.5 / expected, rel=0.01)
    if options.get("grna_model") != "pooled":
        assert row["z"] == pytest.approx(-np.sqrt(2 * expected), rel=0.01)
    else:
        # The permutation test errs on the safe side in a tail that ends.
        assert -np.sqrt(2 * expected) < row["z"] < -0.85 * np.sqrt(2 * expected)


@pytest.mark.parametrize("family", ["nb", "poisson"])
@pytest.mark.parametrize("grna_model", ["pooled", "paper"])
def test_a_gene_switched_on_from_silence(family, grna_model):
    pair = simulate_pair(0, pi=0.02, grna_fold=1e4, background=0.01)
    row = fit_screen(pair.assign(gene=pair["gene"] * pair["perturbed"]), family=family, grna_model=grna_model)
    assert (row["status"], row["fold_change_high"]) == ("boundary", np.inf)
    assert 1000 < row["fold_change_low"] < row["fold_change"] < np.inf
    assert row["p_value"] < 1e-100


def test_few_cells_get_the_profile_interval():
    pair = simulate_pair(1, pi=0.0006, fold=0.4, size=1e9, grna_fold=1e4, background=0.01).drop(columns="batch")
    row, (inside, outside) = (
        fit_screen(pair, family="poisson", grna_model="paper", min_cells=0),
        (pair[pair["perturbed"] == k].sum() for k in (1, 0)),
    )

    # Given the total, the perturbed cells' UMIs are binomial.
    def log_likelihood(effect):
        odds = np.exp(effect) * inside["gene_depth"] / outside["gene_depth"]
        return stats.binom.logpmf(inside["gene"], inside["gene"] + outside["gene"], odds / (1 + odds))

    top = log_likelihood(row["estimate"])
    ends = [optimize.brentq(lambda x: top - log_likelihood(x) - 1.9207, row["estimate"], end) for end in (-6, 3)]
    assert row["n_perturbed"] < 10
    assert row["interval"] == "profile"
    np.testing.assert_allclose([row["ci_low"], row["ci_high"]], ends, atol=0.005)
    assert row["z"] ** 2 == pytest.approx(2 * (top - log_likelihood(0)), rel=0.01)
    pooled = fit_screen(pair, family="poisson", grna_model="pooled", min_cells=0)
    np.testing.assert_allclose([pooled["ci_low"], pooled["ci_high"]], ends, atol=0.005)


def test_the_smallest_detectable_effect_has_eighty_percent_power():
    settings = {"n": 3000, "grna_fold": 6, "background": 1}
    effect = np.mean(
        [fit_screen(simulate_pair(seed, fold=1, **settings))["min_detectable_effect"] for seed in range(5)]
    )
    found = [
        fit_arrays(simulate_pair(seed, fold=np.exp(effect * (-1) ** seed), **settings)).p_value < 0.05
        for seed in range(150)
    ]
    assert 0.7 < np.mean(found) < 0.9
