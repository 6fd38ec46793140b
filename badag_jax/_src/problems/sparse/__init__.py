"""Sparse matrices, stored so that a product with one block of columns costs only that block's non-zeros."""

from badag_jax._src.problems.sparse.matrix import SparseMatrix as SparseMatrix  # Pickles look for it here.
