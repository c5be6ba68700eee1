import numpy as np
import pandas as pd
import pytest
from helpers import COVARIATES

import glmeiv_sc as gs
from glmeiv_sc._paper._contamination import contaminate


def test_contamination_keeps_the_perturbed_mean():
    theta = np.array([-8.0, 0.3, 6.0, 0.0, -4.0])
    np.testing.assert_array_equal(contaminate(theta, len(theta) - 3, 0), theta)
    changed = contaminate(theta, len(theta) - 3, 0.25)
    assert changed[0] + changed[2] == pytest.approx(-2)
    assert np.exp(changed[0] + 2) == pytest.approx(0.25)


@pytest.mark.parametrize("screen", ["high", "low"])
def test_only_thresholding_drifts(screen, request):
    mdata, options = request.getfixturevalue(screen), {"levels": [0.5], "n_rep": 6, "covariates": COVARIATES}
    gs.tl.contamination(mdata, [("gene_1", "target_1"), ("gene_0", "target_0")], **options)
    table = gs.get.rec(mdata)
    assert list(table)[:7] == ["gene", "target", "level", "method", "fold_change", "rec", "coverage"]
    assert (table.query("level == 0")["rec"] == 0).all()
    worst = table.query("level == 0.5").groupby("method")["rec"].mean()
    assert abs(worst["glmeiv"]) < 0.1 < 0.5 < worst["thresholding"]
    gs.tl.contamination(mdata, [("gene_0", "target_0")], n_jobs=1, **options)
    pd.testing.assert_frame_equal(gs.get.rec(mdata), table[4:].reset_index(drop=True))


def test_a_pair_without_an_estimate_keeps_its_rows(high):
    with pytest.warns(UserWarning, match="no estimate"):
        gs.tl.contamination(high, [("absent", "target_0")], levels=[0.1], n_rep=2, on_missing="skip")
    assert list(gs.get.rec(high)["n_failed"]) == [2] * 4


def test_bad_options(high):
    with pytest.raises(ValueError, match="below 1"):
        gs.tl.contamination(high, high.uns["pairs"], levels=[10])
    with pytest.raises(TypeError, match="did you mean 'covariates'"):
        gs.tl.contamination(high, high.uns["pairs"], covariate=["batch"])


def test_gasperini_positive_controls(gasperini):
    pairs = gasperini.uns["pairs"].query("type == 'positive_control'")
    gs.tl.contamination(gasperini, pairs, covariates=COVARIATES, levels=[0.4], n_rep=10)
    medians = gs.get.rec(gasperini).query("level == 0.4").groupby("method")["rec"].median()
    assert abs(medians["glmeiv"]) < 0.05
    assert medians["thresholding"] > 0.5


def test_posterior_calls_lie_between_the_two(high):
    pairs, options = [("gene_0", "target_0")], {"levels": [0.5], "n_rep": 6, "covariates": COVARIATES}
    gs.tl.contamination(high, pairs, **options)
    two = gs.get.rec(high)
    gs.tl.contamination(high, pairs, methods=["glmeiv", "posterior_calls", "thresholding"], **options)
    three = gs.get.rec(high)
    assert three.query("level == 0.5")["rec"].is_monotonic_increasing
    pd.testing.assert_frame_equal(three.query("method != 'posterior_calls'").reset_index(drop=True), two)


def test_each_way_of_assigning_guides_is_followed():
    mdata = gs.datasets.simulate_screen(moi="low", n_cells=1500, n_genes=6, n_targets=4)
    pairs, options = [("gene_0", "target_0")], {"levels": [0.7], "n_rep": 2, "control": "complement"}
    gs.tl.contamination(mdata, pairs, **options)
    two = gs.get.rec(mdata)
    methods = ["glmeiv", "thresholding", "posterior_calls", "pooled", "mixture", "threshold", "fraction", "max"]
    gs.tl.contamination(mdata, pairs, methods=methods, **options)
    table = gs.get.rec(mdata)
    pd.testing.assert_frame_equal(table[table["method"].isin(methods[:2])].reset_index(drop=True), two)
    clean = table.query("level == 0")
    np.testing.assert_allclose(clean["fold_change"], clean["raw_fold_change"], rtol=0.2)
    assert table.query("level > 0").set_index("method").loc["max", "rec"] > 0.1
    assert len(gs.pl.rec(mdata).get_legend().get_texts()) == len(methods) + 2
