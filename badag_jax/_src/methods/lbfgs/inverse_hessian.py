"""The inverse Hessian, as curvature pairs (s, y) on a diagonal matrix: chapter 7.2 of Nocedal and Wright."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.jax_tools.batching import shared_min
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.methods.full_gradient import Evaluation
from badag_jax._src.methods.lbfgs.state import LBFGSState
from badag_jax._src.utils.numerics import dots, entry, with_entry

MIN_CURVATURE = 1e-10
"""With bounds, a pair is used if more than this share of its s·y lies on the free coordinates."""


def add_pair(state: LBFGSState, s: jax.Array, y: jax.Array, wanted: jax.Array) -> LBFGSState:
    """The pair replaces the oldest, and updates the diagonal as Gilbert and Lemaréchal do."""
    slot = lax.rem(state.scalars.pairs.astype(np.int32), np.int32(len(state.s)))
    old = state.diagonal

    def put(rows: jax.Array, row: jax.Array) -> jax.Array:
        return with_entry(rows, slot, jnp.where(wanted, row, entry(rows, slot)))

    scale, curvature = dots((y, y / old), (s, old * s))
    scaled = scale * old
    diagonal = jnp.maximum(scaled + y * y - scaled * (old * s * s / curvature), 1e-6 * scaled)
    valid = wanted & (diagonal > 0) & jnp.isfinite(diagonal)
    return state._replace(s=put(state.s, s), y=put(state.y, y), diagonal=jnp.where(valid, diagonal, old))


def two_loop_recursion(state: LBFGSState, gradient: jax.Array, free: jax.Array, at: Evaluation) -> jax.Array:
    """The inverse Hessian of the `free` coordinates, times a gradient that is zero on the others."""
    memory = len(state.s)
    count = state.scalars.pairs.astype(np.int32)
    newest = lax.rem(count + (memory - 1), np.int32(memory))
    # Only a CPU gains by skipping the rows that are not yet filled.
    filled = -shared_min(-jnp.minimum(count, memory)) if at.form.branches else np.int32(memory)

    def pair(age: Any) -> tuple[jax.Array, ...]:
        slot = newest - age + jnp.where(age > newest, np.int32(memory), 0)
        return tuple(jnp.where(free, entry(rows, slot), 0) for rows in (state.s, state.y))

    def newest_to_oldest(age: jax.Array, carry: Any) -> Any:
        q, coefficients = carry
        s, y = pair(age)
        sq, sy = (jnp.sum(s * q), 1) if at.bounds.absent else dots((s, q), (s, y))
        rho = jnp.where((age < count) & (sy > MIN_CURVATURE), 1 / sy, 0).astype(q.dtype)
        return q - rho * sq * y, with_entry(coefficients, age, jnp.where(np.array([True, False]), rho, rho * sq))

    def oldest_to_newest(turn: jax.Array, r: jax.Array) -> jax.Array:
        s, y = pair(filled - 1 - turn)
        rho, alpha = entry(coefficients, filled - 1 - turn)
        return r + (alpha - rho * jnp.sum(y * r)) * s

    start = gradient, jnp.zeros((memory, 2), gradient.dtype)
    q, coefficients = manual.fori_loop(np.int32(0), filled, newest_to_oldest, start, state.s)
    # The initial matrix is scaled to fit the newest pair that is used.
    age = np.int32(0) if at.bounds.absent else jnp.argmax(coefficients[:, 0] > 0).astype(np.int32)
    inverse_gamma = entry(coefficients, age)[0] * jnp.sum(pair(age)[1] ** 2 / state.diagonal)
    r = q / (jnp.where(inverse_gamma > 0, inverse_gamma, 1) * state.diagonal)
    return manual.fori_loop(np.int32(0), filled, oldest_to_newest, r)
