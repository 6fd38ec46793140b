"""Products that add each term to its place, for where buckets do not serve: a traced pattern, or very many blocks."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.blocks.layouts import Flat
from badag_jax._src.blocks.views import Window
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.problems.sparse.columns import SparseColumns, block_and_place, gather, index_type, tiles_from
from badag_jax._src.problems.sparse.matrix import SparseMatrix
from badag_jax._src.problems.sparse.packing import TILES_PER_BLOCK
from badag_jax._src.problems.sparse.sizes import room_for

LARGEST_SIDE = 64
"""A tile has side² entries."""


class Tiles(SparseColumns):
    """The entries in tiles of one size, each within one block."""

    _static = (*SparseColumns._static, "most")

    rows: jax.Array
    columns: jax.Array
    """Counted in the order of the blocks."""
    values: jax.Array
    edges: jax.Array
    """Block b has the tiles `edges[b]:edges[b + 1]`."""
    most: int
    """No block has more tiles."""

    def _product(self, vector: jax.Array, transposed: bool) -> jax.Array:
        everything = self.edges[0], self.edges[-1], len(self.values)
        return self._add_tiles(everything, 0, self.shape[transposed], vector, transposed)

    def _block_product(self, view: Window, vector: jax.Array, transposed: bool) -> jax.Array:
        own = self.edges[view.block], self.edges[view.block + 1], self.most
        return self._add_tiles(own, view.start, view.width if transposed else self.shape[0], vector, transposed)

    def _add_tiles(self, tiles: tuple[Any, Any, int], skip: Any, size: int, vector: Any, transposed: bool) -> jax.Array:
        """The product with a range of tiles, whose columns are counted from `skip`."""
        form = self.layout.form

        def add(first: jax.Array, count: int, valid: Any, total: jax.Array) -> jax.Array:
            if valid is None:
                rows, columns, values = tiles_from(first, count, self.rows, self.columns, self.values)
            else:
                # The tiles after the range stand in as copies of its first, times zero.
                chosen = first + jnp.where(valid, jnp.arange(count, dtype=np.int32), 0)
                rows = self.rows[chosen]
                columns = self.columns[chosen]
                values = jnp.where(valid[:, None], self.values[chosen], 0)
            places = jnp.clip(columns.astype(np.int32) - skip, 0, (size if transposed else len(vector)) - 1)
            to, at = (places, rows) if transposed else (rows, places)
            return form.add_at(total, to.ravel(), gather(values.ravel(), vector, at.ravel()))

        total = jnp.zeros((size, *vector.shape[1:]), vector.dtype)
        return form.over_range(*tiles, add, manual.varying(total, manual.varying_axes(self, vector)))


def tiled(matrix: SparseMatrix, layout: Flat) -> Tiles:
    matrix = matrix.padded()
    count = layout.partition.count
    stored = len(matrix.values)
    side = min(LARGEST_SIDE, max(2, math.isqrt(stored // (count * TILES_PER_BLOCK))))
    fullest = stored
    if not inputs.is_traced(matrix.pointers):
        sizes = np.bincount(block_and_place(layout)[0], np.diff(np.asarray(matrix.pointers)))
        fullest = room_for((matrix.shape, layout), int(sizes.max()))
    return _tiled(matrix, layout, side, -(-fullest // side**2))


@functools.partial(jax.jit, static_argnames=("layout", "side", "most"))
def _tiled(matrix: SparseMatrix, layout: Flat, side: int, most: int) -> Tiles:
    partition = layout.partition
    stored = len(matrix.values)
    order = np.arange(partition.size) if partition.order is None else partition.order
    block = np.repeat(np.arange(partition.count, dtype=np.int32), partition.sizes)

    # First for each column in block order, and then for each column as given: where its entries go.
    before = jnp.append(np.int32(0), jnp.diff(matrix.pointers)[order].cumsum(dtype=np.int32))
    block_before = before[partition.starts.astype(np.int32)]
    edges = jnp.append(np.int32(0), (-(-jnp.diff(block_before) // side**2)).cumsum(dtype=np.int32))
    first = before[:-1] + (edges * side**2 - block_before)[block]
    given = np.argsort(order)
    index = jnp.arange(stored, dtype=np.int32)
    room = (stored // side**2 + partition.count) * side**2
    target = index + jnp.where(index < matrix.pointers[-1], (first[given] - matrix.pointers[:-1])[matrix.columns], room)

    def spread(entries: jax.Array) -> jax.Array:
        padded = jnp.zeros(room, entries.dtype).at[target].set(entries, mode="drop", unique_indices=True)
        # Neighbours in a column add to the same number, and each would wait for the last. This sets them apart.
        return padded.reshape(-1, side, side).swapaxes(1, 2).reshape(-1, side**2)

    return Tiles(
        layout=layout,
        shape=matrix.shape,
        dtype=matrix.dtype,
        rows=spread(matrix.rows.astype(index_type(matrix.shape[0]))),
        columns=spread(jnp.asarray(given, index_type(partition.size))[matrix.columns]),
        values=spread(matrix.values),
        edges=edges,
        most=most,
    )
