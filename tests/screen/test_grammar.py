"""What labels name: they come back right, or are reported."""

import anndata as ad
import mudata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import glmeiv_sc as gs
from glmeiv_sc._screen import _grammar
from glmeiv_sc._screen._grammar import split_labels
from glmeiv_sc._screen._spellings import is_spelled_as_control
from glmeiv_sc.io._labelled import likely_labels

JOINERS = ["+", " + ", "_", "__", "--", "|", ",", ", ", ";"]
CONTROLS = ["ctrl", "control", "non-targeting", "NegCtrl0", "NO_SITE_47", "non-targeting_00027"]
FORMS = ["{}", "{}-AS1", "HLA-{}", "{}_2", "{}_sg1", "{}+58", "{}_+_7032.23-P1", "{}.1"]


def split(labels, genes=()):
    return split_labels(labels, genes=genes, listed=(), controls=())


def labelled(labels, n_cells=200):
    counts = np.random.default_rng(0).poisson(5, (n_cells, 30))
    obs = pd.DataFrame({"label": pd.Series(labels).iloc[np.arange(n_cells) % len(labels)].array})
    var = pd.DataFrame(index=[f"GENE{k}" for k in range(30)])
    return ad.AnnData(sparse.csr_matrix(counts), obs.rename(index="c{}".format), var)


def targets_of(screen, cell):
    guides = gs.get.guides(screen)
    return guides["target"][screen["grna"].X[cell].indices].tolist()


@pytest.mark.parametrize("joiner", JOINERS)
def test_random_labels_come_back_right_or_are_reported(joiner, monkeypatch):
    reported = set()
    # A warning shows only the first few of its names.
    monkeypatch.setattr(_grammar, "some", reported.update)
    for seed in range(60):
        rng = np.random.default_rng(seed)
        symbols = ["".join(rng.choice(list("BDFHKMRWZ"), 4)) + str(k) for k in range(8)]
        names = [str(rng.choice(FORMS)).format(symbol) for symbol in symbols]
        control = str(rng.choice(CONTROLS))
        all_known = seed % 2 == 0
        truths = [[name] for name in names if all_known or rng.random() < 0.6] + [[control]]
        truths += [rng.choice([*names, control], rng.integers(2, 5), replace=False).tolist() for _ in range(12)]
        labels = [joiner.join(truth) for truth in truths]

        reported.clear()
        found = split(labels, genes=[symbol for symbol in symbols if rng.random() < 0.5])
        for label, truth, parts in zip(labels, truths, found, strict=True):
            if parts != truth:
                assert not all_known, label
                assert set(parts) - set(truth) <= reported, label
                assert not all(map(is_spelled_as_control, parts)), label
        assert not (all_known and reported)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["SOX2+ctrl", "ctrl+PAX6", "SOX2+PAX6"], ["SOX2 ctrl", "ctrl PAX6", "SOX2 PAX6"]),
        (["NegCtrl0_KLF1__NegCtrl0_KLF1", "NegCtrl0_SOX2__NegCtrl0_SOX2"], ["NegCtrl0 KLF1", "NegCtrl0 SOX2"]),
        (["ELK4", "YY2", "ELK4_YY2", "ELK4_YY2_KLF1"], ["ELK4", "YY2", "ELK4 YY2", "ELK4 YY2 KLF1"]),
        (["KLF1+58", "KLF1+62", "BRCA1_c.5074+1G>A", "chr1:100-200(+)", "non-targeting|1", "NTC_Brunello"], None),
        (["multi-guide", "no_reads_found", "Not assigned", "multi_sgRNA", "KLF1+nan"], ["", "", "", "", "KLF1"]),
    ],
)
def test_published_ways_of_joining(labels, expected):
    assert [" ".join(parts) for parts in split(labels, genes=["KLF1"])] == (expected or labels)


@pytest.mark.parametrize(
    "label", ["nontargetting", "m_MouseNTC_7_B_123", "3x_neg_ctrl_pMJ144-1", "NegCtrl1_NegCtrl0", "safe_harbor_AAVS1"]
)
def test_a_label_of_control_words_and_numbers_is_a_control(label):
    assert is_spelled_as_control(label)


@pytest.mark.parametrize("label", ["NegCtrl0_SOX2", "control--PAX6", "non-targeting_Tbx5", "ctrl_G1", "ctrl_T"])
def test_a_control_beside_anything_else_is_no_control(label):
    assert not is_spelled_as_control(label, {"G1", "T"}.__contains__)


def test_a_target_with_a_controls_word_is_reported(caplog):
    screen = gs.io.from_labels(labelled(["NTC_Brunello", "control", "GENE0"]), "label")
    gs.tl.glmeiv(screen, [("GENE0", "GENE0")])
    assert "'NTC_Brunello' are taken as targets" in caplog.text


@pytest.mark.parametrize("labels", [[3, 10, 7], [3.0, 10.0, 7.0, np.nan], pd.Categorical([3, 10, 7])])
def test_labels_that_are_numbers(labels):
    guides = gs.get.guides(gs.io.from_labels(labelled(labels), "label", control_label=10))
    assert dict(zip(guides["target"], guides["is_control"], strict=True)) == {"10": True, "3": False, "7": False}


def test_the_column_of_targets_is_advised_first():
    columns = {
        "guide_type": ["non-targeting", "targeting", "targeting"],
        "guide_id": ["NTC_1", "A_1", "B_1"],
        "gene": ["", "A", "B"],
        "perturbation_name": ["control", "A", "B"],
    }
    assert likely_labels(pd.concat([pd.DataFrame(columns)] * 3))[:2] == ["perturbation_name", "guide_id"]


def test_a_label_may_be_an_ensembl_id():
    genes = labelled(["ENSG04", "control"])
    genes.var["ensembl_id"] = [f"ENSG{k:02d}" for k in range(30)]
    assert gs.pp.positive_control_pairs(gs.io.from_labels(genes, "label"))["gene"].isin(["GENE4", "ENSG04"]).sum() == 1


def test_an_anndata_that_was_opened_lazily(tmp_path):
    pytest.importorskip("xarray")
    genes = labelled(["GENE0", "control"])
    genes.write_h5ad(tmp_path / "screen.h5ad")
    screens = [gs.io.from_labels(own, "label") for own in (genes, ad.experimental.read_lazy(tmp_path / "screen.h5ad"))]
    for screen in screens:
        gs.tl.glmeiv(screen, [("GENE0", "GENE0")])
    pd.testing.assert_frame_equal(*map(gs.get.effects, screens))


@pytest.mark.parametrize("join", ["inner", "outer"])
def test_joined_screens_keep_their_labels(join, caplog):
    parts = [labelled(["GENE0", "control", other]) for other in ("GENE1", "GENE2")]
    parts[1].obs_names += "b"
    screen = mudata.concat([gs.io.from_labels(part, "label") for part in parts], merge="same", join=join)
    gs.tl.glmeiv(screen, [("GENE0", "GENE0")])
    assert gs.get.effects(screen)["n_perturbed"][0] == 134
    assert targets_of(screen, 202) == (["GENE2"] if join == "outer" else [])
    assert ("132 cells have lost a label" in caplog.text) == (join == "inner")
