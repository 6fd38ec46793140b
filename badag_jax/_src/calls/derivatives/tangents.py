"""How one run's solution moves when its problem does.

A solution is a fixed point of x ↦ prox(x - T g(x)), for any diagonal T of steps. Let J be the Jacobian of the prox, H
the Hessian of f, and dp and dg the changes of the prox and of the gradient themselves. Then dx = dp + J u, where

    T⁻¹ (J - J² + J T H J) u = T⁻¹ J (dp - T H dp - T dg).

That system is symmetric. J is zero for an active bound and for a penalty's zero, so it involves the free coordinates
alone: on all of them it would be singular for a wide Lasso. T is about 1 / diag H, so that no term swamps another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from badag_jax._src.basics.inputs import frozen
from badag_jax._src.basics.numerics import norm, wide_real
from badag_jax._src.basics.pytrees import Parts, PyTree
from badag_jax._src.basics.randomness import no_key
from badag_jax._src.calls.derivatives.linear_solve import Product, equilibrate, scattered, solve
from badag_jax._src.parts.box import Box, ignore_pinned
from badag_jax._src.parts.penalties.base import Term
from badag_jax._src.parts.penalties.terms import Terms, prox_within, sides_of
from badag_jax._src.problems.model import Objective


class Conditions(NamedTuple):
    """All that the solution depends on."""

    objective: Objective
    box: Box | None
    terms: Terms | None

    def penalty(self, x: Parts) -> Any:
        return sum((term.value(a) for term, a in zip(self.terms or (), x, strict=False) if term), 0.0)


class _Around:
    """The conditions near a point. All vectors here are flat."""

    def __init__(self, conditions: Conditions, x: Parts) -> None:
        self.conditions, self._dtypes = conditions, [leaf.dtype for leaf in x]
        self.x, self.split = ravel_pytree([leaf.astype(wide_real(*self._dtypes)) for leaf in x])
        self.terms = conditions.terms or [None] * len(x)

    def evaluate(self, conditions: Conditions, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        leaves = [leaf.astype(dtype) for leaf, dtype in zip(self.split(x), self._dtypes, strict=True)]
        value, grad = conditions.objective(leaves, no_key())
        return value, _join(ignore_pinned([g.astype(x.dtype) for g in grad], conditions.box))

    def curvature(self, x: jax.Array) -> tuple[jax.Array, Product]:
        """The gradient at x, and the product with the Hessian."""
        grad, pull_back = jax.vjp(lambda x: self.evaluate(self.conditions, x)[1], x)

        def hessian(v: jax.Array) -> jax.Array:
            parts = self.split(pull_back(v)[0])
            pairs = zip(parts, sides_of(self.conditions.box, parts), strict=True)
            return _join([part if sides is None else jnp.where(sides[0] == sides[1], 0, part) for part, sides in pairs])

        return grad, hessian

    def prox(self, conditions: Conditions, point: jax.Array, steps: jax.Array) -> jax.Array:
        parts, terms = self.split(point), conditions.terms or self.terms
        each = zip(terms, parts, self.split(steps), sides_of(conditions.box, parts), strict=True)
        return _join([prox_within(term, a, jnp.min(t) if term and term._one_step else t, s) for term, a, t, s in each])

    def steps(self, scales: jax.Array) -> tuple[jax.Array, jax.Array]:
        """T, as near to scales² as the penalties allow, and whether that is near enough for rounding to do no harm."""
        steps = _join([_usable(term, wanted) for term, wanted in zip(self.terms, self.split(scales**2), strict=True)])
        shared = _join(
            [jnp.full(a.shape, bool(t and t._one_step)) for t, a in zip(self.terms, self.split(steps), strict=True)]
        )
        return steps, jnp.all(~shared | (steps >= 100 * np.finfo(steps.dtype).eps * scales**2))

    def system(self, hessian: Product, jacobian: Product, steps: jax.Array, u: jax.Array) -> jax.Array:
        once = jacobian(u)
        # Where J is a projection, J - J² is only rounding error. I - J in its place makes the system regular.
        each = zip(self.terms, self.split(u), self.split(once), strict=True)
        regular = _join([a if term is None or term._projects else b for term, a, b in each])
        return (regular - jacobian(regular) + jacobian(steps * hessian(once))) / steps


class Tangents(NamedTuple):
    x: Parts
    value: jax.Array
    gradient: Parts
    """At the point, and not a change."""
    doubt: jax.Array
    """The length of a step from the point, over that of x, in units that make the curvatures equal."""


def tangents(conditions: Conditions, moved: list[Any], x: Parts) -> Tangents:
    """`moved` has the change of each leaf of `conditions`, or `None`."""
    here, still = _Around(conditions, x), _Around(*frozen((conditions, x)))
    scales = equilibrate(still.curvature(still.x)[1], jnp.ones_like(still.x))
    (steps, resolved), (grad, hessian) = still.steps(scales), here.curvature(here.x)
    inputs = here.x - steps * grad

    def at_fixed_x(conditions: Conditions) -> tuple[jax.Array, jax.Array, jax.Array]:
        value, grad = here.evaluate(conditions, here.x)
        return value + conditions.penalty(here.split(here.x)), grad, here.prox(conditions, inputs, steps)

    dvalue, dg, dp = change_of(at_fixed_x, conditions, moved)
    image, jacobian = jax.linearize(lambda point: here.prox(conditions, point, steps), inputs)
    residual, size = frozen((norm([scales * (here.x - image) / steps]), norm([here.x / scales])))
    doubt = residual / jnp.maximum(size, np.finfo(size.dtype).tiny)

    def solve_scaled(system: Product, right: jax.Array) -> jax.Array:
        d = scales if conditions.box is None and conditions.terms is None else equilibrate(system, jnp.sqrt(steps))
        shift = jnp.minimum(doubt + 4 * np.finfo(d.dtype).eps, 0.01) * scattered(d, 2)
        other = here.curvature(here.x * (1 + shift))[1]
        u = solve(
            lambda v: d * system(d * v),
            d * right,
            nearby=lambda v: d * here.system(other, jacobian, steps, d * v),
            within=lambda v: jacobian(d * v) / d,
            doubt=doubt,
        )
        return jnp.where(resolved | ~right.any(), d * u, jnp.nan)

    right = jacobian(dp - steps * (hessian(dp) + dg)) / steps
    u = lax.custom_linear_solve(lambda u: here.system(hessian, jacobian, steps, u), right, solve_scaled, symmetric=True)
    # The objective is level along the free directions, so only the move of the prox itself changes the value.
    slope = grad + jax.grad(lambda x: jnp.asarray(conditions.penalty(here.split(x)), x.dtype))(here.x)
    dvalue += jnp.sum(jnp.where(jnp.isfinite(slope), slope, 0) * dp)
    dx = [d.astype(leaf.dtype) for d, leaf in zip(here.split(dp + jacobian(u)), x, strict=True)]
    return Tangents(dx, dvalue, here.split(frozen(grad)), doubt)


def _join(parts: Parts) -> jax.Array:
    return jnp.concatenate([part.ravel() for part in parts])


def _usable(term: Term | None, steps: jax.Array) -> jax.Array:
    """The steps of one leaf, for which its prox is exact and continuous."""
    if term is None:
        return steps
    if term._one_step:
        return jnp.broadcast_to(jnp.min(steps), steps.shape)
    longest = np.inf if term._separable else jnp.min(steps) * np.finfo(steps.dtype).tiny ** -0.25
    return jnp.minimum(steps, jnp.minimum(longest, term._convex_step())).astype(steps.dtype)


def change_of(function: Callable[[PyTree], PyTree], tree: PyTree, moved: list[Any]) -> PyTree:
    """A JVP that spends nothing on the leaves that do not move, such as a large matrix."""
    leaves, treedef = jax.tree.flatten(tree)
    changes = {index: change for index, change in enumerate(moved) if change is not None}

    def of_moved(free: dict[int, jax.Array]) -> PyTree:
        return function(treedef.unflatten(free.get(index, leaf) for index, leaf in enumerate(leaves)))

    return jax.jvp(of_moved, ({index: leaves[index] for index in changes},), (changes,))[1]
