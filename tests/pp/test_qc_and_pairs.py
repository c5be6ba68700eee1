import numpy as np
import pandas as pd
import pytest
from helpers import effects, rebuild
from screens.ordinary import LIBRARY, build, single

import glmeiv_sc as gs


def test_qc_applies_the_papers_filters(high):
    rna, grna = high["rna"], high["grna"]
    del rna.obs["library_size"]
    counts, guide_depth = rna.X.toarray(), grna.obs["library_size"].to_numpy()
    cells = high.obs["p_mito"].to_numpy() <= 0.08
    for depth in (counts.sum(axis=1), guide_depth):
        cells &= (depth >= np.quantile(depth, 0.05)) & (depth <= np.quantile(depth, 0.95))
    genes = (counts[cells].mean(axis=0) >= 1) & ((counts[cells] > 0).mean(axis=0) >= 0.1)
    names, kept = rna.obs_names[cells], rna.var_names[genes]
    assert 0 < len(kept) < rna.n_vars

    gs.pp.qc(high, preset="paper")
    assert list(high.obs_names) == list(high["grna"].obs_names) == list(names)
    assert list(high["rna"].var_names) == list(kept)
    np.testing.assert_array_equal(high["rna"].obs["library_size"], counts.sum(axis=1)[cells])
    assert high.uns["qc"]["results"].set_index("filter")["n_failing"]["min_mean"] == (~genes).sum()
    assert effects(high, [("gene_0", "target_0")])["n_cells"][0] == len(names)


@pytest.mark.parametrize("name", ["MT-CO1", "mt-Co1"])
def test_qc_finds_mitochondrial_genes(high, name):
    rna = high["rna"].copy()
    rna.var_names = [name, *rna.var_names[1:]]
    mdata = rebuild(high, rna=rna)
    del mdata.obs["p_mito"]
    kept = gs.pp.qc(mdata, max_p_mito=2e-4, depth_quantiles=None, grna_depth_quantiles=None, copy=True)
    share = rna.X[:, 0].toarray()[:, 0] / rna.obs["library_size"]
    np.testing.assert_allclose(kept["rna"].obs["p_mito"], share[share <= 2e-4])
    assert kept.n_obs < mdata.n_obs == 4000


def test_qc_that_would_leave_nothing_changes_nothing(high):
    with pytest.raises(ValueError, match="leave nothing"):
        gs.pp.qc(high, min_mean=1e9)
    assert high.shape == (4000, 24)


@pytest.fixture
def located(high):
    high["rna"].var["chr"] = ["chr1"] * 6 + ["chr2"] * 6
    high["rna"].var["start"] = np.tile(np.arange(6) * 1000, 2)
    high["rna"].var["end"] = high["rna"].var["start"] + 900
    high["rna"].var["strand"] = ["+", "-"] * 6
    high["grna"].var["intended_target_chr"] = ["1"] * 4 + ["2"] * 4 + [None] * 4
    high["grna"].var["intended_target_start"] = [0, 200, 5000, 5000, 2000, 2000, 9e6, 9e6] + [np.nan] * 4
    return high


def test_cis_pairs_use_start_sites(located):
    pairs = gs.pp.cis_pairs(located, distance=950)
    assert pairs[["gene", "target", "distance"]].to_numpy().tolist() == [
        ["gene_0", "target_0", -100],
        ["gene_5", "target_1", 899],
        ["gene_7", "target_2", -101],
        ["gene_8", "target_2", 0],
    ]


def test_negative_controls(located):
    assert set(gs.pp.negative_control_pairs(located)["target"]) == {f"nt_{k}" for k in range(1, 5)}
    pairs = gs.pp.negative_control_pairs(located, source="other_chromosomes")
    assert len(pairs) == 24
    assert (pairs["target"].isin(["target_0", "target_1"]) == (pairs["gene"].str[5:].astype(int) >= 6)).all()
    sample = gs.pp.negative_control_pairs(located, source="other_chromosomes", n_pairs=10)
    assert len(sample.merge(pairs).drop_duplicates()) == 10


def test_trans_and_positive_pairs(high):
    assert len(gs.pp.trans_pairs(high)) == 12 * 4
    with pytest.raises(ValueError, match="gene_symbols"):
        gs.pp.positive_control_pairs(high)
    high["rna"].var["gene_symbols"] = [f"target_{k - 1}" for k in range(12)]
    assert list(gs.pp.positive_control_pairs(high)["gene"]) == ["gene_1", "gene_2", "gene_3", "gene_4"]
    with pytest.raises(ValueError, match="did you mean 'gene_1'"):
        gs.pp.trans_pairs(high, genes=["genne_1"])
    with pytest.raises(ValueError, match="`chr` and `start`"):
        gs.pp.cis_pairs(high)


def test_a_guide_may_have_several_targets(high):
    expected = effects(high, [("gene_0", "target_0")])
    table = high["grna"].var["target"].astype(str).rename_axis("guide_id").reset_index()
    extra = pd.DataFrame({"guide_id": ["target_0_g1", "target_0_g2"], "target": "alias"})
    gs.pp.set_targets(high, pd.concat([table, extra]))
    assert (
        list(effects(high, [("gene_0", "alias"), ("gene_0", "target_0")])["estimate"]) == [expected["estimate"][0]] * 2
    )


def _screen_with_mitochondria():
    """T0 raises the mitochondrial share from 0.1 to 0.6, T1 shrinks its cells, and the first 30 cells are broken."""
    rng = np.random.default_rng(0)
    carried = single(rng, 4000)
    means = np.tile(np.r_[60.0, 0, 0.02, np.full(117, 4.6)], (4000, 1))
    means[carried[:, :2].any(axis=1), 0] = 800
    means[carried[:, 2:4].any(axis=1)] *= 0.4
    means[:30, 0] = 30_000
    mdata = build(rng, carried, ["T0", "T0", "T1", "T1", "G1", *LIBRARY[5:]], {}, means=means)
    mdata["rna"].var_names = ["MT-CO1", *mdata["rna"].var_names[1:]]
    mdata.update()
    return mdata, carried


def test_the_default_qc_removes_broken_cells_and_none_for_what_their_target_did():
    mdata, carried = _screen_with_mitochondria()
    kept = gs.pp.qc(mdata, copy=True)
    is_kept = mdata.obs_names.isin(kept.obs_names)
    assert is_kept[30:].all()
    assert not is_kept[:30][~carried[:30, :2].any(axis=1)].any()
    # A silent gene stays because it is targeted, and a rare one because it could still be a finding.
    assert kept["rna"].n_vars == 120
    assert gs.pp.qc(mdata, max_p_mito=None, min_mean=1, copy=True)["rna"].shape == (4000, 119)


def test_the_default_qc_keeps_papalexis_findings(papalexi):
    found = []
    for mdata in (gs.pp.qc(papalexi, copy=True), papalexi):
        gs.tl.glmeiv(mdata, "all")
        found.append(len(gs.get.effects(mdata, fdr=0.05)))
    assert found[0] >= found[1] > 400
