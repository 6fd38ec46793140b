"""What the two ways to store a sparse matrix for the loop have in common."""

from typing import Any, ClassVar

import jax
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from badag_jax._src.blocks.layouts import Flat
from badag_jax._src.blocks.views import Window
from badag_jax._src.jax_tools.batching import by_block
from badag_jax._src.problems.arranged import Arranged
from badag_jax._src.utils.numerics import wide


class SparseColumns(Arranged):
    """The columns of a sparse matrix, sorted by block, with the interface of `DenseColumns`."""

    _static: ClassVar[tuple[str, ...]] = ("layout", "shape", "dtype")

    layout: Flat
    shape: tuple[int, int]
    dtype: np.dtype

    def _product(self, vector: jax.Array, transposed: bool) -> jax.Array:
        raise NotImplementedError

    def _block_product(self, view: Window, vector: jax.Array, transposed: bool) -> jax.Array:
        raise NotImplementedError

    def times(self, x: jax.Array) -> jax.Array:
        return self._product(self._widen(x), False)

    def transposed_times(self, r: jax.Array) -> jax.Array:
        return self._product(self._widen(r), True)

    def block_times(self, view: Window, change: jax.Array) -> jax.Array:
        return self._on_block(view, self._widen(change), False)

    def block_transposed_times(self, view: Window, r: jax.Array) -> jax.Array:
        return self._on_block(view, self._widen(r), True)

    def _widen(self, vector: jax.Array) -> jax.Array:
        return vector.astype(np.promote_types(wide(self.dtype), vector.dtype))

    def _on_block(self, view: Window, vector: jax.Array, transposed: bool) -> jax.Array:
        def product(block: jax.Array, matrix: SparseColumns, vector: jax.Array) -> jax.Array:
            return matrix._block_product(matrix.layout.view(block, False), vector, transposed)

        # Run by run, or each would copy its block, and wait for the one on the fullest.
        choose = by_block(product, sequential_vmap(product)) if view.per_run else product
        return choose(view.block, self, vector)


def block_and_place(layout: Flat) -> tuple[np.ndarray, np.ndarray]:
    """For each column as given: its block, and its place in that block's window."""
    partition = layout.partition
    block = np.repeat(np.arange(partition.count, dtype=np.int32), partition.sizes)
    place = (np.arange(partition.size) - layout.partition.window_starts[block]).astype(np.int32)
    given: Any = slice(None) if partition.order is None else np.argsort(partition.order)
    return block[given], place[given]


def index_type(size: int) -> type:
    """Products are bound by memory traffic, which short indices reduce."""
    return np.uint16 if size < 2**16 else np.int32


def tiles_from(first: jax.Array, count: int, *arrays: jax.Array) -> list[jax.Array]:
    return [lax.dynamic_slice_in_dim(array, first, count, allow_negative_indices=False) for array in arrays]


def gather(values: jax.Array | None, vector: jax.Array, at: jax.Array) -> jax.Array:
    """values · vector[at], for indices that are known to be in range. `vector` may have a column per output."""
    found = vector.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return found if values is None else values.astype(found.dtype).reshape(-1, *[1] * (found.ndim - 1)) * found
