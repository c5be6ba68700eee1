"""Findings on their way out: workbooks, brief tables, cells' labels and the command line."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from mudata import MuData
from openpyxl import load_workbook

import glmeiv_sc as gs
from glmeiv_sc.cli import main


def test_a_workbook_keeps_names_as_text(tmp_path):
    table = pd.DataFrame({"gene": ["SEPT7", "=1+1", "007", None], "low": [0.5, -np.inf, np.nan, 2], "n": range(4)})
    gs.io.write_table(table, tmp_path / "table.xlsx")
    rows = list(load_workbook(tmp_path / "table.xlsx").active.iter_rows(min_row=2))
    assert [[cell.value for cell in row] for row in rows] == [
        ["SEPT7", 0.5, 0],
        ["=1+1", "-inf", 1],
        ["007", None, 2],
        [None, 2, 3],
    ]
    assert {(row[0].data_type, row[0].number_format) for row in rows[:3]} == {("s", "@")}
    with pytest.raises(ValueError, match="A sheet holds"):
        gs.io.write_table(pd.DataFrame({"x": np.zeros(1_048_576)}), tmp_path / "large.xlsx")
    assert not (tmp_path / "large.xlsx").exists()


def test_the_brief_table_and_the_profiles(screen):
    brief, full = (gs.get.effects(screen, fdr=0.05, brief=own) for own in (True, False))
    np.testing.assert_allclose(
        brief["mean_expression"],
        np.ravel(screen["rna"][:, brief["gene"].unique()].to_df().mean()[brief["gene"]]),
        rtol=1e-4,
    )
    np.testing.assert_allclose(2 ** brief["log2_fold_change_low"], full["fold_change_low"])
    np.testing.assert_allclose(full["n_perturbed"] + brief["n_controls"], full["n_cells"], atol=0.51)
    screen["rna"].X = screen["rna"].X.multiply(np.arange(120) > 0).tocsr()
    gs.tl.glmeiv(screen, "all", min_cells=195)
    profiles, matrix = gs.get.profiles(screen), gs.get.effect_matrix(screen).to_df("z")
    pd.testing.assert_frame_equal(profiles, matrix.dropna(how="all").dropna(how="all", axis=1).fillna(0))
    assert 5 < len(profiles) < 20


def test_the_cells_target_is_beside_the_genes_and_a_users_own_column_is_kept(screen):
    mdata = MuData({"rna": screen["rna"][::-1][5:].copy(), "grna": screen["grna"].copy()})
    for threshold in (3, 30):
        gs.pp.assign_grnas(mdata, method="threshold", threshold=threshold)
        expected = mdata["grna"].obs["assigned_target"][mdata["rna"].obs_names]
        pd.testing.assert_series_equal(mdata["rna"].obs["assigned_target"], expected)
    mdata["rna"].obs["assigned_target"] = "mine"
    gs.pp.assign_grnas(mdata, method="max")
    assert set(mdata["rna"].obs["assigned_target"]) == {"mine"}


def test_the_commands_give_what_python_does(screen, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gs.io.write(screen, "in.h5mu")
    pd.DataFrame({"Gene set": "cut", "Gene": ["G10", "G11"]}).to_excel("sets.xlsx", index=False)
    for command in (
        "qc in.h5mu --max-p-mito off --depth-quantiles 0 0.9 --grna-depth-quantiles off --min-mean 4.8 "
        "--keep-genes targets -o qc.h5mu",
        "fit in.h5mu --pairs all --covariates lane --shrink --brief --fdr 0.05 -o hits.xlsx -o fit.h5mu",
        "targets fit.h5mu -o targets.csv --similarity alike.csv",
        "agreement fit.h5mu -o agreement.csv",
        "phenotypes fit.h5mu --sets sets.xlsx -o sets.csv",
        "power fit.h5mu --fold-change 0.7 --n-cells 40 --fdr 0.1 -o power.csv",
        "pseudobulk in.h5mu --by lane --target T0 -o sums.h5ad -o sums.csv",
    ):
        assert main(command.split()) == 0, command
    gs.tl.shrink(screen)
    gs.tl.target_test(screen)
    gs.tl.target_similarity(screen)
    gs.tl.guide_agreement(screen)
    gs.tl.phenotypes(screen, {"cut": ["G10", "G11"]})
    gs.tl.power(screen, fold_change=0.7, n_cells=40, fdr=0.1)
    for table, expected, column in (
        (pd.read_excel("hits.xlsx"), gs.get.effects(screen, fdr=0.05, brief=True), "shrunk_log2_fold_change"),
        (pd.read_csv("targets.csv"), gs.get.targets(screen), "impact_p_value"),
        (pd.read_csv("alike.csv"), gs.get.target_similarity(screen), "T0"),
        (pd.read_csv("agreement.csv"), gs.get.guide_agreement(screen), "n_agreeing"),
        (pd.read_csv("sets.csv"), gs.get.phenotypes(screen), "z"),
        (pd.read_csv("power.csv"), gs.get.power(screen), "power"),
        (pd.read_csv("sums.csv", index_col=0).T, gs.get.pseudobulk(screen, "lane", target="T0").to_df(), "G10"),
    ):
        np.testing.assert_allclose(table[column], expected[column], rtol=1e-4)
    assert ad.read_h5ad("sums.h5ad").shape == (4, 120)
    gs.pp.qc(
        screen, max_p_mito=None, depth_quantiles=(0, 0.9), grna_depth_quantiles=None, min_mean=4.8, keep_genes="targets"
    )
    assert gs.io.read("qc.h5mu")["rna"].shape == screen["rna"].shape < (4400, 0)
