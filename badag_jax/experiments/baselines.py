"""The paper's baseline for Huber-NMF."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.methods.alternating.method import Alternating
from badag_jax._src.problems.binding import starting_point
from badag_jax._src.problems.nmf import HuberNMF
from badag_jax._src.solve import solve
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
    method = Alternating((functools.partial(_update_w, problem), functools.partial(_update_h, problem)))
    every = 2 if history else inputs.MAX_STEPS
    sol = solve(problem, factors, method=method, tol=0, max_steps=2 * cycles, check_every=every, history=history)
    return sol.x if sol.history is None else (sol.x, sol.history.value)


def _update_w(problem: HuberNMF, factors: _Factors, gradient: jax.Array) -> jax.Array:
    W, H = factors
    data, fit = _weighted(problem, W, H)
    return _rescaled(W, matmul(data, H.T), matmul(fit, H.T), problem.lam_w)


def _update_h(problem: HuberNMF, factors: _Factors, gradient: jax.Array) -> jax.Array:
    W, H = factors
    data, fit = _weighted(problem, W, H)
    return _rescaled(H, matmul(W.T, data), matmul(W.T, fit), problem.lam_h)


def _weighted(problem: HuberNMF, W: jax.Array, H: jax.Array) -> _Factors:
    """Q ∘ X and Q ∘ WH."""
    X, product = problem._data.astype(W.dtype), matmul(W, H)
    rho = like(problem.rho, product)
    weights = problem._weigh(rho / jnp.maximum(jnp.abs(X - product), rho))
    return weights * X, weights * product


def _rescaled(factor: jax.Array, gain: jax.Array, loss: jax.Array, lam: Any) -> jax.Array:
    loss = loss + 2 * like(lam, factor) * factor
    return factor * gain / jnp.maximum(loss, np.finfo(loss.dtype).tiny)
