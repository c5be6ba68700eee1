"""The kernels against the model in plain NumPy."""

import numpy as np
import pytest
from helpers import effects, fit_arrays, simulate_pair
from scipy import stats
from screens.ordinary import to_mudata

import glmeiv_sc as gs
from glmeiv_sc._paper import _plain as plain


@pytest.mark.parametrize("grna_fold", [3, 30])
def test_the_papers_model(grna_fold):
    pair = simulate_pair(0, n=2000, pi=0.1, grna_fold=grna_fold, background=3)
    fit = fit_arrays(pair, nb_size=10, exact=True)
    gene = plain.Observed(pair["gene"].to_numpy(), np.log(pair["gene_depth"].to_numpy()), 10)
    grna = plain.Observed(pair["grna"].to_numpy(), np.log(pair["grna_depth"].to_numpy()))
    theta, covariates = fit.coefficients["estimate"].drop("pi").to_numpy(), np.c_[np.ones(2000), pair["batch"]]
    value, posterior, information = plain.glmeiv(theta, gene, grna, covariates)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-4)
    np.testing.assert_allclose(fit.posterior, posterior, atol=2e-3)
    np.testing.assert_allclose(np.diag(fit.covariance), np.diag(np.linalg.inv(information)), rtol=5e-3)


@pytest.mark.parametrize("mean", [0.3, 250, 20_000])
def test_the_log_likelihood_of_counts_of_any_size(mean):
    rng = np.random.default_rng(0)
    carried = np.arange(2000) < 300
    y = rng.negative_binomial(4, 4 / (4 + mean * np.where(carried, 0.5, 1)))
    mdata = to_mudata(y[:, None], np.c_[carried, ~carried] * 50, ["T", "U"])
    mdata["rna"].obs["library_size"] = 1e6
    row = effects(mdata, [("G0", "T")], covariates=None, grna_model="pooled", nb_size=4).iloc[0]
    means = np.where(carried, y[carried].mean(), y[~carried].mean())
    assert row["log_likelihood"] == pytest.approx(stats.nbinom.logpmf(y, 4, 4 / (4 + means)).sum(), abs=0.02)


def test_the_default():
    mdata = gs.datasets.simulate_screen(n_cells=4000, n_genes=4, n_targets=4, guides_per_target=1, background=0.4)
    gs.pp.assign_grnas(mdata)
    row = effects(mdata, [("gene_1", "target_1")], covariates=None, grna_model="pooled", nb_size=6, balance=False).iloc[
        0
    ]
    gene = plain.Observed(mdata["rna"].X[:, 1].toarray()[:, 0], np.log(mdata["rna"].obs["library_size"].to_numpy()), 6)
    prior = gs.get.posterior(mdata, grna="target_1_g1").to_numpy(float)
    theta = gs.get.coefficients(mdata, "fit")["estimate"][:2].to_numpy()
    off, on = (np.exp(plain.glm_terms(gene, np.tile([1, p], (4000, 1)), theta)[0]) for p in (0, 1))
    mixture = prior * on + (1 - prior) * off
    value, posterior = np.log(mixture).sum(), prior * on / mixture
    assert (np.abs(posterior - prior) > 0.1).sum() > 5
    assert row["log_likelihood"] == pytest.approx(value, abs=0.05)
    np.testing.assert_allclose(gs.get.posterior(mdata, "gene_1", "target_1", key="fit"), posterior, atol=5e-3)
