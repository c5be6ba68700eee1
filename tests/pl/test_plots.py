import inspect
import sys
import warnings
from unittest import mock

import matplotlib as mpl
import numpy as np
import pytest
from helpers import COVARIATES, rebuild
from matplotlib import pyplot as plt

import glmeiv_sc as gs

OF_A_SCREEN = [
    name for name in gs.pl.__all__ if {"data", "mdata"} & set(inspect.signature(getattr(gs.pl, name)).parameters)
]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fitted(session_low):
    """Has a name that is bad mathematics, an empty guide and a silent gene."""
    rna, grna = session_low["rna"].copy(), session_low["grna"].copy()
    rna.var_names = ["$x^$", *rna.var_names[1:]]
    for adata in (rna, grna):
        adata.X = adata.X.multiply(np.arange(adata.n_vars) < adata.n_vars - 1).tocsr()
    mdata = rebuild(session_low, rna=rna, grna=grna)
    pairs = gs.pp.trans_pairs(mdata, targets=["target_0", "target_1", "nt_6"])
    gs.pp.assign_grnas(mdata, covariates=["batch"])
    gs.tl.glmeiv(mdata, pairs, covariates=COVARIATES)
    gs.tl.contamination(mdata, [("$x^$", "target_0"), ("gene_1", "target_1")], levels=[0.2], n_rep=2)
    gs.tl.calibration_check(mdata)
    gs.tl.target_test(mdata)
    gs.tl.target_similarity(mdata)
    gs.tl.phenotypes(mdata, {"$x^$": ["gene_1", "gene_2"], "silent": rna.var_names[-1:]})
    gs.tl.power(mdata)
    gs.tl.compare_assignments(mdata, methods=["pooled", "max"])
    return mdata


@pytest.fixture(scope="module")
def doubled(session_high):
    mdata = session_high.copy()
    gs.tl.glmeiv(mdata, mdata.uns["pairs"], replicate="batch")
    gs.tl.interactions(mdata, min_cells=3)
    return mdata


@pytest.fixture(scope="module")
def scored():
    mdata = gs.datasets.simulate_screen(n_cells=3000, moi="low", n_targets=3, signature_genes=10, efficacy=None)
    gs.tl.responders(mdata)
    gs.tl.glmeiv(mdata, mdata.uns["pairs"], groupby="batch")
    return mdata


@pytest.fixture(scope="module")
def placed(session_high):
    mdata = session_high.copy()
    for modality in mdata.mod.values():
        modality.var["chr"] = "chr1"
        modality.var["start"] = 20_000 * np.arange(modality.n_vars)
    gs.tl.glmeiv(mdata, gs.pp.cis_pairs(mdata))
    return mdata


@pytest.mark.parametrize("name", OF_A_SCREEN)
def test_every_figure_needs_only_the_object(fitted, scored, doubled, placed, name, tmp_path):
    fitted = doubled if name in ("interactions", "replicate_effects") else fitted
    fitted = scored if name in ("guide_efficacy", "responders", "group_effects", "compare_groups") else fitted
    fitted = placed if name in ("distance", "locus") else fitted
    style, keys, given = dict(mpl.rcParams), set(fitted.uns), plt.subplots()[1]
    assert getattr(gs.pl, name)(fitted, ax=given) is given
    ax = getattr(gs.pl, name)(fitted, save=tmp_path / "figure.svg", show=False)
    assert (tmp_path / "figure.svg").stat().st_size > 5000
    assert (
        all(not line.get_label().startswith("_") for line in ax.lines if line.is_dashed()) or name == "gene_expression"
    )
    assert ax.get_xlabel() or ax.get_ylabel()
    assert dict(mpl.rcParams) == style
    assert set(fitted.uns) == keys


def test_empty_guides_and_silent_genes_still_draw(fitted):
    assert gs.pl.grna_histogram(fitted, "nt_6").texts[0].get_text() == "No mixture: empty guide"
    assert gs.pl.gene_expression(fitted, "gene_23", "target_0").texts[0].get_text() == "No estimate: silent gene"
    assert "silent gene" in gs.pl.forest(fitted, pairs=[("gene_23", "target_0")]).get_yticklabels()[0].get_text()
    assert gs.pl.grna_counts(fitted, "nt_6").get_xticklabels()[0].get_text() == "Called\n(0 cells)"
    mdata = gs.tl.glmeiv(fitted, [("gene_23", "target_0")], copy=True)
    for plot in (gs.pl.volcano, gs.pl.qq, gs.pl.compare_methods, gs.pl.threshold_sensitivity):
        assert plot(mdata).texts[0].get_text().startswith("No pair has")


def test_the_confusion_matrix_follows_the_object(fitted):
    part = fitted["grna"][:1000, ::-1].copy()
    calls, truth = (part[:, "nt_1"].layers[name].toarray() > 0 for name in ("assigned_guides", "truth"))
    expected = [(a & b).sum() for a in (calls, ~calls) for b in (truth, ~truth)]
    assert [text.get_text() for text in gs.pl.confusion_matrix(part, "nt_1", reference="truth").texts] == [
        f"{n:,}" for n in expected
    ]


def test_figures_show_the_tables_numbers(fitted):
    table = gs.get.effects(fitted).dropna(subset="z")
    points = np.vstack([dots.get_offsets() for dots in gs.pl.volcano(fitted).collections])
    np.testing.assert_allclose(np.sort(points[:, 0]), np.sort(np.log2(table["fold_change"])))
    np.testing.assert_allclose(np.sort(points[:, 1]), np.sort(-np.log10(table["p_value"])))
    medians = gs.get.rec(fitted).query("method == 'thresholding'").groupby("level")["rec"].median()
    np.testing.assert_allclose(gs.pl.rec(fitted).lines[1].get_ydata(), medians)
    assert gs.pl.rec(fitted, gene="gene_1").get_title() == "target_1 → gene_1"
    observed, *components = (patch.get_data().values for patch in gs.pl.grna_histogram(fitted, "nt_1").patches)
    assert np.sum(components) == pytest.approx(observed.sum(), rel=0.01)


def test_figures_of_calls_show_the_calls(fitted):
    calls, truth = (fitted["grna"].layers[name].toarray() > 0 for name in ("assigned_guides", "truth"))
    heights = [bar.get_height() for bar in gs.pl.guides_per_cell(fitted).patches]
    assert heights == np.bincount(np.minimum(calls.sum(axis=1), len(heights) - 1)).tolist()
    sensitivity = gs.pl.assignment_metrics(fitted, reference="truth").collections[1].get_offsets()[:, 1]
    np.testing.assert_allclose(sensitivity, ((calls & truth).sum(axis=0) / truth.sum(axis=0))[truth.sum(axis=0) >= 20])
    called = gs.pl.grna_counts(fitted, "target_0_g1").collections[1].get_offsets()[:, 1]
    np.testing.assert_array_equal(called, fitted["grna"].X[:, 0].toarray()[calls[:, 0], 0])


def test_figures_of_checks_show_their_tables(fitted):
    means = gs.get.rec(fitted).query("method == 'glmeiv'").groupby("level")["coverage"].mean()
    np.testing.assert_allclose(gs.pl.coverage(fitted).lines[0].get_ydata(), means)
    smallest = gs.get.table(fitted, "calibration_check").query("type == 'negative_control'")["p_value"].min()
    assert gs.pl.calibration(fitted).collections[0].get_offsets()[0, 1] == pytest.approx(-np.log10(smallest))
    swept = gs.tl.threshold_sensitivity(fitted, [("gene_1", "target_1")], copy=True)
    expected = gs.get.effects(swept, "threshold_sensitivity")["log2_fold_change"]
    np.testing.assert_allclose(gs.pl.threshold_sensitivity(swept).lines[0].get_ydata(), expected)
    off, on = (line.get_xdata()[0] for line in gs.pl.gene_expression(fitted, "gene_1", "target_1").lines[:2])
    row = gs.get.effects(fitted, gene="gene_1", target="target_1").iloc[0]
    assert np.log(on / off) == pytest.approx(row["estimate"], abs=row["std_error"])


def test_figures_of_responders_show_their_tables(scored):
    guides = gs.get.guide_efficacy(scored).set_index("grna")["efficacy"]
    ax = gs.pl.guide_efficacy(scored)
    names = [label.get_text() for label in ax.get_yticklabels()]
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], guides[names])


def test_save_and_show(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: (tmp_path / "shown").touch())
    gs.pl.qq(fitted, save=".png")
    assert [path.name for path in tmp_path.iterdir()] == ["qq.png"]
    gs.pl.qq(fitted, save=True, show=True)
    assert {path.name for path in tmp_path.iterdir()} == {"qq.png", "qq.pdf", "shown"}
    with pytest.raises(ValueError, match="image format"):
        gs.pl.qq(fitted, save="qq.csv")


@pytest.mark.parametrize("pairs", ["all", None])
def test_genes_go_by_their_symbols_and_can_be_selected(low, pairs):
    low["rna"].var["gene_symbols"] = [f"SYM{k}" for k in range(24)]
    gs.tl.glmeiv(low, pairs or gs.pp.trans_pairs(low))
    rows = gs.get.effects(low, gene=["SYM0", "gene_1"], target="target_0")
    assert rows[["gene", "gene_symbol"]].to_numpy().tolist() == [["gene_0", "SYM0"], ["gene_1", "SYM1"]]
    ax = gs.pl.forest(low, gene=["SYM0", "gene_1"], target="target_0")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["target_0 → SYM0", "target_0 → SYM1"]
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], rows["log2_fold_change"], 1e-6)
    for plot, n in ((gs.pl.volcano, 24), (gs.pl.qq, 25), (gs.pl.compare_methods, 24)):
        drawn = plot(low, target="target_0").collections
        assert sum(len(dots.get_offsets()) for dots in drawn) == n
    assert gs.pl.heatmap(low, gene="SYM3").get_xticklabels()[0].get_text() == "SYM3"


def test_volcano_labels_are_all_there_and_apart(papalexi):
    gs.tl.glmeiv(papalexi, "all", covariates=["bio_rep"])
    ax = gs.pl.volcano(papalexi, n_labels=8)
    assert "log scale" in ax.get_ylabel()
    ax.figure.canvas.draw()
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts if text.get_visible()]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 8


def words(texts):
    return [text.get_text() for text in texts]


@pytest.mark.parametrize("pairs", ["all", None])
def test_a_volcano_names_the_chosen_genes_at_their_points(low, pairs):
    low["rna"].var["gene_symbols"] = [f"SYM{k}" for k in range(24)]
    low["rna"].var["gene_ids"] = [f"ENSG{k:011}" for k in range(24)]
    gs.tl.glmeiv(low, pairs or gs.pp.trans_pairs(low))
    ax = gs.pl.volcano(low, target="target_0", labels=["SYM7", "gene_8", "ENSG00000000009"])
    rows = gs.get.effects(low, gene=["SYM7", "SYM8", "SYM9"], target="target_0").set_index("gene_symbol")
    assert sorted(words(ax.texts)) == list(rows.index)
    for text in ax.texts:
        row = rows.loc[text.get_text()]
        assert text.xy == pytest.approx((row["log2_fold_change"], -np.log10(row["p_value"])), rel=1e-4)
    assert words(gs.pl.volcano(low, labels="SYM1").texts) == ["target_1 → SYM1"]
    assert not gs.pl.volcano(low, labels=[]).texts
    with pytest.raises(KeyError, match="did you mean 'SYM7'"):
        gs.pl.volcano(low, labels=["sym7"])


def test_what_has_no_estimate_is_counted_and_not_labelled(fitted):
    n_missing = gs.get.effects(fitted)["z"].isna().sum()
    for plot in (gs.pl.volcano, gs.pl.qq):
        assert plot(fitted).get_legend().get_title().get_text() == f"Not shown: {n_missing} without an estimate"
    with pytest.warns(UserWarning, match="no point for 'gene_23'"):
        assert not gs.pl.volcano(fitted, labels="gene_23").texts


def test_a_qq_plot_names_its_strongest_discovery(fitted):
    best = gs.get.effects(fitted).nsmallest(1, "p_value").iloc[0]
    (text,) = gs.pl.qq(fitted, n_labels=1).texts
    assert text.get_text().startswith(f"{best['target']} → ")
    assert text.xy[1] == pytest.approx(-np.log10(best["p_value"]))
    assert not gs.pl.qq(fitted, gene="gene_9").texts


def test_the_histograms_line_is_where_its_curves_cross(papalexi):
    ax = gs.pl.grna_histogram(papalexi, "CUL3g2")
    (off, edges, _), (on, *_) = (patch.get_data() for patch in ax.patches[1:])
    at = list(edges).index(ax.lines[0].get_xdata()[0])
    assert (off[at - 1] > on[at - 1], off[at] < on[at]) == (True, True)


def test_the_25_percent_rule_is_not_passed_off_at_high_moi(gasperini, papalexi, caplog):
    for mdata, applies in ((papalexi, True), (gasperini, False)):
        gs.pp.assign_grnas(mdata)
        ax = gs.pl.confusion_matrix(mdata, by="entry")
        assert [
            "fails at high MOI" in ax.get_xlabel(),
            "too few cells" in ax.get_title(),
            "no reference" in caplog.text,
        ] == [not applies] * 3


def test_the_diagnostic_predicts_what_each_kind_of_call_loses():
    mdata = gs.datasets.simulate_screen(n_cells=20_000, n_genes=10, n_targets=10, background=0.3, fold_change=0.7)
    gs.tl.background_diagnostic(mdata, covariates=COVARIATES)
    predicted = gs.get.table(mdata, "background_diagnostic")[:10]
    gs.tl.thresholded_regression(mdata, mdata.uns["pairs"], covariates=COVARIATES)
    lost = 1 - gs.get.effects(mdata, "thresholded_regression")["estimate"].mean() / np.log(0.7)
    assert predicted["threshold_relative_bias"].mean() == pytest.approx(lost, abs=0.08)
    assert predicted["relative_bias"].max() < 0.15 < 0.7 < lost
    assert not predicted["threshold_will_do"].any()
    assert len(gs.pl.background_diagnostic(mdata).get_legend().get_texts()) == 3


def test_muon_colours_an_embedding_by_target(low, tmp_path, monkeypatch):
    # muon's preprocessing imports UMAP, which compiles for a minute and plays no part in drawing.
    monkeypatch.setitem(sys.modules, "muon._core.preproc", mock.MagicMock())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        muon = pytest.importorskip("muon")
        low["rna"].obsm["X_umap"] = np.random.default_rng(0).normal(size=(low.n_obs, 2))
        gs.pp.assign_grnas(low)
        gs.io.write(low, tmp_path / "screen.h5mu")
        for mdata in (low, gs.io.read(tmp_path / "screen.h5mu")):
            ax = muon.pl.embedding(mdata, "rna:X_umap", color="grna:assigned_target", show=False)
            assert "target_3" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_theory_figures():
    curve = gs.pl.thresholding_bias([2.0]).lines[0]
    np.testing.assert_allclose(curve.get_ydata(), gs.theory.relative_bias(2.0, curve.get_xdata()))
    total, bias, variance = (line.get_ydata() for line in gs.pl.bias_variance().lines)
    np.testing.assert_allclose(total, bias + variance)
