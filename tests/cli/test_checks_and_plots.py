from typing import get_args

import pandas as pd
import pytest
from matplotlib import pyplot as plt

import glmeiv_sc as gs
from glmeiv_sc.cli import main
from glmeiv_sc.cli._plots import _Plot


@pytest.fixture(scope="module")
def screen(session_low, tmp_path_factory):
    mdata = session_low.copy()
    gs.pp.assign_grnas(mdata)
    gs.tl.glmeiv(mdata, "all")
    gs.tl.target_test(mdata)
    gs.tl.calibration_check(mdata)
    path = tmp_path_factory.mktemp("checks") / "screen.h5mu"
    gs.io.write(mdata, path)
    return str(path)


def test_the_tables_are_the_librarys(screen, tmp_path, capsys):
    mdata, output = gs.io.read(screen), str(tmp_path / "table.csv")
    assert main(["guide-qc", screen, "-o", output]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(output).iloc[:, 1:7], gs.get.guide_qc(mdata).iloc[:, 1:7])
    assert main(["calibration", screen, "-o", output]) == 0
    assert list(pd.read_csv(output)["z"].dropna()) == pytest.approx(
        gs.get.table(mdata, "calibration_check")["z"].dropna()
    )
    assert mdata.uns["calibration_check"]["summary"]["verdict"] in capsys.readouterr().out


@pytest.mark.parametrize("name", get_args(_Plot))
def test_each_plot_is_saved_at_its_size(screen, name, tmp_path):
    output = tmp_path / "plot.png"
    assert main(["plot", name, screen, "--size", "76.2", "50.8", "--font-size", "6", "-o", str(output)]) == 0
    assert plt.imread(output).shape[:2] == pytest.approx((600, 900), abs=1)


def test_a_flag_of_another_plot_is_refused(screen, tmp_path, capsys):
    assert main(["plot", "volcano", screen, "--grna", "nt_1", "-o", str(tmp_path / "plot.png")]) == 1
    assert "--grna has no meaning" in capsys.readouterr().err
