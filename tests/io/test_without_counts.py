"""Screens that are saved with the whereabouts of their gene counts."""

import json
import shutil
from pathlib import Path

import anndata as ad
import h5py
import mudata
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from samples import N, effects, read, runs, save, values_of, whole

import glmeiv_sc as gs
from glmeiv_sc._screen import _places
from glmeiv_sc.cli import main

COUNTS = whole().X.toarray()
FIXTURE = Path(__file__).parents[1] / "data" / "counts_on_disk_1"
same = np.testing.assert_array_equal


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A folder with the counts in `data`, and a fit after qc in `results`. And that fit's table and counts."""
    folder = tmp_path_factory.mktemp("original")
    for name in ("data", "results"):
        (folder / name).mkdir()
    mdata = read(save(runs(), folder / "data"))
    gs.pp.qc(mdata, depth_quantiles=(0.1, 1))
    table = effects(mdata)
    gs.io.write(mdata, folder / "results" / "fit.h5mu", counts=False)
    counts = values_of(mdata)
    # No copy may fall back on the original files.
    return folder.rename(folder.with_name("moved")), table, counts


@pytest.fixture
def project(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "project", copy_function=shutil.copy)


def test_a_copied_folder_opens_with_its_counts(project, original, caplog):
    _, table, counts = original
    mdata = gs.io.read(project / "results" / "fit.h5mu")
    same(values_of(mdata), counts)
    pd.testing.assert_frame_equal(gs.get.effects(mdata), table)
    gs.tl.target_test(mdata, n_jobs=1)
    assert "stale" not in caplog.text
    assert "counts_on_disk" not in mdata["rna"].uns
    with h5py.File(project / "results" / "fit.h5mu") as file:
        assert "mod/rna/X/data" not in file


@pytest.mark.parametrize(("name", "counts"), [("results/fit.h5mu", False), ("all.h5mu", True)])
def test_it_can_be_saved_again(name, counts, project, original):
    mdata = gs.io.read(project / "results" / "fit.h5mu", backed=True)
    gs.io.write(mdata[::-2], project / name, counts=counts)
    if counts:
        shutil.rmtree(project / "data")
    same(values_of(gs.io.read(project / name, backed=True)), original[2][::-2])


def one_count_more(path):
    with h5py.File(path, "r+") as file:
        file["X/data"][100] += 1


@pytest.mark.parametrize("spoil", [Path.unlink, one_count_more, lambda path: path.write_text("cut")])
def test_without_its_counts_it_shows_its_results_and_names_the_file(spoil, project, original, caplog):
    spoil(project / "data" / "run1.h5ad")
    mdata = gs.io.read(project / "results" / "fit.h5mu", backed=True)
    assert "run1.h5ad" in caplog.text
    pd.testing.assert_frame_equal(gs.get.effects(mdata), original[1])
    assert "stale" not in caplog.text
    for needs_counts in (gs.tl.target_test, effects, lambda own: gs.io.write(own, project / "all.h5mu")):
        with pytest.raises(OSError, match=r"run1\.h5ad"):
            needs_counts(mdata)


def test_what_was_lost_is_remembered_and_found_beside_the_screen(project, original):
    (project / "data").rename(project / "elsewhere")
    mdata = gs.io.read(project / "results" / "fit.h5mu")
    assert len(gs.get.targets(mdata)) == 2
    assert gs.pl.volcano(mdata, show=False).collections
    plt.close("all")
    gs.io.write(mdata, project / "elsewhere" / "fit.h5mu", counts=False)
    same(values_of(gs.io.read(project / "elsewhere" / "fit.h5mu")), original[2])


@pytest.mark.parametrize("layout", ["csr", "dense"])
def test_a_large_file_is_known_by_a_sample(layout, tmp_path, monkeypatch):
    monkeypatch.setattr(_places, "_STRETCH", 40)
    (path,) = save(runs()[:1], tmp_path, [layout])

    def digest():
        with _places.Place(str(path), "X").open() as matrix:
            return _places.fingerprint(matrix)

    before = digest()
    ad.read_h5ad(path).write_h5ad(path, compression="gzip")
    assert digest() == before
    ad.read_h5ad(path)[:, ::-1].copy().write_h5ad(path)
    assert digest() != before


@pytest.mark.filterwarnings("ignore")
def test_layers_and_raw_of_one_store_which_is_never_overwritten(tmp_path):
    genes = whole()[:N].copy()
    genes.raw = genes.copy()
    genes = genes[:, :10].copy()
    genes.layers["twice"] = 2 * genes.X
    gs.io.write(gs.io.from_labels(genes, "label"), path := tmp_path / "screen.zarr")
    mdata = gs.io.read(path, backed=True)
    with pytest.raises(ValueError, match="would overwrite the input"):
        gs.io.write(mdata, path, counts=False)
    gs.io.write(mdata, tmp_path / "light.zarr", counts=False)
    again = gs.io.read(tmp_path / "light.zarr")
    same(again["rna"].layers["twice"][:].toarray(), 2 * COUNTS[:N, :10])
    same(again["rna"].raw.X[:].toarray(), COUNTS[:N])
    with pytest.raises(ValueError, match="would overwrite the input"):
        gs.io.write(again[:100], path)


@pytest.mark.filterwarnings("ignore")
def test_cells_that_another_program_reordered_get_no_counts(project, caplog):
    mudata.read_h5mu(project / "results" / "fit.h5mu")[::-1].copy().write_h5mu(project / "results" / "other.h5mu")
    assert gs.io.read(project / "results" / "other.h5mu")["rna"].X is None
    assert "changed by another program" in caplog.text


def test_the_command_line_copies_no_counts_unless_it_is_asked(low, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gs.io.write(low, "screen.h5mu")
    main(["assign", "screen.h5mu", "--for-fit", "-o", "assigned.h5mu"])
    main(["qc", "assigned.h5mu", "-o", "follows.h5mu"])
    main(["qc", "assigned.h5mu", "--counts", "-o", "asked.h5mu"])
    main(["qc", "screen.h5mu", "--no-counts", "-o", "light.h5mu"])
    for name in ("assigned", "follows", "asked", "light"):
        with h5py.File(f"{name}.h5mu") as file:
            assert ("counts_on_disk" in file["mod/rna/uns"]) == (name != "asked")
        same(values_of(gs.io.read(f"{name}.h5mu")), low["rna"].X.toarray())


def test_a_screen_of_version_1_opens_whole(caplog):
    recorded = json.loads((FIXTURE / "values.json").read_text())
    mdata = gs.io.read(FIXTURE / "fitted.h5mu")
    same(values_of(mdata).sum(axis=0), recorded["gene_sums"])
    same(values_of(mdata).sum(axis=1), recorded["cell_sums"])
    np.testing.assert_allclose(gs.get.effects(mdata)["estimate"], recorded["estimates"])
    assert "stale" not in caplog.text
