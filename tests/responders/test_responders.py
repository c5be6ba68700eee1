"""Which cells responded, against simulated truth and on Papalexi."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_effects
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from screens.responders import N_TARGETS, SCENARIOS, simulate

import glmeiv_sc as gs
from glmeiv_sc._responders._mixture import Carriers, fit_mixture, null_density
from glmeiv_sc._responders._score import score_cells
from glmeiv_sc.cli import main

BATCH = {"covariates": ["batch"]}


def _among(mdata, pairs="all", **options):
    gs.tl.glmeiv(mdata, pairs, responders=True, **BATCH, **options)
    return gs.get.effects(mdata)


@pytest.fixture(scope="module")
def small():
    return simulate(np.random.default_rng(0), n_changed=12, n_genes=80, n_cells=2500)


@pytest.mark.parametrize(
    "name",
    [
        "5 genes",
        "200 strong genes, most down",
        "High MOI",
        *(name for name in SCENARIOS if "state" in name),
        "Graded responses",
    ],
)
def test_shares_effects_and_null_genes(name):
    options, model_holds = SCENARIOS[name]
    mdata, truth = simulate(np.random.default_rng(1), **options)
    gs.tl.responders(mdata, **BATCH)
    guides, controls = (gs.get.guide_efficacy(mdata)[own] for own in (slice(12), slice(12, None)))
    assert np.abs(guides["efficacy"] - truth.shares).mean() < 0.05
    assert ((guides["ci_low"] < truth.shares) & (truth.shares < guides["ci_high"])).sum() >= 9
    assert (controls["status"] == "no_signature").all()
    called = mdata.obsm["responders_posterior"][:, :N_TARGETS].toarray() > 0.5
    assert 2 * (called & truth.responded).sum() / (called.sum() + truth.responded.sum()) > 0.92
    table = _among(mdata).assign(truth=truth.folds.ravel(), of_state=np.tile(truth.of_state, N_TARGETS))
    real, nulls = table.query("truth != 1"), table.query("truth == 1")
    assert (table["effect_in"] == "responders").all()
    for rows in (nulls, nulls.query("of_state")):
        assert (rows["p_value"] < 0.05).sum() <= stats.binom.ppf(0.999, len(rows), 0.05)
    if model_holds:
        covered = real["truth"].between(real["fold_change_low"], real["fold_change_high"])
        assert covered.sum() >= stats.binom.ppf(0.001, len(real), 0.95)
    assert (real["estimate"] / np.log(real["truth"])).median() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("options", [{}, {"signature_genes": 1, "efficacy": 0.0}])
def test_a_target_without_a_signature_keeps_its_ordinary_estimate(options):
    mdata = gs.datasets.simulate_screen(moi="low", n_cells=4000, n_targets=5, **options)
    gs.tl.responders(mdata, **BATCH)
    assert set(gs.get.table(mdata, "responders")["status"]) == {"no_signature"}
    assert gs.get.guide_efficacy(mdata)["efficacy"].isna().all()
    assert mdata.obsm["responders_posterior"].nnz == len(gs.get.responders(mdata)) == 0
    assert set(mdata.obs["responders"]) == {"unknown", "control", "multiple", "none"}
    among = _among(mdata, mdata.uns["pairs"])
    gs.tl.glmeiv(mdata, mdata.uns["pairs"], **BATCH)
    assert_same_effects(among, gs.get.effects(mdata), 1e-12)
    assert set(zip(among["effect_in"], among["signature"], strict=True)) == {("carriers", "no_signature")}


def test_a_pair_does_not_depend_on_the_others_or_on_where_the_counts_are(small, tmp_path):
    mdata = small[0].copy()
    whole, pairs = _among(mdata).set_index(["gene", "target"]), [("G3", "T4"), ("G40", "T0"), ("G3", "T0")]
    mdata["rna"].X = mdata["rna"].X.tocsc()
    gs.io.write(mdata, tmp_path / "screen.h5mu")
    for own, n_jobs in ((small[0].copy(), 1), (gs.io.read(tmp_path / "screen.h5mu", backed=True), 2)):
        assert_same_effects(_among(own, pairs, n_jobs=n_jobs), whole.loc[pairs], 1e-4)
    posterior = gs.get.posterior(own, "G3", "T4")
    assert np.corrcoef(posterior, small[1].responded[:, 4])[0, 1] > 0.95
    np.testing.assert_allclose(gs.get.posterior(mdata, "G3", "T4"), posterior, atol=2e-3)


def test_results_are_stored_and_follow_the_cells(small, tmp_path):
    before = small[0].copy()
    mdata = gs.tl.responders(before, copy=True, **BATCH)
    assert "assigned_guides" in mdata["grna"].layers
    assert ("responders" not in before.uns, "assigned_guides" not in before["grna"].layers) == (True, True)
    cells = gs.get.responders(mdata, target="T2").set_index("barcode")
    alone = cells[mdata.obs["responders"][cells.index] != "multiple"]
    assert list(mdata.obs["responders"][alone.index] == "responding") == list(alone["posterior"] > 0.5)
    for name in ("screen.h5mu", "screen.zarr"):
        gs.io.write(mdata, tmp_path / name)
        again = gs.io.read(tmp_path / name)
        pd.testing.assert_frame_equal(gs.get.guide_efficacy(again), gs.get.guide_efficacy(mdata))
        part = gs.get.responders(again[:1000].copy(), target="T2").set_index("barcode")
        pd.testing.assert_frame_equal(part, cells.loc[part.index])


def test_the_command_line_and_the_report(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gs.io.write(mdata := small[0].copy(), "screen.h5mu")
    assert main(["responders", "screen.h5mu", "--covariates", "batch", "-o", "scored.h5mu", "-o", "guides.csv"]) == 0
    gs.tl.responders(mdata, **BATCH)
    np.testing.assert_allclose(pd.read_csv("guides.csv")["efficacy"], gs.get.guide_efficacy(mdata)["efficacy"])
    fit = ["fit", "scored.h5mu", "--pairs", "all", "--covariates", "batch", "--responders", "-q"]
    assert [main([*fit, "--shard", f"{k}/2", "-o", f"{k}.h5"]) for k in (1, 2)] == [0, 0]
    assert main(["merge", "1.h5", "2.h5", "--screen", "scored.h5mu", "-o", "fitted.h5mu"]) == 0
    assert_same_effects(gs.get.effects(gs.io.read("fitted.h5mu")), _among(mdata), 1e-4)
    assert main(["report", "fitted.h5mu"]) == 0
    page = (tmp_path / "report.html").read_text()
    assert ("6 of 6 targets change enough genes" in page, "Not available" in page) == (True, False)


def test_a_response_in_one_condition_only(small):
    mdata, truth = small
    other = simulate(np.random.default_rng(0), n_changed=12, n_genes=80, n_cells=2500, size=0.0)[0]
    mdata, is_on = mdata.copy(), np.arange(2500) % 2 == 0
    mdata["rna"].X = np.where(is_on[:, None], mdata["rna"].X.toarray(), other["rna"].X.toarray())
    mdata.obs["stimulated"] = is_on
    table = _among(mdata, groupby="stimulated").assign(truth=np.repeat(truth.folds, 2, axis=0).ravel())
    assert table.groupby("group")["effect_in"].unique().map(list).to_dict() == {
        "False": ["carriers"],
        "True": ["responders"],
    }
    real = table.query("truth != 1 and group == 'True'")
    assert (real["estimate"] / np.log(real["truth"])).median() == pytest.approx(1, abs=0.08)


def test_noise_cannot_score_itself():
    """The genes are chosen on these very cells, which would set them far apart if each were not left out."""
    means = []
    for seed in range(20):
        carriers, controls = np.split(np.random.default_rng(seed).standard_normal((1060, 2000), np.float32), [60])
        carriers[:30, :3] += 2.5
        centre = controls.mean(axis=0)
        scores = score_cells(carriers - centre, np.full(60, 1 / 60), controls - centre, np.full(1000, 1e-3))
        means.append(scores.carriers[30:].mean())
    assert abs(np.mean(means)) < 0.15


@given(st.floats(0.1, 0.95), st.floats(3, 12), st.integers(0, 99))
def test_the_mixture_finds_the_share(share, distance, seed):
    rng = np.random.default_rng(seed)
    responded = rng.random(1500) < share
    cells = Carriers(rng.normal(distance * responded), np.ones(1500), np.zeros(1500, int), rng.normal(0, 0.3, 1500))
    mixture = fit_mixture(cells, null_density(rng.normal(size=3000), np.ones(3000)), 1, 1e-4)
    assert mixture.shares[0] == pytest.approx(responded.mean(), abs=0.04)


def test_papalexi(papalexi):
    gs.tl.responders(papalexi, covariates=["bio_rep"])
    table = gs.get.table(papalexi, "responders").set_index("target")
    assert table.query("is_control")["n_responding"].tolist() == [0] * 9
    assert table["share"][["IFNGR1", "IFNGR2", "JAK2", "STAT1"]].between(0.65, 0.9).all()
    pairs = [("STAT1", target) for target in ("STAT1", "IFNGR1", "IFNGR2", "JAK2")]
    gs.tl.glmeiv(papalexi, pairs, covariates=["bio_rep"], responders=True)
    np.testing.assert_allclose(gs.get.effects(papalexi)["fold_change"], [0.05, 0.31, 0.31, 0.31], atol=0.06)
    cells = papalexi[papalexi.obs["responders"] == "control"].copy()
    cells["grna"].var["target"] = [*"ABCD", *["non-targeting"] * 106]
    for seed in range(3):
        cells.obs["mock"] = cells["grna"].var_names[np.random.default_rng(seed).integers(8, size=cells.n_obs)]
        gs.tl.responders(cells, calls="mock", targets=list("ABCD"), covariates=["bio_rep"])
        assert set(cells.obs["responders"]) == {"unknown", "control"}


def test_the_numbers_of_responders_agree():
    mdata = gs.datasets.simulate_screen(moi="low", n_targets=4, signature_genes=10, efficacy=0.6)
    gs.tl.responders(mdata)
    gs.tl.glmeiv(mdata, "all", responders=True)
    table = gs.get.table(mdata, "responders")[:4].set_index("target")
    cells, guides = gs.get.responders(mdata).groupby("target"), gs.get.guide_efficacy(mdata).groupby("target")
    assert table["n_responding"].tolist() == cells["posterior"].agg(lambda own: (own > 0.5).sum()).tolist()
    assert table["n_responding"].tolist() == gs.get.targets(mdata)["n_responding"].tolist()
    assert table["n_cells"].tolist() == cells.size().tolist() == guides["n_cells"].sum()[table.index].tolist()
