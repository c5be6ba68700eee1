"""Which targets do anything, against a simulated truth and permutations."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from mudata import MuData
from scipy import sparse
from screens.ordinary import NT, ONE_GUIDE_EACH, build, single

import glmeiv_sc as gs
from glmeiv_sc._questions._impact._formulas import distance_p, simes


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
        rng,
        carried,
        ONE_GUIDE_EACH,
        {},
        means=np.where(np.outer(carried[:, 5] & is_treated, np.arange(120) < 30), 4, 5),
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
    mdata = build(rng, rng.random((8000, 24)) < 0.12, ONE_GUIDE_EACH, folds)
    gs.tl.glmeiv(mdata, "all")
    gs.tl.phenotypes(mdata, sets := {"program": [f"G{k}" for k in range(15)]})
    table, p = gs.get.phenotypes(mdata), _tested(mdata)["impact_p_value"]
    np.testing.assert_allclose(table["estimate"], np.log([0.4] * 6 + [1] * 14), atol=0.06)
    assert p[:6].max() < 1e-20
    assert min(p[6:].min(), table["p_value"][6:].min()) > 0.003
    gs.tl.phenotypes(mdata, sets, targets=["T7", "T0"])
    np.testing.assert_allclose(gs.get.phenotypes(mdata)["z"], table["z"][[7, 0]])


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
