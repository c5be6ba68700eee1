"""What earlier releases stored opens whole. The fixtures in `tests/data` are never made anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import only_read
from matplotlib import pyplot as plt

import glmeiv_sc as gs
from glmeiv_sc.cli import main

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize("backed", [False, True])
def test_a_screen_of_schema_1_opens_whole(backed):
    mdata = gs.io.read(DATA / "schema_1" / "screen.h5mu", backed=backed)
    recorded = json.loads((DATA / "schema_1" / "values.json").read_text())
    for key, (column, values) in recorded.items():
        np.testing.assert_allclose(gs.get.table(mdata, key)[column], values)
    assert len(gs.get.assignments(mdata)) == mdata["grna"].obs["n_guides"].sum() > 0
    assert gs.get.coefficients(mdata).query("term == 'gene:effect'")["estimate"].tolist() == pytest.approx(
        recorded["glmeiv"][1]
    )
    stored = gs.get.posterior(mdata, "gene_0", "target_0")
    del mdata.obsm["glmeiv_posterior"]
    np.testing.assert_allclose(gs.get.posterior(mdata, "gene_0", "target_0"), stored, atol=0.01)
    medians = gs.get.rec(mdata).query("method == 'glmeiv'").groupby("level")["rec"].median()
    np.testing.assert_allclose(gs.pl.rec(mdata).lines[0].get_ydata(), medians)
    points = gs.pl.background_diagnostic(mdata).collections[0].get_offsets()
    np.testing.assert_allclose(points[:, 0], gs.get.table(mdata, "background_diagnostic")["sensitivity"])
    assert (
        f"{mdata.uns['calibration_check']['summary']['coverage']:.1%}"
        in gs.pl.calibration(mdata).get_legend().get_title().get_text()
    )
    assert sum(
        int(text.get_text().replace(",", "")) for text in gs.pl.confusion_matrix(mdata, by="entry").texts
    ) == np.prod(mdata["grna"].shape)
    plt.close("all")


def test_shards_of_schema_1_are_still_read(tmp_path):
    folder = shutil.copytree(DATA / "schema_1", tmp_path / "old")
    expected = json.loads((folder / "values.json").read_text())["glmeiv"][1]
    merged = str(tmp_path / "merged.h5mu")
    assert main(["merge", str(folder / "shard.h5"), "--screen", str(folder / "screen.h5mu"), "-o", merged]) == 0
    mdata = gs.io.read(merged)
    np.testing.assert_allclose(gs.get.effects(mdata)["estimate"], expected)


@pytest.mark.parametrize("backed", [False, True])
def test_a_screen_of_schema_2_opens_whole(backed):
    mdata = gs.io.read(DATA / "schema_2" / "screen.h5mu", backed=backed)
    recorded = json.loads((DATA / "schema_2" / "values.json").read_text())
    for key, columns in recorded.items():
        for column, values in columns.items():
            np.testing.assert_allclose(gs.get.effects(mdata, key)[column], values)
    np.testing.assert_allclose(gs.get.effect_matrix(mdata, "all").X.ravel(), recorded["all"]["estimate"])
    assert list(gs.get.targets(mdata, "all")["own_gene"]) == ["gene_0", "gene_1", "gene_2"]
    assert len(gs.get.assignments(mdata)) == mdata["grna"].obs["n_guides"].sum() > 0
    assert not mdata.uns["calibration_check"]["control_guides"]["suspect"].any()
    posteriors = [gs.get.posterior(mdata, "gene_0", "target_0", key=key) for key in ("glmeiv", "all")]
    np.testing.assert_allclose(*posteriors, atol=0.05)


def test_shards_of_schema_2_are_still_read(tmp_path):
    folder = shutil.copytree(DATA / "schema_2", tmp_path / "old")
    expected = json.loads((folder / "values.json").read_text())["all"]["estimate"]
    shards, merged = map(str, folder.glob("shard-*.h5")), str(tmp_path / "merged.h5mu")
    assert main(["merge", *shards, "--screen", str(folder / "screen.h5mu"), "-o", merged]) == 0
    mdata = gs.io.read(merged)
    np.testing.assert_allclose(gs.get.effects(mdata)["estimate"], expected)


def test_a_screen_and_shards_of_schema_3_open_whole(tmp_path):
    folder = shutil.copytree(DATA / "schema_3", tmp_path / "old")
    mdata, recorded = gs.io.read(folder / "screen.h5mu"), json.loads((folder / "values.json").read_text())
    np.testing.assert_allclose(gs.get.guide_efficacy(mdata)["efficacy"].dropna(), recorded["efficacy"])
    np.testing.assert_allclose(gs.get.effects(mdata)["estimate"], recorded["glmeiv"]["estimate"])
    assert set(gs.get.effects(mdata)["effect_in"]) == {"responders"}
    n_responding = gs.get.table(mdata, "responders").set_index("target")["n_responding"]["target_0"]
    assert f"Responding ({n_responding})" in gs.pl.responders(mdata, "target_0").get_legend_handles_labels()[1]
    plt.close("all")
    assert main(["merge", *map(str, folder.glob("shard-*.h5")), "-o", str(tmp_path / "all.parquet")]) == 0
    for table in (gs.get.effects(mdata, "all"), pd.read_parquet(tmp_path / "all.parquet")):
        assert [*table["group"][[0, 16]], table["gene_symbol"][1]] == ["batch_1", "batch_2", "S1"]
        for column, values in recorded["all"].items():
            np.testing.assert_allclose(table[column], values)


@pytest.mark.parametrize("schema", [1, 2, 3, 4])
def test_a_checkpoint_of_an_earlier_estimator_is_left_alone_and_the_call_starts_afresh(schema, tmp_path, caplog):
    folder = shutil.copytree(DATA / f"schema_{schema}", tmp_path / "old")
    mdata, checkpoint = gs.io.read(folder / "screen.h5mu"), folder / "checkpoint"
    before = {path: path.read_bytes() for path in checkpoint.iterdir()}
    gs.tl.glmeiv(mdata, "all", key_added="fresh")
    gs.tl.glmeiv(mdata, "all", checkpoint=checkpoint)
    assert "from an earlier estimator" in caplog.text
    with only_read(checkpoint):
        gs.tl.glmeiv(mdata, "all", checkpoint=checkpoint)
    pd.testing.assert_frame_equal(gs.get.effects(mdata), gs.get.effects(mdata, "fresh"), check_exact=True)
    assert {path: path.read_bytes() for path in checkpoint.iterdir() if path.is_file()} == before


def test_shards_of_two_estimators_are_not_merged(tmp_path, capsys):
    folder = shutil.copytree(DATA / "schema_2", tmp_path / "old")
    shards = [str(folder / f"shard-{k}.h5") for k in (1, 2)]
    fit = ["fit", str(folder / "screen.h5mu"), "--pairs", "all", "--covariates", "batch", "--shard"]
    merge = ["merge", *shards, "-o", str(tmp_path / "all.csv")]
    assert main([*fit, "2/2", "-o", shards[1]]) == 0
    assert main(merge) != 0
    assert f"earlier estimator than the others: {shards[0]!r}" in capsys.readouterr().err
    assert main([*fit, "1/2", "-o", shards[0]]) == main(merge) == 0


@pytest.mark.parametrize(("schema", "key"), [(1, "glmeiv"), (2, "glmeiv"), (2, "all"), (3, "all"), (4, "all")])
def test_what_earlier_results_did_not_store_is_still_computed(schema, key, tmp_path, caplog):
    mdata = gs.io.read(DATA / f"schema_{schema}" / "screen.h5mu")
    table = gs.get.effects(mdata, key)
    assert ("Fit it again" in caplog.text) == (schema > 1)
    gene, target = table.dropna(subset="estimate")[["gene", "target"]].iloc[0]
    mdata.obsm.pop(f"{key}_posterior", None)
    own = table[(table["gene"] == gene) & (table["target"] == target)]
    assert gs.get.posterior(mdata, gene, target, key=key).sum() == pytest.approx(own["n_perturbed"].sum(), rel=0.02)
    effects = gs.get.coefficients(mdata, key).query("term == 'gene:effect'")
    np.testing.assert_allclose(np.sort(effects["estimate"]), np.sort(table["estimate"]), rtol=1e-6)
    gs.report.write(mdata, tmp_path / "report.html", key=key)
    page = (tmp_path / "report.html").read_text()
    assert ("Fit it again" in page, "no longer fits" in page) == (schema > 1, False)


def test_a_screen_and_shards_of_schema_4_open_whole(tmp_path):
    folder = shutil.copytree(DATA / "schema_4", tmp_path / "old")
    mdata, recorded = gs.io.read(folder / "screen.h5mu"), json.loads((folder / "values.json").read_text())
    np.testing.assert_allclose(gs.get.effects(mdata)["estimate"], recorded["glmeiv"]["estimate"])
    assert "gene:log(depth)" in set(gs.get.coefficients(mdata)["term"])
    assert main(["merge", *map(str, folder.glob("shard-*.h5")), "-o", str(tmp_path / "all.parquet")]) == 0
    for table in (gs.get.effects(mdata, "all"), pd.read_parquet(tmp_path / "all.parquet")):
        assert "uninformative" in set(table["status"])
        for column, values in recorded["all"].items():
            np.testing.assert_allclose(table[column], np.array(values, float))


def test_a_screen_and_shards_of_schema_5_open_whole(tmp_path):
    folder = DATA / "schema_5"
    mdata = gs.io.read(folder / "screen.h5mu")
    assert mdata.uns["glmeiv"]["matrices"]["estimate"].ndim == 1
    assert main(["merge", *map(str, folder.glob("shard-*.h5")), "-o", str(tmp_path / "all.parquet")]) == 0
    for table in (gs.get.effects(mdata), pd.read_parquet(tmp_path / "all.parquet")):
        for column, values in json.loads((folder / "values.json").read_text()).items():
            np.testing.assert_allclose(table[column], np.array(values, float))


def test_a_screen_and_shards_of_schema_6_open_whole(tmp_path, caplog):
    folder = DATA / "schema_6"
    mdata = gs.io.read(folder / "screen.h5mu")
    recorded = json.loads((folder / "values.json").read_text())
    assert main(["merge", *map(str, folder.glob("shard-*.h5")), "-o", str(tmp_path / "all.parquet")]) == 0
    tables = [(key, gs.get.effects(mdata, key)) for key in recorded]
    for key, table in [*tables, ("all", pd.read_parquet(tmp_path / "all.parquet"))]:
        for column, values in recorded[key].items():
            np.testing.assert_allclose(table[column], values, rtol=1e-6)
    assert list(mdata.uns["all"]["control_check"]["set_aside"]) == ["g9"]
    gs.tl.target_test(mdata, key="all")
    assert "stale" not in caplog.text


def test_stored_designs_and_findings_open_whole(caplog):
    mdata = gs.io.read(DATA / "schema_5" / "findings.h5mu")
    for call, values in json.loads((DATA / "schema_5" / "findings.json").read_text()).items():
        reader, key, column = call.split()
        np.testing.assert_allclose(getattr(gs.get, reader)(mdata, key)[column], np.array(values, float), err_msg=call)
    assert "stale" not in caplog.text
