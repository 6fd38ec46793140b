"""Runs the Newton check from the host: in chunks and batches, or call by call for a host oracle."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from badag_jax._src.host import compilation
from badag_jax._src.host.chunks import with_status
from badag_jax._src.host.kernel import to_host
from badag_jax._src.host.records import Records
from badag_jax._src.host.rounds import Table
from badag_jax._src.host.watch import Watch
from badag_jax._src.loop.log import Entries
from badag_jax._src.newton.stage import Checking, NewtonStage
from badag_jax._src.problems.host_oracle import HostOracle, SuppliedModel
from badag_jax._src.problems.model import Model
from badag_jax._src.solution import Solution

MAX_ENTRIES = 2**22
"""Of one matrix, over all the runs of a batch."""


def _begin(model: Model, solution: Solution, limit: jax.Array) -> Checking:
    return NewtonStage(model, solution, limit).begin()


def _advance(model: Model, solution: Solution, limit: jax.Array, now: Checking, budget: jax.Array) -> Any:
    """The check's state, whether it is still running, and for a host oracle the point and key of the next call."""
    stage = NewtonStage(model, solution, limit)
    now = stage.advance(now, budget)
    if not isinstance(model, SuppliedModel):
        return now, stage.is_running(now), None
    x, key = stage.query(now)
    return now, stage.is_running(now), (model.layout.unpack(x), jax.random.key_data(key))


def _finish(model: Model, solution: Solution, limit: jax.Array, now: Checking) -> Solution:
    return NewtonStage(model, solution, limit).finish(now)


@functools.cache
def _compiled(batched: bool, fast_compile: bool) -> list[Callable[..., Any]]:
    def lift(function: Callable[..., Any], *axes: int | None, donated: tuple[int, ...] = ()) -> Callable[..., Any]:
        return compilation.jit(jax.vmap(function, (None, 0, 0, *axes)) if batched else function, fast_compile, donated)

    return [lift(_begin), lift(_advance, 0, None, donated=(3,)), lift(_finish, 0)]


def _check(
    model: Model, oracle: HostOracle | None, runs: Solution, limit: np.ndarray, fast_compile: bool, watch: Watch
) -> Solution:
    begin, advance, finish = _compiled(limit.ndim > 0, fast_compile)
    now = begin(model, runs, limit)
    budget = 0
    while True:
        began = time.monotonic()
        now, running, request = advance(model, runs, limit, now, np.int32(budget))
        if not (running := to_host(running)).any():
            return finish(model, runs, limit, now)
        watch.after_chunk(budget, time.monotonic() - began, None)
        if watch.stop_status is not None:
            return with_status(finish(model, runs, limit, now), running, watch.stop_status)
        budget = 1 if oracle else watch.chunk
        if oracle is not None:
            x, key = jax.tree.map(np.asarray, request)
            model = model._replace(supplied=oracle.call(x, key, 0))


def check_runs(
    model: Model,
    oracle: HostOracle | None,
    solution: Solution,
    limit: np.ndarray,
    batch_size: int | None,
    fast_compile: bool,
    watch: Watch,
    records: Records | None,
) -> Solution:
    before = to_host(solution.steps)
    if not limit.ndim:
        solution = _check(model, oracle, solution, limit, fast_compile, watch)
    else:
        table = Table(solution, limit)
        size = solution.state.settings.partition.size
        size = 1 if oracle else max(1, min(limit.size, batch_size or limit.size, MAX_ENTRIES // size**2))
        for rows in np.split(np.arange(limit.size), range(size, limit.size, size)):
            batch: Any = table.take(rows, size), table.limit[np.resize(rows, size)]
            runs, ends = jax.tree.map(lambda a: a[0, ...], batch) if oracle else batch
            done = _check(model, oracle, runs, ends, fast_compile, watch)
            table.put(rows, jax.tree.map(lambda a: a[None], to_host(done)) if oracle else done)
        solution = jax.device_put(table.whole())
    if records is not None:
        metrics_at = model.metrics_at
        for _ in limit.shape:
            metrics_at = jax.vmap(metrics_at)
        ends = Entries(solution.steps, solution.optimality, solution.value, metrics_at(jax.tree.leaves(solution.x)))
        records.add_ends(before.ravel(), jax.tree.map(np.ravel, to_host(ends)))
    return solution
