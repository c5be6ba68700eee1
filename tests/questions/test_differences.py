"""Whether effects differ between groups, for whole targets and for phenotypes, against a simulated truth."""

import anndata as ad
import numpy as np
import pytest
from scipy import stats
from screens.ordinary import NT, build, single

import glmeiv_sc as gs

N_TARGETS = 16


def _screen(seed, n_groups=2):
    """The groups differ in every gene and in depth.

    T0 lowers 60 genes a little in one group, and T1 one gene a lot. T2 to T8 halve 30 genes in all groups, in the two
    thirds of their cells that respond.
    """
    rng = np.random.default_rng(seed)
    carried = single(rng, 2000 * n_groups, N_TARGETS + 4)
    target, group = carried.argmax(axis=1), rng.integers(n_groups, size=len(carried))
    means = rng.lognormal(1, 0.7, (n_groups, 200))[group] * (1 + group[:, None])
    means[(target == 0) & (group == 0), :60] *= 0.8
    means[(target == 1) & (group == 1), 70] *= 0.2
    means[(target >= 2) & (target <= 8) & (rng.random(len(target)) < 2 / 3), 100:130] *= 0.5
    mdata = build(rng, carried, [f"T{k}" for k in range(N_TARGETS)] + [NT] * 4, {}, means=means, n_genes=200)
    mdata.obs["state"] = np.array(list("abc"))[group]
    return mdata


def _by_target(table):
    p = table.groupby("target", observed=True)["p_difference"].first()
    return p[[f"T{k}" for k in range(N_TARGETS)]].to_numpy()


@pytest.mark.parametrize("n_groups", [2, 3])
def test_only_effects_that_differ_are_found(n_groups):
    mdata = _screen(0, n_groups)
    gs.tl.glmeiv(mdata, [(f"G{k}", f"T{k}") for k in range(N_TARGETS)], groupby="state")
    gs.tl.target_test(mdata)
    p = _by_target(gs.get.targets(mdata))
    assert p[:2].max() < 1e-4
    assert p[2:].min() > 1e-3
    # Nor are the others' p-values merely large.
    assert stats.kstest(p[2:], "uniform").pvalue > 0.01


def test_a_target_in_one_group_has_no_difference():
    mdata = _screen(1)
    is_t0 = np.ravel(mdata["grna"].X[:, 0].toarray()) > 0
    mdata.obs["state"] = np.where(is_t0, "a", mdata.obs["state"])
    gs.tl.glmeiv(mdata, "all", groupby="state")
    gs.tl.target_test(mdata)
    assert list(np.isnan(_by_target(gs.get.targets(mdata)))) == [True] + [False] * (N_TARGETS - 1)


def test_a_phenotypes_difference_is_that_of_its_two_estimates():
    mdata = _screen(2)
    gs.tl.phenotypes(mdata, {"same": [f"G{k}" for k in range(100, 130)], "other": ["G70"]}, groupby="state")
    table = gs.get.phenotypes(mdata, phenotype="same", target="T2")
    z = np.diff(table["estimate"])[0] / np.hypot(*table["std_error"])
    np.testing.assert_allclose(table["p_difference"], 2 * stats.norm.sf(abs(z)))
    assert set(gs.get.phenotypes(mdata).query("adj_p_difference < 0.01 and phenotype == 'other'")["target"]) == {"T1"}


def test_a_large_set_of_real_genes_keeps_its_level(data_dir):
    """Such a set is nearly the depth itself, so the error in a target's shift in depth is most of its own."""
    rng = np.random.default_rng(0)
    blood = ad.read_h5ad(data_dir / "pbmc_4k" / "counts.h5ad")
    best = np.argsort(-np.ravel(blood.X.sum(axis=0)))
    genes = blood[:, np.sort(best[:2500])].copy()
    sets = {f"set {k}": list(blood.var_names[rng.choice(best[:1000], 100, replace=False)]) for k in range(10)}
    p = []
    for _ in range(4):
        genes.obs["label"] = rng.choice([f"T{k}" for k in range(30)] + [NT] * 10, genes.n_obs)
        mdata = gs.io.from_labels(genes, "label")
        gs.tl.phenotypes(mdata, sets, covariates="cell_type")
        p += list(gs.get.phenotypes(mdata)["p_value"])
    assert np.mean(np.array(p) < 0.05) < 0.07
