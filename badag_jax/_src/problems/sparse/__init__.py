"""Sparse matrices, stored so that a product with one block of columns costs only that block's non-zeros."""
