"""Which way a sparse matrix is stored for the loop."""

from badag_jax._src import inputs
from badag_jax._src.blocks.layouts import Flat
from badag_jax._src.problems.sparse.buckets import bucketed
from badag_jax._src.problems.sparse.columns import SparseColumns
from badag_jax._src.problems.sparse.matrix import SparseMatrix
from badag_jax._src.problems.sparse.packing import SMALLEST_GAIN
from badag_jax._src.problems.sparse.tiles import tiled

FEW_BLOCKS = 16
LEAN_BLOCK = 7 * SMALLEST_GAIN
"""The non-zeros from which a block's padding is small beside them."""


def sparse_columns(matrix: SparseMatrix, layout: Flat) -> SparseColumns:
    """Buckets keep an index for each block and row, which must not outweigh the non-zeros or a few vectors."""
    count = layout.partition.count
    overhead = max(matrix.shape[0] + layout.width, LEAN_BLOCK)
    small = count <= FEW_BLOCKS or count * overhead <= len(matrix.values)
    return (bucketed if small and not inputs.is_traced(matrix.rows) else tiled)(matrix, layout)
