"""Counts survive saving, and a damaged store is found."""

import gc

import anndata as ad
import mudata
import numpy as np
import pytest

import glmeiv_sc as gs
from glmeiv_sc.cli import main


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


def test_names_of_pandas_3_are_fitted_and_saved(low, tmp_path):
    for own in low.mod.values():
        own.obs_names, own.var_names = own.obs_names.astype("string"), own.var_names.astype("string")
    with ad.settings.override(allow_write_nullable_strings=True):
        mudata.MuData(low.mod).write(tmp_path / "screen.h5mu")
    for name in ("fitted.h5mu", "fitted.zarr"):
        assert main(["fit", str(tmp_path / "screen.h5mu"), "--pairs", "all", "-o", str(tmp_path / name)]) == 0
        assert set(gs.get.effects(gs.io.read(tmp_path / name))["gene"]) == set(low["rna"].var_names)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("source", ["h5mu", "zarr"])
@pytest.mark.parametrize("ending", ["h5mu", "zarr"])
def test_backed_counts_are_copied_from_the_file_that_was_opened(source, ending, low, tmp_path, monkeypatch):
    monkeypatch.setattr("glmeiv_sc._screen._parts.PIECE", low["rna"].X.nnz // 3)
    counts = low["rna"].X
    low["rna"].layers.update(dense=counts.toarray(), by_gene=counts.tocsc())
    gs.io.write(low, path := tmp_path / f"screen.{source}")
    backed = gs.io.read(path, backed=True)
    # Another program puts a different screen under that name.
    gs.io.write(low[::-1].copy(), other := tmp_path / f"other.{source}")
    path.rename(tmp_path / "moved")
    other.rename(path)

    gs.io.write(backed, tmp_path / f"copy.{ending}")
    genes = gs.io.read(tmp_path / f"copy.{ending}")["rna"]
    assert genes.X.indices.dtype == counts.indices.dtype
    for copied in (genes.X.toarray(), genes.layers["dense"], genes.layers["by_gene"].toarray()):
        np.testing.assert_array_equal(copied, counts.toarray())
