"""How much memory the host has left."""

from __future__ import annotations

import contextlib
import math
import os
import re
from pathlib import Path

# A container's limit, in the two versions of Linux's control groups.
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_on_host() -> float:
    """In bytes. Outside of Linux, all the memory; on Windows, Inf."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError):
        report = Path("/proc/meminfo").read_text()
        sizes += [1024 * int(x) for x in re.findall(r"MemAvailable: *(\d+)", report)]
    for limit in _LIMITS:
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes)
