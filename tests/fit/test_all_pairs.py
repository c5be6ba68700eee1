"""Every target against every gene gives what the list of those pairs would."""

from contextlib import nullcontext

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import ADJUSTED, COVARIATES, assert_same_figure, effects, only_read
from matplotlib import pyplot as plt

import glmeiv_sc as gs
from glmeiv_sc.cli import main


def _close(left, right):
    pd.testing.assert_frame_equal(left, right, rtol=1e-5, atol=1e-6)


@pytest.fixture
def fitted(low):
    low["rna"].X = low["rna"].X.multiply(np.arange(24) != 20).tocsr()
    gs.tl.glmeiv(low, "all", covariates=COVARIATES)
    return low


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"calibrate": True},
        {"control": "complement", "se": "sandwich"},
        {"grna_model": "paper"},
        {"family": "gaussian"},
        {"tool": gs.tl.thresholded_regression, "threshold": 5},
    ],
)
def test_the_rows_are_those_of_the_list(fitted, options, monkeypatch):
    monkeypatch.setattr("glmeiv_sc._results._matrices._BLOCK", 100)
    listed, crossed = (effects(fitted, pairs, **options) for pairs in (gs.pp.trans_pairs(fitted), "all"))
    # The default estimator does not spend time on the log-likelihoods of all pairs.
    _close(*(table.drop(columns=["log_likelihood", *ADJUSTED]) for table in (crossed, listed)))
    assert set(crossed["status"]) == {"ok", "silent_gene"}
    arrays = fitted.uns["fit"]["matrices"].values()
    assert all(isinstance(values, np.ndarray) and values.dtype != object for values in arrays)


@pytest.mark.parametrize("listed", [False, True])
def test_selections_the_matrix_and_the_targets(fitted, listed):
    if listed:
        gs.tl.glmeiv(fitted, gs.pp.trans_pairs(fitted), covariates=COVARIATES)
    whole = gs.get.effects(fitted)
    for options, query in (
        ({"gene": "gene_3"}, "gene == 'gene_3'"),
        ({"target": ["target_4", "target_1"], "fdr": 0.1}, "target in ('target_1', 'target_4') and adj_p_value <= 0.1"),
        ({"fdr": 0.05}, "adj_p_value <= 0.05"),
    ):
        pd.testing.assert_frame_equal(gs.get.effects(fitted, **options), whole.query(query).reset_index(drop=True))
    assert gs.get.effects(fitted, gene="gene_20", fdr=0.5).shape == (0, whole.shape[1])
    with pytest.raises(KeyError, match="did you mean 'gene_3'"):
        gs.get.effects(fitted, gene="Gene_3")

    matrix = gs.get.effect_matrix(fitted)
    for name in ("estimate", "std_error", "z", "p_value", "adj_p_value"):
        expected = whole.pivot(index="target", columns="gene", values=name).loc[matrix.obs_names, matrix.var_names]
        np.testing.assert_array_equal(matrix.X if name == "estimate" else matrix.layers[name], expected)
    assert np.isnan(matrix[:, "gene_20"].X).all()

    targets, truth = gs.get.targets(fitted), fitted.uns["pairs"].query("type == 'positive_control'")
    assert list(targets["own_gene"]) == list(truth["gene"])
    np.testing.assert_allclose(targets["fold_change"], truth["true_fold_change"], rtol=0.2)
    down = whole.query("adj_p_value <= 0.05 and estimate < 0")["target"].value_counts()
    assert list(targets["n_down"]) == list(down.reindex(targets["target"], fill_value=0))
    assert set(targets["n_tested"]) == {23}


@pytest.mark.filterwarnings("ignore")
def test_scanpy_clusters_the_matrix(fitted):
    import scanpy as sc

    matrix = gs.get.effect_matrix(fitted, fill=0)
    sc.pp.pca(matrix, n_comps=4)
    assert np.isfinite(matrix.obsm["X_pca"]).all()


@pytest.mark.parametrize("grna_model", ["pooled", "paper"])
def test_what_is_not_stored_is_computed(fitted, grna_model):
    gs.tl.glmeiv(fitted, "all", covariates=COVARIATES, grna_model=grna_model)
    gs.tl.glmeiv(fitted, [("gene_1", "target_1")], covariates=COVARIATES, grna_model=grna_model, key_added="one")
    pd.testing.assert_series_equal(*(gs.get.posterior(fitted, "gene_1", "target_1", key=k) for k in ("glmeiv", "one")))
    _close(gs.get.coefficients(fitted, gene="gene_1", target="target_1"), gs.get.coefficients(fitted, "one"))
    fitted["rna"].X = fitted["rna"].X[::-1]
    with pytest.raises(ValueError, match="no longer fits"):
        gs.get.posterior(fitted, "gene_1", "target_1")


@pytest.mark.filterwarnings("ignore:.*zarr", "ignore:.*Zarr")
@pytest.mark.parametrize("suffix", [".h5mu", ".zarr"])
def test_it_survives_a_save_and_can_be_drawn(fitted, suffix, tmp_path):
    gs.io.write(fitted, tmp_path / f"screen{suffix}")
    saved = gs.io.read(tmp_path / f"screen{suffix}", backed=True)
    pd.testing.assert_frame_equal(gs.get.effects(saved), gs.get.effects(fitted), check_exact=True)
    for name in ("volcano", "qq", "forest", "heatmap", "gene_expression", "compare_methods", "threshold_sensitivity"):
        assert_same_figure(getattr(gs.pl, name), saved, fitted)
    plt.close("all")
    gs.report.write(saved, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "The clustered effects" in page
    assert "Not available" not in page


def test_the_heatmap_shows_the_estimates_with_like_targets_together(fitted):
    counts, truth = fitted["rna"].X.toarray(), fitted["grna"].layers["truth"].toarray()
    counts[truth[:, [2, 3, 14, 15]].any(axis=1), 12:18] *= 3
    fitted["rna"].X = counts
    gs.tl.glmeiv(fitted, "all", covariates=COVARIATES)
    ax = gs.pl.heatmap(fitted)
    targets, genes = ([label.get_text() for label in own] for own in (ax.get_yticklabels(), ax.get_xticklabels()))
    assert abs(targets.index("target_1") - targets.index("target_7")) == 1
    expected = gs.get.effect_matrix(fitted)[targets, genes].X / np.log(2)
    np.testing.assert_allclose(ax.images[0].get_array(), expected, rtol=1e-6)
    plt.close("all")


@pytest.mark.parametrize("name", ["effects.csv", "effects.tsv.gz", "effects.parquet"])
def test_exports_are_written_in_blocks(fitted, name, tmp_path, monkeypatch):
    for fdr in (None, 1e-6):
        gs.io.write_effects(fitted, tmp_path / name, fdr=fdr)
        path = tmp_path / name
        table = pd.read_parquet(path) if "parquet" in name else pd.read_csv(path, sep="," if "csv" in name else "\t")
        pd.testing.assert_frame_equal(table, gs.get.effects(fitted, fdr=fdr), check_dtype=False)


@pytest.mark.parametrize("n_shards", [3, 24])
def test_shards_and_checkpoints_on_the_command_line(fitted, n_shards, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gs.io.write(fitted, "screen.h5mu")
    command, parts = ["fit", "screen.h5mu", "--pairs", "all", "--covariates", *COVARIATES], []
    for k in range(n_shards, 0, -1):
        parts.append(f"part{k}.h5")
        assert main([*command, "-q", "--shard", f"{k}/{n_shards}", "-o", parts[-1]]) == 0
    assert main(["merge", *parts, "--screen", "screen.h5mu", "-o", "merged.h5mu", "-o", "matrix.h5ad"]) == 0
    pd.testing.assert_frame_equal(gs.get.effects(gs.io.read("merged.h5mu")), gs.get.effects(fitted), check_exact=True)
    np.testing.assert_array_equal(ad.read_h5ad("matrix.h5ad").X, gs.get.effect_matrix(fitted).X)
    for is_repeat in (False, True):
        with only_read("progress") if is_repeat else nullcontext():
            assert main([*command, "--checkpoint", "progress", "--fdr", "0.05", "-o", "hits.parquet"]) == 0
        pd.testing.assert_frame_equal(pd.read_parquet("hits.parquet"), gs.get.effects(fitted, fdr=0.05))
