"""Effects on scores, categories and gene sets, against statsmodels and a simulated truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, stats
from screens.ordinary import NT, ONE_GUIDE_EACH, build, single

import glmeiv_sc as gs
from glmeiv_sc._screen._counts import Counts
from glmeiv_sc._screen._gene_sets import set_scores


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_sets_score_is_the_same_from_pieces_of_either_layout(screen, layout, monkeypatch):
    monkeypatch.setattr("glmeiv_sc._screen._parts.PIECE", 50_000)
    rna, weights = screen["rna"], sparse.random(120, 7, 0.2, "csr", random_state=0)
    rna.X, means = rna.X.asformat(layout), np.ravel(rna.X.mean(axis=0))
    found = set_scores(Counts(rna, None, name="gene", option="layer"), weights, np.arange(4800), np.ones(4800))
    dense = weights.toarray() / (1 + means[:, None])
    np.testing.assert_allclose(found, rna.X.toarray() @ dense / (means @ dense), rtol=1e-4)


def _on_true_labels(screen):
    genes = screen["rna"].copy()
    genes.obs = screen.obs[screen.obs.columns.difference(["grna:target"])].assign(
        label=np.array(ONE_GUIDE_EACH)[screen.obs["guide"]]
    )
    return gs.io.from_labels(genes, "label")


def test_a_score_and_a_category_agree_with_statsmodels(screen):
    rng, is_own, in_b = np.random.default_rng(0), screen.obs["guide"] == 4, screen.obs["lane"] == "b"
    screen.obs["score"] = rng.normal(0.5 * is_own + 2 * in_b)
    screen.obs["kind"] = np.where(rng.logistic(1.0 * is_own + 3 * in_b - 2) > 0, "x", "y")
    gs.tl.phenotypes(labelled := _on_true_labels(screen), ["score", "kind"], covariates=["lane"], balance=False)
    table = gs.get.phenotypes(labelled, target="T4").set_index("phenotype")
    used = is_own | (screen.obs["guide"] >= 20)
    design, cells = sm.add_constant(np.c_[is_own, in_b][used].astype(float)), screen.obs[used]
    linear, logistic = (
        sm.OLS(cells["score"].to_numpy(), design).fit(),
        sm.Logit(cells["kind"].to_numpy() == "x", design).fit(disp=0),
    )
    odds = sm.stats.StratifiedTable(
        [pd.crosstab(own["guide"] >= 20, own["kind"]) for _, own in cells.groupby("lane", observed=True)]
    )
    assert table.loc["score", "estimate"] == pytest.approx(linear.params[1], abs=1e-6)
    assert (
        table.loc["kind=x", "estimate"]
        == pytest.approx(odds.logodds_pooled, abs=0.02)
        == -table.loc["kind=y", "estimate"]
    )
    np.testing.assert_allclose(table["std_error"][:2], [linear.bse[1], logistic.bse[1]], rtol=0.1)
    np.testing.assert_allclose(table["z"][:2], [linear.tvalues[1], logistic.tvalues[1]], rtol=0.1)
    assert list(table["scale"]) == ["difference", "log_odds_ratio", "log_odds_ratio"]
    assert table["fold_change"].isna().tolist() == [True, False, False]


def test_doubtful_calls_do_not_shrink_an_effect_on_a_score():
    rng = np.random.default_rng(0)
    mdata = build(rng, carried := rng.random((9000, 24)) < 0.15, ONE_GUIDE_EACH, {}, ambient=1.5, n_genes=40)
    mdata["grna"].X = sparse.csr_matrix(rng.binomial(mdata["grna"].X.toarray().astype(int), 0.25))
    mdata.obsm["shift"] = rng.normal(carried[:, :8], 0.5)
    gs.tl.phenotypes(mdata, "shift")
    estimates = gs.get.phenotypes(mdata)["estimate"].to_numpy().reshape(20, 8)
    assert estimates.diagonal().mean() == pytest.approx(1, abs=0.04)


def test_gene_sets_in_every_form(screen, tmp_path):
    genes = [f"G{k}" for k in range(10, 30)]
    net = pd.DataFrame({"source": "cut", "target": [*genes, "absent"]})
    net.to_csv(tmp_path / "net.csv", index=False)
    (tmp_path / "sets.gmt").write_text("\t".join(["cut", "about", *genes, "absent"]) + "\n")
    found = []
    for sets in ({"cut": [*genes, "absent"]}, net, tmp_path / "net.csv", str(tmp_path / "sets.gmt")):
        gs.tl.phenotypes(screen, sets)
        found.append(gs.get.phenotypes(screen))
        pd.testing.assert_frame_equal(found[0], found[-1])
    np.testing.assert_allclose(gs.get.phenotypes(screen, fdr=0.001)["fold_change"], [0.85, 0.85], atol=0.03)
    gs.tl.phenotypes(screen, net.assign(weight=-2.0))
    np.testing.assert_allclose(gs.get.phenotypes(screen)["z"], -found[0]["z"], atol=0.02)
    with pytest.raises(ValueError, match="same species"):
        gs.tl.phenotypes(screen, {"mouse": ["Stat1"]})


def test_sets_with_too_few_genes_are_counted_and_not_scored(screen):
    absent = [f"Gm{k}" for k in range(49)]
    panel = ["G10", "G11", "G12", "G13", "G14"]
    sets = {"one of 50": ["G10", *absent], "half": ["G10", "Gm0"], "panel": panel + absent, "none": absent, "empty": []}
    gs.tl.phenotypes(screen, sets, targets="T0")
    table = gs.get.phenotypes(screen)
    assert table[["n_genes", "n_genes_found"]].to_numpy().tolist() == [[50, 1], [2, 1], [54, 5], [49, 0], [0, 0]]
    assert list(table["status"]) == ["too_few_genes", "ok", "ok", "too_few_genes", "too_few_genes"]
    assert list(table["p_value"].notna()) == list(table["estimate"].notna()) == [False, True, True, False, False]


def test_many_sets_are_scored_in_parts_with_the_same_result(screen, monkeypatch):
    sets = {f"set {k}": [f"G{k}", f"G{k + 20}"] for k in range(9)}
    gs.tl.phenotypes(screen, sets, groupby="lane", key_added="whole")
    sizes = []

    def recorded(genes, weights, *rest):
        sizes.append(weights.shape[1])
        return set_scores(genes, weights, *rest)

    monkeypatch.setattr("glmeiv_sc._questions._phenotypes._outcomes.set_scores", recorded)
    monkeypatch.setattr("glmeiv_sc._questions._phenotypes._fit._VALUES_IN_MEMORY", 4 * screen.n_obs)
    gs.tl.phenotypes(screen, sets, groupby="lane")
    assert sizes == [3, 3, 3]
    pd.testing.assert_frame_equal(gs.get.phenotypes(screen), gs.get.phenotypes(screen, "whole"))


def test_phenotypes_that_are_missing_constant_or_a_covariate(screen, caplog):
    score = np.random.default_rng(0).normal(size=screen.n_obs)
    screen.obs["whole"], screen.obs["half"], screen.obs["flat"] = (
        score,
        np.where(screen.obs["lane"] == "a", score, np.nan),
        3.0,
    )
    screen.obs["rare"] = (screen.obs["guide"] >= 20) & (score > 1.5)
    gs.tl.phenotypes(screen, ["whole", "half", "flat", "rare"], targets="T9")
    table = gs.get.phenotypes(screen).set_index("phenotype")
    assert list(table["status"]) == ["ok", "ok", "uninformative", "boundary", "boundary"]
    assert table["n_cells"]["half"] == pytest.approx(table["n_cells"]["whole"] / 2, rel=0.1)
    assert (table["ci_low"]["rare=True"], table["p_value"]["rare=True"] < 1e-3) == (-np.inf, True)
    screen.obs["whole"] += score > 2
    gs.get.phenotypes(screen)
    assert "the phenotypes changed" in caplog.text
    gs.tl.phenotypes(screen, "lane")
    assert stats.kstest(gs.get.phenotypes(screen, phenotype="lane=a")["p_value"], "uniform").pvalue > 0.001
    with pytest.raises(ValueError, match="Take it out of `covariates`"):
        gs.tl.phenotypes(screen, "lane", covariates=["lane"])
    with pytest.raises(ValueError, match="did you mean 'whole'"):
        gs.tl.phenotypes(screen, "whol")


def test_one_umi_where_the_controls_have_none_is_no_sure_rise():
    rng = np.random.default_rng(0)
    carried = single(rng, 600, 3)
    mdata = build(rng, carried, ["A", "B", NT], {}, n_genes=40)
    counts = mdata["rna"].X.toarray()
    counts[:, 0] = 0
    counts[np.flatnonzero(carried[:, 0])[:2], 0] = 1
    mdata["rna"].X = counts
    gs.tl.phenotypes(mdata, {"rare": ["G0"]})
    row = gs.get.phenotypes(mdata, target="A").iloc[0]
    assert (row["status"], row["p_value"] > 0.05, row["ci_low"] < 0) == ("boundary", True, True)
