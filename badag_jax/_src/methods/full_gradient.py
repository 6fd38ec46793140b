"""Methods that take the whole gradient at every step. They see all the variables as one real vector."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.jax_tools.batching import given_any_run
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.methods.base import Memory, Method
from badag_jax._src.penalties.box import Box, ignore_pinned, project
from badag_jax._src.utils.numerics import pick, wide_real
from badag_jax._src.utils.pytrees import Parts

T = TypeVar("T")


class Bounds:
    """Those of the vector. Without any, nothing here costs anything."""

    def __init__(self, box: Box | None, like: Parts) -> None:
        self.absent = box is None
        self._sides = box and (to_vector(box.lo, like), to_vector(box.hi, like))

    def clip(self, x: jax.Array) -> jax.Array:
        return x if self._sides is None else jnp.clip(x, *self._sides)

    def count_outside(self, x: jax.Array) -> jax.Array:
        return jnp.int32(0) if self._sides is None else jnp.sum(self.clip(x) != x)

    def allow(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        """For each coordinate, whether it can move that way."""
        if self._sides is None:
            return jnp.array(True)
        lo, hi = self._sides
        return ~(((x <= lo) & (direction < 0)) | ((x >= hi) & (direction > 0)) | (lo == hi))


class Evaluation(NamedTuple):
    """The point just evaluated, and what holds for the whole run."""

    x: jax.Array
    gradient: jax.Array
    value: jax.Array
    """0 if there are no values, or only noisy ones."""
    bounds: Bounds
    eps: Any
    """That of each coordinate's dtype, or one number if they are all alike."""
    rtol: jax.Array
    form: Form
    for_step: Any = True
    """If not, the gradient was taken for a test, and the step leaves the memory as it is."""
    ceiling: Any = np.inf
    """A value above this is higher than that at the start of the call, by more than rounding explains."""

    @property
    def finest_eps(self) -> float:
        return float(np.min(self.eps))


class FullGradientMethod(Method):
    chooses_blocks = moves_all_blocks = settles = True
    replayable = False

    def step(self, at: Evaluation, memory: Memory) -> tuple[jax.Array, Memory]:
        """The next point to evaluate, and the memory."""
        raise NotImplementedError

    def restart(self, at: Evaluation, x: jax.Array, memory: Memory) -> tuple[jax.Array, Memory]:
        """A call has begun by evaluating the answer, and the problem may have changed since the last."""
        return x, memory


def evaluation_of(x: Parts, value: Any, grad: Parts, box: Box | None, rtol: jax.Array, form: Form) -> Evaluation:
    vector = to_vector(x, x)
    value, rtol = (jnp.asarray(number, vector.dtype) for number in (value, rtol))
    return Evaluation(vector, to_vector(ignore_pinned(grad, box), x), value, Bounds(box, x), eps_of(x), rtol, form)


def eps_of(x: Parts) -> Any:
    """For each entry of the vector, or one number if they are all alike."""
    each = [float(jnp.finfo(a.dtype).eps) for a in x]
    sizes = [a.size * (1 + jnp.iscomplexobj(a)) for a in x]
    return each[0] if len(set(each)) == 1 else np.repeat(np.array(each, wide_real(*(a.dtype for a in x))), sizes)


def to_variables(vector: jax.Array, like: Parts, box: Box | None) -> Parts:
    return project(from_vector(vector, like), box)


def to_vector(parts: Parts, like: Parts) -> jax.Array:
    """`parts` broadcast to the variables `like`. A complex number is two entries."""

    def entries(part: Any, variable: jax.Array) -> jax.Array:
        part = jnp.broadcast_to(part, variable.shape)
        if jnp.iscomplexobj(variable):
            part = jnp.stack([part.real, part.imag], axis=-1)
        return part.ravel().astype(wide_real(*(a.dtype for a in like)))

    return jnp.concatenate(list(map(entries, parts, like)))


def from_vector(vector: jax.Array, like: Parts) -> Parts:
    parts = []
    start = 0
    for variable in like:
        paired = jnp.iscomplexobj(variable)
        part = vector[start : (start := start + variable.size * (1 + paired))]
        part = lax.complex(part[::2], part[1::2]) if paired else part
        parts.append(part.reshape(variable.shape).astype(variable.dtype))
    return parts


def when(form: Form, due: jax.Array, change: Callable[[T], T], state: T) -> T:
    """`change(state)` in the runs for which that is `due`.

    On a CPU it is a branch. XLA copies a chain of cheap operations into every kernel that reads its result, but not
    across a branch, so rows that pass through here are also compiled and computed only once.
    """
    return form.unless_idle(
        due, lambda: pick(given_any_run(due) if form.branches else due, change(state), state), lambda: state
    )
