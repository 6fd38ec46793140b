"""Products with a matrix of variables, which has a column per output."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from badag_jax._src.blocks.layouts import Flat
from badag_jax._src.blocks.partition import Partition
from badag_jax._src.blocks.views import Window
from badag_jax._src.utils.pytrees import Record


def row_layout(layout: Flat) -> Flat:
    """The layout of one column of variables whose blocks are whole rows."""
    partition = layout.partition
    rows = partition.shapes[0][0]
    if partition.labels is None:
        labels = np.repeat(np.arange(partition.count, dtype=np.int32), partition.sizes // partition.shapes[0][1])
    else:
        labels = np.broadcast_to(partition.labels[0], partition.shapes[0])[:, 0]
    return Flat(Partition(((rows,),), partition.count, [labels]))


class PerOutput(Record):
    """Gives `columns`, which are laid out by `row_layout`, the flattened matrix as their variables."""

    _static = ("outputs",)

    columns: Any
    outputs: int

    def _rows(self, view: Window) -> Window:
        return self.columns.layout.view(view.block, view.per_run)

    def _each(self, product: Callable[[jax.Array], jax.Array], vectors: jax.Array) -> jax.Array:
        return jax.vmap(product, 1, 1)(vectors.reshape(-1, self.outputs))

    def times(self, x: jax.Array) -> jax.Array:
        return self._each(self.columns.times, x)

    def transposed_times(self, r: jax.Array) -> jax.Array:
        return self._each(self.columns.transposed_times, r).ravel()

    def block_times(self, view: Window, change: jax.Array) -> jax.Array:
        return self._each(lambda column: self.columns.block_times(self._rows(view), column), change)

    def block_transposed_times(self, view: Window, r: jax.Array) -> jax.Array:
        return self._each(lambda column: self.columns.block_transposed_times(self._rows(view), column), r).ravel()
