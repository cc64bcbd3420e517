"""The cores and memory that this process may use: the machine's, or less in a container or a Slurm job."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import ceil
from pathlib import Path

import psutil

PROC, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
MEBIBYTE = 2**20


@cache
def cores() -> int:
    """Return the number of cores that this process may use, within any container's or Slurm job's limit."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_cpu_quotas(), *_env_numbers("SLURM_CPUS_PER_TASK")])


@cache
def memory() -> int:
    """Return the bytes of memory that this process may use, within any container's or Slurm job's limit."""
    limits = [psutil.virtual_memory().total]
    for group in _groups("memory"):
        limits += _file_numbers(group / "memory.max") + _file_numbers(group / "memory.limit_in_bytes")
    limits += [size * MEBIBYTE for size in _env_numbers("SLURM_MEM_PER_NODE")]
    job_cpus = max(_env_numbers("SLURM_CPUS_ON_NODE"), default=cores())
    return min(limits + [size * MEBIBYTE * job_cpus for size in _env_numbers("SLURM_MEM_PER_CPU")])


def _cpu_quotas() -> Iterator[int]:
    for group in _groups("cpu"):
        version_1 = _file_numbers(group / "cpu.cfs_quota_us") + _file_numbers(group / "cpu.cfs_period_us")
        for numbers in (_file_numbers(group / "cpu.max"), version_1):
            if len(numbers) == 2:  # otherwise the quota is "max" or -1
                yield ceil(numbers[0] / numbers[1])


def _groups(controller: str) -> list[Path]:
    """Return the process's cgroups (v1 and v2) and their ancestors, since any of them may set a limit."""
    groups = [CGROUPS, CGROUPS / controller]
    with suppress(OSError):
        for line in PROC.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                inner = Path(path.lstrip("/"))
                groups += [CGROUPS / controllers / part for part in (inner, *inner.parents)]
    return groups


def _file_numbers(path: Path) -> list[int]:
    try:
        return _positive(path.read_text())
    except OSError:
        return []


def _env_numbers(variable: str) -> list[int]:
    return _positive(os.environ.get(variable, ""))


def _positive(text: str) -> list[int]:
    return [int(word) for word in text.split() if word.isdigit() and int(word)]
