"""Drives either loop. It is written for one run, and `vmap` makes a sweep of it.

A run goes in segments: `plan` says where one stops, the method's loop takes its steps, and `check` keeps or drops them.
"""

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.jax_tools.batching import any_run, choose, shared_min
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.base import Loop
from badag_jax._src.loop.blocks import BlockLoop
from badag_jax._src.loop.full_gradient import FullGradientLoop
from badag_jax._src.loop.inquiry import Evidence, Inquiry
from badag_jax._src.loop.log import Entries, Log, blank_entries, blank_log
from badag_jax._src.loop.minibatches import MinibatchLoop
from badag_jax._src.loop.plan import NEVER, Segment, ending_at, plan
from badag_jax._src.loop.run import Run, Scratch, to_run, to_solution
from badag_jax._src.methods.block import BlockMethod
from badag_jax._src.methods.full_gradient import to_vector
from badag_jax._src.problems.batches import MinibatchModel
from badag_jax._src.problems.model import Model
from badag_jax._src.solution import Solution
from badag_jax._src.state import Settings
from badag_jax._src.status import Phase, Status
from badag_jax._src.stopping import verdict
from badag_jax._src.stopping.baseline import Baseline, after_test, to_store
from badag_jax._src.stopping.optimality import active_set
from badag_jax._src.utils.numerics import all_finite, default_float
from badag_jax._src.utils.pytrees import Parts


def loop_for(model: Model, settings: Settings) -> Loop:
    if isinstance(model, MinibatchModel):
        return MinibatchLoop(model, settings)
    return (BlockLoop if isinstance(settings.method, BlockMethod) else FullGradientLoop)(model, settings)


def advance(
    model: Model, solution: Solution, scratch: Scratch, limit: jax.Array, pause: jax.Array
) -> tuple[Solution, Scratch, jax.Array]:
    """Run until the run ends, at step `limit` at the latest, or the clock reaches `pause`. Also returns the clock."""
    settings = solution.state.settings
    loop = loop_for(model, solution.state.settings)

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
        return run, after, arrived & any_run(run.status < 0)

    run = to_run(model.layout, solution)
    scratch = scratch._replace(log=None if scratch.log is None else scratch.log.emptied())
    run, scratch, _ = manual.while_loop(lambda carry: carry[2], take_segment, (run, scratch, any_run(run.status < 0)))
    return to_solution(model.layout, run, solution.state), scratch, plan(run, settings, limit).start + scratch.done


def examine(loop: Loop, run: Run, scratch: Scratch, segment: Segment) -> tuple[Scratch, Baseline, Inquiry]:
    """The first half of a test: what one gradient shows."""
    scratch, progress = loop.measure(run, scratch, segment)
    active = run.baseline.peaks and active_set(loop.layout, loop.settings, progress.answer, progress.gradient or [])
    baseline = after_test(run.baseline, progress, active or None, loop.settings.tolerances.rtol)
    if baseline.reach is not None:
        x = loop.layout.unpack(progress.answer)
        baseline = baseline._replace(reach=jnp.maximum(baseline.reach, jnp.abs(to_vector(x, x))))
    return scratch, baseline, Inquiry(loop, run, segment, progress, baseline)


def check(
    loop: Loop, run: Run, scratch: Scratch, segment: Segment, evidence: Evidence | None = None
) -> tuple[Run, Scratch, jax.Array]:
    """Changes nothing for a run that is not `segment.checked`. Also returns whether the segment's steps were kept.

    For a host oracle, the host has gathered the `evidence`.
    """
    scratch, baseline, inquiry = examine(loop, run, scratch, segment)
    progress = inquiry.conclusion(inquiry.answered_by_the_model() if evidence is None else evidence)
    baseline = baseline if baseline.flat is None else baseline._replace(flat=progress.flat)
    tolerances = loop.settings.tolerances
    now = segment.stop

    def judge() -> tuple[jax.Array, jax.Array]:
        held = scratch.point.x, scratch.point.memory if loop.settings.method.finite_memory else None
        finite = all_finite(held) & (run.status != Phase.ROLLED_BACK)
        limits = verdict.Limits(segment.due, segment.last)
        status = verdict.status(progress._replace(finite=finite), tolerances, baseline, limits)
        # A run that is no longer finite goes back to its last test, and is evaluated there once more.
        status = jnp.where((status == Status.NOT_FINITE) & (now > run.steps), np.int32(Phase.ROLLED_BACK), status)
        return jnp.where(segment.checked, status, run.status), segment.checked & (status != Phase.ROLLED_BACK)

    # In a sweep, XLA would copy the verdict into the kernel of each array that is kept, but not across a branch.
    status, kept = loop.layout.form.unless_idle(segment.checked, judge, lambda: (run.status, segment.checked), like=run)
    if scratch.log is not None:
        logged = kept & (segment.due | (status >= 0))
        metrics = _metrics_if(logged, loop.model.during(scratch.point.training), progress.answer)
        entry = Entries(now, progress.optimality, loop.logged_value(scratch.point, progress), metrics)
        scratch = scratch._replace(log=scratch.log.append(logged, entry))
    first = to_store(baseline, progress.slope, tolerances.rtol, status == Status.CONVERGED)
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
    model: Model, solution: Solution, limit: jax.Array, slots: int | None = None
) -> tuple[Solution, Log | None]:
    """The whole run in one program, and a log with room for `slots` tests."""
    solution, scratch, _ = advance(model, solution, blank_scratch(model, solution, slots), limit, jnp.int32(NEVER))
    return solution, scratch.log
