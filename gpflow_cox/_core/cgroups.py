"""The limit on memory that Linux's control groups set, as in a container or a job of a cluster."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# For each kind of file system, the file that holds a group's limit.
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def memory_limit(process: Path = Path("/proc/self")) -> float:
    """
    Return the least limit in bytes of the process's group and those above it, or infinity.

    :param process: the folder in which the system describes the process.
    """
    limits = [float("inf")]
    for file in _limit_files(process):
        try:
            limits.append(float(file.read_text()))
        except (OSError, ValueError):
            # A group without a limit has no such file, or "max" in it.
            continue
    return min(limits)


def _limit_files(process: Path) -> Iterator[Path]:
    """Yield the file of the limit for the process's group, and for each above it that shows."""
    try:
        memberships = (process / "cgroup").read_text(errors="replace").splitlines()
        mounts = (process / "mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return
    groups = {}
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in mounts:
        location, _, description = line.partition(" - ")
        kind = description.split()[0]
        has_memory = kind == "cgroup2" or "memory" in description.split()[-1].split(",")
        if kind not in groups or not has_memory:
            continue
        root, mount_point = location.split()[3:5]
        # A container sees only its own part of the tree, which starts at `root`.
        path = groups[kind]
        within = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
        for folder in [within, *within.parents]:
            yield Path(mount_point, folder, _LIMIT_FILES[kind])
