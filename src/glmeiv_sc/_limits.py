"""How much memory, and how many cores, this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _group_settings(controller: str, *, v1_files: tuple[str, ...], v2_file: str) -> Iterator[list[int]]:
    """The numbers set for the process's control groups and their parents, as by Docker, Kubernetes and Slurm."""
    try:
        memberships = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        # Version 1 has a tree for each controller. Version 2 has one tree, and names no controller.
        if controllers and controller not in controllers.split(","):
            continue
        root = _CGROUPS / controller if controllers else _CGROUPS
        files = v1_files if controllers else (v2_file,)
        innermost = Path(group.lstrip("/"))
        for folder in (innermost, *innermost.parents):
            # A group without a limit has the word "max".
            with suppress(OSError, ValueError):
                yield [int(word) for file in files for word in (root / folder / file).read_text().split()]


def _process_limits() -> Iterator[float]:
    """What `ulimit` allows, in bytes. psutil reads these only on Linux and FreeBSD."""
    with suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            soft_limit, _ = resource.getrlimit(kind)
            if soft_limit != resource.RLIM_INFINITY:
                yield soft_limit


def _slurm(name: str) -> int:
    """A job's allowance, or 0 if it has none. Some clusters do not enforce it, and show a job the whole node."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdigit() else 0


def memory_limit() -> float:
    """In bytes: the least of the machine's memory and the limits on the process, its container and its Slurm job."""
    limits = [psutil.virtual_memory().total, *_process_limits()]
    for settings in _group_settings("memory", v1_files=("memory.limit_in_bytes",), v2_file="memory.max"):
        limits += settings
    job_megabytes = (_slurm("MEM_PER_NODE"), _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"))
    limits += [megabytes * 2**20 for megabytes in job_megabytes if megabytes]
    return min(limits)


def core_limit() -> int:
    """The number of cores to use. A container or a Slurm job may see all of a machine's, and be allowed only a few."""
    n_visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = _group_settings("cpu", v1_files=("cpu.cfs_quota_us", "cpu.cfs_period_us"), v2_file="cpu.max")
    of_groups = [math.ceil(quota / period) for quota, period in quotas if quota > 0]
    limits = (n_visible or 1, *of_groups, _slurm("CPUS_PER_TASK"), _slurm("CPUS_ON_NODE"))
    return min(limit for limit in limits if limit)
