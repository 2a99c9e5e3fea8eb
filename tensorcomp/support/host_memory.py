"""How much main memory the process may still take, under the limits of its shell and its container."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
# For versions 2 and 1 of control groups: the controller's name and folder, and the files of the limit and the use.
CGROUP_FILES = (("", "memory.max", "memory.current"), ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes"))


def count_free_host_bytes() -> int:
    """Return the least that the system, `ulimit` and any container leave free."""
    return max(min(psutil.virtual_memory().available, *_list_shell_room(), *_list_container_room(), sys.maxsize), 0)


def _list_shell_room() -> Iterator[int]:
    """Yield what is left under `ulimit -v` and `ulimit -d`, which count the addresses that are only reserved too."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        limit = process.rlimit(kind)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - taken


def _list_container_room() -> Iterator[int]:
    """Yield what is left in the process's control group and in each one above it, as Docker and Slurm limit them."""
    for controller, limit_name, use_name in CGROUP_FILES:
        own = re.search(rf"^\d+:{controller}:/(.*)$", _read_setting(OWN_CGROUPS), re.MULTILINE)
        group = Path(own[1] if own else "")
        for each in (group, *group.parents):
            folder = CGROUP_ROOT / controller / each
            limit = _read_setting(folder / limit_name)
            if limit.isdecimal():
                yield int(limit) - _count_held_bytes(folder, use_name)


def _count_held_bytes(folder: Path, use_name: str) -> int:
    """Return a control group's use, less its cache of files, which the system gives up when memory is short."""
    used = _read_setting(folder / use_name)
    statistics = _read_setting(folder / "memory.stat")
    cached = dict(re.findall(r"^(?:total_)?(active_file|inactive_file) (\d+)$", statistics, re.MULTILINE))
    if not (used.isdecimal() and cached):
        return psutil.Process().memory_info().rss
    return int(used) - sum(map(int, cached.values()))


def _read_setting(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
