"""Interactions, against a GLM and a simulated truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import coverage, drawn, of_vectors
from scipy import sparse
from screens.ordinary import NT, build

import glmeiv_sc as gs
from glmeiv_sc.cli import main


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
    assert 0.91 < coverage(table[1:]) < 0.99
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


def test_the_command_for_interactions(session_high, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gs.io.write(mdata := session_high.copy(), "screen.h5mu")
    pd.DataFrame({"Target A": ["target_1"], "Target B": ["target_0"]}).to_csv("doubles.csv", index=False)
    assert main(["interactions", "screen.h5mu", "--pairs", "doubles.csv", "--min-cells", "3", "-o", "out.csv"]) == 0
    gs.tl.interactions(mdata, [("target_0", "target_1")], min_cells=3)
    expected = gs.get.interactions(mdata)["estimate"]
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(pd.read_csv("out.csv")["estimate"], expected, rtol=1e-5)
