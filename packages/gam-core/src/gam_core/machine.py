"""The memory, the cores and the temporary space that this process may use, in a container too."""

import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from gam_core.errors import InputError

GROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
"""For each version of Linux's control groups: the limit, the use, and the part of it that is spare cache."""


def available_memory() -> float:
    """The bytes that this process could still take: `JAXGAM_MEMORY_BYTES`, or what the system reports."""
    if (stated := _stated("JAXGAM_MEMORY_BYTES")) is not None:
        return stated
    import psutil

    free = float(psutil.virtual_memory().available)
    for group in _groups("memory"):  # psutil reports the whole machine's, even inside a container
        for limit, use, spare in MEMORY_FILES:
            if (most := _number(group / limit)) < 2**60:
                used = _number(group / use, otherwise=0.0) - _entry(group / "memory.stat", spare, 0.0)
                free = min(free, max(most - used, 0.0))
    return free


def fits_in_memory(size: float, share: float = 1.0) -> bool:
    """Whether `size` bytes take at most `share` of the available memory.

    A small size always does, as asking the system takes longer than the work that needs so few bytes.
    """
    small = 1e6 if "JAXGAM_MEMORY_BYTES" in os.environ else 2e7
    return size <= small or size <= share * available_memory()


def temporary_room() -> float:
    """The bytes that temporary files may take: `JAXGAM_CACHE_BYTES`, or half of what is free for them."""
    if (stated := _stated("JAXGAM_CACHE_BYTES")) is not None:
        return stated
    try:
        folder = Path(tempfile.gettempdir()).resolve()
        free: float = shutil.disk_usage(folder).free
    except OSError:
        return 1.0
    import psutil

    systems = {mount.mountpoint: mount.fstype for mount in psutil.disk_partitions(all=True)}
    system = next((systems[str(own)] for own in (folder, *folder.parents) if str(own) in systems), "")
    return (min(free, available_memory() / 2) if system in ("tmpfs", "ramfs") else free) / 2


def _stated(name: str) -> float | None:
    stated = os.environ.get(name)
    with suppress(ValueError):
        if not stated or float(stated) >= 0:
            return float(stated) if stated else None
    raise InputError(f"{name} must be a number of bytes, such as 4e9, not {stated!r}.")


def n_threads() -> int:
    """`JAXGAM_NUM_THREADS` or `OMP_NUM_THREADS` if set, otherwise the cores that this process may use."""
    for name in ("JAXGAM_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            return max(int(os.environ[name]), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota()))


@cache
def cpu_quota() -> float:
    """The cores' worth of time that control groups allow."""
    shares = [math.inf]
    for group in _groups("cpu"):
        shares.append(_number(group / "cpu.max") / _number(group / "cpu.max", 1))
        shares.append(_number(group / "cpu.cfs_quota_us") / _number(group / "cpu.cfs_period_us"))
    return min(share for share in shares if share > 0)


def _groups(controller: str) -> Iterator[Path]:
    """This process's group and all those above it, as each has its own limits."""
    for line in _words(MEMBERSHIP):
        _, controllers, path = [*line.split(":", 2), "", ""][:3]
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (GROUPS / (controllers and controller) / part for part in (own, *own.parents))


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []


def _number(file: Path, position: int = 0, otherwise: float = math.nan) -> float:
    try:
        return float(_words(file)[position])
    except (IndexError, ValueError):
        return otherwise


def _entry(file: Path, key: str, otherwise: float = math.nan) -> float:
    words = _words(file)
    return float(words[words.index(key) + 1]) if key in words else otherwise
