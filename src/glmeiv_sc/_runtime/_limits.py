"""How much memory, and how many cores, this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _group_settings(controller: str, old_names: tuple[str, ...], name: str) -> Iterator[list[int]]:
    """The numbers of the process's control groups and their parents, which Docker, Kubernetes and Slurm set."""
    lines = []
    with suppress(OSError):
        lines = _MEMBERSHIP.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and controller not in controllers.split(","):
            continue
        root, names = (_CGROUPS / controller, old_names) if controllers else (_CGROUPS, (name,))
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            # A group without a limit has the word "max".
            with suppress(OSError, ValueError):
                yield [int(word) for file in names for word in (root / folder / file).read_text().split()]


def _process_limits() -> Iterator[float]:
    with suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit


def _slurm(name: str) -> list[int]:
    """A job's allowance, if it has one. Some clusters do not enforce it, and show a job the whole node."""
    value = os.environ.get(f"SLURM_{name}", "")
    return [int(value)] if value.isdigit() and int(value) else []


def memory_limit() -> float:
    """In bytes: the least of the machine's memory and the limits on the process and its container."""
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 16e9
    of_groups = [own[0] for own in _group_settings("memory", ("memory.limit_in_bytes",), "memory.max")]
    of_job = [*_slurm("MEM_PER_NODE"), *(size * n for size in _slurm("MEM_PER_CPU") for n in _slurm("CPUS_ON_NODE"))]
    return min([machine, *of_groups, *_process_limits(), *(megabytes * 2**20 for megabytes in of_job)])


def core_limit() -> int:
    """A container or a Slurm job may see all of a machine's cores, and be allowed only a few."""
    cores = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    quotas = _group_settings("cpu", ("cpu.cfs_quota_us", "cpu.cfs_period_us"), "cpu.max")
    cores += [-(-quota // period) for quota, period in quotas if quota > 0]
    return max(min([*cores, *_slurm("CPUS_PER_TASK"), *_slurm("CPUS_ON_NODE")]), 1)
