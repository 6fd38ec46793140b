"""Drives either loop. It is written for one run, and `vmap` makes a sweep of it.

A run goes in segments: `plan` says where one stops, the method's loop takes its steps, and `check` keeps or drops them.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.jax_tools.batching import any_run, choose, shared_min
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.base import Loop, check_key
from badag_jax._src.loop.blocks import BlockLoop
from badag_jax._src.loop.draws import Draws, after_draws, all_draws
from badag_jax._src.loop.full_gradient import FullGradientLoop
from badag_jax._src.loop.log import Entries, Log, blank_entries, blank_log
from badag_jax._src.loop.minibatches import MinibatchLoop
from badag_jax._src.loop.plan import NEVER, Segment, ending_at, plan
from badag_jax._src.loop.run import Run, Scratch, to_run, to_solution
from badag_jax._src.methods.block import BlockMethod
from badag_jax._src.problems.batches import MinibatchModel
from badag_jax._src.problems.model import Model
from badag_jax._src.solution import Solution
from badag_jax._src.state import Settings
from badag_jax._src.status import Phase, Progress, Status
from badag_jax._src.stopping import verdict
from badag_jax._src.stopping.baseline import Baseline, after_test, to_store
from badag_jax._src.stopping.optimality import active_set
from badag_jax._src.stopping.proposal import next_check
from badag_jax._src.utils.numerics import all_finite, default_float
from badag_jax._src.utils.pytrees import Parts


def loop_for(model: Model, settings: Settings) -> Loop:
    if isinstance(model, MinibatchModel):
        return MinibatchLoop(model, settings)
    return (BlockLoop if isinstance(settings.method, BlockMethod) else FullGradientLoop)(model, settings)


def advance(
    model: Model, solution: Solution, scratch: Scratch, limit: jax.Array, pause: jax.Array
) -> tuple[Solution, Scratch, jax.Array]:
    """`take_segments` for the host, with an empty log. Also returns the clock."""
    settings = solution.state.settings
    scratch = scratch._replace(log=None if scratch.log is None else scratch.log.emptied())
    run, scratch = take_segments(loop_for(model, settings), to_run(model.layout, solution), scratch, limit, pause)
    return to_solution(model.layout, run, solution.state), scratch, plan(run, settings, limit).start + scratch.done


def take_segments(loop: Loop, run: Run, scratch: Scratch, limit: jax.Array, pause: jax.Array) -> tuple[Run, Scratch]:
    """Steps until the run ends, at step `limit` at the latest, or a proposal is due, or the clock reaches `pause`."""
    settings = loop.settings

    def goes_on(run: Run) -> jax.Array:
        clock = shared_min(jnp.where(run.status < 0, run.steps, NEVER))
        # The other runs of a sweep get as long again to propose too, so that one check serves them all.
        due = jnp.where(run.status == Phase.PROPOSED, next_check(run.steps), NEVER)
        return (clock < NEVER) & (run.baseline.travel is None or clock // 2 < shared_min(due))

    def take_segment(carry: tuple[Run, Scratch, jax.Array]) -> tuple[Run, Scratch, jax.Array]:
        run, scratch, _ = carry
        segment = plan(run, settings, limit)
        begin = segment.start + shared_min(scratch.done)
        end = jnp.minimum(segment.stop, pause)
        scratch, now, asks_to_end = loop.take_steps(run, scratch, segment, begin, end)
        stop = jnp.where(any_run(jnp.asarray(asks_to_end)), now, segment.stop)
        arrived = stop <= pause
        segment = ending_at(run, settings, limit, segment.start, stop, segment.checked & arrived)
        run, after, kept = check(loop, run, scratch, segment._replace(due=segment.due | asks_to_end))
        # The next segment starts from the point that the test kept. A paused one goes on from where it is.
        done = jnp.where(arrived, 0, jnp.maximum(begin, end) - segment.start)
        after = after._replace(point=choose(arrived & ~kept, run.point, after.point), done=done)
        return run, after, arrived & goes_on(run)

    return manual.while_loop(lambda carry: carry[2], take_segment, (run, scratch, goes_on(run)))[:2]


def examine(loop: Loop, run: Run, scratch: Scratch, segment: Segment) -> tuple[Scratch, Baseline, Progress]:
    """The first half of a test: what one gradient shows."""
    scratch, progress = loop.measure(run, scratch, segment)
    active = run.baseline.peaks and active_set(loop.layout, loop.settings, progress.answer, progress.gradient or [])
    baseline = after_test(run.baseline, progress, active or None, loop.settings.tolerances.rtol)
    if baseline.travel is not None:
        baseline = baseline._replace(travel=jax.tree.map(jnp.add, baseline.travel, loop.moves(run, progress.answer)))
        progress = progress._replace(at_rest=progress.at_rest | loop.is_at_rest(run, segment, progress))
    return scratch, baseline, progress


def succeeds(loop: Loop, segment: Segment, baseline: Baseline, progress: Progress) -> jax.Array:
    """Whether a test of this `progress` would end the run at a minimum, or propose that."""
    limits = verdict.Limits(segment.due, segment.last, segment.stop)
    status = verdict.status(progress, loop.settings.tolerances, baseline, limits)
    return segment.checked & ((status == Status.CONVERGED) | (status == Phase.PROPOSED))


def check(
    loop: Loop, run: Run, scratch: Scratch, segment: Segment, draws: Draws | None = None
) -> tuple[Run, Scratch, jax.Array]:
    """Changes nothing for a run that is not `segment.checked`. Also returns whether the segment's steps were kept.

    For a host oracle, the host has made the `draws`.
    """
    scratch, baseline, progress = examine(loop, run, scratch, segment)
    if loop.model.may_be_random and not progress.estimated:
        key = check_key(loop.settings, segment.stop)
        draws = draws or all_draws(loop, progress, key, functools.partial(succeeds, loop, segment, baseline))
        progress = after_draws(progress, draws)
    tolerances = loop.settings.tolerances
    now = segment.stop

    def judge() -> tuple[jax.Array, jax.Array]:
        held = scratch.point.x, scratch.point.memory if loop.settings.method.finite_memory else None
        finite = all_finite(held) & (run.status != Phase.ROLLED_BACK)
        limits = verdict.Limits(segment.due, segment.last, now)
        status = verdict.status(progress._replace(finite=finite), tolerances, baseline, limits)
        # A run that is no longer finite goes back to its last test, and is evaluated there once more.
        status = jnp.where((status == Status.NOT_FINITE) & (now > run.steps), np.int32(Phase.ROLLED_BACK), status)
        return jnp.where(segment.checked, status, run.status), segment.checked & (status != Phase.ROLLED_BACK)

    # In a sweep, XLA would copy the verdict into the kernel of each array that is kept, but not across a branch.
    status, kept = loop.layout.form.unless_idle(segment.checked, judge, lambda: (run.status, segment.checked), like=run)
    if scratch.log is not None:
        scheduled = (now % loop.settings.check_every == 0) | (run.status == Phase.STARTING) | segment.last
        logged = kept & (scheduled | ((status >= 0) & (status != Phase.PROPOSED)))
        metrics = _metrics_if(logged, loop.model.during(scratch.point.training), progress.answer)
        entry = Entries(now, progress.optimality, loop.logged_value(scratch.point, progress), metrics)
        scratch = scratch._replace(log=scratch.log.append(logged, entry))
    proposed = status == Phase.PROPOSED
    if baseline.travel is not None:
        baseline = baseline._replace(proposed_at=jnp.where(proposed, now, baseline.proposed_at))
    first = to_store(baseline, progress.slope, tolerances.rtol, proposed | (status == Status.CONVERGED))
    first_value = jnp.where(jnp.isnan(run.first_value), progress.value, run.first_value)
    after = Run(scratch.point, now, status, progress.optimality, progress.value, first, first_value, baseline)
    return choose(kept, after, run._replace(status=status)), scratch, kept


def _metrics_if(wanted: jax.Array, model: Model, x: Parts) -> dict[str, jax.Array]:
    """A metric may cost many steps, so a segment that ends without an entry does not pay for it."""
    if model.metric is None:
        return {}
    unused = dict.fromkeys(model.metric_names, jnp.zeros((), default_float()))
    return manual.cond(any_run(wanted), lambda: model.metrics_at(model.layout.unpack(x)), lambda: unused, like=x)


def blank_scratch(model: Model, solution: Solution, room: int | None) -> Scratch:
    """It starts at the solution's point, as `advance` expects. `room` is the length of the log, or `None` for none."""
    point = to_run(model.layout, solution).point
    shapes = jax.eval_shape(lambda: loop_for(model, solution.state.settings).cache_at(point.x))
    cache = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    log = None if room is None else blank_log(room, blank_entries(solution, model.metric_names))
    return Scratch(point, cache, jnp.int32(0), log)


def run_to_end(
    model: Model, solution: Solution, limit: jax.Array, slots: int | None = None, check: Any = None
) -> tuple[Solution, Log | None]:
    """The whole run in one program, and a log with room for `slots` tests. `check` decides on a proposal."""
    loop = loop_for(model, solution.state.settings)

    def until_checked(carry: tuple[Run, Scratch]) -> tuple[Run, Scratch]:
        run, scratch = take_segments(loop, *carry, limit, jnp.int32(NEVER))
        if run.baseline.travel is None:
            return run, scratch
        run = to_run(model.layout, check(model, to_solution(model.layout, run, solution.state), limit))
        # A run loses its cache while others catch up with it.
        status = jnp.where(run.status == Phase.RUNNING, np.int32(Phase.REJOINING), run.status)
        return run._replace(status=status), scratch._replace(point=run.point)

    first = to_run(model.layout, solution), blank_scratch(model, solution, slots)
    if first[0].baseline.travel is None:
        run, scratch = until_checked(first)
    else:
        run, scratch = manual.while_loop(lambda carry: any_run(carry[0].status < 0), until_checked, first)
    return to_solution(model.layout, run, solution.state), scratch.log
