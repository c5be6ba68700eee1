"""Threads, Dask, files on disk and resumed runs give one table, and failures lose no finished work."""

import os
import re
import signal
import subprocess
import sys
import textwrap

import mudata
import numpy as np
import pandas as pd
import pytest
from helpers import COVARIATES, effects
from scipy import sparse

import glmeiv_sc as gs
from glmeiv_sc._fit._checkpoints import Checkpoint
from glmeiv_sc._screen import _gene_chunks as _genes
from glmeiv_sc._screen import _pairs, _parts
from glmeiv_sc.cli import main


def _same(left, right):
    pd.testing.assert_frame_equal(left, right, check_exact=True)


@pytest.fixture(scope="module")
def pairs(session_low):
    return gs.pp.trans_pairs(session_low)


@pytest.fixture(scope="module")
def expected(session_low, pairs):
    return effects(session_low.copy(), pairs, n_jobs=1)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(_parts, "PIECE", 20_000)
    monkeypatch.setattr(_genes, "GENE_BLOCK", 20_000)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_matrix, sparse.csr_matrix.toarray])
@pytest.mark.parametrize("how", ["memory", "mudata", ".h5mu", ".zarr"])
def test_counts_are_read_in_blocks_wherever_they_are(low, pairs, expected, container, how, tmp_path):
    for adata in low.mod.values():
        adata.X = container(adata.X)
    path = tmp_path / f"screen{how if how[0] == '.' else '.h5mu'}"
    mdata = low
    if how != "memory":
        gs.io.write(low, path)
        mdata = (mudata.read_h5mu if how == "mudata" else gs.io.read)(path, backed=True)
    assert isinstance(mdata["rna"].X, np.ndarray | sparse.spmatrix) == (how == "memory")
    _same(effects(mdata, pairs), expected)
    gs.pp.assign_grnas(mdata)
    # zarr is slow to write, so each layout goes there from one source.
    for name in ("out.h5mu", "out.zarr")[: 1 + (how == ".h5mu")]:
        gs.io.write(mdata, tmp_path / name)
        saved = gs.io.read(tmp_path / name)
        _same(gs.get.effects(saved, "fit"), expected)
        _same(gs.get.assignments(saved), gs.get.assignments(mdata))
        assert (sparse.csr_matrix(saved["rna"].X) != sparse.csr_matrix(low["rna"].X)).nnz == 0
        pd.testing.assert_series_equal(saved.obs["p_mito"], low.obs["p_mito"])


@pytest.mark.usefixtures("small_blocks")
def test_a_backed_matrix_is_never_read_whole(low, pairs, tmp_path, monkeypatch):
    gs.io.write(low, tmp_path / "screen.h5mu")
    mdata, sizes = gs.io.read(tmp_path / "screen.h5mu", backed=True), []
    kind, read = type(mdata["rna"].X), type(mdata["rna"].X).__getitem__

    def record(self, index):
        piece = read(self, index)
        sizes.append(piece.nnz * (self.group.name == "/mod/rna/X"))
        return piece

    monkeypatch.setattr(kind, "__getitem__", record)
    effects(mdata, pairs)
    assert max(sizes) <= 20_000
    # One pass sorts the counts. The first cells show whether they are counts, and how much room their copy needs.
    passes = [size for size in sizes if size != low["rna"].X[:300].nnz]
    assert 0 <= sum(passes) - low["rna"].X.nnz <= 2 * 20_000


@pytest.fixture
def client():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(
            processes=True, scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}, **options
        ) as cluster,
        Client(cluster) as own,
    ):
        yield own


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning:distributed")
def test_a_cluster_gives_the_same_table_even_if_a_worker_dies(client, tmp_path, monkeypatch):
    low = gs.datasets.simulate_screen(n_cells=4000, n_genes=200, n_targets=10, n_controls=6, moi="low")
    pairs = gs.pp.trans_pairs(low)
    expected, matrices = effects(low, pairs), effects(low, "all")
    _same(effects(low, "all", client=client), matrices)
    sent, scatter = [], client.scatter
    monkeypatch.setattr(
        client, "scatter", lambda data, **options: sent.append(len(data[0])) or scatter(data, **options)
    )
    _same(effects(low, pairs, client=client), expected)
    assert sum(sent) < 2 * 8 * (low["rna"].X.nnz + 3 * low["grna"].X.nnz + 40 * low.n_obs)

    saved, save, victim = [], Checkpoint.save, min(client.run(os.getpid).values())

    def kill_a_worker_part_way(self, name, result):
        saved.append(name)
        if name == "pairs-000004":
            os.kill(victim, signal.SIGKILL)
        save(self, name, result)

    monkeypatch.setattr(Checkpoint, "save", kill_a_worker_part_way)
    _same(effects(low, pairs, client=client, checkpoint=tmp_path), expected)
    assert victim not in client.run(os.getpid).values()
    assert len(saved) == len(set(saved))


def _run_python(script, *arguments):
    command = [sys.executable, "-W", "ignore", "-c", textwrap.dedent(script), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)


@pytest.mark.parametrize("grna_model", ["pooled", "paper"])
def test_a_killed_run_resumes_without_repeating_a_chunk(grna_model, tmp_path, monkeypatch):
    n_genes = {"pooled": 24 * 8, "paper": 24}[grna_model]
    low = gs.datasets.simulate_screen(n_cells=3000, n_genes=n_genes, n_targets=10, n_controls=6, moi="low")
    pairs = gs.pp.trans_pairs(low)
    expected = effects(low.copy(), pairs, grna_model=grna_model)
    gs.io.write(low, tmp_path / "screen.h5mu")
    script = """
        import os, signal, sys
        import glmeiv_sc as gs
        from glmeiv_sc._fit._checkpoints import Checkpoint

        save = Checkpoint.save
        def save_then_die(self, name, result):
            save(self, name, result)
            if name == "pairs-000009":
                os.kill(os.getpid(), signal.SIGKILL)
        Checkpoint.save = save_then_die
        mdata = gs.io.read(sys.argv[1], backed=True)
        options = {"covariates": ["batch", "p_mito"], "grna_model": sys.argv[3], "n_jobs": 1}
        gs.tl.glmeiv(mdata, gs.pp.trans_pairs(mdata), checkpoint=sys.argv[2], **options)
    """
    folder = tmp_path / "checkpoint"
    assert _run_python(script, tmp_path / "screen.h5mu", folder, grna_model).returncode == -signal.SIGKILL
    files = sorted(folder.glob("pairs-*.npz"))
    assert len(files) == 10
    files[0].write_bytes(files[0].read_bytes()[:500])
    flipped = bytearray(files[1].read_bytes())
    flipped[900] ^= 1
    files[1].write_bytes(flipped)
    files[2].write_bytes(files[3].read_bytes())

    saved, save = [], Checkpoint.save
    monkeypatch.setattr(Checkpoint, "save", lambda self, name, result: (saved.append(name), save(self, name, result)))
    _same(effects(low, pairs, checkpoint=folder, grna_model=grna_model), expected)
    assert sorted(saved) == [f"pairs-{k:06d}" for k in (0, 1, 2, *range(10, 24))]


def _reverse_a_covariate(mdata):
    mdata.obs["p_mito"] = mdata.obs["p_mito"].to_numpy()[::-1]
    return {}


def _swap_counts(mdata):
    """Change four counts and no row or column sum."""
    counts = mdata["rna"].X.toarray()
    rows = np.flatnonzero((counts[:, :2] > 1).all(axis=1))[:2]
    counts[np.ix_(rows, [0, 1])] += [[1, -1], [-1, 1]]
    mdata["rna"].X = sparse.csr_matrix(counts)
    return {}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (_swap_counts, "gene counts"),
        (lambda mdata: {"alpha": 0.1}, "alpha"),
        (lambda mdata: {"size_factor": "total"}, "size_factor"),
        (lambda mdata: {"pairs": "all"}, "pairs"),
        (lambda mdata: {"covariates": ["batch"]}, "covariates"),
        (lambda mdata: {"pairs": [("gene_1", "target_0")]}, "pairs"),
        (lambda mdata: {"tool": gs.tl.thresholded_regression}, "method"),
        (_reverse_a_covariate, "cells and design"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused(high, tmp_path, change, named):
    effects(high, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=f"other data or options.*'{named}'"):
        effects(high, checkpoint=tmp_path, **change(high))


def test_a_folder_of_other_files_is_no_checkpoint(high, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a checkpoint"):
        effects(high, checkpoint=tmp_path)


@pytest.mark.parametrize("name", ["out.h5mu", "out.zarr", "out.csv"])
def test_a_full_disk_leaves_earlier_output_whole(high, tmp_path, name):
    gs.tl.glmeiv(high, gs.pp.trans_pairs(high), covariates=COVARIATES)
    gs.io.write(high, tmp_path / "screen.h5mu")
    output = tmp_path / "results" / name
    output.parent.mkdir()
    gs.io.write_table(gs.get.effects(high), output) if name.endswith("csv") else gs.io.write(high, output)
    before = {path: path.read_bytes() for path in output.parent.rglob("*") if path.is_file()}
    # A limit on file size fails writes in the way that a full disk does.
    script = """
        import resource, signal, sys
        import glmeiv_sc as gs

        mdata = gs.io.read(sys.argv[1])
        table, write_table = gs.get.effects(mdata), gs.io.write_table
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
        write_table(table, sys.argv[2]) if sys.argv[2].endswith("csv") else gs.io.write(mdata, sys.argv[2])
    """
    assert "File too large" in _run_python(script, tmp_path / "screen.h5mu", output).stderr
    assert {path: path.read_bytes() for path in output.parent.rglob("*") if path.is_file()} == before


def test_a_request_that_cannot_fit_is_refused(high, monkeypatch):
    monkeypatch.setattr(_pairs, "memory_limit", lambda: 10_000)
    with pytest.raises(ValueError, match=r"48 pairs need.*fewer genes"):
        gs.pp.trans_pairs(high)
    high.obsm["wide"] = np.zeros((4000, 201))
    monkeypatch.undo()
    with pytest.raises(ValueError, match="a design may have 200"):
        effects(high, covariates="wide")


def test_many_batch_levels_match_dense_columns(high):
    high.obs["lane"] = pd.Categorical(np.random.default_rng(0).integers(30, size=4000))
    high.obsm["mixed"] = pd.get_dummies(high.obs["lane"]).to_numpy(float) @ np.random.default_rng(1).normal(
        size=(30, 29)
    )
    skipping, dense = effects(high, covariates="lane", exact=True), effects(high, covariates="mixed", exact=True)
    np.testing.assert_allclose(skipping[["estimate", "std_error"]], dense[["estimate", "std_error"]], atol=1e-3)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning:distributed")
def test_the_command_line_calibrates_on_a_cluster(client, low, tmp_path):
    gs.io.write(low, screen := tmp_path / "screen.h5mu")
    words = ["fit", screen, "--pairs", "all", "--calibrate", "--scheduler", client.scheduler.address, "-q", "-o"]
    assert main([*map(str, words), str(tmp_path / "all.parquet")]) == 0
    expected = effects(low, "all", covariates=None, calibrate=True)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "all.parquet"), expected)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning:distributed")
def test_workers_read_their_own_counts(client, tmp_path, monkeypatch, caplog):
    screen = gs.datasets.simulate_screen(n_cells=2000, n_genes=400, n_targets=4, n_controls=6, moi="low")
    expected, sent, scatter = effects(screen, "all"), [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda data, **own: sent.append(len(data[0])) or scatter(data, **own))
    monkeypatch.setattr("glmeiv_sc._screen._gene_chunks.GENE_BLOCK", 150_000)
    monkeypatch.setattr("glmeiv_sc._screen._parts.PIECE", 200_000)
    size = 8 * screen["rna"].X.nnz
    for name, layout in (("rows.h5mu", "csr"), ("columns.h5mu", "csc"), ("rows.zarr", "csr"), ("dense.h5mu", "array")):
        own = screen.copy()
        own["rna"].X = own["rna"].X.asformat(layout)
        gs.io.write(own, tmp_path / name)
        sent.clear()
        _same(effects(gs.io.read(tmp_path / name, backed=True), "all", client=client), expected)
        assert sum(sent) < size / 10
    files = [tmp_path / "rows.h5mu", tmp_path / "columns.h5mu"]
    on_disk, in_memory = (gs.io.read(files, backed=backed)[::-2].copy() for backed in (True, False))
    sent.clear()
    _same(effects(on_disk, "all", client=client), effects(in_memory, "all"))
    assert sum(sent) < size / 10
    sent.clear()
    with caplog.at_level("INFO", "glmeiv_sc"):
        sorted_here = gs.io.read(tmp_path / "rows.h5mu", backed=True, scratch=tmp_path / "scratch")
        _same(effects(sorted_here, "all", client=client), expected)
    assert sum(sent) < size / 10
    assert re.search(r"workers read the counts from .*\.by-gene", caplog.text)
    moved = gs.io.read(tmp_path / "rows.h5mu", backed=True)
    (tmp_path / "rows.h5mu").unlink()
    _same(effects(moved, "all", client=client), expected)
    assert "Not every worker can open" in caplog.text
    assert sum(sent) > size
