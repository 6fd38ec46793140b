"""When a run with no tolerance proposes that it has ended. These tests are cheap, and `newton/` decides."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from badag_jax._src.utils.numerics import ROUNDING, coarsest_eps, norm
from badag_jax._src.utils.pytrees import Parts

NEARLY = 4
"""A slope is small within this factor of the automatic `rtol`, which in float32 is near the rounding floor."""


def next_check(step: jax.Array) -> jax.Array:
    """Returns the step from which a run that proposed at `step` may do so again: the next of 16, 24, 32, 48, 64, …

    So a run is checked twice each time that it doubles in length, and the runs of a sweep are checked together.
    """
    unit = jnp.left_shift(1, jnp.maximum(30 - lax.clz(jnp.maximum(step, 1)), 0)).astype(step.dtype)
    return jnp.minimum(step // unit + 1, (2**31 - 1) // unit) * unit


def is_at_rest(x: Parts, moves: Parts, travel: Parts, cycles: jax.Array, rtol: jax.Array) -> Any:
    """Tells whether some `cycles` through the blocks have turned no more than the last digits of x."""
    share = jnp.maximum(min(ROUNDING * coarsest_eps(x), 0.02), rtol) * jnp.maximum(cycles, 1)
    return norm(moves) <= share * norm([jnp.abs(a) + way for a, way in zip(x, travel, strict=True)])


def nudged(x: Parts) -> Parts:
    """Returns x with the second half of its digits changed. A run starts at its answer if that doubles the slope."""
    return [a * (1 - float(jnp.finfo(a.dtype).eps) ** 0.5) for a in x]
