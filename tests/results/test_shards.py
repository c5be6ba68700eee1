"""Only the shards of one run are merged."""

from pathlib import Path

import pytest

import glmeiv_sc as gs
from glmeiv_sc.cli import main


@pytest.mark.parametrize("pairs", ["all", None])
@pytest.mark.parametrize("part", ["groups", "calls", "covariates", "gene counts"])
def test_shards_of_other_data_are_refused_by_name(part, pairs, low, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = ["--method", "assigned", "--calls", "truth", "--groupby", "batch", "--covariates", "p_mito"]
    flags += ["--pairs", pairs] if pairs else []
    for shard in (1, 2):
        gs.io.write(low, "screen.h5mu")
        assert not main(
            [
                "fit",
                "screen.h5mu",
                *flags,
                *["--pairs", pairs] * bool(pairs),
                "--shard",
                f"{shard}/2",
                "-o",
                f"{shard}.h5",
            ]
        )
        holder, name = {"groups": (low.obs, "batch"), "covariates": (low.obs, "p_mito")}.get(part, (None, None))
        if holder is not None:
            holder[name] = holder[name].to_numpy()[::-1]
        elif part == "calls":
            low["grna"].layers["truth"] = low["grna"].layers["truth"][::-1]
        else:
            low["rna"].X.data[0] += 1
    assert main(["merge", "1.h5", "2.h5", "-o", "all.csv"]) == 1
    assert f"{part!r}" in capsys.readouterr().err.partition("different runs")[2]


def test_a_run_that_an_earlier_release_began_says_which_shards_to_fit(tmp_path, capsys):
    assert main(["merge", str(Path(__file__).parents[1] / "data/schema_3/shard-1.h5"), "-o", str(tmp_path / "a.csv")])
    assert "with this release: 1/2, 2/2." in capsys.readouterr().err
