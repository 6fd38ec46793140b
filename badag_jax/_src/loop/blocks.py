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
from badag_jax._src.loop.run import Run
from badag_jax._src.methods.moving import Change
from badag_jax._src.penalties.box import project
from badag_jax._src.state import State
from badag_jax._src.status import Phase, Progress
from badag_jax._src.stopping.proposal import nudged
from badag_jax._src.stopping.verdict import could_end
from badag_jax._src.utils.numerics import ROUNDING, coarsest_eps, like, norm, pick, widened
from badag_jax._src.utils.pytrees import Parts


class BlockLoop(Loop):
    def step(self, now: jax.Array, state: State, cache: Any) -> tuple[jax.Array, State, Any]:
        state, change = self._step(now, state, StepGradients(self, self.model, state.x, cache, now))
        return now + 1, state, self._cache_after(change, state.x, cache)

    def take_steps(self, run: Run, segment: Segment, begin: jax.Array, end: jax.Array) -> tuple[Run, jax.Array, Any]:
        """A cache may drift out of f's domain. So steps that end in a NaN are taken again, each with a new cache."""
        if not self.model.drifts:
            return super().take_steps(run, segment, begin, end)
        stepping = (run.status < 0) & (run.steps == segment.start)

        def stretch(carried: Any) -> Any:
            now, ahead, cache, careful = carried

            def renewed() -> tuple[State, Any]:
                state = pick(now == segment.start, run.state, ahead)
                return state, self.cache_at(state.x)

            ahead, cache = manual.cond(careful, renewed, lambda: (ahead, cache))
            stop = jnp.where(careful, now + 1, end)
            after, now, _ = Loop.take_steps(self, run._replace(ahead=ahead, cache=cache), segment, now, stop)
            again = ~careful & any_run(stepping & ~self.is_finite(after.ahead))
            return jnp.where(again, segment.start, now), after.ahead, after.cache, careful | again

        first = begin, run.ahead, run.cache, jnp.zeros((), bool)
        now, ahead, cache, _ = manual.while_loop(lambda carried: carried[0] < end, stretch, first)
        return run._replace(ahead=ahead, cache=cache), now, False

    def _step(self, now: jax.Array, state: State, problem: StepGradients) -> tuple[State, Change]:
        return core.step(
            self.setup, state._replace(schedule=self.setup.rule.at_step(state.schedule, now)), problem, now
        )

    def _cache_after(self, change: Change, x: Parts, cache: Any) -> Any:
        model = self.model
        moved = model.move(x, cache, change)
        if self.setup.method.extrapolate is None or not model.drifts:
            return moved
        due = change.extrapolated
        return model.rebuild_form.unless_idle(due, lambda: pick(due, model.cache_at(x), moved), lambda: moved)

    def measure(self, run: Run, segment: Segment) -> tuple[Run, Progress]:
        """Evaluates the answer, exactly wherever the run might end there, and renews the cache."""
        model, state = self.model, run.ahead
        key = check_key(self.settings, segment.stop) if model.reads_key else no_key()
        progress = self.progress(state)
        x = progress.answer
        stale = segment.tested & model.is_stale(segment.rebuild)
        keeps_gradient = bool(run.baseline.peaks) or model.may_be_random

        def numbers(value: Any, gradient: Parts) -> dict[str, Any]:
            found = self.evaluated(progress, value, gradient)
            return {name: getattr(found, name) for name in last}

        last: dict[str, Any] = {"value": run.value, "optimality": run.optimality, "slope": run.optimality}
        last |= {"gradient": widened(list(map(jnp.zeros_like, x)))} if keeps_gradient else {}
        found, drifts = last, model.drifts and x is state.x
        if drifts and model.tests_its_cache:
            cached = lambda: numbers(0.0, model.gradient(x, run.cache, key)) | {"value": run.value}  # noqa: E731
            found = manual.cond(any_run(segment.tested & ~stale), cached, lambda: last)
            # The cache may have drifted, so only a fresh gradient can end a run.
            at_rest = self.is_at_rest(run, segment, progress._replace(optimality=jnp.inf))
            rough = progress._replace(**found, at_rest=at_rest)
            ends = could_end(rough, self.settings.tolerances, run.baseline, segment.limits._replace(last=False))
            stale |= segment.tested & (ends | ~jnp.isfinite(rough.optimality))
        elif drifts:
            # With no tolerance and no history, a test between two rebuilds only looks for a NaN, which the cache shows.
            value = self.with_penalty(model.cached_value(x, run.cache), x)
            stale &= segment.rebuild | self.settings.tolerances.any | jnp.isnan(value)
            found = last | {"value": value, "optimality": jnp.nan * run.optimality, "slope": jnp.nan * run.optimality}
        wanted = stale if drifts and run.log is None and run.best is None else segment.tested
        if drifts and not model.tests_its_cache:
            progress = progress._replace(reliable=wanted)

        def afresh(at: Parts) -> Any:
            cache, value, gradient = model.refresh(at, key)
            return cache, pick(wanted, numbers(value, gradient), found)

        # A pause in mid-segment, which is frequent when steps are long, must not cost an evaluation.
        if run.baseline.travel is None or model.costly:
            cache, found = manual.cond(any_run(wanted), lambda: afresh(x), lambda: (run.cache, found))
        else:
            # The first test evaluates a nudged x too. As two turns of one loop, they compile f once.
            starting = wanted & (run.status == Phase.STARTING)
            beside = project(nudged(x), self.setup.box)
            (cache, found), slope_beside = manual.fori_loop(
                2 - any_run(wanted).astype(np.int32) - any_run(starting).astype(np.int32),
                np.int32(2),
                lambda turn, before: (afresh(pick(turn == 0, beside, x)), before[0][1]["slope"]),
                ((run.cache, found), found["slope"]),
            )
            progress = progress._replace(at_rest=starting & (slope_beside > 2 * found["slope"]))
        run = run._replace(cache=model.renewed(run.cache, stale, state.x, cache, x is state.x))
        return run, progress._replace(**found, settled=self._is_settled(run, progress, segment.stop))

    def _is_settled(self, run: Run, progress: Progress, now: jax.Array) -> Any:
        """Tells whether x, at its pace since the last test, would change by less than `rtol` in a run as long again."""
        if progress.settled is not None:
            return progress.settled
        if run.baseline.peaks is None:
            # Without bounds or a penalty there is nothing to wait for.
            return True
        x, rtol = progress.answer, self.setup.rtol

        def has_settled() -> jax.Array:
            repeats = (now / jnp.maximum(now - run.steps, 1)).astype(run.optimality.dtype)
            allowed = jnp.maximum(rtol / repeats, ROUNDING * coarsest_eps(x))
            floor = rtol * norm(x)
            moves = zip(self.moves(run, x), map(jnp.abs, widened(x)), strict=True)
            return ~jnp.any(jnp.stack([jnp.any(move > like(allowed, a) * (a + like(floor, a))) for move, a in moves]))

        return self.layout.form.unless_idle(rtol > 0, has_settled, lambda: jnp.array(False), like=run)
