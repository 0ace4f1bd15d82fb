"""Memory limits, on made-up trees of control groups. Sizes are in bytes, and small."""

import pytest

from jaxvam.engine import cgroups, memory, threads

UNLIMITED = 9223372036854771712  # as version 1 writes it


def v2(limit="max", use=0, high="max", **stat):
    return {"max": limit, "high": high, "current": use, "stat": stat}


def v1(limit=UNLIMITED, use=0, **stat):
    return {"limit_in_bytes": limit, "usage_in_bytes": use, "stat": stat}


@pytest.fixture
def tree(tmp_path, monkeypatch):
    """Gives a function that makes the process a member of groups with the given files."""
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path / "fs")

    def tree(membership, groups, controller="memory"):
        cgroups.MEMBERSHIP.write_text(membership + "\n")
        for group, files in groups.items():
            (cgroups.MOUNT / group).mkdir(parents=True, exist_ok=True)
            for name, value in files.items():
                if name == "stat":
                    value = "\n".join(f"{key} {size}" for key, size in value.items())
                (cgroups.MOUNT / group / f"{controller}.{name}").write_text(f"{value}\n")

    return tree


CASES = {
    "slurm limits the job, above the task": (
        "0::/slurm/job/step/task",
        {"slurm/job": v2(1000, 300), "slurm/job/step/task": v2(use=100)},
        700,
    ),
    "others fill a looser limit above": (
        "0::/a/b",
        {"a": v2(5000, 4800), "a/b": v2(1000, 100)},
        200,
    ),
    "a sibling's limit is not ours": ("0::/a", {"a": v2(), "b": v2(10)}, None),
    "cached files give way, and tmpfs does not": (
        "0::/a",
        {"a": v2(1000, 990, file=800, shmem=300, active_file=200, inactive_file=300)},
        510,
    ),
    "the throttle": ("0::/a", {"a": v2(1000, 100, high=600)}, 500),
    "a container's own namespace": ("0::/", {"": v2(1000, 100)}, 900),
    "outside the namespace": ("0::/../b", {"": v2(1000), "../b": v2(10)}, None),
    "odd names": ("0::/a:b c", {"a:b c": v2(1000, 100)}, 900),
    "no figure of use": ("0::/a", {"a": {"max": 1000}}, 950),
    "version 1, nested": (
        "5:cpu:/x\n4:cpuacct,memory:/job/step\n0::/x",
        {
            "memory": v1(),
            "memory/job": v1(
                1000, 900, inactive_file=1, total_inactive_file=400, total_active_file=100
            ),
            "memory/job/step": v1(use=100),
            "cpu/x": v1(10),
        },
        600,
    ),
    "version 1, in a container": ("4:memory:/docker/id", {"memory": v1(1000, 100)}, 900),
    "version 1, a limit above the mount": (
        "4:memory:/pod/id",
        {"memory": v1(use=100, hierarchical_memory_limit=1000)},
        900,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_tightest_limit_counts(tree, name):
    membership, groups, expected = CASES[name]
    tree(membership, groups)
    assert min(cgroups.headrooms(50), default=None) == expected


def test_a_system_without_control_groups(tree):
    assert list(cgroups.headrooms(50)) == []


@pytest.mark.parametrize(("use", "expected"), [(300, 700), (1200, 0)])
def test_the_fit_is_held_to_it(tree, use, expected):
    tree("0::/job/step", {"job": v2(1000, use)})
    assert memory.available_memory() == expected


@pytest.mark.parametrize(
    ("membership", "groups", "expected"),
    [
        ("0::/job", {"job": {"max": "max 100000"}, "": {"max": "150000 100000"}}, [1.5]),
        ("3:cpu:/job", {"cpu/job": {"cfs_quota_us": 50000, "cfs_period_us": 100000}}, [0.5]),
        ("3:cpu:/job", {"cpu/job": {"cfs_quota_us": -1, "cfs_period_us": 100000}}, []),
    ],
)
def test_cores_are_counted_within_a_quota(membership, groups, expected, tree, monkeypatch):
    tree(membership, groups, "cpu")
    assert list(cgroups.cpu_quotas()) == expected
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert threads.usable_cores() == (round(expected[0] + 0.5) if expected else 64)
