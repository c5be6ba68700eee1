import mudata
import numpy as np
import pandas as pd
import pytest
from helpers import effects

import glmeiv_sc as gs
from glmeiv_sc.cli import main


def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    table = gs.get.effects(mudata.read_h5mu("glmeiv_demo.h5mu"))
    covered = table["true_fold_change"].between(table["fold_change_low"], table["fold_change_high"]).sum()
    assert f"{covered} of 20 intervals hold the truth" in capsys.readouterr().out
    assert covered >= 16


@pytest.fixture
def folder(low, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gs.io.write(low, "screen.h5mu")
    pairs = gs.pp.trans_pairs(low).sample(60, random_state=0)
    pairs.assign(note=[f"00{k}" for k in range(60)]).to_csv("pairs.csv", index=False)
    return tmp_path


FIT = ["fit", "screen.h5mu", "--pairs", "pairs.csv", "--covariates", "batch", "p_mito", "-q"]


def test_assign_and_fit_match_the_library(low, folder):
    before = (folder / "screen.h5mu").read_bytes()
    assert main(["assign", "screen.h5mu", "--covariates", "batch", "-o", "called.zarr", "-o", "calls.parquet"]) == 0
    assert main(["fit", "called.zarr", "--method", "assigned", "-o", "fitted.h5mu", "-o", "effects.tsv"]) == 0
    gs.pp.assign_grnas(low, covariates=["batch"])
    expected = effects(low, tool=gs.tl.assigned_regression, covariates=None)
    pd.testing.assert_frame_equal(pd.read_parquet("calls.parquet"), gs.get.assignments(low))
    pd.testing.assert_frame_equal(gs.get.effects(gs.io.read("fitted.h5mu"), "assigned_regression"), expected)
    np.testing.assert_allclose(pd.read_csv("effects.tsv", sep="\t")["estimate"], expected["estimate"])
    assert (folder / "screen.h5mu").read_bytes() == before


def _error(capsys, *arguments):
    capsys.readouterr()
    assert main(list(arguments)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_shards_merge_into_the_whole_runs_result(folder, capsys):
    assert main([*FIT, "-o", "whole.csv", "-o", "whole.h5mu"]) == 0
    parts = [f"part{k}.h5" for k in (3, 1, 2)]
    for part in parts:
        assert main([*FIT, "--shard", f"{part[4]}/3", "--checkpoint", "progress", "-o", part]) == 0
    assert main(["merge", *parts, "--screen", "screen.h5mu", "-o", "merged.csv", "-o", "merged.h5mu"]) == 0
    assert (folder / "merged.csv").read_text() == (folder / "whole.csv").read_text()
    merged, whole = gs.io.read("merged.h5mu"), gs.io.read("whole.h5mu")
    pd.testing.assert_frame_equal(gs.get.coefficients(merged), gs.get.coefficients(whole))
    pair = gs.get.effects(whole).iloc[0, :2]
    np.testing.assert_allclose(gs.get.posterior(merged, *pair), gs.get.posterior(whole, *pair), atol=0.02)

    assert "Missing shards: '2/3'" in _error(capsys, "merge", *parts[:2], "-o", "x.csv")
    assert "twice: '1/3'" in _error(capsys, "merge", *parts, "part1.h5", "-o", "x.csv")
    assert main([*FIT, "--shard", "2/3", "--alpha", "0.1", "-o", "part2.h5"]) == 0
    assert "differ in 'alpha'" in _error(capsys, "merge", *parts, "-o", "x.csv")
    (folder / "part2.h5").write_bytes(b"cut short")
    assert "not a whole shard" in _error(capsys, "merge", *parts, "-o", "x.csv")
    assert not (folder / "x.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*FIT, "-o", "./screen.h5mu"], "would overwrite the input"),
        ([*FIT, "-o", "pairs.csv"], "would overwrite the input"),
        ([*FIT, "-o", "nowhere/x.csv"], "does not exist"),
        ([*FIT, "-o", "x.txt"], "saved as one of"),
        ([*FIT, "-o", "x.csv", "--threshold", "3"], "no meaning"),
        ([*FIT, "-o", "x.csv", "--covariates", "bach"], "did you mean 'batch'"),
        ([*FIT, "-o", "x.csv", "--shard", "1/2"], "an .h5 file"),
        (["assign", "absent.h5mu", "-o", "x.csv"], "no file or folder"),
        (["assign", "pairs.csv", "-o", "x.csv"], "was read as a table of counts"),
    ],
)
def test_errors_are_one_line(folder, capsys, arguments, message):
    assert message in _error(capsys, *arguments)
