"""Every way in finds a table's columns by their content."""

import pandas as pd
import pytest

import glmeiv_sc as gs
from glmeiv_sc.cli import main


@pytest.fixture
def library(low, tmp_path):
    table = pd.DataFrame({"Oligo": low["grna"].var_names, "Gene": low["grna"].var["target"].to_numpy()})
    table.to_csv(tmp_path / "library.csv", index=False)
    return tmp_path / "library.csv"


def test_the_command_line_reads_pairs_under_any_headers(low, tmp_path):
    gs.io.write(low, tmp_path / "in.h5mu")
    pd.DataFrame({"Silenced": ["target_0"], "Readout": ["gene_0"]}).to_csv(tmp_path / "pairs.csv", index=False)
    fit = ["fit", str(tmp_path / "in.h5mu"), "--pairs", str(tmp_path / "pairs.csv")]
    assert main([*fit, "-o", str(tmp_path / "out.csv")]) == 0
    assert pd.read_csv(tmp_path / "out.csv")[["gene", "target"]].to_numpy().tolist() == [["gene_0", "target_0"]]


def test_a_library_beside_a_table_of_guide_counts(low, library, tmp_path):
    low["rna"].write_h5ad(tmp_path / "genes.h5ad")
    low["grna"].to_df().astype(int).to_csv(tmp_path / "guides.csv")
    mdata = gs.io.read(tmp_path / "genes.h5ad", guides=tmp_path / "guides.csv", targets=library)
    assert list(gs.get.guides(mdata)["target"]) == list(low["grna"].var["target"])


def test_a_library_beside_labels(low, library):
    genes = low["rna"].copy()
    genes.obs["guide"] = low["grna"].to_df().idxmax(axis=1)
    mdata = gs.io.from_labels(genes, "guide", targets=library)
    assert set(gs.get.guides(mdata)["target"]) == set(low["grna"].var["target"])
