"""Keeps the cyclic rule from starving a block.

A transformation such as `optax.apply_every` passes zeros on some steps. If its period shares a factor with the number
of blocks, the same blocks meet the zeros in every cycle. Waiting for a gradient is no remedy, because under
`block_value_and_grad` a dead layer never gets one. So the cycle goes on, and a block whose turn keeps falling on a
gradient that is zero throughout takes the next step on which it does have one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.blocks.layouts import Leaves
from badag_jax._src.blocks.rules import Schedule
from badag_jax._src.jax_tools.sharding.manual import summed_to
from badag_jax._src.utils.numerics import sum_all
from badag_jax._src.utils.pytrees import Parts

PATIENCE = 2
"""Under `block_value_and_grad` one missed turn is ordinary, for the layers before one that starts at zero."""


def make_up_for_missed_turns(
    layout: Leaves, grad: Parts, turn: jax.Array, leaving: jax.Array, before: Schedule, after: Schedule
) -> tuple[jax.Array, Schedule]:
    """The block to update and the next schedule, given the block whose turn it is and the schedules around this step.

    The cyclic rule has no use for `order`, so it holds each block's number less the turns that it has missed in a row.
    """
    numbers = jnp.arange(len(before.order), dtype=np.int32)
    missed = numbers - before.order

    def scan() -> jax.Array:
        def flags(parts: Parts) -> Parts:
            return [(lax.stop_gradient(part) != 0).astype(np.int32) for part in parts]

        counts = layout.loop_over_blocks(lambda own: sum_all(flags(own)), grad)
        return summed_to(layout.sums(flags(grad)) if counts is None else counts, before) != 0

    # Unless a block is owed a turn, all that matters is that some entry is not zero. A few nearly always show that.
    corners = jnp.stack([lax.stop_gradient(g)[(0,) * g.ndim] for g in grad if g.size]) != 0
    unclear = (missed.max() >= PATIENCE) | (summed_to(jnp.sum(corners, dtype=np.int32), before) == 0)
    moving = layout.form.unless_idle(unclear, scan, lambda: jnp.ones_like(numbers, bool), like=before)
    claims = jnp.where(moving, missed, 0)
    block = jnp.where(claims.max() >= PATIENCE, jnp.argmax(claims).astype(np.int32), turn)
    missed = jnp.where(numbers == block, jnp.where(moving.any(), 0, jnp.minimum(missed + leaving, 2**30)), missed)
    return block, after._replace(cursor=jnp.where(block == turn, after.cursor, before.cursor), order=numbers - missed)
