import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import COVARIATES, as_screen, assert_same_effects, effects, fit_screen, simulate_pair

import glmeiv_sc as gs


def _statsmodels(mdata, gene, called, family):
    design = pd.get_dummies(mdata.obs[COVARIATES], drop_first=True).assign(called=called).astype(float)
    y, offset = mdata["rna"][:, gene].X.toarray()[:, 0], np.log(mdata["rna"].obs["library_size"].astype(float))
    fit = sm.GLM(y.astype(float), sm.add_constant(design), family, offset=offset).fit()
    return fit.params["called"], fit.bse["called"], fit.pvalues["called"]


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("threshold", [1, 5])
@pytest.mark.parametrize("screen", ["high", "low"])
def test_thresholded_regression_matches_statsmodels(screen, threshold, exact, request):
    mdata = request.getfixturevalue(screen)
    table = effects(mdata, tool=gs.tl.thresholded_regression, threshold=threshold, exact=exact, control="complement")
    for row in table.iloc[[0, 3, -1]].itertuples():
        called = mdata["grna"][:, mdata["grna"].var["target"] == row.target].X.toarray().sum(axis=1) >= threshold
        estimate, error, _ = _statsmodels(mdata, row.gene, called, sm.families.NegativeBinomial(alpha=1 / row.nb_size))
        assert abs(row.estimate - estimate) < (1e-3 if exact else 0.02) * error
        assert row.std_error == pytest.approx(error, rel=1e-4 if exact else 3e-3)
        assert row.n_perturbed == called.sum()


def test_assigned_regression_takes_calls_in_any_form(high):
    truth = high["grna"].layers["truth"]
    table = effects(high, tool=gs.tl.assigned_regression, calls="truth", family="poisson")
    expected = _statsmodels(high, "gene_3", truth[:, 6:8].toarray().any(axis=1), sm.families.Poisson())
    np.testing.assert_allclose(table.loc[3, ["estimate", "std_error", "p_value"]].astype(float), expected, rtol=1e-3)
    frame = pd.DataFrame(truth.toarray() > 0, high["grna"].obs_names, high["grna"].var_names).iloc[::-1, ::-1]
    for calls in (truth, truth.toarray(), frame):
        assert_same_effects(effects(high, tool=gs.tl.assigned_regression, calls=calls, family="poisson"), table)
    with pytest.raises(ValueError, match=r"no calls.*assign_grnas"):
        effects(high, tool=gs.tl.assigned_regression)
    with pytest.raises(ValueError, match="0 and 1 only"):
        effects(high, tool=gs.tl.assigned_regression, calls="X")
    high["grna"].X = truth
    assert_same_effects(effects(high, tool=gs.tl.assigned_regression, family="poisson"), table)


def test_mixture_calls_agree_with_the_joint_fit_at_low_background(low):
    gs.pp.assign_grnas(low)
    hard, joint = effects(low, tool=gs.tl.assigned_regression), effects(low)
    assert (np.abs(hard["estimate"] - joint["estimate"]) < joint["std_error"]).all()


@pytest.mark.parametrize("family", ["poisson", "nb", "gaussian"])
def test_bayes_thresholds_are_near_the_true_ones(family):
    pair, rng = simulate_pair(0, n=20000).assign(grna_depth=1), np.random.default_rng(1)
    mean = np.where(pair["perturbed"], 40.0, 5.0)
    draws = {
        "poisson": rng.poisson(mean),
        "nb": rng.poisson(mean * rng.gamma(9, 1 / 9, 20000)),
        "gaussian": rng.normal(mean, 6),
    }
    mdata = as_screen(pair.assign(grna=draws[family], grna_depth=100))
    mdata["grna"].X = mdata["grna"].X.toarray()
    options = {"nb": {"nb_size": 9}, "gaussian": {"variance": 36}}.get(family, {})
    expected = gs.theory.bayes_threshold(5, 40, pi=0.05, family=family, **options)
    for threshold in ("bayes", "bayes_dataset"):
        gs.tl.thresholded_regression(mdata, [("g", "t")], threshold=threshold, grna_family=family)
        assert mdata.uns["thresholded_regression"]["targets"]["threshold"][0] == pytest.approx(expected, rel=0.03)


def test_the_datasets_threshold_does_not_depend_on_the_pairs(high):
    found = []
    for pairs in (high.uns["pairs"], [("gene_0", "nt_1")]):
        gs.tl.thresholded_regression(high, pairs, threshold="bayes_dataset")
        found += list(high.uns["thresholded_regression"]["targets"]["threshold"])
    assert len(set(found)) == 1


def test_thresholds_that_call_nothing_or_everything(high):
    assert set(effects(high, tool=gs.tl.thresholded_regression, threshold=10**6)["status"]) == {"no_perturbed_cells"}
    for threshold in (0, "auto"):
        with pytest.raises(ValueError, match=r"positive count|must be one number"):
            effects(high, tool=gs.tl.thresholded_regression, threshold=threshold)


def test_gasperini_thresholds_trade_bias_for_width(gasperini):
    pairs = gasperini.uns["pairs"].query("type == 'positive_control'")
    gs.tl.threshold_sensitivity(gasperini, pairs, thresholds=[1, 5, 20], covariates=COVARIATES)
    table = gs.get.effects(gasperini, "threshold_sensitivity").pivot(index="target", columns="threshold")
    assert (table["estimate"][1] > table["estimate"][5]).sum() >= 9
    assert (table["std_error"][20] > table["std_error"][5]).all()


def test_metrics_by_hand(high):
    truth = high["grna"].layers["truth"].toarray()
    calls = truth.copy()
    calls[np.flatnonzero(truth[:, 0])[:5], 0], calls[np.flatnonzero(truth[:, 0] == 0)[:2], 0] = 0, 1
    gs.tl.assignment_metrics(high, "truth", calls=calls)
    row, n = gs.get.table(high, "assignment_metrics").iloc[0], truth[:, 0].sum(dtype=int)
    assert list(row[1:5]) == [n - 5, 2, 5, 4000 - n - 2]
    expected = [(n - 5) / n, 1 - 2 / (4000 - n), 1 - 2.5 / n - 1 / (4000 - n), (n - 5) / (n - 3), (n - 5) / (n - 1.5)]
    np.testing.assert_allclose(row[5:].astype(float), expected)


def test_the_papers_low_moi_figure(papalexi):
    gs.pp.assign_grnas(papalexi, method="mixture", covariates=["bio_rep"])
    gs.tl.assignment_metrics(papalexi)
    row = gs.get.table(papalexi, "assignment_metrics").set_index("grna").loc["CUL3g2"]
    assert list(row[:3]) == [137, 4, 0]
    assert (round(row["sensitivity"], 3), round(row["specificity"], 4)) == (1.0, 0.9998)


@pytest.mark.parametrize(("grna_fold", "advice"), [(2, "glmeiv"), (200, "hard calls")])
def test_the_diagnostic_predicts_the_attenuation_of_hard_calls(grna_fold, advice):
    pair = simulate_pair(0, n=60000, fold=0.85, mean=100, size=200, grna_fold=grna_fold, background=24 / grna_fold)
    mdata = as_screen(pair)
    gs.tl.background_diagnostic(mdata, covariates=["batch"])
    row = gs.get.table(mdata, "background_diagnostic").iloc[0]
    gs.pp.assign_grnas(mdata, method="mixture", covariates=["batch"])
    hard = fit_screen(pair, gs.tl.assigned_regression, calls=mdata["grna"].layers["assigned_guides"])
    assert row["recommendation"] == advice
    assert row["background"] == pytest.approx(1 / grna_fold, rel=0.05)
    assert row["relative_bias"] == pytest.approx(1 - (1 - hard["fold_change"]) / 0.15, abs=0.05)
