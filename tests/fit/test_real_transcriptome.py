"""Real cells with all their genes, dealt at random to made-up guides, and a real screen from the command line."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from mudata import MuData
from scipy import sparse
from scipy.io import mmread
from screens.ordinary import NT, build

import glmeiv_sc as gs
from glmeiv_sc.cli import main


@pytest.fixture(scope="module")
def blood(data_dir):
    return ad.read_h5ad(data_dir / "pbmc_4k" / "counts.h5ad")


def _dealt(rng, rna, moi):
    depth = np.ravel(rna.X.sum(axis=1))
    if moi == "low":
        carried = np.eye(44, dtype=bool)[rng.choice(44, rna.n_obs, p=np.r_[np.full(40, 0.7 / 40), np.full(4, 0.075)])]
    else:
        carried = rng.random((rna.n_obs, 44)) < 0.09 * np.sqrt(depth / depth.mean())[:, None]
    grna = build(rng, carried, [f"T{k}" for k in range(40)] + [NT] * 4, {}, 0.02, n_genes=1)["grna"]
    grna.obs_names = rna.obs_names
    return MuData({"rna": rna.copy(), "grna": grna}), carried


@pytest.mark.parametrize(("moi", "covariates"), [("low", []), ("high", ["--covariates", "cell_type"])])
def test_a_whole_transcriptome_dealt_at_random_has_no_findings(blood, moi, covariates, tmp_path):
    gs.io.write(_dealt(np.random.default_rng(0), blood, moi)[0], tmp_path / "in.h5mu")
    assert (
        main(["fit", str(tmp_path / "in.h5mu"), "--pairs", "all", *covariates, "-o", str(tmp_path / "out.h5mu")]) == 0
    )
    matrix = gs.get.effect_matrix(gs.io.read(tmp_path / "out.h5mu"))
    p = matrix.layers["p_value"][np.isfinite(matrix.layers["p_value"])]
    # Each target has about a fiftieth of the cells or more, and so expects a UMI of these genes.
    assert np.isfinite(matrix.layers["p_value"][:, blood.X.getnnz(axis=0) >= 100]).all()
    assert matrix.n_vars == 33_694
    assert np.nanmin(matrix.layers["adj_p_value"]) > 0.05
    # Most genes are so rare that only a rise could be seen, and then only in steps of one UMI.
    assert 0.15e-3 < np.mean(p < 1e-3) < 1.2e-3
    assert np.mean(p < 1e-4) < 1.3e-4
    assert not (matrix.X == 0).any()


def test_nor_do_its_replicates_or_its_doubles(blood):
    rng = np.random.default_rng(2)
    labels = rng.choice([NT, NT, "A", "B", "C", "A+B", "B+C"], blood.n_obs)
    obs = blood.obs.assign(label=labels, donor=rng.choice([*"xyz"], blood.n_obs))
    mdata = gs.io.from_labels(ad.AnnData(blood.X, obs, blood.var), "label")
    gs.tl.interactions(mdata)
    gs.tl.glmeiv(mdata, "all", replicate="donor")
    for table in (gs.get.interactions(mdata), gs.get.effects(mdata)):
        assert 0.02 < (table["p_value"].dropna() < 0.05).mean() < 0.06
        assert table["adj_p_value"].min() > 0.05
    assert gs.get.interactions(mdata, summary=True)["slope"].isna().tolist() == [True, True]


def test_knock_downs_planted_in_real_counts_are_found_and_covered(blood):
    rng = np.random.default_rng(1)
    mdata, carried = _dealt(rng, blood, "low")
    means = np.ravel(blood.X.mean(axis=0))
    genes, counts = rng.choice(np.flatnonzero(means > 0.5), 400, replace=False), sparse.csc_matrix(blood.X, dtype=int)
    for k, gene in enumerate(genes):
        own = slice(*counts.indptr[gene : gene + 2])
        counts.data[own] = rng.binomial(counts.data[own], np.where(carried[counts.indices[own], k % 40], 0.3, 1))
    mdata["rna"].X = counts
    gs.tl.glmeiv(mdata, [(blood.var_names[j], f"T{k % 40}") for k, j in enumerate(genes)], covariates="cell_type")
    table = gs.get.effects(mdata)
    assert table.eval("fold_change_low < 0.3 < fold_change_high").mean() > 0.925
    assert (table["p_value"] < 1e-3).mean() > 0.75


def test_the_command_line_finds_papalexis_knock_downs(papalexi, tmp_path):
    gs.io.write(papalexi, tmp_path / "in.h5mu")
    assert (
        main(["fit", str(tmp_path / "in.h5mu"), "--pairs", "all", "--fdr", "0.05", "-o", str(tmp_path / "hits.csv")])
        == 0
    )
    found = pd.read_csv(tmp_path / "hits.csv").query("gene == target and fold_change < 1")
    assert set(found["target"]) >= set(papalexi.uns["pairs"].query("type == 'positive_control'")["target"])


def test_a_umi_in_one_doubtful_cell_gives_no_runaway_estimate(papalexi):
    gs.tl.glmeiv(papalexi, "all", covariates=["bio_rep"])
    table = gs.get.effects(papalexi).set_index(["gene", "target"])
    assert table["status"]["ATP6V0D2", "STAT1"] == "boundary"
    assert (table["estimate"].abs().max() < 6, table["std_error"].max() < 4) == (True, True)


def test_the_command_line_compares_datlingers_labels_within_their_conditions(data_dir, tmp_path):
    folder = data_dir / "datlinger_2021"
    cells = pd.read_csv(folder / "seurat_metadata.csv", index_col=0)
    genes = pd.DataFrame(index=pd.read_csv(folder / "genes.csv")["x"].to_numpy())
    ad.AnnData(sparse.csr_matrix(mmread(folder / "matrix.mtx", spmatrix=False).T), cells, genes).write_h5ad(
        tmp_path / "in.h5ad"
    )
    fit = ["fit", str(tmp_path / "in.h5ad"), "--labels", "perturbation", "--pairs", "all"]
    assert main([*fit, "-o", str(tmp_path / "out.h5mu")]) == 0
    mdata = gs.io.read(tmp_path / "out.h5mu")
    assert any("perturbation_2" in column for column in mdata.uns["glmeiv"]["params"]["design"])
    # Across the conditions, ten of the twenty targets seem to lower it.
    assert len(gs.get.effects(mdata, gene="BACH2", fdr=0.05)) <= 4
