"""Drives any loop. It is written for one run, and `vmap` makes a sweep of it.

A run goes in segments: `plan` says where one stops, the method's loop takes its steps, and a test keeps or drops them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.jax_tools.batching import any_run, choose, shared_min
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.base import Loop
from badag_jax._src.loop.blocks import BlockLoop
from badag_jax._src.loop.full_gradient import FullGradientLoop
from badag_jax._src.loop.log import blank_entries, blank_log
from badag_jax._src.loop.minibatches import MinibatchLoop
from badag_jax._src.loop.plan import NEVER, ending_at, plan
from badag_jax._src.loop.run import Run
from badag_jax._src.loop.termination import termination_test
from badag_jax._src.methods.block import BlockMethod
from badag_jax._src.problems.batches import MinibatchModel
from badag_jax._src.problems.model import Model
from badag_jax._src.state import Settings
from badag_jax._src.status import Phase
from badag_jax._src.stopping.proposal import next_check


def loop_for(model: Model, settings: Settings) -> Loop:
    if isinstance(model, MinibatchModel):
        return MinibatchLoop(model, settings)
    return (BlockLoop if isinstance(settings.method, BlockMethod) else FullGradientLoop)(model, settings)


def take_segments(loop: Loop, run: Run, limit: jax.Array, pause: jax.Array) -> Run:
    """Steps a packed run until it ends, at step `limit` at the latest, or until a check or the `pause` is due."""

    def goes_on(run: Run) -> jax.Array:
        clock = shared_min(jnp.where(run.status < 0, run.steps, NEVER))
        # The other runs of a sweep get as long again to propose too, so that one check serves them all.
        due = jnp.where(run.status == Phase.PROPOSED, next_check(run.steps), NEVER)
        return (clock < NEVER) & (run.baseline.travel is None or clock // 2 < shared_min(due))

    def take_segment(carry: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        run = carry[0]
        segment = plan(run, loop.settings, limit)
        begin = segment.start + shared_min(run.done)
        end = jnp.minimum(segment.stop, pause)
        run, now, asks_to_end = loop.take_steps(run, segment, begin, end)
        stop = jnp.where(any_run(jnp.asarray(asks_to_end)), now, segment.stop)
        arrived = stop <= pause
        segment = ending_at(run, loop.settings, limit, segment.start, stop, segment.tested & arrived)
        run, kept = termination_test(loop, run, segment._replace(due=segment.due | asks_to_end))
        # The next segment starts from the point that the test kept. A paused one goes on from where it is.
        done = jnp.where(arrived, 0, jnp.maximum(begin, end) - segment.start)
        return run._replace(ahead=choose(arrived & ~kept, run.state, run.ahead), done=done), arrived & goes_on(run)

    return manual.while_loop(lambda carry: carry[1], take_segment, (run, goes_on(run)))[0]


def before_any_step(model: Model, run: Run, room: int | None) -> Run:
    """Returns a record with only what `run` lacks to take steps. Its log has `room` for so many tests, or is `None`."""
    ahead = run.state.packed(model.layout)
    shapes = jax.eval_shape(lambda: loop_for(model, run.state.settings).cache_at(ahead.x))
    cache = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    log = None if room is None else blank_log(room, blank_entries(run.optimality.dtype, model.metric_names))
    return Run._make([None] * len(run))._replace(ahead=ahead, cache=cache, done=jnp.int32(0), log=log)


def advance(model: Model, run: Run, limit: jax.Array, pause: jax.Array) -> tuple[Run, jax.Array]:
    """Takes one chunk of steps for the host, with an empty log, and also returns the clock."""
    loop = loop_for(model, run.state.settings)
    after = take_segments(loop, run.packed(model.layout)._replace(log=run.log and run.log.emptied()), limit, pause)
    return after.unpacked(model.layout, run.state), plan(after, loop.settings, limit).start + after.done


def run_to_end(model: Model, run: Run, limit: jax.Array, slots: int | None, check: Callable[..., Run]) -> Run:
    """Makes the whole run in one program, with a log of `slots` tests. `check` decides on its proposals."""
    layout, like = model.layout, run.state
    loop = loop_for(model, like.settings)

    def until_checked(run: Run) -> Run:
        run = take_segments(loop, run, limit, jnp.int32(NEVER))
        checked = check(model, run.tested().unpacked(layout, like), limit).packed(layout)
        # A run loses its cache while others catch up with it.
        status = jnp.where(checked.status == Phase.RUNNING, np.int32(Phase.REJOINING), checked.status)
        return checked.with_steps_of(run)._replace(status=status, ahead=checked.state)

    run = run.packed(layout).with_steps_of(before_any_step(model, run, slots))
    if run.baseline.travel is None:
        return take_segments(loop, run, limit, jnp.int32(NEVER)).unpacked(layout, like)
    return manual.while_loop(lambda run: any_run(run.status < 0), until_checked, run).unpacked(layout, like)
