import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import sparse

import glmeiv_sc as gs


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def _guides(cells, n_targets=2):
    """Each cell is its called guides and its true ones. Guides 2k and 2k + 1 have the target Tk."""
    called, true = np.zeros((2, len(cells), 2 * n_targets), np.int8)
    for cell, (own_called, own_true) in enumerate(cells):
        called[cell, own_called] = true[cell, own_true] = 1
    var = pd.DataFrame({"target": [f"T{k // 2}" for k in range(2 * n_targets)]}).rename(index="g{}".format)
    layers = {"assigned_guides": sparse.csr_matrix(called), "truth": sparse.csr_matrix(true)}
    return ad.AnnData(sparse.csr_matrix(20 * called), var=var, layers=layers)


CELLS = [([], []), ([], [0]), ([0], [0]), ([2], [2]), ([1], [0]), ([2], [0]), ([0, 2], [0]), ([1, 3], [1, 3])]


def test_by_cell_is_the_default_and_tells_agreement():
    ax = gs.pl.confusion_matrix(_guides(CELLS), reference="truth")
    texts = [text.get_text() for text in ax.texts]
    assert texts == ["1", "1", "0", "0", "4", "2 disagree", "0", "0", "1", "1", "all agree"]
    assert "50.0%" in ax.get_title()


def test_labels_of_targets_are_compared_as_targets():
    grna = _guides([([0], []), ([1], []), ([2], [])])
    grna.obs["label"] = ["T0", "T0", "T1"]
    assert gs.pl.confusion_matrix(grna, reference="label").get_title() == "Same targets in 100.0% of cells"


def test_by_target():
    ax = gs.pl.confusion_matrix(_guides(CELLS), by="target", reference="truth")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["T0", "T1", "none", "several"]
    assert ax.images[0].get_array().filled(0).tolist() == [[2, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]]


def test_a_small_panel_shows_the_disputed_targets_and_says_so():
    grna = _guides([*(([2 * k], [2 * k]) for k in range(30)), ([16], [18])], n_targets=30)
    with plt.rc_context({"font.size": 6}):
        _, ax = plt.subplots(figsize=(2.36, 2.36), layout="constrained")
        gs.pl.confusion_matrix(grna, by="target", reference="truth", ax=ax)
    assert {"T8", "T9", "other"} <= {label.get_text() for label in ax.get_yticklabels()}
    assert "of 30 targets" in " ".join(ax.get_title().split())
    assert ax.images[0].get_array().sum() == 31


def test_a_matrix_that_was_not_kept_is_asked_for():
    grna = _guides(CELLS)
    gs.tl.assignment_metrics(grna, grna.layers["truth"])
    assert len(gs.pl.confusion_matrix(grna).texts) == 4
    with pytest.raises(ValueError, match="Pass the reference here too"):
        gs.pl.confusion_matrix(grna, by="cell")
    gs.pl.confusion_matrix(grna, by="cell", reference=grna.layers["truth"])


def test_cells_per_guide():
    ax = gs.pl.cells_per_guide(_guides(CELLS))
    assert list(ax.collections[0].get_offsets()[:, 1]) == [3, 2, 2, 1]
    assert "g3 (1)" in ax.get_xlabel()
