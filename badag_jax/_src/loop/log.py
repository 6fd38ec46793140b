"""The checks' results, in the order of their arrival."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.solution import History, Solution
from badag_jax._src.utils.numerics import default_float, with_entry


class Entries(NamedTuple):
    """A test records these: one number each, or arrays with the tests along the last axis."""

    step: Any
    optimality: Any
    value: Any
    metrics: dict[str, Any]

    def attached_to(self, solution: Solution) -> Solution:
        solution = solution._replace(history=History(self.step, self.optimality, self.value))
        return solution._replace(metrics=self.metrics) if self.metrics else solution


def blank_entries(optimality_dtype: Any, metric_names: list[str]) -> Entries:
    """Returns what fills the room after the end of a run."""
    nan = np.full((), np.nan, default_float())
    return Entries(np.int32(-1), nan.astype(optimality_dtype), nan, dict.fromkeys(metric_names, nan))


class Log(NamedTuple):
    """The loop only ever writes to `entries`. If it read them too, XLA would copy them all at each check."""

    entries: Entries
    """The entries have one spare slot at the end, for the tests that are not wanted."""
    length: jax.Array
    last_step: jax.Array

    def emptied(self) -> "Log":
        return self._replace(length=jnp.zeros_like(self.length), last_step=jnp.full_like(self.last_step, -1))

    def append(self, wanted: jax.Array, entry: Entries) -> "Log":
        """A second entry for the same step replaces the first."""
        length = self.length + (wanted & (entry.step != self.last_step))
        slot = jnp.where(wanted, length - 1, len(self.entries.step) - 1)
        entries = jax.tree.map(lambda old, new: with_entry(old, slot, new.astype(old.dtype)), self.entries, entry)
        return Log(entries, length, jnp.where(wanted, entry.step, self.last_step))

    def new_entries(self) -> Entries:
        """Returns a row for each run, on the host. What is left over from earlier chunks has the step -1."""
        entries = jax.tree.map(lambda column: column.reshape(self.length.size, -1), self.entries)
        new = np.arange(entries.step.shape[1]) < self.length.reshape(-1, 1)
        return entries._replace(step=np.where(new, entries.step, -1))

    def recorded(self) -> Entries:
        return jax.tree.map(lambda column: column[:-1], self.entries)


def blank_log(room: int, blank: Entries) -> Log:
    return Log(jax.tree.map(lambda filler: jnp.full(room + 1, filler), blank), jnp.int32(0), jnp.int32(-1))
