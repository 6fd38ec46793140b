"""The arithmetic of one optax update. It is jitted, so that a call outside `jit` compiles it only once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.blocks.layouts import Leaves
from badag_jax._src.blocks.partition import Partition
from badag_jax._src.blocks.rules import Schedule
from badag_jax._src.blocks.views import masked
from badag_jax._src.core import update_block
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.methods.base import Memory
from badag_jax._src.methods.block import BlockMethod
from badag_jax._src.methods.moving import Setup
from badag_jax._src.optax.schedule import BlockSchedule
from badag_jax._src.penalties.box import Box, project
from badag_jax._src.penalties.terms import Terms, penalties_in
from badag_jax._src.state import bare_state
from badag_jax._src.tracing.platforms import step_for_platform
from badag_jax._src.utils.numerics import like, nudged, wide, widened
from badag_jax._src.utils.pytrees import Parts, Record


class Update(Record):
    """A transformation's arguments, with an entry per leaf."""

    _static = ("partition",)
    method: BlockMethod
    block_schedule: BlockSchedule
    partition: Partition
    box: Box | None
    terms: Terms | None
    rates: list[Any]
    decays: list[Any] | None


@jax.jit
def take_step(
    update: Update, params: Parts | None, grad: Parts, memory: Memory, schedule: Schedule, now: jax.Array
) -> Any:
    """The updates, the memory, the schedule, and the leaves whose gradient the next step reads."""
    start = params or [jnp.zeros_like(g, wide(g.dtype)) for g in grad]
    box = update.box
    x = project(widened(start), box)
    everywhere = Leaves(update.partition)
    penalties = penalties_in(everywhere, update.terms, box)

    def step(form: Form) -> Any:
        layout = Leaves(update.partition, form)
        setup = Setup(update.method, update.block_schedule.rule, layout, box, penalties, rates=update.rates)
        state = bare_state(x, memory, schedule)
        block, after = update.block_schedule.choose(setup, state, now, grad)
        state, _ = update_block(setup, state._replace(schedule=after), now, block, grad)
        return state.x, state.memory, block, state.schedule

    target, memory, block, schedule = step_for_platform(step)
    if update.decays is not None:
        terms = zip(target, x, update.rates, update.decays, strict=True)
        decayed = [z - like(rate, z) * like(weight, z) * a for z, a, rate, weight in terms]
        decayed = project(decayed, box) if penalties is None else penalties.make_feasible(target, decayed)
        target = masked(everywhere.view(block), decayed, target)
    # In a dtype narrower than the parameter's, a step to zero would miss it.
    like_these = grad if penalties is None else start
    steps = [(z - a.astype(z.dtype)).astype(b.dtype) for z, a, b in zip(target, start, like_these, strict=True)]
    steps = steps if box is None else _keep_inside(start, steps, box)
    return steps, memory, schedule, update.block_schedule.upcoming(schedule, update.partition)


def _keep_inside(params: Parts, steps: Parts, box: Box) -> Parts:
    """Correct the steps whose rounded sum with the parameter would leave the box, by one unit in the last place."""
    corrected = []
    for param, step, lo, hi in zip(params, steps, *box, strict=True):
        exact = np.promote_types(wide(param.dtype), wide(step.dtype))
        for _ in range(2):
            # XLA may skip a rounding to 16 bits between two operations unless it is spelled out.
            step = _rounded(step, step.dtype)
            landing = _rounded(param.astype(exact) + step.astype(exact), param.dtype)
            below = landing < lo.astype(exact)
            above = landing > hi.astype(exact)
            inwards = jnp.where(below, np.inf, -np.inf).astype(step.dtype)
            step = jnp.where(below | above, nudged(step, inwards), step)
        corrected.append(step)
    return corrected


def _rounded(array: jax.Array, dtype: Any) -> jax.Array:
    # All eight exponent bits or more are kept, so that float16's subnormal numbers are not flushed to zero.
    return lax.reduce_precision(array, max(8, jnp.finfo(dtype).nexp), jnp.finfo(dtype).nmant)
