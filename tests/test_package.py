"""The promises that hold between releases, and the package's manners."""

import doctest
import inspect
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cellranger import write_outs
from helpers import only_read
from matplotlib import pyplot as plt

import glmeiv_sc as gs
from glmeiv_sc._options import OPTIONS
from glmeiv_sc._statistics._status import Status
from glmeiv_sc.cli import main
from glmeiv_sc.cli._parser import build_parser

DATA, ROOT = Path(__file__).with_name("data"), Path(__file__).parents[1]
PUBLIC = {
    f"{module}.{name}": member
    for module in gs.__all__
    for name in getattr(gs, module).__all__
    if inspect.isfunction(member := getattr(getattr(gs, module), name))
}


def interface():
    """Every function's parameters and every command's flags. To record additions, save this as interface.json."""
    found = {
        name: [
            f"{'*' * (p.kind >= p.KEYWORD_ONLY)}{p.name}={'' if p.default is p.empty else repr(p.default)}"
            for p in inspect.signature(f).parameters.values()
        ]
        for name, f in PUBLIC.items()
    }
    commands = build_parser()._subparsers._group_actions[0].choices
    return found | {
        name: [f"*{flag}=None" for flag in parser._option_string_actions] for name, parser in commands.items()
    }


def test_released_signatures_still_hold():
    now = interface()
    for name, released in json.loads((DATA / "interface.json").read_text()).items():
        positional = [parameter for parameter in released if not parameter.startswith("*")]
        assert now[name][: len(positional)] == positional, name
        assert set(released) <= set(now[name]), name
        assert not [parameter for parameter in set(now[name]) - set(released) if parameter.endswith("=")], name


@pytest.mark.parametrize("backed", [False, True])
def test_a_screen_of_schema_1_opens_whole(backed):
    mdata = gs.io.read(DATA / "schema_1" / "screen.h5mu", backed=backed)
    recorded = json.loads((DATA / "schema_1" / "values.json").read_text())
    for key, (column, values) in recorded.items():
        np.testing.assert_allclose(gs.get.table(mdata, key)[column], values)
    assert len(gs.get.assignments(mdata)) == mdata["grna"].obs["n_guides"].sum() > 0
    assert gs.get.coefficients(mdata).query("term == 'gene:effect'")["estimate"].tolist() == pytest.approx(
        recorded["glmeiv"][1]
    )
    stored = gs.get.posterior(mdata, "gene_0", "target_0")
    del mdata.obsm["glmeiv_posterior"]
    np.testing.assert_allclose(gs.get.posterior(mdata, "gene_0", "target_0"), stored, atol=0.01)
    medians = gs.get.rec(mdata).query("method == 'glmeiv'").groupby("level")["rec"].median()
    np.testing.assert_allclose(gs.pl.rec(mdata).lines[0].get_ydata(), medians)
    points = gs.pl.background_diagnostic(mdata).collections[0].get_offsets()
    np.testing.assert_allclose(points[:, 0], gs.get.table(mdata, "background_diagnostic")["sensitivity"])
    assert (
        f"{mdata.uns['calibration_check']['summary']['coverage']:.1%}" in gs.pl.calibration(mdata).texts[0].get_text()
    )
    assert sum(int(text.get_text().replace(",", "")) for text in gs.pl.confusion_matrix(mdata).texts) == np.prod(
        mdata["grna"].shape
    )
    plt.close("all")


def test_shards_of_schema_1_are_still_read(tmp_path):
    folder = shutil.copytree(DATA / "schema_1", tmp_path / "old")
    expected = json.loads((folder / "values.json").read_text())["glmeiv"][1]
    merged = str(tmp_path / "merged.h5mu")
    assert main(["merge", str(folder / "shard.h5"), "--screen", str(folder / "screen.h5mu"), "-o", merged]) == 0
    mdata = gs.io.read(merged)
    np.testing.assert_allclose(gs.get.effects(mdata)["estimate"], expected)


@pytest.mark.parametrize("backed", [False, True])
def test_a_screen_of_schema_2_opens_whole(backed):
    mdata = gs.io.read(DATA / "schema_2" / "screen.h5mu", backed=backed)
    recorded = json.loads((DATA / "schema_2" / "values.json").read_text())
    for key, columns in recorded.items():
        for column, values in columns.items():
            np.testing.assert_allclose(gs.get.effects(mdata, key)[column], values)
    np.testing.assert_allclose(gs.get.effect_matrix(mdata, "all").X.ravel(), recorded["all"]["estimate"])
    assert list(gs.get.targets(mdata, "all")["own_gene"]) == ["gene_0", "gene_1", "gene_2"]
    assert len(gs.get.assignments(mdata)) == mdata["grna"].obs["n_guides"].sum() > 0
    assert not mdata.uns["calibration_check"]["control_guides"]["suspect"].any()
    posteriors = [gs.get.posterior(mdata, "gene_0", "target_0", key=key) for key in ("glmeiv", "all")]
    np.testing.assert_allclose(*posteriors, atol=0.05)


def test_shards_of_schema_2_are_still_read(tmp_path):
    folder = shutil.copytree(DATA / "schema_2", tmp_path / "old")
    expected = json.loads((folder / "values.json").read_text())["all"]["estimate"]
    shards, merged = map(str, folder.glob("shard-*.h5")), str(tmp_path / "merged.h5mu")
    assert main(["merge", *shards, "--screen", str(folder / "screen.h5mu"), "-o", merged]) == 0
    mdata = gs.io.read(merged)
    np.testing.assert_allclose(gs.get.effects(mdata)["estimate"], expected)


def test_a_screen_and_shards_of_schema_3_open_whole(tmp_path):
    folder = shutil.copytree(DATA / "schema_3", tmp_path / "old")
    mdata, recorded = gs.io.read(folder / "screen.h5mu"), json.loads((folder / "values.json").read_text())
    np.testing.assert_allclose(gs.get.guide_efficacy(mdata)["efficacy"].dropna(), recorded["efficacy"])
    np.testing.assert_allclose(gs.get.effects(mdata)["estimate"], recorded["glmeiv"]["estimate"])
    assert set(gs.get.effects(mdata)["effect_in"]) == {"responders"}
    n_responding = gs.get.table(mdata, "responders").set_index("target")["n_responding"]["target_0"]
    assert f"Responding ({n_responding})" in gs.pl.responders(mdata, "target_0").get_legend_handles_labels()[1]
    plt.close("all")
    assert main(["merge", *map(str, folder.glob("shard-*.h5")), "-o", str(tmp_path / "all.parquet")]) == 0
    for table in (gs.get.effects(mdata, "all"), pd.read_parquet(tmp_path / "all.parquet")):
        assert [*table["group"][[0, 16]], table["gene_symbol"][1]] == ["batch_1", "batch_2", "S1"]
        for column, values in recorded["all"].items():
            np.testing.assert_allclose(table[column], values)


@pytest.mark.parametrize("schema", [1, 2, 3, 4])
def test_a_checkpoint_of_an_earlier_estimator_is_left_alone_and_the_call_starts_afresh(schema, tmp_path, caplog):
    folder = shutil.copytree(DATA / f"schema_{schema}", tmp_path / "old")
    mdata, checkpoint = gs.io.read(folder / "screen.h5mu"), folder / "checkpoint"
    before = {path: path.read_bytes() for path in checkpoint.iterdir()}
    gs.tl.glmeiv(mdata, "all", key_added="fresh")
    gs.tl.glmeiv(mdata, "all", checkpoint=checkpoint)
    assert "from an earlier estimator" in caplog.text
    with only_read(checkpoint):
        gs.tl.glmeiv(mdata, "all", checkpoint=checkpoint)
    pd.testing.assert_frame_equal(gs.get.effects(mdata), gs.get.effects(mdata, "fresh"), check_exact=True)
    assert {path: path.read_bytes() for path in checkpoint.iterdir() if path.is_file()} == before


def test_shards_of_two_estimators_are_not_merged(tmp_path, capsys):
    folder = shutil.copytree(DATA / "schema_2", tmp_path / "old")
    shards = [str(folder / f"shard-{k}.h5") for k in (1, 2)]
    fit = ["fit", str(folder / "screen.h5mu"), "--pairs", "all", "--covariates", "batch", "--shard"]
    merge = ["merge", *shards, "-o", str(tmp_path / "all.csv")]
    assert main([*fit, "2/2", "-o", shards[1]]) == 0
    assert main(merge) != 0
    assert f"earlier estimator than the others: {shards[0]!r}" in capsys.readouterr().err
    assert main([*fit, "1/2", "-o", shards[0]]) == main(merge) == 0


@pytest.mark.parametrize(("schema", "key"), [(1, "glmeiv"), (2, "glmeiv"), (2, "all"), (3, "all"), (4, "all")])
def test_what_earlier_results_did_not_store_is_still_computed(schema, key, tmp_path, caplog):
    mdata = gs.io.read(DATA / f"schema_{schema}" / "screen.h5mu")
    table = gs.get.effects(mdata, key)
    assert ("Fit it again" in caplog.text) == (schema > 1)
    gene, target = table.dropna(subset="estimate")[["gene", "target"]].iloc[0]
    mdata.obsm.pop(f"{key}_posterior", None)
    own = table[(table["gene"] == gene) & (table["target"] == target)]
    assert gs.get.posterior(mdata, gene, target, key=key).sum() == pytest.approx(own["n_perturbed"].sum(), rel=0.02)
    effects = gs.get.coefficients(mdata, key).query("term == 'gene:effect'")
    np.testing.assert_allclose(np.sort(effects["estimate"]), np.sort(table["estimate"]), rtol=1e-6)
    gs.report.write(mdata, tmp_path / "report.html", key=key)
    page = (tmp_path / "report.html").read_text()
    assert ("Fit it again" in page, "no longer fits" in page) == (schema > 1, False)


def test_a_screen_and_shards_of_schema_4_open_whole(tmp_path):
    folder = shutil.copytree(DATA / "schema_4", tmp_path / "old")
    mdata, recorded = gs.io.read(folder / "screen.h5mu"), json.loads((folder / "values.json").read_text())
    np.testing.assert_allclose(gs.get.effects(mdata)["estimate"], recorded["glmeiv"]["estimate"])
    assert "gene:log(depth)" in set(gs.get.coefficients(mdata)["term"])
    assert main(["merge", *map(str, folder.glob("shard-*.h5")), "-o", str(tmp_path / "all.parquet")]) == 0
    for table in (gs.get.effects(mdata, "all"), pd.read_parquet(tmp_path / "all.parquet")):
        assert "uninformative" in set(table["status"])
        for column, values in recorded["all"].items():
            np.testing.assert_allclose(table[column], np.array(values, float))


def test_a_screen_and_shards_of_schema_5_open_whole(tmp_path):
    folder = DATA / "schema_5"
    mdata = gs.io.read(folder / "screen.h5mu")
    assert mdata.uns["glmeiv"]["matrices"]["estimate"].ndim == 1
    assert main(["merge", *map(str, folder.glob("shard-*.h5")), "-o", str(tmp_path / "all.parquet")]) == 0
    for table in (gs.get.effects(mdata), pd.read_parquet(tmp_path / "all.parquet")):
        for column, values in json.loads((folder / "values.json").read_text()).items():
            np.testing.assert_allclose(table[column], np.array(values, float))


def test_a_screen_and_shards_of_schema_6_open_whole(tmp_path, caplog):
    folder = DATA / "schema_6"
    mdata = gs.io.read(folder / "screen.h5mu")
    recorded = json.loads((folder / "values.json").read_text())
    assert main(["merge", *map(str, folder.glob("shard-*.h5")), "-o", str(tmp_path / "all.parquet")]) == 0
    tables = [(key, gs.get.effects(mdata, key)) for key in recorded]
    for key, table in [*tables, ("all", pd.read_parquet(tmp_path / "all.parquet"))]:
        for column, values in recorded[key].items():
            np.testing.assert_allclose(table[column], values, rtol=1e-6)
    assert list(mdata.uns["all"]["control_check"]["set_aside"]) == ["g9"]
    gs.tl.target_test(mdata, key="all")
    assert "stale" not in caplog.text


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


def _python(script, **environment):
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command, capture_output=True, text=True, env=os.environ | environment, timeout=300, check=True
    )


def test_import_is_light_and_changes_nothing_global():
    script = """
import logging, os, sys, warnings
import glmeiv_sc as gs
assert not {"numba", "numpy", "pandas", "matplotlib"} & set(sys.modules)
import matplotlib.pyplot, mudata, numba, numpy, pooch, scipy.io, scipy.optimize, scipy.stats, threadpoolctl, tqdm
def state():
    log = logging.getLogger("glmeiv_sc")
    logs = logging.root.handlers[:], log.handlers[:], log.level
    return dict(os.environ), list(warnings.filters), logs, numpy.geterr(), dict(matplotlib.rcParams)
before = state()
[getattr(gs, name) for name in gs.__all__]
assert state() == before
print(sorted({"scanpy", "statsmodels", "distributed", "formulaic"} & set(sys.modules)))
"""
    assert _python(script).stdout.strip() == "[]"


def test_kernels_run_where_no_cache_folder_can_be_written(tmp_path):
    # A file stands in each folder's way, which stops even a user who may write anywhere.
    package = shutil.copytree(
        Path(gs.__file__).parent, tmp_path / "glmeiv_sc", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__" / "below")
    script = "import glmeiv_sc as gs; m = gs.datasets.simulate_screen(n_cells=200); gs.pp.assign_grnas(m, method='max')"
    result = _python(script, PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR=blocked, XDG_CACHE_HOME=blocked, HOME=blocked)
    assert result.stderr.count("Set NUMBA_CACHE_DIR") == 1


def test_the_kernel_cache_follows_a_change_in_a_file_that_a_kernel_calls(tmp_path):
    package = shutil.copytree(
        Path(gs.__file__).parent, tmp_path / "glmeiv_sc", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "model" / "_inner.py").write_text(
        "from .._runtime._jit import leaf\n@leaf\ndef inner(x):\n    return x + 1\n"
    )
    outer = (
        "from .._runtime._jit import kernel\nfrom ._inner import inner\n@kernel\ndef outer(x):\n    return inner(x)\n"
    )
    (package / "model" / "_outer.py").write_text(outer)

    def run():
        script = "from glmeiv_sc.model._outer import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"
        return _python(script, PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR=str(tmp_path / "cache")).stdout.split()

    assert (run(), run()) == (["2", "0"], ["2", "1"])
    (package / "model" / "_inner.py").write_text(
        "from .._runtime._jit import leaf\n@leaf\ndef inner(x):\n    return x + 20\n"
    )
    assert run() == ["21", "0"]
    with (package / "_statistics" / "_rules.py").open("a") as file:
        file.write("NOT_IMPORTED_BY_THAT_KERNEL = 1\n")
    assert run() == ["21", "1"]


def test_an_option_is_a_keyword_a_line_of_the_docstring_and_a_flag():
    flags = build_parser()._subparsers._group_actions[0].choices["fit"]._option_string_actions
    for name, option in OPTIONS.items():
        assert inspect.signature(gs.tl.glmeiv).parameters[name].default == option.default
        assert f"\n{name}\n" in gs.tl.glmeiv.__doc__
        assert f"--{name.replace('_', '-')}" in flags
    with pytest.raises(TypeError, match="Unknown option 'grna_family'"):
        gs.tl.assigned_regression(gs.datasets.simulate_screen(n_cells=200), "all", grna_family="nb")


def test_kernels_are_read_from_a_folder_that_cannot_be_written(tmp_path):
    script = "import glmeiv_sc as gs; m = gs.datasets.simulate_screen(n_cells=200); gs.pp.assign_grnas(m, method='max')"
    _python(script, NUMBA_CACHE_DIR=str(tmp_path))
    # numba tries a folder by making a temporary file, which this stops even for a user who may write anywhere.
    refusing = "import tempfile\ndef refuse(*_, **__): raise OSError\ntempfile.TemporaryFile = refuse\n"
    result = _python(refusing + script, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in result.stdout
    assert "NUMBA_CACHE_DIR" not in result.stderr


def test_stored_designs_and_findings_open_whole(caplog):
    mdata = gs.io.read(DATA / "schema_5" / "findings.h5mu")
    for call, values in json.loads((DATA / "schema_5" / "findings.json").read_text()).items():
        reader, key, column = call.split()
        np.testing.assert_allclose(getattr(gs.get, reader)(mdata, key)[column], np.array(values, float), err_msg=call)
    assert "stale" not in caplog.text


def test_the_reference_pages_are_those_of_the_code():
    pages = runpy.run_path(str(ROOT / "docs" / "reference.py"))["pages"]()
    assert not [name for name, text in pages.items() if (ROOT / "docs" / name).read_text("utf-8") != text]
