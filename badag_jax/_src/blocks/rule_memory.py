"""The `init` and `observe` of a rule with memory, as functions of the leaves of its state."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.jax_tools.flags import users_flags
from badag_jax._src.tracing.traced import Frozen, Tracing
from badag_jax._src.utils.errors import noting
from badag_jax._src.utils.numerics import default_float
from badag_jax._src.utils.pytrees import Parts, PyTree


@dataclasses.dataclass(frozen=True)
class RuleMemory:
    init: Frozen
    observe: Frozen
    example: PyTree = dataclasses.field(compare=False)
    """The shapes of the state, in the user's tree."""


def traced_memory(init: Callable[..., Any], observe: Callable[..., Any], count: int, x: PyTree) -> RuleMemory:
    def first() -> PyTree:
        with users_flags(), noting("`rule` is called as `init(count)`."):
            state = init(count)
        return jax.tree.map(_as_array, state)

    example = jax.eval_shape(first)
    leaves, treedef = jax.tree.flatten(example)

    def after(leaves: Parts, block: jax.Array, norm: jax.Array) -> Parts:
        with users_flags(), noting("`rule` is called as `observe(state, block, norm)`, and traced by JAX."):
            state = observe(treedef.unflatten(leaves), block, norm)
        return inputs.as_next_state(state, example, "observe", "the state from `init`")

    step = jax.ShapeDtypeStruct((), np.int32), jax.ShapeDtypeStruct((), default_float())
    return RuleMemory(
        Tracing(init, None, "rule").frozen(lambda: jax.tree.leaves(first())),
        Tracing(observe, x, "rule").frozen(after, leaves, *step),
        example,
    )


def _as_array(leaf: Any) -> jax.Array:
    array = jnp.asarray(inputs.as_array(leaf, "init(count)"))
    if inputs.is_key(array):
        raise TypeError("`init(count)` must not return a random key: `choose` gets a new one at each step.")
    # The conversion removes a weak type.
    return array.astype(array.dtype)
