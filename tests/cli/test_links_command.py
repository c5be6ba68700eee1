from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from screens.ordinary import build

import glmeiv_sc as gs
from glmeiv_sc.cli import main


@pytest.mark.filterwarnings("default::UserWarning")
def test_from_a_screen_to_its_links(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    targets = ["E0", "E1", "non-targeting"]
    gs.io.write(build(rng, rng.random((1200, 3)) < 0.25, targets, {(0, "E0"): 0.4}, n_genes=30), "screen.h5mu")
    rows = [f'1\t.\texon\t{k}050001\t{k}060000\t.\t+\t.\tgene_id "G{k}";\n' for k in range(30)]
    Path("genes.gtf").write_text("".join(rows))
    Path("elements.bed").write_text("chr1\t1000\t1500\tE0\nchr1\t1001000\t1001500\tE1\n")

    line = "links screen.h5mu --genes genes.gtf --elements elements.bed --distance 100000 -o a.tsv -o fitted.h5mu"
    assert main(line.split()) == 0
    table = pd.read_csv("a.tsv", sep="\t")[["measuredGeneSymbol", "chromStart", "startTSS", "Regulated"]]
    assert table.to_numpy().tolist() == [["G0", 1000, 50_000, True], ["G1", 1_001_000, 1_050_000, False]]

    # New positions leave the stored fit as it is, and current.
    monkeypatch.setattr(gs.tl, "glmeiv", None)
    Path("moved.bed").write_text("chr1\t2000\t2500\tE0\nchr1\t1002000\t1002500\tE1\n")
    capsys.readouterr()
    assert main(["links", "fitted.h5mu", "--elements", "moved.bed", "-o", "a.bedpe", "--quiet"]) == 0
    assert not capsys.readouterr().err
    assert pd.read_csv("a.bedpe", sep="\t", comment="#", header=None)[1].tolist() == [2000, 1_002_000]

    assert main(["links", "fitted.h5mu", "--distance", "10", "-o", "b.tsv"]) == 1
    assert "name a new fit with --key" in capsys.readouterr().err
