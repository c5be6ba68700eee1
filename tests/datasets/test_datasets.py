import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

import glmeiv_sc as gs
from glmeiv_sc.datasets._download import Remote


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "served").mkdir()
    (tmp_path / "served" / "file.rda").write_bytes(b"counts")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")) as httpd:
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        yield httpd
        httpd.shutdown()


def _remote(server, content=b"counts"):
    return Remote(
        "screen", f"http://127.0.0.1:{server.server_port}/", {"file.rda": hashlib.sha256(content).hexdigest()}
    )


def _stop(server):
    server.shutdown()
    server.server_close()


def test_a_download_is_cached_and_checked(server, tmp_path, monkeypatch):
    monkeypatch.setenv("GLMEIV_SC_DATA_DIR", str(tmp_path / "cache"))
    remote = _remote(server)
    path = remote.fetch("file.rda", None)
    path.unlink()
    assert remote.fetch("file.rda", None) == path
    _stop(server)
    assert path == remote.fetch("file.rda", None) == tmp_path / "cache" / "screen" / "file.rda"
    assert path.read_bytes() == b"counts"
    path.write_bytes(b"damaged")
    with pytest.raises(ValueError, match="Delete it"):
        remote.fetch("file.rda", None)


def test_a_wrong_download_is_discarded(server, tmp_path):
    with pytest.raises(ValueError, match="checksum"):
        _remote(server, b"other").fetch("file.rda", tmp_path / "cache")
    assert not list(tmp_path.glob("cache/screen/*"))
    assert _remote(server).fetch("file.rda", tmp_path / "cache").read_bytes() == b"counts"


def test_offline_says_what_to_do(server, tmp_path):
    remote = _remote(server)
    _stop(server)
    with pytest.raises(OSError, match=r"offline.*GLMEIV_SC_DATA_DIR"):
        remote.fetch("file.rda", tmp_path / "cache")
    (tmp_path / "cache" / "screen").mkdir(parents=True)
    (tmp_path / "cache" / "screen" / "file.rda").write_bytes(b"counts")
    assert remote.fetch("file.rda", tmp_path / "cache").is_file()


def test_published_screens(gasperini, papalexi):
    assert (gasperini["rna"].shape, gasperini["grna"].shape) == ((40002, 366), (40002, 79))
    assert gasperini.uns["pairs"]["type"].value_counts().to_dict() == {"cis": 358, "positive_control": 10}
    assert gasperini["grna"].X.sum() / gasperini["grna"].obs["library_size"].sum() == pytest.approx(0.007, abs=5e-4)
    assert (papalexi["rna"].shape, papalexi["grna"].shape) == ((20729, 299), (20729, 110))
    assert (papalexi["grna"].var["target"] == "non-targeting").sum() == len(papalexi.uns["pairs"]) == 9


@pytest.mark.parametrize("background", [0.002, 0.2])
def test_simulated_background(background):
    grna = gs.datasets.simulate_screen(n_genes=20, background=background)["grna"]
    counts, truth = grna.X.toarray(), grna.layers["truth"].toarray() > 0
    assert counts[~truth].mean() / counts[truth].mean() == pytest.approx(background, rel=0.05)


def test_simulation_is_seeded():
    first, again, other = (gs.datasets.simulate_screen(n_cells=300, moi="low", rng=seed) for seed in (1, 1, 2))
    assert (first["rna"].X != again["rna"].X).nnz == 0 < (first["rna"].X != other["rna"].X).nnz
    assert np.median(first["grna"].layers["truth"].getnnz(axis=1)) == 1


def test_xie(data_dir):
    mdata = gs.datasets.xie_2019()
    assert (mdata["rna"].shape, mdata["grna"].shape, len(mdata.uns["pairs"])) == ((106_660, 5), (106_660, 50), 23)
    for adata in mdata.mod.values():
        assert (adata.obs["library_size"] >= np.ravel(adata.X.sum(axis=1))).all()
    gs.tl.glmeiv(mdata, mdata.uns["pairs"], covariates=["batch", "p_mito"])
    table = gs.get.effects(mdata)
    assert (table["status"] == "ok").all()
    assert table["fold_change"].between(0.9, 1.1).all()
