"""Methods that step one block at a time: what their `step` is given, and what it returns."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax

from badag_jax._src.blocks.layouts import Layout
from badag_jax._src.blocks.views import View
from badag_jax._src.methods.base import Memory, Method
from badag_jax._src.penalties.box import Box
from badag_jax._src.penalties.terms import BlockPenalty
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
    needs_position: ClassVar[bool] = False
    """Whether a step depends on x even without bounds."""
    extrapolate: ClassVar[Any] = None
    """`(move, make_feasible, rtol) -> (x, memory)`, for a method that now and then moves all blocks at once."""

    move: ClassVar[Any] = None
    """It replaces `move_block` and `step`, for a method whose step reads all of x."""

    def unread_leaves(self) -> tuple[int, ...]:
        """Those whose gradient no step reads."""
        return ()

    def views(self, layout: Layout, block: jax.Array, per_run: bool, per_leaf: list[Any]) -> Sequence[View]:
        """Where `step` is to find the block. `per_leaf` are all the lists with an entry per leaf that it reads."""
        return layout.views(block, per_run, per_leaf)

    def step(self, block: Block, memory: Memory) -> Move:
        """Move one block, given that block's share of the memory. The caller projects and masks the result."""
        raise NotImplementedError

    def inverse_step_sizes(self, memory: Memory, labels: list[Any]) -> list[Any]:
        """Per leaf, the gradient that would move a coordinate by 1, given each coordinate's block."""
        return [1.0] * len(labels)
