"""Counts survive saving, damage is found, and runs that are cut short leave nothing behind."""

import errno
import gc
import hashlib
import os
import signal
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import anndata as ad
import h5py
import mudata
import numpy as np
import pandas as pd
import pytest

import glmeiv_sc as gs
from glmeiv_sc._runtime import _limits
from glmeiv_sc._runtime._files import replacing
from glmeiv_sc.cli import main
from glmeiv_sc.datasets._download import Remote


def python(script, **options):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120, **options)


def assert_same_counts(path, mdata):
    for name, adata in gs.io.read(path).mod.items():
        assert not (adata.X != mdata[name].X).nnz


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("ending", ["zarr", "h5mu"])
@pytest.mark.parametrize("way", ["ours", "method", "function"])
@pytest.mark.parametrize("in_place", [True, False])
def test_a_backed_screen_survives_saving(way, ending, in_place, low, tmp_path):
    gs.io.write(low, path := tmp_path / f"screen.{ending}")
    backed, target = gs.io.read(path, backed=True), str(path if in_place else tmp_path / f"other.{ending}")
    save = {
        "ours": lambda: gs.io.write(backed, target),
        "method": lambda: getattr(backed, f"write_{ending}")(target),
        "function": lambda: getattr(mudata, f"write_{ending}")(target, backed),
    }[way]
    if in_place and ending == "h5mu" and way != "ours":
        with pytest.raises(OSError, match="already open"):
            save()
    else:
        save()
    assert_same_counts(target, low)
    assert backed["rna"].X[:].sum() == low["rna"].X.sum()
    backed = None
    gc.collect()
    assert not list(tmp_path.glob(".*"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("ours", "array"),
    [(own, f"mod/rna/X/{name}") for own in (True, False) for name in ("data", "indices", "indptr")]
    + [(True, "obs/batch/codes")],
)
@pytest.mark.parametrize("backed", [True, False])
def test_a_store_that_lacks_a_chunk_is_refused_by_name(ours, array, backed, low, tmp_path):
    path = tmp_path / "screen.zarr"
    gs.io.write(low, path) if ours else low.write_zarr(str(path))
    max(own for own in (path / array).rglob("[0-9]*") if own.is_file()).unlink()
    with pytest.raises(ValueError, match=f"screen.zarr is damaged.*{array}"):
        gs.io.read(path, backed=backed)


@pytest.mark.parametrize("backed", [True, False])
def test_a_chunk_that_is_cut_short_is_refused_by_name(backed, low, tmp_path):
    gs.io.write(low, path := tmp_path / "screen.zarr")
    chunk = max(own for own in (path / "mod/rna/X/data").rglob("[0-9]*") if own.is_file())
    chunk.write_bytes(chunk.read_bytes()[:10])
    with pytest.raises(ValueError, match=r"screen.zarr.* damaged"):
        gs.tl.glmeiv(gs.io.read(path, backed=backed), "all")


def test_the_next_write_removes_what_a_killed_one_left_and_spares_a_living_one(tmp_path):
    script = "import os, glmeiv_sc._runtime._files as f\n"
    script += "with f.replacing('a.csv') as d: d.touch(); os.kill(os.getpid(), 9)"
    assert python(script, cwd=tmp_path).returncode == -9
    assert len(list(tmp_path.iterdir())) == 1
    with replacing(tmp_path / "b.csv") as draft:
        draft.write_text("kept")
        gs.io.write_table(pd.DataFrame({"x": [1]}), tmp_path / "c.csv")
    assert sorted(own.name for own in tmp_path.iterdir()) == ["b.csv", "c.csv"]


def test_sigterm_cleans_up(low, tmp_path):
    gs.io.write(low, tmp_path / "screen.h5mu")
    script = """
import sys, time, pandas
from glmeiv_sc.cli import main
pandas.DataFrame.to_csv = lambda *_, **__: (print(flush=True), time.sleep(60))
sys.exit(main(["assign", "screen.h5mu", "--method", "max", "-o", "calls.csv"]))
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        job.send_signal(signal.SIGTERM)
    assert job.returncode == 143
    assert [own.name for own in tmp_path.iterdir()] == ["screen.h5mu"]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EACCES, None])
def test_only_a_full_disk_is_told_to_make_room(code, tmp_path):
    with pytest.raises(OSError, match="Could not write") as caught, replacing(tmp_path / "a"):
        raise OSError(code, "no") if code else OSError("no")
    assert ("room" in str(caught.value)) == (code == errno.ENOSPC)


def test_a_failed_upgrade_of_a_kernel_does_not_bring_the_old_one_back(tmp_path):
    def answer(value, most=-1):
        source = f"from glmeiv_sc._runtime._jit import kernel\n@kernel\ndef f(x):\n    return x + {value}\n"
        (tmp_path / "own.py").write_text(source)
        script = f"import resource as r, own; r.setrlimit(r.RLIMIT_FSIZE, ({most}, -1)); print(own.f(0))"
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels"), "PYTHONDONTWRITEBYTECODE": "1"}
        return int(python(script, cwd=tmp_path, env=variables).stdout)

    assert [answer(1), answer(2, 3000), answer(2)] == [1, 2, 2]


def test_a_slurm_job_keeps_to_its_allowance(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(_limits, "_MEMBERSHIP", tmp_path / "none")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    assert (_limits.core_limit(), _limits.memory_limit()) == (4, 400 * 2**20)


@pytest.mark.filterwarnings("ignore")
def test_an_adaptive_cluster_is_given_a_reason_to_start(low, tmp_path):
    from distributed import Client, LocalCluster

    gs.tl.glmeiv(low, "all", key_added="here")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        run = threading.Thread(target=lambda: gs.tl.glmeiv(low, "all", client=client), daemon=True)
        run.start()
        run.join(60)
    pd.testing.assert_frame_equal(gs.get.effects(low), gs.get.effects(low, "here"))


@pytest.mark.parametrize("formula", ["~ a * b", "~ C(c):b", "~ (a + b + batch)**3", "~ poly(p_mito, 3000)"])
def test_a_wide_formula_is_refused_before_it_is_expanded(formula, low, monkeypatch):
    import formulaic

    rng, expand = np.random.default_rng(0), formulaic.model_matrix
    low.obs["c"] = rng.integers(300, size=low.n_obs)
    low.obs["a"], low.obs["b"] = rng.integers(300, size=(2, low.n_obs)).astype(str)
    monkeypatch.setattr(formulaic, "model_matrix", lambda own, *a, **k: expand(own + "", *a, **k))
    with pytest.raises(ValueError, match=r"has at least [\d,]+ columns"):
        gs.tl.glmeiv(low, "all", covariates=formula)


def test_running_out_of_memory_says_what_to_do():
    with pytest.raises(MemoryError, match=r"`simulate_screen` ran out of memory.*fewer cells"):
        gs.datasets.simulate_screen(n_cells=10**15)


def test_a_first_group_without_controls_gets_a_status(low):
    own = low["grna"].layers["truth"][:, 0].toarray()[:, 0] > 0
    low.obs["cluster"] = np.where(own & (np.arange(low.n_obs) % 2 == 0), "0", "1")
    gs.tl.glmeiv(low, [("gene_0", "target_0")], groupby="cluster")
    assert gs.get.effects(low)["status"].tolist() == ["no_controls", "ok"]


def test_names_of_pandas_3_are_fitted_and_saved(low, tmp_path):
    for own in low.mod.values():
        own.obs_names, own.var_names = own.obs_names.astype("string"), own.var_names.astype("string")
    with ad.settings.override(allow_write_nullable_strings=True):
        mudata.MuData(low.mod).write(tmp_path / "screen.h5mu")
    for name in ("fitted.h5mu", "fitted.zarr"):
        assert main(["fit", str(tmp_path / "screen.h5mu"), "--pairs", "all", "-o", str(tmp_path / name)]) == 0
        assert set(gs.get.effects(gs.io.read(tmp_path / name))["gene"]) == set(low["rna"].var_names)


def test_the_matrix_of_effects_keeps_its_names_and_suits_older_readers(low, tmp_path):
    gs.tl.glmeiv(low, "all")
    gs.io.write_table(matrix := gs.get.effect_matrix(low).to_df(), tmp_path / "matrix.csv")
    assert pd.read_csv(tmp_path / "matrix.csv", index_col=0).index.tolist() == matrix.index.tolist()
    gs.io.write_effects(low, tmp_path / "matrix.h5ad")
    with h5py.File(tmp_path / "matrix.h5ad") as file:
        assert "raw" not in file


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


@pytest.fixture
def served(monkeypatch):
    """A server on this machine, whose answer is the list's one item."""
    answer = [b"counts"]

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(answer[0])

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        yield Remote("set", url, {"file": hashlib.sha256(b"counts").hexdigest()}), answer
        server.shutdown()


def test_a_download_follows_the_umask(served, tmp_path):
    before = os.umask(0o002)
    try:
        path = served[0].fetch("file", tmp_path)
    finally:
        os.umask(before)
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"counts", 0o664)


@pytest.mark.parametrize("fault", ["login page", "bad address"])
def test_a_proxy_is_not_taken_for_a_bad_checksum(fault, served, tmp_path, monkeypatch):
    served[1][0] = b"<html>Log in</html>"
    if fault == "bad address":
        monkeypatch.setenv("no_proxy", "none")
        monkeypatch.setenv("http_proxy", "http:/no-host")
    with pytest.raises(OSError, match="proxy") as caught:
        served[0].fetch("file", tmp_path)
    assert "checksum" not in str(caught.value)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("source", ["h5mu", "zarr"])
@pytest.mark.parametrize("ending", ["h5mu", "zarr"])
def test_backed_counts_are_copied_from_the_file_that_was_opened(source, ending, low, tmp_path, monkeypatch):
    monkeypatch.setattr("glmeiv_sc.io._lazy.PIECE", low["rna"].X.nnz // 3)
    counts = low["rna"].X
    low["rna"].layers.update(dense=counts.toarray(), by_gene=counts.tocsc())
    gs.io.write(low, path := tmp_path / f"screen.{source}")
    backed = gs.io.read(path, backed=True)
    gs.io.write(low[::-1].copy(), path)

    gs.io.write(backed, tmp_path / f"copy.{ending}")
    genes = gs.io.read(tmp_path / f"copy.{ending}")["rna"]
    assert genes.X.indices.dtype == counts.indices.dtype
    for copied in (genes.X.toarray(), genes.layers["dense"], genes.layers["by_gene"].toarray()):
        np.testing.assert_array_equal(copied, counts.toarray())


def test_a_workbook_makes_no_formula_or_link_of_a_name(tmp_path):
    from openpyxl import load_workbook

    names = ["{=1+1}", "=A1", "mailto:KLF1", "1e5"]
    gs.io.write_table(pd.DataFrame({"=gene": names}), tmp_path / "names.xlsx")
    cells = load_workbook(tmp_path / "names.xlsx").active["A"]
    assert [cell.value for cell in cells] == ["=gene", *names]
    assert {(cell.data_type, cell.hyperlink) for cell in cells} == {("s", None)}
