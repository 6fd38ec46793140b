"""What a penalty is."""

from typing import Any, ClassVar, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.inputs import check_broadcast
from badag_jax._src.utils.numerics import wide
from badag_jax._src.utils.pytrees import Node

PENALTIES: dict[str, type["Term"]] = {}
Sides = tuple[jax.Array, jax.Array] | None
"""One leaf's lower and upper bounds."""


@runtime_checkable
class Penalty(Protocol):
    """The protocol for a penalty R of your own. Any class with `value` and `prox` follows it. Both get one leaf of x.

    Examples:
        >>> import badag_jax as bj
        >>> class Ridge:
        ...     def value(self, x):
        ...         return (x**2).sum()
        ...
        ...     def prox(self, x, step):
        ...         return x / (1 + 2 * step)
        >>> print(bj.solve(lambda x: ((x - 2) ** 2).sum(), [0.0], penalty=Ridge()).x.round(3))
        [1.]
    """

    def value(self, x: jax.Array) -> jax.Array:
        """R(x), a scalar."""
        ...

    def prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        """The p that minimises R(p) + ‖p - x‖² / (2 step). `step` is one positive number."""
        ...


class Term(Node):
    """A penalty as the library holds it. Its numbers are pytree leaves, so changing them compiles nothing."""

    _separable: ClassVar[bool] = False
    """Whether it is a sum over the coordinates, and finite everywhere."""
    _projects: ClassVar[bool] = False
    """Whether the Jacobian of `prox` is a projection."""
    _one_step: ClassVar[bool] = False
    """Whether `prox` needs the same step for all coordinates."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        PENALTIES.setdefault(cls.__name__, cls)

    def value(self, x: Any) -> jax.Array:
        """R(x)."""
        raise NotImplementedError

    def prox(self, x: Any, step: Any) -> jax.Array:
        """The p that minimises R(p) + Σ (p - x)² / (2 step). `step` broadcasts to x."""
        raise NotImplementedError

    def _check(self, shape: tuple[int, ...]) -> None:
        for name, weights in vars(self).items():
            if name not in self._static:
                check_broadcast(np.shape(weights), shape, f"`penalty` weights `{name}`")

    def _tied_axes(self, ndim: int) -> tuple[int, ...]:
        """The axes along which a block must be whole."""
        return ()

    def _allows(self, lo: Any, hi: Any) -> bool:
        """Whether `_prox_within` is exact for these bounds, of which some are finite."""
        return self._separable

    def _convex_step(self) -> Any:
        """Half of the step at which `prox` ceases to be continuous."""
        return np.inf

    def _prox_within(self, x: jax.Array, step: Any, sides: Sides) -> jax.Array:
        return clip(self.prox(x, step), sides)

    def _descent(self, x: jax.Array, grad: jax.Array, sides: Sides, step: jax.Array) -> jax.Array:
        """(prox(x - tg) - x) / t."""
        return (self._prox_within(x - step * grad, step, sides) - x) / step

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in vars(self).items())})"


class SmoothOffZero(Term):
    """A penalty that is differentiable in each coordinate that is not zero."""

    def _descent(self, x: jax.Array, grad: jax.Array, sides: Sides, step: jax.Array) -> jax.Array:
        # Where p is free, (p - x) / t = -g - R′(p). In that form a small g is not lost beside a large x.
        # Where the prox of this step jumps, it would move a stationary point too.
        safe = jnp.where(2 * self._convex_step() > step, step, self._convex_step()).astype(x.dtype)
        p = self._prox_within(x - safe * grad, safe, sides)
        free = -grad - jax.grad(self.value)(p)
        return jnp.where(p == 0, -x / step, free if sides is None else jnp.clip(free, *((s - x) / step for s in sides)))


def clip(x: jax.Array, sides: Sides) -> jax.Array:
    """Unlike that of `jnp.clip`, its derivative on a bound is that of the bound, and not half of each."""
    return x if sides is None else jnp.where(x <= sides[0], sides[0], jnp.where(x >= sides[1], sides[1], x))


def as_strength(value: Any, name: str) -> Any:
    """A number or an array, at least 0."""
    if not inputs.is_traced(value) and np.ndim(value) == 0:
        return inputs.as_scalar(value, name)
    array = inputs.as_floats(value, name)
    if not inputs.holds(lambda xp, a: a >= 0, array):
        raise ValueError(f"`{name}` must not be negative.")
    return array if isinstance(array, jax.Array) else array.copy()


def in_common(x: Any, *numbers: Any) -> list[jax.Array]:
    """x as floats of at least 32 bits, and `numbers` in its dtype."""
    x = jnp.asarray(x)
    dtype = wide(x.dtype) if inputs.is_inexact(x) else float
    return [jnp.asarray(a).astype(dtype) for a in (x, *numbers)]
