"""Which block an update moves, when each chosen block is kept for `steps_per_block` updates."""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.blocks.layouts import Leaves
from badag_jax._src.blocks.own_rule import rule_for
from badag_jax._src.blocks.partition import Partition
from badag_jax._src.blocks.rules import BlockRule, Schedule
from badag_jax._src.core import choose_block
from badag_jax._src.inputs import MAX_STEPS, holds, is_traced
from badag_jax._src.jax_tools.sharding.manual import varying, varying_axes
from badag_jax._src.methods.moving import Setup
from badag_jax._src.optax.turns import make_up_for_missed_turns
from badag_jax._src.state import State
from badag_jax._src.utils.numerics import pick
from badag_jax._src.utils.pytrees import Parts, Record


class BlockSchedule(Record):
    """The schedule's cursor counts updates and not blocks, so the state is the same whatever `length` is.

    A rule that reads gradients has no use for the schedule's `order`, and keeps its current block at the front of it.
    """

    _static = ("rule", "_remembers")
    rule: BlockRule
    length: Any
    _remembers: bool

    def start(self, key_data: jax.Array, count: int, x: Parts) -> Schedule:
        schedule = self.rule.start(key_data, count)
        return varying(schedule, varying_axes(x)) if self._remembers or self.rule.remembers else schedule

    def _by_blocks(self, schedule: Schedule) -> tuple[Schedule, jax.Array]:
        """The rule's own schedule, and the updates that the current block has had."""
        return schedule._replace(cursor=schedule.cursor // self.length), schedule.cursor % self.length

    def choose(self, setup: Setup, state: State, now: jax.Array, grad: Parts) -> tuple[jax.Array, Schedule]:
        """The block to update now, and the schedule after it."""
        schedule = state.schedule
        own, done = self._by_blocks(schedule)
        block, moved_on = choose_block(setup, state._replace(schedule=own), now, grad)
        leaving = done == self.length - 1
        next_block = moved_on.schedule._replace(cursor=moved_on.schedule.cursor * self.length)
        same_block = moved_on.schedule._replace(key=schedule.key, cursor=schedule.cursor + 1, order=schedule.order)
        after = pick(leaving, next_block, same_block)
        if self._remembers:
            block = jnp.where(done > 0, schedule.order[0], block)
            return block, after._replace(order=after.order.at[0].set(jnp.where(leaving, 0, block)))
        if not self.rule.is_cyclic or setup.layout.partition.count == 1:
            return block, after
        assert isinstance(setup.layout, Leaves)
        return make_up_for_missed_turns(setup.layout, grad, block, leaving, schedule, after)

    def upcoming(self, schedule: Schedule, partition: Partition) -> jax.Array:
        """For each leaf, whether the next update reads its gradient."""
        own, done = self._by_blocks(schedule)
        block = own.order[0] if self.rule.greedy else self.rule.block(own)
        block = jnp.where(done > 0, own.order[0], block) if self._remembers else block
        leaves = jnp.asarray(partition.leaf_table)[jnp.asarray(partition.leaf_groups[1])[block]]
        return leaves | (done == 0) if self.rule.greedy else leaves


def make_block_schedule(rule: Any, length: Any, count: int, x: Parts) -> BlockSchedule:
    """From the arguments `rule` and `steps_per_block`."""
    rule = rule_for(rule, count, x, key_varies=False)
    remembers = (rule.greedy or rule.remembers) and (is_traced(length) or length > 1)
    return BlockSchedule(rule=rule, length=length, _remembers=bool(remembers))


def require_blocks(schedule: Schedule, partition: Partition) -> None:
    if len(schedule.order) != partition.count:
        raise ValueError(
            f"`state` was made for {len(schedule.order)} blocks, but this transformation has {partition.count}. "
            "Give it the same `blocks`, or make a new state with its `init`."
        )


def first_schedule(
    rule: Any, length: Any, key_data: Any, partition: Partition | None, x: Parts
) -> tuple[Schedule, jax.Array]:
    """The schedule and `upcoming` of a new state. There is no partition of a tree without coordinates."""
    count = 1 if partition is None else partition.count
    if not holds(lambda _, length: int(length) * count <= MAX_STEPS, length):
        raise ValueError(f"`steps_per_block` times the {count} blocks must be at most {MAX_STEPS:,}.")
    block_schedule = make_block_schedule(rule, length, count, x)
    schedule = block_schedule.start(key_data, count, x)
    return schedule, jnp.zeros(1, bool) if partition is None else block_schedule.upcoming(schedule, partition)
