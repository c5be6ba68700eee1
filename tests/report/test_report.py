import base64
import hashlib
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from helpers import rebuild

import glmeiv_sc as gs
from glmeiv_sc.cli import main

HOSTILE = "<script>document.title='ran'</script><img src=x>"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def report(session_low, tmp_path_factory):
    folder, rna = tmp_path_factory.mktemp("report"), session_low["rna"].copy()
    rna.var_names = [HOSTILE, *rna.var_names[1:]]
    mdata = rebuild(session_low, rna=rna)
    gs.tl.glmeiv(mdata, gs.pp.trans_pairs(mdata), covariates=["batch"])
    gs.io.write(mdata, folder / "fitted.h5mu")
    assert main(["report", str(folder / "fitted.h5mu"), "-o", str(folder / "report.html")]) == 0
    return folder / "report.html"


def test_the_page_is_whole_and_names_stay_text(report):
    page = Page(report.read_text("utf-8"))
    assert HOSTILE in page.text
    assert "Not available" not in page.text
    assert [own for own in page.tags if own[0] in ("script", "link", "a", "iframe")] == [("script", {})]
    assert [attributes["src"][:14] for tag, attributes in page.tags if tag == "img"] == ["data:image/png"] * 7


def test_the_page_opens_with_the_answers(low, tmp_path):
    gs.tl.glmeiv(low, "all", covariates=["batch"], min_cells=(least := 250))
    gs.tl.target_test(low)
    gs.report.write(low, tmp_path / "report.html")
    text, table = Page((tmp_path / "report.html").read_text("utf-8")).text, gs.get.targets(low)
    n_few, own = (table["n_cells"] < least).sum(), table.dropna(subset="fold_change")
    opening = text[text.index("Did the knock") : text.index("Top effects")]
    assert 0 < n_few < 10
    assert f"work?{(own['adj_p_value'] <= 0.05).sum()} of {len(own)}targets lower" in opening
    assert "calibrated?Yes" in opening
    assert f"something?0 of {10 - n_few}targets" in opening
    assert (
        f"why?{n_few} of 10 targets, {24 * n_few} of 240 pairsIn {24 * n_few} pairs the target has too few" in opening
    )


#: What a reader does: sorts by the cells both ways, and searches.
READER = """
const box = document.querySelector(".live"), input = box.querySelector("input"), seen = [];
const column = k => [...box.querySelector("tbody").rows].filter(r => r.offsetHeight).map(r => r.cells[k].textContent);
for (const _ of "ab") { box.querySelectorAll("button")[2].click(); seen.push(column(2)); }
input.value = "TARGET_3";
input.dispatchEvent(new Event("input"));
document.body.append("SEEN" + JSON.stringify([...seen, column(0), box.querySelector("output").textContent]) + "SEEN");
"""


def test_in_a_browser(report, tmp_path):
    if (browser := shutil.which("chromium") or shutil.which("google-chrome")) is None:
        pytest.skip("no Chromium on PATH")
    flags = (
        "headless disable-gpu no-first-run disable-background-networking disable-component-update disable-sync dump-dom"
    )
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    allowed = f"script-src 'sha256-{base64.b64encode(hashlib.sha256(READER.encode()).digest()).decode()}'"
    text = (
        report.read_text("utf-8").replace("script-src", allowed).replace("</body>", f"<script>{READER}</script></body>")
    )
    (report := tmp_path / "read.html").write_text(text, "utf-8")
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}", report.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>fitted.h5mu</title>" in shown
    assert HOSTILE in Page(shown).text
    rising, falling, found, count = json.loads(shown.split("SEEN")[-2])
    assert rising == sorted(rising, key=int) == falling[::-1]
    assert (len(rising), found, count) == (10, ["target_3"], "1 of 10")


def test_a_section_that_cannot_be_made_says_why_and_nothing_is_stored(tmp_path):
    mdata = gs.datasets.simulate_screen(n_cells=2000, n_genes=4, n_targets=4, n_controls=0)
    gs.tl.thresholded_regression(mdata, mdata.uns["pairs"], threshold=5)
    gs.report.write(mdata, tmp_path / "report.html")
    assert (
        "Not available: The check tests non-targeting guides"
        in Page((tmp_path / "report.html").read_text("utf-8")).text
    )
    assert (set(mdata.uns), dict(mdata["grna"].uns)) == ({"pairs", "thresholded_regression"}, {})
    assert "n_guides" not in mdata["grna"].obs


def _words(data, tmp_path, **options):
    """The text that a reader sees."""
    gs.report.write(data, tmp_path / "report.html", **options)
    html = (tmp_path / "report.html").read_text("utf-8")
    return Page(re.sub(r"<(script|style)>.*?</\1>", "", html, flags=re.DOTALL)).text


def test_calls_alone_give_the_lanes_and_name_a_bad_one(low, tmp_path):
    is_bad = np.arange(low.n_obs) % 4 == 2
    low.obs["lane"] = [f"L{cell % 4}" for cell in range(low.n_obs)]
    low["grna"].X = low["grna"].X.multiply(~is_bad[:, None] | (np.arange(low.n_obs) % 3 == 0)[:, None]).tocsr()
    gs.pp.assign_grnas(low, method="threshold", threshold=5)
    gs.io.write(low, tmp_path / "called.h5mu")
    assert main(["report", str(tmp_path / "called.h5mu"), "-o", str(tmp_path / "page.html")]) == 0
    text = Page((tmp_path / "page.html").read_text("utf-8")).text
    assert "Much worse than the others: L2." in text
    assert f"{(low['grna'].obs['n_guides'][is_bad] == 0).mean():.1%}" in text
    assert not re.search("Not available|Methods|made for the report", text)


def test_the_guides_alone_will_do_and_stay_as_they_were(low, tmp_path):
    grna = low["grna"].copy()
    text = _words(grna, tmp_path)
    assert "made for the report" in text
    assert "Not available" not in text
    assert "assigned_guides" not in grna.layers


def test_a_fit_under_any_key_is_shown_with_its_qc_and_methods(low, tmp_path):
    gs.pp.qc(low, depth_quantiles=(0.1, 1.0))
    gs.tl.glmeiv(low, low.uns["pairs"], key_added="mine")
    text = _words(low, tmp_path)
    assert f"Cells outside the 10% to 100% quantiles of gene UMIs{4000 - low.n_obs}" in text
    assert gs.report.methods(low, key="mine") in text
    with pytest.raises(KeyError, match="no result"):
        gs.report.write(low, tmp_path / "report.html", key="glmeiv")


def _stale(mdata):
    gs.pp.assign_grnas(mdata)
    gs.tl.glmeiv(mdata, mdata.uns["pairs"])
    mdata["grna"].X = mdata["grna"].X * 2


def _miscalibrated(mdata):
    gs.tl.glmeiv(mdata, "all", family="poisson", balance=False, calibrate=False)


def _without_controls(mdata):
    mdata["grna"].var["target"] = mdata["grna"].var["target"].astype(str).replace("non-targeting", "other")
    mdata["grna"].var.drop(columns="is_control", errors="ignore", inplace=True)
    gs.tl.glmeiv(mdata, mdata.uns["pairs"][:2], exact=True)


def _in_doubt(mdata):
    is_first = np.asarray(mdata["grna"].X[:, :6].sum(axis=1)).ravel() > 5
    mdata.obs["incubator"] = np.where(is_first ^ (np.arange(mdata.n_obs) % 5 == 0), "a", "b")
    mdata["rna"].X = mdata["rna"].X.multiply(1 + 3 * np.outer(mdata.obs["incubator"] == "a", np.arange(24) < 8)).tocsr()
    gs.tl.glmeiv(mdata, "all")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("prepare", "said"),
    [
        (_stale, "The result 'glmeiv' is stale: the guide counts changed after it was made. Run that step again."),
        (_miscalibrated, "use the negative binomial family"),
        (_without_controls, "the library has 0, where it needs 2."),
        (_in_doubt, "make it a covariate"),
    ],
)
def test_the_page_has_no_python(low, tmp_path, prepare, said):
    prepare(low)
    text = _words(low, tmp_path)
    assert said in text
    assert not re.findall(r"`|\bgs\.|\buns\b|\bobs\b|mdata|\w=", text)
