"""The shortcuts that make the cost follow the counts, and the packed results, change no answer."""

import numpy as np
import pandas as pd
import pytest
from helpers import ADJUSTED, effects
from matplotlib.figure import Figure
from scipy import sparse
from screens.ordinary import LIBRARY, build, single, to_mudata

import glmeiv_sc as gs
from glmeiv_sc._effects._kernels import _genes
from glmeiv_sc._estimator import _packing
from glmeiv_sc._guides._pooled import _on_screen as _pooled
from glmeiv_sc._results._table import StoredEffects
from glmeiv_sc._screen._counts import Counts
from glmeiv_sc.cli import main

N_GENES = 240


@pytest.fixture(scope="module")
def _screen():
    """Genes from one UMI in all to ten a cell, with a slope on depth. Every fourth marks a rare cell type."""
    rng, n = np.random.default_rng(0), 9000
    carried = single(rng, n)
    mdata = build(rng, carried, LIBRARY, n_genes=N_GENES)
    depth, kind, lane = rng.lognormal(0, 0.4, n), rng.random(n) < 0.05, rng.integers(6, size=n)
    means = np.geomspace(1e-4, 10, N_GENES) * depth[:, None] ** rng.uniform(0.6, 1.4, N_GENES)
    means *= rng.lognormal(0, 0.2, (6, N_GENES))[lane]
    means[kind, ::4] *= 30
    means[carried[:, 0], 61] *= 300
    mdata["rna"].X = sparse.csr_matrix(rng.poisson(means * rng.gamma(4, 0.25, means.shape)), dtype=np.float32)
    mdata["rna"].obs = mdata["rna"].obs[[]]
    mdata.obs["lane"], mdata.obs["kind"], mdata.obs["half"] = pd.Categorical(lane), kind, np.arange(n) % 2
    mdata.obs["T0"], mdata.obs["T6"] = carried[:, :2].any(axis=1), carried[:, 12:14].any(axis=1)
    return mdata


@pytest.fixture
def screen(_screen):
    return _screen.copy()


@pytest.fixture
def always_packed(monkeypatch):
    def pack():
        monkeypatch.setattr(_packing, "_WORTH_IT", -1)
        monkeypatch.setattr(_packing, "_MANY", -1)

    return pack


@pytest.mark.parametrize("control", ["auto", "complement"])
def test_the_shortcuts_agree_with_the_fit_on_all_cells(screen, control):
    options = {"covariates": ["lane", "kind"], "control": control, "grna_model": "pooled", "size_factor": "total"}
    quick, exact = (effects(screen, "all", exact=exact, min_cells=10, **options) for exact in (False, True))
    assert {"ok", "boundary", "silent_gene"} <= set(quick["status"])
    assert (quick["status"] == exact["status"]).mean() > 0.999
    gap = ((quick["estimate"] - exact["estimate"]) / exact["std_error"]).abs().dropna()
    assert (gap < 0.05).mean() > 0.999
    assert quick.query("gene == 'G61' and target == 'T0'")["p_value"].iloc[0] < 1e-20


def test_the_pairs_that_get_no_job_would_have_had_no_estimate(screen, monkeypatch):
    # A target with few cells expects no UMI of a faint gene.
    screen = screen[~screen.obs["T6"] | (np.arange(screen.n_obs) % 8 == 0)].copy()
    spared = effects(screen, "all", covariates=["lane", "kind"])
    monkeypatch.setattr(_genes, "_FAINT_SHARE", 0)
    every = effects(screen, "all", covariates=["lane", "kind"])
    assert {"uninformative", "silent_gene"} <= set(spared["status"])
    pd.testing.assert_frame_equal(spared, every, check_exact=True)


@pytest.mark.parametrize("count", [1, 3, 7, 1000])
def test_rounding_is_no_finding_where_all_counts_are_equal(screen, count):
    screen["rna"].X = sparse.csr_matrix(np.full(screen["rna"].shape, count, np.float32))
    table = effects(screen, "all", covariates=["lane"])
    assert table["estimate"].abs().max() < 1e-4
    assert table["p_value"].min() > 0.5
    assert ((table["ci_low"] < 0) & (table["ci_high"] > 0)).all()


def test_the_order_of_the_rows_changes_no_result(screen):
    shuffled = screen[np.random.default_rng(0).permutation(screen.n_obs)].copy()
    one, other = (effects(mdata, "all", covariates=["lane", "kind"]) for mdata in (screen, shuffled))
    pd.testing.assert_series_equal(one["status"], other["status"])
    # Cells of one depth may swap places in the sample, which is a shortcut and may cost a twentieth of an error.
    gaps = pd.concat([(one["estimate"] - other["estimate"]) / one["std_error"], one["z"] - other["z"]]).abs()
    assert gaps.median() < 1e-5
    assert gaps.max() < 0.05


def test_a_gene_that_one_target_switches_on_is_judged_without_it_for_the_others(screen):
    table = effects(screen, "all", covariates="lane", control="complement", size_factor="total")
    counts, own, on = screen["rna"].X, screen.obs["T6"].to_numpy(), screen.obs["T0"].to_numpy()
    rates = [counts[cells, 61].sum() / counts[cells].sum() for cells in (own, ~own & ~on)]
    estimate = table.query("gene == 'G61' and target == 'T6'")["estimate"].item()
    assert estimate == pytest.approx(np.log(rates[0] / rates[1]), abs=0.15)


def test_a_genes_result_does_not_depend_on_the_others_in_its_block(screen):
    whole = effects(screen, gs.pp.trans_pairs(screen), covariates=["lane", "kind"])
    some = whole.sample(300, random_state=0)
    pd.testing.assert_frame_equal(
        effects(screen, some[["gene", "target", "type"]], covariates=["lane", "kind"]).drop(columns="adj_p_value"),
        some.drop(columns="adj_p_value").reset_index(drop=True),
        rtol=1e-9,
    )
    crossed = effects(screen, "all", covariates=["lane", "kind"])
    shared = crossed.columns.drop(["log_likelihood", *ADJUSTED])
    pd.testing.assert_frame_equal(crossed[shared], whole[shared], rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"groupby": "half"}, {"calibrate": True}, {"responders": True}])
def test_packed_results_read_the_same_and_take_less_room(screen, options, always_packed, tmp_path):
    gs.tl.glmeiv(screen, "all", key_added="whole", **options)
    always_packed()
    gs.tl.glmeiv(screen, "all", **options)
    gs.io.write(screen, tmp_path / "screen.h5mu")
    saved = gs.io.read(tmp_path / "screen.h5mu")
    for selection in ({}, {"gene": "G3"}, {"target": "T0", "fdr": 0.05}):
        expected = gs.get.effects(screen, "whole", **selection)
        pd.testing.assert_frame_equal(gs.get.effects(saved, **selection), expected, check_exact=True)
    np.testing.assert_array_equal(gs.get.effect_matrix(saved).X, gs.get.effect_matrix(screen, "whole").X)
    sizes = [sum(own.nbytes for own in saved.uns[key]["matrices"].values()) for key in ("glmeiv", "whole")]
    assert sizes[0] < 0.95 * sizes[1]
    assert [saved.uns[key]["matrices"]["z"].ndim for key in ("glmeiv", "whole")] == [1, 2]


def test_the_tools_and_plots_find_the_same_in_a_packed_result(screen, always_packed):
    gs.tl.glmeiv(screen, "all", key_added="whole")
    always_packed()
    gs.tl.glmeiv(screen, "all")
    table = gs.get.effects(screen, "whole")
    for selection in ({}, {"target": "T0"}):
        rows = table[table["target"] == "T0"] if selection else table
        expected = rows["z"].abs().nlargest(7).index.tolist()
        assert StoredEffects(screen, "glmeiv").strongest(7, **selection).index.tolist() == expected

    found = []
    for key in ("whole", "glmeiv"):
        gs.tl.target_test(screen, key=key)
        ax = gs.pl.volcano(screen, key, ax=Figure().subplots())
        legend = ax.get_legend()
        counts = [text.get_text() for text in (legend.get_title(), *legend.get_texts())]
        found.append((gs.get.targets(screen, key), counts, gs.report.methods(screen, key=key)))
    pd.testing.assert_frame_equal(found[0][0], found[1][0])
    assert found[0][1:] == found[1][1:]
    assert f"{table['z'].isna().sum():,}" in counts[0]


def test_shards_work_out_what_they_share_once_and_merge_in_either_layout(screen, always_packed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gs.io.write(screen, "screen.h5mu")
    expected = effects(screen, "all", covariates="lane")
    command = ["fit", "screen.h5mu", "--pairs", "all", "--covariates", "lane", "-q", "--shard"]
    assert main([*command, "2/2", "-o", "2.h5"]) == 0
    always_packed()
    with monkeypatch.context() as later:
        later.delattr(_pooled, "fit_pooled")
        later.delattr(Counts, "moments")
        assert main([*command, "1/2", "-o", "1.h5"]) == 0
    assert main(["merge", "1.h5", "2.h5", "--screen", "screen.h5mu", "-o", "merged.h5mu"]) == 0
    pd.testing.assert_frame_equal(gs.get.effects(gs.io.read("merged.h5mu")), expected, check_exact=True)

    screen["rna"].X = screen["rna"].X[::-1]
    gs.io.write(screen, "screen.h5mu")
    assert main([*command, "1/2", "-o", "1.h5"]) == main([*command, "2/2", "-o", "2.h5"]) == 0
    assert main(["merge", "1.h5", "2.h5", "-o", "again.parquet"]) == 0
    np.testing.assert_array_equal(pd.read_parquet("again.parquet")["z"], effects(screen, "all", covariates="lane")["z"])


def test_intervals_and_differences_of_bursty_genes_hold():
    rng = np.random.default_rng(0)
    mdata = build(rng, single(rng, 6000), folds={})
    bursts = (rng.random((6000, 300)) < rng.uniform(0.001, 0.01, 300)) * rng.geometric(0.1, (6000, 300))
    mdata = to_mudata(sparse.hstack([mdata["rna"].X, bursts]), mdata["grna"].X, mdata["grna"].var["target"])
    mdata.obs["half"] = np.arange(6000) % 2
    gs.tl.glmeiv(mdata, "all", groupby="half")
    table = gs.get.effects(mdata, gene=mdata["rna"].var_names[120:]).dropna(subset="z")
    excludes = (table["ci_low"] > 0) | (table["ci_high"] < 0)
    assert excludes.mean() < 0.05
    assert table["p_value"][excludes].max() <= 0.05
    assert (table["p_difference"].dropna() < 0.01).mean() < 0.01
