"""The default estimator against statsmodels, a general optimiser and real permutations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import effects, nb_logpmf
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from screens.guide_counts import simulate_guides
from screens.ordinary import NT, build, single, to_mudata

import glmeiv_sc as gs

TARGETS = ["T0", "T1", "T2", "T3", NT, NT]


def _screen(seed, n_batches, fold, mean, n_cells=3000):
    """Without background, so that the labels are certain."""
    rng = np.random.default_rng(seed)
    carried, batch, x = single(rng, n_cells, 6), rng.integers(n_batches, size=n_cells), rng.normal(3, 2, n_cells)
    means = (mean * rng.lognormal(0, 0.4, n_batches)[batch] * np.exp(0.1 * (x - 3)))[:, None]
    mdata = build(rng, carried, TARGETS, {(0, "T0"): fold}, 0, means, 2)
    mdata["grna"].X.data[:] += 20
    mdata["grna"].X[carried & (mdata["grna"].X.toarray() == 0)] = 20
    mdata.obs["lane"], mdata.obs["x"], mdata.obs["depth"] = pd.Categorical(batch), x, rng.uniform(900, 1100, n_cells)
    return mdata, carried


def _glm(mdata, carried, control, size, **options):
    used = carried[:, [0, 4, 5]].any(axis=1) if control == "non-targeting" else np.ones(len(carried), bool)
    obs = mdata.obs[used]
    design = (
        pd.get_dummies(obs[["lane", "x"]], drop_first=True).assign(effect=carried[used, 0], intercept=1).astype(float)
    )
    y, family = mdata["rna"].X[used, 0].toarray()[:, 0].astype(float), sm.families.NegativeBinomial(alpha=1 / size)
    return sm.GLM(y, design, family, offset=np.log(obs["depth"])).fit(**options)


OPTIONS = {"covariates": ["lane", "x"], "library_size": "depth", "grna_model": "pooled", "balance": False}


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
class TestCertainLabels:
    @given(
        st.integers(0, 1000),
        st.sampled_from([2, 30]),
        st.sampled_from([0.05, 0.6, 1, 3, 200]),
        st.sampled_from([0.5, 5, 100]),
        st.sampled_from(["complement", "non-targeting"]),
    )
    def test_it_is_the_glm(self, seed, n_batches, fold, mean, control):
        mdata, carried = _screen(seed, n_batches, fold, mean)
        row = effects(mdata, [("G0", "T0")], control=control, **OPTIONS).iloc[0]
        glm = _glm(mdata, carried, control, row["nb_size"])
        assert row["status"] == "ok"
        # The levels, slopes and size are learnt from all cells, and not from the pair's alone. And weights that all
        # genes share balance the two sides a little less well when those differ 200-fold.
        is_same = control == "complement" and fold <= 3
        assert abs(row["estimate"] - glm.params["effect"]) < (0.1 if is_same else 0.3) * glm.bse["effect"]
        assert row["std_error"] / row["se_inflation"] == pytest.approx(
            glm.bse["effect"], rel=0.05 if fold > 3 else 0.03
        )
        whole = _glm(mdata, carried, "complement", row["nb_size"])
        assert -0.5 < glm.llf - row["log_likelihood"] < (0.5 if control == "complement" else n_batches + 4)
        # The residuals have the variance that the model claims, given the parameters that were fitted.
        shrink = 1 / (1 + whole.mu / row["nb_size"])
        ratio = ((whole.resid_response * shrink) ** 2).sum() / (whole.mu * shrink).sum()
        assert ratio == pytest.approx(whole.df_resid / whole.nobs, abs=0.05)

    @pytest.mark.parametrize("control", ["complement", "non-targeting"])
    def test_every_coefficient_and_the_sandwich(self, control):
        mdata, carried = _screen(0, 4, 0.4, 5)
        row = effects(mdata, [("G0", "T0")], control=control, nb_size=3, se="sandwich", **OPTIONS).iloc[0]
        glm, ours = _glm(mdata, carried, "complement", 3), gs.get.coefficients(mdata, "fit").set_index("term")
        names = {"intercept": "gene:intercept", "x": "gene:x"} | {f"lane_{k}": f"gene:lane[T.{k}]" for k in (1, 2, 3)}
        if control == "non-targeting":
            # The intercept is that of the pair's own controls.
            del names["intercept"]
        np.testing.assert_allclose(ours["estimate"][list(names.values())], glm.params[list(names)], atol=1e-3)
        np.testing.assert_allclose(ours["std_error"][list(names.values())], glm.bse[list(names)], rtol=0.02)
        assert row["std_error"] == pytest.approx(
            _glm(mdata, carried, control, 3, cov_type="HC0").bse["effect"], rel=0.04
        )
        assert ours["estimate"]["pi"] == pytest.approx(carried[:, 0].mean(), rel=0.01)

    @pytest.mark.parametrize("tool", [gs.tl.glmeiv, gs.tl.assigned_regression])
    @pytest.mark.parametrize("covariates", [["lane", "x"], "~ lane + x"])
    def test_hundreds_of_batches_some_without_controls(self, tool, covariates):
        mdata, carried = _screen(1, 300, 0.5, 5, n_cells=4000)
        assert len(set(mdata.obs["lane"][carried[:, 0]]) - set(mdata.obs["lane"][carried[:, 4:].any(axis=1)])) > 0
        gs.pp.assign_grnas(mdata, covariates=covariates)
        row = effects(mdata, [("G0", "T0")], tool, covariates=covariates, library_size="depth").iloc[0]
        glm = _glm(mdata, carried, "non-targeting", row["nb_size"])
        # The GLM weighs each batch by its level in seven cells, and the default by its level in all thirteen.
        assert abs(row["estimate"] - glm.params["effect"]) < 0.25 * glm.bse["effect"]
        assert row["std_error"] / row["se_inflation"] == pytest.approx(glm.bse["effect"], rel=0.03)
        # The cells' own depths vary by 30% beside a size of 8, and the many levels must not hide that variance.
        assert 1 + 5 / row["nb_size"] == pytest.approx(1 + 5 * (1.125 * np.exp(0.09) - 1), rel=0.12)
        with pytest.raises(ValueError, match="paper's models take at most 200"):
            effects(mdata, [("G0", "T0")], covariates=covariates, grna_model="paper")

    def test_a_target_with_no_controls_in_its_batches_has_no_estimate(self):
        mdata, carried = _screen(2, 2, 0.5, 5)
        mdata.obs["lane"] = pd.Categorical(np.where(carried[:, 0], "own", "shared"))
        for control in ("complement", "non-targeting"):
            table = effects(mdata, [("G0", "T0"), ("G0", "T1")], control=control, **OPTIONS)
            assert list(table["status"]) == ["no_controls", "ok"]


def test_doubtful_cells_give_the_maximum_of_the_mixture():
    mdata = gs.datasets.simulate_screen(n_cells=6000, n_genes=4, n_targets=4, background=0.45)
    gs.pp.assign_grnas(mdata)
    row = effects(mdata, [("gene_1", "target_1_g1")], covariates=None, grna_model="pooled", min_cells=0).iloc[0]
    prior, sibling = (gs.get.posterior(mdata, grna=f"target_1_g{k}").to_numpy(float) for k in (1, 2))
    used = sibling <= 0.5
    y, depth = mdata["rna"].X[used, 1].toarray()[:, 0], mdata["rna"].obs["library_size"][used].to_numpy()
    assert (prior * (1 - prior)).sum() > 0.15 * prior.sum()

    def loss(theta):
        off, on = (
            np.exp(nb_logpmf(y, depth * np.exp(theta[0] + k * theta[1]), np.log(row["nb_size"]))) for k in (0, 1)
        )
        return -np.log(prior[used] * on + (1 - prior[used]) * off).sum()

    top = optimize.minimize(loss, [np.log(y.sum() / depth.sum()), 0], method="Nelder-Mead", tol=1e-7).x
    curvature = (loss(top + [0, 0.01]) + loss(top - [0, 0.01]) - 2 * loss(top)) / 1e-4  # noqa: RUF005
    assert abs(row["estimate"] - top[1]) < 0.1 * row["std_error"]
    assert row["std_error"] == pytest.approx(curvature**-0.5, rel=0.1)


def test_p_values_of_rare_bursty_genes_are_uniform_in_the_tail():
    rng = np.random.default_rng(0)
    means = np.geomspace(0.01, 0.5, 400) * rng.lognormal(-1.1, 1.5, (12_000, 400))
    targets = [f"T{k}" for k in range(150)] + [NT] * 50
    mdata = build(rng, single(rng, 12_000, 200), targets, {}, 0.005, means, 400)
    table = effects(mdata, "all", covariates=None)
    assert table["p_value"].count() > 59_000
    for level, most in ((0.05, 1.05), (1e-3, 1.4), (1e-4, 2.5)):
        assert (table["p_value"] < level).mean() < most * level
    assert (table["p_value"] < 0.05).mean() > 0.03
    # The normal approximation that it replaces.
    assert (
        2 * stats.norm.sf(np.abs(table["estimate"] / table["std_error"] * table["se_inflation"])) < 1e-4
    ).mean() > 5e-4


def test_guides_without_a_read_do_not_shrink_the_effect():
    """At high MOI with weak capture, an eighth of a guide's cells sit unseen among its controls."""

    guides, rng = simulate_guides(200, 10, 100, 4, 0.75, seed=3), np.random.default_rng(0)
    chosen = np.argsort(guides.layers["truth"].getnnz(axis=0))[-20:]
    means = 5 * np.where(guides.layers["truth"][:, chosen].toarray(), 0.3, 1)
    mdata = to_mudata(rng.poisson(means * rng.gamma(8, 1 / 8, means.shape)), guides.X, guides.var_names)
    mdata["rna"].obs["library_size"] = 10_000
    table = effects(mdata, [(f"G{j}", f"g{guide}") for j, guide in enumerate(chosen)], covariates=None)
    assert table["fold_change"].mean() == pytest.approx(0.3, rel=0.02)
    assert ((table["fold_change_low"] < 0.3) & (table["fold_change_high"] > 0.3)).sum() >= 16


@pytest.mark.parametrize("grna_model", ["pooled", "paper"])
def test_one_cell_makes_no_estimate_on_gasperini(gasperini, grna_model):
    pairs = [("ENSG00000165699", "AATGAGGAGCAAACGAAAAT"), ("ENSG00000099860", "chr3.5275_top_two")]
    table = effects(gasperini, pairs, grna_model=grna_model)
    # Without its one doubtful cell the first is 0.20, and the second has 37 UMIs where 33 are expected.
    assert (np.abs(table["estimate"] - [0.2, 0.12]) < [0.15, 0.35]).all()
    assert (table["p_value"] > 0.2).all()
