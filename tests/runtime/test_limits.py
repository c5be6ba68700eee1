import subprocess
import sys

import pytest

from glmeiv_sc import _limits


def _pretend(membership, limits, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_limits, "_MEMBERSHIP", tmp_path / "membership")


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step\n", {"job/step/memory.max": "max\n", "job/memory.max": "5000000\n"}),
        ("0::/\n", {"memory.max": "5000000\n"}),
        ("5:cpu:/a\n4:memory:/slurm/job\n", {"memory/slurm/job/memory.limit_in_bytes": "5000000\n"}),
    ],
)
def test_a_containers_limit_counts(membership, limits, tmp_path, monkeypatch):
    _pretend(membership, limits, tmp_path, monkeypatch)
    assert _limits.memory_limit() == 5_000_000


def test_the_processs_limit_counts():
    script = (
        "import resource; from glmeiv_sc._limits import memory_limit; "
        "resource.setrlimit(resource.RLIMIT_AS, (500_000_000, 500_000_000)); print(memory_limit())"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
        == "500000000\n"
    )


@pytest.mark.parametrize(
    ("membership", "limits", "cores"),
    [
        ("0::/\n", {"cpu.max": "max 100000\n"}, 8),
        ("0::/a\n", {"a/cpu.max": "250000 100000\n"}, 3),
        ("3:cpu,cpuacct:/\n", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 8),
        ("3:cpu,cpuacct:/\n", {"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 4),
    ],
)
def test_threads_follow_a_container_and_a_slurm_job(membership, limits, cores, tmp_path, monkeypatch):
    _pretend(membership, limits, tmp_path, monkeypatch)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert _limits.core_limit() == cores
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    assert _limits.core_limit() == 2
