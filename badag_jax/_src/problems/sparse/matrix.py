"""A sparse matrix as a problem holds it, with products that JAX can differentiate."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.problems.sparse.columns import gather
from badag_jax._src.problems.sparse.sizes import room_for
from badag_jax._src.utils.numerics import wide
from badag_jax._src.utils.pytrees import Record


class SparseMatrix(Record):
    """Non-zero entries sorted by column. Those of column j are at `pointers[j]:pointers[j + 1]`."""

    _static = ("shape",)

    shape: tuple[int, int]
    rows: jax.Array
    columns: jax.Array
    values: jax.Array
    pointers: jax.Array

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def times(self, x: jax.Array) -> jax.Array:
        return _add_products(self._zeros(0, x), self.rows, self.values, x, self.columns)

    def transposed_times(self, r: jax.Array) -> jax.Array:
        return _add_products(self._zeros(1, r), self.columns, self.values, r, self.rows)

    def squared(self) -> "SparseMatrix":
        return self._replace(values=jnp.square(self.values.astype(wide(self.dtype))))

    def _zeros(self, axis: int, vector: jax.Array) -> jax.Array:
        return jnp.zeros((self.shape[axis], *vector.shape[1:]), np.promote_types(self.dtype, vector.dtype))

    def padded(self) -> "SparseMatrix":
        """With zeros after the last column's entries, up to a length that similar patterns share."""
        if inputs.is_traced(self.rows):
            return self
        spare = room_for(self.shape, len(self.rows)) - len(self.rows)
        rows, columns = (_appended(a, np.asarray(a)[-1:].repeat(spare)) for a in (self.rows, self.columns))
        return self._replace(rows=rows, columns=columns, values=_appended(self.values, np.zeros(spare)))

    def with_ones(self) -> "SparseMatrix":
        """The matrix with a column of ones on its right."""
        height, width = self.shape
        return SparseMatrix(
            shape=(height, width + 1),
            rows=_appended(self.rows, np.arange(height)),
            columns=_appended(self.columns, np.full(height, width)),
            values=_appended(self.values, np.ones(height)),
            pointers=_appended(self.pointers, np.array([len(self.values) + height])),
        )


@jax.ensure_compile_time_eval()
def _appended(array: jax.Array, more: np.ndarray) -> jax.Array:
    """On the host where that is possible, since JAX would compile for each length."""
    xp = jnp if inputs.is_traced(array) else np
    return jax.device_put(xp.append(xp.asarray(array), more.astype(array.dtype)))


def _add_products(total: jax.Array, to: jax.Array, values: jax.Array, vector: jax.Array, at: jax.Array) -> jax.Array:
    """total[to] += values · vector[at]. No step calls it, so one form serves every device."""
    return Form.BRANCHING.add_at(total, to, gather(values, vector.astype(total.dtype), at))


def is_sparse(matrix: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return inputs.is_scipy_sparse(matrix) or (module is not None and isinstance(matrix, module.BCOO | module.BCSR))


@jax.ensure_compile_time_eval()
def as_sparse(matrix: Any, name: str) -> SparseMatrix:
    """Convert a SciPy matrix, a BCOO or a BCSR. A pattern that is known stays so, even inside `jit`."""
    inputs.check_matrix_shape(matrix.shape, name)
    if not inputs.is_scipy_sparse(matrix):
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if matrix.n_batch or matrix.n_dense:
            raise ValueError(f"`{name}` must be a BCOO with n_batch=0 and n_dense=0: see `update_layout`.")
        rows, columns, values, pointers = _sort_by_column(
            matrix.indices, inputs.as_floats(matrix.data, name), matrix.shape
        )
        return SparseMatrix(shape=tuple(matrix.shape), rows=rows, columns=columns, values=values, pointers=pointers)
    if max(matrix.nnz, *matrix.shape) > inputs.MAX_STEPS:
        raise ValueError(f"`{name}` is too large for int32 indices: it has {matrix.nnz:,} non-zeros.")
    matrix = matrix.tocsc()
    if matrix.nnz == 0:
        raise ValueError(f"`{name}` has no non-zero entry.")
    return SparseMatrix(
        shape=matrix.shape,
        rows=jax.device_put(matrix.indices[: matrix.nnz].astype(np.int32)),
        columns=jax.device_put(np.repeat(np.arange(matrix.shape[1], dtype=np.int32), np.diff(matrix.indptr))),
        values=inputs.to_device(inputs.as_floats(matrix.data[: matrix.nnz], name)),
        pointers=jax.device_put(matrix.indptr.astype(np.int32)),
    )


def _sort_by_column(indices: Any, data: Any, shape: tuple[int, int]) -> list[jax.Array]:
    """On the host where that is possible, since JAX would compile for each length."""
    xp: Any = jnp if inputs.is_traced(indices) else np
    indices = xp.asarray(indices).astype(jax.dtypes.canonicalize_dtype(np.int64) if xp is jnp else np.int64)
    # A negative index counts from the end, and BCOO pads with entries whose indices are out of range.
    sizes = np.array([shape], np.int32)
    indices = xp.where(indices < 0, indices + sizes, indices)
    real = xp.all((indices >= 0) & (indices < sizes), axis=1)
    rows, columns = xp.where(real[:, None], indices, 0).astype(np.int32).T
    order = xp.lexsort((columns,))
    pointers = xp.searchsorted(columns[order], np.arange(shape[1] + 1, dtype=np.int32)).astype(np.int32)
    values = (jnp.where(real, data, 0) if xp is jnp or inputs.is_traced(data) else np.where(real, np.asarray(data), 0))[
        order
    ]
    return jax.device_put([rows[order], columns[order], values.astype(data.dtype), pointers])
