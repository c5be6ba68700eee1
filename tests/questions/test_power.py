"""Promised power, against the share of effects that the fit then finds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from screens.ordinary import NT, build, single

import glmeiv_sc as gs
from glmeiv_sc._statistics._power import POWER, Precision, detectable, power


@given(st.floats(0.02, 0.25), st.floats(0.01, 0.9), st.floats(0, 1), st.sampled_from([-1, 1]))
def test_the_detectable_effect_has_the_stated_power(error, share, saturation, sign):
    own = Precision(*np.array([[error], [share], [saturation], [500]]))
    assert power(np.exp(sign * detectable(own, 0.025, sign)), own, 0.025) == pytest.approx(POWER, abs=0.005)


@pytest.mark.parametrize(("mean", "fold"), [(0.3, 0.45), (0.3, 1.7), (20, 0.85)])
def test_planned_power_comes_true(mean, fold):
    rng, names = np.random.default_rng(0), [f"T{k}" for k in range(150)] + [NT] * 20
    carried, means = single(rng, 10_200, 170), np.where(np.arange(120) < 60, mean, 5.0)
    gs.tl.power(pilot := build(rng, carried, names, {}, means=means), fold_change=fold, n_cells=60, alpha=0.02)
    pairs = [(f"G{(k + 6 * j) % 60}", f"T{k}") for k in range(150) for j in range(10)]
    mdata = build(rng, carried, names, {(int(gene[1:]), target): fold for gene, target in pairs}, means=means)
    gs.tl.glmeiv(mdata, pairs)
    plan = gs.get.power(pilot)[:60]
    assert 0.25 < plan["power"].mean() == pytest.approx((gs.get.effects(mdata)["p_value"] < 0.02).mean(), abs=0.07)
    gs.tl.power(pilot, fold_change=fold, n_cells=plan["cells_needed"][0], alpha=0.02, genes="G0")
    assert gs.get.power(pilot)["power"].item() == pytest.approx(0.8, abs=0.015)


def test_power_follows_the_plan(screen):
    def planned(**options):
        gs.tl.power(screen, fold_change=0.8, n_cells=50, **options)
        return gs.get.power(screen).mean(numeric_only=True)

    usual = planned()["power"]
    assert planned(depth=0.3)["power"] < usual > planned(n_controls=30)["power"]
    strict = planned(fdr=0.1, share_changed=0.2)
    assert 0.8 * strict["alpha"] / (0.8 * strict["alpha"] + 0.2 * strict["power"]) == pytest.approx(0.08, abs=0.002)
    assert planned(n_controls=5)["cells_needed"] == np.inf
    for bad, words in (({"fdr": 0.1, "alpha": 0.1}, "not both"), ({"depth": 0}, "above 0"), ({"goal": 80}, "between")):
        with pytest.raises(ValueError, match=words):
            planned(**bad)
