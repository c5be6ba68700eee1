"""Results, shards and checkpoints know what they were made from in the same way."""

import numpy as np
import pandas as pd
import pytest

import glmeiv_sc as gs
from glmeiv_sc.cli import main


def _new_calls(mdata):
    gs.pp.assign_grnas(mdata, method="threshold", threshold=1)


def _new_count(mdata):
    mdata["rna"].X.data[:2] += [1, -1]


def _new_groups(mdata):
    mdata.obs["condition"] = mdata.obs["condition"].to_numpy()[::-1]


def _new_targets(mdata):
    mdata["grna"].var["target"] = np.roll(mdata["grna"].var["target"].to_numpy(), 1)


@pytest.mark.parametrize(
    ("change", "part"),
    [(_new_calls, "calls"), (_new_count, "gene counts"), (_new_groups, "groups"), (_new_targets, "guide targets")],
)
def test_one_change_is_named_alike_by_all_three(low, change, part, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    low.obs["condition"] = pd.Categorical(np.where(np.arange(low.n_obs) % 3, "a", "b")[np.argsort(low.obs["p_mito"])])
    gs.pp.assign_grnas(low)
    flags, found = ["--pairs", "all", "--method", "assigned", "--groupby", "condition", "-q"], []
    gs.tl.assigned_regression(low, "all", groupby="condition", checkpoint="progress")
    for shard in (1, 2):
        gs.io.write(low, "screen.h5mu")
        assert main(["fit", "screen.h5mu", *flags, "--shard", f"{shard}/2", "-o", f"{shard}.h5"]) == 0
        gs.tl.assigned_regression(low, "all", groupby="condition")
        found.append(low.uns["assigned_regression"]["made_from"])
        change(low) if shard == 1 else None
    assert [name for name in found[0] if found[0][name] != found[1][name]] == [part]
    assert main(["merge", "1.h5", "2.h5", "-o", "effects.csv"]) == 1
    assert f"they differ in {part!r}" in capsys.readouterr().err
    with pytest.raises(ValueError, match=f"other data or options: {part!r}"):
        gs.tl.assigned_regression(low, "all", groupby="condition", checkpoint="progress")


def test_every_result_has_a_fingerprint(low):
    gs.pp.assign_grnas(low)
    for tool in (gs.tl.glmeiv, gs.tl.thresholded_regression, gs.tl.threshold_sensitivity):
        tool(low, low.uns["pairs"][:2])
    for tool in (gs.tl.calibration_check, gs.tl.background_diagnostic, gs.tl.assignment_metrics, gs.tl.responders):
        tool(low)
    gs.tl.contamination(low, low.uns["pairs"][:1], n_rep=1, levels=[0.1])
    entries = [own for holder in (low, low["grna"]) for own in holder.uns.values() if "schema_version" in own]
    assert len(entries) == 9
    # Calls have a digest for each cell instead, which they take into any subset.
    assert len(entries.pop()["cell_digests"]) == low.n_obs
    assert len({own["made_from"]["guide counts"] for own in entries}) == 1
