"""What a method is, and the one step that the loop, `update` and the optax transformations all take."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.basics.numerics import pick, wide
from badag_jax._src.basics.pytrees import Node, Parts, PyTree
from badag_jax._src.parts.box import Box, ignore_pinned, project
from badag_jax._src.parts.layouts import Layout, View, masked, total_norm
from badag_jax._src.parts.partition import make_partition
from badag_jax._src.parts.penalties.terms import BlockPenalty, Penalties
from badag_jax._src.parts.status import Stall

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
    """All the variables, not just this block. Read only their shapes and dtypes."""
    x_norm: Callable[[], jax.Array]
    """‖x‖ over all the variables, for a method that `needs_position`."""
    line: Line | None
    penalty: BlockPenalty | None
    value: Any
    """f here, for a method that takes the `whole` gradient. 0 if it is not known, or noisy."""
    rtol: Any
    """x has settled to the square root of this, or need not settle if it is 0."""
    rates: Parts | None
    """For each of its arrays, a learning rate that replaces the method's own for this step."""

    def settle(self, z: Parts, ahead: Parts) -> Parts:
        """A point extrapolated from z, with the zeros and the constraints of the penalty restored."""
        return ahead if self.penalty is None else self.penalty.settle(z, ahead)


class Move(NamedTuple):
    x: Parts
    memory: Memory
    values: Any = 0
    """Function values spent."""
    leap: Any = 0
    """If it is not 0, the method's `leap` follows, and is given this."""


class Reading(NamedTuple):
    """What a method knows of its answer, which spares a test its own evaluation."""

    value: Any
    gradient: Parts
    ready: jax.Array
    exact: bool
    """Whether they were evaluated there. If not, they are estimates, for an oracle of which one draw says little."""


class Call(NamedTuple):
    """The arguments that not every method takes."""

    x: PyTree
    blocks: Any
    cheap_blocks: bool
    """Whether the problem is solved sooner by blocks, since their gradients cost less."""
    penalty: bool
    average: bool

    @property
    def several_blocks(self) -> bool:
        return self.blocks is not None and make_partition(self.blocks, self.x).count > 1

    def refuse(self, method: "Method", **instead: str) -> None:
        """Each keyword is an argument that `method` cannot use, with the method that can."""
        for name, other in instead.items():
            if self.several_blocks if name == "blocks" else getattr(self, name):
                raise ValueError(
                    f"`{name}` cannot be used with {type(method).__name__}. Leave it out, or use `{other}`."
                )


class Evidence(NamedTuple):
    """What is known of a run that has ended."""

    size: float
    """The largest |x|."""
    noise: float
    memory: Memory
    waiting: bool
    """Whether all that the run lacked was for x to settle."""
    converged_by_rtol: bool
    wider: str
    """The end of a sentence that advises float64, if x does not have it."""


class Method(Node):
    """A step rule. Its numbers are pytree leaves, so changing them compiles nothing."""

    needs_position: ClassVar[bool] = False
    """Whether a step depends on x even without bounds."""
    creeps: ClassVar[bool] = False
    """Whether it may approach a bound for ever without landing on it."""
    steers: ClassVar[bool] = False
    """Whether it chooses the blocks in place of a rule, and has an `answer` apart from the point that it evaluates."""
    whole: ClassVar[bool] = False
    """Whether every step takes the whole gradient, so that no cache is of use."""
    leaps: ClassVar[bool] = False
    brief: ClassVar[bool] = False
    """Whether it ends in so few steps that, on a small problem, nearly all of a first call is compilation."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        METHODS.setdefault(cls.__name__, cls)

    @property
    def max_values(self) -> int:
        """The most function values that one step can ask for."""
        return 0

    def arranged(self, call: Call) -> tuple["Method", Any, bool]:
        """The method made ready for this call, the `blocks` that it steps by, and whether the loop keeps an average."""
        return self, call.blocks, call.average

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
        return jnp.zeros((), np.int32)

    def sample(self, memory: Memory, steps: jax.Array) -> jax.Array:
        """The number of the draw that the next gradient should use."""
        return steps

    def leap(self, move: Move, settle: Callable[[Parts, Parts], Parts], rtol: jax.Array) -> tuple[Parts, Memory]:
        """Move all blocks at once. `settle(z, y)` makes feasible a point y that was extrapolated from z."""
        raise NotImplementedError

    def answer(self, x: Parts, memory: Memory) -> Parts:
        """The point to test and to report, where x is only the one whose gradient is wanted next."""
        raise NotImplementedError

    def reading(self, x: Parts, memory: Memory) -> Reading | None:
        return None

    def revised(self, x: Parts, memory: Memory, value: jax.Array, gradient: Parts) -> tuple[Parts, Memory]:
        """For an exact `reading`: a call has begun by evaluating the answer, and the problem may have changed."""
        raise NotImplementedError

    def settled(self, memory: Memory, rtol: jax.Array) -> Any:
        """Whether x has stopped moving, as `rtol` needs."""
        return True

    def roaming(self, memory: Memory, vanished: jax.Array) -> Any:
        """Whether a run that has met `rtol` should stop waiting for x to settle. Its gradient may have `vanished`."""
        return False

    def stalled(self, memory: Memory) -> Any:
        """A `Stall`."""
        return np.int32(Stall.NONE)

    def inverse_step_sizes(self, memory: Memory, labels: list[Any]) -> list[Any]:
        """Per leaf, the gradient that would move a coordinate by 1, given each coordinate's block."""
        return [1.0] * len(labels)

    @property
    def blocks(self) -> int | None:
        """Their number, if they are not those that it steps by."""
        return None

    def remark(self, run: Evidence) -> Iterator[str]:
        """What to know, however the run ended."""
        return iter(())

    def advise(self, run: Evidence) -> Iterator[str]:
        """What to try, for the causes that `run` shows."""
        return iter(())

    def __repr__(self) -> str:
        shown = (f"{name}={_short(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(shown)})"


def _short(value: Any) -> str:
    concrete = isinstance(value, np.floating | jax.Array) and not isinstance(value, jax.core.Tracer)
    return f"{float(value):g}" if concrete and value.ndim == 0 else repr(value)


def block_views(
    layout: Layout, block: jax.Array, per_run: bool, x: Parts, box: Box | None, penalties: Penalties | None, *more: Any
) -> Sequence[View]:
    """For `step_block`. `more` are further lists with an entry per leaf."""
    return layout.views(block, per_run, [x, *(box or ()), penalties and penalties.terms, *more])


def step_block(
    method: Method,
    layout: Layout,
    views: Sequence[View],
    x: Parts,
    memory: Memory,
    box: Box | None,
    penalties: Penalties | None,
    gradient: Callable[[Any], Parts],
    line: Callable[[Any, Parts], Any] | None = None,
    value: Any = 0.0,
    rtol: Any = 0.0,
    rates: Parts | None = None,
) -> tuple[Move, Parts]:
    """Update the block, which lies in one of the `views`. `gradient` and `line` are called with that view.

    Returns all of x and the memory, and how far the last view's arrays moved.
    """
    rows = {name: lax.dynamic_index_in_dim(a, views[0].block, keepdims=False) for name, a in memory.blocks.items()}
    # Within several views it would be compiled for each, and it reads every leaf.
    size = total_norm(layout, x) if len(views) > 1 and method.needs_position else None
    everything, coordinates = x, memory.coordinates
    move = Move([], Memory({}, rows, memory.shared), np.int32(0), np.int32(0))
    for view in views:
        before, remembered = view.copy_out((x, coordinates))
        unmoved = move._replace(x=before, memory=move.memory._replace(coordinates=remembered))

        def step(view: View = view, unmoved: Move = unmoved) -> Move:
            start = [part.astype(wide(part.dtype)) for part in unmoved.x]
            sides, own_rates = box and Box(*map(view.take, box)), rates and view.take(rates)
            grad = [g.astype(a.dtype) for g, a in zip(gradient(view), start, strict=True)]
            block = Block(
                start,
                masked(view, ignore_pinned(grad, sides), 0),
                sides,
                view,
                everything,
                lambda: total_norm(layout, everything) if size is None else size,
                line and functools.partial(line, view),
                penalties and penalties.of_block(view, everything, unmoved.x, sides),
                value,
                rtol,
                own_rates,
            )
            return _confined(method.step(block, unmoved.memory), unmoved, view, sides)

        move = view.if_chosen(step, unmoved, like=(unmoved, value))
        x, coordinates = view.put_back(x, move.x, coordinates, move.memory.coordinates)
    rows = {
        name: lax.dynamic_update_index_in_dim(a, move.memory.blocks[name], views[0].block, 0)
        for name, a in memory.blocks.items()
    }
    change = [a.astype(wide(a.dtype)) - b.astype(wide(b.dtype)) for a, b in zip(move.x, before, strict=True)]
    return move._replace(x=x, memory=Memory(coordinates, rows, move.memory.shared)), change


def _confined(move: Move, unmoved: Move, view: View, box: Box | None) -> Move:
    """A method's result, projected into the box, masked to the block and in the dtypes that it was given."""
    x = project([a.astype(b.dtype) for a, b in zip(move.x, unmoved.x, strict=True)], box)
    (coordinates, rows, _), new = unmoved.memory, move.memory
    memory = Memory(
        {name: masked(view, new.coordinates[name], old) for name, old in coordinates.items()},
        {name: new.blocks[name].astype(old.dtype) for name, old in rows.items()},
        new.shared,
    )
    return Move(masked(view, x, unmoved.x), memory, *(jnp.asarray(n, np.int32) for n in (move.values, move.leap)))


def leap(method: Method, move: Move, box: Box | None, penalties: Penalties | None, rtol: Any) -> tuple[Parts, Memory]:
    """All of x and the memory after the method's leap, if `move` asks for one."""
    ahead, after = method.leap(move, lambda z, y: y if penalties is None else penalties.settle(z, y), rtol)
    ahead = project([a.astype(b.dtype) for a, b in zip(ahead, move.x, strict=True)], box)
    return pick(move.leap != 0, (ahead, after), (move.x, move.memory))
