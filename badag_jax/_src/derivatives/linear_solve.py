"""A symmetric linear system, solved from its products alone. The result is right or NaN.

Conjugate gradients with a small residual can be wholly wrong in the directions of small curvature. So the system is
first scaled to rows of equal size, and then tried on a solution that is known, which shows those directions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg

from badag_jax._src.jax_tools.randomness import words
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.utils.numerics import matmul, norm, pick

Product = Callable[[jax.Array], jax.Array]

EVEN = 3.0
"""Rows whose sizes are within this factor of 1 are not scaled further."""

SMALLEST = 800
"""Rounding changes the solution by up to about 1% if the smallest eigenvalue is this many ε."""

ILL_CONDITIONED = 1e4
"""Beyond this gain of the solve, the error in x must be shown not to matter."""

TIGHT = 1e-14
"""Far below float32's ε, for the entries of the solution that are tiny beside the others and not coupled to them."""

_HADAMARD = np.kron(np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]), [[1, 1], [1, -1]])


def scattered(like: jax.Array, seed: int) -> jax.Array:
    """Fixed numbers of either sign, with sizes from 1 to 2."""
    uniform = (words(jnp.zeros(2, np.uint32), seed, len(like)) >> 8).astype(like.dtype) / 2**23 - 1
    return manual.varying(uniform + jnp.where(uniform < 0, -1, 1), manual.varying_axes(like))


def equilibrate(product: Product, start: jax.Array) -> jax.Array:
    """The d for which the rows of diag(d) M diag(d) have sizes near 1, by Ruiz's iteration on eight random products."""
    probes = jnp.tile(_HADAMARD.astype(start.dtype), -(-len(start) // 8))[:, : len(start)] * scattered(start, 0) / 1.5
    most = float(np.finfo(start.dtype).max) ** 0.45

    def improve(carry: Any) -> Any:
        rounds, scales, _ = carry
        sizes = scales * jnp.mean(jnp.abs(jax.vmap(product)(probes * scales)), axis=0)
        sizes = jnp.where((sizes > 0) & jnp.isfinite(sizes), sizes, 1)
        return rounds + 1, jnp.clip(scales * lax.rsqrt(sizes), 1 / most, most), jnp.max(jnp.maximum(sizes, 1 / sizes))

    first = jnp.int32(0), start, jnp.full((), np.inf, start.dtype)
    return manual.while_loop(lambda carry: (carry[0] < 16) & (carry[2] > EVEN), improve, first)[1]


class Spectrum(NamedTuple):
    """What the smallest eigenvalue says of a system whose rows have sizes near 1."""

    regular: jax.Array
    """Whether it is large enough for rounding to leave every component of a solution accurate."""
    singular: jax.Array
    """Whether it is zero, but for rounding and the error in x."""
    smallest: jax.Array


def spectrum(product: Product, nearby: Product, within: Product, like: jax.Array) -> Spectrum:
    """Finds the smallest eigenvalue.

    Args:
        product: with the matrix.
        nearby: the product at a point that differs from x by as much as x is in doubt.
        within: removes the directions that are masked out of the system.
        like: a vector of the system.
    """
    eps = float(np.finfo(like.dtype).eps)
    # Each is used many times, and this way traced once.
    weakest, smallest = _weakest_direction(jax.jit(product), jax.jit(within), like)
    moved = matmul(weakest / 1.1, nearby(1.1 * weakest))
    singular = jnp.abs(smallest) <= 10 * jnp.abs(moved - smallest) + eps**1.5
    return Spectrum(jnp.abs(smallest) >= SMALLEST * eps, singular, jnp.abs(smallest))


def solve(product: Product, right: jax.Array, regular: jax.Array, doubt: jax.Array) -> jax.Array:
    """The solution, or NaN. Unless the system is `regular`, it lacks the weak directions that `right` does not touch.

    `doubt` is the relative residual of x, rounding included.
    """
    eps = float(np.finfo(right.dtype).eps)
    product = jax.jit(product)
    unit, scale = _normalised(right)
    u = _conjugate_gradients(product, unit, jnp.where(regular, TIGHT, eps**0.75))
    gain = norm([u])
    residual = norm([product(u) - unit])
    amplified = (gain > ILL_CONDITIONED) & (gain * doubt > 0.01)
    trusted = (residual <= 10 * eps**0.5) & ~amplified
    return jnp.where(scale == 0, 0, jnp.where(trusted, scale * u, jnp.nan))


def weak_part(product: Product, vector: jax.Array, known: Spectrum) -> jax.Array:
    """The part of `vector` along the eigenvectors whose eigenvalues are zero, as far as can be told."""
    unit, scale = _normalised(vector)
    image, size = _normalised(product(unit))
    zero = 16 * jnp.maximum(np.finfo(vector.dtype).eps, jnp.where(known.singular, jnp.minimum(known.smallest, 1e-3), 0))
    tolerance = zero / jnp.maximum(size, zero)
    return scale * (unit - size * _conjugate_gradients(product, image, tolerance))


def _weakest_direction(product: Product, within: Product, like: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A unit vector along which the curvature is about least, and that curvature.

    It is what conjugate gradients miss of a known solution. Two more passes take the other directions out of it.
    """
    eps = float(np.finfo(like.dtype).eps)

    def missed(rounds: jax.Array, best: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        unit, scale = _normalised(product(best[0]))
        # As any right side is rounded, even where this one happens not to be.
        unit += eps * _normalised(within(scattered(like, 3)))[0]
        found = scale * _conjugate_gradients(product, unit, jnp.where(rounds == 0, eps**0.75, 1e-2))
        rest = _normalised(within(best[0] - found))[0]
        curvature = jnp.where(rest.any(), matmul(rest, product(rest)), 1)
        return pick((rounds == 0) | (jnp.abs(curvature) < jnp.abs(best[1])), (rest, curvature), best)

    return manual.fori_loop(np.int32(0), np.int32(3), missed, (within(scattered(like, 1)), jnp.ones_like(like[0])))


def _normalised(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    size = norm([vector])
    return vector / jnp.where(size > 0, size, 1), size


def _conjugate_gradients(product: Product, right: jax.Array, tolerance: Any) -> jax.Array:
    tolerance = jnp.zeros_like(right[0]) + tolerance.astype(right.dtype)
    return cg(product, right, tol=tolerance, atol=jnp.zeros_like(tolerance), maxiter=100 + 20 * len(right))[0]
