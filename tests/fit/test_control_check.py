"""The control guides check every fit: an odd one is set aside, and errors follow the scatter of the rest."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from screens.ordinary import NT, build, single

import glmeiv_sc as gs
from glmeiv_sc._comparison import _scatter

N_GENES = 200


def _screen(levels, n_targets=12, n_controls=6, folds=None, n_cells=7500, seed=0):
    """`levels` makes each guide's own factor on each gene. A target has two guides."""
    rng = np.random.default_rng(seed)
    targets = [f"T{k // 2}" for k in range(2 * n_targets)] + [NT] * n_controls
    carried = single(rng, n_cells, len(targets))
    factors = levels(rng, np.ones((len(targets), N_GENES)))
    mdata = build(rng, carried, targets, folds or {}, means=5 * factors[carried.argmax(axis=1)], n_genes=N_GENES)
    mdata.obs["score"] = rng.normal(np.log(factors[carried.argmax(axis=1), 0]) * 4)
    return mdata


def _alike(rng, factors):
    return factors


def _last_is_odd(rng, factors):
    factors[-1, :10] = 1.7
    return factors


def _last_is_broad(rng, factors):
    factors[-1, :70] = 2.5
    return factors


def _clonal(rng, factors):
    return factors * rng.lognormal(0, 0.06, factors.shape)


def _some_genes_inherited(rng, factors):
    factors[:, :12] = rng.lognormal(0, 0.3, (len(factors), 12))
    return factors


def _fit(mdata, **options):
    gs.tl.glmeiv(mdata, "all", **options)
    return gs.get.effects(mdata)


def _n_found(table):
    return (table["adj_p_value"] < 0.05).sum()


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_lost_where_the_controls_agree(seed):
    mdata = _screen(_alike, folds={(0, "T0"): 0.7}, seed=seed)
    pd.testing.assert_frame_equal(_fit(mdata, calibrate=False), _fit(mdata))
    assert mdata.uns["glmeiv"]["control_check"]["calibrated"]


@pytest.mark.parametrize("levels", [_last_is_odd, _last_is_broad])
@pytest.mark.parametrize("n_controls", [2, 3, 6])
def test_an_odd_control_guide_makes_no_discoveries(levels, n_controls):
    mdata = _screen(levels, n_controls=n_controls, folds={(150, "T0"): 0.5})
    assert _n_found(_fit(mdata, calibrate=False)) > 30
    found = _fit(mdata).query("adj_p_value < 0.05")
    assert (found["gene"].str[1:].astype(int) < 70).sum() <= 1
    assert ("G150", "T0") in zip(found["gene"], found["target"], strict=True)
    assert list(mdata.uns["glmeiv"]["control_check"]["set_aside"]) == [mdata["grna"].var_names[-1]]


def test_a_guide_that_was_set_aside_stays_so_and_can_be_tested(tmp_path):
    mdata = _screen(_last_is_odd)
    n_controls = _fit(mdata)["n_controls"].median()
    gs.io.write(mdata, tmp_path / "saved.h5mu")
    mdata = gs.io.read(tmp_path / "saved.h5mu")
    sums = gs.get.pseudobulk(mdata).obs
    assert sums["n_cells"].iloc[0] == pytest.approx(n_controls, abs=3)
    assert "g29" not in set(sums["target"])
    gs.tl.glmeiv(mdata, [("G0", "g29")])
    assert gs.get.effects(mdata)["fold_change"][0] == pytest.approx(1.7, rel=0.1)


@pytest.fixture(scope="module")
def clonal():
    mdata = _screen(_clonal, folds={(j, "T0"): 0.5 for j in range(100, 120)})
    gs.tl.glmeiv(mdata, "all", calibrate=False, key_added="plain")
    gs.tl.glmeiv(mdata, "all")
    return mdata


def test_errors_follow_clones(clonal):
    plain, table = (gs.get.effects(clonal, key).query("target != 'T0'") for key in ("plain", "glmeiv"))
    assert plain["z"].std() > 1.7
    assert table["z"].std() == pytest.approx(1, abs=0.1)
    assert ((table["ci_low"] < 0) & (table["ci_high"] > 0)).mean() == pytest.approx(0.95, abs=0.02)
    assert _n_found(gs.get.effects(clonal, target="T0")) in (20, 21)


def test_listed_pairs_get_the_errors_of_all(clonal):
    mdata = clonal.copy()
    gs.tl.glmeiv(mdata, [("G3", "T5")], key_added="one")
    for name in ("std_error", "z"):
        expected = gs.get.effects(mdata, gene="G3", target="T5")[name][0]
        assert gs.get.effects(mdata, "one")[name][0] == pytest.approx(expected, rel=1e-3)


def test_the_tools_after_the_fit_follow_too(clonal):
    mdata = clonal.copy()
    acting, n_scores, power = {}, {}, {}
    for key in ("plain", "glmeiv"):
        gs.tl.target_test(mdata, key=key)
        acting[key] = list(gs.get.targets(mdata, key).query("impact_adj_p_value < 0.05")["target"])
        gs.tl.phenotypes(mdata, {f"set {j}": [f"G{j}"] for j in range(40)}, key=key)
        n_scores[key] = (gs.get.phenotypes(mdata)["p_value"] < 0.05).mean()
        gs.tl.power(mdata, fold_change=0.9, n_cells=5000, key=key)
        power[key] = gs.get.power(mdata)["power"].mean()
    assert (len(acting["plain"]), acting["glmeiv"]) == (12, ["T0"])
    assert n_scores["glmeiv"] < 0.08 < 0.2 < n_scores["plain"]
    # Guides with a spread of 0.06 leave an error of 0.05, however many cells there are.
    assert power["plain"] > 0.95
    assert power["glmeiv"] == pytest.approx(stats.norm.cdf(0.105 / 0.052 - 1.96), abs=0.12)
    gs.tl.target_similarity(mdata)
    similarity = gs.get.target_similarity(mdata).to_numpy()
    assert abs(similarity[np.triu_indices(12, 1)].mean()) < 0.08


def test_a_few_inherited_genes_do_not_cost_the_others():
    mdata = _screen(_some_genes_inherited, n_controls=8, folds={(j, "T0"): 0.8 for j in range(100, 120)})
    assert _n_found(_fit(mdata, calibrate=False).query("target != 'T0'")) > 50
    table = _fit(mdata)
    assert _n_found(table.query("target != 'T0'")) <= 3
    assert _n_found(table.query("target == 'T0'")) >= 18


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("levels", [_alike, _last_is_odd, _clonal])
def test_the_fit_the_check_and_the_report_give_one_verdict(levels, tmp_path):
    mdata = _screen(levels, n_targets=4, n_cells=3000)
    gs.tl.glmeiv(mdata, [("G0", "T0")])
    gs.tl.calibration_check(mdata)
    gs.report.write(mdata, tmp_path / "page.html")
    kept, summary = mdata.uns["glmeiv"]["control_check"], mdata.uns["calibration_check"]["summary"]
    assert (summary["calibrated"], summary["verdict"]) == (kept["calibrated"], kept["text"])
    assert kept["text"].replace("'", "&#39;") in (tmp_path / "page.html").read_text("utf-8")
    assert mdata.uns["calibration_check"]["control_guides"]["max_abs_z"].notna().sum() == 6


def test_a_failed_check_quotes_its_figure_and_its_advice_works(clonal):
    mdata = clonal.copy()
    with pytest.warns(UserWarning, match="calibrate=True") as caught:
        gs.tl.calibration_check(mdata, key="plain")
    assert float(re.search(r"in only ([\d.]+)%", str(caught[0].message))[1]) < 85
    gs.tl.calibration_check(mdata, key="plain", calibrate=True)
    assert mdata.uns["calibration_check"]["summary"]["calibrated"]


@given(st.integers(0, 1000), st.floats(0.03, 0.3))
def test_the_spread_of_guides_is_recovered(seed, spread):
    rng = np.random.default_rng(seed)
    error, dispersion = rng.uniform(0.02, 0.08, (10, 300)), np.full((10, 300), 0.5)
    z = rng.normal(0, np.hypot(error, spread)) / error
    learnt = _scatter.Scatter.learn(_scatter.Tests(z, error, np.ones((10, 300)), dispersion), 10)
    assert np.sqrt(learnt.variance(dispersion[0], learnt.log_chances[:-1]).mean()) == pytest.approx(spread, rel=0.15)
