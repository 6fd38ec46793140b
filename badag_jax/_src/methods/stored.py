"""Between the names and encodings that states are stored with, which never change, and those of the code."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")

KEYS = {
    "LBFGSState": {
        "scalars": "course",
        "x": "base",
        "x0": "origin",
        "units": "unit",
        "s": "steps",
        "y": "changes",
    },
    "StochasticState": {
        "scalars": "course",
        "previous_x": "last",
        "average_error": "way",
        "recent_gradient": "mean",
        "x0": "origin",
        "earlier_average": "marked",
        "mean_gradient": "slope",
        "rms_gradient": "spread",
        "rms_step": "scatter",
    },
}
"""By class, the key in `Memory.shared` of each field that is not stored under its own name."""
ACCELERATED_ROWS = "pace"
AUTO_BADAG_ROWS = "course"
"""The keys in `Memory.blocks`."""


def to_shared(state: Any) -> dict[str, jax.Array]:
    """A method's state as `Memory.shared`. A field that is a tuple of scalars becomes a row, in the tuple's order."""
    keys = KEYS[type(state).__name__]
    fields = state._asdict().items()
    return {keys.get(name, name): as_row(a, state.x.dtype) if isinstance(a, tuple) else a for name, a in fields}


def from_shared(kind: type[T], shared: dict[str, jax.Array]) -> T:
    keys = KEYS[kind.__name__]
    fields = kind.__annotations__.items()
    arrays = ((field, shared[keys.get(name, name)]) for name, field in fields)
    return kind(*(field(*jnp.unstack(a)) if hasattr(field, "_fields") else a for field, a in arrays))


def after_change(shared: dict[str, jax.Array], old: Any, new: Any) -> dict[str, jax.Array]:
    """`to_shared(new)`, given that `old` was read from `shared`. Scalars that are unchanged are not packed again."""
    keys = KEYS[type(old).__name__]
    result = {}
    for name, before, after in zip(old._fields, old, new, strict=True):
        key = keys.get(name, name)
        if isinstance(after, tuple):
            after = _with_entries(shared[key], [None if b is a else a for b, a in zip(before, after, strict=True)])
        result[key] = after
    return result


def as_row(numbers: Any, dtype: Any) -> jax.Array:
    """A method's scalars as one array, since each array in a loop's carry is a kernel to compile and to launch.

    It is no `stack`: beyond a few entries, XLA would give each a kernel, with its own copy of all that leads to it.
    """
    return _with_entries(jnp.zeros(len(numbers), dtype), numbers)


def _with_entries(row: jax.Array, numbers: Any) -> jax.Array:
    for here, number in zip(np.eye(len(numbers), dtype=bool), numbers, strict=True):
        if number is not None:
            row = lax.select(here, lax.broadcast(jnp.asarray(number, row.dtype), row.shape), row)
    return row
