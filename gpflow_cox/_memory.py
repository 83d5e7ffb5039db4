"""Refusing, before anything is allocated, work that cannot fit in memory."""

import functools
from pathlib import Path

import psutil

# A container's limit (cgroup 2, then 1), which psutil does not see.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _capacity() -> float:
    limits = [float(psutil.virtual_memory().total)]
    for name in _LIMIT_FILES:
        try:
            limits.append(float(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def capacity_in_floats() -> float:
    """Return how many float64 numbers this machine's memory holds."""
    return _capacity() / 8


def require_memory(num_floats: float, what: str, cure: str) -> None:
    """Raise MemoryError unless `num_floats` float64 numbers fit in this machine's memory."""
    needed, capacity = 8.0 * num_floats, _capacity()
    if needed > capacity:
        raise MemoryError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{capacity / 1e9:,.1f} GB. {cure}"
        )
