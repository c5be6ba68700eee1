import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import glmeiv_sc as gs


def _guides(lanes, *, ambient=0.05, umis=40, none=0.1, doublets=0.05):
    """Twelve guides with their true calls. Each option is a number, or one for each cell."""
    rng = np.random.default_rng(0)
    n_cells = len(lanes)
    first, second = np.eye(12, dtype=bool)[rng.integers(12, size=(2, n_cells))]
    calls = (first | second & (rng.random(n_cells) < doublets)[:, None]) & (rng.random(n_cells) > none)[:, None]
    counts = rng.poisson(np.reshape(ambient, (-1, 1)) + calls * np.reshape(umis, (-1, 1)))
    obs = pd.DataFrame({"lane": lanes}, index=[f"cell{k}" for k in range(n_cells)])
    var = pd.DataFrame({"target": [f"T{k // 2}" for k in range(12)]}, index=[f"g{k}" for k in range(12)])
    layers = {"assigned_guides": sparse.csr_matrix(calls.astype(np.int8))}
    return ad.AnnData(sparse.csr_matrix(counts), obs, var, layers=layers)


def test_the_columns_are_those_of_each_lanes_cells():
    grna = _guides(np.repeat(["b", "a", None], 300))
    table = gs.get.guide_qc(grna)
    counts, calls = grna.X[300:600].toarray(), grna.layers["assigned_guides"][300:600].toarray()
    n_guides = calls.sum(axis=1)
    expected = [300, np.median(counts.sum(axis=1)), n_guides.mean(), np.mean(n_guides == 0), np.mean(n_guides > 1)]
    assert list(table["lane"].fillna("missing")) == ["a", "b", "missing"]
    np.testing.assert_allclose(table.iloc[0, 1:7].to_numpy(float), [*expected, counts[calls == 0].sum() / counts.sum()])
    assert table["flag"].isna().all()


@pytest.mark.parametrize("n_lanes", [2, 3, 6])
@pytest.mark.parametrize(
    ("option", "sound", "bad", "reason"),
    [
        ("ambient", 0.05, 0.5, "high background"),
        ("umis", 40, 12, "few guide UMIs"),
        ("none", 0.1, 0.4, "without a guide"),
        ("doublets", 0.05, 0.3, "several guides"),
    ],
)
def test_only_the_bad_lane_is_flagged(n_lanes, option, sound, bad, reason):
    lanes = np.repeat(np.arange(n_lanes), 400)
    flags = gs.get.guide_qc(_guides(lanes, **{option: np.where(lanes == 1, bad, sound)}))["flag"].dropna()
    assert list(flags.index) == [1]
    assert reason in flags[1]


def test_small_lanes_are_not_flagged_by_chance():
    assert gs.get.guide_qc(_guides(np.repeat(np.arange(100), 12)))["flag"].isna().all()


def test_lanes_are_found():
    grna = _guides(np.repeat(["a", "b"], 200))
    grna.obs["donor"] = np.arange(400) % 5
    grna.obs["cluster"] = np.arange(400) % 8
    for found in ("lane", "donor"):
        assert gs.get.guide_qc(grna).columns[0] == found
        del grna.obs[found]
    assert list(gs.get.guide_qc(grna)["n_cells"]) == [400]
    with pytest.raises(ValueError, match="did you mean 'cluster'"):
        gs.get.guide_qc(grna, by="clustr")


def test_a_vector_and_a_targets_label_count_as_one():
    grna = _guides(["a"] * 300, none=0, doublets=0)
    own = grna.layers["assigned_guides"].toarray().argmax(axis=1)
    grna.obs["label"] = grna.var["target"].to_numpy()[own]
    assert gs.get.guide_qc(grna, key="label")["moi"][0] == 1
    grna.var["vector"] = [f"v{k % 6}" for k in range(12)]
    grna.layers["both"] = sparse.csr_matrix(own[:, None] % 6 == np.arange(12) % 6, dtype=np.int8)
    assert gs.get.guide_qc(grna, key="both")["moi"][0] == 1


def test_labels_have_no_umis(low):
    rna = low["rna"].copy()
    rna.obs["label"] = np.resize(["A", "B", "non-targeting", None], rna.n_obs)
    table = gs.get.guide_qc(gs.io.from_labels(rna, "label"))
    assert table[["median_guide_umis", "background_share", "flag"]].isna().all(axis=None)
    assert np.average(table["share_none"], weights=table["n_cells"]) == pytest.approx(0.25)


def test_published_lanes_are_sound(papalexi, gasperini):
    for mdata in (papalexi, gasperini):
        gs.pp.assign_grnas(mdata)
        table = gs.get.guide_qc(mdata)
        assert len(table) > 1
        assert table["flag"].isna().all()
