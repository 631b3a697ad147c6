"""How much memory there is, and how much of it may go to save time."""

import math
import os
import resource
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI


class _Files(NamedTuple):
    """Where a version of the control groups keeps a group's limits and its use of memory.

    A soft limit counts like a hard one, since a group above it is slowed down or swapped out.
    ``reclaimable`` are the entries of ``memory.stat`` that the kernel frees on demand.
    """

    mount: str
    limits: tuple[str, ...]
    used: str
    reclaimable: tuple[str, ...]


VERSION_1 = _Files(
    "sys/fs/cgroup/memory",
    ("memory.limit_in_bytes", "memory.soft_limit_in_bytes"),
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
VERSION_2 = _Files(
    "sys/fs/cgroup",
    ("memory.max", "memory.high"),
    "memory.current",
    ("active_file", "inactive_file", "slab_reclaimable"),
)


def available(comm: MPI.Comm, root: Path = Path("/")) -> float:
    """The bytes that all ranks together can use. ``root`` holds ``proc`` and ``sys``.

    The ranks on a node, or in a control group, share what other processes leave of its memory.
    Each rank can use the least of its shares, and no more than its own limits allow.
    """
    node, groups = MPI.Get_processor_name(), {"node": (_free(root), 0.0), **dict(_groups(root))}
    status = _numbers(root / "proc/self/status")
    own = 1024 * status.get("RssAnon:", 0)
    members: Counter[str] = Counter()
    ours: Counter[str] = Counter()
    for its_node, names, its_own in comm.allgather((node, [*groups], own)):
        for name in names if its_node == node else ():
            members[name] += 1
            ours[name] += its_own
    shares = [
        (limit - max(0, used - ours[name])) / members[name]
        for name, (limit, used) in groups.items()
    ]
    return sum(comm.allgather(max(0, min(*shares, own + _left_to_process()))))


def spare(comm: MPI.Comm, needed: float) -> int:
    """The bytes that this rank may fill with results that it could also compute again.

    That is half of its share of the memory left after each rank has taken ``needed`` bytes more.
    The other half is for the user's own work, and for what the estimates miss.
    """
    # What is available in a control group includes what the ranks hold already.
    left = (available(comm) - comm.allreduce(_in_use()[1] + needed)) / comm.size
    return int(max(0, min(left, _left_to_process() - needed)) / 2)


def _in_use() -> tuple[int, int]:
    """The bytes of this process's address space, and those that are in memory."""
    with suppress(OSError):
        addresses, resident = map(int, Path("/proc/self/statm").read_text().split()[:2])
        return addresses * resource.getpagesize(), resident * resource.getpagesize()
    return 0, 0


def _left_to_process() -> float:
    """The bytes by which this process may still grow under ``ulimit -v`` and ``ulimit -d``."""
    data = 1024 * _numbers(Path("/proc/self/status")).get("VmData:", 0)
    left = math.inf
    for kind, used in ((resource.RLIMIT_AS, _in_use()[0]), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left = min(left, limit - used)
    return left


def _free(root: Path) -> float:
    if (free := _numbers(root / "proc/meminfo").get("MemAvailable:")) is not None:
        return 1024 * free
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _groups(root: Path) -> Iterator[tuple[str, tuple[float, float]]]:
    """Each control group that limits this process: its folder, its limit, and the bytes in use."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        files, group = VERSION_1 if controllers else VERSION_2, Path(name.lstrip("/"))
        for folder in (root / files.mount / part for part in (group, *group.parents)):
            limit = min(_number(folder / file, math.inf) for file in files.limits)
            if limit < math.inf:
                statistics = _numbers(folder / "memory.stat")
                reclaimable = sum(statistics.get(entry, 0) for entry in files.reclaimable)
                yield str(folder), (limit, _number(folder / files.used, 0) - reclaimable)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _number(path: Path, default: float) -> float:
    text = _text(path).strip()
    return int(text) if text.isdecimal() else default


def _numbers(path: Path) -> dict[str, int]:
    """The entries of one of the kernel's files whose lines hold a name and a number."""
    rows = (line.split() for line in _text(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdecimal()}
