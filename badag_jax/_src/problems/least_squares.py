"""Linear least squares."""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src import inputs
from badag_jax._src.blocks.layouts import Flat
from badag_jax._src.blocks.views import Window
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.methods.full_gradient import FullGradientMethod
from badag_jax._src.methods.line_search import LineSearch
from badag_jax._src.methods.moving import Change
from badag_jax._src.problems.dense import DenseColumns, gram_columns
from badag_jax._src.problems.linear import LinearProblem, Loss, as_design, as_sample_weight
from badag_jax._src.problems.model import Model, Refreshed
from badag_jax._src.problems.sparse.matrix import SparseMatrix
from badag_jax._src.state import Settings
from badag_jax._src.utils.pytrees import Parts, PyTree

MAX_GRAM_WIDTH = 2048
"""Up to this width the Gram matrix takes at most 32 MiB and pays for itself within about a thousand steps."""


class SquaredLoss(Loss):
    target: jax.Array
    weights: jax.Array | None

    def offset(self, z: jax.Array) -> jax.Array:
        # The residual shrinks as the run converges, and with it the rounding error of each update.
        dtype = jnp.promote_types(z.dtype, self.target.dtype)
        return z.astype(dtype) - self.target.astype(dtype)

    def value(self, z: jax.Array) -> jax.Array:
        return jnp.sum(z * self.slope(z)) / 2

    def slope(self, z: jax.Array) -> jax.Array:
        return z if self.weights is None else self.weights.astype(z.dtype) * z

    def row_curvatures(self) -> Any:
        return 1.0 if self.weights is None else self.weights


class LeastSquares(LinearProblem):
    """Linear least squares, for a vector x of n entries.

        f(x) = ½ Σᵢ wᵢ (Ax - b)ᵢ²

    Args:
        A: An m × n matrix. It may be dense, a SciPy sparse matrix or a JAX `BCOO`, and is never made dense.
        b: The m targets.
        sample_weight: The m weights w, none of them negative. They are 1 by default.

    Raises:
        ValueError: If the shapes do not match, or the data holds NaN or infinity.

    Examples:
        >>> import badag_jax as bj
        >>> sol = bj.solve(bj.LeastSquares([[2, 0], [0, 1], [1, 1]], [2, 3, 4]), [0, 0])
        >>> print("{:.3f} {:.3f}".format(*sol.x))
        1.000 3.000
    """

    _loss: SquaredLoss

    @relaxed()
    def __init__(self, A: Any, b: Any, *, sample_weight: Any = None) -> None:
        self._matrix = as_design(A, "A")
        rows = self._matrix.shape[0]
        weights = as_sample_weight(sample_weight, rows)
        self._loss = SquaredLoss(
            target=inputs.to_device(inputs.one_per_row(inputs.as_floats(b, "b"), "b", rows)),
            weights=None if weights is None else inputs.to_device(weights),
        )
        self._strength = None

    def _model(self, x: PyTree, settings: Settings) -> Model:
        layout = Flat(settings.partition)
        if not self._gram_pays(layout, settings):
            return super()._model(x, settings)
        gram = gram_columns(self._matrix, self._loss.weights, layout, self._dtype(x))
        kind = AnchoredGramModel if settings.method.moves_all_blocks and settings.partition.count == 1 else GramModel
        return kind(layout=layout, problem=self, gram=gram)

    def _gram_pays(self, layout: Flat, settings: Settings) -> bool:
        """Judged without the step limit, so that a new limit compiles nothing and a resumed run does not change."""
        if isinstance(self._matrix, SparseMatrix) or isinstance(settings.method, LineSearch | FullGradientMethod):
            return False
        if settings.method.moves_all_blocks and settings.partition.count > 1:
            return False
        height, width = self._matrix.shape
        if settings.rule.greedy:
            return width <= height or (width <= MAX_GRAM_WIDTH and layout.width < height)
        return width <= min(height, MAX_GRAM_WIDTH)


class GramModel(Model):
    """Keeps the full gradient and moves it by AᵀA times each step.

    A refresh computes the gradient from A. The squared condition number of AᵀA therefore touches only the movement
    since the last refresh, and does not limit the final accuracy.
    """

    cached = True

    problem: LeastSquares
    gram: DenseColumns

    def value(self, x: Parts) -> jax.Array:
        return self.problem.value(self.layout.unpack(x)[0])

    def refresh(self, x: Parts, key: jax.Array) -> Refreshed:
        grad = self.layout.pack([self.problem.gradient(self.layout.unpack(x)[0])])
        return Refreshed(grad[0], self.value(x), grad)

    def gradient(self, x: Parts, cache: Any, key: jax.Array) -> Parts:
        return [cache]

    def move(self, x: Parts, cache: Any, change: Change) -> Any:
        assert isinstance(change.view, Window)
        return cache + self.gram.block_times(change.view, change.step[0]).astype(cache.dtype)


class AnchoredGramModel(GramModel):
    """For steps that move all of x: the gradient is that at the last check, plus AᵀA times the way from there."""

    anchored = True

    def refresh(self, x: Parts, key: jax.Array) -> Refreshed:
        found = super().refresh(x, key)
        return found._replace(cache=(x[0].astype(found.cache.dtype), found.cache))

    def gradient(self, x: Parts, cache: Any, key: jax.Array) -> Parts:
        anchor, grad = cache
        return [grad + self.gram.times(x[0].astype(grad.dtype) - anchor).astype(grad.dtype)]

    def move(self, x: Parts, cache: Any, change: Change) -> Any:
        return cache
