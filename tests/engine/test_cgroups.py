"""Memory limits, on made-up trees of control groups. Sizes are in bytes, and small."""

import functools

import pytest

from jaxvam.engine import cgroups, memory, threads

UNLIMITED = 9223372036854771712  # as version 1 writes it
V2 = "30 24 0:26 {root} {point} rw,nosuid shared:4 master:1 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "31 24 0:27 {root} {point} rw - cgroup cgroup rw,cpuacct,memory"
CPU = "32 24 0:28 {root} {point} rw - cgroup cgroup rw,cpu"


def v2(limit="max", use=0, high="max", **stat):
    return {"max": limit, "high": high, "current": use, "stat": stat}


def v1(limit=UNLIMITED, use=0, hierarchy=1, **stat):
    return {
        "limit_in_bytes": limit,
        "usage_in_bytes": use,
        "use_hierarchy": hierarchy,
        "stat": stat,
    }


def tree(folder, membership, mounts, groups):
    """`mounts` has each one's layout, root and folder."""
    (folder / "cgroup").write_text(membership + "\n")
    lines = ["24 1 8:1 / / rw - ext4 /dev/sda1 rw"] + [
        layout.format(root=root, point=str(folder / point).replace(" ", r"\040"))
        for layout, root, point in mounts
    ]
    (folder / "mountinfo").write_text("\n".join(lines) + "\n")
    for group, files in groups.items():
        (folder / group).mkdir(parents=True, exist_ok=True)
        for name, value in files.items():
            if name == "stat":
                value = "\n".join(f"{key} {size}" for key, size in value.items())
            (folder / group / f"memory.{name}").write_text(f"{value}\n")
    return folder


UNIFIED, LEGACY = [(V2, "/", "u")], [(V1, "/", "m")]
CASES = {
    "slurm limits the job, above the task": (
        "0::/slurm/job/step/task", UNIFIED,
        {"u/slurm/job": v2(1000, 300), "u/slurm/job/step/task": v2(use=100)}, 700,
    ),
    "others fill a looser limit above": (
        "0::/a/b", UNIFIED, {"u/a": v2(5000, 4800), "u/a/b": v2(1000, 100)}, 200,
    ),
    "a sibling's limit is not ours": ("0::/a", UNIFIED, {"u/a": v2(), "u/b": v2(10)}, None),
    "cached files give way, and tmpfs does not": (
        "0::/a", UNIFIED,
        {"u/a": v2(1000, 990, file=800, shmem=300, active_file=200, inactive_file=300)}, 510,
    ),
    "the throttle": ("0::/a", UNIFIED, {"u/a": v2(1000, 100, high=600)}, 500),
    "a container's own namespace": ("0::/", UNIFIED, {"u": v2(1000, 100)}, 900),
    "outside the namespace": ("0::/../b", UNIFIED, {"u": v2(1000), "b": v2(10)}, None),
    "odd names": ("0::/a:b c", [(V2, "/", "u v")], {"u v/a:b c": v2(1000, 100)}, 900),
    "no figure of use": ("0::/a", UNIFIED, {"u/a": {"max": 1000}}, 950),
    "version 1, nested": (
        "5:cpu:/x\n4:cpuacct,memory:/job/step\n0::/x", [*LEGACY, *UNIFIED, (CPU, "/", "c")],
        {
            "m": v1(), "m/job/step": v1(use=100), "c/job": v1(10),
            "m/job": v1(1000, 900, inactive_file=1, total_inactive_file=400, total_active_file=100),
        },
        600,
    ),
    "version 1, a mount of part of the tree": (
        "4:memory:/docker/id/sub", [(V1, "/docker/id", "m"), (V1, "/docker/i", "n")],
        {"m": v1(2000, 100), "m/sub": v1(1000, 100), "n": v1(10)}, 900,
    ),
    "version 1, a limit above the mount": (
        "4:memory:/pod/id", [(V1, "/pod/id", "m")],
        {"m": v1(use=100, hierarchical_memory_limit=1000)}, 900,
    ),
    "version 1, a parent that does not count its children": (
        "4:memory:/a/b", LEGACY, {"m/a": v1(10, hierarchy=0), "m/a/b": v1(1000, 100, 0)}, 900,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_the_tightest_limit_counts(tmp_path, name):
    *layout, expected = CASES[name]
    assert min(cgroups.headrooms(50, tree(tmp_path, *layout)), default=None) == expected


def test_a_system_without_control_groups(tmp_path):
    assert list(cgroups.headrooms(50, tmp_path)) == []


@pytest.mark.parametrize(("use", "expected"), [(300, 700), (1200, 0)])
def test_the_fit_is_held_to_it(tmp_path, monkeypatch, use, expected):
    process = tree(tmp_path, "0::/job/step", UNIFIED, {"u/job": v2(1000, use)})
    monkeypatch.setattr(memory, "headrooms", functools.partial(cgroups.headrooms, process=process))
    assert memory.available_memory() == expected


@pytest.mark.parametrize(
    ("membership", "mount", "files", "expected"),
    [
        ("0::/job", V2, {"job/cpu.max": "max 100000", "cpu.max": "150000 100000"}, [1.5]),
        (
            "3:cpu:/job",
            CPU,
            {"job/cpu.cfs_quota_us": "50000", "job/cpu.cfs_period_us": "100000"},
            [0.5],
        ),
        ("3:cpu:/job", CPU, {"job/cpu.cfs_quota_us": "-1", "job/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_cores_are_counted_within_a_quota(
    membership, mount, files, expected, tmp_path, monkeypatch
):
    tree(tmp_path, membership, [(mount, "/", "fs")], {"fs/job": {}})
    for name, text in files.items():
        (tmp_path / "fs" / name).write_text(text + "\n")
    assert list(cgroups.cpu_quotas(tmp_path)) == expected
    monkeypatch.setattr(threads, "cpu_quotas", functools.partial(cgroups.cpu_quotas, tmp_path))
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert threads.usable_cores() == (round(expected[0] + 0.5) if expected else 64)
