"""Doubles, replicates and guides, against a simulated truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hard_screens import NT, build, single
from helpers import drawn
from scipy import sparse, stats

import glmeiv_sc as gs
from glmeiv_sc._replicates._mean_effect import SPREADS, at_each_spread
from glmeiv_sc.cli import main


def covers(table, truth=0.0):
    return ((table["ci_low"] < truth) & (truth < table["ci_high"])).mean()


def of_vectors(rng, vectors, n_guides, n_cells, p=None):
    """Cells × guides, for cells that each get one of the vectors."""
    return np.array([np.isin(np.arange(n_guides), own) for own in vectors])[rng.choice(len(vectors), n_cells, p=p)]


def effects(mdata, pairs, **options):
    gs.tl.glmeiv(mdata, pairs, **options)
    return gs.get.effects(mdata)


@pytest.mark.parametrize("controls", [True, False])
def test_a_target_does_not_get_its_partners_effect(controls):
    rng, names = np.random.default_rng(0), [*"ABCD", *([NT] * 2 if controls else "EF")]
    vectors = [(0, 4), (1, 5), (0, 1), (2, 4), (3, 5), (4, 5)] if controls else [(0,), (1,), (0, 1), (2,), (3,), (4,)]
    carried = of_vectors(rng, vectors, 6, 9000, [0.08, 0.08, 0.25, 0.2, 0.2, 0.19])
    mdata = build(rng, carried, names, {(0, "A"): 0.8, (1, "B"): 0.3})
    table = effects(mdata, [("G0", "B"), ("G1", "A"), ("G1", "B")])
    assert (abs(table["estimate"] - np.log([1, 1, 0.3])) < 3 * table["std_error"]).all()
    assert table["std_error"].max() < 0.04
    assert gs.get.targets(mdata)["often_with"].tolist() == ["A", "B"]


def test_doubles_without_a_filler_in_a_small_library():
    rng = np.random.default_rng(1)
    carried = of_vectors(rng, [(0,), (1,), (0, 1), (2,), (3,)], 4, 4000)
    mdata = build(
        rng,
        carried,
        ["A", "B", NT, NT],
        {},
        means=np.where(carried[:, :2].all(1)[:, None] & (np.arange(120) == 5), 1, 5),
    )
    assert effects(mdata, [("G5", "A")])["fold_change"][0] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("pairs", ["all", [("G0", name) for name in "ABCD"]])
def test_what_cannot_be_separated_has_a_status(pairs, tmp_path):
    rng = np.random.default_rng(0)
    carried = of_vectors(rng, [(0, 1), (2, 3), (3, 4), (4, 5), (4, 5)], 6, 4000)
    mdata = build(rng, carried, [*"ABCD", NT, NT], {(0, "A"): 0.3}, n_genes=40)
    table = effects(mdata, pairs).query("gene == 'G0'")
    assert table["status"].tolist() == ["shared_vector", "shared_vector", "never_alone", "ok"]
    np.testing.assert_allclose(table["fold_change"], [0.3, 0.3, np.nan, 1], rtol=0.1)
    assert gs.get.targets(mdata)["status"].tolist() == table["status"].tolist()
    gs.report.write(mdata, tmp_path / "report.html")
    assert "never_alone" in (tmp_path / "report.html").read_text("utf-8")


def test_a_recombined_library_keeps_its_cells():
    rng = np.random.default_rng(0)
    first = rng.integers(24, size=7000)
    second = np.where(rng.random(7000) < 0.5, rng.integers(24, size=7000), first)
    carried = np.eye(48, dtype=bool)[2 * first] | np.eye(48, dtype=bool)[2 * second + 1]
    mdata = build(rng, carried, [f"T{k // 2}" for k in range(40)] + [NT] * 8, n_genes=60)
    table = effects(mdata, [(f"G{k // 2}", f"g{k}") for k in range(20)])
    assert table["n_perturbed"].sum() > 0.55 * carried[:, :20].sum()
    assert table["fold_change"].median() == pytest.approx(0.3, rel=0.05)
    assert gs.get.targets(mdata)["often_with"][0] == "g1"


def _doubles(moi, seed=0):
    rng, names = np.random.default_rng(seed), [f"T{k}" for k in range(22)] + [NT] * 2
    vectors = [(22, 23)] * 2 + [(k, 22) for k in range(4)] + [(0, 1), (2, 3)]
    carried = of_vectors(rng, vectors, 24, 5000) if moi == "low" else rng.random((9000, 24)) < 0.2
    means = np.where(carried[:, :2].all(axis=1)[:, None], [2.0, *[5.0] * 119], 5.0)
    return carried, build(
        rng, carried, names, {(0, "T0"): 0.6, (0, "T1"): 0.5, (1, "T0"): 4.0, (1, "T1"): 0.3}, means=means
    )


@pytest.mark.parametrize("moi", ["low", "high"])
def test_interactions_agree_with_a_glm_and_the_truth(moi):
    carried, mdata = _doubles(moi)
    gs.tl.interactions(mdata, [("T1", "T0"), ("T2", "T3")])
    table, y = gs.get.interactions(mdata), mdata["rna"].X.toarray()
    columns = ["fold_change_a", "fold_change_b", "fold_change"]
    np.testing.assert_allclose(table.loc[[0, 1], columns], [[0.6, 0.5, 0.4], [4, 0.3, 1]], rtol=0.17)
    assert 0.91 < covers(table[1:]) < 0.99
    used = slice(None) if moi == "high" else ~carried[:, 2:4].any(axis=1)
    design, family = (
        np.c_[carried[:, :2].all(1), carried[:, :2], y[:, 0] >= 0] * 1.0,
        sm.families.NegativeBinomial(alpha=1 / 8),
    )
    for gene in range(3):
        glm = sm.GLM(y[used, gene], design[used], family, offset=np.log(y[used, 3:].sum(axis=1))).fit()
        assert table["estimate"][gene] == pytest.approx(glm.params[0], abs=0.3 * glm.bse[0])
        assert table["std_error"][gene] == pytest.approx(glm.bse[0], rel=0.12)
    summary = gs.get.interactions(mdata, summary=True)
    assert summary["n_down"].tolist() == [1, 0]
    np.testing.assert_allclose(summary["slope"], [np.log(0.12) / np.log(0.3), np.nan], rtol=0.15)
    assert np.isin(table["estimate_double"][0] / np.log(2), drawn(gs.pl.interactions(mdata)))


@pytest.mark.parametrize("size", [100, 10_000])
def test_a_few_outlying_cells_make_no_interaction(size):
    carried, mdata = _doubles("low")
    counts = mdata["rna"].X.toarray()
    for gene, cells in enumerate([carried[:, 2:4].all(axis=1), carried[:, 2] & carried[:, 22], carried[:, 23]], 10):
        counts[np.flatnonzero(cells)[3 * gene : 3 * gene + 3], gene] = size
    mdata["rna"].X = sparse.csr_matrix(counts)
    mdata["rna"].obs["depth"] = counts[:, 20:].sum(axis=1)
    gs.tl.interactions(mdata, genes=["G10", "G11", "G12"], library_size="depth")
    assert gs.get.interactions(mdata, target="T2")["z"].abs().max() < 3


def _donors(spread, n_donors=3):
    rng = np.random.default_rng(0)
    carried, donor, own = (
        single(rng, 7000),
        rng.integers(n_donors, size=7000),
        rng.normal(0, spread, (n_donors, 12, 100)),
    )
    own[:, 10:] = 0
    mdata = build(rng, carried, means=5 * np.exp(own[donor, carried.argmax(axis=1) // 2]), n_genes=100)
    mdata.obs["donor"], mdata.obs["half"] = donor, rng.choice(["a", "b"], 7000)
    return mdata


@pytest.mark.parametrize(("spread", "n_donors"), [(0, 3), (0.25, 2), (0.25, 5)])
def test_the_mean_effect_over_replicates(spread, n_donors):
    table = effects(_donors(spread, n_donors), "all", replicate="donor")
    is_real = table["gene"].str[1:] == table["target"].str[1:]
    assert 0.03 < (table["p_value"][~is_real] < 0.05).mean() < 0.07
    assert 0.93 < covers(table, np.log(0.3) * is_real) < 0.98
    assert (table["adj_p_value"][is_real] < 0.05).all()
    assert table["std_error"].median() == pytest.approx(np.hypot(0.03, spread / n_donors**0.5), rel=0.15)


def test_the_scatters_likelihood_is_that_of_the_contrasts():
    values, errors, contrasts = (
        np.array([0.1, 0.7, -0.2]),
        np.array([0.1, 0.2, 0.3]),
        np.array([[1, -1, 0], [1, 0, -1]]),
    )
    laws = [stats.multivariate_normal(cov=contrasts @ np.diag(errors**2 + own**2) @ contrasts.T) for own in SPREADS]
    expected = np.array([law.pdf(contrasts @ values) for law in laws])
    found = at_each_spread(np.c_[[*values, np.nan]], np.c_[[*errors, np.nan]]).likelihood[:, 0]
    np.testing.assert_allclose(found, expected / expected.max(), rtol=1e-4)


def test_replicates_with_groups_listed_pairs_and_shards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("glmeiv_sc._replicates._estimator._MAX_GENES", 60)
    mdata = _donors(0.25)
    whole = effects(mdata, "all", replicate="donor", groupby="half")
    assert 0.92 < covers(whole.query("fold_change > 0.55")) < 0.98
    distinct = whole.drop_duplicates(["gene", "target"])
    expected = stats.false_discovery_control(distinct["p_difference"])
    np.testing.assert_allclose(distinct["adj_p_difference"], expected, rtol=1e-5)
    assert np.isin(
        gs.get.effects(mdata, gene="G0", target="T0")["log2_fold_change"].round(4),
        drawn(gs.pl.replicate_effects(mdata, gene="G0", target="T0")).round(4),
    ).all()
    some = effects(mdata, [(f"G{j}", "T3") for j in range(0, 100, 7)], replicate="donor", groupby="half")
    np.testing.assert_allclose(some["z"], some[["gene", "target", "group"]].merge(whole)["z"], atol=1e-3)
    gs.io.write(mdata, "screen.h5mu")
    for k in (1, 2):
        flags = ["--replicate", "donor", "--groupby", "half", "--shard", f"{k}/2", "-o", f"{k}.h5"]
        assert not main(["fit", "screen.h5mu", "--pairs", "all", *flags])
    assert not main(["merge", "1.h5", "2.h5", "-o", "all.parquet"])
    pd.testing.assert_frame_equal(pd.read_parquet("all.parquet"), whole)


def test_a_target_in_one_replicate_has_no_mean_effect():
    mdata = _donors(0)
    mdata.obs.loc[mdata["grna"].X[:, :2].toarray().sum(axis=1) > 0, "donor"] = 0
    assert effects(mdata, [("G0", "T0"), ("G1", "T1")], replicate="donor")["status"].tolist() == [
        "too_few_replicates",
        "ok",
    ]


def test_pseudobulks_are_the_sums_of_the_called_cells():
    mdata = _donors(0)
    gs.pp.assign_grnas(mdata, covariates=["levels(donor)"])
    sums, obs = gs.get.pseudobulk(mdata, by="donor"), mdata.obs[mdata["grna"].obs["n_guides"] == 1]
    expected = (
        mdata["rna"].to_df().loc[obs.index].groupby([obs["grna:assigned_target"].astype(str), obs["donor"]]).sum()
    )
    assert sums.obs["target"].cat.categories[0] == NT
    np.testing.assert_allclose(sums.X, expected.loc[pd.MultiIndex.from_frame(sums.obs[["target", "donor"]])], rtol=0.01)


@pytest.fixture(scope="module")
def off_target():
    """All three guides of a target cut its gene. The first guide of T0 also moves 30 other genes."""
    rng = np.random.default_rng(0)
    carried = single(rng, 6000, 18)
    means = np.where(carried[:, [0]], np.r_[[5.0] * 10, [2.0, 11.0] * 15, [5.0] * 80], 5.0)
    folds = {(k, f"G{k}"): 0.3 for k in range(4)}
    mdata = build(rng, carried, [f"G{k // 3}" for k in range(12)] + [NT] * 6, folds, means=means)
    gs.tl.glmeiv(mdata, "all")
    gs.tl.guide_agreement(mdata)
    return mdata


def test_a_finding_of_one_guide_is_named(off_target):
    table = gs.get.guide_agreement(off_target).set_index(["target", "gene"])
    lone, own = table.loc["G0"].loc[[f"G{j}" for j in range(10, 40)]], table.loc[[(f"G{k}",) * 2 for k in range(4)]]
    assert (lone["rests_on"] == "g0").sum() >= 28
    assert lone["guides_differ"].all()
    assert own["rests_on"].isna().all()
    assert (own["n_agreeing"] == 3).all()
    assert own["guides_differ"].sum() <= 1
    np.testing.assert_allclose(gs.get.guides(off_target)["fold_change"], [0.3] * 12 + [np.nan] * 6, rtol=0.15)


def test_every_guide_in_one_call_and_in_the_forest(off_target, caplog):
    mdata = off_target.copy()
    shown, parts = (
        drawn(gs.pl.forest(mdata, gene="G10", target="G0", guides=True)),
        gs.get.guide_agreement(mdata, gene="G10", by_guide=True),
    )
    table = effects(mdata, "guides").query("gene == 'G10'")
    assert table["target"].tolist() == list(mdata["grna"].var_names)
    np.testing.assert_allclose(table["estimate"][:3], parts["estimate"][:3], atol=1e-5)
    assert np.abs(shown - table["log2_fold_change"].iloc[0]).min() < 1e-5
    gs.get.guide_agreement(mdata)
    assert "the fit changed" in caplog.text


def test_one_guides_off_target_effect_is_no_signature(off_target):
    gs.tl.responders(mdata := off_target.copy())
    assert set(gs.get.guide_efficacy(mdata)["status"][:3]) == {"no_signature"}


def test_the_numbers_of_responders_agree():
    mdata = gs.datasets.simulate_screen(moi="low", n_targets=4, signature_genes=10, efficacy=0.6)
    gs.tl.responders(mdata)
    gs.tl.glmeiv(mdata, "all", responders=True)
    table = gs.get.table(mdata, "responders")[:4].set_index("target")
    cells, guides = gs.get.responders(mdata).groupby("target"), gs.get.guide_efficacy(mdata).groupby("target")
    assert table["n_responding"].tolist() == cells["posterior"].agg(lambda own: (own > 0.5).sum()).tolist()
    assert table["n_responding"].tolist() == gs.get.targets(mdata)["n_responding"].tolist()
    assert table["n_cells"].tolist() == cells.size().tolist() == guides["n_cells"].sum()[table.index].tolist()


def test_the_command_for_interactions(session_high, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gs.io.write(mdata := session_high.copy(), "screen.h5mu")
    pd.DataFrame({"Target A": ["target_1"], "Target B": ["target_0"]}).to_csv("doubles.csv", index=False)
    assert main(["interactions", "screen.h5mu", "--pairs", "doubles.csv", "--min-cells", "3", "-o", "out.csv"]) == 0
    gs.tl.interactions(mdata, [("target_0", "target_1")], min_cells=3)
    expected = gs.get.interactions(mdata)["estimate"]
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(pd.read_csv("out.csv")["estimate"], expected, rtol=1e-5)
