"""Vendors' folders and other tools' objects give the plain screen's result."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from cellranger import write_outs
from helpers import assert_same_effects, effects
from mudata import MuData
from scipy import io, sparse

import glmeiv_sc as gs
from glmeiv_sc.cli import main


@pytest.fixture
def plain(low):
    """No vendor's files have a library size or a batch."""
    del low["rna"].obs["library_size"]
    low.obs = low.obs.drop(columns=["rna:library_size", "batch"], errors="ignore")
    return low


def _assert_same(mdata, plain, pairs=None, **options):
    pairs = plain.uns["pairs"] if pairs is None else pairs
    assert_same_effects(effects(mdata, pairs, covariates=None, **options), effects(plain, covariates=None))


@pytest.mark.parametrize(
    ("layout", "inside"),
    [
        ("h5", ""),
        ("h5", "outs/filtered_feature_bc_matrix.h5"),
        ("mtx", "outs"),
        ("plain", "outs/filtered_feature_bc_matrix"),
    ],
)
def test_cell_ranger(plain, tmp_path, layout, inside):
    source = plain.copy()
    source["rna"].var.index = [*plain["rna"].var_names[:-3], "NA", "twin", "twin"]
    write_outs(source, tmp_path / "outs", layout)
    mdata = gs.io.read(tmp_path / inside)
    assert list(mdata.mod) == ["rna", "grna", "prot"]
    assert list(mdata["rna"].var_names[-3:]) == ["NA", "twin", "twin-1"]
    _assert_same(mdata, plain)
    gs.io.write(mdata, tmp_path / "saved.h5mu")
    assert gs.io.read(tmp_path / "saved.h5mu")["grna"].var["target"].iloc[-1] == "Non-Targeting"


def test_several_samples_keep_their_barcodes_apart(plain, tmp_path):
    paths = [
        write_outs(plain[rows].copy(), tmp_path / name / "outs")
        for name, rows in (("a", slice(1500)), ("b", slice(1500, None)))
    ]
    mdata = gs.io.read_10x(paths)
    assert list(mdata.obs_names[[0, 1500]]) == ["a_BC000000-1", "b_BC000000-1"]
    assert mdata.obs["sample"].value_counts().to_dict() == {"a": 1500, "b": 2500}
    plain.obs["sample"] = mdata.obs["sample"].array
    _assert_same(mdata, plain)
    plain.uns["pairs"].to_excel(tmp_path / "pairs.xlsx", index=False)
    arguments = ["--pairs", str(tmp_path / "pairs.xlsx"), "--covariates", "sample", "-o", str(tmp_path / "out.csv")]
    assert main(["fit", *map(str, paths), *arguments]) == 0
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out.csv")["estimate"],
        effects(mdata, plain.uns["pairs"], covariates="sample")["estimate"],
    )
    other = write_outs(MuData({"rna": plain["rna"][:, 1:].copy(), "grna": plain["grna"]}), tmp_path / "c")
    with pytest.raises(ValueError, match="'two' has other genes"):
        gs.io.read_10x({"one": paths[0], "two": other})


def test_broken_folders_say_what_is_wrong(plain, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"holds no matrix\.mtx"):
        gs.io.read(tmp_path)
    folder = write_outs(plain, tmp_path / "outs", "plain") / "filtered_feature_bc_matrix"
    (folder / "barcodes.tsv").write_text("AAAC-1\n")
    with pytest.raises(ValueError, match="different runs"):
        gs.io.read(folder)
    (folder / "matrix.mtx").write_bytes((folder / "matrix.mtx").read_bytes()[:3000])
    with pytest.raises(ValueError, match="not a whole Matrix Market"):
        gs.io.read(folder)


def test_parse(plain, tmp_path):
    for mod, name, rows in (("rna", "genes", slice(None)), ("grna", "guides", slice(None, None, -1))):
        adata, folder = plain[mod][rows], tmp_path / name
        folder.mkdir()
        io.mmwrite(folder / "count_matrix.mtx", adata.X.astype(int))
        features = {"gene_id": [f"id{k}" for k in range(adata.n_vars)], "gene_name": adata.var_names, "genome": "hg38"}
        pd.DataFrame(features).to_csv(folder / f"all_{name}.csv", index=False)
        pd.DataFrame({"bc_wells": adata.obs_names, "sample": "s"}).to_csv(folder / "cell_metadata.csv", index=False)
    plain["grna"].var["target"].rename_axis("grna_id").to_csv(tmp_path / "targets.csv")
    mdata = gs.io.read_parse(tmp_path / "genes", tmp_path / "guides", targets=tmp_path / "targets.csv")
    _assert_same(mdata, plain)
    assert set(mdata.obs["sample"]) == {"s"}
    arguments = [
        tmp_path / "genes",
        tmp_path / "guides",
        "--targets",
        tmp_path / "targets.csv",
        "-o",
        tmp_path / "out.h5mu",
    ]
    assert main(["assign", *map(str, arguments)]) == 0
    assert "non-targeting" in set(gs.io.read(tmp_path / "out.h5mu")["grna"].obs["assigned_target"])


def test_one_anndata_file_is_split(plain, tmp_path):
    plain["rna"].var["feature_types"], plain["grna"].var["feature_types"] = "Gene Expression", "CRISPR Guide Capture"
    both = ad.concat([plain["rna"], plain["grna"]], axis=1, join="outer")
    both.write_h5ad(tmp_path / "both.h5ad")
    _assert_same(gs.io.read(tmp_path / "both.h5ad"), plain)
    with pytest.raises(ValueError, match="gex_only=False"):
        gs.io.split_features(plain["rna"])


def test_igvf(plain):
    gene, guide, pairs = plain["rna"].copy(), plain["grna"].copy(), plain.uns["pairs"]
    gene.obs["n_counts"] = gene.X.getnnz(axis=1)
    targeting = guide.var["target"] != "non-targeting"
    names = guide.var["target"].astype(str).where(targeting, ["bucket_1", "bucket_2"] * 13)
    guide.var = pd.DataFrame({"targeting": np.where(targeting, "TRUE", "FALSE"), "intended_target_name": names})
    guide.layers["guide_assignment"] = guide.layers["truth"].astype(float)
    mdata = MuData({"gene": gene, "guide": guide})
    # The pipeline lists a pair once for each guide.
    rows = {
        "guide_id": [f"{t}_g{k}" for t in pairs["target"] for k in (1, 2)],
        "gene_id": np.repeat(pairs["gene"].to_numpy(), 2),
    }
    mdata.uns["pairs_to_test"] = rows | {"intended_target_name": np.repeat(pairs["target"].to_numpy(), 2)}
    _assert_same(mdata, plain, mdata.uns["pairs_to_test"])
    regression = {"tool": gs.tl.assigned_regression, "covariates": None}
    assert_same_effects(effects(mdata, pairs, **regression), effects(plain, calls="truth", **regression))


def test_pertpy_needs_only_the_targets(plain):
    other, gdo = ad.AnnData(plain["rna"].X[:, :2], plain["rna"].obs), plain["grna"].copy()
    gdo.var = gdo.var[[]]
    mdata = MuData({"rna": plain["rna"], "adt": other[:, 0].copy(), "hto": other[:, 1].copy(), "gdo": gdo})
    with pytest.raises(ValueError, match="set_targets"):
        gs.tl.glmeiv(mdata, plain.uns["pairs"])
    gs.pp.set_targets(mdata, plain["grna"].var["target"].to_dict())
    _assert_same(mdata, plain)


def test_exports(tmp_path):
    names = ["=cmd()", "a,b", "-x", "é"]
    guides = ad.AnnData(
        sparse.csr_matrix([[9, 0, 4, 0], [0, 0, 0, 0], [0, 7, 0, 5]]),
        pd.DataFrame(index=list("uvw")),
        pd.DataFrame(index=names),
    )
    gs.pp.assign_grnas(guides, method="threshold", threshold=3)
    gs.io.write_calls(guides, tmp_path / "calls.csv", layout="cellranger")
    expected = 'cell_barcode,num_features,feature_call,num_umis\nu,2,\'=cmd()|-x,9|4\nw,2,"a,b|é",7|5\n'
    assert (tmp_path / "calls.csv").read_text("utf-8") == expected
    gs.io.write_calls(guides, tmp_path / "calls.tsv.gz")
    assert list(pd.read_csv(tmp_path / "calls.tsv.gz", sep="\t")["grna"]) == ["'=cmd()", "'-x", "a,b", "é"]
    gs.io.write_calls(guides, tmp_path / "calls.parquet")
    assert list(pd.read_parquet(tmp_path / "calls.parquet")["grna"]) == ["=cmd()", "-x", "a,b", "é"]
