"""How much memory a run may take."""

import contextlib
import os
import sys
from collections.abc import Iterator
from math import inf
from pathlib import Path, PurePosixPath

_PROC, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
_SMALL = 2**24  # bytes: for less, looking at the limits would cost more than the run's set-up


def _physical() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows commits memory when it is asked for
        return inf


def _cgroup_limits() -> Iterator[int]:
    """Those of a container or a batch job, in version 1 or 2. Every ancestor's limit holds too."""
    lines = []
    with contextlib.suppress(OSError):
        lines = (_PROC / "cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        file = "memory.limit_in_bytes" if controllers else "memory.max"
        group = PurePosixPath(name.lstrip("/"))
        for folder in group, *group.parents:
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int((_CGROUPS / controllers / folder / file).read_text())


def _used() -> dict[str, int]:
    """The bytes that this process has taken, by the names that Linux gives them."""
    with contextlib.suppress(OSError):
        rows = map(str.split, (_PROC / "status").read_text(errors="replace").splitlines())
        return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows if row[-1:] == ["kB"]}
    return {}


def available() -> float:
    """Bytes that this process can still take."""
    used = _used()
    room = min([_physical(), *_cgroup_limits()]) - used.get("RssAnon", 0)
    if sys.platform != "win32":
        import resource

        for kind, name in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room = min(room, limit - used.get(name, 0))
    return room


def fits(size: int) -> bool:
    return size < _SMALL or size <= available()
