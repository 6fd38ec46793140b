"""What a method is, and the one step that the loop, `update` and the optax transformations all take."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.box import Box, ignore_pinned, project
from badag_jax._src.layouts import View, masked
from badag_jax._src.numerics import pick, wide
from badag_jax._src.penalties.terms import BlockPenalty, Penalties
from badag_jax._src.pytrees import Node, Parts, PyTree

Line = Callable[[Parts], Callable[[jax.Array | None, Any], jax.Array]]
"""`line(direction)(t, i)` is f(x + t·direction) with the step's i-th draw of noise. `t=None` gives f(x)."""

METHODS: dict[str, type["Method"]] = {}


class Memory(NamedTuple):
    """What a method remembers: arrays shaped like the variables, arrays with a row per block, and one vector."""

    coordinates: dict[str, Any]
    blocks: dict[str, jax.Array]
    shared: Any = None

    def map_coordinates(self, change: Callable[[Any], Any]) -> "Memory":
        return self._replace(coordinates={name: change(parts) for name, parts in self.coordinates.items()})


class Block(NamedTuple):
    """The chosen block, in at least float32. Its arrays may hold neighbours too, whose gradient is zero here."""

    x: Parts
    grad: Parts
    box: Box | None
    view: View
    everything: Parts
    """All the variables, not just this block."""
    line: Line | None
    penalty: BlockPenalty | None

    def settle(self, z: Parts, ahead: Parts) -> Parts:
        """A point extrapolated from z, with the zeros and the constraints of the penalty restored."""
        return ahead if self.penalty is None else self.penalty.settle(z, ahead)


class Move(NamedTuple):
    x: Parts
    memory: Memory
    values: Any = 0
    """Function values spent."""


class Evidence(NamedTuple):
    """What is known of a run that used up its steps."""

    size: float
    """The largest |x|."""
    noise: float
    memory: Memory


class Method(Node):
    """A step rule. Its numbers are pytree leaves, so changing them compiles nothing."""

    needs_position: ClassVar[bool] = False
    """Whether a step depends on x even without bounds."""
    creeps: ClassVar[bool] = False
    """Whether it may approach a bound for ever without landing on it."""
    steers: ClassVar[bool] = False
    """Whether it has `next_block` in place of a rule, and `leaping`, `leap`, `answer` and `stalled`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        METHODS.setdefault(cls.__name__, cls)

    @property
    def max_values(self) -> int:
        """The most function values that one step can ask for."""
        return 0

    def fitted_to(self, x: PyTree) -> "Method":
        """The method with any parameter that is a pytree prefix of `x` spread over its leaves."""
        return self

    def init(self, x: Parts, count: int) -> Memory:
        """The memory for `count` blocks. It reads only the shapes, dtypes and shardings of `x`."""
        raise NotImplementedError

    def step(self, block: Block, memory: Memory) -> Move:
        """Move one block, given that block's share of the memory. The caller projects and masks the result."""
        raise NotImplementedError

    def with_units(self, memory: Memory, units: Parts) -> Memory:
        """Take note of a problem's own units for the coordinates, in which its curvature is about even."""
        return memory

    def next_block(self, memory: Memory) -> jax.Array:
        """The block whose gradient the method wants. It may be the same again."""
        raise NotImplementedError

    def leaping(self, memory: Memory) -> jax.Array:
        """Whether the step just taken is followed by a `leap`."""
        raise NotImplementedError

    def leap(self, x: Parts, memory: Memory, settle: Callable[[Parts, Parts], Parts]) -> tuple[Parts, Memory]:
        """Move all blocks at once. `settle(z, y)` makes feasible a point y that was extrapolated from z."""
        raise NotImplementedError

    def answer(self, x: Parts, memory: Memory) -> Parts:
        """The point to test and to report, where x is only the one whose gradient is wanted next."""
        raise NotImplementedError

    def stalled(self, memory: Memory) -> jax.Array:
        """Whether further steps are of no use."""
        raise NotImplementedError

    def inverse_step_sizes(self, memory: Memory, labels: list[Any]) -> list[Any]:
        """Per leaf, the gradient that would move a coordinate by 1, given each coordinate's block."""
        return [1.0] * len(labels)

    def advise(self, run: Evidence) -> Iterator[str]:
        """What to try, for the causes that `run` shows."""
        return iter(())

    def __repr__(self) -> str:
        shown = (f"{name}={_short(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(shown)})"


def _short(value: Any) -> str:
    concrete = isinstance(value, np.floating | jax.Array) and not isinstance(value, jax.core.Tracer)
    return f"{float(value):g}" if concrete and value.ndim == 0 else repr(value)


def step_block(
    method: Method,
    view: View,
    x: Parts,
    memory: Memory,
    box: Box | None,
    penalties: Penalties | None,
    grad: Parts,
    line: Line | None = None,
) -> tuple[Move, Parts]:
    """Update one block, whose gradient is `grad`. Returns all of x and the memory, and how far the block moved."""
    before, remembered = view.copy_out((x, memory.coordinates))
    start = [part.astype(wide(part.dtype)) for part in before]
    sides = None if box is None else Box(view.take(box.lo), view.take(box.hi))
    grad = masked(view, ignore_pinned([g.astype(a.dtype) for g, a in zip(grad, start, strict=True)], sides), 0)
    own = Memory(
        remembered,
        {name: lax.dynamic_index_in_dim(row, view.block, keepdims=False) for name, row in memory.blocks.items()},
        memory.shared,
    )
    penalty = None if penalties is None else BlockPenalty(penalties, view, x)
    move = method.step(Block(start, grad, sides, view, x, line, penalty), own)
    after = masked(view, project([a.astype(b.dtype) for a, b in zip(move.x, before, strict=True)], sides), before)
    memory = Memory(
        {
            name: view.put(parts, masked(view, move.memory.coordinates[name], own.coordinates[name]))
            for name, parts in memory.coordinates.items()
        },
        {
            name: lax.dynamic_update_index_in_dim(row, move.memory.blocks[name].astype(row.dtype), view.block, 0)
            for name, row in memory.blocks.items()
        },
        move.memory.shared,
    )
    change = [a.astype(b.dtype) - b for a, b in zip(after, start, strict=True)]
    return Move(view.put(x, after), memory, jnp.asarray(move.values, np.int32)), change


def leap(
    method: Method, x: Parts, memory: Memory, box: Box | None, penalties: Penalties | None
) -> tuple[Parts, Memory]:
    """All of x and the memory after the method's leap, if it is due for one."""
    ahead, after = method.leap(x, memory, lambda z, y: y if penalties is None else penalties.settle(z, y))
    ahead = project([a.astype(b.dtype) for a, b in zip(ahead, x, strict=True)], box)
    return pick(method.leaping(memory), (ahead, after), (x, memory))
