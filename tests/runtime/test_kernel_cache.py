"""Compiled kernels are cached where that is possible, and never outlive their source."""

import shutil
from pathlib import Path

from helpers import run_python

import glmeiv_sc as gs


def test_kernels_run_where_no_cache_folder_can_be_written(tmp_path):
    # A file stands in each folder's way, which stops even a user who may write anywhere.
    package = shutil.copytree(
        Path(gs.__file__).parent, tmp_path / "glmeiv_sc", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__" / "below")
    script = "import glmeiv_sc as gs; m = gs.datasets.simulate_screen(n_cells=200); gs.pp.assign_grnas(m, method='max')"
    result = run_python(script, PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR=blocked, XDG_CACHE_HOME=blocked, HOME=blocked)
    assert result.stderr.count("Set NUMBA_CACHE_DIR") == 1


def test_the_kernel_cache_follows_a_change_in_a_file_that_a_kernel_calls(tmp_path):
    package = shutil.copytree(
        Path(gs.__file__).parent, tmp_path / "glmeiv_sc", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "model" / "_inner.py").write_text("from .._jit import leaf\n@leaf\ndef inner(x):\n    return x + 1\n")
    outer = "from .._jit import kernel\nfrom ._inner import inner\n@kernel\ndef outer(x):\n    return inner(x)\n"
    (package / "model" / "_outer.py").write_text(outer)

    def run():
        script = "from glmeiv_sc.model._outer import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"
        return run_python(script, PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR=str(tmp_path / "cache")).stdout.split()

    assert (run(), run()) == (["2", "0"], ["2", "1"])
    (package / "model" / "_inner.py").write_text("from .._jit import leaf\n@leaf\ndef inner(x):\n    return x + 20\n")
    assert run() == ["21", "0"]
    with (package / "_statistics" / "_rules.py").open("a") as file:
        file.write("NOT_IMPORTED_BY_THAT_KERNEL = 1\n")
    assert run() == ["21", "1"]


def test_kernels_are_read_from_a_folder_that_cannot_be_written(tmp_path):
    script = "import glmeiv_sc as gs; m = gs.datasets.simulate_screen(n_cells=200); gs.pp.assign_grnas(m, method='max')"
    run_python(script, NUMBA_CACHE_DIR=str(tmp_path))
    # numba tries a folder by making a temporary file, which this stops even for a user who may write anywhere.
    refusing = "import tempfile\ndef refuse(*_, **__): raise OSError\ntempfile.TemporaryFile = refuse\n"
    result = run_python(refusing + script, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in result.stdout
    assert "NUMBA_CACHE_DIR" not in result.stderr
