"""The average of the iterates, and the statistics of the gradients that go with it."""

import jax
import jax.numpy as jnp

from badag_jax._src.methods.stochastic.state import StochasticState
from badag_jax._src.utils.numerics import hypot, move_mean, pick

COMPARISON_GROWTH = 1.25
"""The average is compared with what it was when the run was shorter by this factor."""


def add_iterate(state: StochasticState, g: jax.Array, newton: jax.Array, rtol: jax.Array) -> StochasticState:
    """`g` is the clipped gradient, and `newton` is QQᵀg."""
    scalars = state.scalars
    weight = 2 / (scalars.window + 2)
    slow = jnp.minimum(weight, jnp.maximum(0.05, 1 / (1 + scalars.probes)))

    def rms(old: jax.Array, new: jax.Array) -> jax.Array:
        return hypot(jnp.sqrt(1 - slow) * old, jnp.sqrt(slow) * new)

    last_digit = jnp.finfo(g.dtype).eps * jnp.abs(state.average)
    average, error = move_mean(state.average, jnp.clip(state.average_error, -last_digit, last_digit), state.x, weight)
    state = state._replace(
        average=average,
        average_error=error,
        mean_gradient=state.mean_gradient + weight * (g - state.mean_gradient),
        rms_gradient=rms(state.rms_gradient, g),
        rms_step=rms(state.rms_step, newton),
    )
    compared = state._replace(earlier_average=average).with_scalars(
        relative_change=jnp.max(jnp.abs(average - state.earlier_average) / state.sizes(rtol)),
        next_comparison=COMPARISON_GROWTH * state.sample.astype(g.dtype) + 20,
    )
    distance = jnp.maximum(scalars.distance, jnp.sqrt(jnp.sum(jnp.square(average - state.x0))))
    return pick(state.sample >= scalars.next_comparison, compared, state).with_scalars(distance=distance)
