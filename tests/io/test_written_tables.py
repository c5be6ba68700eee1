"""An export keeps all that its table holds."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest

import glmeiv_sc as gs


def test_the_matrix_of_effects_keeps_its_names_and_suits_older_readers(low, tmp_path):
    gs.tl.glmeiv(low, "all")
    gs.io.write_table(matrix := gs.get.effect_matrix(low).to_df(), tmp_path / "matrix.csv")
    assert pd.read_csv(tmp_path / "matrix.csv", index_col=0).index.tolist() == matrix.index.tolist()
    gs.io.write_effects(low, tmp_path / "matrix.h5ad")
    with h5py.File(tmp_path / "matrix.h5ad") as file:
        assert "raw" not in file


def test_a_workbook_makes_no_formula_or_link_of_a_name(tmp_path):
    from openpyxl import load_workbook

    names = ["{=1+1}", "=A1", "mailto:KLF1", "1e5"]
    gs.io.write_table(pd.DataFrame({"=gene": names}), tmp_path / "names.xlsx")
    cells = load_workbook(tmp_path / "names.xlsx").active["A"]
    assert [cell.value for cell in cells] == ["=gene", *names]
    assert {(cell.data_type, cell.hyperlink) for cell in cells} == {("s", None)}


READERS = {"csv": pd.read_csv, "tsv.gz": pd.read_table, "parquet": pd.read_parquet, "xlsx": pd.read_excel}


def exported(table, ending, folder):
    gs.io.write_table(table, path := folder / f"table.{ending}")
    return READERS[ending](path)


@pytest.mark.parametrize("ending", READERS)
@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (pd.DataFrame([[1, 2]], columns=["x", "x"]), {"x": [1], "x.1": [2]}),
        (pd.DataFrame([[1, 2]], columns=[7, "7"]), {"7": [1], "7.1": [2]}),
        (pd.DataFrame({"x": [1]}, pd.Index([3], name="lane")), {"lane": [3], "x": [1]}),
        (pd.DataFrame({"gene": ["A"]}, pd.Index(["B"], name="gene")), {"gene": ["B"], "gene.1": ["A"]}),
        (pd.DataFrame({"gene": ["A"]}, pd.Index(["A"], name="gene")), {"gene": ["A"]}),
        (pd.DataFrame({"x": []}, pd.Index([], name="gene")), {"gene": [], "x": []}),
        (pd.DataFrame({"x": [1, 2]}, [5, 9]), {"x": [1, 2]}),
        (pd.DataFrame({("z", "min"): [1], ("z", "max"): [2]}), {"z_min": [1], "z_max": [2]}),
        (pd.DataFrame({"x": pd.arrays.SparseArray([0.0, 0.5], fill_value=0.0)}), {"x": [0, 0.5]}),
    ],
)
def test_every_column_and_a_named_index_are_kept(table, expected, ending, tmp_path):
    assert exported(table, ending, tmp_path).to_dict("list") == expected


@pytest.mark.parametrize("ending", READERS)
def test_a_list_in_a_cell_keeps_all_its_items(ending, tmp_path):
    table = pd.DataFrame({"genes": [["A, B", "é"], []], "cells": [np.arange(2000), np.arange(1)], "mixed": [1, "a"]})
    back = exported(table, ending, tmp_path)
    as_list = list if ending == "parquet" else json.loads
    for name in ("genes", "cells"):
        assert list(map(as_list, back[name])) == list(map(list, table[name]))
    assert list(map(str, back["mixed"])) == ["1", "a"]
