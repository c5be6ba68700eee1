import base64
import hashlib
import json
import os
import shutil
import subprocess
from html.parser import HTMLParser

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
    assert [attributes["src"][:14] for tag, attributes in page.tags if tag == "img"] == ["data:image/png"] * 6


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
