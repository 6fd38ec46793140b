"""A dense matrix, stored so that a product with one block of its columns costs only that block."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from badag_jax._src.blocks.layouts import Flat
from badag_jax._src.blocks.views import Window
from badag_jax._src.jax_tools.batching import by_block
from badag_jax._src.problems.arranged import Arranged
from badag_jax._src.utils.numerics import matmul

MAX_PANELS = 16
"""Each panel is a branch to compile."""

CPU_PRODUCT_GAIN = 4
"""Roughly how much faster a CPU does a matrix product than as many operations in matrix-vector products."""

MIN_PANEL_SIZE = 4096
"""A block with fewer entries is cheaper to copy than to compile a branch for."""


class DenseColumns(Arranged):
    """The columns of a matrix A, sorted by block and transposed.

    XLA copies a dynamic slice before it multiplies with it, so on a CPU a few large blocks are kept as separate
    arrays (panels) and chosen by `switch`. Many or small blocks stay in one array.
    """

    layout: Flat
    panels: list[jax.Array]

    def straightened(self) -> Self:
        return super().straightened()._replace(panels=[jnp.concatenate(self.panels)])

    def times(self, x: jax.Array) -> jax.Array:
        """A x."""
        pieces = jnp.split(x, self.layout.partition.starts[1:-1]) if len(self.panels) > 1 else [x]
        return functools.reduce(jnp.add, map(matmul, pieces, self.panels))

    def transposed_times(self, r: jax.Array) -> jax.Array:
        """Aᵀ r."""
        return jnp.concatenate([matmul(panel, r) for panel in self.panels])

    def block_times(self, view: Window, change: jax.Array) -> jax.Array:
        """A_b change, for a `change` that is zero outside the block."""

        def on_panel(panel: jax.Array, skip: int, change: jax.Array) -> jax.Array:
            return matmul(change[skip : skip + len(panel)], panel)

        def on_all(matrix: DenseColumns, view: Window, change: jax.Array) -> jax.Array:
            return matrix.times(view.put([jnp.zeros(self.layout.partition.size, change.dtype)], [change])[0])

        return self._on_block(view, change, on_panel, on_all)

    def block_transposed_times(self, view: Window, r: jax.Array) -> jax.Array:
        """A_bᵀ r, with anything finite or not in the rest of the window."""

        def on_panel(panel: jax.Array, skip: int, r: jax.Array) -> jax.Array:
            return jnp.pad(matmul(panel, r), (skip, self.layout.width - skip - len(panel)))

        return self._on_block(view, r, on_panel, lambda matrix, view, r: view.take([matrix.transposed_times(r)])[0])

    def _on_block(
        self,
        view: Window,
        vector: jax.Array,
        on_panel: Callable[[jax.Array, int, jax.Array], jax.Array],
        on_all: Callable[["DenseColumns", Window, jax.Array], jax.Array],
    ) -> jax.Array:
        layout = self.layout

        def product(block: jax.Array, panels: list[jax.Array], vector: jax.Array) -> jax.Array:
            if len(panels) == 1:
                return on_panel(layout.view(block, False).take(panels)[0], 0, vector)
            skips = (layout.partition.starts[:-1] - layout.partition.window_starts).tolist()
            branches = [functools.partial(on_panel, *pair) for pair in zip(panels, skips, strict=True)]
            return lax.switch(block, branches, vector)

        def with_all(block: jax.Array, panels: list[jax.Array], vector: jax.Array) -> jax.Array:
            return on_all(self._replace(panels=panels), layout.view(block, True), vector)

        # Neither way copies a block of the matrix for every run, as a batched slice would.
        one_by_one = layout.partition.count > MAX_PANELS or len(self.panels) > CPU_PRODUCT_GAIN
        choose = by_block(product, sequential_vmap(product) if one_by_one else with_all) if view.per_run else product
        return choose(view.block, self.panels, vector)


def _has_panels(layout: Flat, height: int) -> bool:
    return 1 < layout.partition.count <= MAX_PANELS and layout.width * height >= MIN_PANEL_SIZE


def columns_read(layout: Flat, height: int) -> float:
    """By a product with one block, on average."""
    return layout.partition.size / layout.partition.count if _has_panels(layout, height) else layout.width


def columns_in_order(matrix: jax.Array, order: np.ndarray | None, layout: Flat, dtype: jnp.dtype) -> DenseColumns:
    """`order` names the columns that `layout` holds."""
    pieces: list[Any] = [slice(None) if order is None else order]
    if _has_panels(layout, len(matrix)):
        # Gathered, since XLA copies slices before it transposes them, and holds half of those copies at once.
        pieces = np.split(np.arange(matrix.shape[1]) if order is None else order, layout.partition.starts[1:-1])
    return DenseColumns(layout=layout, panels=[matrix[:, piece].T.astype(dtype) for piece in pieces])


@functools.partial(jax.jit, static_argnames=("layout", "dtype"))
def dense_columns(matrix: jax.Array, layout: Flat, dtype: jnp.dtype) -> DenseColumns:
    return columns_in_order(matrix, layout.partition.order, layout, dtype)


@functools.partial(jax.jit, static_argnames=("layout", "dtype"))
def gram_columns(matrix: jax.Array, weights: jax.Array | None, layout: Flat, dtype: jnp.dtype) -> DenseColumns:
    """The columns of AᵀWA, with rows and columns sorted by block."""
    matrix = matrix.astype(dtype)
    # Without the barrier XLA folds the transposition into the product, and then picks a slower routine.
    left = lax.optimization_barrier(matrix.T if weights is None else matrix.T * weights.astype(dtype))
    gram = matmul(left, matrix)
    order = layout.partition.order
    return columns_in_order((gram if order is None else gram[:, order]).T, order, layout, dtype)
