"""The checks' results, in the order of their arrival."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.solution import History, Solution
from badag_jax._src.utils.numerics import with_entry


class Log(NamedTuple):
    """The loop only ever writes to `entries`. If it read them too, XLA would copy them all at each check."""

    entries: History
    """With one spare slot at the end, for the checks that are not wanted."""
    length: jax.Array
    last_step: jax.Array

    def emptied(self) -> "Log":
        return self._replace(length=jnp.zeros_like(self.length), last_step=jnp.full_like(self.last_step, -1))

    def append(self, wanted: jax.Array, entry: History) -> "Log":
        """A second entry for the same step replaces the first."""
        length = self.length + (wanted & (entry.step != self.last_step))
        slot = jnp.where(wanted, length - 1, len(self.entries.step) - 1)
        columns = [
            with_entry(column, slot, value.astype(column.dtype))
            for column, value in zip(self.entries, entry, strict=True)
        ]
        return Log(History(*columns), length, jnp.where(wanted, entry.step, self.last_step))

    def history(self) -> History:
        return History(*(column[:-1] for column in self.entries))


def blank_log(room: int, solution: Solution) -> Log:
    numbers = (jnp.full(room + 1, jnp.nan, like.dtype) for like in (solution.optimality, solution.value))
    return Log(History(jnp.full(room + 1, -1, np.int32), *numbers), jnp.int32(0), jnp.int32(-1))
