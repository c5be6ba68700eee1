"""Picking a group, setting two against each other, phenotypes in the plots of effects, and a grouped fit's report."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import glmeiv_sc as gs

LOG2 = np.log(2)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def screen():
    """`target_0` quarters `gene_10` and `gene_11`, only where `on` is true."""
    mdata = gs.datasets.simulate_screen(n_cells=4000, n_genes=16, n_targets=4, moi="low")
    rng, rna, grna = np.random.default_rng(0), mdata["rna"], mdata["grna"]
    rna.obs["on"] = rng.random(rna.n_obs) < 0.5
    rna.obs["hours"] = pd.Categorical(rng.choice([0.0, 6.0, 24.0], rna.n_obs))
    rna.obs["score"] = rng.normal(size=rna.n_obs)
    rna.obs["kind"] = pd.Categorical(rng.choice(["a", "b"], rna.n_obs))
    target = grna.var["target"].to_numpy()[np.ravel(grna.X.argmax(axis=1))]
    counts = rna.X.toarray()
    counts[:, 10:12] = rng.poisson(np.where(rna.obs["on"] & (target == "target_0"), 1, 4)[:, None], (rna.n_obs, 2))
    rna.X = type(rna.X)(counts)
    gs.tl.glmeiv(mdata, "all", groupby="on")
    gs.tl.target_test(mdata)
    gs.tl.phenotypes(mdata, ["score", "kind"])
    gs.tl.glmeiv(mdata, mdata.uns["pairs"], groupby="hours", key_added="timed")
    gs.tl.glmeiv(mdata, mdata.uns["pairs"], key_added="plain")
    return mdata


def points(ax):
    return np.vstack([dots.get_offsets() for dots in ax.collections if len(getattr(dots, "get_sizes", list)())])


@pytest.mark.parametrize(
    ("get", "key", "group", "names"),
    [
        (gs.get.effects, "glmeiv", False, ["False"]),
        (gs.get.effects, "timed", [24, "0.0"], ["0.0", "24.0"]),
        (gs.get.targets, "glmeiv", np.True_, ["True"]),
        (gs.get.targets, "timed", 0, ["0.0"]),
        (gs.get.phenotypes, "phenotypes", "True", ["True"]),
    ],
)
def test_a_group_picks_its_rows(screen, get, key, group, names):
    whole = get(screen, key)
    expected = whole[whole["group"].isin(names)].reset_index(drop=True)
    assert 0 < len(expected) < len(whole)
    pd.testing.assert_frame_equal(get(screen, key, group=group), expected)


def test_matrices_and_files_have_only_the_group(screen, tmp_path):
    rows = gs.get.effects(screen, group=True)
    gs.io.write_effects(screen, tmp_path / "on.csv", group=True)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "on.csv")["z"], rows["z"])
    np.testing.assert_allclose(gs.get.effect_matrix(screen, group=True).layers["z"].ravel(), rows["z"])
    profiles = gs.get.profiles(screen, group=True)
    pd.testing.assert_frame_equal(profiles, gs.get.profiles(screen).iloc[1::2])


@pytest.mark.parametrize("function", [gs.get.effects, gs.get.targets, gs.pl.volcano, gs.pl.compare_groups])
def test_a_group_that_is_not_there_is_refused(screen, function):
    with pytest.raises(KeyError, match=r"no group '12'\. It has '0\.0', '6\.0'"):
        function(screen, "timed", group=12)
    with pytest.raises(ValueError, match="has no groups"):
        function(screen, "plain", group="on")


def test_a_volcano_draws_only_the_group(screen):
    ax = gs.pl.volcano(screen, group=True)
    expected = gs.get.effects(screen, group=True)["log2_fold_change"].dropna()
    np.testing.assert_allclose(np.sort(points(ax)[:, 0]), np.sort(expected), rtol=1e-5)


@pytest.mark.parametrize("plot", [gs.pl.forest, gs.pl.heatmap, gs.pl.qq, gs.pl.target_test, gs.pl.phenotypes])
def test_a_plot_names_its_one_group_once(screen, plot):
    texts = " ".join(text.get_text() for text in plot(screen, group=True).figure.findobj(plt.Text))
    assert "on: True" in texts.replace("\n", " ")
    assert not re.search(r"False|\(True\)", texts)


@pytest.mark.parametrize("plot", [gs.pl.forest, gs.pl.volcano, gs.pl.group_effects])
@pytest.mark.parametrize(("name", "label", "unit"), [("score", "Difference", 1), ("kind", "log$_2$ odds ratio", LOG2)])
def test_a_phenotype_is_drawn_on_its_own_scale(screen, plot, name, label, unit):
    table = gs.get.phenotypes(screen)
    rows = table[table["phenotype"].str.startswith(name)]
    ax = plot(screen, "phenotypes", gene=list(rows["phenotype"].unique()))
    assert re.fullmatch(re.escape(label) + r"( \(95% CI\))?", ax.get_xlabel())
    np.testing.assert_allclose(np.sort(points(ax)[:, 0]), np.sort(rows["estimate"] / unit))


def test_mixed_scales_are_all_named(screen):
    ax = gs.pl.forest(screen, "phenotypes", target="target_0", group=True)
    assert ax.get_xlabel().startswith("log$_2$ odds ratio or difference")
    assert "target_0 → score (difference)" in [label.get_text() for label in ax.get_yticklabels()]
    assert "phenotype" in gs.get.table(screen, "phenotypes")


def test_two_groups_are_set_against_each_other(screen):
    ax = gs.pl.compare_groups(screen, target="target_0", group=[True, False])
    rows = gs.get.effects(screen, target="target_0", gene=["gene_10", "gene_11"])
    expected = rows.pivot(index="gene", columns="group", values="log2_fold_change")[["True", "False"]]
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), expected, rtol=1e-5)
    assert {text.get_text() for text in ax.texts} == {"gene_10", "gene_11"}
    assert ax.get_xlabel().endswith("on: True")


def test_two_of_three_groups_are_tested_by_themselves(screen):
    """The counts are tripled in one pair's cells at 6 hours, which is no difference between the other two."""
    mdata = screen.copy()
    rna, grna = mdata["rna"], mdata["grna"]
    target = grna.var["target"].to_numpy()[np.ravel(grna.X.argmax(axis=1))]
    counts = rna.X.toarray()
    counts[(rna.obs["hours"] == 6) & (target == "target_1"), 10] *= 3
    rna.X = type(rna.X)(counts)
    gs.tl.glmeiv(mdata, [("gene_10", "target_1")], groupby="hours")
    for other, differs in ((6, True), (24, False)):
        _, labels = gs.pl.compare_groups(mdata, group=[0, other], fdr=0.001).get_legend_handles_labels()
        assert ("Differs at FDR 0.001 (1)" in labels) == differs


def test_the_report_counts_targets_and_pairs(screen, tmp_path):
    gs.report.write(screen, tmp_path / "report.html")
    text = html.unescape(re.sub("<[^>]*>", "", (tmp_path / "report.html").read_text("utf-8")))
    assert re.search(r"work\?\d of 4targets lower their own gene in at least one group", text)
    assert re.search(r"something\?\d of 4targets", text)
    assert "depend on on?1 of 4targets have effects that differ between the groups, at FDR 0.05: target_0." in text
    assert re.search(r"\b64\s*pairs|pairs\s*64\b", text)
    assert "Not available: `" not in text
