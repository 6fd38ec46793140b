"""Cheaper derivatives for functions that losses are commonly made of."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


@jax.custom_jvp
def _logaddexp(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.logaddexp(a, b)


@_logaddexp.defjvp
def _logaddexp_by_sigmoid(primals: Any, changes: Any) -> Any:
    # JAX's rule needs the value, whose logarithm takes several times as long as the rest of a step's arithmetic.
    a, b = primals
    gap = jnp.where(a == b, 0, a - b)
    return _logaddexp(a, b), changes[0] * jax.nn.sigmoid(gap) + changes[1] * jax.nn.sigmoid(-gap)


def shortcut(rule: str | None, avals: list[Any]) -> Callable[..., Any] | None:
    """A function equal to the one that has JAX's own derivative `rule`, up to rounding, if there is a better one."""
    real = all(jnp.issubdtype(aval.dtype, jnp.floating) for aval in avals)
    return _logaddexp if rule is not None and rule.startswith("_logaddexp_jvp ") and real else None
