"""A write that fails or is cut short leaves nothing behind."""

import errno
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

import glmeiv_sc as gs
from glmeiv_sc._runtime._files import replacing


def python(script, **options):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120, **options)


def test_the_next_write_removes_what_a_killed_one_left_and_spares_a_living_one(tmp_path):
    script = "import os, glmeiv_sc._runtime._files as f\n"
    script += "with f.replacing('a.csv') as d: d.touch(); os.kill(os.getpid(), 9)"
    assert python(script, cwd=tmp_path).returncode == -9
    assert len(list(tmp_path.iterdir())) == 1
    with replacing(tmp_path / "b.csv") as draft:
        draft.write_text("kept")
        gs.io.write_table(pd.DataFrame({"x": [1]}), tmp_path / "c.csv")
    assert sorted(own.name for own in tmp_path.iterdir()) == ["b.csv", "c.csv"]


def test_sigterm_cleans_up(low, tmp_path):
    gs.io.write(low, tmp_path / "screen.h5mu")
    script = """
import sys, time, pandas
from glmeiv_sc.cli import main
pandas.DataFrame.to_csv = lambda *_, **__: (print(flush=True), time.sleep(60))
sys.exit(main(["assign", "screen.h5mu", "--method", "max", "-o", "calls.csv"]))
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        job.send_signal(signal.SIGTERM)
    assert job.returncode == 143
    assert [own.name for own in tmp_path.iterdir()] == ["screen.h5mu"]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EACCES, None])
def test_only_a_full_disk_is_told_to_make_room(code, tmp_path):
    with pytest.raises(OSError, match="Could not write") as caught, replacing(tmp_path / "a"):
        raise OSError(code, "no") if code else OSError("no")
    assert ("room" in str(caught.value)) == (code == errno.ENOSPC)


def test_a_failed_upgrade_of_a_kernel_does_not_bring_the_old_one_back(tmp_path):
    def answer(value, most=-1):
        source = f"from glmeiv_sc._jit import kernel\n@kernel\ndef f(x):\n    return x + {value}\n"
        (tmp_path / "own.py").write_text(source)
        script = f"import resource as r, own; r.setrlimit(r.RLIMIT_FSIZE, ({most}, -1)); print(own.f(0))"
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels"), "PYTHONDONTWRITEBYTECODE": "1"}
        return int(python(script, cwd=tmp_path, env=variables).stdout)

    assert [answer(1), answer(2, 3000), answer(2)] == [1, 2, 2]
