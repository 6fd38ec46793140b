"""Objectives as plain JAX functions."""

import jax
import jax.numpy as jnp


def squared_loss(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum((A @ x - b) ** 2) / 2


def logistic_loss(x: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean(jnp.logaddexp(0, -y * (X @ x))) + 0.01 * jnp.sum(jnp.log1p(x * x))


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
