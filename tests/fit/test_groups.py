"""Effects by group, and one-sided tests."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_effects, drawn, effects
from matplotlib import pyplot as plt
from scipy import stats
from screens.ordinary import build, single
from screens.responders import grouped
from statsmodels.stats.meta_analysis import combine_effects

import glmeiv_sc as gs
from glmeiv_sc.cli import main

PAIRS = [(f"G{5 * k}", f"T{k}") for k in range(10)]
TOOLS = [
    {},
    {"grna_model": "paper"},
    {"tool": gs.tl.assigned_regression},
    {"tool": gs.tl.thresholded_regression, "threshold": 4},
]


def _fit(mdata, pairs=PAIRS, **options):
    return effects(mdata, pairs, **{"covariates": ["batch"], "groupby": "condition", **options})


@pytest.fixture(scope="module")
def session_differing():
    mdata = grouped(np.random.default_rng(0), 6000, 60, folds=(0.3, 1.0, 2.0))
    gs.pp.assign_grnas(mdata, covariates=["batch"])
    mdata.obs["umis"] = np.ravel(mdata["rna"].X[:, 50:].sum(axis=1)) + 1
    return mdata


@pytest.fixture
def differing(session_differing):
    return session_differing.copy()


@pytest.mark.parametrize("options", TOOLS)
def test_each_group_has_its_own_effect(differing, options):
    table = _fit(differing, covariates=["batch", "condition"], **options)
    assert list(table["group"][:4]) == ["a", "b", "c", "a"]
    np.testing.assert_allclose(table.groupby("group")["fold_change"].median(), [0.3, 1.0, 2.0], rtol=0.15)
    rows = table[:3]
    expected = combine_effects(rows["estimate"].to_numpy(), rows["std_error"].to_numpy() ** 2).test_homogeneity()
    np.testing.assert_allclose(rows["p_difference"], expected.pvalue)


@pytest.mark.parametrize("moi", ["low", "high"])
def test_a_rise_in_one_group_does_not_lower_its_other_genes(moi):
    table = _fit(grouped(np.random.default_rng(0), n_genes=60, moi=moi, folds=(0.2, 1.0, 4.0)), "all")
    nulls = table[table["gene"].str[1:].astype(int) >= 50]
    assert nulls.groupby("group")["z"].mean().abs().max() < 0.5


def test_a_group_is_fitted_as_if_alone(differing):
    options = {"tool": gs.tl.assigned_regression, "library_size": "umis"}
    table = _fit(differing, **options)
    alone = differing[differing.obs["condition"] == "b"].copy()
    assert_same_effects(table.query("group == 'b'"), _fit(alone, groupby=None, **options), 2e-3)


@pytest.mark.parametrize("moi", ["low", "high"])
def test_the_test_of_a_difference_holds_its_level(moi):
    table = _fit(grouped(np.random.default_rng(1), moi=moi), "all").query("group == 'a'")
    assert 0.03 < (table["p_difference"] < 0.05).mean() < 0.065
    assert table["p_difference"].min() > 1e-5


@pytest.mark.parametrize("options", TOOLS)
@pytest.mark.parametrize("pairs", [PAIRS[:2], "all"])
def test_a_group_without_enough_cells_gets_a_status(differing, options, pairs):
    target, place = differing["grna"].obs["assigned_target"], differing.obs["condition"].to_numpy(object)
    place[np.flatnonzero(target == "T0")[:30]], place[np.flatnonzero(target == "T1")[:5]] = "no controls", None
    place[np.r_[np.flatnonzero(target == "non-targeting")[:40], np.flatnonzero(target == "T0")[30:33]]] = "tiny"
    differing.obs["condition"] = place
    mdata = differing[:, [*differing["rna"].var_names[:12], *differing["grna"].var_names]].copy()
    whole = _fit(mdata, pairs, library_size="umis", **options)
    table = whole.query("gene == 'G0' and target == 'T0'")
    assert whole.query("gene == 'G5' and target == 'T1'")["status"].tolist()[-1] == "too_few_cells"
    assert list(table["status"]) == ["ok", "ok", "ok", "no_controls", "too_few_cells"]
    assert table["p_difference"].nunique() == 1


def test_all_pairs_shards_and_every_reader(differing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    listed = _fit(differing.copy(), alternative="less")
    pd.DataFrame(PAIRS, columns=["gene", "target"]).to_csv("pairs.csv", index=False)
    gs.io.write(differing, "screen.h5mu")
    for pairs in ("pairs.csv", "all"):
        fit = ["fit", "screen.h5mu", "--pairs", pairs, "--covariates", "batch", "--groupby", "condition", "-q"]
        assert [main([*fit, "--alternative", "less", "--shard", f"{k}/2", "-o", f"{k}.h5"]) for k in (1, 2)] == [0, 0]
        assert main(["merge", "2.h5", "1.h5", "--screen", "screen.h5mu", "-o", "fitted.h5mu", "-o", "all.parquet"]) == 0
        mdata = gs.io.read("fitted.h5mu")
        expected = _fit(differing, PAIRS if pairs != "all" else pairs, alternative="less")
        pd.testing.assert_frame_equal(gs.get.effects(mdata), expected)
        pd.testing.assert_frame_equal(pd.read_parquet("all.parquet"), expected)
        assert_same_effects(listed[["gene", "target", "group"]].merge(expected), listed, 1e-5)
        matrix, rows = gs.get.effect_matrix(mdata), gs.get.effects(mdata, gene="G5", target="T1")
        for name in ("p_value", "p_difference", "log2_fold_change"):
            np.testing.assert_allclose(matrix[matrix.obs["target"] == "T1", "G5"].layers[name][:, 0], rows[name], 1e-5)
        assert gs.get.targets(mdata).query("target == 'T1'")["n_down"].clip(0, 1).tolist() == [1, 0, 0]
        terms = gs.get.coefficients(mdata, gene="G5", target="T1").query("term == 'gene:effect'")
        np.testing.assert_allclose(terms["estimate"], rows["estimate"], 1e-5)
        assert gs.get.posterior(mdata, "G5", "T1").sum() == pytest.approx(rows["n_perturbed"].sum(), rel=0.01)
        for plot in (gs.pl.heatmap, gs.pl.group_effects, gs.pl.forest):
            shown = drawn(plot(mdata, gene="G5", target="T1"))
            assert all(np.isclose(shown, value, atol=1e-5).any() for value in rows["log2_fold_change"].dropna())
        shown = drawn(gs.pl.compare_methods(mdata, gene="G5", target="T1"))
        assert np.isclose(shown, rows["log2_fold_change"][0], atol=1e-5).any()
        assert gs.pl.gene_expression(mdata, "G5", "T1").get_title() == f"T1 → G5 ({rows['group'][0]})"
        plt.close("all")
    assert main(["report", "fitted.h5mu"]) == 0
    assert "Not available" not in (tmp_path / "report.html").read_text()


def test_a_checkpoint_knows_its_groups(differing, tmp_path):
    expected = _fit(differing, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(_fit(differing, checkpoint=tmp_path), expected)
    differing.obs["condition"] = np.roll(differing.obs["condition"], 1)
    with pytest.raises(ValueError, match="other data or options: 'groups'"):
        _fit(differing, checkpoint=tmp_path)


@pytest.mark.parametrize("pairs", [None, "all"])
def test_one_sided_tests(low, pairs):
    both, less, greater = (effects(low, pairs, alternative=side) for side in ("two-sided", "less", "greater"))
    np.testing.assert_allclose(less["p_value"] + greater["p_value"], 1)
    np.testing.assert_allclose(np.where(both["z"] < 0, less["p_value"], greater["p_value"]), both["p_value"] / 2)
    # The test and the estimate weigh the cells a little differently, which shows only where both are next to 0.
    assert (both["z"] * both["estimate"] > 0)[both["z"].abs() > 0.3].all()
    for _, family in less.groupby("adj_family", observed=True):
        np.testing.assert_allclose(family["adj_p_value"], stats.false_discovery_control(family["p_value"]))
    pd.testing.assert_frame_equal(less[["estimate", "ci_low", "ci_high"]], both[["estimate", "ci_low", "ci_high"]])
    assert (less["min_detectable_effect"] < both["min_detectable_effect"]).all()
    assert low.uns["fit"]["params"]["alternative"] == "greater"


def test_what_follows_a_one_sided_fit_is_two_sided():
    rng = np.random.default_rng(0)
    carried = single(rng, 3000)
    mdata = build(rng, carried, folds={(50, "T0"): 2.0})
    gs.tl.glmeiv(mdata, "all", alternative="less")
    gs.tl.phenotypes(mdata, {"raised": ["G50"]})
    gs.tl.power(mdata, fold_change=2, n_cells=200)
    assert gs.get.phenotypes(mdata, target="T0")["p_value"].iloc[0] < 1e-10
    assert gs.get.power(mdata)["power"].min() > 0.99
