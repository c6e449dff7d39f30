"""The cores and memory that a container or a batch job leaves to this process."""

import contextlib
import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

# Those of Slurm, PBS, Grid Engine and LSF.
_CORE_VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "NSLOTS", "LSB_DJOB_NUMPROC")
# For versions 2 and 1 of control groups: the limit, the use, and the entries of memory.stat that can be given back.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("inactive_file", "active_file")),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
)


def _words_in(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except (OSError, ValueError):
        return []


def _groups(controller: str, root: str) -> Iterator[Path]:
    """The folders of this process's control group, and of all those above it."""
    for line in _words_in(Path(root, "proc/self/cgroup")) or ["0::/", f"1:{controller}:/"]:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            inner = Path(group.lstrip("/"))
            mount = Path(root, "sys/fs/cgroup", controller if controllers else "")
            yield from (mount / part for part in (inner, *inner.parents))


def _positive_variable(name: str) -> float:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() and int(value) else math.inf


@cache
def _cpu_quota(root: str) -> float:
    quota = math.inf
    for folder in _groups("cpu", root):
        pair = [word for name in ("max", "cfs_quota_us", "cfs_period_us") for word in _words_in(folder / f"cpu.{name}")]
        if len(pair) == 2 and all(word.isdecimal() and int(word) for word in pair):
            quota = min(quota, math.ceil(int(pair[0]) / int(pair[1])))
    return quota


def available_cores(root: str = "/") -> int:
    """How many cores this process may use."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(own, _cpu_quota(root), *map(_positive_variable, _CORE_VARIABLES)))


def memory_left(resident: int, virtual: int, root: str = "/") -> float:
    """How many more bytes the limits allow to a process of these sizes; ∞ if there are none."""
    cores = min(map(_positive_variable, _CORE_VARIABLES[:2]))
    megabytes = min(_positive_variable("SLURM_MEM_PER_NODE"), _positive_variable("SLURM_MEM_PER_CPU") * cores)
    left = [megabytes * 2**20 - resident]
    with contextlib.suppress(ImportError):  # Windows has no such module
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        left += [limit - virtual] * (limit != resource.RLIM_INFINITY)
    for folder in _groups("memory", root):
        words = _words_in(folder / "memory.stat")
        statistics = dict(zip(words[::2], words[1::2], strict=False))
        for limit_file, use_file, cached in _MEMORY_FILES:
            with contextlib.suppress(IndexError, ValueError):  # there is no such file, or it says "max"
                used = sum(map(int, _words_in(folder / use_file))) - sum(int(statistics.get(k, 0)) for k in cached)
                left.append(int(_words_in(folder / limit_file)[0]) - max(used, 0))
    return max(min(left), 0)
