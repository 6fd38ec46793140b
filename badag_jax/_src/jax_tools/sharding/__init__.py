"""The two kinds of mesh axis that JAX puts into an array's type."""
