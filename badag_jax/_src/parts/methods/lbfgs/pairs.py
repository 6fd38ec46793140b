"""The inverse Hessian, as the last steps and the changes of the gradient over them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.basics.numerics import dots
from badag_jax._src.basics.sharding import manual

ALIGNED = 1e-10
"""A pair is of use if the cosine between its two vectors is above this."""


class Pairs(NamedTuple):
    """Each pair (s, y) is scaled to s·y = 1, which changes nothing, and keeps their squares in range."""

    steps: jax.Array
    changes: jax.Array
    diagonal: jax.Array
    """That of the first Hessian, updated as by Gilbert and Lemaréchal."""

    def added(self, s: jax.Array, y: jax.Array, count: jax.Array, wanted: jax.Array) -> "Pairs":
        """With pair number `count` in the place of the oldest."""
        slot = count.astype(np.int32) % len(self.steps)

        def put(rows: jax.Array, row: jax.Array) -> jax.Array:
            return lax.dynamic_update_index_in_dim(rows, jnp.where(wanted, row, _row(rows, slot)), slot, 0)

        gain, along = dots((y, y / self.diagonal), (s, self.diagonal * s))
        scaled = gain * self.diagonal
        diagonal = jnp.maximum(scaled + y * y - scaled * (self.diagonal * s * s / along), 1e-6 * scaled)
        sound = wanted & (diagonal > 0) & jnp.isfinite(diagonal)
        return Pairs(put(self.steps, s), put(self.changes, y), jnp.where(sound, diagonal, self.diagonal))

    def times(self, gradient: jax.Array, free: jax.Array, count: jax.Array) -> jax.Array:
        """The two-loop recursion on the `free` coordinates, with the last of `count` pairs."""
        room, count = len(self.steps), count.astype(np.int32)

        def pair(age: jax.Array) -> tuple[jax.Array, ...]:
            return tuple(jnp.where(free, _row(rows, (count - 1 - age) % room), 0) for rows in self[:2])

        def back(age: jax.Array, carry: Any) -> Any:
            (q, notes, gain), (s, y) = carry, pair(age)
            sq, sy, ss, yy = dots((s, q), (s, y), (s, s * self.diagonal), (y, y / self.diagonal))
            useful = (age < count) & (sy > ALIGNED * jnp.sqrt(ss) * jnp.sqrt(yy))
            weight = jnp.where(useful, 1 / sy, 0)
            notes = lax.dynamic_update_index_in_dim(notes, jnp.stack([weight, weight * sq]), age, 0)
            return q - weight * sq * y, notes, jnp.where(useful & (gain == 0), sy / yy, gain)

        def forth(turn: jax.Array, q: jax.Array) -> jax.Array:
            (s, y), (weight, share) = pair(room - 1 - turn), _row(notes, room - 1 - turn)
            return q + (share - weight * jnp.sum(y * q)) * s

        start = gradient, jnp.zeros((room, 2), gradient.dtype), jnp.zeros((), gradient.dtype)
        q, notes, gain = manual.fori_loop(np.int32(0), np.int32(room), back, start, self)
        return manual.fori_loop(np.int32(0), np.int32(room), forth, jnp.where(gain > 0, gain, 1) * q / self.diagonal)


def _row(rows: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)
