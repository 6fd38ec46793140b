"""The history of a call. The loop logs a chunk's checks, and the host collects them, so unused room costs nothing."""

import jax
import numpy as np

from badag_jax._src.loop.log import Entries, blank_entries
from badag_jax._src.loop.run import Run


class Records:
    """Each run has a row. The start has slot 0, and any other test the slot of the next multiple of `check_every`."""

    def __init__(self, start: Run, metric_names: list[str]) -> None:
        """`start` has the call's runs before any step, on the host."""
        self._shape = start.steps.shape
        self._origin = start.steps.reshape(-1, 1)
        self._every = np.reshape(start.state.settings.check_every, (-1, 1))
        self._blank = blank_entries(start.optimality.dtype, metric_names)
        self._table = jax.tree.map(lambda filler: np.empty((start.steps.size, 0), filler.dtype), self._blank)
        self._length = 0
        self.room = int(np.clip(2**20 // start.steps.size, 16, 1024))
        """A run has `room` to log so many tests in one chunk."""
        self.span = (self.room - 2) * int(self._every.min())
        """In `span` steps, no run makes more tests than it has room for."""

    def restore(self, rows: np.ndarray, stored: Entries) -> None:
        self.add(rows, jax.tree.map(lambda column: column.reshape(len(rows), column.shape[-1]), stored))

    def add(self, rows: np.ndarray, entries: Entries) -> None:
        """`entries` has a row for each of `rows`, and may have more. Those with a negative step are blanks."""
        entries = jax.tree.map(lambda column: np.atleast_2d(column)[: len(rows)], entries)
        valid = entries.step >= 0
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
        """The entries of each run are put together at the front, although the check of `LBFGS` skips slots."""
        blank = self._table.step[:, : self._length] < 0
        table = self._table
        if np.any(blank[:, :-1] > blank[:, 1:]):
            order = np.argsort(blank, axis=1, kind="stable")
            table = jax.tree.map(lambda column: np.take_along_axis(column, order, axis=1), table)
        length = int(np.max(np.sum(~blank, axis=1)))
        return jax.tree.map(lambda column: column[:, :length].reshape(*self._shape, length), table)
