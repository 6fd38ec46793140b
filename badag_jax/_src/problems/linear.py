"""Problems of the form loss(Ax) + penalty(x), which keep Ax and move it by each block's step."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src import inputs
from badag_jax._src.blocks.layouts import Flat
from badag_jax._src.blocks.partition import Partition, Tie, even_labels
from badag_jax._src.blocks.views import View, Window
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.methods.moving import Change
from badag_jax._src.problems.dense import DenseColumns, dense_columns
from badag_jax._src.problems.model import BuiltIn, Model, PlainModel, Refreshed, evaluation
from badag_jax._src.problems.outputs import PerOutput, row_layout
from badag_jax._src.problems.sparse.choice import sparse_columns
from badag_jax._src.problems.sparse.columns import SparseColumns
from badag_jax._src.problems.sparse.matrix import SparseMatrix, as_sparse, is_sparse
from badag_jax._src.state import Settings
from badag_jax._src.utils.numerics import matmul, wide
from badag_jax._src.utils.pytrees import Parts, PyTree, Record


class Loss(Record):
    """A function of z = Ax − offset, plus a penalty that is a sum over coordinates. By default there is neither."""

    def offset(self, z: jax.Array) -> jax.Array:
        """What is cached, given Ax."""
        return z

    def value(self, z: jax.Array) -> jax.Array:
        raise NotImplementedError

    def slope(self, z: jax.Array) -> jax.Array:
        """The gradient of `value`."""
        raise NotImplementedError

    def row_curvatures(self) -> Any:
        """The largest second derivative of `value` in each entry of z."""
        return 1.0

    def penalty_curvature(self, strength: Any) -> Any:
        return 0

    def penalty(self, x: jax.Array, strength: Any) -> Any:
        """The penalty on some coordinates, each with its own factor `strength`."""
        return 0

    def penalty_slope(self, x: jax.Array, strength: Any) -> Any:
        return 0


class LinearProblem(BuiltIn):
    _matrix: Any
    _loss: Loss
    _strength: jax.Array | None
    _many_outputs: ClassVar[bool] = False
    """Whether x may be a matrix, with a column per output."""

    @relaxed()
    @evaluation
    def value(self, x: Any) -> jax.Array:
        """f(x)."""
        x = jnp.asarray(self._variables(x, "x"))
        return self._loss.value(self._residual(x)) + self._loss.penalty(self._widen(x), self._strength)

    @relaxed()
    @evaluation
    def gradient(self, x: Any) -> jax.Array:
        """The gradient of f at x."""
        x = jnp.asarray(self._variables(x, "x"))
        grad = transposed_times(self._matrix, self._loss.slope(self._residual(x)))
        return grad + self._loss.penalty_slope(self._widen(x), self._strength)

    def _residual(self, x: jax.Array) -> jax.Array:
        return self._loss.offset(times(self._matrix, self._widen(x)))

    def _dtype(self, x: Any) -> np.dtype:
        return np.promote_types(wide(self._matrix.dtype), wide(x.dtype))

    def _widen(self, x: jax.Array) -> jax.Array:
        return x.astype(self._dtype(x))

    def _variables(self, x: PyTree, name: str) -> PyTree:
        width = self._matrix.shape[1]
        if isinstance(x, dict):
            raise TypeError(f"`{name}` must be one vector of length {width} for {type(self).__name__}, not a dict.")
        x = inputs.as_numbers(x, name)
        if x.shape != (width,) and not (self._many_outputs and x.ndim == 2 and len(x) == width):
            shapes = f"({width},)" + f" or ({width}, outputs)" * self._many_outputs
            raise ValueError(f"`{name}` must have shape {shapes}, {self._entries}, not {x.shape}.")
        if jnp.issubdtype(x.dtype, jnp.complexfloating):
            raise TypeError(f"`{name}` must be real for {type(self).__name__}.")
        return x if inputs.is_inexact(x) else x.astype(float)

    @property
    def _entries(self) -> str:
        return "one entry per column of the matrix"

    def _model(self, x: PyTree, settings: Settings) -> Model:
        layout = Flat(settings.partition)
        rows = layout if x.ndim == 1 else row_layout(layout)
        if settings.method.moves_all_blocks and settings.partition.count == 1:
            return PlainModel(layout=layout, problem=self._replace(_matrix=as_one_block(self._matrix)))
        columns: Any
        if isinstance(self._matrix, SparseMatrix):
            columns = sparse_columns(self._matrix, rows)
        else:
            columns = dense_columns(self._matrix, rows, self._dtype(x))
        columns = columns if x.ndim == 1 else PerOutput(columns=columns, outputs=x.shape[1])
        strength = None if self._strength is None else layout.pack([self._strength])[0]
        return LinearModel(layout=layout, columns=columns, loss=self._loss, strength=strength)

    def _blocks(self, blocks: Any, x: PyTree) -> tuple[Any, list[Tie]]:
        if x.ndim == 1:
            return blocks, []
        if isinstance(blocks, numbers.Integral) and not isinstance(blocks, bool):
            if not 1 <= int(blocks) <= len(x):
                raise ValueError(f"`blocks` must be between 1 and the number of rows of x ({len(x)}), not {blocks}.")
            blocks = even_labels((len(x), 1), int(blocks))
        return blocks, [Tie(0, (1,), "a row of x")]

    def _units(self, x: PyTree) -> Parts:
        curvatures = self._loss.row_curvatures(), self._loss.penalty_curvature(self._strength)
        matrix = self._matrix.padded() if isinstance(self._matrix, SparseMatrix) else self._matrix
        return [_column_units(matrix, *curvatures, x.ndim)]

    def _workspace(self) -> int:
        return 4 * self._matrix.shape[0]


@functools.partial(jax.jit, static_argnames="ndim")
def _column_units(matrix: Any, of_rows: Any, of_penalty: Any, ndim: int) -> jax.Array:
    """1 / √ of the Hessian's diagonal, or of a bound on it."""
    dtype = wide(matrix.dtype)
    weights = jnp.broadcast_to(of_rows, matrix.shape[:1]).astype(dtype)
    if isinstance(matrix, SparseMatrix):
        diagonal = matrix.squared().transposed_times(weights)
    else:
        diagonal = jnp.sum(weights[:, None] * jnp.square(matrix.astype(dtype)), axis=0)
    diagonal = diagonal.reshape((-1,) + (1,) * (ndim - 1)) + of_penalty
    # A column of zeros has no scale of its own, and no gradient either.
    usable = (diagonal > 0) & jnp.isfinite(diagonal)
    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(usable, diagonal, 1))) / jnp.maximum(jnp.sum(usable), 1))
    return lax.rsqrt(jnp.where(usable, diagonal, typical))


def times(matrix: Any, x: jax.Array) -> jax.Array:
    return matrix.times(x) if isinstance(matrix, SparseMatrix | SparseColumns) else matmul(matrix, x)


def transposed_times(matrix: Any, r: jax.Array) -> jax.Array:
    return matrix.transposed_times(r) if isinstance(matrix, SparseMatrix | SparseColumns) else matmul(r.T, matrix).T


def as_design(matrix: Any, name: str) -> Any:
    return as_sparse(matrix, name) if is_sparse(matrix) else inputs.to_device(inputs.as_matrix(matrix, name))


def as_one_block(matrix: Any) -> Any:
    """`matrix`, stored for many products with all of it."""
    if not isinstance(matrix, SparseMatrix):
        return matrix
    return sparse_columns(matrix, Flat(Partition((matrix.shape[1:],), 1)))


def as_sample_weight(weights: Any, rows: int) -> Any:
    if weights is None:
        return None
    return inputs.one_per_row(inputs.as_weights(weights, "sample_weight"), "sample_weight", rows)


class ProductModel(Model):
    """f(x) = h(A u(x), x), where a block of x moves only its own rows of u. It keeps z = A u from step to step."""

    cached = True

    columns: DenseColumns | SparseColumns | PerOutput

    def _product(self, x: Parts) -> jax.Array:
        """z, afresh."""
        raise NotImplementedError

    def cached_value(self, x: Parts, z: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _rows_moved(self, x: Parts, change: Change) -> tuple[Window, jax.Array]:
        """The block's rows of u, and how far they have moved."""
        raise NotImplementedError

    def value(self, x: Parts) -> jax.Array:
        return self.cached_value(x, self._product(x))

    def refresh(self, x: Parts, key: jax.Array) -> Refreshed:
        z = self._product(x)
        return Refreshed(z, self.cached_value(x, z), self.gradient(x, z, key))

    def move(self, x: Parts, cache: Any, change: Change) -> Any:
        return cache + self.columns.block_times(*self._rows_moved(x, change)).astype(cache.dtype)


class LinearModel(ProductModel):
    """Here u is x itself, and the penalty is a sum, so a step need not read the rest of x."""

    loss: Loss
    strength: jax.Array | None

    def _product(self, x: Parts) -> jax.Array:
        return self.loss.offset(self.columns.times(x[0].astype(wide(x[0].dtype))))

    def cached_value(self, x: Parts, z: jax.Array) -> jax.Array:
        return self.loss.value(z) + self.loss.penalty(x[0].astype(z.dtype), self.strength)

    def _rows_moved(self, x: Parts, change: Change) -> tuple[Window, jax.Array]:
        assert isinstance(change.view, Window)
        return change.view, change.step[0]

    def _block_strength(self, view: View) -> Any:
        return None if self.strength is None else view.take([self.strength])[0]

    def gradient(self, x: Parts, cache: Any, key: jax.Array) -> Parts:
        penalty = self.loss.penalty_slope(x[0].astype(cache.dtype), self.strength)
        return [self.columns.transposed_times(self.loss.slope(cache)) + penalty]

    def block_gradient(self, x: Parts, cache: Any, view: View, key: jax.Array) -> Parts:
        assert isinstance(view, Window)
        penalty = self.loss.penalty_slope(view.take(x)[0].astype(cache.dtype), self._block_strength(view))
        return [self.columns.block_transposed_times(view, self.loss.slope(cache)) + penalty]

    def line(self, x: Parts, cache: Any, view: View, direction: Parts) -> Callable[[Any], jax.Array]:
        assert isinstance(view, Window)
        image = self.columns.block_times(view, direction[0]).astype(cache.dtype)
        block = view.take(x)[0].astype(cache.dtype)
        strength = self._block_strength(view)
        elsewhere = self.loss.penalty(x[0].astype(cache.dtype), self.strength) - self.loss.penalty(block, strength)

        def value(length: Any) -> jax.Array:
            if length is None:
                return self.loss.value(cache) + self.loss.penalty(block, strength) + elsewhere
            moved = block + length * direction[0].astype(cache.dtype)
            return self.loss.value(cache + length * image) + self.loss.penalty(moved, strength) + elsewhere

        return value
