"""The memory of the host."""

import ctypes
import sys
from pathlib import Path

import psutil

from pedigibbs.machine import cgroups

USABLE_SHARE = 0.8
BYTES_A_PAIR = 80
"""What a fit needs for each pair of levels that are densely related."""


def host_memory() -> int:
    """The bytes that this machine has, or its container or job if that is less."""
    return min([psutil.virtual_memory().total, *cgroups.memory_limits()])


def usable_memory(gigabytes: float | None) -> float:
    """The bytes to plan on: as many as the user says, or else a share of the host's."""
    return gigabytes * 1e9 if gigabytes else USABLE_SHARE * host_memory()


def share_of_mappings() -> float:
    """How many regions of memory this process has mapped, over Linux's limit. Elsewhere it is 0."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0


def release_freed_memory() -> None:
    """Hand freed memory back to the system. Linux would keep it for the thread that freed it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
