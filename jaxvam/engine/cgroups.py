"""The memory and cores that Linux's control groups allow, as set by containers and by Slurm.

psutil and `os` report the whole machine, and a fit that planned for that would be killed. The
files are those of the kernel's cgroup-v2.rst, cgroup-v1/memory.rst and sched-bwc.rst.
"""

import re
from collections.abc import Iterator
from pathlib import Path

MEMBERSHIP = Path("/proc/self/cgroup")
MOUNT = Path("/sys/fs/cgroup")


def headrooms(own_use: int) -> Iterator[int]:
    """Yield the bytes left under each limit. `own_use` stands in for a group's use, if unknown."""
    for group in _groups("memory"):
        statistics = dict(re.findall(r"(\w+) (\d+)", _read(group, "memory.stat")))
        # The kernel drops cached files before it kills. Version 1's totals include subgroups.
        cached = sum(
            int(statistics.get(f"total_{name}", statistics.get(name, 0)))
            for name in ("active_file", "inactive_file")
        )
        use = _read(group, "memory.current") or _read(group, "memory.usage_in_bytes")
        held = max(0, int(use) - cached) if use.isdigit() else own_use
        limits = [
            _read(group, "memory.max"),
            _read(group, "memory.high"),  # above this, a process is slowed to a crawl
            _read(group, "memory.limit_in_bytes"),
            statistics.get("hierarchical_memory_limit", ""),  # that of groups out of sight
        ]
        yield from (int(limit) - held for limit in limits if limit.isdigit())


def cpu_quotas() -> Iterator[float]:
    """Yield each quota of processor time, in cores."""
    for group in _groups("cpu"):
        version_1 = f"{_read(group, 'cpu.cfs_quota_us')} {_read(group, 'cpu.cfs_period_us')}"
        quota, _, period = (_read(group, "cpu.max") or version_1).partition(" ")
        if quota.isdigit() and period.isdigit():  # a group without a quota has "max" or -1
            yield int(quota) / int(period)


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of the process's groups for `controller`, and of all groups above them.

    In a container only the topmost may exist, and it is then the container's own.
    """
    for controllers, path in re.findall(r"^\d+:([^:]*):/(.*)$", _read(MEMBERSHIP), re.MULTILINE):
        is_version_2 = not controllers
        is_in_sight = ".." not in Path(path).parts
        if is_in_sight and (is_version_2 or controller in controllers.split(",")):
            mount = MOUNT if is_version_2 else MOUNT / controller
            yield from (mount / group for group in (Path(path), *Path(path).parents))


def _read(*path: Path | str) -> str:
    try:
        return Path(*path).read_text(errors="surrogateescape").strip()
    except OSError:
        return ""
