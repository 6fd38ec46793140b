"""How one run's solution moves when its problem does.

A solution is a fixed point of x ↦ prox(x - t g(x)), for any step t. Let J be the Jacobian of the prox, H the Hessian
of f, and dp and dg the changes of the prox and of the gradient themselves. Then dx = dp + J u, where

    (J - J² + t J H J) u = J (dp - t H dp - t dg).

That system is symmetric. J is zero for an active bound and for a penalty's zero, so it involves the free coordinates
alone: on all of them it would be singular for a wide Lasso.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg

from badag_jax._src.box import Box, ignore_pinned
from badag_jax._src.numerics import norm, wide_real
from badag_jax._src.penalties.terms import Terms, prox_within, sides_of
from badag_jax._src.problems.model import Objective
from badag_jax._src.pytrees import Parts, PyTree
from badag_jax._src.randomness import no_key
from badag_jax._src.sharding.manual import varying, varying_axes

ILL_CONDITIONED = 1e4
"""Beyond this gain of the linear solve, the error in x must be shown not to matter."""


class Conditions(NamedTuple):
    """All that the solution depends on."""

    objective: Objective
    box: Box | None
    terms: Terms | None

    def prox(self, points: Parts, step: jax.Array) -> Parts:
        triples = zip(self.terms or [None] * len(points), points, sides_of(self.box, points), strict=True)
        return [prox_within(term, a, step, sides) for term, a, sides in triples]

    def penalty(self, x: Parts) -> Any:
        return sum((term.value(a) for term, a in zip(self.terms or (), x, strict=False) if term), 0.0)


class Point(NamedTuple):
    x: Parts
    value: jax.Array
    optimality: jax.Array
    stationary: jax.Array


def tangents(conditions: Conditions, moved: list[Any], point: Point) -> tuple[Parts, jax.Array]:
    """The changes of x and of the value. `moved` has the change of each leaf of `conditions`, or `None`."""
    dtype = wide_real(*(leaf.dtype for leaf in point.x))
    x = [leaf.astype(dtype) for leaf in point.x]

    def evaluate(conditions: Conditions, x: Parts) -> tuple[jax.Array, Parts]:
        value, grad = conditions.objective([a.astype(b.dtype) for a, b in zip(x, point.x, strict=True)], no_key())
        return value, ignore_pinned([g.astype(dtype) for g in grad], conditions.box)

    grad, pull_back = jax.vjp(lambda x: evaluate(conditions, x)[1], x)

    def hessian(v: Parts) -> Parts:
        pairs = zip(pull_back(v)[0], sides_of(conditions.box, x), strict=True)
        return [part if sides is None else jnp.where(sides[0] == sides[1], 0, part) for part, sides in pairs]

    step = _natural_step(hessian, x, conditions.terms)
    inputs = _combine((1, x), (-step, grad))

    def at_fixed_x(conditions: Conditions) -> tuple[jax.Array, Parts, Parts]:
        value, grad = evaluate(conditions, x)
        return value + conditions.penalty(x), grad, conditions.prox(inputs, step)

    dvalue, dg, dp = _change_of(at_fixed_x, conditions, moved)
    jacobian = jax.linearize(lambda w: conditions.prox(w, step), inputs)[1]

    def system(u: Parts) -> Parts:
        once = jacobian(u)
        # Where J is a projection, J - J² is only rounding error. I - J in its place makes the system regular.
        terms = conditions.terms or [None] * len(u)
        regular = [a if term is None or term._projects else b for term, a, b in zip(terms, u, once, strict=True)]
        pushed = jacobian(_combine((step, hessian(once)), (-1, regular)))
        return _combine((1, regular), (1, pushed))

    doubt = step * point.optimality / jnp.maximum(norm(x), np.finfo(dtype).tiny)
    u = _solve(system, jacobian(_combine((1, dp), (-step, hessian(dp)), (-step, dg))), lax.stop_gradient(doubt))
    dx = _combine((1, dp), (1, jacobian(u)))
    # The objective is level along the free directions, so only the move of the prox itself changes the value.
    slope = _combine((1, grad), (1, jax.grad(lambda x: jnp.asarray(conditions.penalty(x), dtype))(x)))
    dvalue += sum(jnp.sum(jnp.where(jnp.isfinite(s), s, 0) * d) for s, d in zip(slope, dp, strict=True))
    dx = [d.astype(leaf.dtype) for d, leaf in zip(_nan_unless(point.stationary, dx), point.x, strict=True)]
    return dx, _nan_unless(point.stationary & ~jnp.isnan(point.value), dvalue.astype(point.value.dtype))


def _combine(*terms: tuple[Any, Parts]) -> Parts:
    """A linear combination."""
    scaled = [[factor * part for part in parts] for factor, parts in terms]
    return [sum(rest, first) for first, *rest in zip(*scaled, strict=True)]


def _change_of(function: Callable[[Conditions], PyTree], conditions: Conditions, moved: list[Any]) -> PyTree:
    """A JVP that spends nothing on the leaves that do not move, such as a large matrix."""
    leaves, treedef = jax.tree.flatten(conditions)
    changes = {index: change for index, change in enumerate(moved) if change is not None}

    def of_moved(free: dict[int, jax.Array]) -> PyTree:
        return function(treedef.unflatten(free.get(index, leaf) for index, leaf in enumerate(leaves)))

    return jax.jvp(of_moved, ({index: leaves[index] for index in changes},), (changes,))[1]


def _natural_step(hessian: Callable[[Parts], Parts], x: Parts, terms: Terms | None) -> jax.Array:
    """About 1 / ‖H‖, at which no term of the system is lost beside another."""
    probe = [jnp.cos(jnp.arange(a.size, dtype=a.dtype) ** 2).reshape(a.shape) for a in x]
    step = norm(probe) / norm(hessian(varying(probe, varying_axes(x))))
    step = jnp.where(jnp.isfinite(step) & (step > 0), step, 1)
    for term in filter(None, terms or ()):
        step = jnp.minimum(step, term._convex_step()).astype(step.dtype)
    return lax.stop_gradient(step)


def _solve(system: Callable[[Parts], Parts], right: Parts, doubt: jax.Array) -> Parts:
    """Conjugate gradients, with NaN for a result that cannot be trusted. `doubt` is the relative residual of x."""
    eps, size = float(np.finfo(doubt.dtype).eps), sum(part.size for part in right)

    def solve(system: Callable[[Parts], Parts], right: Parts) -> Parts:
        scale = norm(right)
        unit = [part / jnp.where(scale > 0, scale, 1) for part in right]
        u, _ = cg(
            system, unit, tol=jnp.full_like(scale, eps**0.75), atol=jnp.zeros_like(scale), maxiter=100 + 20 * size
        )
        gain, residual = norm(u), norm(_combine((1, system(u)), (-1, unit)))
        # An eigenvalue that should be zero is as large as the error in x makes it, and the result is then that error's.
        singular = (gain > ILL_CONDITIONED) & (gain * (doubt + eps) > 0.01)
        trusted = (residual <= 10 * eps**0.5) & ~singular
        return [jnp.where(scale == 0, 0, jnp.where(trusted, scale * part, jnp.nan)) for part in u]

    return lax.custom_linear_solve(system, right, solve, symmetric=True)


def _nan_unless(fine: jax.Array, change: PyTree) -> PyTree:
    """Unlike a product with NaN, it leaves zero as it is, in reverse mode too: a run that is not used does no harm."""

    def spoil(_: Any, change: PyTree) -> PyTree:
        unused = jnp.all(jnp.stack([jnp.all(leaf == 0) for leaf in jax.tree.leaves(change)]))
        return jax.tree.map(lambda leaf: jnp.where(fine | unused, leaf, jnp.nan), change)

    return lax.custom_linear_solve(lambda same: same, change, spoil, symmetric=True)
