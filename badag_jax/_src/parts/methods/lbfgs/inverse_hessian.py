"""The inverse Hessian, as curvature pairs (s, y) on a diagonal matrix: chapter 7.2 of Nocedal and Wright."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.basics.numerics import dots
from badag_jax._src.basics.sharding import manual
from badag_jax._src.parts.methods.lbfgs.state import LBFGSState

MIN_COSINE = 1e-10
"""A pair is used if the cosine between its two vectors is above this."""


def add_pair(state: LBFGSState, s: jax.Array, y: jax.Array, wanted: jax.Array) -> LBFGSState:
    """The pair replaces the oldest, and updates the diagonal as Gilbert and Lemaréchal do."""
    slot, old = state.scalars.pairs.astype(np.int32) % len(state.s), state.diagonal

    def put(rows: jax.Array, row: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(rows, jnp.where(wanted, row, _row(rows, slot)), slot, 0)

    scale, curvature = dots((y, y / old), (s, old * s))
    scaled = scale * old
    diagonal = jnp.maximum(scaled + y * y - scaled * (old * s * s / curvature), 1e-6 * scaled)
    valid = wanted & (diagonal > 0) & jnp.isfinite(diagonal)
    return state._replace(s=put(state.s, s), y=put(state.y, y), diagonal=jnp.where(valid, diagonal, old))


def two_loop_recursion(state: LBFGSState, gradient: jax.Array, free: jax.Array) -> jax.Array:
    """The inverse Hessian of the `free` coordinates, times the gradient."""
    memory, count, diagonal = len(state.s), state.scalars.pairs.astype(np.int32), state.diagonal

    def pair(age: jax.Array) -> tuple[jax.Array, ...]:
        return tuple(jnp.where(free, _row(rows, (count - 1 - age) % memory), 0) for rows in (state.s, state.y))

    def newest_to_oldest(age: jax.Array, carry: Any) -> Any:
        (q, coefficients, gamma), (s, y) = carry, pair(age)
        sq, sy, ss, yy = dots((s, q), (s, y), (s, s * diagonal), (y, y / diagonal))
        used = (age < count) & (sy > MIN_COSINE * jnp.sqrt(ss) * jnp.sqrt(yy))
        rho = jnp.where(used, 1 / sy, 0)
        coefficients = lax.dynamic_update_index_in_dim(coefficients, jnp.stack([rho, rho * sq]), age, 0)
        return q - rho * sq * y, coefficients, jnp.where(used & (gamma == 0), sy / yy, gamma)

    def oldest_to_newest(turn: jax.Array, r: jax.Array) -> jax.Array:
        (s, y), (rho, alpha) = pair(memory - 1 - turn), _row(coefficients, memory - 1 - turn)
        return r + (alpha - rho * jnp.sum(y * r)) * s

    start = gradient, jnp.zeros((memory, 2), gradient.dtype), jnp.zeros((), gradient.dtype)
    q, coefficients, gamma = manual.fori_loop(np.int32(0), np.int32(memory), newest_to_oldest, start, state.s)
    return manual.fori_loop(
        np.int32(0), np.int32(memory), oldest_to_newest, jnp.where(gamma > 0, gamma, 1) * q / diagonal
    )


def _row(rows: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)
