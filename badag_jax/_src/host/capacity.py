"""Refuses a request that cannot fit in memory, before anything is allocated."""

import contextlib
import math
import os
import pathlib

import jax

from badag_jax._src.numerics import default_float
from badag_jax._src.pytrees import PyTree
from badag_jax._src.state import Settings, first_state

COPIES = 5
"""Results exist as the first state, the loop's input and output, and on the host. Measured by `benchmarks.scaling`."""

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


def require_room(x: PyTree, settings: Settings, workspace: int, runs: int, at_once: int, slots: int | None) -> None:
    """`x` and `settings` are those of one run, which needs `workspace` more numbers while it is in a batch."""
    if runs == 1 and slots is None:
        return
    state = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(first_state.eval_shape(x, settings)))
    number = default_float().itemsize
    parts = {
        "the history: raise `check_every`, lower `max_steps` or drop `history`": (
            COPIES * runs * (slots or 0) * (4 + 2 * number)
        ),
        "the runs' results: use fewer `seeds` or `noise` levels in one call": COPIES * runs * state,
        "the runs in progress: pass a smaller `batch_size`": at_once * (WORKING_COPIES * state + workspace * number),
    }
    needed = sum(parts.values())
    if needed > SMALL and needed > (available := available_bytes()):
        raise ValueError(
            f"This request ({runs:,} run{'s' * (runs > 1)}) needs about {needed / 2**30:,.1f} GiB of memory, and there "
            f"are {available / 2**30:,.1f} GiB. Most of it is for {max(parts, key=parts.__getitem__)}."
        )
