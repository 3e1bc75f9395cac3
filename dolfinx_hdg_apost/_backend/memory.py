"""The memory that this process holds, and how much more the system lets it have. All in bytes."""

import os
import re
import resource
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# By controller, for cgroups of versions 2 and 1: the files of the limit and the usage, and the
# prefix of the counts that include the groups below.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _entry(text: str, name: str) -> int:
    """Return an entry of one of Linux's tables, or 0."""
    found = re.search(rf"^{name}:?\s+(\d+)( kB)?", text, re.MULTILINE)
    return int(found[1]) * (1024 if found[2] else 1) if found else 0


def peak() -> int:
    """Return the most that the process has ever held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def held() -> int:
    """Return the memory that the process holds, or its `peak` if the system does not tell."""
    return _entry(_text(_PROC / "self/status"), "VmRSS") or peak()


def _limits() -> Iterator[tuple[str, int]]:
    """Yield the free memory under each limit, with a name that the ranks under it share."""
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    yield "machine", _entry(_text(_PROC / "meminfo"), "MemAvailable") or machine // 2
    for controller, group in re.findall(r"\d+:(memory|):/(.*)", _text(_PROC / "self/cgroup")):
        limit, usage, prefix = _CGROUP_FILES[controller]
        # A container sees its own group as the root.
        for folder in (_CGROUPS / controller / part for part in [group, *Path(group).parents]):
            if (most := _text(folder / limit)).isdigit() and int(most) < machine:
                counts = _text(folder / "memory.stat")
                cache = sum(_entry(counts, f"{prefix}{kind}active_file") for kind in ("", "in"))
                yield str(folder), int(most) - int(_text(folder / usage) or 0) + cache
    for kind, entry in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (allowed := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield f"{entry} {os.getpid()}", allowed - _entry(_text(_PROC / "self/status"), entry)


def room(comm: MPI.Comm, reusable: int) -> float:
    """Return the memory that the ranks can have together, in equal shares. Collective.

    Each is going to give back `reusable` of what it holds now.
    """
    mine = {(MPI.Get_processor_name(), name): free for name, free in _limits()}
    free, given, ranks = dict[tuple, int](), Counter[tuple](), Counter[tuple]()
    for limits, more in comm.allgather((mine, reusable)):
        free |= limits
        given.update(dict.fromkeys(limits, more))
        ranks.update(limits.keys())
    return comm.size * min((free[name] + given[name]) / ranks[name] for name in free)
