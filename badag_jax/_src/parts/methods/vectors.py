"""For methods that see all the variables as one real vector, which is the same in every layout."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.basics.forms import Form
from badag_jax._src.basics.numerics import pick, wide_real
from badag_jax._src.basics.pytrees import Parts
from badag_jax._src.parts.box import Box

T = TypeVar("T")


def to_vector(parts: Parts, like: Parts) -> jax.Array:
    """`parts` broadcast to the variables `like`. A complex number is two entries."""

    def entries(part: Any, variable: jax.Array) -> jax.Array:
        part = jnp.broadcast_to(part, variable.shape)
        if jnp.iscomplexobj(variable):
            part = jnp.stack([part.real, part.imag], axis=-1)
        return part.ravel().astype(wide_real(*(a.dtype for a in like)))

    return jnp.concatenate(list(map(entries, parts, like)))


def from_vector(vector: jax.Array, like: Parts) -> Parts:
    parts, start = [], 0
    for variable in like:
        paired = jnp.iscomplexobj(variable)
        part = vector[start : (start := start + variable.size * (1 + paired))]
        parts.append(
            (lax.complex(part[::2], part[1::2]) if paired else part).reshape(variable.shape).astype(variable.dtype)
        )
    return parts


def eps_by_coordinate(x: Parts) -> Any:
    """One number if all leaves are equally precise."""
    each = [float(jnp.finfo(a.dtype).eps) for a in x]
    return (
        each[0]
        if len(set(each)) == 1
        else to_vector(
            [
                jnp.asarray(eps, wide_real(a.dtype)) * (1 + 1j if jnp.iscomplexobj(a) else 1)
                for eps, a in zip(each, x, strict=True)
            ],
            x,
        )
    )


class Sides:
    """The bounds of the vector. Without any, nothing here costs anything."""

    def __init__(self, box: Box | None, like: Parts) -> None:
        self.absent = box is None
        self._sides = box and (to_vector(box.lo, like), to_vector(box.hi, like))

    def clip(self, x: jax.Array) -> jax.Array:
        return x if self._sides is None else jnp.clip(x, *self._sides)

    def allow(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        """For each coordinate, whether it can move that way."""
        if self._sides is None:
            return jnp.array(True)
        lo, hi = self._sides
        return ~(((x <= lo) & (direction < 0)) | ((x >= hi) & (direction > 0)) | (lo == hi))


def as_row(numbers: Any, dtype: Any) -> jax.Array:
    """A method's scalars as one array, since each array in a loop's carry is a kernel to compile and to launch.

    It is no `stack`: beyond a few entries, XLA would give each a kernel, with its own copy of all that leads to it.
    """
    row = jnp.zeros(len(numbers), dtype)
    for here, number in zip(np.eye(len(numbers), dtype=bool), numbers, strict=True):
        row = lax.select(here, lax.broadcast(jnp.asarray(number, dtype), row.shape), row)
    return row


def when(form: Form, due: jax.Array, change: Callable[[T], T], state: T) -> T:
    """`change(state)` in the runs for which that is `due`.

    On a CPU it is a branch. XLA copies a chain of cheap operations into every kernel that reads its result, but not
    across a branch, so rows that pass through here are also compiled and computed only once.
    """
    return form.unless_idle(due, lambda: pick(due, change(state), state), lambda: state)


def by_role(role: jax.Array, outcomes: dict[Any, T], otherwise: T) -> T:
    """The outcome for the state that a state machine is in. All are computed, so no device has to branch."""
    for name, outcome in outcomes.items():
        otherwise = pick(role == int(name), outcome, otherwise)
    return otherwise
