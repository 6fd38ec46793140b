"""Methods that step one block at a time, and the step that the loop, `update` and the optax transformations share."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.blocks.layouts import Layout, total_norm
from badag_jax._src.blocks.views import View, masked
from badag_jax._src.methods.base import Memory, Method
from badag_jax._src.penalties.box import Box, ignore_pinned, project
from badag_jax._src.penalties.terms import BlockPenalty, Penalties
from badag_jax._src.utils.numerics import coarsest_eps, pick, wide
from badag_jax._src.utils.pytrees import Parts

Line = Callable[[Parts, int], Callable[[jax.Array | None, Any], jax.Array]]
"""`line(direction, draws)(t, i)` is f(x + t·direction) with the i-th of `draws` draws of noise. `t=None` gives f(x)."""


class Block(NamedTuple):
    """The chosen block, in at least float32. Its arrays may hold neighbours too, whose gradient is zero here."""

    x: Parts
    grad: Parts
    box: Box | None
    view: View
    eps: float
    """That of the coarsest dtype among all the variables."""
    x_norm: Callable[[], jax.Array]
    """‖x‖ over all the variables, for a method that `needs_position`."""
    line: Line | None
    penalty: BlockPenalty | None
    rtol: Any
    """x has settled to the square root of this."""
    rates: Parts | None
    """For each of its arrays, a learning rate that replaces the method's own for this step."""


class Move(NamedTuple):
    x: Parts
    memory: Memory
    values: Any = 0
    """Function values spent."""
    extrapolation: Any = 0
    """If it is not 0, the method's `extrapolate` follows, and is given this."""


class BlockMethod(Method):
    takes_rule = True
    needs_position: ClassVar[bool] = False
    """Whether a step depends on x even without bounds."""
    extrapolate: ClassVar[Any] = None
    """`(move, make_feasible, rtol) -> (x, memory)`, for a method that now and then moves all blocks at once."""

    def step(self, block: Block, memory: Memory) -> Move:
        """Move one block, given that block's share of the memory. The caller projects and masks the result."""
        raise NotImplementedError

    def inverse_step_sizes(self, memory: Memory, labels: list[Any]) -> list[Any]:
        """Per leaf, the gradient that would move a coordinate by 1, given each coordinate's block."""
        return [1.0] * len(labels)


def block_views(
    layout: Layout, block: jax.Array, per_run: bool, x: Parts, box: Box | None, penalties: Penalties | None, *more: Any
) -> Sequence[View]:
    """For `step_block`. `more` are further lists with an entry per leaf."""
    return layout.views(block, per_run, [x, *(box or ()), penalties and penalties.terms, *more])


def step_block(
    method: BlockMethod,
    layout: Layout,
    views: Sequence[View],
    x: Parts,
    memory: Memory,
    box: Box | None,
    penalties: Penalties | None,
    gradient: Callable[[Any], Parts],
    line: Callable[..., Any] | None = None,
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
                coarsest_eps(everything),
                lambda: total_norm(layout, everything) if size is None else size,
                line and functools.partial(line, view),
                penalties and penalties.of_block(view, everything, unmoved.x, sides),
                rtol,
                own_rates,
            )
            return _confined(method.step(block, unmoved.memory), unmoved, view, sides)

        move = view.if_chosen(step, unmoved, like=unmoved)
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
    return Move(
        masked(view, x, unmoved.x), memory, *(jnp.asarray(n, np.int32) for n in (move.values, move.extrapolation))
    )


def extrapolated(
    method: BlockMethod, move: Move, box: Box | None, penalties: Penalties | None, rtol: Any
) -> tuple[Parts, Memory]:
    """All of x and the memory after the method's extrapolation, if `move` asks for one."""
    ahead, after = method.extrapolate(move, penalties.make_feasible if penalties else lambda z, y: y, rtol)
    ahead = project([a.astype(b.dtype) for a, b in zip(ahead, move.x, strict=True)], box)
    return pick(move.extrapolation != 0, (ahead, after), (move.x, move.memory))
