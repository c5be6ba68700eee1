"""The guard keeps the paper's joint fit on the cells that the guide counts support."""

import numpy as np
import pytest
from helpers import effects, fit_arrays, fit_screen, simulate_pair, with_genes

import glmeiv_sc as gs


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
    mdata = with_genes(mdata, rng.poisson(means * multiplier(rng, means.shape)))
    table = effects(mdata, gs.pp.negative_control_pairs(mdata))
    # 900 tests at 5% pass 7.3% about once in a thousand runs.
    assert (table["p_value"] < 0.05).mean() < 0.073
    assert table["z"].abs().max() < 4.5


def test_overdispersed_guides_have_their_size_estimated():
    pair, rng = simulate_pair(0, n=20000), np.random.default_rng(0)
    pair["grna"] = rng.poisson(pair["grna_depth"] / 2000 * 100 ** pair["perturbed"] * rng.gamma(3, 1 / 3, len(pair)))
    terms = fit_arrays(pair, proxy_family="nb").coefficients
    assert terms["ci_low"]["proxy:log_size"] < np.log(3) < terms["ci_high"]["proxy:log_size"]
    assert fit_screen(pair, grna_family="nb")["estimate"] == pytest.approx(
        terms["estimate"]["outcome:effect"], abs=1e-3
    )


def test_gasperinis_heavy_tailed_gene_is_anchored(gasperini):
    pairs = [("ENSG00000113732", "AGCCTAACGATCGGACCGAG")]
    row = effects(gasperini, pairs, grna_model="paper").iloc[0]
    assert row["status"] == "anchored"
    assert abs(row["estimate"]) < 0.25
    assert abs(effects(gasperini, pairs)["estimate"][0]) < 0.25
    assert effects(gasperini, pairs, exact=True)["fold_change"][0] > 5
