"""How much memory this process may still take."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

# For each version of Linux's control groups: the files of a group's limit and use, and the
# entries of its memory.stat that count file cache, which the kernel gives back when pressed.
_VERSION_1 = (
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_VERSION_2 = "memory.max", "memory.current", ("active_file", "inactive_file")


def available_bytes() -> float:
    """Free memory, or less if a container, a batch system or `ulimit -v` allows less."""
    import psutil

    limits = [psutil.virtual_memory().available, *free_in_control_groups()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - process.memory_info().vms)
    return float(max(min(limits), 0))


def free_in_control_groups(root: Path = Path("/")) -> Iterator[int]:
    """The bytes left under each limit on this process's control group or on one above it."""
    mount = root / "sys/fs/cgroup"
    groups = {"": "/", "memory": "/"}  # By controller. Version 2 names none.
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), path)
    for controller, files in (("memory", _VERSION_1), ("", _VERSION_2)):
        group = Path(groups[controller].lstrip("/"))
        for folder in (group, *group.parents):
            # A container may hide a folder, and a group without a limit has "max" for one.
            with contextlib.suppress(OSError, ValueError):
                yield _free_in(mount / controller / folder, *files)


def _free_in(folder: Path, limit_file: str, use_file: str, cache_names: tuple[str, ...]) -> int:
    limit = int((folder / limit_file).read_text())
    used = sum(map(int, _lines(folder / use_file)))
    statistics = dict(line.split() for line in _lines(folder / "memory.stat"))
    cache = sum(int(statistics.get(name, 0)) for name in cache_names)
    return limit - max(used - cache, 0)


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
