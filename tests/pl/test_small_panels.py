"""Every public plot, in a journal's panel of 60 mm with type of 6 points."""

from functools import partial
from xml.etree import ElementTree

import numpy as np
import pytest
from locus import placed_screen
from matplotlib import pyplot as plt
from matplotlib.backends.backend_agg import RendererAgg

import glmeiv_sc as gs

INCHES = 60 / 25.4
FONT_SIZE = 6
#: The least share of the panel's width, and of its height, that the axes keep.
FAIR_SHARE = 0.4

OF_THE_SCREEN = """
    assignment_metrics background_diagnostic calibration cells_per_guide compare_assignments compare_methods
    confusion_matrix coverage forest gene_expression grna_counts grna_histogram guide_efficacy guides_per_cell heatmap
    phenotypes power qq rec responders target_similarity target_test threshold_sensitivity volcano
""".split()  # noqa: SIM905
#: For each plot, the fixture that it draws, and its options.
RECIPES = {name: ("screen", {}) for name in OF_THE_SCREEN} | {
    "compare_groups": ("screen", {"key": "grouped"}),
    "group_effects": ("screen", {"key": "grouped"}),
    "replicate_effects": ("screen", {"key": "replicated"}),
    "interactions": ("doubled", {}),
    "locus": ("placed", {}),
    "distance": ("placed", {}),
    "study": ("summary", {"metrics": ["bias"]}),
    "bias_variance": (None, {}),
    "thresholding_bias": (None, {}),
}


@pytest.fixture(autouse=True)
def _journal_type():
    with plt.rc_context({"font.size": FONT_SIZE}):
        yield
    plt.close("all")


@pytest.fixture(scope="module")
def screen():
    mdata = gs.datasets.simulate_screen(n_cells=3000, moi="low", n_targets=3, signature_genes=10, efficacy=None)
    pairs = mdata.uns["pairs"]
    gs.pp.assign_grnas(mdata)
    gs.tl.compare_assignments(mdata, methods=["pooled", "max"])
    gs.tl.glmeiv(mdata, "all")
    gs.tl.glmeiv(mdata, pairs, groupby="batch", key_added="grouped")
    gs.tl.glmeiv(mdata, pairs, replicate="batch", key_added="replicated")
    gs.tl.contamination(mdata, pairs[:2], levels=[0.2], n_rep=2)
    gs.tl.threshold_sensitivity(mdata, pairs[:2])
    gs.tl.phenotypes(mdata, {"HALLMARK_INTERFERON_GAMMA_RESPONSE": ["gene_0", "gene_1"], "late": ["gene_2", "gene_3"]})
    for tool in (gs.tl.calibration_check, gs.tl.target_test, gs.tl.target_similarity, gs.tl.power, gs.tl.responders):
        tool(mdata)
    return mdata


@pytest.fixture(scope="module")
def doubled(session_high):
    """Only at high MOI do cells have two targets."""
    mdata = session_high.copy()
    gs.tl.glmeiv(mdata, mdata.uns["pairs"])
    gs.tl.interactions(mdata, min_cells=3)
    return mdata


@pytest.fixture(scope="module")
def placed(tmp_path_factory):
    mdata = placed_screen(tmp_path_factory.mktemp("locus"))
    gs.tl.glmeiv(mdata, gs.pp.cis_pairs(mdata))
    return mdata


@pytest.fixture(scope="module")
def summary():
    table = gs.studies.run(2, n_cells=500, n_rep=2)
    return table[table["panel"] == table["panel"].iloc[0]]


def panel():
    return plt.subplots(figsize=(INCHES, INCHES), dpi=200, layout="constrained")[1]


def drawn_texts(figure, monkeypatch):
    """Those that reach the page, which the labels of ticks beyond the limits do not."""
    texts = []
    draw = plt.Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text():
            texts.append(text)
        draw(text, renderer)

    monkeypatch.setattr(plt.Text, "draw", record)
    figure.draw(RendererAgg(*figure.bbox.size, figure.dpi))
    return texts


def is_within(inner, outer):
    return outer.padded(1).contains(*inner.min) and outer.padded(1).contains(*inner.max)


@pytest.mark.parametrize("name", gs.pl.__all__)
def test_every_plot_fits_a_small_panel(name, request, tmp_path, monkeypatch):
    assert name in RECIPES, f"Add a recipe for `pl.{name}`."
    fixture, options = RECIPES[name]
    plot = partial(getattr(gs.pl, name), *([request.getfixturevalue(fixture)] if fixture else []), **options)
    ax = panel()
    plot(ax=ax, save=tmp_path / "panel.svg")
    texts = drawn_texts(ax.figure, monkeypatch)

    assert min(ax.get_position().size) > FAIR_SHARE
    assert [text for text in texts if not 0.69 * FONT_SIZE <= text.get_fontsize() <= 1.2 * FONT_SIZE] == []
    assert [text for text in texts if not is_within(text.get_window_extent(), ax.figure.bbox)] == []
    assert not ax.figure.legends
    assert ax.get_legend() is None or is_within(ax.get_legend().get_window_extent(), ax.bbox)

    svg_texts = list(ElementTree.parse(tmp_path / "panel.svg").iter("{http://www.w3.org/2000/svg}text"))
    assert len(svg_texts) >= len(texts)


def test_a_pdf_embeds_its_font(screen, tmp_path):
    """All plots save in one way, as their SVGs show."""
    gs.pl.volcano(screen, ax=panel(), save=tmp_path / "panel.pdf")
    pdf = (tmp_path / "panel.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf


def test_markers_lines_and_new_figures_follow_the_type(screen):
    def sizes():
        ax = gs.pl.qq(screen, n_labels=0)
        return [np.sqrt(ax.collections[0].get_sizes()[0]), ax.lines[0].get_linewidth(), ax.figure.get_figwidth()]

    small = sizes()
    with plt.rc_context({"font.size": 2 * FONT_SIZE}):
        np.testing.assert_allclose(sizes(), 2 * np.array(small))


def test_what_the_user_drew_keeps_its_size(screen):
    ax = panel()
    (line,) = ax.plot([0, 1], [0, 1], linewidth=2)
    gs.pl.qq(screen, ax=ax)
    assert line.get_linewidth() == 2


def test_a_legend_hides_no_point(screen):
    ax = gs.pl.volcano(screen, n_labels=0, ax=panel())
    ax.figure.draw_without_rendering()
    points = ax.transData.transform(np.vstack([dots.get_offsets() for dots in ax.collections]))
    assert points[:, 1].max() < ax.get_legend().get_window_extent().y0


@pytest.mark.parametrize("in_subfigures", [False, True])
def test_names_stay_inside_and_apart_beside_a_later_plot(screen, in_subfigures):
    figure = plt.figure(figsize=(INCHES, 2 * INCHES), dpi=200, layout="constrained")
    upper, lower = [part.subplots() for part in figure.subfigures(2)] if in_subfigures else figure.subplots(2)
    gs.pl.volcano(screen, ax=upper)
    gs.pl.heatmap(screen, ax=lower)
    figure.draw_without_rendering()
    boxes = [text.get_bbox_patch().get_window_extent() for text in upper.texts if text.get_visible()]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * max(len(boxes), 3)
    assert all(is_within(box, upper.bbox) for box in boxes)
