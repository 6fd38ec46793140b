"""Solutions pickled by release 0.1.0 name their classes in this module."""

from badag_jax._src.solution import Counts, History, Solution

__all__ = ["Counts", "History", "Solution"]
