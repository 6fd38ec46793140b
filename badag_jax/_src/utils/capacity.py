"""How much memory there is."""

import contextlib
import math
import os
import pathlib

import jax

WORKING_COPIES = 6
"""The loop holds a run's last checked point, its current one, gradients and temporaries."""

SMALL = 2**26
"""A request of fewer bytes than this is not worth asking the system about."""


def available_bytes() -> float:
    """The least of the device's memory, the machine's, and the container's limit, as far as they are known."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(pathlib.Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def lack_of_room(needed: float) -> str | None:
    """For an error message, if this many bytes are not to be had."""
    if needed > SMALL and needed > (available := available_bytes()):
        return f"needs about {needed / 2**30:,.1f} GiB of memory, and there are {available / 2**30:,.1f} GiB"
    return None
