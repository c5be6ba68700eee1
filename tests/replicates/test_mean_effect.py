"""The mean effect over replicates, and pseudobulks."""

import numpy as np
import pandas as pd
import pytest
from helpers import coverage, drawn, fit_effects
from scipy import stats
from screens.ordinary import NT, build, single

import glmeiv_sc as gs
from glmeiv_sc._replicates._mean_effect import SPREADS, at_each_spread
from glmeiv_sc.cli import main


def _donors(spread, n_donors=3):
    rng = np.random.default_rng(0)
    carried, donor, own = (
        single(rng, 7000),
        rng.integers(n_donors, size=7000),
        rng.normal(0, spread, (n_donors, 12, 100)),
    )
    own[:, 10:] = 0
    mdata = build(rng, carried, means=5 * np.exp(own[donor, carried.argmax(axis=1) // 2]), n_genes=100)
    mdata.obs["donor"], mdata.obs["half"] = donor, rng.choice(["a", "b"], 7000)
    return mdata


@pytest.mark.parametrize(("spread", "n_donors"), [(0, 3), (0.25, 2), (0.25, 5)])
def test_the_mean_effect_over_replicates(spread, n_donors):
    table = fit_effects(_donors(spread, n_donors), "all", replicate="donor")
    is_real = table["gene"].str[1:] == table["target"].str[1:]
    assert 0.03 < (table["p_value"][~is_real] < 0.05).mean() < 0.07
    assert 0.93 < coverage(table, np.log(0.3) * is_real) < 0.98
    assert (table["adj_p_value"][is_real] < 0.05).all()
    assert table["std_error"].median() == pytest.approx(np.hypot(0.03, spread / n_donors**0.5), rel=0.15)


def test_the_scatters_likelihood_is_that_of_the_contrasts():
    values, errors, contrasts = (
        np.array([0.1, 0.7, -0.2]),
        np.array([0.1, 0.2, 0.3]),
        np.array([[1, -1, 0], [1, 0, -1]]),
    )
    laws = [stats.multivariate_normal(cov=contrasts @ np.diag(errors**2 + own**2) @ contrasts.T) for own in SPREADS]
    expected = np.array([law.pdf(contrasts @ values) for law in laws])
    found = at_each_spread(np.c_[[*values, np.nan]], np.c_[[*errors, np.nan]]).likelihood[:, 0]
    np.testing.assert_allclose(found, expected / expected.max(), rtol=1e-4)


def test_replicates_with_groups_listed_pairs_and_shards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("glmeiv_sc._replicates._estimator._MAX_GENES", 60)
    mdata = _donors(0.25)
    whole = fit_effects(mdata, "all", replicate="donor", groupby="half")
    assert 0.92 < coverage(whole.query("fold_change > 0.55")) < 0.98
    distinct = whole.drop_duplicates(["gene", "target"])
    expected = stats.false_discovery_control(distinct["p_difference"])
    np.testing.assert_allclose(distinct["adj_p_difference"], expected, rtol=1e-5)
    assert np.isin(
        gs.get.effects(mdata, gene="G0", target="T0")["log2_fold_change"].round(4),
        drawn(gs.pl.replicate_effects(mdata, gene="G0", target="T0")).round(4),
    ).all()
    some = fit_effects(mdata, [(f"G{j}", "T3") for j in range(0, 100, 7)], replicate="donor", groupby="half")
    np.testing.assert_allclose(some["z"], some[["gene", "target", "group"]].merge(whole)["z"], atol=1e-3)
    gs.io.write(mdata, "screen.h5mu")
    for k in (1, 2):
        flags = ["--replicate", "donor", "--groupby", "half", "--shard", f"{k}/2", "-o", f"{k}.h5"]
        assert not main(["fit", "screen.h5mu", "--pairs", "all", *flags])
    assert not main(["merge", "1.h5", "2.h5", "-o", "all.parquet"])
    pd.testing.assert_frame_equal(pd.read_parquet("all.parquet"), whole)


def test_a_target_in_one_replicate_has_no_mean_effect():
    mdata = _donors(0)
    mdata.obs.loc[mdata["grna"].X[:, :2].toarray().sum(axis=1) > 0, "donor"] = 0
    assert fit_effects(mdata, [("G0", "T0"), ("G1", "T1")], replicate="donor")["status"].tolist() == [
        "too_few_replicates",
        "ok",
    ]


def test_pseudobulks_are_the_sums_of_the_called_cells():
    mdata = _donors(0)
    gs.pp.assign_grnas(mdata, covariates=["levels(donor)"])
    sums, obs = gs.get.pseudobulk(mdata, by="donor"), mdata.obs[mdata["grna"].obs["n_guides"] == 1]
    expected = (
        mdata["rna"].to_df().loc[obs.index].groupby([obs["grna:assigned_target"].astype(str), obs["donor"]]).sum()
    )
    assert sums.obs["target"].cat.categories[0] == NT
    np.testing.assert_allclose(sums.X, expected.loc[pd.MultiIndex.from_frame(sums.obs[["target", "donor"]])], rtol=0.01)
