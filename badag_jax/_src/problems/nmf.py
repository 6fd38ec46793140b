"""Robust non-negative matrix factorisation."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.blocks.layouts import Leaves, best_layout
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.jax_tools.randomness import wrap
from badag_jax._src.problems.model import BuiltIn, Model, PlainModel, evaluation
from badag_jax._src.state import Settings
from badag_jax._src.utils.numerics import like, matmul, norm
from badag_jax._src.utils.pytrees import PyTree


class HuberNMF(BuiltIn):
    """Non-negative matrix factorisation X ≈ WH with the Huber loss. The variables are the pair `(W, H)`.

        f(W, H) = Σᵢⱼ cᵢⱼ Ψ(X - WH)ᵢⱼ + λ_W ‖W‖² + λ_H ‖H‖²,   W ≥ 0, H ≥ 0

    Ψ(a) is a²/2 up to |a| = ρ, and ρ(|a| - ρ/2) beyond, so an outlier has a bounded influence. The factors stay
    non-negative, within any `bounds` that you add. `Accelerated` solves it soonest.

    Args:
        X: An m × n matrix without negative entries. NaN marks a missing entry.
        rho: ρ. By default it is the weighted mean of the entries that are present.
        lam_w: λ_W.
        lam_h: λ_H.
        weights: The weights c, in any shape that broadcasts to that of X. They are 1 by default.

    Raises:
        ValueError: If `X` has a negative entry, or no entry that is present and has a positive weight.

    Examples:
        >>> import badag_jax as bj
        >>> problem = bj.HuberNMF([[1.0, 2.0], [3.0, float("nan")]])
        >>> W, H = bj.solve(problem, problem.random_start(0, rank=1), rtol=1e-4).x
        >>> print((W @ H).round())
        [[1. 2.]
         [3. 6.]]
    """

    bounds = (0.0, None)
    _cheap_blocks = True

    @relaxed()
    def __init__(self, X: Any, rho: Any = None, lam_w: Any = 1e-4, lam_h: Any = 1e-4, *, weights: Any = None) -> None:
        X = inputs.as_matrix(X, "X", allow_nan=True)
        if not inputs.holds(lambda xp, a: ~(a < 0), X):
            raise ValueError("`X` has negative entries, which a non-negative factorisation cannot fit.")
        if weights is not None:
            weights = inputs.as_weights(weights, "weights")
            inputs.check_broadcast(weights.shape, X.shape, "`weights`", "X,")
        xp: Any = np if isinstance(X, np.ndarray) and not isinstance(weights, jax.Array) else jnp
        if weights is not None or inputs.is_traced(X) or not inputs.holds(lambda xp, a: ~xp.isnan(a), X):
            given = xp.broadcast_to(xp.asarray(1 if weights is None else weights, X.dtype), X.shape)
            weights = xp.where(xp.isnan(X), 0, given)
            X = xp.where(xp.isnan(X), 0, X)
            if not inputs.holds(lambda xp, a: xp.any(a > 0), weights):
                raise ValueError("`X` has no entry that is present and has a positive weight.")
        if rho is None:
            mean = X.mean(dtype=float) if weights is None else (weights * X).sum(dtype=float) / weights.sum(dtype=float)
            # An X of zeros has mean 0, where the loss would vanish altogether.
            rho = xp.where(mean > 0, mean, 1)
        self._data = inputs.to_device(X)
        self._weights = None if weights is None else inputs.to_device(weights)
        self.rho = inputs.as_scalar(rho, "rho", positive=True)
        self.lam_w = inputs.as_scalar(lam_w, "lam_w")
        self.lam_h = inputs.as_scalar(lam_h, "lam_h")

    @relaxed()
    def random_start(self, key: Any, rank: int) -> tuple[jax.Array, jax.Array]:
        """Draws a starting point. Its entries are uniform, and each factor is scaled to the norm √‖X‖.

        Args:
            key: An int or a JAX key.
            rank: The number of columns of W, and of rows of H.

        Returns:
            The pair `(W, H)`.
        """
        rank = int(inputs.as_count(rank, "rank", least=1))
        height, width = self._data.shape
        dtype = self._data.dtype
        keys = jax.random.split(wrap(inputs.as_key_data(key)))
        W = jax.random.uniform(keys[0], (height, rank), dtype)
        H = jax.random.uniform(keys[1], (rank, width), dtype)
        size = jnp.sqrt(norm([self._data]))
        return W * (size / norm([W])).astype(dtype), H * (size / norm([H])).astype(dtype)

    @relaxed()
    @evaluation
    def value(self, x: Any) -> jax.Array:
        """f(W, H)."""
        W, H, residual = self._residual(x)
        clipped = self._clip(residual)
        penalty = like(self.lam_w, W) * jnp.sum(W * W) + like(self.lam_h, H) * jnp.sum(H * H)
        return jnp.sum(self._weigh(clipped * (residual - clipped / 2))) + penalty

    @relaxed()
    @evaluation
    def gradient(self, x: Any) -> tuple[jax.Array, jax.Array]:
        """The gradients with respect to W and H."""
        W, H, residual = self._residual(x)
        clipped = self._weigh(self._clip(residual))
        return matmul(clipped, H.T) + 2 * like(self.lam_w, W) * W, matmul(W.T, clipped) + 2 * like(self.lam_h, H) * H

    def _residual(self, x: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        W, H = map(jnp.asarray, self._variables(x, "x"))
        product = matmul(W, H)
        dtype = jnp.promote_types(product.dtype, self._data.dtype)
        return W.astype(dtype), H.astype(dtype), product.astype(dtype) - self._data.astype(dtype)

    def _clip(self, residual: jax.Array) -> jax.Array:
        rho = like(self.rho, residual)
        return jnp.clip(residual, -rho, rho)

    def _weigh(self, entries: jax.Array) -> jax.Array:
        return entries if self._weights is None else self._weights.astype(entries.dtype) * entries

    def _variables(self, x: PyTree, name: str) -> PyTree:
        if not isinstance(x, tuple | list) or len(x) != 2:
            raise TypeError(f"`{name}` must be a pair (W, H) for HuberNMF: see `random_start(key, rank)`.")
        W, H = (inputs.as_numbers(factor, name) for factor in x)
        height, width = self._data.shape
        if W.ndim != 2 or W.shape[0] != height or H.shape != (W.shape[1], width):
            raise ValueError(
                f"`{name}` must be (W, H) of shapes ({height}, rank) and (rank, {width}), not {W.shape} and {H.shape}."
            )
        return tuple(factor if inputs.is_inexact(factor) else factor.astype(float) for factor in (W, H))

    def _model(self, x: PyTree, settings: Settings) -> Model:
        return FactorModel(layout=best_layout(settings.partition, list(x)), problem=self)

    def _workspace(self) -> int:
        return 2 * self._data.size


class FactorModel(PlainModel):
    """No cache: a step changes all of WH, and XLA drops the product for the factor that is not updated."""

    def straightened(self) -> Self:
        # A branch per factor saves one product in three, which is not worth a wait for the host.
        model = super().straightened()
        layout = model.layout
        return (
            model._replace(layout=dataclasses.replace(layout, switches=False)) if isinstance(layout, Leaves) else model
        )

    def step_cost(self) -> float:
        return self.problem._data.size * self.layout.partition.shapes[0][1] / 4 + super().step_cost()
