"""Runs the Newton check from the host: in chunks and batches, or call by call for a host oracle."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from badag_jax._src.host import compilation
from badag_jax._src.host.drive import Batch
from badag_jax._src.host.kernel import to_host
from badag_jax._src.host.records import Records
from badag_jax._src.host.table import Table
from badag_jax._src.host.watch import Watch
from badag_jax._src.loop.log import Entries
from badag_jax._src.newton.stage import Checking, NewtonStage
from badag_jax._src.problems.host_oracle import HostOracle, SuppliedModel
from badag_jax._src.problems.model import Model
from badag_jax._src.solution import Solution
from badag_jax._src.status import Phase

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


class _Checks(Batch):
    """Until they end, the runs are as `LBFGS` left them, which is where a checkpoint goes on from."""

    def __init__(
        self,
        model: Model,
        oracle: HostOracle | None,
        rows: np.ndarray,
        batch: tuple[Solution, np.ndarray],
        fast_compile: bool,
        records: Records | None,
    ) -> None:
        self.rows = rows
        self._model = model
        self._oracle = oracle
        self._records = records
        self._solution, self._limit = batch
        begin, self._advance, self._finish = _compiled(self._limit.ndim > 0, fast_compile)
        self._now = begin(model, *batch)
        self._take(0)

    def advance(self, watch: Watch) -> int:
        if self._oracle is not None:
            x, key = to_host(self._request)
            self._model = self._model._replace(supplied=self._oracle.call(x, key, 0))
        self._take(budget := 1 if self._oracle else watch.chunk)
        return budget

    def wind_up(self) -> None:
        self._conclude()
        status = np.where(self._running, np.int32(Phase.REJOINING), to_host(self._solution.status))
        self._solution = self._solution._replace(status=status)

    def solution(self) -> Solution:
        return self._solution

    def standing(self) -> tuple[np.ndarray, ...]:
        solution = self._solution
        steps, status, *found = to_host((self._now.steps, solution.status, solution.optimality, solution.value))
        return steps, np.where(self._running, Phase.RUNNING, status), *found

    def _take(self, budget: int) -> None:
        self._now, running, self._request = self._advance(
            self._model, self._solution, self._limit, self._now, np.int32(budget)
        )
        self._running = to_host(running)
        self.going = bool(self._running.any())
        if not self.going:
            self._conclude()

    def _conclude(self) -> None:
        before = self._solution.steps
        self._solution = end = self._finish(self._model, self._solution, self._limit, self._now)
        if self._records is not None:
            metrics_at = jax.vmap(self._model.metrics_at) if self._limit.ndim else self._model.metrics_at
            steps = np.where(to_host(end.steps) > to_host(before), to_host(end.steps), -1)
            entries = Entries(steps, end.optimality, end.value, metrics_at(jax.tree.leaves(end.x)))
            self._records.add(self.rows, jax.tree.map(lambda column: column.reshape(-1, 1), to_host(entries)))


def newton_checks(
    model: Model,
    oracle: HostOracle | None,
    runs: Table,
    batch_size: int | None,
    fast_compile: bool,
    records: Records | None,
) -> Iterator[Batch]:
    count = len(runs.limit)
    size = 1 if oracle else max(1, min(count, batch_size or count, MAX_ENTRIES // model.layout.partition.size**2))
    for rows in np.split(np.arange(count), range(size, count, size)):
        batch = runs.one(rows[0]) if oracle else runs.take(rows, size)
        yield _Checks(model, oracle, rows, batch, fast_compile, records)
