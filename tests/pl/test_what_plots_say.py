"""What the plots of rows and of comparisons leave out, mark and name."""

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import glmeiv_sc as gs


@pytest.fixture(autouse=True)
def _journal_type():
    with mpl.rc_context({"font.size": 6}):
        yield
    plt.close("all")


@pytest.fixture(scope="module")
def fitted(session_low):
    mdata = session_low.copy()
    mdata["rna"].var["gene_symbols"] = [f"SYM{k}" for k in range(24)]
    pairs = gs.pp.trans_pairs(mdata, targets=["target_0", "target_1"])
    gs.tl.glmeiv(mdata, pairs)
    gs.tl.glmeiv(mdata, pairs, groupby="batch", key_added="by_batch")
    return mdata


def panel():
    return plt.subplots(figsize=(2.36, 2.36), layout="constrained")[1]


def row_names(ax):
    return [label.get_text().replace("\n", " ") for label in ax.get_yticklabels()]


def hollow(ax):
    return (ax.collections[1].get_facecolors() == 1).all(axis=1)


def names_of(table):
    return (table["target"].astype(str) + " → " + table["gene_symbol"]).tolist()


def test_a_small_forest_keeps_the_most_significant_pairs_and_says_so(fitted):
    ax = gs.pl.forest(fitted, n_top=40, ax=panel())
    n_shown = len(row_names(ax))
    expected = gs.get.effects(fitted).nsmallest(n_shown, "p_value").sort_values("estimate")
    assert 10 < n_shown < 25
    assert row_names(ax) == names_of(expected)
    assert ax.get_title() == f"Top {n_shown} of 48 pairs"
    np.testing.assert_array_equal(hollow(ax), expected["adj_p_value"] > 0.05)
    assert 0 < hollow(ax).sum() < n_shown


def test_a_new_figure_holds_every_row(fitted):
    ax = gs.pl.forest(fitted, n_top=48, fdr=1)
    assert (len(row_names(ax)), ax.get_title(), hollow(ax).any()) == (48, "", False)


def test_the_forest_finds_the_columns_of_pairs_by_content(fitted):
    pairs = pd.DataFrame({"perturbation": ["target_1", "target_0"], "readout": ["SYM1", "SYM5"]})
    assert set(row_names(gs.pl.forest(fitted, pairs=pairs))) == {"target_1 → SYM1", "target_0 → SYM5"}


def test_a_long_name_keeps_its_ends_and_leaves_half_of_the_panel(low):
    name = "chr12_" + "1234567890" * 4 + "_b"
    low["rna"].var_names = [name, *low["rna"].var_names[1:]]
    gs.tl.glmeiv(low, [(name, "target_0")])
    ax = gs.pl.forest(low, ax=panel())
    start, end = row_names(ax)[0].split("…")
    assert start.startswith("target_0 → chr12_")
    assert end.endswith("_b")
    assert ax.get_position().width > 0.5


def test_a_small_panel_shows_whole_blocks_of_guides(fitted):
    ax = gs.pl.forest(fitted, guides=True, n_top=8, ax=panel())
    headings = [text.get_text() for text in ax.texts]
    assert 1 < len(headings) < 8
    assert headings == names_of(gs.get.effects(fitted).nsmallest(len(headings), "p_value"))
    assert ax.get_title() == f"Top {len(headings)} of 48 pairs"
    assert len(row_names(ax)) == len(headings) * (2 + (fitted["grna"].var["target"] == "target_0").sum())


def test_groups_that_do_not_differ_are_marked(fitted):
    rows = gs.get.effects(fitted, "by_batch", gene="SYM0", target="target_0")
    p = rows["adj_p_difference"].iloc[0]
    ax = gs.pl.group_effects(fitted, "by_batch", gene="SYM0", target="target_0", fdr=p / 2)
    assert ax.texts[0].get_text() == "n.s."
    ax = gs.pl.group_effects(fitted, "by_batch", gene="SYM0", target="target_0", fdr=1)
    assert float(ax.texts[0].get_text()) == pytest.approx(p, rel=0.05)


def test_the_pair_on_which_two_results_differ_is_named(fitted):
    mdata = fitted.copy()
    gs.tl.glmeiv(mdata, gs.pp.trans_pairs(mdata, targets=["target_0"]), key_added="other")
    results = mdata.uns["other"]["results"]
    results.loc[results["gene"] == "gene_7", "estimate"] += 1
    ax = gs.pl.compare_methods(mdata, y="other")
    assert [text.get_text() for text in ax.texts] == ["target_0\n→ SYM7"]
    assert ax.get_title() == "24 of 48 pairs have both values"
    either = pd.concat([gs.get.effects(mdata, key, target="target_0", fdr=0.05) for key in ("glmeiv", "other")])
    assert len(ax.collections[1].get_offsets()) == either["gene"].nunique()


def test_a_sweep_counts_its_pairs_and_names_them_by_symbol(fitted):
    ax = gs.pl.threshold_sensitivity(fitted, n_top=4, n_labels=1)
    assert ax.get_title() == "Top 4 of 48 pairs"
    assert ["→ SYM" in text.get_text() for text in ax.texts] == [True]


def test_one_pair_says_whether_it_is_significant(fitted):
    table = gs.get.effects(fitted).sort_values("p_value")
    for (gene, target), is_weak in zip(table.iloc[[0, -1]][["gene", "target"]].to_numpy(), (False, True), strict=True):
        title = gs.pl.gene_expression(fitted, gene, target).get_legend().get_title().get_text()
        assert ("not significant" in title) == is_weak
