"""A user's own penalty."""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.inputs import as_value
from badag_jax._src.jax_tools.flags import users_objective
from badag_jax._src.penalties.base import Penalty, Term, in_common
from badag_jax._src.tracing.traced import Traced, Tracing
from badag_jax._src.utils.numerics import wide


class Custom(Term):
    """The penalty as it was when the run began, traced for one leaf."""

    _static = ("name",)
    _one_step = True

    traced_value: Traced
    traced_prox: Traced

    def __init__(self, penalty: Penalty, leaf: Any, trace: Tracing) -> None:
        def value(x: jax.Array) -> jax.Array:
            with users_objective():
                return as_value(penalty.value(x), "penalty.value(x)")

        def prox(x: jax.Array, step: jax.Array) -> jax.Array:
            with users_objective():
                p = jnp.asarray(penalty.prox(x, step))
            if p.shape != x.shape:
                raise ValueError(f"`penalty.prox(x, step)` must keep the shape of x, {x.shape}, not return {p.shape}.")
            return p.astype(x.dtype)

        x, step = (jax.ShapeDtypeStruct(shape, wide(leaf.dtype)) for shape in (leaf.shape, ()))
        self.name = type(penalty).__name__
        self.traced_value = trace(value, x)[0]
        self.traced_prox = trace(prox, x, step)[0]

    def value(self, x: Any) -> jax.Array:
        return self.traced_value(*in_common(x))

    def prox(self, x: Any, step: Any) -> jax.Array:
        return self.traced_prox(*in_common(x, step))

    def _check(self, shape: tuple[int, ...]) -> None:
        """It was traced for this shape."""

    def _tied_axes(self, ndim: int) -> tuple[int, ...]:
        return tuple(range(ndim))
