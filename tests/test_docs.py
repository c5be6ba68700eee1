"""The examples run, and the reference is that of the code."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from cellranger import write_outs
from matplotlib import pyplot as plt

import glmeiv_sc as gs
from glmeiv_sc._statistics._status import Status

ROOT = Path(__file__).parents[1]


PUBLIC = {
    f"{module}.{name}": member
    for module in gs.__all__
    for name in getattr(gs, module).__all__
    if inspect.isfunction(member := getattr(getattr(gs, module), name))
}


@pytest.fixture(scope="module")
def fitted():
    mdata = gs.datasets.simulate_screen(n_cells=3000, n_genes=12, n_targets=4)
    gs.pp.assign_grnas(mdata)
    gs.tl.glmeiv(mdata, mdata.uns["pairs"], covariates=["batch"])
    return mdata


@pytest.mark.parametrize("name", PUBLIC)
def test_every_function_has_an_example_that_runs(name, fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, {"gs": gs, "np": np, "fitted": fitted.copy()}, name, None, 0
    )
    assert example.examples
    assert doctest.DocTestRunner().run(example).failed == 0
    plt.close("all")


def test_the_readmes_examples_run(low, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_outs(low, tmp_path / "run" / "outs", "mtx")
    low.uns["pairs"].to_excel("pairs.xlsx", index=False)
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    for example in examples:
        exec(example, {})
    assert len(examples[-1].splitlines()) <= 6
    assert (tmp_path / "volcano.png").stat().st_size > 10_000
    plt.close("all")


def test_every_status_is_documented():
    text = (ROOT / "docs" / "data.md").read_text("utf-8")
    assert not [status.label for status in Status if f"| `{status.label}` |" not in text]


def test_the_reference_pages_are_those_of_the_code():
    pages = runpy.run_path(str(ROOT / "docs" / "reference.py"))["pages"]()
    assert not [name for name, text in pages.items() if (ROOT / "docs" / name).read_text("utf-8") != text]
