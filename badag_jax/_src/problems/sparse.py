"""A sparse matrix, stored so that a product with one block of its columns costs only that block's non-zeros."""

import functools
import math
import sys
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
from badag_jax._src.numerics import wide
from badag_jax._src.pytrees import Record

TILES_PER_BLOCK = 8
"""A block's entries are read in tiles of one size. An average block has this many, so the last wastes little."""

LARGEST_SIDE = 64
"""A tile has side² entries."""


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
    values = values.reshape(values.shape + (1,) * (vector.ndim - 1))
    products = values.astype(total.dtype) * vector.astype(total.dtype).at[at].get(**trusted)
    return total.at[to].add(products, **trusted)


def is_sparse(matrix: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return inputs.is_scipy_sparse(matrix) or (module is not None and isinstance(matrix, module.BCOO | module.BCSR))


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
    """The entries of a `SparseMatrix` in tiles, each within one block, with the interface of `DenseColumns`."""

    _static = ("layout", "height")

    layout: Flat
    height: int
    rows: jax.Array
    places: jax.Array
    """Columns, counted from the start of their block's window."""
    values: jax.Array
    edges: jax.Array
    """Block b has the tiles `edges[b]:edges[b + 1]`."""

    def times(self, x: jax.Array) -> jax.Array:
        def add_block(block: jax.Array, total: jax.Array) -> jax.Array:
            return self._add_tiles(block, self.layout.view(block, False).take([x])[0], total, False)

        return self._over_blocks(add_block, self._zeros(self.height, x))

    def transposed_times(self, r: jax.Array) -> jax.Array:
        def add_block(block: jax.Array, total: jax.Array) -> jax.Array:
            window = self.layout.view(block, False)
            return window.put([total], [self._add_tiles(block, r, window.take([total])[0], True)])[0]

        return self._over_blocks(add_block, self._zeros(self.layout.partition.size, r))

    def block_times(self, view: Window, change: jax.Array) -> jax.Array:
        return self._on_block(view, change, False)

    def block_transposed_times(self, view: Window, r: jax.Array) -> jax.Array:
        return self._on_block(view, r, True)

    def _zeros(self, length: int, vector: jax.Array) -> jax.Array:
        return jnp.zeros(length, np.promote_types(self.values.dtype, vector.dtype))

    def _over_blocks(self, add_block: Callable[[jax.Array, jax.Array], jax.Array], total: jax.Array) -> jax.Array:
        return lax.fori_loop(np.int32(0), np.int32(self.layout.partition.count), add_block, total)

    def _on_block(self, view: Window, vector: jax.Array, transposed: bool) -> jax.Array:
        def product(matrix: SparseColumns, block: jax.Array, vector: jax.Array) -> jax.Array:
            total = matrix._zeros(view.width if transposed else matrix.height, vector)
            return matrix._add_tiles(block, vector, total, transposed)

        if not view.per_run:
            return product(self, view.block, vector)
        # Run by run, or every run would wait for the one on the fullest block.
        one_by_one = sequential_vmap(product)
        return by_block(view.block, lambda b: product(self, b, vector), lambda b: one_by_one(self, b, vector))

    def _add_tiles(self, block: jax.Array, vector: jax.Array, total: jax.Array, transposed: bool) -> jax.Array:
        def add_tile(tile: jax.Array, total: jax.Array) -> jax.Array:
            rows, places, values = (
                lax.dynamic_index_in_dim(array, tile, keepdims=False, allow_negative_indices=False)
                for array in (self.rows, self.places, self.values)
            )
            to, at = (places, rows) if transposed else (rows, places)
            return _add_products(total, to, values, vector, at)

        return lax.fori_loop(self.edges[block], self.edges[block + 1], add_tile, total)


@functools.partial(jax.jit, static_argnames="layout")
def sparse_columns(matrix: SparseMatrix, layout: Flat) -> SparseColumns:
    partition, stored = layout.partition, len(matrix.values)
    side = min(LARGEST_SIDE, max(2, math.isqrt(stored // (partition.count * TILES_PER_BLOCK))))
    order = np.arange(partition.size) if partition.order is None else partition.order
    block = np.repeat(np.arange(partition.count, dtype=np.int32), partition.sizes)

    # First for each column in block order, and then for each column as given: where its entries go.
    before = jnp.append(np.int32(0), jnp.diff(matrix.pointers)[order].cumsum(dtype=np.int32))
    block_before = before[partition.starts]
    edges = jnp.append(np.int32(0), (-(-jnp.diff(block_before) // side**2)).cumsum(dtype=np.int32))
    first = before[:-1] + (edges * side**2 - block_before)[block]
    place = np.arange(partition.size) - layout.window_starts[block]
    given = np.argsort(order)
    target = jnp.arange(stored, dtype=np.int32) + (first[given] - matrix.pointers[:-1])[matrix.columns]

    def tiled(entries: jax.Array) -> jax.Array:
        padded = jnp.zeros((stored // side**2 + partition.count) * side**2, entries.dtype).at[target].set(entries)
        # Neighbours in a column add to the same number, and each would wait for the last. This sets them apart.
        return padded.reshape(-1, side, side).swapaxes(1, 2).reshape(-1, side**2)

    # Products are bound by memory traffic, which short indices reduce.
    row_type, place_type = (np.uint16 if size < 2**16 else np.int32 for size in (matrix.shape[0], layout.width))
    return SparseColumns(
        layout=layout,
        height=matrix.shape[0],
        rows=tiled(matrix.rows.astype(row_type)),
        places=tiled(jnp.asarray(place[given], place_type)[matrix.columns]),
        values=tiled(matrix.values),
        edges=edges,
    )
