"""The block-diagonal matrix Q, of shape (blocks, size, size). At convergence QQᵀ is about the inverse Hessian.

It is updated by the criterion of Xi-Lin Li's preconditioned SGD: for a probe Qu that changes the gradient by y, and
a = Qᵀy, the means of aaᵀ and of uuᵀ are to be equal. Negative curvature does no harm to that.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.utils.numerics import matmul

UPDATE_RATE = 0.3
COLUMN_RATE = 0.02
SCALE_RATE = 0.1


class Preconditioner(NamedTuple):
    """Which coordinates share a matrix. Vectors have a coordinate's entries in its own place."""

    blocks: int
    size: int
    members: Any
    """Each block's coordinates, padded with their number. `None` if the blocks follow each other and are all full."""
    places: Any
    """The inverse of that."""

    def _by_block(self, vector: jax.Array) -> jax.Array:
        if self.members is None:
            return jnp.pad(vector, (0, self.blocks * self.size - len(vector))).reshape(self.blocks, self.size)
        return jnp.append(vector, jnp.zeros_like(vector[:1]))[self.members]

    def _by_coordinate(self, blocks: jax.Array, count: int) -> jax.Array:
        return blocks.ravel()[slice(count) if self.members is None else self.places]

    def transpose_times(self, factor: jax.Array, *vectors: jax.Array) -> list[jax.Array]:
        """Qᵀv for each. A CPU is quicker with one vector at a time than with a thin matrix."""
        return [self._by_coordinate(matmul(self._by_block(v)[:, None], factor), len(v)) for v in vectors]

    def times(self, factor: jax.Array, *vectors: jax.Array) -> list[jax.Array]:
        """Qv for each."""
        return [self._by_coordinate(matmul(factor, self._by_block(v)[:, :, None]), len(v)) for v in vectors]

    def _outer(self, factor: jax.Array, vector: jax.Array, weights: jax.Array) -> jax.Array:
        """Q v vᵀ, times a weight for each block."""
        image = self._by_block(self.times(factor, vector)[0])
        return (weights * image)[:, :, None] * self._by_block(vector)[:, None, :]

    def updated(self, factor: jax.Array, u: jax.Array, a: jax.Array, random: jax.Array) -> jax.Array:
        """Q + λ Q (uuᵀ - aaᵀ) / (|u|² + |a|²), with like updates of its scale and, if u is `random`, its columns."""
        tiny = jnp.finfo(u.dtype).tiny
        largest = jnp.maximum(jnp.max(jnp.maximum(jnp.abs(u), jnp.abs(a))), tiny)
        u = u / largest
        a = a / largest
        sums = self._by_block(u * u + a * a)
        differences = self._by_block(u * u - a * a)
        own = jnp.sum(sums, axis=1, keepdims=True)
        total = jnp.sum(sums) + tiny
        # In a small block, most of a is what the other blocks' probes did. It learns more slowly, to average that out.
        weights = UPDATE_RATE * self.size / (self.size + 16 * (self.blocks > 1)) / (own + tiny)
        columns = jnp.where(random, jnp.maximum(COLUMN_RATE * differences * len(u) / total, -0.3), 0)
        growth = jnp.exp(jnp.minimum(columns, 0.3) + SCALE_RATE * jnp.sum(differences) / total / 2)
        return (factor + self._outer(factor, u, weights) - self._outer(factor, a, weights)) * growth[:, None, :]

    def shrunk(self, factor: jax.Array, along: jax.Array, by: Any) -> jax.Array:
        """Q, shrunk along a direction of its own metric. The block that has most of it shrinks `by` this."""
        tiny = jnp.finfo(along.dtype).tiny
        along = along / jnp.maximum(jnp.max(jnp.abs(along)), tiny)
        lengths = jnp.sqrt(jnp.sum(self._by_block(along * along), axis=1, keepdims=True))
        return factor - self._outer(factor, along, (1 - by) / jnp.maximum(lengths * jnp.max(lengths), tiny**0.5))
