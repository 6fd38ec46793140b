"""The history of a call. The loop logs a chunk's checks, and the host collects them, so unused room costs nothing."""

import jax
import numpy as np

from badag_jax._src.loop.log import Entries, Log, blank_entries
from badag_jax._src.solution import Solution


class Records:
    """A row per run. The start has slot 0, and any other check the slot of the next multiple of `check_every`."""

    def __init__(self, start: Solution, metric_names: list[str]) -> None:
        """`start` is the call's first solution, on the host."""
        self._shape = start.steps.shape
        self._origin = start.steps.reshape(-1, 1)
        self._every = np.reshape(start.state.settings.check_every, (-1, 1))
        self._blank = blank_entries(start, metric_names)
        self._table = jax.tree.map(lambda filler: np.empty((start.steps.size, 0), filler.dtype), self._blank)
        self._length = 0
        self.room = int(np.clip(2**20 // start.steps.size, 16, 1024))
        """The checks that a run may log in one chunk."""
        self.span = (self.room - 2) * int(self._every.min())
        """The steps in which no run makes more checks than that."""

    def restore(self, stored: Entries) -> None:
        entries = jax.tree.map(lambda column: column.reshape(len(self._origin), column.shape[-1]), stored)
        self._enter(np.arange(len(self._origin)), entries, entries.step >= 0)

    def add(self, rows: np.ndarray, log: Log) -> None:
        """Enter a batch's log, whose first runs are `rows`."""
        entries = jax.tree.map(lambda column: column.reshape(-1, self.room + 1)[: len(rows)], log.entries)
        self._enter(rows, entries, np.arange(self.room + 1) < log.length.reshape(-1, 1)[: len(rows)])

    def add_one(self, rows: np.ndarray, entry: Entries) -> None:
        self._enter(rows, jax.tree.map(lambda number: np.reshape(number, (1, 1)), entry), np.ones((1, 1), bool))

    def add_ends(self, old_steps: np.ndarray, ends: Entries) -> None:
        """For runs that have gone on from `old_steps` without tests."""
        ends = jax.tree.map(lambda column: column[:, None], ends)
        self._enter(np.arange(len(old_steps)), ends, ends.step > old_steps[:, None])
        # The entries of each run stay together, at the front.
        order = np.argsort(self._table.step < 0, axis=1, kind="stable")
        self._table = jax.tree.map(lambda column: np.take_along_axis(column, order, axis=1), self._table)
        self._length = int(np.max(np.sum(self._table.step >= 0, axis=1)))

    def _enter(self, rows: np.ndarray, entries: Entries, valid: np.ndarray) -> None:
        origin = self._origin[rows]
        every = self._every[rows]
        slots = np.where(entries.step == origin, 0, -(-entries.step // every) - origin // every)[valid]
        self._length = max(self._length, int(slots.max(initial=-1)) + 1)
        if self._length > self._table.step.shape[1]:
            more = ((0, 0), (0, self._length))
            self._table = jax.tree.map(lambda a, b: np.pad(a, more, constant_values=b), self._table, self._blank)
        for column, new in zip(jax.tree.leaves(self._table), jax.tree.leaves(entries), strict=True):
            column[rows[np.nonzero(valid)[0]], slots] = new[valid]

    def recorded(self) -> Entries:
        return jax.tree.map(lambda column: column[:, : self._length].reshape(*self._shape, self._length), self._table)
