"""Runs the compiled loop in chunks of steps, so that the host stays in control."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from badag_jax._src.host.kernel import Kernel, to_host
from badag_jax._src.host.records import Records
from badag_jax._src.host.watch import Watch
from badag_jax._src.loop.plan import NEVER
from badag_jax._src.solution import Solution
from badag_jax._src.status import Status


class Batch(NamedTuple):
    """The runs that go through the loop together, and how they relate to all the runs of the call."""

    solution: Solution
    limit: np.ndarray
    rows: np.ndarray
    snapshot: Callable[[Solution], Solution]
    """From the batch to what a checkpoint holds."""
    show: Callable[[np.ndarray, np.ndarray, np.ndarray], None]
    """Takes the batch's steps, statuses and optimalities."""


def run_chunks(kernel: Kernel, batch: Batch, horizon: int, watch: Watch, records: Records | None) -> Solution:
    """Advance one run or one batch until all have ended, the clock reaches `horizon`, or `watch` says to stop."""
    solution = batch.solution
    limit = batch.limit
    scratch = kernel.blank(solution)
    status, clocks = to_host((solution.status, solution.steps))

    def advance(limit: np.ndarray, pause: int) -> tuple[np.ndarray, np.ndarray]:
        nonlocal solution, scratch
        solution, scratch, clocks = kernel.advance(solution, scratch, limit, pause)
        solution.state.settings.rule.checked(solution.state.schedule, None)
        if records is not None:
            records.add(batch.rows, to_host(scratch.log))
        return to_host((solution.status, clocks))

    while (status < 0).any():
        if watch.stop_status is not None:
            status, _ = advance(np.minimum(limit, clocks), NEVER)
            early = (status == Status.MAX_STEPS) & (to_host(solution.steps) < limit)
            return with_status(solution, early, watch.stop_status)
        clock = int(clocks[status < 0].min())
        pause = min(watch.next_pause(clock, kernel.period), horizon)
        began = time.monotonic()
        if records is not None and pause > (full := clock + records.span):
            pause = full - full % kernel.period if records.span >= kernel.period else full
        status, clocks = advance(limit, pause)
        going = bool((status < 0).any())
        reached = min(pause, int(clocks[status < 0].min())) if going else min(pause, int(to_host(solution.steps).max()))
        watch.after_chunk(reached - clock, time.monotonic() - began, functools.partial(batch.snapshot, solution), going)
        if watch.showing:
            steps, optimality = to_host((solution.steps, solution.optimality))
            batch.show(np.where(status < 0, np.maximum(clocks, steps), steps), status, optimality)
        if pause == horizon and watch.stop_status is None:
            break
    return solution


def with_status(solution: Solution, stopped: np.ndarray, stop_status: Status) -> Solution:
    """Names the true reason for the runs that the host has `stopped`."""
    return solution._replace(status=jax.device_put(np.where(stopped, np.int32(stop_status), to_host(solution.status))))


def run_single(
    kernel: Kernel, solution: Solution, limit: np.ndarray, watch: Watch, records: Records | None
) -> Solution:
    def show(steps: np.ndarray, status: np.ndarray, optimality: np.ndarray) -> None:
        watch.show(limit - steps, status, optimality)

    watch.allow_for(solution.state)
    batch = Batch(solution, limit, np.zeros(1, int), lambda solution: solution, show)
    return run_chunks(kernel, batch, NEVER, watch, records)
