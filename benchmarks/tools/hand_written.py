"""What one would write without this library, as fast as we can make it.

The versions of bAdag test the gradient's norm every 20 steps, as `solve` does. A cache is rebuilt every 200 steps.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from scipy import sparse

VARSIGMA, CHECK_EVERY, REFRESH, BLOCKS = 1e-4, 20, 200, 10
TOL = 1e-30
"""Tested, but never reached."""


@functools.partial(jax.jit, static_argnames="loss")
def optax_lbfgs(loss: Callable[..., jax.Array], x0: Any, args: Any, tol: float) -> tuple[Any, Any]:
    """x at a gradient norm of `tol`, and the number of gradients taken."""

    def fun(x: Any) -> Any:
        return loss(x, *args)

    def step(carry: Any) -> Any:
        x, state, calls = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + updates, state, calls + optax.tree.get(state, "num_linesearch_steps")

    def going(carry: Any) -> Any:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 1000) & (jnp.linalg.norm(grad) > tol))

    tx = optax.lbfgs()
    return lax.while_loop(going, step, (x0, tx.init(x0), 1))[::2]


def _edges(size: int) -> np.ndarray:
    return np.cumsum([0, *map(len, np.array_split(np.arange(size), BLOCKS))])


@functools.partial(jax.jit, static_argnames="loss")
def masked_gradient(loss: Callable[..., jax.Array], x: jax.Array, data: Any, steps: int) -> jax.Array:
    """Cyclic bAdag as a user of optax would write it, with a mask on the full gradient."""
    labels = np.repeat(np.arange(BLOCKS), np.diff(_edges(len(x))))

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        k, x, total, _ = carry
        g = jax.grad(loss)(x, *data)
        done = (k % CHECK_EVERY == 0) & (jnp.linalg.norm(g) <= TOL)
        g = jnp.where(labels == k % BLOCKS, g, 0)
        total += g * g
        return k + 1, x - g * lax.rsqrt(total), total, done

    start = (0, x, jnp.full_like(x, VARSIGMA), False)
    return lax.while_loop(lambda carry: (carry[0] < steps) & ~carry[3], step, start)[1]


def cached_residual(A: Any, target: np.ndarray, x0: np.ndarray, rule: str, steps: int, *, logistic: bool) -> np.ndarray:
    """bAdag in NumPy or SciPy, for least squares or the logistic loss with λ = 0.01 and α = 1."""
    x = x0.copy()
    edges = _edges(len(x0))
    rows = A.T.tocsr() if sparse.issparse(A) else np.ascontiguousarray(A.T)
    total = np.full_like(x, VARSIGMA)
    spans = [slice(*pair) for pair in itertools.pairwise(edges)]
    blocks = [(span, x[span], total[span], (piece := rows[span]), piece.T) for span in spans]
    pull, whole = -target / len(target), rows.T

    def gradient(matrix: Any, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        return matrix @ (pull / (1 + np.exp(target * z))) + 0.02 * x / (1 + x * x) if logistic else matrix @ z

    with np.errstate(over="ignore"):
        for k in range(steps):
            block = k % BLOCKS
            if k % REFRESH == 0:
                z = whole @ x if logistic else whole @ x - target
            if k % CHECK_EVERY == 0 or rule == "gauss_southwell":
                full = gradient(rows, z, x)
                if k % CHECK_EVERY == 0 and np.linalg.norm(full) <= TOL:
                    break
            if rule == "gauss_southwell":
                block = int(np.add.reduceat(full * full, edges[:-1]).argmax())
            span, own, own_total, piece, transposed = blocks[block]
            g = full[span] if rule == "gauss_southwell" else gradient(piece, z, own)
            own_total += g * g
            g /= np.sqrt(own_total)
            own -= g
            z -= transposed @ g
    return x


def numpy_nmf(X: np.ndarray, start: Any, cycles: int) -> list[np.ndarray]:
    """Huber-NMF in NumPy: Algorithm 5.1 on W and then H, in place."""
    W, H = factors = [np.array(factor) for factor in start]
    totals, rho, pull = [np.full_like(factor, VARSIGMA) for factor in factors], X.mean(), np.empty_like(X)

    def direction(block: int) -> np.ndarray:
        v = pull @ H.T if block == 0 else W.T @ pull
        v += 2e-4 * factors[block]
        return np.minimum(v, factors[block], out=v)

    for k in range(2 * cycles):
        np.clip(np.subtract(np.matmul(W, H, out=pull), X, out=pull), -rho, rho, out=pull)
        v = direction(k % 2)
        if k % CHECK_EVERY == 0 and np.hypot(np.linalg.norm(v), np.linalg.norm(direction(1 - k % 2))) <= TOL:
            break
        totals[k % 2] += v * v
        root = np.sqrt(totals[k % 2])
        v /= np.maximum(root, 1, out=root)
        factors[k % 2] -= v
    return factors
