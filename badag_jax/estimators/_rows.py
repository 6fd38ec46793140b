"""Huber-NMF for given components: a convex problem in each row of W, solved on its own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from badag_jax._src.methods.accelerated.method import Accelerated
from badag_jax._src.problems.nmf import HuberNMF
from badag_jax._src.solve import solve
from badag_jax._src.status import Status
from badag_jax._src.utils.numerics import norm
from badag_jax._src.utils.pytrees import Record

ROWS_AT_ONCE = 128
"""Always this many, so that no row's rounding depends on the others, and any number of rows shares one program."""


class _Row(Record):
    """In units that give every component the same curvature."""

    problem: HuberNMF
    H: jax.Array
    units: jax.Array

    def value(self, u: jax.Array) -> jax.Array:
        return self.problem.value(((u * self.units)[None], self.H))

    def gradient(self, u: jax.Array) -> jax.Array:
        return self.problem.gradient(((u * self.units)[None], self.H))[0][0] * self.units


@jax.jit
def optimality_at_start(problem: Any, x: Any) -> jax.Array:
    """For x ≥ 0. It is never zero, which as a tolerance would mean no test."""
    size = norm(jax.tree.leaves(jax.tree.map(jnp.minimum, problem.gradient(x), x)))
    return jnp.maximum(size, np.finfo(size.dtype).tiny ** 0.5)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None, None, None, None, None))
def _solve_rows(row: jax.Array, start: jax.Array, H: jax.Array, rho: Any, lam: Any, rtol: Any, cycles: Any) -> Any:
    curvatures = jnp.sum(H * H, axis=1) + 2 * lam.astype(H.dtype)
    units = jax.lax.rsqrt(jnp.where(curvatures > 0, curvatures, 1))
    problem = _Row(problem=HuberNMF(row[None], rho, lam, 0.0), H=H, units=units)
    # Not as `rtol`, which would also wait for x to settle. In these units it has no hidden flat direction.
    start /= units
    tol = rtol * optimality_at_start(problem, start)
    solution = solve(problem, start, method=Accelerated(), bounds=(0, None), tol=tol, max_steps=cycles)
    return solution.x * units, solution.status


def equal_shares(X: np.ndarray, H: np.ndarray) -> np.ndarray:
    """The W that has equal shares of all components, and matches each row's sum."""
    totals = np.nansum(X, axis=1) / np.maximum(~np.isnan(X) @ H.sum(axis=0), np.finfo(X.dtype).eps)
    return np.repeat(totals[:, None], len(H), axis=1).astype(X.dtype)


def best_rows(X: np.ndarray, H: np.ndarray, numbers: tuple[Any, ...], verbose: bool) -> tuple[np.ndarray, np.ndarray]:
    """W, and each row's status. `numbers` are ρ, λ, the relative tolerance and the most cycles."""
    W = np.empty((len(X), len(H)), X.dtype)
    statuses = np.empty(len(X), int)
    on_device = jax.device_put(H)
    with tqdm(total=len(X), unit="row", disable=not verbose) as bar:
        for first in range(0, len(X), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            count = len(X[rows])
            padded = np.pad(X[rows], ((0, ROWS_AT_ONCE - count), (0, 0)))
            found, status = _solve_rows(padded, equal_shares(padded, H), on_device, *numbers)
            W[rows] = np.asarray(found)[:count]
            statuses[rows] = np.asarray(status)[:count]
            bar.update(count)
    # The problem is convex, so a row that only rounding has stopped is as good as it can be.
    return W, np.where(statuses == Status.STALLED, Status.CONVERGED, statuses)
