"""The loop of the block methods: steps on one block each, and now and then a test with a gradient of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import core
from badag_jax._src.jax_tools.batching import any_run
from badag_jax._src.jax_tools.randomness import no_key
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.base import Loop, check_key
from badag_jax._src.loop.gradients import StepGradients
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Position, Run, Scratch
from badag_jax._src.methods.moving import Change
from badag_jax._src.penalties.box import project
from badag_jax._src.status import Phase, Progress
from badag_jax._src.stopping.proposal import nudged
from badag_jax._src.stopping.verdict import Limits, could_end
from badag_jax._src.utils.numerics import ROUNDING, coarsest_eps, like, norm, pick, widened
from badag_jax._src.utils.pytrees import Parts


class BlockLoop(Loop):
    def take_steps(self, run: Run, scratch: Scratch, segment: Segment, begin: jax.Array, end: jax.Array) -> Any:
        first = Position(begin, scratch.point, scratch.cache)
        last = manual.while_loop(lambda at: at.now < end, self.step, first)
        return scratch._replace(point=last.point, cache=last.cache), last.now, False

    def step(self, at: Position) -> Position:
        schedule = self.setup.rule.at_step(at.point.schedule, at.now)
        problem = StepGradients(self, self.model, at.point.x, at.cache, at.now)
        point, change = core.step(self.setup, at.point._replace(schedule=schedule), problem, at.now)
        return Position(at.now + 1, point, self._cache_after(change, point.x, at.cache))

    def _cache_after(self, change: Change, x: Parts, cache: Any) -> Any:
        model = self.model
        moved = model.move(x, cache, change)
        if self.setup.method.extrapolate is None or not model.drifts:
            return moved
        due = change.extrapolated
        return model.rebuild_form.unless_idle(due, lambda: pick(due, model.cache_at(x), moved), lambda: moved)

    def cache_at(self, x: Parts) -> Any:
        return self.model.cache_at(x)

    def measure(self, run: Run, scratch: Scratch, segment: Segment) -> tuple[Scratch, Progress]:
        """Evaluates the answer, exactly wherever the run might end there, and renews the cache."""
        model = self.model
        point = scratch.point
        key = check_key(self.settings, segment.stop) if model.reads_key else no_key()
        progress = self.progress(point)
        x = progress.answer
        wanted = segment.checked
        stale = segment.checked & model.is_stale(segment.rebuild)

        keeps_gradient = bool(run.baseline.peaks) or model.may_be_random

        def numbers(value: Any, gradient: Parts) -> Any:
            found = self.evaluated(progress, value, gradient)
            return found.value, found.optimality, found.slope, found.gradient if keeps_gradient else None

        found: Any = (
            run.value,
            run.optimality,
            run.optimality,
            widened(list(map(jnp.zeros_like, x))) if keeps_gradient else None,
        )
        if model.drifts and model.tests_its_cache and x is point.x:
            last = found
            found = manual.cond(
                any_run(wanted & ~stale),
                lambda: (run.value, *numbers(0.0, model.gradient(x, scratch.cache, key))[1:]),
                lambda: last,
            )
            # The cache may have drifted, so only a fresh gradient can end a run.
            rough = progress._replace(optimality=found[1], slope=found[2])
            rough = rough._replace(at_rest=self.is_at_rest(run, segment, rough._replace(optimality=jnp.inf)))
            ends = could_end(rough, self.settings.tolerances, run.baseline, Limits(segment.due, now=segment.stop))
            stale |= wanted & (ends | ~jnp.isfinite(found[1]))
            wanted = stale | (wanted & (scratch.log is not None))
        elif model.drifts and x is point.x:
            # With no tolerance and no history, a test between two rebuilds only looks for a NaN, which the cache shows.
            value = self.with_penalty(model.cached_value(x, scratch.cache), x)
            stale &= segment.rebuild | self.settings.tolerances.any | jnp.isnan(value)
            wanted = stale | (wanted & (scratch.log is not None))
            found = value, *(jnp.full_like(number, jnp.nan) for number in found[1:3]), found[3]
            progress = progress._replace(reliable=wanted)

        def afresh(at: Parts) -> Any:
            cache, value, gradient = model.refresh(at, key)
            return cache, pick(wanted, numbers(value, gradient), found)

        # A pause in mid-segment, which is frequent when steps are long, must not cost an evaluation.
        if run.baseline.travel is None or model.costly:
            cache, found = manual.cond(any_run(wanted), lambda: afresh(x), lambda: (scratch.cache, found))
        else:
            # The first test evaluates a nudged x too. As two turns of one loop, they compile f once.
            starting = wanted & (run.status == Phase.STARTING)
            beside = project(nudged(x), self.setup.box)
            (cache, found), slope_beside = manual.fori_loop(
                2 - any_run(wanted).astype(np.int32) - any_run(starting).astype(np.int32),
                np.int32(2),
                lambda turn, last: (afresh(pick(turn == 0, beside, x)), last[0][1][2]),
                ((scratch.cache, found), found[2]),
            )
            progress = progress._replace(at_rest=starting & (slope_beside > 2 * found[2]))
        value, optimality, slope, gradient = found
        settled = self._has_stopped(run, x, segment.stop) if progress.settled is None else progress.settled
        progress = progress._replace(
            value=value, optimality=optimality, slope=slope, gradient=gradient, settled=settled
        )
        return scratch._replace(cache=model.renewed(scratch.cache, stale, point.x, cache, x is point.x)), progress

    def _has_stopped(self, run: Run, x: Parts, now: jax.Array) -> Any:
        """Whether x, at its pace since the last test, would change by less than `rtol` in a run as long again."""
        if run.baseline.peaks is None:
            # Without bounds or a penalty there is nothing to wait for.
            return True
        rtol = self.setup.rtol
        repeats = (now / jnp.maximum(now - run.steps, 1)).astype(run.optimality.dtype)
        allowed = jnp.maximum(rtol / repeats, ROUNDING * coarsest_eps(x))
        floor = rtol * norm(x)
        moves = zip(self.moves(run, x), map(jnp.abs, widened(x)), strict=True)
        return ~jnp.any(jnp.stack([jnp.any(move > like(allowed, a) * (a + like(floor, a))) for move, a in moves]))
