"""What keeps intervals honest: the guard, the choice of controls, the edges and calibration."""

import numpy as np
import pytest
from helpers import COVARIATES, effects, fit_arrays, fit_screen, rebuild, simulate_pair
from scipy import optimize, sparse, stats

import glmeiv_sc as gs


def _with_genes(mdata, counts):
    rna = mdata["rna"].copy()
    rna.X = sparse.csr_matrix(counts)
    return rebuild(mdata, rna=rna)


@pytest.mark.parametrize("seed", range(3))
def test_a_second_cell_state_cannot_take_over(seed):
    pair = simulate_pair(seed, fold=1, grna_fold=2, background=15, mean=30)
    pair["gene"] *= np.where(np.random.default_rng(99).random(len(pair)) < 0.1, 8, 1)
    pair["grna"] = np.random.default_rng(seed).poisson(15 * pair["grna_depth"] / np.exp(6.5) * 1.6 ** pair["perturbed"])
    guarded, plain = fit_screen(pair), fit_screen(pair, exact=True)
    assert abs(plain["estimate"]) > 1.5
    assert guarded["status"] == "anchored"
    assert abs(guarded["z"]) < 3


def test_one_extreme_cell_without_guide_reads_is_not_recruited():
    pair = simulate_pair(0, pi=0.01, fold=1.3, grna_fold=1000, background=0.01)
    expected = fit_screen(pair, grna_model="paper")
    pair.loc[np.flatnonzero(~pair["perturbed"] & (pair["grna"] == 0))[0], "gene"] = 3000
    guarded, plain = fit_screen(pair, grna_model="paper"), fit_screen(pair, exact=True)
    assert plain["estimate"] > expected["estimate"] + 1
    assert guarded["status"] == "anchored"
    assert guarded["estimate"] == pytest.approx(expected["estimate"], abs=0.1)
    assert fit_screen(pair, grna_model="pooled")["estimate"] == pytest.approx(expected["estimate"], abs=0.1)


def test_the_gene_decides_where_the_guide_cannot(caplog):
    row = fit_screen(simulate_pair(0, fold=0.2, grna_fold=1, background=25, mean=100, size=20))
    assert (row["status"], row["identified_by"]) == ("ok", "gene")
    assert row["fold_change"] == pytest.approx(0.2, rel=0.1)
    assert "gene alone" in caplog.text


def test_false_guide_reads_do_not_switch_the_genes_help_off():
    pair = simulate_pair(0, n=20000, pi=0.02, fold=0.25, grna_fold=2.5, background=25, mean=100, size=20)
    pair.loc[::100, "grna"] *= 2
    fit = fit_arrays(pair)
    assert fit.status == "ok"
    assert fit.estimate == fit_arrays(pair, exact=True).estimate
    assert fit.estimate < fit_screen(pair, gs.tl.thresholded_regression)["estimate"] - 0.3


@pytest.mark.parametrize(
    "multiplier",
    [
        pytest.param(lambda rng, shape: 1 + rng.pareto(2.5, shape), id="heavy tail"),
        pytest.param(lambda rng, shape: np.where(rng.random(shape) < 0.03, 10, 1), id="two states"),
        pytest.param(lambda rng, shape: np.where(rng.random(shape) < 0.05, 2, 1), id="doublets"),
        pytest.param(lambda rng, shape: rng.random(shape) > 0.3, id="zero inflation"),
    ],
)
def test_misspecified_null_genes_keep_their_type_one_error(multiplier):
    mdata = gs.datasets.simulate_screen(n_cells=6000, n_genes=30, n_targets=1, n_controls=30, background=0.05)
    rng, depth = np.random.default_rng(0), mdata["rna"].obs[["library_size"]].to_numpy()
    means = depth / depth.mean() * np.geomspace(1, 30, 30) * rng.gamma(10, 0.1, (6000, 30))
    mdata = _with_genes(mdata, rng.poisson(means * multiplier(rng, means.shape)))
    table = effects(mdata, gs.pp.negative_control_pairs(mdata))
    # 900 tests at 5% pass 7.3% about once in a thousand runs.
    assert (table["p_value"] < 0.05).mean() < 0.073
    assert table["z"].abs().max() < 4.5


def test_low_moi_compares_with_non_targeting_cells(low):
    truth, counts = low["grna"].layers["truth"].toarray() > 0, low["rna"].X.toarray()
    # Most other targets raise this gene, so "all other cells" are no baseline.
    counts[:, 20] = np.random.default_rng(0).poisson(
        low["rna"].obs["library_size"] / 1000 * (1 + truth[:, 2:16].any(axis=1))
    )
    mdata, pairs = _with_genes(low, counts), [("gene_20", "target_0"), ("gene_20", "nt_1")]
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


@pytest.mark.parametrize(
    "options", [{"grna_model": "paper"}, {"grna_model": "pooled"}, {"tool": gs.tl.thresholded_regression}]
)
@pytest.mark.parametrize("exact", [False, True])
def test_a_complete_knock_down_has_the_textbook_interval(options, exact):
    pair = simulate_pair(0, pi=0.01, fold=0, mean=0.5, size=1e9, grna_fold=1e4, background=0.01)
    row = fit_screen(pair, family="poisson", exact=exact, **options)
    # With no UMIs where E are expected, the log-likelihood of a fold change f is -f E.
    rates = pair["gene"].groupby(pair["batch"]).transform("sum") / (pair["gene_depth"] * ~pair["perturbed"]).groupby(
        pair["batch"]
    ).transform("sum")
    expected = (rates * pair["gene_depth"])[pair["perturbed"]].sum()
    assert (row["status"], row["interval"], row["fold_change_low"]) == ("boundary", "profile", 0)
    assert row["fold_change_high"] == pytest.approx(stats.chi2.ppf(0.95, 1) / 2 / expected, rel=0.01)
    assert row["fold_change"] == pytest.approx(0.5 / expected, rel=0.01)
    if options.get("grna_model") != "pooled":
        assert row["z"] == pytest.approx(-np.sqrt(2 * expected), rel=0.01)
    else:
        # The permutation test errs on the safe side in a tail that ends.
        assert -np.sqrt(2 * expected) < row["z"] < -0.85 * np.sqrt(2 * expected)


@pytest.mark.parametrize("family", ["nb", "poisson"])
@pytest.mark.parametrize("grna_model", ["pooled", "paper"])
def test_a_gene_switched_on_from_silence(family, grna_model):
    pair = simulate_pair(0, pi=0.02, grna_fold=1e4, background=0.01)
    row = fit_screen(pair.assign(gene=pair["gene"] * pair["perturbed"]), family=family, grna_model=grna_model)
    assert (row["status"], row["fold_change_high"]) == ("boundary", np.inf)
    assert 1000 < row["fold_change_low"] < row["fold_change"] < np.inf
    assert row["p_value"] < 1e-100


def test_few_cells_get_the_profile_interval():
    pair = simulate_pair(1, pi=0.0006, fold=0.4, size=1e9, grna_fold=1e4, background=0.01).drop(columns="batch")
    row, (inside, outside) = (
        fit_screen(pair, family="poisson", grna_model="paper", min_cells=0),
        (pair[pair["perturbed"] == k].sum() for k in (1, 0)),
    )

    # Given the total, the perturbed cells' UMIs are binomial.
    def log_likelihood(effect):
        odds = np.exp(effect) * inside["gene_depth"] / outside["gene_depth"]
        return stats.binom.logpmf(inside["gene"], inside["gene"] + outside["gene"], odds / (1 + odds))

    top = log_likelihood(row["estimate"])
    ends = [optimize.brentq(lambda x: top - log_likelihood(x) - 1.9207, row["estimate"], end) for end in (-6, 3)]
    assert row["n_perturbed"] < 10
    assert row["interval"] == "profile"
    np.testing.assert_allclose([row["ci_low"], row["ci_high"]], ends, atol=0.005)
    assert row["z"] ** 2 == pytest.approx(2 * (top - log_likelihood(0)), rel=0.01)
    pooled = fit_screen(pair, family="poisson", grna_model="pooled", min_cells=0)
    np.testing.assert_allclose([pooled["ci_low"], pooled["ci_high"]], ends, atol=0.005)


def test_overdispersed_guides_have_their_size_estimated():
    pair, rng = simulate_pair(0, n=20000), np.random.default_rng(0)
    pair["grna"] = rng.poisson(pair["grna_depth"] / 2000 * 100 ** pair["perturbed"] * rng.gamma(3, 1 / 3, len(pair)))
    terms = fit_arrays(pair, proxy_family="nb").coefficients
    assert terms["ci_low"]["proxy:log_size"] < np.log(3) < terms["ci_high"]["proxy:log_size"]
    assert fit_screen(pair, grna_family="nb")["estimate"] == pytest.approx(
        terms["estimate"]["outcome:effect"], abs=1e-3
    )


def test_the_smallest_detectable_effect_has_eighty_percent_power():
    settings = {"n": 3000, "grna_fold": 6, "background": 1}
    effect = np.mean(
        [fit_screen(simulate_pair(seed, fold=1, **settings))["min_detectable_effect"] for seed in range(5)]
    )
    found = [
        fit_arrays(simulate_pair(seed, fold=np.exp(effect * (-1) ** seed), **settings)).p_value < 0.05
        for seed in range(150)
    ]
    assert 0.7 < np.mean(found) < 0.9


@pytest.fixture(scope="module")
def clonal():
    """Every guide shifts every gene a little, controls included."""
    mdata = gs.datasets.simulate_screen(n_cells=6000, n_genes=60, n_targets=4, n_controls=16, moi="low")
    rng, guide = np.random.default_rng(0), np.ravel(mdata["grna"].layers["truth"].argmax(axis=1))
    return _with_genes(
        mdata, rng.binomial(mdata["rna"].X.toarray().astype(int), 0.7 * np.exp(rng.normal(0, 0.06, (24, 60)))[guide])
    )


def test_calibration_check_passes_a_sound_screen_with_the_stored_options(low):
    gs.tl.glmeiv(low, low.uns["pairs"], covariates=COVARIATES, alpha=0.1)
    gs.tl.calibration_check(low)
    entry, table = low.uns["calibration_check"], gs.get.table(low, "calibration_check")
    assert list(entry["params"]["covariates"]) == COVARIATES
    assert set(table.query("type == 'negative_control'")["target"].str.count("nt_")) == {2}
    assert entry["summary"]["coverage"] == pytest.approx(0.9, abs=0.06)
    assert (entry["summary"]["calibrated"], entry["summary"]["n_positive"]) == (True, 10)
    assert entry["summary"]["n_positive_found"] >= 9


def _check(mdata, **options):
    gs.tl.calibration_check(mdata, covariates=COVARIATES, **options)
    return mdata.uns.pop("calibration_check")["summary"]


def test_miscalibration_is_noticed_and_mended_on_held_out_guides(clonal):
    with pytest.warns(UserWarning, match=r"miscalibrated.*calibrate=True"):
        before = _check(clonal, calibrate=False)
    after = _check(clonal)
    assert before["coverage"] < 0.9
    assert 0.925 < after["coverage"] < 0.975
    assert after["n_positive_found"] >= 3


def test_a_control_guide_does_not_calibrate_itself(clonal):
    rng, counts = np.random.default_rng(1), clonal["rna"].X.toarray()
    own = clonal["grna"][:, "nt_1"].layers["truth"].toarray()[:, 0] > 0
    pairs = [(gene, "nt_1") for gene in clonal["rna"].var_names]
    before = effects(clonal.copy(), pairs, calibrate=True, control="complement")["se_inflation"]
    counts[own] = rng.binomial(counts[own].astype(int), 0.7)
    after = effects(_with_genes(clonal, counts), pairs, calibrate=True, control="complement")["se_inflation"]
    assert after.median() == pytest.approx(before.median(), rel=0.03)


@pytest.mark.parametrize(
    ("screen", "covariates", "n_found"), [("gasperini", COVARIATES, 9), ("papalexi", ["bio_rep"], 9)]
)
def test_real_controls(screen, covariates, n_found, request):
    mdata = request.getfixturevalue(screen)
    genes = mdata["rna"].var_names[mdata["rna"].X.getnnz(axis=0) > 0.1 * mdata.n_obs]
    null = effects(mdata, gs.pp.negative_control_pairs(mdata, genes=genes), covariates=covariates)
    assert 0.94 <= ((null["ci_low"] <= 0) & (null["ci_high"] >= 0)).mean() <= 0.96
    assert null["z"].abs().max() <= 6
    assert (null["adj_p_value"] < 0.1).sum() <= 1
    positive = effects(mdata, mdata.uns["pairs"].query("type == 'positive_control'"), covariates=covariates)
    assert (positive["adj_p_value"] < 0.05).sum() >= n_found


def test_gasperinis_heavy_tailed_gene_is_anchored(gasperini):
    pairs = [("ENSG00000113732", "AGCCTAACGATCGGACCGAG")]
    row = effects(gasperini, pairs, grna_model="paper").iloc[0]
    assert row["status"] == "anchored"
    assert abs(row["estimate"]) < 0.25
    assert abs(effects(gasperini, pairs)["estimate"][0]) < 0.25
    assert effects(gasperini, pairs, exact=True)["fold_change"][0] > 5
