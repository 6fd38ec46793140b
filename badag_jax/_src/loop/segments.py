"""The compiled loop. It is written for one run, and `vmap` makes a sweep of it.

A run goes in segments: `plan` says where one stops, an inner loop takes its steps, and `check` judges the result.
"""

import jax
import jax.numpy as jnp

from badag_jax._src.batching import any_run, choose, shared_min
from badag_jax._src.loop.check import check
from badag_jax._src.loop.plan import NEVER, plan
from badag_jax._src.loop.run import Run, Scratch, blank_scratch, to_run, to_solution
from badag_jax._src.loop.step import make_step
from badag_jax._src.problems.model import Model
from badag_jax._src.sharding import manual
from badag_jax._src.solution import Solution


def advance(
    model: Model, solution: Solution, scratch: Scratch, limit: jax.Array, pause: jax.Array
) -> tuple[Solution, Scratch, jax.Array]:
    """Run until the run ends, at step `limit` at the latest, or the clock reaches `pause`. Also returns the clock."""
    settings, step = solution.state.settings, make_step(model, solution.state)

    def take_segment(carry: tuple[Run, Scratch, jax.Array]) -> tuple[Run, Scratch, jax.Array]:
        run, scratch, _ = carry
        segment = plan(run, settings, limit)
        begin, end = segment.start + shared_min(scratch.done), jnp.minimum(segment.stop, pause)
        point, cache = manual.fori_loop(begin, end, step, (scratch.point, scratch.cache))
        arrived = segment.stop <= pause
        segment = segment._replace(checked=segment.checked & arrived)
        run, scratch = check(model, settings, run, scratch._replace(point=point, cache=cache), segment)
        # The next segment starts from the point that the check kept. A paused one goes on from where it is.
        done = jnp.where(arrived, 0, jnp.maximum(begin, end) - segment.start)
        scratch = scratch._replace(point=choose(arrived, run.point, point), done=done)
        return run, scratch, arrived & any_run(run.status < 0)

    run = to_run(model.layout, solution)
    scratch = scratch._replace(
        point=choose(scratch.done > 0, scratch.point, run.point),
        log=None if scratch.log is None else scratch.log.emptied(),
    )
    run, scratch, _ = manual.while_loop(lambda carry: carry[2], take_segment, (run, scratch, any_run(run.status < 0)))
    return to_solution(model.layout, run, solution.state), scratch, plan(run, settings, limit).start + scratch.done


def run_to_end(model: Model, solution: Solution, limit: jax.Array, slots: int | None = None) -> Solution:
    """The whole run in one program, with room for `slots` checks in its history."""
    solution, scratch, _ = advance(model, solution, blank_scratch(model, solution, slots), limit, jnp.int32(NEVER))
    return solution if scratch.log is None else solution._replace(history=scratch.log.history())
