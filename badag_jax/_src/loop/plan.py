"""Where the next segment of steps starts and stops.

Under `vmap` all runs share one clock, because every bound here goes through `shared_min`. The runs whose step count
equals the clock are live. The others are stepped too, and their result is dropped at the check.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.blocks.partition import Partition
from badag_jax._src.jax_tools.batching import shared_min
from badag_jax._src.loop.run import Run
from badag_jax._src.state import Settings
from badag_jax._src.status import Phase
from badag_jax._src.stopping.verdict import Limits

NEVER = 2**31 - 1


def refresh_period(partition: Partition) -> int:
    """Steps between two rebuilds of a cache: ten cycles or more, so that rebuilding costs a tenth at most."""
    return 200 * math.ceil(partition.count / 20)


class Segment(NamedTuple):
    start: jax.Array
    stop: jax.Array
    tested: jax.Array
    """`tested` is true if this run is tested at `stop`."""
    due: jax.Array
    """`due` is true if the test at `stop` reads the tolerances."""
    last: jax.Array
    """`last` is true if this run has no steps left at `stop`."""
    rebuild: jax.Array
    """`rebuild` is true if this run's cache is to be rebuilt at `stop`."""

    @property
    def limits(self) -> Limits:
        return Limits(self.due, self.last, self.stop)


def plan(run: Run, settings: Settings, limit: jax.Array) -> Segment:
    """A segment ends at the next test, rebuild or limit of any live run, or where it meets a run that waits."""
    every = settings.check_every
    period = refresh_period(settings.partition)
    active = run.status < 0
    start = shared_min(jnp.where(active, run.steps, NEVER))
    live = active & (run.steps == start)
    stepping = live & (run.status == Phase.RUNNING) & (run.steps < limit)
    length = jnp.minimum(jnp.minimum(every - start % every, period - start % period), limit - start)
    stop = shared_min(jnp.where(stepping, start + length, jnp.where(active, run.steps, NEVER)))
    return ending_at(run, settings, limit, start, stop, live & (~stepping | (stop > start)))


def ending_at(
    run: Run, settings: Settings, limit: jax.Array, start: jax.Array, stop: jax.Array, tested: jax.Array
) -> Segment:
    last = stop >= limit
    period = refresh_period(settings.partition)
    return Segment(
        start,
        stop,
        tested,
        due=(stop % settings.check_every == 0) | last | (run.status == Phase.STARTING),
        last=last,
        rebuild=(stop % period == 0) | last | (run.status != Phase.RUNNING),
    )
