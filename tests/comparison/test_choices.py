"""The choices of guide model, depth and controls, on screens that break the paper's assumptions."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import COVARIATES, as_screen, assert_same_effects, effects, simulate_pair
from mudata import MuData
from scipy import sparse
from screens import corners as corner_screens
from screens import ordinary as screens
from screens.ordinary import KNOCK_DOWNS, LIBRARY, NT, build, nulls, pairs_of, single

import glmeiv_sc as gs
from glmeiv_sc._guides._pooled import _on_screen as _pooled


def _fit(mdata, pairs, tool=None, **options):
    return effects(mdata, pairs, tool, **{"covariates": None, **options})


def _assert_right(table):
    errors = (table["estimate"] - np.log(table["truth"])) / table["std_error"]
    assert (table["status"] == "ok").all()
    assert errors.abs().max() < 4
    assert abs(errors.mean()) < 0.3 + 3 / np.sqrt(len(table))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", [case for case in screens.CASES if case is not screens.unfiltered_matrix])
def test_the_default_is_right(case, seed):
    mdata, pairs, options = case(np.random.default_rng(seed))
    _assert_right(table := _fit(mdata, pairs, **options))
    assert (table.query("truth == 1")["p_value"] > 1e-4).all()
    # A pair's own error follows its carriers' variance, which is itself uncertain.
    assert (table.query("truth < 1").eval("std_error / se_inflation") < 0.07).all()
    assert not table.query("truth < 1")["std_error"].mean() > 0.07


@pytest.mark.parametrize("case", corner_screens.CASES)
# Faint, uneven guides leave the pooled likelihood so flat that it settles on only a third of the seeds.
@pytest.mark.filterwarnings("ignore:The pooled guide model was still moving")
def test_the_default_is_right_where_one_rule_decides(case):
    mdata, pairs, options = case(np.random.default_rng(0))
    _assert_right(table := _fit(mdata, pairs, **options))
    assert table["std_error"].mean() < 0.11


@pytest.mark.parametrize("case", corner_screens.PAPER_CASES)
def test_the_papers_model_is_right_where_one_rule_decides(case):
    mdata, pairs, options = case(np.random.default_rng(0))
    table = _fit(mdata, pairs, **options)
    if case is corner_screens.a_guide_with_a_few_stray_reads:
        assert table["status"][0] == "unidentified"
    else:
        _assert_right(table)


def test_empty_droplets_are_named_and_do_no_harm():
    mdata, pairs, _ = screens.unfiltered_matrix(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="empty droplets"):
        _assert_right(_fit(mdata, pairs))


@pytest.mark.parametrize("case", [screens.dominant_gene, screens.many_genes_one_way])
def test_every_tool_has_the_same_depth_whatever_the_pairs(case):
    mdata, pairs, _ = case(np.random.default_rng(0))
    gs.pp.assign_grnas(mdata)
    _fit(mdata, [("G5", "T3")])
    depth = mdata.obsm["fit_depth"]
    for tool, options in (
        (gs.tl.assigned_regression, {}),
        (gs.tl.thresholded_regression, {"threshold": 5}),
        (gs.tl.glmeiv, {"grna_model": "paper"}),
    ):
        _assert_right(_fit(mdata, pairs, tool, **options))
        used = np.isfinite(depth + mdata.obsm["fit_depth"])
        np.testing.assert_allclose(mdata.obsm["fit_depth"][used], depth[used], rtol=0.01)
    assert (_fit(mdata, pairs, size_factor="total")["z"] > 2).mean() > 0.8
    assert "fit_depth" not in mdata.obsm


def test_a_named_library_size_is_used_as_given():
    mdata, pairs, _ = screens.dominant_gene(np.random.default_rng(0))
    mdata.obs["umis"] = np.ravel(mdata["rna"].X.sum(axis=1))
    assert_same_effects(
        *(_fit(mdata, pairs, grna_model="paper", **o) for o in ({"library_size": "umis"}, {"size_factor": "total"}))
    )
    with pytest.warns(UserWarning, match="used as given"):
        _fit(mdata, pairs, library_size="umis", size_factor="robust")


@pytest.mark.parametrize("column", ["total_counts", "nCount_RNA", "total_gene_umis", "n_counts"])
@pytest.mark.parametrize("n_kept", [4, 40])
def test_genes_picked_because_they_respond_keep_their_effects(column, n_kept):
    rng, folds = np.random.default_rng(0), {(j, "T0"): 0.3 for j in range(3 * n_kept // 4)}
    whole = build(rng, single(rng, 6000), folds=folds)
    whole["rna"].obs[column] = np.ravel(whole["rna"].X.sum(axis=1))
    mdata = MuData({"rna": whole["rna"][:, :n_kept].copy(), "grna": whole["grna"]})
    _assert_right(_fit(mdata, pairs_of({(j, "T0"): folds.get((j, "T0"), 1.0) for j in range(n_kept)})))
    assert column in mdata.uns["fit"]["params"]["size_factor_reason"]


def test_few_genes_without_totals_are_warned_of():
    mdata, pairs, _ = screens.gene_subset(np.random.default_rng(0))
    # Sums of normalised counts are no totals.
    mdata["rna"].obs["total_counts"] = 10_000.0
    with pytest.warns(UserWarning, match="only 4 genes.*library_size="):
        _fit(mdata, pairs)


def test_the_depth_holds_when_qc_leaves_a_minority_of_the_umis():
    rng, means = np.random.default_rng(0), np.r_[np.full(50, 4.0), np.full(550, 0.6)]
    folds = {(j, "T0"): 0.2 for j in range(0, 600, 4)}
    mdata = build(rng, single(rng, 6000), folds=folds, means=means, n_genes=600)
    gs.pp.qc(mdata, preset="paper", max_p_mito=None, depth_quantiles=None)
    assert mdata["rna"].n_vars == 50
    _assert_right(_fit(mdata, nulls([j for j in range(50) if j % 4])))


def test_targets_that_share_cells_are_not_charged_with_each_others_shift():
    rng = np.random.default_rng(0)
    carried = rng.random((8000, 12)) < 0.25
    mdata = build(rng, carried, [f"T{k}" for k in range(12)], {(j, f"T{j // 20}"): 0.2 for j in range(40)}, n_genes=160)
    _assert_right(_fit(mdata, pd.concat([nulls(range(100, 160), target) for target in ("T0", "T1", "T2")])))


@pytest.mark.parametrize(
    ("options", "model", "reason"),
    [
        ({"grna_fold": 2, "background": 25}, "paper", "heavy and nearly Poisson"),
        ({"grna_fold": 6, "background": 1}, "paper", "no others to be pooled with"),
    ],
)
def test_auto_says_which_guide_model_it_took(options, model, reason):
    mdata = as_screen(simulate_pair(0, **options))
    row, params = effects(mdata, [("g", "t")], covariates="batch").iloc[0], mdata.uns["fit"]["params"]
    assert params["grna_model"] == model
    assert reason in params["grna_model_reason"]
    assert abs(row["estimate"] - np.log(0.5)) < 3 * row["std_error"]


@pytest.mark.parametrize(
    ("signal", "size", "model", "reason"),
    [(40, 3, "pooled", "clearly"), (5, 1e6, "paper", "in doubt"), (8, 1, "pooled", "do not follow")],
)
def test_auto_takes_the_papers_model_only_where_it_holds_and_helps(signal, size, model, reason):
    rng = np.random.default_rng(0)
    carried = rng.random((12_000, 10)) < 0.04
    mdata = build(rng, carried, [f"T{k}" for k in range(10)])
    mdata["grna"].X = sparse.csr_matrix(
        rng.poisson(np.where(carried, rng.gamma(size, signal / size, carried.shape), 0.2))
    )
    mdata["grna"].obs["library_size"] = 1000
    table, params = _fit(mdata, pairs_of(KNOCK_DOWNS)), mdata.uns["fit"]["params"]
    assert (params["grna_model"], reason in params["grna_model_reason"]) == (model, True)
    assert table["fold_change"].mean() == pytest.approx(0.3, rel=0.08)


@pytest.mark.parametrize("grna_model", ["pooled", "paper"])
def test_one_extreme_cell_is_no_finding(grna_model):
    mdata, pairs, _ = screens.one_extreme_cell(np.random.default_rng(0))
    row = _fit(mdata, pairs, grna_model=grna_model).iloc[0]
    assert row["fold_change"] > 2.5
    # One shuffle in 400 puts that cell among the carriers.
    assert row["p_value"] > 0.01 if grna_model == "paper" else row["p_value"] == pytest.approx(1 / 400, rel=0.3)


def test_a_guide_family_and_exact_mean_the_papers_model(low):
    for options, size_factor in (({"grna_family": "nb"}, "robust"), ({"exact": True}, "total")):
        effects(low, **options)
        params = low.uns["fit"]["params"]
        assert (params["grna_model"], params["size_factor"]) == ("paper", size_factor)
        assert next(iter(options)).removeprefix("grna_") in params["grna_model_reason"]
    with pytest.raises(ValueError, match="takes no `grna_family`"):
        effects(low, grna_family="nb", grna_model="pooled")


def test_a_stored_assignment_is_reused_only_when_it_fits(low):
    fresh = effects(low.copy())

    def n_guide_fits():
        with mock.patch.object(_pooled, "fit_pooled", wraps=_pooled.fit_pooled) as fit_pooled:
            table = effects(low)
        return fit_pooled.call_count, table.equals(fresh)

    gs.pp.assign_grnas(low, covariates=["batch"])
    assert n_guide_fits() == (1, True)
    gs.pp.assign_grnas(low, covariates=COVARIATES, key_added="mine")
    assert n_guide_fits() == (0, True)
    low["grna"].X.data[0] += 1
    assert n_guide_fits()[0] == 1


@pytest.mark.parametrize(
    "options", [{}, {"grna_model": "paper"}, {"tool": gs.tl.thresholded_regression, "threshold": 5}]
)
def test_a_handful_of_cells_gets_a_status(options):
    rng = np.random.default_rng(0)
    carried = single(rng, 4000)
    carried[np.flatnonzero(carried[:, :2].any(axis=1))[6:], :2] = False
    mdata = build(rng, carried[carried.any(axis=1)], ambient=0.01)
    table = _fit(mdata, pairs_of(KNOCK_DOWNS)[:2], **options)
    assert list(table["status"]) == ["too_few_cells", "ok"]
    assert table.loc[0, ["estimate", "p_value", "adj_p_value"]].isna().all()
    assert table["n_perturbed"][0] == pytest.approx(6, abs=1)
    assert _fit(mdata, pairs_of(KNOCK_DOWNS)[:1], min_cells=3, **options)["status"][0] == "ok"


def test_a_control_guide_in_a_targeting_vector_is_no_control():
    rng = np.random.default_rng(0)
    targets = ["T0", NT, "T1", "T2", "T3", "T3", NT, NT]
    carried = np.repeat(single(rng, 6000, 4), 2, axis=1) & (rng.random((6000, 8)) < 0.85)
    truth = np.repeat(carried.reshape(-1, 4, 2).any(axis=2), 2, axis=1)
    mdata = build(rng, truth, targets, {(0, "T0"): 0.1, (1, "T1"): 0.3})
    mdata["grna"].X = sparse.csr_matrix(mdata["grna"].X.toarray() * (carried | ~truth))
    table = _fit(mdata, pairs_of({(0, "T0"): 0.1, (0, "T3"): 1.0, (1, "T1"): 0.3, (1, "T2"): 0.3}))
    assert list(table["status"]) == ["ok", "ok", "shared_vector", "shared_vector"]
    _assert_right(table.assign(status="ok"))
    np.testing.assert_allclose(table["n_perturbed"], 1466, rtol=0.07)
    assert list(mdata.uns["fit"]["targets"]["shares_vector_with"]) == ["g1", "g3", "g2", ""]


@pytest.mark.parametrize("design", ["two guides each", "at least one guide"])
def test_a_complement_that_other_targets_contaminate_is_not_used(design):
    rng = np.random.default_rng(0)
    carried = rng.random((10_000, 24))
    carried = carried <= np.sort(carried, axis=1)[:, [1]] if design == "two guides each" else carried < 2 / 24
    mdata = build(rng, carried[carried.any(axis=1)], folds={(0, f"T{k}"): 0.5 for k in range(1, 10)})
    _assert_right(_fit(mdata, nulls([0])))
    assert _fit(mdata, nulls([0]), control="complement", balance=False)["z"][0] > 5


@pytest.mark.parametrize("share", [0.1, 0.9])
@pytest.mark.parametrize("ambient", [0.05, 1])
def test_a_library_of_one_guide(share, ambient):
    rng = np.random.default_rng(0)
    mdata = build(rng, rng.random((4000, 1)) < share, ["T0"], {(0, "T0"): 0.3}, ambient)
    _assert_right(_fit(mdata, pairs_of(KNOCK_DOWNS)[:1]))


def test_a_low_moi_subset_with_its_totals_uses_non_targeting_cells():
    rng = np.random.default_rng(0)
    whole = build(rng, single(rng, 8000), folds={(0, f"T{k}"): 2.0 for k in range(1, 10)})
    whole["grna"].obs["library_size"] = np.ravel(whole["grna"].X.sum(axis=1))
    mdata = MuData({"rna": whole["rna"], "grna": whole["grna"][:, np.isin(LIBRARY, ["T0", NT])].copy()})
    _assert_right(_fit(mdata, nulls([0])))
    assert mdata.uns["fit"]["params"]["controls"] == "non-targeting"


def test_the_check_covers_rare_genes_and_names_a_rogue_control():
    rng, targets = np.random.default_rng(0), [*LIBRARY[:12], *[NT] * 11, "rogue"]
    means = np.r_[np.full(60, 5.0), np.full(60, 0.04)]
    mdata = build(rng, single(rng, 8000), targets, {(j, "rogue"): 0.4 for j in range(3)}, means=means)
    gs.tl.calibration_check(mdata)
    summary = mdata.uns["calibration_check"]["summary"]
    assert summary["n_rare_pairs"] > 500
    assert summary["calibrated"]
    mdata["grna"].var["target"] = [*targets[:-1], NT]
    with pytest.warns(UserWarning, match="Set aside 'g23', for behaving like a perturbation"):
        gs.tl.calibration_check(mdata)
    assert list(mdata.uns["calibration_check"]["control_guides"].query("suspect")["grna"]) == ["g23"]


@pytest.mark.parametrize("change", ["dropped", "ambient"])
def test_papalexis_knock_downs_need_no_other_guides(papalexi, change):
    pairs = papalexi.uns["pairs"]
    before = effects(papalexi, pairs, covariates=["bio_rep"]).set_index("target")["estimate"]
    grna = papalexi["grna"].copy()
    gs.pp.assign_grnas(grna)
    for target in before.index[before < -0.3]:
        others = ~grna.var["target"].isin([target, NT]).to_numpy()
        counts = grna.X.toarray() * ~((grna.layers["assigned_guides"].toarray() > 0) & others)
        own = type(grna)(sparse.csr_matrix(counts), grna.obs[[]], grna.var)
        mdata = MuData({"rna": papalexi["rna"], "grna": own[:, ~others].copy() if change == "dropped" else own})
        mdata.obs["bio_rep"] = papalexi.obs["bio_rep"]
        assert effects(mdata, [(target, target)], covariates=["bio_rep"])["estimate"][0] / before[target] > 0.85


def test_papalexis_interferon_receptor_moves_genes_both_ways(papalexi):
    effects(papalexi, "all", covariates=["bio_rep"])
    table = gs.get.targets(papalexi, "fit").set_index("target")
    assert table["n_up"]["IFNGR2"] < 1.5 * table["n_down"]["IFNGR2"]
    assert table["status"]["CD274"] == "too_few_cells"
