"""Refuses a request that cannot fit in memory, before anything is allocated."""

import jax

from badag_jax._src.core import first_state
from badag_jax._src.state import Settings
from badag_jax._src.utils.capacity import WORKING_COPIES, lack_of_room
from badag_jax._src.utils.numerics import default_float
from badag_jax._src.utils.pytrees import PyTree

COPIES = 5
"""Results exist as the first state, the loop's input and output, and on the host. See `benchmarks.memory_growth`."""


def require_room(
    x: PyTree, settings: Settings, workspace: int, runs: int, at_once: int, slots: int | None, metrics: int
) -> None:
    """`x` and `settings` are those of one run, which needs `workspace` more numbers while it is in a batch."""
    if runs == 1 and slots is None:
        return
    state = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(first_state.eval_shape(x, settings)))
    number = default_float().itemsize
    smaller_grid = "a smaller `grid`, or " if settings.grid_names else ""
    parts = {
        "the history: raise `check_every`, lower `max_steps` or drop `history`": (
            COPIES * runs * (slots or 0) * (4 + (2 + metrics) * number)
        ),
        f"the runs' results: use {smaller_grid}fewer `seeds` or `noise` levels in one call": COPIES * runs * state,
        "the runs in progress: pass a smaller `batch_size`": at_once * (WORKING_COPIES * state + workspace * number),
    }
    if lack := lack_of_room(sum(parts.values())):
        # Each part that does not fit by itself needs its own remedy.
        blamed = [part for part, size in parts.items() if lack_of_room(size)] or [max(parts, key=parts.__getitem__)]
        request = f"This request ({runs:,} run{'s' * (runs > 1)})"
        raise ValueError(f"{request} {lack}. Too much of it is for {'; and for '.join(blamed)}.")
