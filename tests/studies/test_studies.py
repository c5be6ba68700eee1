import numpy as np
import pandas as pd
import pytest

import glmeiv_sc as gs
from glmeiv_sc.cli import main
from glmeiv_sc.studies._designs import STUDIES, simulate


@pytest.mark.parametrize(("study", "n_points"), [(1, 21), (2, 8), (3, 20), (4, 27), (5, 28), (6, 24)])
def test_every_study_runs(study, n_points):
    table = gs.studies.replicates(study, n_cells=3000, n_rep=1, methods=["glmeiv", "mixture", "thresholding"])
    assert len(table) == 3 * n_points
    easiest = table[(table["x"] == table["x"].max()) & (table["method"] == "glmeiv")]
    assert (np.abs(easiest["estimate"] - easiest["truth"]) < 5 * easiest["std_error"]).all()


def test_the_methods_rank_as_in_the_paper_and_failures_are_counted():
    summary = gs.studies.run(2, n_cells=3000, n_rep=6).set_index(["x", "method"])
    bias = summary["bias"].abs()[2.0]
    assert max(bias["glmeiv"], bias["accelerated_em"], bias["em"]) < 0.15 < bias["mixture"] < bias["thresholding"]
    assert summary["n_failed"][0.0].to_dict() == {
        "glmeiv": 0,
        "accelerated_em": 0,
        "em": 0,
        "mixture": 6,
        "thresholding": 6,
    }
    assert summary["n_rep"][0.0]["em"] == 2


def test_replicates_do_not_depend_on_threads_or_company():
    first = gs.studies.replicates(2, n_cells=1000, n_rep=2, methods=["accelerated_em"], n_jobs=1)
    second = gs.studies.replicates(2, n_cells=1000, n_rep=2, methods=["mixture", "accelerated_em"], n_jobs=2)
    np.testing.assert_array_equal(first["estimate"], second["estimate"][1::2])


def test_summary_by_hand():
    setting = {
        "study": 1,
        "panel": "p",
        "x_name": "x",
        "x": 1.0,
        "method": "em",
        "n_cells": 9,
        "truth": 1.0,
        "time": 2.0,
    }
    estimate = np.array([1.5, 3.5, np.nan])
    table = pd.DataFrame(
        {
            **setting,
            "estimate": estimate,
            "ci_low": estimate - 1,
            "ci_high": estimate + 1,
            "p_value": [0.1, 0.01, np.nan],
        }
    )
    expected = {
        "n_rep": 3,
        "n_failed": 1,
        "bias": 1.5,
        "bias_se": 1,
        "mse": 3.25,
        "coverage": 0.5,
        "width": 2,
        "rejection": 0.5,
    }
    assert gs.studies.summarise(table).iloc[0][list(expected)].to_dict() == expected


def test_misspecification_has_the_stated_size():
    data = simulate(STUDIES[5].points[0], 200_000, np.random.default_rng(0))
    expected = 25 * 0.25 / np.log(1.25) * 1.01
    np.testing.assert_allclose(
        [data.grna[data.covariates == k].mean() for k in (0, 1)], [expected, 0.8 * expected], rtol=0.005
    )


def test_command(tmp_path):
    table, figure = tmp_path / "study.csv", tmp_path / "study.png"
    assert main(["study", "2", "--n-cells", "600", "--n-rep", "2", "-o", str(table), "--figure", str(figure)]) == 0
    assert set(pd.read_csv(table)["method"]) == set(gs.studies.METHODS)
    assert figure.read_bytes().startswith(b"\x89PNG")
