import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse
from screens.guide_counts import f1

import glmeiv_sc as gs


@pytest.fixture
def tiny():
    counts = np.array([[10, 1, 0], [5, 5, 0], [0, 0, 0], [1, 0, 3], [2, 0, 7]])
    var = pd.DataFrame({"target": ["A", "A", "NT"]}, ["a1", "a2", "n"])
    return AnnData(sparse.csr_matrix(counts), pd.DataFrame(index=list("vwxyz")), var)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"method": "threshold", "threshold": 5}, ["a1", "a1 a2", "", "", "n"]),
        ({"method": "fraction"}, ["a1", "a1 a2", "", "a1 n", "n"]),
        ({"method": "fraction", "min_umis": 2}, ["a1", "a1 a2", "", "n", "n"]),
        ({"method": "max"}, ["a1", "a1", "", "n", "n"]),
    ],
)
def test_rules(tiny, options, expected):
    gs.pp.assign_grnas(tiny, **options)
    calls = gs.get.assignments(tiny).groupby("barcode")["grna"].agg(" ".join)
    assert list(calls.reindex(tiny.obs_names, fill_value="")) == expected


def test_cell_labels(tiny):
    gs.pp.assign_grnas(tiny, method="fraction", key_added="x")
    assert list(tiny.obs["x_assigned_guide"]) == ["a1", "multiple", "none", "multiple", "n"]
    assert list(tiny.obs["x_assigned_target"]) == ["A", "A", "none", "multiple", "NT"]
    assert list(tiny.obs["x_n_guides"]) == [1, 2, 0, 2, 1]
    assert list(tiny.obs["x_assignment"]) == ["single", "multiple", "none", "multiple", "single"]
    assert list(tiny.uns["x_assign_grnas"]["fits"]["min_umis_called"]) == [1, 5, 3]
    assert list(gs.get.assignments(tiny, "x")["umis"]) == [10, 5, 5, 1, 3, 7]


@pytest.mark.parametrize(
    "options", [{"method": "mixture"}, {"method": "mixture", "family": "nb"}, {"method": "threshold"}]
)
@pytest.mark.parametrize("screen", ["high", "low"])
def test_models_find_the_truth(screen, options, request):
    mdata = request.getfixturevalue(screen)
    gs.pp.assign_grnas(mdata, covariates=["batch"], **options)
    grna = mdata["grna"]
    assert f1(grna.layers["assigned_guides"], grna.layers["truth"]) > 0.98
    assert ("log(guides detected)" in grna.uns["assign_grnas"]["params"]["design"]) == (screen == "low")


def test_posteriors_are_the_mixtures(high):
    gs.pp.assign_grnas(high, method="mixture")
    grna = high["grna"]
    expected = gs.model.fit_mixture(grna.X[:, 2].toarray()[:, 0], offset=np.log(grna.obs["library_size"])).posterior
    np.testing.assert_allclose(gs.get.posterior(high, grna=grna.var_names[2]), expected, atol=1e-3)
    assert gs.get.posterior(high).shape == grna.shape


def test_papalexi_matches_the_paper(papalexi):
    gs.pp.assign_grnas(papalexi, method="mixture", covariates=["bio_rep"])
    gs.pp.assign_grnas(papalexi, method="fraction", key_added="rule")
    grna = papalexi["grna"]
    assert grna[:, "CUL3g2"].layers["assigned_guides"].sum() == 141
    assert grna[:, "CUL3g2"].layers["rule_assigned_guides"].sum() == 137
    assert f1(grna.layers["assigned_guides"], grna.layers["rule_assigned_guides"]) >= 0.97


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "magic"}, "must be one of"),
        ({"threshold": 3}, "no meaning"),
        ({"method": "threshold", "threshold": -1}, "positive count"),
        ({"method": "fraction", "fraction": 25}, "at most 1"),
        ({"min_posterior": 0}, "must lie between"),
        ({"key_added": "a/b"}, "without slashes"),
    ],
)
def test_bad_options(tiny, options, message):
    with pytest.raises(ValueError, match=message):
        gs.pp.assign_grnas(tiny, **options)
    assert not tiny.uns
