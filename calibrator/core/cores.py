"""How many cores this process may use. A container or a batch system often grants fewer than it can see."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that the process may run on, or its CPU quota if that is less."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for folder in _control_groups(root):
        with suppress(OSError, ValueError, ZeroDivisionError):
            cores = min(cores, _quota(folder) or cores)
    return cores


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders of this process's control groups and of their parents, any of which may set a quota."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        # Version 2 has one tree with no name, and version 1 has a tree for each set of controllers.
        if controllers and "cpu" not in controllers.split(","):
            continue
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            yield root / "sys/fs/cgroup" / controllers / folder


def _quota(folder: Path) -> int | None:
    """The quota of one control group in whole cores, or None if it has none."""
    if (folder / "cpu.max").exists():
        quota, period = (folder / "cpu.max").read_text().split()
    else:
        quota = (folder / "cpu.cfs_quota_us").read_text()
        period = (folder / "cpu.cfs_period_us").read_text()
    if quota == "max" or int(quota) <= 0:
        return None
    return math.ceil(int(quota) / int(period))
