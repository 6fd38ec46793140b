"""Hands a block method its block, and writes the result back into all the variables.

A block is a window of one vector, or some leaves of a pytree. The views of `blocks/` hide that from the methods.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.blocks.layouts import Layout, total_norm
from badag_jax._src.blocks.rules import BlockRule
from badag_jax._src.blocks.views import View, masked
from badag_jax._src.methods.base import Memory
from badag_jax._src.methods.block import Block, Move
from badag_jax._src.penalties.box import Box, ignore_pinned, project
from badag_jax._src.penalties.terms import Penalties
from badag_jax._src.utils.numerics import coarsest_eps, pick, widened
from badag_jax._src.utils.pytrees import Parts


class Setup(NamedTuple):
    """All that a step reads and that is fixed during a run. Its arrays are in the form of `layout`."""

    method: Any
    rule: BlockRule
    layout: Layout
    box: Box | None
    penalties: Penalties | None
    rtol: Any = 0.0
    rates: Parts | None = None
    """In optax, a learning rate for each leaf, which replaces the method's own."""
    args: Parts | None = None
    """The arrays of the call's `args`, for the user's updates."""

    @property
    def unread_leaves(self) -> tuple[int, ...]:
        """Those whose gradient neither the method nor the rule reads."""
        return self.method.frozen_leaves + (() if self.rule.remembers else self.method.unread_leaves())

    @property
    def block_per_run(self) -> bool:
        """Whether two runs of a `vmap` can be on different blocks at the same step."""
        return self.method.chooses_blocks or not self.rule.is_cyclic


class Change(NamedTuple):
    """What a step did to x, for a problem that keeps a cache."""

    before: Parts
    """All of x."""
    view: View
    step: Parts
    """How far the view's arrays moved."""
    extrapolated: Any
    """Whether all blocks then moved on."""


def move_block(
    setup: Setup, x: Parts, memory: Memory, block: jax.Array, gradient: Parts, line: Callable[..., Any] | None
) -> tuple[Move, Change]:
    """The method's step on one block. The result has all of x and of the memory."""
    layout = setup.layout
    terms = setup.penalties and setup.penalties.terms
    per_leaf = [x, *(setup.box or ()), terms, gradient, setup.rates, *memory.coordinates.values()]
    views = setup.method.views(layout, block, setup.block_per_run, per_leaf)
    # Within several views it would be compiled for each, and it reads every leaf.
    x_norm = total_norm(layout, x) if len(views) > 1 and setup.method.needs_position else None

    def move_within(view: View, unmoved: Move) -> Move:
        start = widened(unmoved.x)
        box = setup.box and Box(*map(view.take, setup.box))
        given = Block(
            x=start,
            grad=masked(view, ignore_pinned(widened(view.own(gradient), start), box), 0),
            box=box,
            view=view,
            eps=coarsest_eps(x),
            x_norm=lambda: total_norm(layout, x) if x_norm is None else x_norm,
            line=line and functools.partial(line, view),
            penalty=setup.penalties and setup.penalties.of_block(view, x, unmoved.x, box),
            rtol=setup.rtol,
            rates=setup.rates and view.take(setup.rates),
        )
        return _confined(setup.method.step(given, unmoved.memory), unmoved, view, box)

    new_x = x
    coordinates = memory.coordinates
    rows = {name: lax.dynamic_index_in_dim(table, block, keepdims=False) for name, table in memory.blocks.items()}
    move = Move([], Memory({}, rows, memory.shared), np.int32(0), np.int32(0))
    for view in views:
        before, remembered = view.copy_out((new_x, coordinates))
        unmoved = move._replace(x=before, memory=move.memory._replace(coordinates=remembered))
        move = view.if_chosen(functools.partial(move_within, view, unmoved), unmoved, like=unmoved)
        new_x, coordinates = view.put_back(new_x, move.x, coordinates, move.memory.coordinates)
    tables = {
        name: lax.dynamic_update_index_in_dim(table, move.memory.blocks[name], block, 0)
        for name, table in memory.blocks.items()
    }
    step = [new - old for new, old in zip(widened(move.x), widened(before), strict=True)]
    whole = move._replace(x=new_x, memory=Memory(coordinates, tables, move.memory.shared))
    return whole, Change(x, views[-1], step, move.extrapolation != 0)


def _confined(move: Move, unmoved: Move, view: View, box: Box | None) -> Move:
    """A method's result, projected into the box, masked to the block and in the dtypes that it was given."""
    x = project([new.astype(old.dtype) for new, old in zip(move.x, unmoved.x, strict=True)], box)
    memory = Memory(
        {name: masked(view, move.memory.coordinates[name], old) for name, old in unmoved.memory.coordinates.items()},
        {name: move.memory.blocks[name].astype(old.dtype) for name, old in unmoved.memory.blocks.items()},
        move.memory.shared,
    )
    values = jnp.asarray(move.values, np.int32)
    return Move(masked(view, x, unmoved.x), memory, values, jnp.asarray(move.extrapolation, np.int32))


def extrapolate(setup: Setup, move: Move) -> tuple[Parts, Memory]:
    """x and the memory after a move of all blocks at once, if the method has asked for one."""
    unchanged = move.x, move.memory
    if setup.method.extrapolate is None:
        return unchanged
    due = move.extrapolation != 0

    def move_all() -> tuple[Parts, Memory]:
        make_feasible = setup.penalties.make_feasible if setup.penalties else lambda z, ahead: ahead
        ahead, memory = setup.method.extrapolate(move, make_feasible, setup.rtol)
        ahead = project([new.astype(old.dtype) for new, old in zip(ahead, move.x, strict=True)], setup.box)
        return pick(due, (ahead, memory), unchanged)

    return setup.layout.form.unless_idle(due, move_all, lambda: unchanged, like=unchanged)
