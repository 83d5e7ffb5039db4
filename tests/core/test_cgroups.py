import math

import pytest

from gpflow_cox._core.cgroups import memory_limit

VERSION_1 = "cgroup cgroup rw,cpu,memory", "memory.limit_in_bytes"
VERSION_2 = "cgroup2 cgroup2 rw", "memory.max"


@pytest.mark.parametrize(
    ("version", "membership", "root", "limits", "expected"),
    [
        # A job of a cluster, whose step has no limit of its own, beside a smaller job.
        (VERSION_2, "0::/jobs/7/step", "/", {"jobs/7/step": "max", "jobs/7": 8, "jobs/8": 1}, 8),
        (VERSION_2, "0::/jobs/7", "/", {"jobs/7": 8, "jobs": 4}, 4),
        # A container with a tree of its own, and one that is told its place in the host's.
        (VERSION_2, "0::/", "/", {".": 2}, 2),
        (VERSION_1, "4:cpu,memory:/docker/a/work", "/docker/a", {".": 6, "work": 3}, 3),
        (VERSION_1, "4:cpu,memory:/elsewhere", "/docker/a", {".": 6}, 6),
        (VERSION_2, "0::/user", "/", {"user": "max"}, math.inf),
    ],
)
def test_the_least_limit_above_the_process_counts(
    tmp_path, version, membership, root, limits, expected
):
    description, name = version
    tree = tmp_path / "tree"
    for folder, limit in limits.items():
        (tree / folder).mkdir(parents=True, exist_ok=True)
        (tree / folder / name).write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(f"9:name=systemd:/other\n{membership}\n")
    mounts = ["20 1 8:1 / / rw - ext4 /dev/sda rw", f"30 20 0:9 {root} {tree} rw - {description}"]
    (tmp_path / "mountinfo").write_text("\n".join(mounts))
    assert memory_limit(tmp_path) == expected


def test_a_system_without_control_groups_has_no_limit(tmp_path):
    assert memory_limit(tmp_path) == math.inf
