"""The memory and cores left under Linux's control groups, by which containers and Slurm set limits.

It follows the kernel's cgroup-v2.rst, cgroup-v1/memory.rst and sched-bwc.rst, and proc(5).
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# By the type of file system: the files of the limits and of the use, and memory.stat's prefix for
# figures that include the groups below. Above memory.high a process is throttled to a crawl.
FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", ""),
    "cgroup": (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
}


def headrooms(own_use: int, process: Path = Path("/proc/self")) -> Iterator[int]:
    """Bytes left under each limit on the process. `own_use` stands in for a group's, if unknown."""
    for kind, folder in _groups(process, "memory"):
        limit_files, use_file, prefix = FILES[kind]
        stat = dict(re.findall(r"^(\w+) (\d+)$", _read(folder / "memory.stat"), re.MULTILINE))
        # Version 1 also gives the least limit above, even of groups that are not mounted.
        limits = [_read(folder / name) for name in limit_files]
        limits.append(stat.get("hierarchical_memory_limit", ""))
        # The kernel drops cached files before it kills. These two leave out tmpfs, which stays.
        cache = sum(int(stat.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
        use = _read(folder / use_file)
        held = max(0, int(use) - cache) if use.isdigit() else own_use
        yield from (int(limit) - held for limit in limits if limit.isdigit())


def cpu_quotas(process: Path = Path("/proc/self")) -> Iterator[float]:
    """In cores. A group without one writes "max" or -1."""
    for _, folder in _groups(process, "cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if found := re.fullmatch(
            r"([1-9]\d*) +([1-9]\d*)", " ".join(_read(folder / n) for n in names).strip()
        ):
            yield int(found[1]) / int(found[2])


def _groups(process: Path, controller: str) -> Iterator[tuple[str, Path]]:
    """The process's groups, and each ancestor that is mounted and counts what is below."""
    paths = {}
    for controllers, path in re.findall(r"^\d+:([^:]*):(.*)$", _read(process / "cgroup"), re.M):
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, point, kind, options in re.findall(mounts, _read(process / "mountinfo"), re.M):
        if kind not in paths or (kind == "cgroup" and controller not in options.split(",")):
            continue
        # A mount may show only a part of the tree, which need not hold this process.
        if not paths[kind].is_relative_to(_unescaped(root)):
            continue
        below = paths[kind].relative_to(_unescaped(root))
        if ".." in below.parts:
            continue
        for group in (below, *below.parents):
            folder = Path(_unescaped(point), group)
            if group != below and _read(folder / f"{controller}.use_hierarchy") == "0":
                break
            yield kind, folder


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""
