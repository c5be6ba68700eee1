"""No output takes the place of an input, an open file or another output."""

from pathlib import Path

import anndata as ad
import pandas as pd
import pytest
from cellranger import write_outs

import glmeiv_sc as gs
from glmeiv_sc.cli import main


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def fitted():
    mdata = gs.datasets.simulate_screen(n_cells=600, n_genes=8, n_targets=3, moi="low")
    gs.pp.assign_grnas(mdata, method="max")
    gs.tl.glmeiv(mdata, "all", n_jobs=1)
    return mdata


@pytest.mark.parametrize("name", ["genes.h5ad", "sub/../genes.h5ad", "link.h5ad"])
@pytest.mark.parametrize("way", ["whole", "backed", "by anndata"])
def test_effects_do_not_replace_the_screen(way, name, fitted):
    fitted["rna"].copy().write("genes.h5ad")
    Path("sub").mkdir()
    Path("link.h5ad").symlink_to("genes.h5ad")
    if way == "by anndata":
        mdata = gs.io.from_labels(ad.read_h5ad("genes.h5ad", backed="r"), "assigned_target")
    else:
        mdata = gs.io.read("genes.h5ad", labels="assigned_target", backed=way == "backed")
    gs.tl.glmeiv(mdata, "all", n_jobs=1)
    with pytest.raises(ValueError, match="would overwrite the input"):
        gs.io.write_effects(mdata, name)
    assert ad.read_h5ad("genes.h5ad").shape == fitted["rna"].shape


@pytest.mark.parametrize(
    "write",
    [
        lambda m: gs.io.write_table(pd.DataFrame({"x": [1]}), "s.zarr/a.csv"),
        lambda m: gs.io.write_effects(m, "s.zarr/mod/a.csv"),
        lambda m: gs.io.write_calls(m, "s.zarr/a.csv"),
        lambda m: gs.io.write(m, "s.zarr/a.h5mu"),
        lambda m: gs.report.write(m, "s.zarr/a.html"),
        lambda m: gs.pl.volcano(m, save="s.zarr/a.png"),
    ],
)
def test_no_writer_puts_a_file_in_a_store_that_was_read(write, fitted):
    gs.io.write(fitted, "s.zarr")
    with pytest.raises(ValueError, match="would overwrite the input"):
        write(gs.io.read("s.zarr"))


@pytest.mark.parametrize("name", ["s.h5mu", "s.zarr"])
def test_an_open_file_is_replaced_only_by_its_own_screen(name, fitted):
    gs.io.write(fitted, name)
    backed = gs.io.read(name, backed=True)
    with pytest.raises(ValueError, match="Another screen reads"):
        gs.io.write(fitted[:100].copy(), name)
    gs.io.write_effects(backed, "effects.h5ad")
    for _ in range(2):
        gs.io.write(backed, name)
    assert not (gs.io.read(name)["rna"].X != fitted["rna"].X).nnz


@pytest.mark.parametrize("other", ["a.csv", "here/a.csv"])
def test_a_command_refuses_two_outputs_in_one_place(other, fitted, capsys):
    gs.io.write(fitted, "s.h5mu")
    Path("here").symlink_to(".")
    assert main(["targets", "s.h5mu", "-o", "a.csv", "--similarity", other]) == 1
    assert "would overwrite each other" in capsys.readouterr().err
    assert not Path("a.csv").exists()


@pytest.mark.parametrize(
    "name", ["crispr_analysis/feature_reference.csv", "filtered_feature_bc_matrix/barcodes.tsv.gz"]
)
def test_the_files_of_a_run_are_kept_and_its_folder_takes_others(name, fitted):
    write_outs(fitted, Path("outs"), "mtx")
    before = (path := Path("outs", name)).read_bytes()
    assign = ["assign", "outs", "--method", "max", "-o"]
    assert main([*assign, str(path)]) == 1
    with pytest.raises(ValueError, match="would overwrite the input"):
        gs.io.write_table(gs.get.guides(fitted), path.absolute())
    assert path.read_bytes() == before
    assert [main([*assign, "outs/calls.csv"]) for _ in range(2)] == [0, 0]


def test_a_table_of_pairs_can_be_written_again_but_takes_no_effects(fitted):
    for _ in range(2):
        gs.io.write_table(fitted.uns["pairs"], "pairs.csv")
        mdata = gs.tl.glmeiv(fitted, "pairs.csv", copy=True, n_jobs=1)
    with pytest.raises(ValueError, match="would overwrite the input"):
        gs.io.write_effects(mdata, "pairs.csv")
