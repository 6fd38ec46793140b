"""What the check computes with: the objective, a budget of gradients, and loops that spend it.

The check is written once. From the host it runs in NumPy, so that only the objective is compiled, and inside the
user's `jit` it runs in JAX. A vector's first axis is over the coordinates. In NumPy, the runs of a sweep lie along one
more axis at the end of every array, so that the same lines serve one run and many.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.jax_tools.sharding import manual

T = TypeVar("T")
Array = Any
"""An array may be one of NumPy or of JAX."""


class Sample(NamedTuple):
    """A sample is the objective at one point, with the penalty and its slope."""

    x: Array
    """`x` is the point after rounding and projection, which is where the objective was evaluated."""
    value: Array
    """It is zero for an oracle."""
    gradient: Array
    free: Array
    """A coordinate is `free` if neither a bound nor the zero of a penalty holds it."""


class Evaluator:
    """Evaluates the objective in NumPy. Every evaluation is one turn of a loop, so the budget is kept exactly."""

    xp: Any = np

    def __init__(self, objective: Callable[[Array], Sample], budget: Array) -> None:
        self._objective = objective
        self._budget = budget
        self.calls = 0 * budget

    def __call__(self, x: Array) -> Sample:
        self.calls = self.calls + 1
        return self._objective(x)

    def repeat(self, going: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        """Applies `body` to each run's state while that is `going` and has gradients left."""
        budget = self._budget
        while (active := going(state) & (self.calls < budget)).any():
            if active.all():
                state = body(state)
            else:
                # The other runs are carried along, but must not keep an inner loop going.
                self._budget, calls = np.where(active, budget, 0), self.calls
                state, self.calls = self.where(active, body(state), state), np.where(active, self.calls, calls)
                self._budget = budget
        return state

    @property
    def is_spent(self) -> Array:
        return self.calls >= self._budget

    def where(self, flag: Array, chosen: T, other: T) -> T:
        return jax.tree.map(lambda a, b: a if a is b else self.xp.where(flag, a, b), chosen, other)

    def either(self, flag: Array, chosen: Callable[[], Array], other: Array) -> Array:
        """It is `where`, for a result that is seldom wanted."""
        return self.xp.where(flag, chosen(), other) if self.xp is jnp or flag.any() else other

    def project(self, rows: Array, vector: Array) -> Array:
        """Returns the inner product of each row with `vector`."""
        return rows @ vector if rows.ndim == 2 else np.einsum("knr,nr->kr", rows, vector)

    def combine(self, weights: Array, rows: Array) -> Array:
        return weights @ rows if rows.ndim == 2 else np.einsum("kr,knr->nr", weights, rows)

    def with_row(self, rows: Array, index: Array, row: Array) -> Array:
        """It writes into `rows`, but not for the runs that are only carried along."""
        if rows.ndim == 2:
            rows[index] = row
        else:
            runs = np.flatnonzero(self._budget)
            rows[index[runs], :, runs] = row.T[runs]
        return rows

    def norm(self, vector: Array) -> Array:
        largest = abs(vector).max(0) + np.finfo(vector.dtype).tiny
        return largest * self.xp.sqrt(((vector / largest) ** 2).sum(0))

    def places(self, count: int, like: Array) -> Array:
        """Returns the vector 0, 1, …, for as many runs as `like` has a number for."""
        return self.xp.arange(count, dtype=np.int32).reshape(-1, *[1] * like.ndim)

    def random(self, like: Array, number: Any) -> Array:
        """Returns vector number `number` of a fixed sequence, with entries that are uniform between -1 and 1."""
        places = (self.places(len(like), like[0]) + 1).astype(np.uint32)
        bits = places * np.uint32(0x9E3779B1) + self.xp.asarray(number).astype(np.uint32) * np.uint32(0x632BE5AB)
        for factor in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * np.uint32(factor)
        return ((bits >> 8) | 1).astype(like.dtype) / 2**23 - 1


class TracedEvaluator(Evaluator):
    """Evaluates the objective in JAX, for one run."""

    xp = jnp

    def repeat(self, going: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
            self.calls, before = carry
            after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), body(before), before)
            return self.calls, after

        first = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), (self.calls, state))
        self.calls, state = manual.while_loop(lambda carry: going(carry[1]) & (carry[0] < self._budget), turn, first)
        return state

    def project(self, rows: Array, vector: Array) -> Array:
        return jnp.sum(rows * vector, 1)

    def combine(self, weights: Array, rows: Array) -> Array:
        return jnp.sum(weights[:, None] * rows, 0)

    def with_row(self, rows: Array, index: Array, row: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, row.astype(rows.dtype), index, 0)
