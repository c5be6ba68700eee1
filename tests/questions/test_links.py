"""The table of links, and the files, figures and section that are made from it."""

import logging
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from locus import placed_screen
from matplotlib import pyplot as plt

import glmeiv_sc as gs
from glmeiv_sc.report import _page

POWERS = [f"PowerAtEffectSize{size}" for size in (10, 15, 20, 25, 50)]
OTHER_PAIRS = [
    ("G2", "strong", "trans"),
    ("G0", "unplaced", "cis"),
    ("G7", "strong", "cis"),
    ("G0", "g14", "cis"),
    ("G2", "weak", "negative_control"),
]


@pytest.fixture(scope="module")
def screen(tmp_path_factory):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        mdata = placed_screen(tmp_path_factory.mktemp("locus"))
        pairs = pd.concat([gs.pp.cis_pairs(mdata), pd.DataFrame(OTHER_PAIRS, columns=["gene", "target", "type"])])
        gs.tl.glmeiv(mdata, pairs.assign(start=7))
        gs.tl.glmeiv(mdata, "all", key_added="all")
        gs.tl.glmeiv(mdata, pairs.query("target in ('strong', 'weak')"), groupby="half", key_added="halves")
    return mdata


@pytest.fixture(scope="module")
def links(screen):
    return gs.get.links(screen).set_index(["gene", "target"])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_link_has_its_places_and_its_effect(screen, links):
    link = links.loc["G0", "strong"]
    assert link["name"] == "G0|chr8:5040000-5040500:."
    assert list(link[["chrTSS", "startTSS", "endTSS", "distanceToTSS"]]) == ["chr8", 4_999_999, 5_000_000, 40_251]
    assert link["measuredGeneEnsemblId"] == "ENSG00000000000"
    assert link["EffectSizeLow"] < link["EffectSize"] < link["EffectSizeHigh"]
    assert link["EffectSize"] == pytest.approx(-0.5, abs=0.06)
    assert list(links.loc["G0", "repressor"][["Significant", "Regulated"]]) == [True, False]
    assert set(links.query("Regulated").loc["G0"].index) == {"on_exon", "on_promoter", "strong", "weak"}
    assert {"type", "distance"} <= set(gs.get.effects(screen, brief=True))


def test_an_invalid_link_has_its_reason(links):
    reasons = links["ValidConnection"]
    assert reasons["G0", "on_promoter"] == reasons["G0", "on_unmeasured"] == "overlaps potential promoter"
    assert reasons["G0", "on_exon"] == "overlaps target gene exon"
    assert reasons["G0", "in_intron"] == reasons["G1", "on_exon"] == "TRUE"
    assert reasons["G0", "absent"].startswith("not tested: ")
    assert reasons["G2", "strong"] == "on another chromosome"
    assert pd.isna(links["distanceToTSS"]["G2", "strong"])


def test_power_is_each_pairs_own(links):
    powers = links.loc["G0"][POWERS]
    assert powers.loc["absent"].isna().all()
    assert powers.loc["rare_left"].is_monotonic_increasing
    assert powers["PowerAtEffectSize25"]["rare_left"] < 0.5 < 0.9 < powers["PowerAtEffectSize25"]["far_left"]


def test_bedpe_and_what_is_left_out(screen, links, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "glmeiv_sc"):
        gs.io.write_links(screen, tmp_path / "links.bedpe.gz")
    assert "control pairs (2), pairs without positions (2)." in caplog.text
    table = pd.read_csv(tmp_path / "links.bedpe.gz", sep="\t", header=None, comment="#", dtype=str).set_index(6)
    row = list(table.loc["G0|chr8:5040000-5040500:."])
    assert len(table) == len(links)
    assert row[:6] + row[7:9] == ["chr8", "5040000", "5040500", "chr8", "4999999", "5000000", ".", "-"]
    assert float(row[6]) == pytest.approx(-np.log10(links["pValueAdjusted"]["G0", "strong"]), abs=0.01)


def test_encodes_table_replaces_no_input(screen, tmp_path):
    gs.io.write_links(screen, tmp_path / "links.tsv")
    table = pd.read_csv(tmp_path / "links.tsv", sep="\t", dtype=str)
    assert set(table["Regulated"]) == {"TRUE", "FALSE"}
    assert "40251" in set(table["distanceToTSS"])
    (tmp_path / "pairs.tsv").write_text("gene\ttarget\nG0\tstrong\n")
    gs.tl.glmeiv(screen, tmp_path / "pairs.tsv", key_added="from_file")
    with pytest.raises(ValueError, match="would overwrite the input"):
        gs.io.write_links(screen, tmp_path / "pairs.tsv")


def test_of_all_pairs_those_in_cis_are_links(screen, links):
    table = gs.get.links(screen, "all").set_index(["gene", "target"])
    assert len(table) == 24
    assert table["EffectSize"]["G0", "weak"] == pytest.approx(links["EffectSize"]["G0", "weak"], abs=0.01)


def test_each_group_has_its_links(screen):
    effects = gs.get.effects(screen, "halves").query("group == 'b'")
    table = gs.get.links(screen, "halves", group="b").merge(effects, on=["gene", "target"])
    assert len(table) == 5
    np.testing.assert_allclose(table["EffectSize"], table["fold_change"] - 1)


def test_a_locus_tells_negatives_from_the_underpowered_and_the_untested(screen):
    ax = gs.pl.locus(screen, gene="ENSG00000000000")

    def starts(gid):
        return sorted(round(line.get_xdata()[0]) - 250 for line in ax.lines if line.get_gid() == gid)

    assert starts("arc-negative") == [4_720_000, 4_985_000, 5_200_100, 5_270_000]
    assert starts("arc-underpowered") == [4_790_000, 5_150_000]
    assert starts("untested") == [4_905_000]
    assert [line.get_marker() for line in ax.lines].count("<") == 1


def test_effects_against_distance(screen, links):
    points = np.vstack([dots.get_offsets() for dots in gs.pl.distance(screen).collections])
    expected = [40.251, np.log2(1 + links["EffectSize"]["G0", "strong"])]
    assert np.isclose(points, expected).all(axis=1).sum() == 1


def test_the_report_has_the_links(screen, tmp_path, monkeypatch):
    # The other sections are left empty, to save their time.
    section = _page._section
    monkeypatch.setattr(_page, "_section", lambda title, blocks: section(title, blocks if title == "Links" else []))
    gs.report.write(screen, tmp_path / "report.html")
    text = re.search(r">Links</h2>(.*?)<h2", (tmp_path / "report.html").read_text("utf-8"), re.DOTALL)[1]
    assert "chr8:5,040,001-5,040,500" in text
    assert "overlaps target gene exon (1)" in text
    assert "The elements around G0" in text
    assert "`" not in text
