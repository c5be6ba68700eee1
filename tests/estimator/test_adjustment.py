"""Families and weights, against SciPy's Benjamini-Hochberg and a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mudata import MuData
from scipy.stats import false_discovery_control
from screens.ordinary import NT, build, single

import glmeiv_sc as gs
from glmeiv_sc._estimator._adjustment import target_weights
from glmeiv_sc.cli import main

LINE = np.arange(6).repeat(50)


def _p_values(seed):
    """The first lines have more and more plain effects, and a tenth of the pairs have no p-value."""
    rng = np.random.default_rng(seed)
    p = rng.random(len(LINE))
    p[rng.random(len(LINE)) < np.array([0.02, 0.04, 0.1, 0.4, 0, 0])[LINE]] = 1e-9
    p[rng.random(len(LINE)) < 0.1] = np.nan
    return p


@given(st.integers(0, 1000), st.integers(0, len(LINE) - 1))
def test_a_pairs_weight_does_not_rest_on_its_own_p_value(seed, pair):
    weights = []
    for its_p_value in (1e-12, 0.9):
        p = _p_values(seed)
        p[pair] = its_p_value
        weights.append(target_weights(p, LINE, 6)[pair])
    assert weights[0] == pytest.approx(weights[1])


@given(st.integers(0, 1000))
def test_the_weights_average_at_most_one_and_none_is_below_a_quarter(seed):
    p = _p_values(seed)
    weights = target_weights(p, LINE, 6)[np.isfinite(p)]
    assert 0.95 < weights.mean() <= 1 + 1e-6
    assert weights.min() >= 0.25


def test_lone_effects_move_no_weight():
    p = np.random.default_rng(0).random(len(LINE))
    p[::50] = 1e-20
    assert (target_weights(p, LINE, 6) == 1).all()


@pytest.fixture
def screen():
    """Each target lowers its own gene a little. G0 also lowers thirty others, ten of them plainly."""
    rng = np.random.default_rng(0)
    folds = {(gene, f"G{gene}"): 0.85 for gene in range(10)}
    folds |= {(gene, "G0"): 0.5 if gene < 30 else 0.87 for gene in range(20, 50)}
    return build(rng, single(rng, 3000, 14), [f"G{gene}" for gene in range(10)] + [NT] * 4, folds)


def test_own_genes_are_a_family_and_the_rest_are_weighted(screen):
    gs.tl.glmeiv(screen, "all")
    table = gs.get.effects(screen)
    is_own = table["gene"].astype(str) == table["target"].astype(str)
    assert list(table["adj_family"] == "own gene") == list(is_own)
    own_genes, others = table[is_own], table[~is_own]
    np.testing.assert_allclose(own_genes["adj_p_value"], false_discovery_control(own_genes["p_value"]))
    weighted = false_discovery_control((others["p_value"] / others["adj_weight"]).clip(upper=1))
    is_small = weighted < 0.5
    np.testing.assert_allclose(others["adj_p_value"][is_small], np.maximum(weighted, others["p_value"])[is_small], 1e-6)
    is_real = (others["target"] == "G0") & others["gene"].str[1:].astype(int).between(20, 49)
    is_plain_discovery = false_discovery_control(others["p_value"]) < 0.05
    assert (is_real & (others["adj_p_value"] < 0.05)).sum() >= (is_real & is_plain_discovery).sum() + 3


def test_without_effects_it_is_plain_benjamini_hochberg():
    rng = np.random.default_rng(1)
    mdata = build(rng, single(rng, 2000), folds={})
    gs.tl.glmeiv(mdata, "all")
    table = gs.get.effects(mdata)
    np.testing.assert_allclose(table["adj_p_value"], false_discovery_control(table["p_value"]))


def _typed_pairs():
    pairs = pd.DataFrame({"gene": [f"G{gene}" for gene in range(20, 80)], "target": "G0"})
    return pairs.assign(type=["cis"] * 20 + ["negative_control"] * 30 + [None] * 10)


def test_each_type_of_pair_is_adjusted_by_itself(screen):
    gs.tl.glmeiv(screen, _typed_pairs())
    families = gs.get.effects(screen).groupby("adj_family", observed=True)
    assert dict(families.size()) == {"cis": 20, "negative_control": 30, "listed": 10}
    for _, family in families:
        np.testing.assert_allclose(family["adj_p_value"], false_discovery_control(family["p_value"]))


@pytest.mark.parametrize("form", ["listed", "all", "packed"])
def test_shards_merge_to_the_table_of_one_run(screen, form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    screen["rna"].obs["half"] = np.resize(["a", "b"], screen.n_obs)
    gs.io.write(MuData(screen.mod), "in.h5mu")
    _typed_pairs().to_csv("pairs.csv", index=False)
    pairs = "pairs.csv" if form == "listed" else "all"
    gs.tl.glmeiv(screen, pairs, groupby="half")
    if form == "packed":
        monkeypatch.setattr("glmeiv_sc._fit._driver._n_left_out", lambda *_: 1)
    for shard in "12":
        fit = ["fit", "in.h5mu", "--pairs", pairs, "--groupby", "half"]
        assert main([*fit, "--shard", f"{shard}/2", "-o", f"{shard}.h5"]) == 0
    assert main(["merge", "1.h5", "2.h5", "-o", "merged.parquet"]) == 0
    merged, whole = pd.read_parquet("merged.parquet"), gs.get.effects(screen)
    assert list(merged["adj_family"]) == list(whole["adj_family"])
    np.testing.assert_allclose(merged[["adj_p_value", "adj_weight"]], whole[["adj_p_value", "adj_weight"]], 1e-6)
