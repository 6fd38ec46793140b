"""An error that depends on a number which, inside `jit`, is known only when the program runs."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.jax_tools.batching import shared_min
from badag_jax._src.jax_tools.sharding import manual

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class _Raise:
    message: str

    def __call__(self, culprit: Any) -> np.ndarray:
        if culprit != 0:
            raise ValueError(self.message.format(int(culprit)))
        return np.zeros((), np.int32)


def raise_unless_zero(numbers: Any, message: str, result: T) -> T:
    """`result`, unless one of the int32 `numbers` is not zero. That one is then put into the `message`."""
    if not isinstance(numbers, jax.core.Tracer):
        _Raise(message)(max(np.ravel(numbers), key=bool))
        return result
    lowest = shared_min(jnp.min(numbers))
    culprit = jnp.where(lowest < 0, lowest, -shared_min(-jnp.max(numbers)))
    shape = jax.ShapeDtypeStruct((), np.int32)
    zero = manual.cond(culprit != 0, lambda: jax.pure_callback(_Raise(message), shape, culprit), lambda: jnp.int32(0))
    # XLA would drop a check that no result depends on.
    return jax.tree.map(lambda leaf: jnp.where(zero == 0, leaf, jnp.zeros_like(leaf)), result)
