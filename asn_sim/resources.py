"""What this process may use: the cores and memory of its allocation, and a folder for caches."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def available_cores(tasks: int = 1) -> int:
    """The least that the CPU affinity, the cgroup and SLURM allow one of so many tasks here."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for folder in _cgroups("cpu"):
        quota = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    shared = [count // tasks for count in _variable("SLURM_CPUS_ON_NODE")]
    limits += _variable("SLURM_CPUS_PER_TASK") or shared
    return max(1, min(limits))


def available_memory(tasks: int = 1) -> int:
    """The least, in bytes, that the machine, the cgroup and SLURM allow one of so many tasks."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for folder in _cgroups("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    limits += [size << 20 for size in _variable("SLURM_MEM_PER_NODE")]
    own = [available_cores(tasks) * size << 20 for size in _variable("SLURM_MEM_PER_CPU")]
    return min([min(limits) // tasks, *own])


def cache_folder() -> Path:
    """`ASN_SIM_CACHE`, or else asn-sim's folder in the user's cache. Without a home, it raises."""
    if chosen := os.environ.get("ASN_SIM_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "asn-sim"


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup and those above it, in the layouts of versions 1 and 2."""
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (CGROUPS / controllers / part for part in (group, *group.parents))


def _numbers(file: Path) -> list[int]:
    """The positive whole numbers in a file. "max" and -1, which mean no limit, are left out."""
    try:
        return [int(word) for word in file.read_text().split() if word.isdigit() and int(word)]
    except OSError:
        return []


def _variable(name: str) -> list[int]:
    value = os.environ.get(name, "")
    return [int(value)] if value.isdigit() and int(value) else []
