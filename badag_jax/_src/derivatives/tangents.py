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

from badag_jax._src.derivatives.linear_solve import (
    Product,
    Spectrum,
    equilibrate,
    scattered,
    solve,
    spectrum,
    weak_part,
)
from badag_jax._src.inputs import frozen
from badag_jax._src.jax_tools.randomness import no_key
from badag_jax._src.penalties.base import Term
from badag_jax._src.penalties.box import Box, ignore_pinned
from badag_jax._src.penalties.terms import Terms, prox_within, sides_of
from badag_jax._src.problems.model import Objective
from badag_jax._src.utils.numerics import norm, wide_real
from badag_jax._src.utils.pytrees import Parts, PyTree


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
        self.conditions = conditions
        self._dtypes = [leaf.dtype for leaf in x]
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
        parts = self.split(point)
        terms = conditions.terms or self.terms
        each = zip(terms, parts, self.split(steps), sides_of(conditions.box, parts), strict=True)
        return _join([prox_within(term, a, jnp.min(t) if term and term._one_step else t, s) for term, a, t, s in each])

    def steps(self, scales: jax.Array) -> tuple[jax.Array, jax.Array]:
        """T, as near to scales² as the penalties allow, and whether that is near enough for rounding to do no harm."""
        steps = _join([_usable(term, wanted) for term, wanted in zip(self.terms, self.split(scales**2), strict=True)])
        shared = _join(
            [jnp.full(a.shape, bool(t and t._one_step)) for t, a in zip(self.terms, self.split(steps), strict=True)]
        )
        return steps, jnp.all(~shared | (steps >= 100 * np.finfo(steps.dtype).eps * scales**2))


class _System:
    """The linear system at a point, for the steps T."""

    def __init__(self, around: _Around, steps: jax.Array) -> None:
        self.around = around
        self.steps = steps
        self.gradient, self.hessian = around.curvature(around.x)
        self.inputs = around.x - steps * self.gradient
        self.image, self.jacobian = jax.linearize(lambda at: around.prox(around.conditions, at, steps), self.inputs)

    def times(self, u: jax.Array, hessian: Product | None = None) -> jax.Array:
        once = self.jacobian(u)
        split = self.around.split
        # Where J is a projection, J - J² is only rounding error. I - J in its place makes the system regular.
        each = zip(self.around.terms, split(u), split(once), strict=True)
        regular = _join([a if term is None or term._projects else b for term, a, b in each])
        pushed = self.jacobian(self.steps * (hessian or self.hessian)(once))
        return (regular - self.jacobian(regular) + pushed) / self.steps


class Conditioning(NamedTuple):
    """What is known of the system before it has a right side."""

    steps: jax.Array
    scales: jax.Array
    """The d for which diag(d) times the system times diag(d) has rows of sizes near 1."""
    spectrum: Spectrum
    doubt: jax.Array
    """The length of a step from the point, over that of x, in units that make the curvatures equal."""
    resolved: jax.Array
    """Whether the penalties allow steps for which rounding does no harm."""


def _conditioning(conditions: Conditions, x: Parts) -> Conditioning:
    around = _Around(*frozen((conditions, x)))
    scales = equilibrate(around.curvature(around.x)[1], jnp.ones_like(around.x))
    steps, resolved = around.steps(scales)
    system = _System(around, steps)
    residual = norm([scales * (around.x - system.image) / steps])
    size = norm([around.x / scales])
    doubt = residual / jnp.maximum(size, np.finfo(size.dtype).tiny)
    d = scales if conditions.box is None and conditions.terms is None else equilibrate(system.times, jnp.sqrt(steps))
    shift = jnp.minimum(doubt + 4 * np.finfo(d.dtype).eps, 0.01) * scattered(d, 2)
    nearby = around.curvature(around.x * (1 + shift))[1]
    found = spectrum(
        lambda v: d * system.times(d * v),
        nearby=lambda v: d * system.times(d * v, nearby),
        within=lambda v: system.jacobian(d * v) / d,
        like=d,
    )
    return Conditioning(steps, d, found, doubt, resolved)


class Tangents(NamedTuple):
    x: Parts
    value: jax.Array
    gradient: Parts
    """At the point, and not a change."""
    conditioning: Conditioning


def tangents(conditions: Conditions, moved: list[Any], x: Parts, start_change: Parts | None) -> Tangents:
    """`moved` has the change of each leaf of `conditions`, or `None`. `start_change` is that of x0."""
    here = _Around(conditions, x)
    known = _conditioning(conditions, x)
    system = _System(here, known.steps)
    steps = known.steps
    d = known.scales
    grad = system.gradient
    jacobian = system.jacobian

    def at_fixed_x(conditions: Conditions) -> tuple[jax.Array, jax.Array, jax.Array]:
        value, grad = here.evaluate(conditions, here.x)
        return value + conditions.penalty(here.split(here.x)), grad, here.prox(conditions, system.inputs, steps)

    def solve_scaled(product: Product, right: jax.Array) -> jax.Array:
        # An error that is small in the scaled variables can be large in a coordinate that the scaling has shrunk.
        point = frozen(here.x)
        regular = known.spectrum.regular
        stretch = norm([point / d]) / norm([point]) * (norm([d * right]) / norm([right]))
        stretch = jnp.where(regular | ~(stretch > 1), 1, stretch)
        u = solve(lambda v: d * product(d * v), d * right, regular, stretch * (known.doubt + np.finfo(d.dtype).eps))
        return jnp.where(known.resolved | ~right.any(), d * u, jnp.nan)

    dvalue, dg, dp = change_of(at_fixed_x, conditions, moved)
    right = jacobian(dp - steps * (system.hessian(dp) + dg)) / steps
    if start_change is not None:
        # Which of many minimisers is found depends on x0. This term is zero, but passes a refusal on to x0.
        right += jnp.where(known.spectrum.singular, 0 * _join(start_change).astype(right.dtype), 0)
    u = lax.custom_linear_solve(system.times, right, solve_scaled, symmetric=True)
    # The objective is level along the free directions, so only the move of the prox itself changes the value.
    slope = grad + jax.grad(lambda x: jnp.asarray(conditions.penalty(here.split(x)), x.dtype))(here.x)
    dvalue += jnp.sum(jnp.where(jnp.isfinite(slope), slope, 0) * dp)
    dx = [d.astype(leaf.dtype) for d, leaf in zip(here.split(dp + jacobian(u)), x, strict=True)]
    return Tangents(dx, dvalue, here.split(frozen(grad)), known)


def undetermined_change(conditions: Conditions, x: Parts, known: Conditioning, dx: Parts, observed: Parts) -> Parts:
    """What to add to `dx` along the directions that the system leaves open, given two differences of the run.

    A difference that does not follow `dx` in the other directions has left the problem's domain, as with a negative
    weight, or is lost in the tolerance. If both are so and the minimiser is unique, the result is NaN.
    """
    around = _Around(*frozen((conditions, x)))
    d = known.scales
    system = _System(around, known.steps)
    implicit = _join(dx).astype(d.dtype) / d
    product = jax.jit(lambda v: d * system.times(d * v))
    gaps = jax.vmap(_join)(observed).astype(d.dtype) / d - implicit
    errors = jnp.nan_to_num(lax.map(lambda gap: norm([product(gap)]), gaps), nan=np.inf)
    follows = errors <= norm([product(implicit)]) / 4
    usable = jnp.where(follows.any(), follows, jnp.isfinite(gaps).all(1) & (known.spectrum.singular | ~implicit.any()))
    change = d * weak_part(product, jnp.mean(gaps, 0, where=usable[:, None]), known.spectrum)
    return [part.astype(leaf.dtype) for part, leaf in zip(around.split(change), x, strict=True)]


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
