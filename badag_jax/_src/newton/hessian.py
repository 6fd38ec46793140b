"""The Hessian H from central differences of the gradient, as a matrix Q with QᵀHQ = diag(±1).

Each round takes its differences along the columns of the last Q, in which H is already near the identity. That is how
float32 resolves a Hessian whose condition number is beyond 1e7. Columns beyond the free coordinates' number are zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.utils.numerics import ROUNDING, matmul

SIGNIFICANT = 3.0
"""An eigenvalue, or a slope, counts if it is this many times its error."""
LIMITED = 0.01
"""The dtype limits the answer if ε times the scaled condition number is above this."""


class Differences(NamedTuple):
    """A row for each column of Q."""

    steps: jax.Array
    """From the point behind to the point ahead, as rounding and the bounds left them."""
    first: jax.Array
    """The gradient ahead, less the one behind."""
    second: jax.Array
    """Their sum, less twice the one between them. It is mostly rounding error."""
    clipped: jax.Array
    """The number of coordinates that the bounds held back. If there are any, `second` holds curvature too."""


class Hessian(NamedTuple):
    factor: jax.Array
    """Q, with the least curvature in its first column."""
    signs: jax.Array
    """Of the curvatures. It is 0 for one that is lost in the error, and 1 for a column of zeros."""
    slope_errors: jax.Array
    """How far the slope along each column is reproducible on that line."""
    unchanged: jax.Array
    """For each column, whether the gradient did not change at all along it."""
    clear: jax.Array
    """Whether the least curvature is so far above the error of a difference that one round is enough."""


def first_factor(sizes: jax.Array, free: jax.Array) -> jax.Array:
    return jnp.diag(jnp.where(free, sizes, 0))[:, jnp.argsort(~free, stable=True)]


def difference_step(column: jax.Array, length: jax.Array, x: jax.Array, most: jax.Array, eps: Any) -> jax.Array:
    """`length` times the column, but well above the rounding of x, and small beside `most`."""
    longest = eps ** (1 / 3) * most
    shortest = jnp.maximum(jnp.minimum(ROUNDING * eps, eps ** (1 / 3)) * jnp.abs(x), jnp.finfo(x.dtype).tiny)
    return column * jnp.clip(length, *(1 / jnp.max(jnp.abs(column) / limit) for limit in (shortest, longest)))


def factorise(differences: Differences, count: jax.Array) -> Hessian:
    """From the first `count` rows."""
    eps = jnp.finfo(differences.steps.dtype).eps
    used = jnp.arange(len(differences.steps)) < count
    steps, first, second = (jnp.where(used[:, None], jnp.nan_to_num(a, posinf=0, neginf=0), 0) for a in differences[:3])
    # Scaled twice: first so that no product underflows, whatever each coordinate's units, and then to a unit diagonal.
    sizes = jnp.max(jnp.sqrt(jnp.max(jnp.abs(steps), axis=0)) * jnp.sqrt(jnp.abs(first)), axis=1)
    steps, first, second = (a / jnp.where(sizes > 0, sizes, 1)[:, None] for a in (steps, first, second))
    M = matmul(steps, first.T)
    scales = jnp.sqrt(jnp.maximum(jnp.abs(jnp.diag(M)), eps * jnp.max(jnp.abs(M), axis=1)))
    scales = jnp.where(scales > 0, scales, 1)
    M = M / scales / scales[:, None]
    # The unused rows get the largest eigenvalues, so that they stay last.
    padding = jnp.diag(jnp.where(used, 0, 2 * jnp.max(jnp.sum(jnp.abs(M) + jnp.abs(M.T), axis=1)) + 1))
    values, vectors = jnp.linalg.eigh((M + M.T) / 2 + padding, symmetrize_input=False)
    # H is symmetric, so the rest of M is error. This is its largest singular value if its entries are independent.
    asymmetry = jnp.sqrt(jnp.sum(jnp.square(M - M.T)) * jnp.minimum(0.5, 4 / jnp.maximum(count, 1).astype(M.dtype)))
    error = jnp.maximum(asymmetry, eps * jnp.max(jnp.abs(values), where=used, initial=eps))
    factor = jnp.where(used, matmul(steps.T / scales, vectors) * jax.lax.rsqrt(jnp.maximum(jnp.abs(values), error)), 0)
    resolved = jnp.abs(values) > SIGNIFICANT * error
    weights = vectors**2
    # A straight line out of a curved valley of minima rises too, but only as much as its second difference explains.
    bends = jnp.nan_to_num(matmul(second / scales[:, None], factor))
    explained = jnp.where(differences.clipped > 0, 0, jnp.sum(jnp.square(bends), axis=1, where=resolved))
    resolved &= jnp.abs(values) > 4 * matmul(explained, weights)
    return Hessian(
        factor,
        jnp.where(used, jnp.sign(values) * resolved, 1),
        jnp.sum(weights * jnp.abs(bends) * (jnp.where(sizes > 0, sizes, 1) * scales)[:, None], axis=0),
        matmul((sizes == 0).astype(M.dtype), weights) > 0.5,
        values[0] > 10 * eps**0.5,
    )


def is_limited_by(eps: float, factor: jax.Array) -> jax.Array:
    """By the condition number of H⁻¹ = QQᵀ with a diagonal of ones, which does not depend on the variables' units."""
    largest = jnp.max(jnp.abs(factor), axis=1, keepdims=True)
    rows = factor / jnp.where(largest > 0, largest, 1)
    rows *= jax.lax.rsqrt(jnp.maximum(jnp.sum(rows**2, axis=1, keepdims=True), 1))
    values = jnp.linalg.eigvalsh(matmul(rows, rows.T) + jnp.diag(largest[:, 0] == 0), symmetrize_input=False)
    return eps * values[-1] > LIMITED * values[0]
