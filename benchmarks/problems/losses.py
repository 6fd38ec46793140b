"""Objectives as plain JAX functions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint


def squared_loss(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum((A @ x - b) ** 2) / 2


def logistic_loss(x: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean(jnp.logaddexp(0, -y * (X @ x))) + 0.01 * jnp.sum(jnp.log1p(x * x))


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ridge_logistic(x: jax.Array, X: jax.Array, y: jax.Array, ridge: float = 1e-4) -> jax.Array:
    return jnp.mean(jnp.logaddexp(0, -y * (X @ x))) + ridge * jnp.sum(x * x)


def total_variation(image: jax.Array, noisy: jax.Array) -> jax.Array:
    down, across = jnp.diff(image, axis=0)[:, 1:], jnp.diff(image, axis=1)[1:]
    return jnp.sum((image - noisy) ** 2) / 2 + 0.2 * jnp.sum(jnp.sqrt(down**2 + across**2 + 1e-4))


def oscillator_loss(parameters: jax.Array) -> jax.Array:
    """The stiffness and the damping of a spring, from its positions."""

    def velocity(state: jax.Array, time: jax.Array) -> jax.Array:
        return jnp.array([state[1], -parameters[0] * state[0] - parameters[1] * state[1]])

    times = np.linspace(0, 10, 50, dtype=np.float32)
    positions = odeint(velocity, jnp.array([1.0, 0.0]), times, rtol=1e-6, atol=1e-6)[:, 0]
    return jnp.mean((positions - np.exp(-0.15 * times) * np.cos(1.4 * times)) ** 2)
