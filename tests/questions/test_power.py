"""Promised power, against the share of effects that the fit then finds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from scipy import sparse
from screens.ordinary import NT, build, single

import glmeiv_sc as gs
from glmeiv_sc._statistics._power import POWER, Precision, detectable, power
from glmeiv_sc.cli import main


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


def test_a_plan_promises_nothing_below_min_cells(screen):
    def planned(**options):
        gs.tl.power(screen, fold_change=0.1, n_cells=[8, 10], genes="G0", **options)
        return gs.get.power(screen)

    usual = planned()
    assert list(usual["power"].round(1)) == [0, 1]
    assert set(usual["cells_needed"]) == {10}
    assert planned(min_cells=5)["power"].min() > 0.95
    assert planned(n_controls=8)["power"].max() == 0


def _by_pair(mdata, pairs="fit", **options):
    gs.tl.power(mdata, pairs=pairs, **options)
    return gs.get.power(mdata)


@pytest.mark.parametrize("nuisance", [None, "guides", "donors"])
def test_a_pairs_power_comes_true(nuisance):
    """It is stated on the screen that has the effects. Guides or donors with levels of their own widen the errors."""
    rng, names = np.random.default_rng(0), [f"T{k}" for k in range(20)] + [NT] * 12
    guide = rng.choice(32, 5000, p=np.r_[np.geomspace(1, 8, 20) / np.geomspace(1, 8, 20).sum() * 0.6, [0.4 / 12] * 12])
    donor = rng.integers(4, size=5000)
    means = np.resize(np.geomspace(0.3, 20, 23), 300) * np.ones((5000, 1))
    if nuisance == "guides":
        means *= rng.lognormal(0, 0.08, (32, 300))[guide]
    if nuisance == "donors":
        means *= np.where(np.arange(32)[:, None, None] < 20, rng.lognormal(0, 0.15, (32, 4, 300)), 1)[guide, donor]
    folds = {(gene, f"T{(gene + 7 * k) % 20}"): 0.72 for gene in range(300) for k in range(2)}
    mdata = build(rng, guide[:, None] == np.arange(32), names, folds, means=means, n_genes=300)
    mdata.obs["donor"] = pd.Categorical(donor)
    pairs = [(f"G{gene}", target) for gene, target in folds]
    gs.tl.glmeiv(mdata, pairs, replicate="donor" if nuisance == "donors" else None)
    promised = _by_pair(mdata, fold_change=0.72, alpha=0.005)["power"]
    found = gs.get.effects(mdata)["p_value"] < 0.005
    for half in (promised < promised.median(), promised >= promised.median()):
        assert promised[half].mean() == pytest.approx(found[half].mean(), abs=0.08)


def test_a_pairs_power_does_not_follow_its_effect(screen):
    def power_of_pair():
        gs.tl.glmeiv(screen, [("G4", "T5")])
        return _by_pair(screen, fold_change=0.9)["power"].item(), gs.get.effects(screen)["std_error"].item()

    before, usual_error = power_of_pair()
    counts = screen["rna"].X.toarray()
    carriers = np.flatnonzero(screen.obs["guide"] == 5)
    counts[carriers, 4] = np.random.default_rng(0).binomial(counts[carriers, 4].astype(int), 0.1)
    screen["rna"].X = sparse.csr_matrix(counts)
    after, error = power_of_pair()
    assert error > 2 * usual_error
    assert 0.4 < after == pytest.approx(before, abs=0.015)


@pytest.mark.parametrize("is_listed", [True, False])
def test_an_fdr_is_the_threshold_that_the_fit_reached(screen, is_listed):
    if is_listed:
        rows = [(f"G{j}", target, kind) for j in range(10, 90) for target, kind in (("T0", "cis"), ("T9", "far"))]
        gs.tl.glmeiv(screen, pd.DataFrame(rows, columns=["gene", "target", "type"]))
    table = gs.get.effects(screen).merge(_by_pair(screen, fold_change=0.8, fdr=0.05), on=["gene", "target"])
    assert len(table) == (160 if is_listed else 2400)
    assert ((table["p_value"] <= table["alpha"]) == (table["adj_p_value"] <= 0.05)).all()
    if is_listed:
        assert table.query("type == 'far'")["alpha"].to_numpy() == pytest.approx(0.05 / 80)
        beyond_the_fit = _by_pair(screen, pd.DataFrame({"gene": ["G0"], "target": "T5", "type": "far"}), fdr=0.05)
        assert beyond_the_fit["alpha"].to_numpy() == pytest.approx(0.05 / 80)
    else:
        by_target = table.groupby("target")["alpha"].median()
        assert by_target["T0"] > 5 * by_target["T9"]


def test_a_pair_without_a_test_has_no_power(screen):
    is_few = (screen.obs["guide"] == 5) & (screen.obs["lane"] == "a")
    screen = screen[~is_few | (is_few.cumsum() <= 6)].copy()
    pairs = [("G0", "T5"), ("G0", "T6"), ("lost", "T6")]
    gs.tl.glmeiv(screen, pairs, groupby="lane", on_missing="skip", alternative="less")
    table = _by_pair(screen, fold_change=[0.5, 2]).set_index("fold_change")
    assert list(table.loc[0.5, "status"]) == ["too_few_cells", "ok", "ok", "ok", "unknown_gene", "unknown_gene"]
    assert list(table.loc[0.5, "power"].fillna(-1).round(2)) == [-1, 1, 1, 1, -1, -1]
    assert table.loc[2, "power"].max() == 0
    for gene in (None, "G0"):
        assert len(gs.pl.power(screen, gene=gene, show=False).get_legend().get_texts()) == 2
    plt.close("all")
    one_group = _by_pair(screen, pd.DataFrame({"gene": ["G1"], "target": "T5", "group": "a"}), fold_change=0.5)
    assert list(one_group["status"]) == ["too_few_cells"]
    with pytest.raises(ValueError, match="`n_cells` and `min_cells` cannot"):
        _by_pair(screen, n_cells=50, min_cells=3)


def test_the_command_gives_power_by_pair(screen, tmp_path):
    gs.io.write(screen, source := tmp_path / "fit.h5mu")
    output = tmp_path / "power.csv"
    assert main(["power", str(source), "--pairs", "all", "--fdr", "0.1", "-o", str(output)]) == 0
    assert pd.read_csv(output)["power"].to_numpy() == pytest.approx(_by_pair(screen, fdr=0.1)["power"])
