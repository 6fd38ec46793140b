"""Penalties that tie together the coordinates along an axis.

Their proximal maps are exact also for steps that differ within a group. The usual formulas, applied with such steps,
would lead to a point that is not the minimiser.
"""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src import inputs
from badag_jax._src.inputs import check_broadcast
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.penalties.base import Sides, SmoothOffZero, Term, as_strength, clip, in_common

NEWTON_STEPS = 12


class _AlongAxis(Term):
    _static = ("axis",)

    axis: int

    def __init__(self, axis: int = -1) -> None:
        if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
            raise TypeError(f"`axis` must be an int, not {axis!r}.")
        self.axis = int(axis)

    def _check(self, shape: tuple[int, ...]) -> None:
        if not -len(shape) <= self.axis < len(shape):
            raise ValueError(f"`penalty` has `axis` {self.axis}, which a leaf of shape {shape} lacks.")

    def _tied_axes(self, ndim: int) -> tuple[int, ...]:
        return (self.axis % ndim,)

    def _sum(self, entries: jax.Array) -> jax.Array:
        return jnp.sum(entries, self.axis, keepdims=True)


class GroupL1(_AlongAxis, SmoothOffZero):
    """The penalty of the group Lasso, which sets whole groups of entries to zero.

        R(x) = Σ λ ‖group‖

    It combines only with bounds that are 0 or infinite.

    Args:
        lam: λ, as a number or one for each group, shaped like the leaf without `axis` or with length 1 there.
        axis: The axis along which a group lies. By default each row of a matrix is a group, as in the multi-task Lasso.

    Raises:
        ValueError: If `lam` is negative.

    Examples:
        >>> from badag_jax import penalties
        >>> print(penalties.GroupL1(2.5).prox([[3.0, 4.0], [1.0, 1.0]], step=1.0))
        [[1.5 2. ]
         [0.  0. ]]
    """

    def __init__(self, lam: Any, axis: int = -1) -> None:
        super().__init__(axis)
        self.lam = as_strength(lam, "lam")

    def _check(self, shape: tuple[int, ...]) -> None:
        super()._check(shape)
        groups = list(shape)
        groups[self.axis] = 1
        if np.ndim(self.lam) < len(shape):
            del groups[self.axis]
        check_broadcast(np.shape(self.lam), tuple(groups), "`penalty` weights `lam`", "the groups")

    def _per_group(self, x: jax.Array) -> jax.Array:
        lam = in_common(x, self.lam)[1]
        if lam.ndim in (0, x.ndim):
            return lam
        return jnp.expand_dims(lam.reshape((1,) * (x.ndim - 1 - lam.ndim) + lam.shape), self.axis)

    def _norms(self, x: jax.Array) -> jax.Array:
        """With a derivative of zero, and not NaN, at zero."""
        squares = self._sum(x * x)
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)

    @relaxed()
    def value(self, x: Any) -> jax.Array:
        (x,) = in_common(x)
        return jnp.sum(self._per_group(x) * self._norms(x))

    @relaxed()
    def prox(self, x: Any, step: Any) -> jax.Array:
        x, step = in_common(x, step)
        threshold = step * self._per_group(x)
        # The result is x ρ / (ρ + threshold), where ρ is its own norm.
        radius = jnp.maximum(self._norms(x) - threshold, 0) if step.ndim == 0 else self._radius(x, threshold)
        return jnp.where(threshold > 0, x * (radius / jnp.where(threshold > 0, radius + threshold, 1)), x)

    def _radius(self, x: jax.Array, threshold: jax.Array) -> jax.Array:
        """Newton's method on 1 / ‖x / (ρ + threshold)‖ = 1. That is concave in ρ, so it converges from below."""

        def improve(_: Any, radius: jax.Array) -> jax.Array:
            total = jnp.where(radius + threshold > 0, radius + threshold, 1)
            squares = jnp.square(x / total)
            size = self._sum(squares)
            slope = self._sum(squares / total)
            rise = (jnp.sqrt(jnp.maximum(size, 1)) - 1) * size / jnp.where(size > 1, slope, 1)
            return radius + rise

        start = jnp.maximum(jnp.max(jnp.abs(x) - threshold, self.axis, keepdims=True), 0)
        return lax.fori_loop(0, NEWTON_STEPS, improve, start)

    def _allows(self, lo: Any, hi: Any) -> bool:
        """Bounds of zero or infinity form a cone, onto which one may project first."""
        return all(not inputs.is_traced(a) and bool(np.all((np.asarray(a) == 0) | np.isinf(a))) for a in (lo, hi))

    def _prox_within(self, x: jax.Array, step: Any, sides: Sides) -> jax.Array:
        return self.prox(clip(x, sides), step)


class Simplex(_AlongAxis):
    """The constraint that entries are not negative and sum to 1. The starting point is projected onto it.

    It combines only with bounds that it keeps anyway.

    Args:
        axis: The axis along which the entries sum to 1.

    Examples:
        >>> from badag_jax import penalties
        >>> print(penalties.Simplex().prox([1.0, 0.5, -2.0], step=1.0))
        [0.75 0.25 0.  ]
    """

    _projects = True

    @relaxed()
    def value(self, x: Any) -> jax.Array:
        """0 on the simplex, up to rounding, and infinity elsewhere."""
        slack = float(jnp.finfo(jnp.result_type(jnp.asarray(x), 0.0)).eps) ** 0.5
        (x,) = in_common(x)
        inside = jnp.all(x >= -slack) & jnp.all(jnp.abs(self._sum(x) - 1) <= slack)
        return jnp.where(inside, 0, np.inf).astype(x.dtype)

    @relaxed()
    def prox(self, x: Any, step: Any) -> jax.Array:
        # The result is max(x - τ step, 0), for the τ at which it sums to 1. Only the steps' ratios matter.
        x, step = (jnp.moveaxis(a, self.axis, -1) for a in jnp.broadcast_arrays(*in_common(x, step)))
        tiny = np.finfo(x.dtype).tiny
        step = jnp.maximum(step / jnp.maximum(jnp.max(step, -1, keepdims=True), tiny), tiny**0.25)
        # A shift by a multiple of the steps changes nothing, and this one makes the largest entry 1.
        levels = (x - 1) / step
        x = (levels - lax.stop_gradient(jnp.max(levels, -1, keepdims=True))) * step + 1
        levels = x / step
        _, xs, steps = lax.sort(lax.stop_gradient((-levels, x, step)), num_keys=1)
        active = levels > jnp.max((jnp.cumsum(xs, -1) - 1) / jnp.cumsum(steps, -1), -1, keepdims=True)
        tau = (jnp.sum(x, -1, where=active, keepdims=True) - 1) / jnp.sum(step, -1, where=active, keepdims=True)
        p = jnp.where(active & (x > tau * step), x - tau * step, 0)
        # The sum is 1 but for rounding, which a derivative would spread from the long steps' entries to the others.
        return jnp.moveaxis(p / lax.stop_gradient(jnp.sum(p, -1, keepdims=True)), -1, self.axis)

    def _allows(self, lo: Any, hi: Any) -> bool:
        """Only bounds that the simplex keeps anyway."""
        return not any(map(inputs.is_traced, (lo, hi))) and bool(
            np.all(np.asarray(lo) <= 0) & np.all(np.asarray(hi) >= 1)
        )

    def _prox_within(self, x: jax.Array, step: Any, sides: Sides) -> jax.Array:
        return self.prox(x, step)
