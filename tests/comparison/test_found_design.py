"""What the experimenter set joins the design by itself, and what a target can change never does."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_effects
from screens.ordinary import KNOCK_DOWNS, LIBRARY, NT, build, pairs_of, single

import glmeiv_sc as gs
from glmeiv_sc._screen._column_names import Role, barcode_suffixes, role_of
from glmeiv_sc.cli import main

N = 4500
NULLS = [(f"G{j}", f"T{k}") for j in range(30) for k in range(10)]


def _runs(n_runs=3, seed=0):
    """Each run has its own targets, all have controls, and the runs differ in 30 genes. No target does anything."""
    rng = np.random.default_rng(seed)
    guide = rng.integers(24, size=N)
    run = np.where(guide < 20, guide // 2 % n_runs, rng.integers(n_runs, size=N))
    levels = np.array([5.0, 9.0, 3.0])[run]
    mdata = build(
        rng, guide[:, None] == np.arange(24), folds={}, means=np.where(np.arange(120) < 30, levels[:, None], 5)
    )
    return mdata, run


def _n_found(mdata, **options):
    gs.tl.glmeiv(mdata, NULLS, **options)
    return (gs.get.effects(mdata)["adj_p_value"] < 0.05).sum()


def _design(mdata, key="glmeiv"):
    return " ".join(mdata.uns[key]["params"]["design"])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("batch", lambda run: pd.Categorical(run.astype(str))),
        ("orig.ident", lambda run: [f"run{k}" for k in run]),
        ("gemGroup", lambda run: run + 1),
        ("Donor_ID", lambda run: np.array(["a", "b", None])[run]),
        ("dose", lambda run: np.array([0.1, 1.0, 10.0])[run]),
    ],
)
def test_a_column_of_runs_joins_the_design(name, values):
    mdata, run = _runs()
    assert _n_found(mdata) > 100
    mdata["rna"].obs[name] = values(run)
    assert _n_found(mdata) <= 1
    mdata.obs["p_mito"] = np.linspace(0, 0.1, N)
    assert _n_found(mdata, covariates="p_mito") <= 1
    assert _design(mdata).count(name) == 2


@pytest.mark.parametrize("pattern", ["{barcode}-{run}", "lane{run}_{barcode}-1", "cell{k}-{run}"])
def test_so_does_the_suffix_of_the_barcodes(pattern):
    mdata, run = _runs()
    barcodes = ["".join(letters) for letters in np.random.default_rng(0).choice([*"ACGT"], (N, 16))]
    names = [pattern.format(barcode=barcodes[k], run=run[k] + 1, k=k) for k in range(N)]
    mdata.obs_names = mdata["rna"].obs_names = mdata["grna"].obs_names = names
    assert _n_found(mdata) <= 1


def test_names_without_a_suffix_have_one_level():
    assert barcode_suffixes(pd.Index(["c1", "c2"])).nunique() == 1
    assert barcode_suffixes(pd.Index(["AAACCCGGGTTT-1", "TTTCCCGGGAAA-1"])).nunique() == 1


def test_the_roles_of_usual_names():
    expected = {
        Role.RUN: "bio_rep replicate rna:batch HTO_classification MULTI_ID sample_id lane1 cell_line sublibrary",
        Role.CONDITION: "perturbation_2 stim timepoint Treatment",
        Role.STATE: "cell_type celltype seurat_clusters RNA_snn_res.0.8 Phase leiden_batch predicted.id",
        Role.MEASURED: "library_size n_batches guide_ID mixscape_class percent.mt nCount_HTO assigned_target",
        Role.UNKNOWN: "perturbation gene prep group",
    }
    assert {name: role for role, names in expected.items() for name in names.split() if role_of(name) != role} == {}


def test_a_column_that_another_determines_is_not_added_twice():
    mdata, run = _runs()
    mdata.obs["sample"] = pd.Categorical(2 * run + np.arange(N) % 2)
    mdata.obs["donor"] = pd.Categorical(run)
    assert _n_found(mdata) <= 1
    assert list(mdata.uns["glmeiv"]["params"]["covariates"]) == ["levels(sample)"]


def test_an_unknown_column_is_named_and_the_check_does_not_vouch_for_the_fit(caplog):
    mdata, run = _runs()
    mdata.obs["prep"] = pd.Categorical(run)
    mdata.obs["shelf"] = pd.Categorical(np.arange(N) % 3)
    assert _n_found(mdata) > 100
    assert "differ with 'prep', which" in caplog.text
    with pytest.warns(UserWarning, match="'prep'"):
        gs.tl.calibration_check(mdata)
    assert not mdata.uns["calibration_check"]["summary"]["calibrated"]
    assert _n_found(mdata, covariates="prep") <= 1
    assert mdata.uns["glmeiv"]["control_check"]["calibrated"]


def test_without_balance_nothing_is_added_and_the_run_is_named(caplog):
    mdata, run = _runs()
    mdata.obs["batch"] = pd.Categorical(run)
    assert _n_found(mdata, balance=False) > 100
    assert "differ with 'batch'" in caplog.text
    gs.tl.glmeiv(mdata, NULLS[:2], grna_model="paper")
    assert "design" not in mdata.uns["glmeiv"]["params"]


def test_states_and_restated_targets_are_never_adopted(caplog):
    rng = np.random.default_rng(0)
    carried = single(rng, N)
    labels = np.array(LIBRARY)[carried.argmax(axis=1)]
    is_turned = rng.random(N) < np.where(labels == "T0", 0.8, 0.1)
    mdata = build(rng, carried, means=np.where(is_turned[:, None] & (np.arange(120) >= 100), 15.0, 5.0))
    pairs = [*pairs_of(KNOCK_DOWNS)[["gene", "target"]].to_numpy().tolist(), ["G110", "T0"]]
    gs.tl.glmeiv(mdata, pairs, key_added="plain")
    mdata.obs["cell_type"] = mdata.obs["leiden"] = pd.Categorical(is_turned)
    mdata.obs["condition"] = pd.Categorical(labels)
    mdata.obs["treatment"] = pd.Categorical(labels == NT)
    gs.tl.glmeiv(mdata, pairs)
    assert_same_effects(gs.get.effects(mdata), gs.get.effects(mdata, "plain"))
    assert "'cell_type'" in mdata.uns["glmeiv"]["params"]["design_reason"]
    assert not caplog.text


def test_many_small_wells_that_the_targets_ignore_are_not_worth_their_cost():
    mdata = build(np.random.default_rng(0), single(np.random.default_rng(1), N))
    mdata.obs["well"] = pd.Categorical(np.arange(N) % 384)
    gs.tl.glmeiv(mdata, NULLS[:1])
    assert "well" not in _design(mdata)


def test_what_follows_the_fit_keeps_its_design_when_columns_are_added(caplog):
    mdata, run = _runs()
    mdata.obs["batch"] = pd.Categorical(run)
    gs.tl.glmeiv(mdata, "all")
    mdata.obs["lane"] = pd.Categorical(np.arange(N) % 4)
    gs.tl.target_test(mdata)
    gs.tl.phenotypes(mdata, {"moved": [f"G{j}" for j in range(30)]})
    gs.tl.calibration_check(mdata)
    assert _design(mdata, "phenotypes") == _design(mdata, "calibration_check") == _design(mdata)
    assert gs.get.phenotypes(mdata)["adj_p_value"].min() > 0.05
    assert gs.get.targets(mdata)["impact_adj_p_value"].min() > 0.05
    assert "stale" not in caplog.text


def test_a_run_can_be_asked_about_as_a_phenotype():
    mdata, run = _runs()
    mdata.obs["batch"] = pd.Categorical(run)
    gs.tl.phenotypes(mdata, "batch")
    assert gs.get.phenotypes(mdata)["p_value"].max() < 1e-6


def test_totals_are_found_beside_the_row_sums_of_a_selection():
    rng = np.random.default_rng(0)
    whole = build(rng, single(rng, 3000), folds={(j, "T0"): 0.3 for j in range(24)}, n_genes=400)
    mdata = whole.copy()
    mdata.mod["rna"] = whole["rna"][:, :40].copy()
    mdata.update()
    mdata["rna"].obs["total_counts"] = np.ravel(mdata["rna"].X.sum(axis=1))
    mdata["rna"].obs["molecules"] = np.ravel(whole["rna"].X.sum(axis=1))
    gs.tl.glmeiv(mdata, [(f"G{j}", "T0") for j in range(24)])
    assert gs.get.effects(mdata)["fold_change"].median() == pytest.approx(0.3, rel=0.08)


def test_a_fit_says_what_it_decided_once_and_its_followers_do_not(caplog):
    mdata, run = _runs()
    mdata.obs["batch"] = pd.Categorical(run)
    with caplog.at_level("INFO", "glmeiv_sc"):
        gs.tl.glmeiv(mdata, "all")
        gs.tl.target_test(mdata)
        gs.tl.phenotypes(mdata, {"some": ["G0", "G1"]})
    for words in (
        "Design: batch, log(depth)",
        "4 of 24 guides are controls",
        "Cells left out:",
        "Check: The 4 control",
    ):
        assert caplog.text.count(words) == 1


def test_the_command_line_needs_no_covariate_on_papalexi(papalexi, tmp_path):
    gs.io.write(papalexi, tmp_path / "in.h5mu")
    assert not main(["fit", str(tmp_path / "in.h5mu"), "--pairs", "all", "-o", str(tmp_path / "out.h5mu")])
    fitted = gs.io.read(tmp_path / "out.h5mu")
    own = gs.get.targets(fitted).dropna(subset="fold_change")
    assert ((own["adj_p_value"] < 0.05) & (own["fold_change"] < 1)).sum() == 9
    assert "bio_rep" in _design(fitted)
    assert len(fitted.uns["glmeiv"]["control_check"]["guides"].dropna()) == 9
