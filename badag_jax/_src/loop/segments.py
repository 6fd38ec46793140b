"""The compiled loop. It is written for one run, and `vmap` makes a sweep of it.

A run goes in segments: `plan` says where one stops, an inner loop takes its steps, and `check` judges the result.
A method that tests itself cuts the segment short as soon as any run would end.
"""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.basics.batching import any_run, choose, shared_min
from badag_jax._src.basics.sharding import manual
from badag_jax._src.core.solution import Solution
from badag_jax._src.loop.check import check
from badag_jax._src.loop.findings import would_end
from badag_jax._src.loop.plan import NEVER, ending_at, plan
from badag_jax._src.loop.run import Run, Scratch, blank_scratch, to_run, to_solution
from badag_jax._src.loop.step import make_step
from badag_jax._src.problems.model import Model


def advance(
    model: Model, solution: Solution, scratch: Scratch, limit: jax.Array, pause: jax.Array
) -> tuple[Solution, Scratch, jax.Array]:
    """Run until the run ends, at step `limit` at the latest, or the clock reaches `pause`. Also returns the clock."""
    settings, step = solution.state.settings, make_step(model, solution.state.settings)

    def take_segment(carry: tuple[Run, Scratch, jax.Array]) -> tuple[Run, Scratch, jax.Array]:
        run, scratch, _ = carry
        segment = plan(run, settings, limit)
        begin, end = segment.start + shared_min(scratch.done), jnp.minimum(segment.stop, pause)

        def take_step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            point, cache = step(carry[0], carry[1])
            return carry[0] + 1, (point, cache), segment.checked & would_end(model, settings, run, point)

        def going(carry: tuple[Any, ...]) -> jax.Array:
            return (carry[0] < end) & ~any_run(carry[2])

        first = begin, (scratch.point, scratch.cache), jnp.zeros((), bool)
        now, (point, cache), ending = manual.while_loop(going, take_step, first)
        stop = jnp.where(any_run(ending), now, segment.stop)
        arrived = stop <= pause
        segment = ending_at(run, settings, limit, segment.start, stop, segment.checked & arrived)
        segment = segment._replace(due=segment.due | ending)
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
