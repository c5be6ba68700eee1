import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import glmeiv_sc as gs

SCORES = ["n_none", "n_single", "n_multiple", "precision", "recall", "knock_down"]


@pytest.fixture
def screen():
    """Each target is named after the gene that it lowers."""
    mdata = gs.datasets.simulate_screen(moi="low", n_cells=2000, n_genes=12, n_targets=4, background=0.02)
    targets = mdata["grna"].var["target"].astype(str)
    mdata["grna"].var["target"] = targets.str.replace("target_", "gene_")
    yield mdata
    plt.close("all")


def compared(data, **options):
    gs.tl.compare_assignments(data, n_jobs=1, **options)
    return gs.get.table(data, "compare_assignments").set_index("method")


def test_the_methods_are_those_of_assign_grnas(screen):
    table = compared(screen)
    assert list(table.index) == ["pooled", "mixture", "threshold", "fraction", "max"]
    for method in table.index:
        gs.pp.assign_grnas(screen, method=method, key_added=method, n_jobs=1)
    stored = compared(screen, methods=[], calls={method: method for method in table.index})
    pd.testing.assert_frame_equal(stored, table)


def test_both_judges_follow_the_truth(screen):
    truth = screen["grna"].layers["truth"].toarray() > 0
    half = truth & (np.arange(len(truth)) % 2 == 0)[:, None]
    diluted = truth | np.roll(truth, 1, axis=0)
    table = compared(screen, methods=[], calls={"true": truth, "half": half, "diluted": diluted, "no": truth & False})
    np.testing.assert_allclose(table["precision"], [1, 1, truth.sum() / diluted.sum(), np.nan], atol=0.03)
    np.testing.assert_allclose(table["recall"], [1, 0.5, 1, 0], atol=0.03)
    assert table.loc["true", "knock_down"] + 0.1 < table.loc["diluted", "knock_down"] < 1
    assert list(table["n_targets"]) == [4, 4, 4, 0]
    assert table.loc["no", "n_none"] == screen.n_obs


def test_every_form_of_the_same_calls_gives_the_same_row(screen, tmp_path):
    grna = screen["grna"]
    gs.pp.assign_grnas(screen, method="threshold", threshold=8)
    gs.io.write_calls(screen, path := tmp_path / "protospacer_calls_per_cell.csv", layout="cellranger")
    is_called = grna.X.toarray() >= 8
    grna.obs["theirs"] = ["|".join(grna.var_names[row]) for row in is_called]
    calls = {"number": 8, "layer": "assigned_guides", "matrix": is_called, "column": "theirs", "file": str(path)}
    assert len(compared(screen, methods=[], calls=calls)[SCORES].drop_duplicates()) == 1


def test_a_label_of_a_target_is_not_wrong_about_its_other_guides(screen):
    gs.pp.assign_grnas(screen, method="max")
    table = compared(screen, methods="max", calls={"targets": "assigned_target"})
    judges = ["precision", "knock_down"]
    np.testing.assert_allclose(table.loc["targets", judges], table.loc["max", judges], atol=0.01)


def test_the_objects_own_calls_join_unless_they_repeat_a_row(screen):
    gs.pp.assign_grnas(screen, method="max")
    screen["grna"].layers["guide_assignment"] = screen["grna"].X >= 2
    assert list(compared(screen, methods="max").index) == ["max", "guide_assignment"]


def test_changed_calls_make_the_result_stale(screen, caplog):
    compared(screen, methods=[], calls={"theirs": "truth"})
    screen["grna"].layers["truth"] = screen["grna"].X >= 2
    gs.get.table(screen, "compare_assignments")
    assert "the compared calls changed" in caplog.text


def test_listed_pairs_stand_in_for_the_targets_own_genes(screen):
    by_name = compared(screen, methods="max")
    screen["grna"].var["target"] = screen["grna"].var["target"].str.replace("gene_", "element_")
    assert compared(screen, methods="max")["knock_down"].isna().all()
    listed = compared(screen, methods="max", pairs=[(f"gene_{k}", f"element_{k}") for k in range(4)])
    pd.testing.assert_frame_equal(listed, by_name)


def test_guides_alone_have_no_knock_down(screen):
    table = compared(screen["grna"], methods="max")
    assert table["knock_down"].isna().all()
    labels = gs.pl.compare_assignments(screen["grna"]).get_xticklabels()
    assert [label.get_text() for label in labels] == ["Precision", "Recall"]


def test_the_result_is_saved_and_drawn(screen, tmp_path):
    table = compared(screen, methods="max", calls={"a/b": "truth"})
    gs.io.write(screen, tmp_path / "screen.h5mu")
    ax = gs.pl.compare_assignments(gs.io.read(tmp_path / "screen.h5mu"))
    assert [text.get_text() for text in ax.texts[-2:]] == [f"{value:.2f}" for value in table["knock_down"]]
