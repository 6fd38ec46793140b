"""The history of a call. The loop logs a chunk's checks, and the host collects them, so unused room costs nothing."""

import numpy as np

from badag_jax._src.loop.log import Log
from badag_jax._src.solution import History, Solution


class Records:
    """A row per run. The start has slot 0, and any other check the slot of the next multiple of `check_every`."""

    def __init__(self, start: Solution) -> None:
        """`start` is the call's first solution, on the host."""
        self._shape = start.steps.shape
        self._origin = start.steps.reshape(-1, 1)
        self._every = np.reshape(start.state.settings.check_every, (-1, 1))
        self._table = History(
            *(np.empty((start.steps.size, 0), a.dtype) for a in (start.steps, start.optimality, start.value))
        )
        self._length = 0
        self.room = int(np.clip(2**20 // start.steps.size, 16, 1024))
        """The checks that a run may log in one chunk."""
        self.span = (self.room - 2) * int(self._every.min())
        """The steps in which no run makes more checks than that."""

    def restore(self, stored: History) -> None:
        entries = History(*(column.reshape(len(self._origin), column.shape[-1]) for column in stored))
        self._enter(np.arange(len(self._origin)), entries, entries.step >= 0)

    def add(self, rows: np.ndarray, log: Log) -> None:
        """Enter a batch's log, whose first runs are `rows`."""
        entries = History(*(column.reshape(-1, self.room + 1)[: len(rows)] for column in log.entries))
        self._enter(rows, entries, np.arange(self.room + 1) < log.length.reshape(-1, 1)[: len(rows)])

    def add_one(self, rows: np.ndarray, entry: History) -> None:
        self._enter(rows, History(*(np.reshape(number, (1, 1)) for number in entry)), np.ones((1, 1), bool))

    def add_ends(self, old_steps: np.ndarray, ends: History) -> None:
        """For runs that have gone on from `old_steps` without tests."""
        self._enter(np.arange(len(old_steps)), History(*(a[:, None] for a in ends)), (ends.step > old_steps)[:, None])
        # The entries of each run stay together, at the front.
        order = np.argsort(self._table.step < 0, axis=1, kind="stable")
        self._table = History(*(np.take_along_axis(column, order, axis=1) for column in self._table))
        self._length = int(np.max(np.sum(self._table.step >= 0, axis=1)))

    def _enter(self, rows: np.ndarray, entries: History, valid: np.ndarray) -> None:
        origin = self._origin[rows]
        every = self._every[rows]
        slots = np.where(entries.step == origin, 0, -(-entries.step // every) - origin // every)[valid]
        self._length = max(self._length, int(slots.max(initial=-1)) + 1)
        if self._length > self._table.step.shape[1]:
            more = ((0, 0), (0, self._length))
            pairs = zip(self._table, (-1, np.nan, np.nan), strict=True)
            self._table = History(*(np.pad(column, more, constant_values=blank) for column, blank in pairs))
        for column, new in zip(self._table, entries, strict=True):
            column[rows[np.nonzero(valid)[0]], slots] = new[valid]

    def history(self) -> History:
        return History(*(column[:, : self._length].reshape(*self._shape, self._length) for column in self._table))
