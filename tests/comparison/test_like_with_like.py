"""What the default adds to a design, on screens where leaving it out is wrong."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_effects, effects
from mudata import MuData
from scipy import sparse
from screens.ordinary import KNOCK_DOWNS, LIBRARY, NT, build, nulls, pairs_of, single, to_mudata

import glmeiv_sc as gs
from glmeiv_sc.cli import main

HIGH = [f"T{k}" for k in range(40)] + [NT] * 10


def _fit(mdata, pairs, **options):
    return effects(mdata, pairs, **{"covariates": None, **options})


def _assert_null_only_with_balance(mdata, pairs, **options):
    assert (_fit(mdata, pairs, balance=False, **options)["z"] ** 2).mean() > 2.5
    z = _fit(mdata, pairs, **options)["z"]
    assert (z**2).mean() < 1.4
    assert z.abs().max() < 4


def test_smaller_cells_among_ambient_rna():
    rng = np.random.default_rng(0)
    carried = single(rng, 8000)
    size = rng.lognormal(0, 0.4, 8000) * np.where(carried[:, :2].any(axis=1), 0.6, 1)
    mdata = build(rng, carried, folds={})
    mdata["rna"].X = sparse.csr_matrix(rng.poisson(np.outer(size, np.full(120, 10)) + rng.lognormal(0, 1, 120)))
    _assert_null_only_with_balance(mdata, nulls(range(120)))


def test_a_cell_type_that_takes_up_more_guides():
    rng = np.random.default_rng(0)
    other = rng.random((12_000, 1)) < 0.4
    means = np.where(other & (np.arange(120) < 30), 15.0, 5.0)
    mdata = build(rng, rng.random((12_000, 50)) < np.where(other, 0.14, 0.06), HIGH, {}, means=means)
    _assert_null_only_with_balance(mdata, pd.concat([nulls(range(30), f"T{k}") for k in range(10)]))
    assert mdata.uns["fit"]["params"]["design"][-1] == "number of guides"


def test_a_strong_target_that_often_shares_cells_with_another():
    rng = np.random.default_rng(0)
    carried = rng.random((8000, 50)) < 0.1
    # Any more often, and the cells with both would be left out as doubles.
    carried[:, 1:6] |= carried[:, [0]] & (rng.random((8000, 5)) < 0.12)
    mdata = build(rng, carried, HIGH, {(j, "T0"): 10.0 for j in range(12)})
    pairs = pd.concat([nulls(range(12), f"T{k}") for k in range(1, 6)])
    _assert_null_only_with_balance(mdata, pairs, control="complement")
    assert _fit(mdata, nulls(range(12), "T0"))["fold_change"].mean() == pytest.approx(10, rel=0.03)


def _two_samples(rng, second):
    sample = rng.random(8000) < 0.5
    guide = np.where(sample, rng.choice(24, 8000, p=second / second.sum()), rng.integers(24, size=8000))
    mdata = build(
        rng, np.eye(24, dtype=bool)[guide], folds={}, means=np.where(sample[:, None] & (np.arange(120) < 40), 10.0, 5.0)
    )
    mdata.obs["sample"] = pd.Categorical(np.where(sample, "b", "a"))
    return mdata


def test_the_recorded_sample_joins_the_design(tmp_path):
    mdata = _two_samples(np.random.default_rng(0), np.r_[4, 4, np.ones(22)])
    _assert_null_only_with_balance(mdata, nulls(range(40)))
    assert list(mdata.uns["fit"]["params"]["covariates"]) == ["levels(sample)"]
    assert_same_effects(gs.get.effects(mdata, "fit"), _fit(mdata.copy(), nulls(range(40)), covariates="sample"))
    del mdata.obsm["fit_posterior"]
    assert gs.get.posterior(mdata, "G0", "T0", key="fit").sum() > 1000
    mdata.obs["x"] = np.arange(8000) / 8000
    _fit(mdata, nulls([0]), covariates="x")
    assert list(mdata.uns["fit"]["params"]["design"]) == ["x", "sample[T.b]", "log(depth)"]
    gs.io.write(mdata, tmp_path / "in.h5mu")
    assert (
        main(["fit", str(tmp_path / "in.h5mu"), "--pairs", "all", "--no-balance", "-o", str(tmp_path / "out.h5mu")])
        == 0
    )
    assert "design" not in gs.io.read(tmp_path / "out.h5mu").uns["glmeiv"]["params"]


def test_samples_that_each_have_one_target_are_no_covariate(caplog):
    rng = np.random.default_rng(0)
    carried = single(rng, 4000)
    mdata = build(rng, carried)
    mdata.obs["sample"] = pd.Categorical(np.array(LIBRARY)[carried.argmax(axis=1)])
    assert set(_fit(mdata, pairs_of(KNOCK_DOWNS))["status"]) == {"ok"}
    assert "The screen is confounded" in caplog.text


def _with_doublets(rng, mdata):
    first = np.flatnonzero(rng.random(mdata.n_obs) < 0.12)
    merge = sparse.eye(mdata.n_obs) + sparse.csr_matrix(
        (np.ones(len(first)), (first, rng.integers(mdata.n_obs, size=len(first)))), (mdata.n_obs,) * 2
    )
    return to_mudata(merge @ mdata["rna"].X, merge @ mdata["grna"].X, mdata["grna"].var["target"])


@pytest.mark.parametrize("design", ["one guide", "two on a vector", "no controls", "guide-free cells"])
def test_doublets_do_not_dilute_a_knock_down(design):
    rng, folds = np.random.default_rng(0), {(k, f"T{k}"): 0.1 for k in range(6)}
    targets = [f"T{k // 2}" for k in range(12)] + (
        [f"U{k}" for k in range(12)] if design == "no controls" else [NT] * 12
    )
    carried = np.repeat(single(rng, 9000, 12), 2, axis=1) if design == "two on a vector" else single(rng, 9000)
    infected = 0.7 if design == "guide-free cells" else 1
    carried &= rng.random((9000, 1)) < infected
    mdata = _with_doublets(rng, build(rng, carried, targets, folds))
    assert _fit(mdata, pairs_of(folds), balance=False)["fold_change"].mean() > 0.13
    table = _fit(mdata, pairs_of(folds))
    # Doublets with a guide-free cell cannot be seen. They would make it 0.16, and their number is only estimated.
    assert table["fold_change"].mean() == pytest.approx(0.1, rel=0.07 if infected == 1 else 0.25)
    assert table["n_perturbed"].mean() > 0.85 * infected * 9000 / 12


@pytest.mark.parametrize("lost", [0, 2])
def test_a_lane_that_lost_its_guide_reads_spoils_no_other(lost):
    rng = np.random.default_rng(0)
    carried, lane = single(rng, 6000), rng.integers(3, size=6000)
    grna = build(rng, carried, n_genes=10)["grna"]
    grna.X = sparse.csr_matrix(rng.binomial(grna.X.toarray().astype(int), np.where(lane == lost, 0.01, 1)[:, None]))
    grna.obs["lane"] = pd.Categorical(lane)
    gs.pp.assign_grnas(grna, covariates="lane")
    assert ((grna.layers["assigned_guides"].toarray() > 0) == carried)[lane != lost].all(axis=1).mean() > 0.98


def test_a_target_that_changes_the_mix_of_cell_types_shifts_no_depth():
    rng = np.random.default_rng(0)
    carried = single(rng, 9000)
    is_b = rng.random(9000) < np.where(carried[:, :2].any(axis=1), 0.7, 0.3)
    mdata = build(rng, carried, folds={}, means=np.where(is_b[:, None] & (np.arange(120) < 30), 25.0, 5.0))
    mdata.obs["lane"], mdata.obs["type"] = pd.Categorical(np.arange(9000) % 4), pd.Categorical(is_b)
    assert abs(_fit(mdata, nulls(range(120)), covariates=["lane", "type"])["z"].mean()) < 0.3


@pytest.mark.parametrize("column", ["total_counts", "umis_per_cell"])
def test_variable_genes_that_mostly_respond_keep_their_effects(column):
    rng = np.random.default_rng(0)
    whole = build(rng, single(rng, 3000), folds={(j, "T0"): 2.5 for j in range(380)}, means=1.5, n_genes=2400)
    rna = whole["rna"][:, :560].copy()
    rna.obs["detected"], rna.obs["barcode_rank"] = whole["rna"].X.getnnz(axis=1), 10**5 + np.arange(3000) * 7
    rna.obs[column] = np.ravel(whole["rna"].X.sum(axis=1))
    mdata = MuData({"rna": rna, "grna": whole["grna"]})
    folds = _fit(mdata, nulls(range(560)))["fold_change"]
    assert (folds[:380].median(), folds[380:].median()) == (pytest.approx(2.5, rel=0.03), pytest.approx(1, rel=0.03))
    assert repr(column) in mdata.uns["fit"]["params"]["size_factor_reason"]


def test_a_changed_library_size_is_named(caplog):
    rng = np.random.default_rng(0)
    mdata = build(rng, single(rng, 2000))
    mdata["rna"].obs["library_size"] = 3 * np.ravel(mdata["rna"].X.sum(axis=1))
    _fit(mdata, nulls([0]), library_size="library_size")
    assert "library_size" not in caplog.text
    _fit(mdata, nulls([0]))
    assert 'pass `library_size="library_size"`' in caplog.text


def test_intervals_follow_carriers_that_escape():
    rng = np.random.default_rng(0)
    carried = single(rng, 5000, 50)
    cut = np.repeat(carried[:, :40], 20, axis=1) & (rng.random((5000, 800)) > 0.15)
    mdata = build(rng, carried, HIGH, {}, means=np.where(cut, 0.1, 2.0), n_genes=800)
    table = _fit(mdata, [(f"G{j}", f"T{j // 20}") for j in range(800)])
    assert 0.925 < table.eval("fold_change_low < 0.1925 < fold_change_high").mean() < 0.98


def test_large_cells_with_several_guides_are_not_taken_for_doublets():
    rng, folds = np.random.default_rng(0), {(k, f"T{k}"): 0.1 for k in range(10)}
    size = rng.lognormal(-0.2, 0.6, (20_000, 1))
    mdata = build(rng, rng.random((20_000, 24)) < 0.8 * size / 24, folds=folds, means=5 * size)
    assert _fit(mdata, pairs_of(folds), control="non-targeting")["fold_change"].mean() == pytest.approx(0.1, rel=0.05)


def _two_types(rng, n_cells):
    """Cells of the second type are three times as large, and have 40 genes of their own."""
    is_large = rng.random((n_cells, 1)) < 0.35
    return np.where(is_large, np.where(np.arange(120) < 40, 12.0, 3.0), 2.0), is_large[:, 0]


def test_a_target_that_only_shrinks_its_cells_changes_no_gene_and_no_cell_type():
    rng = np.random.default_rng(0)
    carried, (means, is_large) = single(rng, 9000), _two_types(rng, 9000)
    mdata = build(rng, carried, folds={}, means=means * np.where(carried[:, :2].any(axis=1), 0.65, 1)[:, None])
    table = _fit(mdata, nulls(range(120)))
    assert table["adj_p_value"].min() > 0.05
    assert table["estimate"].abs().max() < 0.15
    mdata.obs["cell_type"] = pd.Categorical(is_large)
    gs.tl.phenotypes(mdata, "cell_type", targets="T0")
    own, of_controls = (is_large[cells].mean() for cells in (carried[:, :2].any(axis=1), carried[:, 20:].any(axis=1)))
    plain_odds = own / (1 - own) / (of_controls / (1 - of_controls))
    assert gs.get.phenotypes(mdata)["fold_change"][1] == pytest.approx(plain_odds, rel=0.1)
    assert gs.get.phenotypes(mdata)["p_value"][1] > 0.01


def test_a_large_variable_program_is_not_taken_for_depth():
    rng = np.random.default_rng(0)
    carried, is_inside = single(rng, 4000), np.arange(300) < 100
    load = rng.lognormal(0, 0.6, (4000, 1)) * np.where(carried[:, :2].any(axis=1), 0.3, 1)[:, None]
    mdata = build(rng, carried, folds={}, means=3 * np.where(is_inside, load, 1), n_genes=300)
    folds = _fit(mdata, nulls(range(300)))["fold_change"]
    assert (folds[is_inside].median(), folds[~is_inside].median()) == pytest.approx((0.3, 1), rel=0.12)


def test_the_partner_of_a_broad_target_keeps_its_depth():
    rng = np.random.default_rng(0)
    carried = single(rng, 4000, 20)
    carried[:300] = np.isin(np.arange(20), [0, 2])
    mdata = build(rng, carried, LIBRARY[:20], {(j, "T0"): 0.5 for j in range(120)}, n_genes=400)
    assert _fit(mdata, nulls(range(400), "T1"))["estimate"].median() == pytest.approx(0, abs=0.015)


def test_guide_free_cells_at_high_moi_cost_a_target_none_of_its_own():
    rng = np.random.default_rng(0)
    carried = (rng.random((6000, 24)) < 0.2) & (rng.random((6000, 1)) < 0.4)
    row = _fit(build(rng, carried), pairs_of(KNOCK_DOWNS)).iloc[0]
    assert row["n_perturbed"] == pytest.approx(carried[:, :2].any(axis=1).sum(), rel=0.02)
    assert row["fold_change"] == pytest.approx(0.3, rel=0.1)


def test_a_few_true_controls_beat_a_complement_that_shares_a_response():
    rng = np.random.default_rng(0)
    carried = rng.choice(24, 5000, p=[0.99 / 20] * 20 + [0.01 / 4] * 4)[:, None] == np.arange(24)
    mdata = build(rng, carried, folds={(j, f"T{k}"): 0.85 for j in range(20) for k in range(6)})
    table = _fit(mdata, pd.concat([nulls(range(20), f"T{k}") for k in range(6, 10)]))
    assert mdata.uns["fit"]["params"]["controls"] == "non-targeting"
    assert table["adj_p_value"].min() > 0.05
