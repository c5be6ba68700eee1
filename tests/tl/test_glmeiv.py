from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import COVARIATES, as_screen, assert_same_effects, effects, fit_arrays, simulate_pair
from scipy import sparse
from statsmodels.stats.multitest import multipletests

import glmeiv_sc as gs
from glmeiv_sc._paper import _estimator as _pairs

CONTRACT = """gene target estimate std_error ci_low ci_high fold_change fold_change_low fold_change_high p_value
adj_p_value n_perturbed n_cells pi grna_fold_change nb_size log_likelihood n_iter status""".split()  # noqa: SIM905


@pytest.mark.parametrize("screen", ["high", "low"])
def test_simulated_effects_are_recovered(screen, request):
    table = effects(request.getfixturevalue(screen))
    assert list(table)[: len(CONTRACT)] == CONTRACT
    assert (table["status"] == "ok").all()
    assert (np.abs(table["estimate"] - np.log(table["true_fold_change"])) < 3.5 * table["std_error"]).all()
    for _, of_type in table.groupby("type", observed=True):
        np.testing.assert_allclose(of_type["adj_p_value"], multipletests(of_type["p_value"], method="fdr_bh")[1])


@pytest.mark.parametrize(
    "options", [{}, {"se": "sandwich"}, {"grna_family": "nb"}, {"family": "poisson"}, {"family": "gaussian"}]
)
@pytest.mark.parametrize("screen", ["high", "low"])
def test_the_fast_path_matches_the_exact_one(screen, options, request):
    mdata = request.getfixturevalue(screen)
    pairs = gs.pp.trans_pairs(mdata, targets=["target_0", "target_3", "target_1_g1", "nt_1"])
    with mock.patch.object(_pairs, "fit_pair", wraps=_pairs.fit_pair) as on_all_cells:
        fast = effects(mdata, pairs, grna_model="paper", **options)
    assert on_all_cells.call_count < 0.2 * len(pairs)
    exact = effects(mdata, pairs, exact=True, **options)
    assert (np.abs(fast["estimate"] - exact["estimate"]) < 0.05 * exact["std_error"]).all()
    np.testing.assert_allclose(fast["std_error"], exact["std_error"], rtol=0.02)
    np.testing.assert_array_equal(fast["n_cells"], exact["n_cells"])
    np.testing.assert_allclose(fast["log_likelihood"], exact["log_likelihood"], atol=0.5)


@pytest.mark.parametrize("grna_model", ["pooled", "paper"])
@pytest.mark.parametrize("screen", ["high", "low"])
def test_results_do_not_depend_on_threads_order_or_company(screen, grna_model, request):
    mdata = request.getfixturevalue(screen)
    pairs = gs.pp.trans_pairs(mdata)
    whole = effects(mdata, pairs, n_jobs=1, grna_model=grna_model)
    pd.testing.assert_frame_equal(effects(mdata, pairs, n_jobs=3, grna_model=grna_model), whole, check_exact=True)
    some, columns = pairs.sample(7, random_state=0), ["estimate", "std_error", "z", "ci_low"]
    np.testing.assert_array_equal(effects(mdata, some, grna_model=grna_model)[columns], whole.loc[some.index, columns])


def test_gasperini_positive_controls_match_the_r_package(gasperini, reference_dir):
    expected = pd.read_csv(reference_dir / "gasperini_positive_controls.csv")
    table = effects(gasperini, expected[["gene", "target"]], grna_model="paper")
    assert (table["status"] == "ok").all()
    assert (np.abs(table["estimate"] - expected["estimate"]) < 0.1 * expected["std_error"]).all()
    # The default has another guide model, which must not change what a biologist would conclude.
    default = effects(gasperini, expected[["gene", "target"]])
    assert (np.abs(default["estimate"] - expected["estimate"]) < expected["std_error"]).all()


def test_coefficients_match_the_array_fit():
    pair = simulate_pair(0).assign(p_mito=np.random.default_rng(0).beta(5, 100, 8000))
    mdata = as_screen(pair)
    gs.tl.glmeiv(mdata, [("g", "t")], covariates=COVARIATES, exact=True)
    table = gs.get.coefficients(mdata).set_index("term")
    expected = fit_arrays(pair, exact=True).coefficients.drop("logit_pi")
    assert list(table.index) == [name.replace("outcome", "gene").replace("proxy", "grna") for name in expected.index]
    np.testing.assert_allclose(table[expected.columns[:4]], expected.iloc[:, :4], rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("family", ["nb", sm.families.Poisson(sm.families.links.Sqrt())])
@pytest.mark.parametrize("screen", ["high", "low"])
@pytest.mark.parametrize("grna_model", ["pooled", "paper"])
def test_posteriors_are_stored_or_recomputed_alike(screen, family, grna_model, request, monkeypatch, caplog):
    mdata, pairs = request.getfixturevalue(screen), [("gene_5", "target_2"), ("gene_0", "target_0")]
    gs.tl.glmeiv(mdata, pairs, covariates=COVARIATES, family=family, grna_model=grna_model)
    stored = gs.get.posterior(mdata, "gene_0", "target_0")
    assert sparse.issparse(mdata.obsm["glmeiv_posterior"])
    np.testing.assert_array_equal(stored, mdata.obsm["glmeiv_posterior"].toarray()[:, 1])
    truth = mdata["grna"].layers["truth"][:, :2].toarray().any(axis=1)
    assert truth[stored > 0.5].mean() > 0.98
    assert stored.sum() == pytest.approx(gs.get.effects(mdata)["n_perturbed"][1], rel=0.01)

    monkeypatch.setattr("glmeiv_sc._fit._driver.MAX_POSTERIOR_ENTRIES", 10)
    with caplog.at_level("INFO"):
        gs.tl.glmeiv(mdata, pairs, covariates=COVARIATES, family=family, grna_model=grna_model)
    assert "glmeiv_posterior" not in mdata.obsm
    assert "not stored" in caplog.text
    # The stored posterior has 0 outside the fast path's active cells.
    computed = gs.get.posterior(mdata, "gene_0", "target_0")
    np.testing.assert_allclose(computed[stored > 0], stored[stored > 0], atol=0.01)
    assert computed[stored == 0].sum() < 0.005 * stored.sum()


def test_copy_leaves_the_object_alone(high):
    counts = high["rna"].X.copy()
    fitted = gs.tl.glmeiv(high, high.uns["pairs"], copy=True)
    assert "glmeiv" in fitted.uns
    assert "glmeiv" not in high.uns
    assert (counts != high["rna"].X).nnz == 0


def test_one_failing_pair_does_not_end_the_run(high, monkeypatch):

    expected, real = effects(high, exact=True), _pairs.fit_pair
    bad = high["rna"].X[:, 1].sum()

    def fail_on_one_gene(model, y, *arguments, **options):
        if y.sum() == bad:
            raise FloatingPointError
        return real(model, y, *arguments, **options)

    monkeypatch.setattr(_pairs, "fit_pair", fail_on_one_gene)
    with pytest.warns(UserWarning, match="gene_1 ~ target_1.*failed"):
        table = effects(high, exact=True)
    assert table["status"][1] == "failed"
    assert_same_effects(table.drop(1), expected.drop(1))
