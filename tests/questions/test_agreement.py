"""Whether a target's guides agree."""

import numpy as np
import pytest
from helpers import drawn, fit_effects
from screens.ordinary import NT, build, single

import glmeiv_sc as gs


@pytest.fixture(scope="module")
def off_target():
    """All three guides of a target cut its gene. The first guide of T0 also moves 30 other genes."""
    rng = np.random.default_rng(0)
    carried = single(rng, 6000, 18)
    means = np.where(carried[:, [0]], np.r_[[5.0] * 10, [2.0, 11.0] * 15, [5.0] * 80], 5.0)
    folds = {(k, f"G{k}"): 0.3 for k in range(4)}
    mdata = build(rng, carried, [f"G{k // 3}" for k in range(12)] + [NT] * 6, folds, means=means)
    gs.tl.glmeiv(mdata, "all")
    gs.tl.guide_agreement(mdata)
    return mdata


def test_a_finding_of_one_guide_is_named(off_target):
    table = gs.get.guide_agreement(off_target).set_index(["target", "gene"])
    lone, own = table.loc["G0"].loc[[f"G{j}" for j in range(10, 40)]], table.loc[[(f"G{k}",) * 2 for k in range(4)]]
    assert (lone["rests_on"] == "g0").sum() >= 28
    assert lone["guides_differ"].all()
    assert own["rests_on"].isna().all()
    assert (own["n_agreeing"] == 3).all()
    assert own["guides_differ"].sum() <= 1
    np.testing.assert_allclose(gs.get.guides(off_target)["fold_change"], [0.3] * 12 + [np.nan] * 6, rtol=0.15)


def test_every_guide_in_one_call_and_in_the_forest(off_target, caplog):
    mdata = off_target.copy()
    shown, parts = (
        drawn(gs.pl.forest(mdata, gene="G10", target="G0", guides=True)),
        gs.get.guide_agreement(mdata, gene="G10", by_guide=True),
    )
    table = fit_effects(mdata, "guides").query("gene == 'G10'")
    assert table["target"].tolist() == list(mdata["grna"].var_names)
    np.testing.assert_allclose(table["estimate"][:3], parts["estimate"][:3], atol=1e-5)
    assert np.abs(shown - table["log2_fold_change"].iloc[0]).min() < 1e-5
    gs.get.guide_agreement(mdata)
    assert "the fit changed" in caplog.text


def test_one_guides_off_target_effect_is_no_signature(off_target):
    gs.tl.responders(mdata := off_target.copy())
    assert set(gs.get.guide_efficacy(mdata)["status"][:3]) == {"no_signature"}
