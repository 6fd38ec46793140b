"""All the runs of a call, by row. A single run is a table of one row."""

from typing import Any

import jax
import numpy as np

from badag_jax._src.host.kernel import to_host
from badag_jax._src.loop.run import Run
from badag_jax._src.status import Phase, Status


class Table:
    """The runs of a sweep are held on the host, along one axis. A single run stays where it is, and has no axis."""

    def __init__(self, run: Run, limit: np.ndarray) -> None:
        self.shape = limit.shape
        self.limit = limit.ravel()
        self._runs = run
        if self.shape:
            self._runs = jax.tree.map(lambda a: a.reshape(limit.size, *a.shape[limit.ndim :]).copy(), to_host(run))

    @property
    def steps(self) -> np.ndarray:
        return np.ravel(to_host(self._runs.steps))

    @property
    def status(self) -> np.ndarray:
        return np.ravel(to_host(self._runs.status))

    def one(self, row: int) -> tuple[Run, np.ndarray]:
        """A run without an axis, and its limit."""
        return jax.tree.map(lambda a: a[row, ...], self._runs) if self.shape else self._runs, self.limit[row, ...]

    def take(self, rows: np.ndarray, size: int) -> tuple[Run, np.ndarray]:
        """Returns a batch of `size` runs and their limits: `rows`, and then copies marked as finished."""
        if not self.shape:
            return self.one(0)
        padded = np.resize(rows, size)
        batch = jax.tree.map(lambda a: a[padded], self._runs)
        batch.status[len(rows) :] = Status.MAX_STEPS
        return batch, self.limit[padded]

    def put(self, rows: np.ndarray, batch: Run) -> None:
        """`batch` is shaped as `one` or `take` gave it."""
        if not self.shape:
            self._runs = batch
            return
        for column, new in zip(jax.tree.leaves(self._runs), jax.tree.leaves(to_host(batch)), strict=True):
            column[rows] = new[: len(rows)] if batch.status.ndim else new
        self._runs.status[self._runs.status == Phase.RUNNING] = Phase.REJOINING

    def mark_unfinished(self, rows: np.ndarray, reason: Any) -> None:
        status = self.status.copy()
        status[rows] = np.where(status[rows] < 0, reason, status[rows])
        self._runs = self._runs._replace(status=status if self.shape else jax.device_put(status[0]))

    def whole(self) -> Run:
        return jax.tree.map(lambda a: a.reshape(self.shape + a.shape[1:]), self._runs) if self.shape else self._runs

    def standing(self, rows: Any = (), *batch: np.ndarray) -> tuple[np.ndarray, ...]:
        """Returns the steps left, and the rest of `Batch.standing`. A `batch` in progress fills its `rows`."""
        if batch and not self.shape:
            columns = list(map(np.ravel, batch))
        else:
            runs = self._runs
            columns = [np.array(to_host(a)).ravel() for a in (runs.steps, runs.status, runs.optimality, runs.value)]
            for column, new in zip(columns, batch, strict=False):
                column[rows] = np.ravel(new)[: len(rows)]
        return self.limit - columns[0], *columns[1:]
