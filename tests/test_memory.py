import subprocess
import sys

import pytest

from glmeiv_sc import _memory


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step\n", {"job/step/memory.max": "max\n", "job/memory.max": "5000000\n"}),
        ("0::/\n", {"memory.max": "5000000\n"}),
        ("5:cpu:/a\n4:memory:/slurm/job\n", {"memory/slurm/job/memory.limit_in_bytes": "5000000\n"}),
    ],
)
def test_a_containers_limit_counts(membership, limits, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "membership")
    assert _memory.memory_limit() == 5_000_000


def test_the_processs_limit_counts():
    script = (
        "import resource; from glmeiv_sc._memory import memory_limit; "
        "resource.setrlimit(resource.RLIMIT_AS, (500_000_000, 500_000_000)); print(memory_limit())"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
        == "500000000\n"
    )
