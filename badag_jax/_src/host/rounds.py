"""Runs many runs in batches, and regroups them now and then so that finished runs stop costing time.

A round takes every unfinished run to a fixed step number, and each round is as long as all before it. The batches of a
round depend only on step counts, never on timing, so a sweep gives the same bits when it is repeated or restarted.
"""

import functools
import math
from collections.abc import Iterator

import jax
import numpy as np

from badag_jax._src.host.chunks import Batch, run_chunks
from badag_jax._src.host.kernel import Kernel, to_host
from badag_jax._src.host.records import Records
from badag_jax._src.host.watch import Watch
from badag_jax._src.loop.plan import NEVER
from badag_jax._src.solution import Solution
from badag_jax._src.status import Phase, Status

WORTH_COMPILING = 2e10
"""A batch shrinks only after it has read this many numbers, about as long as it takes to compile a smaller one."""

SHRINK = 4


class Table:
    """All runs on the host, along one axis."""

    def __init__(self, solution: Solution, limit: np.ndarray) -> None:
        self.shape = limit.shape
        self.limit = limit.ravel()
        self.runs = jax.tree.map(lambda a: a.reshape(limit.size, *a.shape[limit.ndim :]).copy(), to_host(solution))

    def take(self, rows: np.ndarray, size: int) -> Solution:
        """A batch of `size` runs: `rows`, and then copies marked as finished."""
        batch = jax.tree.map(lambda a: a[np.resize(rows, size)], self.runs)
        batch.status[len(rows) :] = Status.MAX_STEPS
        return batch

    def put(self, rows: np.ndarray, batch: Solution) -> None:
        for column, new in zip(jax.tree.leaves(self.runs), jax.tree.leaves(to_host(batch)), strict=True):
            column[rows] = new[: len(rows)]
        self.runs.status[self.runs.status == Phase.RUNNING] = Phase.REJOINING

    def whole(self) -> Solution:
        return jax.tree.map(lambda a: a.reshape(self.shape + a.shape[1:]), self.runs)

    def snapshot(self, rows: np.ndarray, batch: Solution) -> Solution:
        self.put(rows, batch)
        return self.whole()

    def show(self, watch: Watch, rows: np.ndarray, *batch: np.ndarray) -> None:
        steps, status, optimality = columns = [
            a.copy() for a in (self.runs.steps, self.runs.status, self.runs.optimality)
        ]
        for column, new in zip(columns, batch, strict=True):
            column[rows] = new[: len(rows)]
        watch.show(self.limit - steps, status, optimality)


def run_many(
    kernel: Kernel, solution: Solution, limit: np.ndarray, batch_size: int | None, watch: Watch, records: Records | None
) -> Solution:
    table = Table(solution, limit)
    del solution
    while (table.runs.status < 0).any():
        for rows, size, horizon in _round(kernel, table, batch_size):
            if (table.runs.status[rows] < 0).any():
                batch = Batch(
                    kernel.place(table.take(rows, size)),
                    table.limit[np.resize(rows, size)],
                    rows,
                    functools.partial(table.snapshot, rows),
                    functools.partial(table.show, watch, rows),
                )
                table.put(rows, run_chunks(kernel, batch, horizon, watch, records))
    return jax.device_put(table.whole())


def _round(kernel: Kernel, table: Table, batch_size: int | None) -> Iterator[tuple[np.ndarray, int, int]]:
    """The current round's batches: their rows, their padded size, and the step at which the round ends."""
    steps = table.runs.steps
    unfinished = table.runs.status < 0
    devices = 1 if kernel.mesh is None else kernel.mesh.size
    batches = math.ceil(len(steps) / (batch_size or len(steps)))
    share = math.ceil(len(steps) / batches / devices)
    shrink_from = WORTH_COMPILING / (share * batches * kernel.model.step_cost())
    begin = 0
    end = kernel.period
    # A single batch has nothing to gain from a new round until it may shrink.
    while batches == 1 and end < shrink_from:
        end *= 2
    while end <= steps[unfinished].min():
        begin = end
        end = 2 * end
    rows = np.flatnonzero(unfinished | (steps > begin))
    while begin >= shrink_from and share > 1 and 2 * len(rows) <= share * devices:
        share = math.ceil(share / SHRINK)
    for first in range(0, len(rows), share * devices):
        yield rows[first : first + share * devices], share * devices, min(end, NEVER)
