"""From effects to findings: against a simulated truth, statsmodels and permutations."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hard_screens import NT, build, single
from helpers import drawn
from hypothesis import given
from hypothesis import strategies as st
from mudata import MuData
from openpyxl import load_workbook
from scipy import sparse, stats

import glmeiv_sc as gs
from glmeiv_sc._questions._impact._formulas import distance_p, simes
from glmeiv_sc._questions._shrinkage import Likelihoods, PriorGrid
from glmeiv_sc._screen._counts import Counts
from glmeiv_sc._screen._gene_sets import set_scores
from glmeiv_sc._statistics._power import POWER, Precision, detectable, power
from glmeiv_sc.cli import main

NAMES = [f"T{k}" for k in range(20)] + [NT] * 4
#: T0 and T1 share many small changes, T2 has one large one, and T3 changes only its own gene.
FOLDS = {(gene, target): 0.85 for gene in range(10, 50) for target in ("T0", "T1")} | {(60, "T2"): 0.4, (3, "T3"): 0.1}


@pytest.fixture(scope="module")
def session_screen():
    rng = np.random.default_rng(0)
    mdata = build(rng, carried := single(rng, 4800), NAMES, FOLDS)
    mdata["rna"].var_names = [name if name != "G3" else "T3" for name in mdata["rna"].var_names]
    mdata = MuData(mdata.mod)
    mdata.obs["guide"], mdata.obs["lane"] = carried.argmax(axis=1), pd.Categorical(rng.choice([*"ab"], 4800))
    gs.tl.glmeiv(mdata, "all", covariates=["lane"])
    return mdata


@pytest.fixture
def screen(session_screen):
    return session_screen.copy()


def _tested(mdata, **options):
    gs.tl.target_test(mdata, **options)
    return gs.get.targets(mdata, options.get("key", "glmeiv")).set_index("target")


def test_targets_that_act_are_found_and_an_own_gene_does_not_count(screen):
    table = _tested(screen)
    assert set(table.index[table["impact_adj_p_value"] < 0.01]) == {"T0", "T1", "T2"}
    np.testing.assert_allclose(table.loc[["T0", "T1", "T2"], "impact"], [0.0088, 0.0088, 0.007], atol=0.0025)
    assert table["impact"].drop(["T0", "T1", "T2"]).max() < 0.001
    np.testing.assert_allclose(table["n_controls"], 800, rtol=0.1)


def test_the_test_of_targets_is_the_same_whatever_the_pairs_threads_or_storage(screen, tmp_path):
    whole = _tested(screen, n_jobs=1)
    gs.io.write(screen, tmp_path / "screen.h5mu")
    backed = gs.io.read(tmp_path / "screen.h5mu", backed=True)
    pd.testing.assert_frame_equal(gs.get.targets(backed), gs.get.targets(screen))
    pd.testing.assert_frame_equal(_tested(backed, n_jobs=2), whole)
    gs.tl.glmeiv(screen, [("G0", "T2"), ("G0", "T0")], covariates=["lane"], key_added="few")
    few = _tested(screen, key="few")
    np.testing.assert_allclose(few["impact"], whole["impact"][few.index], rtol=1e-3)
    assert few["impact_p_value"].max() < 1e-4


def test_a_target_that_acts_in_one_group_only():
    rng = np.random.default_rng(1)
    carried, is_treated = single(rng, 6000), rng.random(6000) < 0.5
    mdata = build(
        rng, carried, NAMES, {}, means=np.where(np.outer(carried[:, 5] & is_treated, np.arange(120) < 30), 4, 5)
    )
    mdata.obs["condition"] = np.where(is_treated, "treated", "naive")
    gs.tl.glmeiv(mdata, "all", groupby="condition")
    assert _tested(mdata).query("impact_adj_p_value < 0.01")["group"].to_dict() == {"T5": "treated"}
    gs.tl.target_similarity(mdata)
    assert gs.get.target_similarity(mdata).loc["T5 (treated)"].drop("T5 (treated)").abs().max() < 0.45
    gs.tl.phenotypes(mdata, {"first": [f"G{k}" for k in range(30)]})
    assert gs.get.phenotypes(mdata, fdr=0.001)[["target", "group"]].to_numpy().tolist() == [["T5", "treated"]]


def test_the_law_of_the_distance_is_that_of_random_draws():
    rng = np.random.default_rng(0)
    cells = rng.standard_t(5, (600, 8)) * np.geomspace(1, 0.3, 8) + 3 * (rng.random((600, 1)) < 0.1)
    cells -= cells.mean(axis=0)
    products, drawn_cells = cells @ cells.T * (1 - np.eye(600)), cells[rng.integers(600, size=(40_000, 25))]
    p = distance_p((drawn_cells.sum(1) ** 2).sum(1), (drawn_cells**2).sum((1, 2)), np.full((4, 1), 25.0), products)
    assert all(0.5 * level < np.mean(p < level) < 1.2 * level for level in (0.05, 0.01, 0.001))
    np.testing.assert_allclose(simes(np.array([[0.01, 0.5], [0.012, np.nan], [0.9, 0.2]])), [0.018, 0.4])


def test_strong_targets_in_the_same_cells_do_not_make_the_others_act():
    rng = np.random.default_rng(0)
    folds = {(gene, f"T{k}"): 0.4 for gene in range(15) for k in range(6)}
    mdata = build(rng, rng.random((8000, 24)) < 0.12, NAMES, folds)
    gs.tl.glmeiv(mdata, "all")
    gs.tl.phenotypes(mdata, sets := {"program": [f"G{k}" for k in range(15)]})
    table, p = gs.get.phenotypes(mdata), _tested(mdata)["impact_p_value"]
    np.testing.assert_allclose(table["estimate"], np.log([0.4] * 6 + [1] * 14), atol=0.06)
    assert p[:6].max() < 1e-20
    assert min(p[6:].min(), table["p_value"][6:].min()) > 0.003
    gs.tl.phenotypes(mdata, sets, targets=["T7", "T0"])
    np.testing.assert_allclose(gs.get.phenotypes(mdata)["z"], table["z"][[7, 0]])


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_sets_score_is_the_same_from_pieces_of_either_layout(screen, layout, monkeypatch):
    monkeypatch.setattr("glmeiv_sc._screen._counts.PIECE", 50_000)
    rna, weights = screen["rna"], sparse.random(120, 7, 0.2, "csr", random_state=0)
    rna.X, means = rna.X.asformat(layout), np.ravel(rna.X.mean(axis=0))
    found = set_scores(Counts(rna, None, name="gene", option="layer"), weights, np.arange(4800), np.ones(4800))
    dense = weights.toarray() / (1 + means[:, None])
    np.testing.assert_allclose(found, rna.X.toarray() @ dense / (means @ dense), rtol=1e-4)


def test_the_impact_on_real_cells_does_not_follow_their_number(data_dir):
    """A few of these cells have thousands of UMIs of one gene, whose noise can hide every small target's impact."""
    rna, rng = ad.read_h5ad(data_dir / "kang_2018" / "counts.h5ad"), np.random.default_rng(0)
    guide = rng.permutation(np.repeat(np.arange(23), [60] * 20 + [1200, 3000, rna.n_obs - 5400]))
    counts, genes = rna.X.toarray().astype(int), rng.choice(np.flatnonzero(np.ravel(rna.X.mean(axis=0)) > 0.2), 80)
    changed = np.ix_(guide <= 20, genes)
    counts[changed] = rng.binomial(counts[changed], 0.5)
    labels = np.where(guide > 20, NT, np.char.add("T", guide.astype(str)))
    mdata = gs.io.from_labels(ad.AnnData(sparse.csr_matrix(counts), rna.obs.assign(label=labels), rna.var), "label")
    gs.tl.glmeiv(mdata, "all", covariates=["cell_type"])
    impact = _tested(mdata)["impact"]
    assert impact["T20"] == pytest.approx(0.1 * np.log(0.5) ** 2, rel=0.35)
    assert impact.drop("T20").mean() == pytest.approx(impact["T20"], rel=0.15)


def test_real_correlated_genes_give_no_findings(data_dir):
    rna, rng = ad.read_h5ad(data_dir / "kang_2018" / "counts.h5ad"), np.random.default_rng(0)
    grna = build(rng, single(rng, rna.n_obs, 340), [f"T{k}" for k in range(300)] + [NT] * 40, {}, 0.002, n_genes=1)[
        "grna"
    ]
    # The donors would join the design, and their genes' moving together is part of what is tested.
    grna.obs_names, rna.obs = rna.obs_names, rna.obs[[]]
    gs.tl.glmeiv(mdata := MuData({"rna": rna, "grna": grna}), "all")
    gs.tl.shrink(mdata)
    gs.tl.phenotypes(mdata, {own: rna.var_names[rna.var_names.str.match(own)] for own in ("RP[LS]", "HLA-", "CCL")})
    for p in (_tested(mdata)["impact_p_value"], gs.get.phenotypes(mdata)["p_value"]):
        assert 0.015 < (p < 0.05).mean() < 0.08
        assert p.min() > 5e-5
    assert np.sum(gs.get.effect_matrix(mdata).layers["lfsr"] < 0.05) <= 2


def _on_true_labels(screen):
    genes = screen["rna"].copy()
    genes.obs = screen.obs[screen.obs.columns.difference(["grna:target"])].assign(
        label=np.array(NAMES)[screen.obs["guide"]]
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
    mdata = build(rng, carried := rng.random((9000, 24)) < 0.15, NAMES, {}, ambient=1.5, n_genes=40)
    mdata["grna"].X = sparse.csr_matrix(rng.binomial(mdata["grna"].X.toarray().astype(int), 0.25))
    mdata.obsm["shift"] = rng.normal(carried[:, :8], 0.5)
    gs.tl.phenotypes(mdata, "shift")
    estimates = gs.get.phenotypes(mdata)["estimate"].to_numpy().reshape(20, 8)
    assert estimates.diagonal().mean() == pytest.approx(1, abs=0.04)


def test_gene_sets_in_every_form(screen, tmp_path):
    genes = [f"G{k}" for k in range(10, 30)]
    net = pd.DataFrame({"source": "cut", "target": [*genes, "absent"]})
    net.to_csv(tmp_path / "net.csv", index=False)
    (tmp_path / "sets.gmt").write_text("\t".join(["cut", "about", *genes]) + "\n")
    found = []
    for sets in ({"cut": genes, "empty": ["absent"]}, net, tmp_path / "net.csv", str(tmp_path / "sets.gmt")):
        gs.tl.phenotypes(screen, sets)
        found.append(gs.get.phenotypes(screen))
        pd.testing.assert_frame_equal(found[0], found[-1])
    np.testing.assert_allclose(gs.get.phenotypes(screen, fdr=0.001)["fold_change"], [0.85, 0.85], atol=0.03)
    gs.tl.phenotypes(screen, net.assign(weight=-2.0))
    np.testing.assert_allclose(gs.get.phenotypes(screen)["z"], -found[0]["z"], atol=0.02)
    with pytest.raises(ValueError, match="same species"):
        gs.tl.phenotypes(screen, {"mouse": ["Stat1"]})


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


def test_shrinkage_is_near_the_posterior_under_the_true_prior():
    rng = np.random.default_rng(0)
    truth, error = rng.normal(0, 0.6, 40_000) * (rng.random(40_000) < 0.1), rng.lognormal(-1.5, 0.6, 40_000)
    seen = rng.normal(truth, error)
    own = Likelihoods.of(seen, error, seen / error)
    grid = PriorGrid.of(own, abs(seen).max())
    factor, lfsr = grid.posterior(own, grid.priors(grid.tally(own)[None], 1)[0])
    slab = 0.1 * stats.norm.pdf(seen, 0, np.hypot(0.6, error))
    best = slab / (slab + 0.9 * stats.norm.pdf(seen, 0, error)) * seen * 0.36 / (0.36 + error**2)
    assert np.mean((factor * seen - truth) ** 2) < 1.03 * np.mean((best - truth) ** 2)
    # The rate errs high on purpose, but must keep most of the findings that the true prior allows.
    is_real = slab / (slab + 0.9 * stats.norm.pdf(seen, 0, error))
    exact = 1 - is_real * stats.norm.cdf(abs(seen) / error * 0.6 / np.hypot(0.6, error))
    assert np.mean((seen * truth <= 0)[lfsr < 0.2]) <= lfsr[lfsr < 0.2].mean()
    assert 0.9 < np.sum(lfsr < 0.05) / np.sum(exact < 0.05) <= 1


@pytest.mark.parametrize("form", ["all", "listed", "packed"])
def test_shrunken_effects_are_stored_with_the_fit_and_go_with_it(screen, form, tmp_path, monkeypatch):
    monkeypatch.setattr("glmeiv_sc._fit._driver._n_left_out", lambda *_: int(form == "packed"))
    gs.tl.glmeiv(screen, pairs := gs.pp.trans_pairs(screen) if form == "listed" else "all")
    shrunk = gs.tl.shrink(screen, copy=True)
    assert "lfsr" not in gs.get.effects(screen)
    gs.io.write(shrunk, tmp_path / "screen.zarr")
    table = gs.get.effects(shrunk := gs.io.read(tmp_path / "screen.zarr")).set_index(["gene", "target"])
    assert (table["shrunk_estimate"] / table["estimate"]).between(0, 1 + 1e-6).all()
    assert table["shrunk_estimate"]["T3", "T3"] == pytest.approx(np.log(0.1), abs=0.25)
    assert set(table.query("lfsr < 0.01").index.get_level_values("target")) == {"T0", "T1", "T2", "T3"}
    assert gs.get.effect_matrix(shrunk).to_df("lfsr").loc["T0", "G11"] == table["lfsr"]["G11", "T0"]
    gs.tl.glmeiv(shrunk, pairs)
    assert "lfsr" not in gs.get.effects(shrunk)


@pytest.mark.parametrize("control", ["non-targeting", "complement"])
def test_shared_cells_make_no_targets_alike(control):
    rng = np.random.default_rng(0)
    carried = rng.choice(24, 9000, p=[0.049] * 20 + [0.005] * 4)[:, None] == np.arange(24)
    folds = {(gene, target): 0.7 for gene in range(20) for target in ("T0", "T1")}
    gs.tl.glmeiv(mdata := build(rng, carried, NAMES, folds, n_genes=200), "all", control=control)
    gs.tl.target_similarity(mdata)
    ours, plain = gs.get.target_similarity(mdata), gs.get.profiles(mdata).T.corr()
    rest = [
        own.drop(index=["T0", "T1"], columns=["T0", "T1"]).to_numpy()[np.triu_indices(18, 1)] for own in (ours, plain)
    ]
    assert ours.loc["T0", "T1"] > 0.8
    assert rest[1].mean() > 0.6 or control == "complement"
    assert abs(rest[0].mean()) < (0.1 if control == "complement" else 0.03)
    assert (ours == ours.T).all(axis=None)


def test_the_heatmap_follows_the_similarity_and_the_shrunken_effects(screen, caplog):
    plain = gs.pl.heatmap(screen, n_genes=30).images[0].get_array()
    gs.tl.shrink(screen)
    gs.tl.target_similarity(screen)
    ax = gs.pl.heatmap(screen, n_genes=30)
    names, genes = ([label.get_text() for label in own] for own in (ax.get_yticklabels(), ax.get_xticklabels()))
    matrix = gs.get.effect_matrix(screen)[names, genes]
    assert abs(names.index("T0") - names.index("T1")) == 1
    np.testing.assert_allclose(ax.images[0].get_array(), matrix.layers["shrunk_estimate"] / np.log(2), rtol=1e-5)
    assert {*map(tuple, ax.collections[0].get_offsets()[:, ::-1])} == {
        *map(tuple, np.argwhere(matrix.layers["adj_p_value"] <= 0.05))
    }
    assert len(ax.child_axes[0].collections[0].get_paths()) == 19
    gs.tl.glmeiv(screen, "all", covariates=["lane"], min_cells=200)
    assert len(drawn(gs.pl.heatmap(screen, n_genes=30))) > plain.size / 2
    assert "Run `gs.tl.target_similarity` again" in caplog.text
    drawn(ax)


@given(st.floats(0.02, 0.25), st.floats(0.01, 0.9), st.floats(0, 1), st.sampled_from([-1, 1]))
def test_the_detectable_effect_has_the_stated_power(error, share, saturation, sign):
    own = Precision(*np.array([[error], [share], [saturation]]))
    assert power(np.exp(sign * detectable(own, 0.025, sign)), own, 0.025) == pytest.approx(POWER, abs=0.005)


@pytest.mark.parametrize(("mean", "fold"), [(0.3, 0.45), (0.3, 1.7), (20, 0.85)])
def test_planned_power_comes_true(mean, fold):
    rng, names = np.random.default_rng(0), [f"T{k}" for k in range(150)] + [NT] * 20
    carried, means = single(rng, 10_200, 170), np.where(np.arange(120) < 60, mean, 5.0)
    gs.tl.power(pilot := build(rng, carried, names, {}, means=means), fold_change=fold, n_cells=60, alpha=0.02)
    pairs = [(f"G{(k + 6 * j) % 60}", f"T{k}") for k in range(150) for j in range(10)]
    mdata = build(rng, carried, names, {(int(gene[1:]), target): fold for gene, target in pairs}, means=means)
    gs.tl.glmeiv(mdata, pairs)
    plan = gs.get.power(pilot)[:60]
    assert 0.25 < plan["power"].mean() == pytest.approx((gs.get.effects(mdata)["p_value"] < 0.02).mean(), abs=0.07)
    gs.tl.power(pilot, fold_change=fold, n_cells=plan["cells_needed"][0], alpha=0.02, genes="G0")
    assert gs.get.power(pilot)["power"].item() == pytest.approx(0.8, abs=0.015)


def test_power_follows_the_plan(screen):
    def planned(**options):
        gs.tl.power(screen, fold_change=0.8, n_cells=50, **options)
        return gs.get.power(screen).mean(numeric_only=True)

    usual = planned()["power"]
    assert planned(depth=0.3)["power"] < usual > planned(n_controls=30)["power"]
    strict = planned(fdr=0.1, share_changed=0.2)
    assert 0.8 * strict["alpha"] / (0.8 * strict["alpha"] + 0.2 * strict["power"]) == pytest.approx(0.08, abs=0.002)
    assert planned(n_controls=5)["cells_needed"] == np.inf
    for bad, words in (({"fdr": 0.1, "alpha": 0.1}, "not both"), ({"depth": 0}, "above 0"), ({"goal": 80}, "between")):
        with pytest.raises(ValueError, match=words):
            planned(**bad)


def test_a_workbook_keeps_names_as_text(tmp_path):
    table = pd.DataFrame({"gene": ["SEPT7", "=1+1", "007", None], "low": [0.5, -np.inf, np.nan, 2], "n": range(4)})
    gs.io.write_table(table, tmp_path / "table.xlsx")
    rows = list(load_workbook(tmp_path / "table.xlsx").active.iter_rows(min_row=2))
    assert [[cell.value for cell in row] for row in rows] == [
        ["SEPT7", 0.5, 0],
        ["=1+1", "-inf", 1],
        ["007", None, 2],
        [None, 2, 3],
    ]
    assert {(row[0].data_type, row[0].number_format) for row in rows[:3]} == {("s", "@")}
    with pytest.raises(ValueError, match="A sheet holds"):
        gs.io.write_table(pd.DataFrame({"x": np.zeros(1_048_576)}), tmp_path / "large.xlsx")
    assert not (tmp_path / "large.xlsx").exists()


def test_the_brief_table_and_the_profiles(screen):
    brief, full = (gs.get.effects(screen, fdr=0.05, brief=own) for own in (True, False))
    np.testing.assert_allclose(
        brief["mean_expression"],
        np.ravel(screen["rna"][:, brief["gene"].unique()].to_df().mean()[brief["gene"]]),
        rtol=1e-4,
    )
    np.testing.assert_allclose(2 ** brief["log2_fold_change_low"], full["fold_change_low"])
    np.testing.assert_allclose(full["n_perturbed"] + brief["n_controls"], full["n_cells"], atol=0.51)
    screen["rna"].X = screen["rna"].X.multiply(np.arange(120) > 0).tocsr()
    gs.tl.glmeiv(screen, "all", min_cells=195)
    profiles, matrix = gs.get.profiles(screen), gs.get.effect_matrix(screen).to_df("z")
    pd.testing.assert_frame_equal(profiles, matrix.dropna(how="all").dropna(how="all", axis=1).fillna(0))
    assert 5 < len(profiles) < 20


def test_the_cells_target_is_beside_the_genes_and_a_users_own_column_is_kept(screen):
    mdata = MuData({"rna": screen["rna"][::-1][5:].copy(), "grna": screen["grna"].copy()})
    for threshold in (3, 30):
        gs.pp.assign_grnas(mdata, method="threshold", threshold=threshold)
        expected = mdata["grna"].obs["assigned_target"][mdata["rna"].obs_names]
        pd.testing.assert_series_equal(mdata["rna"].obs["assigned_target"], expected)
    mdata["rna"].obs["assigned_target"] = "mine"
    gs.pp.assign_grnas(mdata, method="max")
    assert set(mdata["rna"].obs["assigned_target"]) == {"mine"}


def test_the_commands_give_what_python_does(screen, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gs.io.write(screen, "in.h5mu")
    pd.DataFrame({"Gene set": "cut", "Gene": ["G10", "G11"]}).to_excel("sets.xlsx", index=False)
    for command in (
        "qc in.h5mu --max-p-mito off --depth-quantiles 0 0.9 --grna-depth-quantiles off --min-mean 4.8 "
        "--keep-genes targets -o qc.h5mu",
        "fit in.h5mu --pairs all --covariates lane --shrink --brief --fdr 0.05 -o hits.xlsx -o fit.h5mu",
        "targets fit.h5mu -o targets.csv --similarity alike.csv",
        "agreement fit.h5mu -o agreement.csv",
        "phenotypes fit.h5mu --sets sets.xlsx -o sets.csv",
        "power fit.h5mu --fold-change 0.7 --n-cells 40 --fdr 0.1 -o power.csv",
        "pseudobulk in.h5mu --by lane --target T0 -o sums.h5ad -o sums.csv",
    ):
        assert main(command.split()) == 0, command
    gs.tl.shrink(screen)
    gs.tl.target_test(screen)
    gs.tl.target_similarity(screen)
    gs.tl.guide_agreement(screen)
    gs.tl.phenotypes(screen, {"cut": ["G10", "G11"]})
    gs.tl.power(screen, fold_change=0.7, n_cells=40, fdr=0.1)
    for table, expected, column in (
        (pd.read_excel("hits.xlsx"), gs.get.effects(screen, fdr=0.05, brief=True), "shrunk_log2_fold_change"),
        (pd.read_csv("targets.csv"), gs.get.targets(screen), "impact_p_value"),
        (pd.read_csv("alike.csv"), gs.get.target_similarity(screen), "T0"),
        (pd.read_csv("agreement.csv"), gs.get.guide_agreement(screen), "n_agreeing"),
        (pd.read_csv("sets.csv"), gs.get.phenotypes(screen), "z"),
        (pd.read_csv("power.csv"), gs.get.power(screen), "power"),
        (pd.read_csv("sums.csv", index_col=0).T, gs.get.pseudobulk(screen, "lane", target="T0").to_df(), "G10"),
    ):
        np.testing.assert_allclose(table[column], expected[column], rtol=1e-4)
    assert ad.read_h5ad("sums.h5ad").shape == (4, 120)
    gs.pp.qc(
        screen, max_p_mito=None, depth_quantiles=(0, 0.9), grna_depth_quantiles=None, min_mean=4.8, keep_genes="targets"
    )
    assert gs.io.read("qc.h5mu")["rna"].shape == screen["rna"].shape < (4400, 0)
