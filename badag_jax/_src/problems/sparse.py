"""A sparse matrix, stored so that a product with one block of its columns costs only that block's non-zeros."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from badag_jax._src import inputs
from badag_jax._src.batching import by_block
from badag_jax._src.layouts import Flat, Window
from badag_jax._src.pytrees import Record

TILES_PER_BLOCK = 8
"""A block's entries are read in tiles of one size. An average block has this many, so the last wastes little."""

LARGEST_TILE = 8192
SMALLEST_TILE = 64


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
        return _add_products(jnp.zeros(self.shape[0], self._result(x)), self.rows, self.values, x, self.columns)

    def transposed_times(self, r: jax.Array) -> jax.Array:
        return _add_products(jnp.zeros(self.shape[1], self._result(r)), self.columns, self.values, r, self.rows)

    def _result(self, vector: jax.Array) -> np.dtype:
        return np.promote_types(self.dtype, vector.dtype)

    def with_ones(self) -> "SparseMatrix":
        """The matrix with a column of ones on its right."""
        height, width = self.shape
        return SparseMatrix(
            shape=(height, width + 1),
            rows=jnp.append(self.rows, np.arange(height, dtype=np.int32)),
            columns=jnp.append(self.columns, np.full(height, width, np.int32)),
            values=jnp.append(self.values, np.ones(height, self.dtype)),
            pointers=jnp.append(self.pointers, self.pointers[-1] + height),
        )


def _add_products(total: jax.Array, to: jax.Array, values: jax.Array, vector: jax.Array, at: jax.Array) -> jax.Array:
    """total[to] += values * vector[at], for indices that are known to be in range."""
    trusted: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    products = values.astype(total.dtype) * vector.astype(total.dtype).at[at].get(**trusted)
    return total.at[to].add(products, **trusted)


def is_sparse(matrix: Any) -> bool:
    return inputs.is_scipy_sparse(matrix) or hasattr(matrix, "nse")


def as_sparse(matrix: Any, name: str) -> SparseMatrix:
    """Convert a SciPy matrix, a BCOO or a BCSR without forming the dense matrix."""
    inputs.check_matrix_shape(matrix.shape, name)
    if not inputs.is_scipy_sparse(matrix):
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if matrix.n_batch or matrix.n_dense:
            raise ValueError(f"`{name}` must be a BCOO with n_batch=0 and n_dense=0: see `update_layout`.")
        return _from_coordinates(inputs.as_floats(matrix.data, name), matrix.indices, tuple(matrix.shape))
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


@functools.partial(jax.jit, static_argnames="shape")
def _from_coordinates(values: jax.Array, indices: jax.Array, shape: tuple[int, int]) -> SparseMatrix:
    # BCOO pads with entries whose indices are out of range.
    real = jnp.all(indices < np.array([shape]), axis=1)
    rows, columns = jnp.where(real[:, None], indices, 0).astype(np.int32).T
    columns, rows, values = lax.sort((columns, rows, jnp.where(real, values, 0)), num_keys=1)
    pointers = jnp.zeros(shape[1] + 1, np.int32).at[columns + 1].add(1).cumsum(dtype=np.int32)
    return SparseMatrix(shape=shape, rows=rows, columns=columns, values=values, pointers=pointers)


class SparseColumns(Record):
    """A `SparseMatrix` whose columns are sorted by block, with the interface of `DenseColumns`."""

    _static = ("layout",)

    layout: Flat
    matrix: SparseMatrix

    def times(self, x: jax.Array) -> jax.Array:
        return self.matrix.times(x)

    def transposed_times(self, r: jax.Array) -> jax.Array:
        return self.matrix.transposed_times(r)

    def block_times(self, view: Window, change: jax.Array) -> jax.Array:
        return self._on_block(view, change, False)

    def block_transposed_times(self, view: Window, r: jax.Array) -> jax.Array:
        return self._on_block(view, r, True)

    def _on_block(self, view: Window, vector: jax.Array, transposed: bool) -> jax.Array:
        product = functools.partial(_block_product, transposed=transposed)

        def call(function: Callable[..., jax.Array]) -> Callable[[jax.Array], jax.Array]:
            return lambda block: function(self, block, vector)

        if not view.per_run:
            return call(product)(view.block)
        # Run by run, or every run would wait for the one on the fullest block.
        return by_block(view.block, call(product), call(sequential_vmap(lambda *args: product(*args))))


def _block_product(columns: SparseColumns, block: jax.Array, vector: jax.Array, transposed: bool) -> jax.Array:
    matrix, layout = columns.matrix, columns.layout
    partition, stored = layout.partition, len(matrix.values)
    tile = min(stored, int(np.clip(stored // (partition.count * TILES_PER_BLOCK), SMALLEST_TILE, LARGEST_TILE)))
    edges = lax.dynamic_slice_in_dim(jnp.asarray(partition.starts, np.int32), block, 2)
    begin, end = matrix.pointers[edges]
    first_column = layout.view(block, False).start

    def add_tile(index: jax.Array, total: jax.Array) -> jax.Array:
        wanted = begin + index * tile
        start = jnp.minimum(wanted, stored - tile)
        rows, places, values = (
            lax.dynamic_slice_in_dim(array, start, tile, allow_negative_indices=False)
            for array in (matrix.rows, matrix.columns, matrix.values)
        )
        position = start + jnp.arange(tile, dtype=np.int32)
        values = jnp.where((position >= wanted) & (position < end), values, 0)
        places = jnp.clip(places - first_column, 0, layout.width - 1)
        to, at = (places, rows) if transposed else (rows, places)
        return _add_products(total, to, values, vector, at)

    total = jnp.zeros(layout.width if transposed else matrix.shape[0], matrix._result(vector))
    return lax.fori_loop(np.int32(0), (end - begin + tile - 1) // tile, add_tile, total)


def sparse_columns(matrix: SparseMatrix, layout: Flat) -> SparseColumns:
    return SparseColumns(layout=layout, matrix=matrix if layout.partition.order is None else _reorder(matrix, layout))


@functools.partial(jax.jit, static_argnames="layout")
def _reorder(matrix: SparseMatrix, layout: Flat) -> SparseMatrix:
    order, stored = layout.partition.order, len(matrix.values)
    counts = jnp.diff(matrix.pointers)[order]
    pointers = jnp.append(np.int32(0), counts.cumsum(dtype=np.int32))
    columns = jnp.repeat(jnp.arange(len(counts), dtype=np.int32), counts, total_repeat_length=stored)
    source = jnp.arange(stored, dtype=np.int32) + (matrix.pointers[order] - pointers[:-1])[columns]
    return matrix._replace(rows=matrix.rows[source], columns=columns, values=matrix.values[source], pointers=pointers)
