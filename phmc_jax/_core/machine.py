"""How much memory, and how many cores, this process may use."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _settings(controller: str, old_name: str, name: str) -> Iterator[list[str]]:
    """A limit on the process's control groups and their ancestors, as Docker and Slurm set it."""
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for line in ["0::/", f"0:{controller}:/", *lines]:
        _, controllers, path = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            file = (
                _GROUPS / controller / folder / old_name if controllers else _GROUPS / folder / name
            )
            if file.exists() and (words := file.read_text().split()) and words[0].isdigit():
                yield words


def available_memory() -> int:
    """What the machine has free, or less if a control group or ``ulimit -v`` limits it."""
    process = psutil.Process()
    used = process.memory_info()
    limits = _settings("memory", "memory.limit_in_bytes", "memory.max")
    rooms = [psutil.virtual_memory().available, *(int(words[0]) - used.rss for words in limits)]
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        rooms.append(limit - used.vms)
    return min(rooms)


def core_count() -> int:
    """The cores that it may run on, or fewer if a control group rations their time."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = (
        math.ceil(int(quota) / int(period))
        for quota, period in _settings("cpu", "cpu.max", "cpu.max")
    )
    return min([allowed or 1, *quotas])
