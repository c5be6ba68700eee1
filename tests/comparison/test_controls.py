"""Which cells a target is compared with."""

import numpy as np
import pytest
from helpers import effects, with_genes

import glmeiv_sc as gs


def test_low_moi_compares_with_non_targeting_cells(low):
    truth, counts = low["grna"].layers["truth"].toarray() > 0, low["rna"].X.toarray()
    # Most other targets raise this gene, so "all other cells" are no baseline.
    counts[:, 20] = np.random.default_rng(0).poisson(
        low["rna"].obs["library_size"] / 1000 * (1 + truth[:, 2:16].any(axis=1))
    )
    mdata, pairs = with_genes(low, counts), [("gene_20", "target_0"), ("gene_20", "nt_1")]
    table = effects(mdata, pairs)
    assert mdata.uns["fit"]["params"]["controls"] == "non-targeting"
    assert (table["z"].abs() < 3).all()
    only_controls = truth[:, 20:].any(axis=1) & ~truth[:, :20].any(axis=1)
    assert table["n_cells"][1] == pytest.approx(only_controls.sum(), rel=0.03)
    assert (effects(mdata, pairs, control="complement", balance=False)["z"] < -5).all()


def test_high_moi_uses_the_complement_and_says_why():
    mdata = gs.datasets.simulate_screen(n_cells=2000, n_genes=70, n_targets=70)
    del mdata["grna"].obs["library_size"]
    n_with_a_guide = (mdata["grna"].layers["truth"].getnnz(axis=1) > 0).sum()
    assert effects(mdata, [("gene_0", "target_0")])["n_cells"][0] == pytest.approx(n_with_a_guide, rel=0.01)
    assert "the MOI is high" in mdata.uns["fit"]["params"]["controls_reason"]


def test_a_target_may_outnumber_its_controls():
    mdata = gs.datasets.simulate_screen(
        n_cells=4000, n_genes=3, n_targets=3, guides_per_target=5, n_controls=2, moi="low"
    )
    row = effects(mdata).iloc[0]
    assert row["n_perturbed"] > 0.6 * row["n_cells"]
    assert abs(row["estimate"] - np.log(0.2)) < 3 * row["std_error"]


def test_one_guide_is_tested_without_its_siblings_cells(high):
    sibling = high["grna"].layers["truth"][:, 1].sum()
    table = effects(high, [("gene_0", "target_0_g1"), ("gene_0", "nt_1")])
    assert list(table["n_cells"]) == pytest.approx([4000 - sibling, 4000], abs=2)


@pytest.mark.parametrize("n_controls", [0, 1])
def test_too_few_control_guides(n_controls):
    mdata = gs.datasets.simulate_screen(n_cells=3000, n_genes=8, n_targets=8, n_controls=n_controls, moi="low")
    assert (effects(mdata)["status"] == "ok").all()
    for call in (gs.tl.calibration_check, lambda data: effects(data, calibrate=True)):
        with pytest.raises(ValueError, match=f"the library has {n_controls}"):
            call(mdata)
    if n_controls:
        assert effects(mdata, [("gene_0", "nt_1")])["status"][0] == "no_controls"
    else:
        with pytest.raises(ValueError, match="No guide is marked"):
            effects(mdata, control="non-targeting")
