"""The paper's baseline for Huber-NMF."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src import inputs
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.problems.binding import starting_point
from badag_jax._src.problems.nmf import HuberNMF
from badag_jax._src.utils.numerics import like, matmul

_Factors = tuple[jax.Array, jax.Array]


@relaxed()
def multiplicative_updates(problem: HuberNMF, x0: Any, cycles: int, *, history: bool = False) -> Any:
    """Runs multiplicative updates (MU), the paper's baseline for `HuberNMF`.

    A cycle updates W as follows, and then H in the same way:

        Q = min(1, ρ / |X - WH|)
        W ← W ∘ ((Q ∘ X) Hᵀ) / ((Q ∘ WH) Hᵀ + 2λW)

    Args:
        problem: The factorisation problem.
        x0: The starting pair `(W, H)`.
        cycles: The number of cycles.
        history: Whether to return the objective too, at the start and after each cycle.

    Returns:
        The pair `(W, H)`, or `((W, H), values)` with `history=True`.

    Raises:
        TypeError: If `problem` is not a `HuberNMF`.
        ValueError: If `x0` has a negative entry.

    Examples:
        >>> import badag_jax as bj
        >>> from badag_jax import experiments as ex
        >>> problem = bj.HuberNMF([[1.0, 2.0], [3.0, 6.0]])
        >>> W, H = ex.multiplicative_updates(problem, problem.random_start(0, rank=1), cycles=20)
        >>> print((W @ H)[1].round())
        [3. 6.]
    """
    if not isinstance(problem, HuberNMF):
        raise TypeError(f"`problem` must be a HuberNMF, not {type(problem).__name__}.")
    factors = starting_point(problem, x0)
    if not all(inputs.holds(lambda xp, a: a >= 0, factor) for factor in factors):
        raise ValueError("`x0` has negative entries.")
    cycles = inputs.as_count(cycles, "cycles", least=0)
    return _run_recorded(problem, factors, int(cycles)) if history else _run(problem, factors, cycles)


def _cycle(problem: HuberNMF, factors: _Factors) -> _Factors:
    W, H = factors
    X = problem._data.astype(W.dtype)

    def weighted(product: jax.Array) -> _Factors:
        rho = like(problem.rho, product)
        weights = problem._weigh(rho / jnp.maximum(jnp.abs(X - product), rho))
        return weights * X, weights * product

    def rescale(factor: jax.Array, gain: jax.Array, loss: jax.Array, lam: Any) -> jax.Array:
        loss = loss + 2 * like(lam, factor) * factor
        return (factor * gain / jnp.maximum(loss, np.finfo(loss.dtype).tiny)).astype(factor.dtype)

    data, fit = weighted(matmul(W, H))
    W = rescale(W, matmul(data, H.T), matmul(fit, H.T), problem.lam_w)
    data, fit = weighted(matmul(W, H))
    return W, rescale(H, matmul(W.T, data), matmul(W.T, fit), problem.lam_h)


@jax.jit
def _run(problem: HuberNMF, factors: _Factors, cycles: jax.Array) -> _Factors:
    return lax.fori_loop(np.int32(0), cycles, lambda _, factors: _cycle(problem, factors), factors)


@functools.partial(jax.jit, static_argnames="cycles")
def _run_recorded(problem: HuberNMF, factors: _Factors, cycles: int) -> tuple[_Factors, jax.Array]:
    factors, values = lax.scan(lambda x, _: (_cycle(problem, x), problem.value(x)), factors, length=cycles)
    return factors, jnp.append(values, problem.value(factors))
