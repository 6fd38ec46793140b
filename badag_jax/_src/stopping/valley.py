"""Whether a point whose gradient is at its floor lies in a narrow valley, far from the minimum.

There the slope along the valley is hidden in the rounding of the walls. A few steps of conjugate gradients, on
differences of the gradient, turn away from the walls. x is no minimum if f still falls at the end of one of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.stopping.floor import probe_length
from badag_jax._src.utils.numerics import ROUNDING, dots

TRIALS = 6
"""Each can get past one wall."""
LENGTH = 128
"""A trial is so many times as long as a probe of the floor, which in float32 makes 0.1%."""


class Valley(NamedTuple):
    residual: jax.Array
    direction: jax.Array
    """Both are in the variables that the preconditioner makes."""
    falls: jax.Array


class ValleyTest(NamedTuple):
    """`response` is that of `floor.py`. It stands in for the Hessian's diagonal, and is zero where x is held."""

    x: jax.Array
    descent: jax.Array
    value: jax.Array
    response: jax.Array
    eps: Any

    def begin(self) -> Valley:
        residual = self._weights * self.descent
        return Valley(residual, residual, jnp.zeros((), bool))

    def point(self, valley: Valley) -> jax.Array:
        return self.x + self._length(valley) * self._weights * valley.direction

    def after(self, valley: Valley, value: jax.Array, descent: jax.Array) -> Valley:
        """Given the value and the descent at `point(valley)`."""
        residual, direction, _ = valley
        change = self._weights * (self.descent - descent)
        size, curvature, slope = dots((residual, residual), (direction, change), (direction, self._weights * descent))
        lower = value < self.value - ROUNDING * np.finfo(value.dtype).eps * jnp.abs(self.value)
        residual = jnp.nan_to_num(residual - size / curvature * change, posinf=0, neginf=0)
        direction = jnp.nan_to_num(residual + jnp.sum(residual**2) / size * direction, posinf=0, neginf=0)
        return Valley(residual, direction, valley.falls | (lower & (slope > 0)))

    @property
    def _weights(self) -> jax.Array:
        """Zero for a coordinate whose curvature is not known."""
        return jnp.where(self.response > 0, jnp.sqrt(jnp.abs(self.x)) * jax.lax.rsqrt(self.response), 0)

    def _length(self, valley: Valley) -> jax.Array:
        shares = jnp.abs(self._weights * valley.direction) / jnp.where(self.x == 0, 1, jnp.abs(self.x))
        return jnp.nan_to_num(min(LENGTH * float(np.max(probe_length(self.eps))), 0.1) / jnp.max(shares), posinf=0)
