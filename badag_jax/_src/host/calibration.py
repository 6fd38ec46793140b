"""Times the steps alone. The loop makes its tests between them, where no clock of the host can see."""

import time
from typing import Any

import jax
import numpy as np

from badag_jax._src.host.kernel import Kernel, to_host
from badag_jax._src.inputs import MAX_STEPS
from badag_jax._src.loop.run import Run
from badag_jax._src.status import Phase
from badag_jax._src.tracing.traced import Traced

LARGEST_COPY = 2**28
"""A run with more bytes is not copied."""


def can_be_timed_alone(kernel: Kernel, run: Run) -> bool:
    """Steps that are thrown away must not show in the user's callbacks, nor depend on one process's clock."""
    nodes = jax.tree.leaves((kernel.model, run.state.settings), lambda node: isinstance(node, Traced))
    programs = [node.program for node in nodes if isinstance(node, Traced)]
    noticed = any(program.is_impure or program.jaxpr.effects for program in programs)
    return not (noticed or kernel.distributed) and sum(leaf.nbytes for leaf in jax.tree.leaves(run)) < LARGEST_COPY


def seconds_per_step(kernel: Kernel, run: Run, budget: float, steps: int) -> float:
    """Takes at least so many `steps` on a copy that is never tested, for about `budget` seconds. NaN if that fails."""

    def filled(like: Any, number: Any) -> Any:
        sharding = like.sharding if getattr(like, "committed", False) else None
        return jax.device_put(np.full(like.shape, number, like.dtype), sharding)

    run = jax.device_put(run, may_alias=False)
    state, settings = run.state, run.state.settings
    untested = {"check_every": MAX_STEPS, "tol": 0, "rtol": 0}
    settings = settings._replace(**{name: filled(getattr(settings, name), a) for name, a in untested.items()})
    state = state._replace(settings=settings, steps=filled(state.steps, 0))
    run = run._replace(state=state, status=filled(run.status, Phase.RUNNING), done=filled(run.done, 0))
    limit = np.full(run.status.shape, MAX_STEPS, np.int32)

    def until(pause: int) -> tuple[int, float]:
        nonlocal run
        began = time.monotonic()
        run, clocks = kernel.advance(run, limit, pause)
        return int(to_host(clocks).max()), time.monotonic() - began

    jax.block_until_ready(run)
    clock, overhead = until(0)
    while True:
        reached, seconds = until(clock + steps)
        if reached != clock + steps or reached > 2**28:
            return np.nan
        if seconds - overhead > budget / 4:
            return (seconds - overhead) / steps
        clock, steps = reached, 4 * steps
