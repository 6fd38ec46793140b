"""Runs the compiled loop in chunks of steps, so that the host stays in control."""

import functools
import time
from collections.abc import Callable

import jax
import numpy as np

from badag_jax._src.host.kernel import Kernel, to_host
from badag_jax._src.host.watch import Watch
from badag_jax._src.loop.segments import NEVER
from badag_jax._src.solution import Solution, Status


def run_chunks(
    kernel: Kernel,
    solution: Solution,
    limit: np.ndarray,
    horizon: int,
    watch: Watch,
    snapshot: Callable[[Solution], Solution],
    show: Callable[[np.ndarray, np.ndarray, np.ndarray], None],
) -> Solution:
    """Advance one run or one batch until all have ended, the clock reaches `horizon`, or `watch` says to stop.

    `snapshot` turns the batch into what a checkpoint holds. `show` takes its steps, statuses and optimalities.
    """
    scratch = kernel.blank(solution)
    status, clocks = to_host((solution.status, solution.steps))
    while (status < 0).any():
        if watch.verdict is not None:
            return _cut_short(kernel.advance(solution, scratch, np.minimum(limit, clocks), NEVER)[0], limit, watch)
        clock = int(clocks[status < 0].min())
        pause, began = min(watch.next_pause(clock, kernel.period), horizon), time.monotonic()
        solution, scratch, clocks = kernel.advance(solution, scratch, limit, pause)
        status, clocks = to_host((solution.status, clocks))
        going = (status < 0).any()
        reached = min(pause, int(clocks[status < 0].min())) if going else min(pause, int(to_host(solution.steps).max()))
        watch.after_chunk(reached - clock, time.monotonic() - began, functools.partial(snapshot, solution), going)
        if watch.showing:
            steps, optimality = to_host((solution.steps, solution.optimality))
            show(np.where(status < 0, np.maximum(clocks, steps), steps), status, optimality)
        if pause == horizon and watch.verdict is None:
            break
    return solution


def _cut_short(solution: Solution, limit: np.ndarray, watch: Watch) -> Solution:
    """Name the true reason for the runs that were stopped by lowering their limit."""
    assert watch.verdict is not None
    status, steps = to_host((solution.status, solution.steps))
    early = (status == Status.MAX_STEPS) & (steps < limit)
    return solution._replace(status=jax.device_put(np.where(early, np.int32(watch.verdict), status)))


def run_single(kernel: Kernel, solution: Solution, limit: np.ndarray, watch: Watch) -> Solution:
    def show(steps: np.ndarray, status: np.ndarray, optimality: np.ndarray) -> None:
        watch.show(limit - steps, status, optimality)

    return run_chunks(kernel, solution, limit, NEVER, watch, lambda solution: solution, show)
