"""Penalties that are sums over the coordinates."""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.inputs import as_scalar
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.penalties.base import Sides, SmoothOffZero, as_strength, clip, in_common


def _shrink(x: jax.Array, by: jax.Array) -> jax.Array:
    """Soft thresholding. Where `by` is 0 it is the identity, in its derivative too."""
    return jnp.where(jnp.abs(x) < by, 0, x - jnp.sign(x) * by)


class L1(SmoothOffZero):
    """The penalty of the Lasso, which sets small entries to zero. It combines with any bounds.

        R(x) = Σ λ |x|

    Args:
        lam: λ, as a number or an array that broadcasts to the leaf. A zero entry leaves an intercept free.

    Raises:
        ValueError: If `lam` is negative.

    Examples:
        >>> from badag_jax import penalties
        >>> print(penalties.L1(1.0).prox([3.0, -0.5], step=2.0))
        [1. 0.]
    """

    _separable = True

    def __init__(self, lam: Any) -> None:
        self.lam = as_strength(lam, "lam")

    @relaxed()
    def value(self, x: Any) -> jax.Array:
        x, lam = in_common(x, self.lam)
        return jnp.sum(lam * jnp.abs(x))

    @relaxed()
    def prox(self, x: Any, step: Any) -> jax.Array:
        x, step, lam = in_common(x, step, self.lam)
        return _shrink(x, step * lam)


class ElasticNet(SmoothOffZero):
    """The sum of the Lasso's penalty and a ridge term. It combines with any bounds.

        R(x) = Σ l1 |x| + l2 x² / 2

    Args:
        l1: The weight of the first term, as a number or an array that broadcasts to the leaf.
        l2: The weight of the second term, likewise.

    Raises:
        ValueError: If a weight is negative.

    Examples:
        >>> from badag_jax import penalties
        >>> print(penalties.ElasticNet(1.0, 1.0).prox([3.0, -0.5], step=1.0))
        [1. 0.]
    """

    _separable = True

    def __init__(self, l1: Any, l2: Any) -> None:
        self.l1 = as_strength(l1, "l1")
        self.l2 = as_strength(l2, "l2")

    @relaxed()
    def value(self, x: Any) -> jax.Array:
        x, l1, l2 = in_common(x, self.l1, self.l2)
        return jnp.sum(l1 * jnp.abs(x) + l2 * x * x / 2)

    @relaxed()
    def prox(self, x: Any, step: Any) -> jax.Array:
        x, step, l1, l2 = in_common(x, step, self.l1, self.l2)
        return _shrink(x, step * l1) / (1 + step * l2)


class MCP(SmoothOffZero):
    """The minimax concave penalty, which sets small entries to zero and does not shrink large ones.

        R(x) = Σ λ |x| - x² / (2γ) up to |x| = γλ, and constant beyond

    It is not convex. It combines with any bounds.

    Args:
        lam: λ, as a number or an array that broadcasts to the leaf.
        gamma: γ. As it grows, the penalty tends to `L1`.

    Raises:
        ValueError: If `lam` is negative, or `gamma` is not positive.

    Examples:
        >>> from badag_jax import penalties
        >>> print(penalties.MCP(1.0).prox([4.0, -0.5], step=1.0))
        [4. 0.]
    """

    _separable = True

    def __init__(self, lam: Any, gamma: Any = 3.0) -> None:
        self.lam = as_strength(lam, "lam")
        self.gamma = as_scalar(gamma, "gamma", positive=True)

    def _entries(self, x: Any) -> jax.Array:
        x, lam, gamma = in_common(x, self.lam, self.gamma)
        size = jnp.minimum(jnp.abs(x), gamma * lam)
        return size * (lam - size / (2 * gamma))

    @relaxed()
    def value(self, x: Any) -> jax.Array:
        return jnp.sum(self._entries(x))

    @relaxed()
    def prox(self, x: Any, step: Any) -> jax.Array:
        x, step, lam, gamma = in_common(x, step, self.lam, self.gamma)
        convex = step < gamma
        firm = _shrink(x, step * lam) / jnp.where(convex, 1 - step / gamma, 1)
        # From a step of γ on, the objective is concave up to γλ, and only 0 and x itself can be its minimiser.
        untouched = jnp.abs(x) >= lam * jnp.sqrt(gamma * jnp.maximum(step, gamma))
        return jnp.where(untouched, x, jnp.where(convex, firm, 0))

    def _convex_step(self) -> Any:
        return self.gamma / 2

    def _prox_within(self, x: jax.Array, step: Any, sides: Sides) -> jax.Array:
        best = clip(self.prox(x, step), sides)
        if sides is None:
            return best
        x, step, gamma = in_common(x, step, self.gamma)
        # Where the objective is not convex, the bounds can make another of its local minimisers the best.
        for other in (clip(jnp.zeros_like(x), sides), clip(x, sides), *sides):
            other = jnp.where(jnp.isfinite(other), other, best)
            gain = step * (self._entries(best) - self._entries(other)) + (best - other) * ((best + other) / 2 - x)
            best = jnp.where((step >= gamma) & (gain > 0), other, best)
        return best
