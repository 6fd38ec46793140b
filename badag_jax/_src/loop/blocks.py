"""The loop of the block methods: steps on one block each, and now and then a test with a gradient of its own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.layouts import Leaves
from badag_jax._src.blocks.views import View
from badag_jax._src.core import choose_block
from badag_jax._src.jax_tools.batching import any_run
from badag_jax._src.jax_tools.randomness import Stream
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.base import Loop, check_key, step_key, times
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Point, Run, Scratch
from badag_jax._src.methods.averaging import add_to_average
from badag_jax._src.methods.base import Memory
from badag_jax._src.methods.block import BlockMethod, Move, block_views, extrapolated, step_block
from badag_jax._src.status import Progress
from badag_jax._src.stopping.verdict import could_end
from badag_jax._src.utils.numerics import ROUNDING, coarsest_eps, like, norm, pick, wide, widened
from badag_jax._src.utils.pytrees import Parts


class BlockLoop(Loop):
    def take_steps(self, run: Run, scratch: Scratch, segment: Segment, begin: jax.Array, end: jax.Array) -> Any:
        def take_step(carry: Any) -> Any:
            return carry[0] + 1, *self.step(*carry)

        now, point, cache = manual.while_loop(lambda carry: carry[0] < end, take_step, (begin, *scratch[:2]))
        return scratch._replace(point=point, cache=cache), now, False

    def step(self, now: jax.Array, point: Point, cache: Any) -> tuple[Point, Any]:
        settings, layout, model, box, penalties = self.settings, self.layout, self.model, self.box, self.penalties
        method, rule, rtol, x = settings.method, settings.rule, settings.tolerances.rtol, point.x
        assert isinstance(method, BlockMethod)
        # The cursor comes from the counter that all runs share, so a cyclic block is the same for all of them.
        schedule = point.schedule._replace(cursor=now % np.int32(settings.partition.count))
        # Drawn here and not in each block's branch, where the generator would be compiled once per block.
        key, factors = (
            step_key(settings, now),
            self.noise(settings.partition.size if rule.greedy else layout.width, now),
        )

        def full_gradient() -> Parts:
            return times(model.gradient(x, cache, key), x, layout.deal(factors, rule.greedy))

        known = full_gradient() if rule.greedy else None
        block, schedule = choose_block(rule, schedule, layout, x, known, box, penalties)
        block = block if method.takes_rule else method.query(point.memory, now).block
        per_run = rule.per_run or not method.takes_rule
        if known is None and isinstance(layout, Leaves):
            known = layout.only_block(block, per_run, full_gradient)

        def gradient(view: View) -> Parts:
            return view.take(known) if known else times(model.block_gradient(x, cache, view, key), x, [factors])

        views, line = block_views(layout, block, per_run, x, box, penalties), self._line(now, x, cache)
        move, change = step_block(method, layout, views, x, point.memory, box, penalties, gradient, line, rtol)
        x, memory, cache = self._extrapolated(method, move, model.move(move.x, cache, views[-1], change))
        average, error = point.average, point.average_error
        if average and error:
            average, error = add_to_average(average, error, method.progress(x, memory, rtol).answer, now)
        return Point(x, memory, schedule, point.values + move.values, average, error), cache

    def _line(self, now: jax.Array, x: Parts, cache: Any) -> Callable[..., Any] | None:
        def line(view: View, direction: Parts, draws: int) -> Callable[[Any, Any], jax.Array]:
            exact, factors = self.model.line(x, cache, view, direction), self.noise(draws, now, Stream.VALUE_NOISE)

            def noisy(length: Any, draw: Any) -> jax.Array:
                value = exact(length)
                value = value.astype(wide(value.dtype))
                return value * like(factors[draw], value)

            return noisy

        return line if self.model.has_values else None

    def _extrapolated(self, method: BlockMethod, move: Move, cache: Any) -> tuple[Parts, Memory, Any]:
        model, due, unchanged = self.model, move.extrapolation != 0, (move.x, move.memory, cache)

        def extrapolate() -> tuple[Parts, Memory, Any]:
            x, memory = extrapolated(method, move, self.box, self.penalties, self.settings.tolerances.rtol)
            return x, memory, cache if model.anchored else pick(due, model.cache_at(x), cache)

        return (
            unchanged
            if method.extrapolate is None
            else model.rebuild_form.unless_idle(due, extrapolate, lambda: unchanged)
        )

    def cache_at(self, x: Parts) -> Any:
        return self.model.cache_at(x)

    def measure(self, run: Run, scratch: Scratch, segment: Segment) -> tuple[Scratch, Progress]:
        """Evaluates the answer, exactly wherever the run might end there, and renews the cache."""
        model, point, key = self.model, scratch.point, check_key(self.settings, segment.stop)
        progress = self.progress(point)
        x, wanted, stale = progress.answer, segment.checked, segment.checked & model.is_stale(segment.rebuild)

        def numbers(value: Any, gradient: Parts) -> Any:
            found = self.evaluated(progress, value, gradient)
            return found.value, found.optimality, found.slope, run.baseline.peaks and found.gradient

        found: Any = (
            run.value,
            run.optimality,
            run.optimality,
            run.baseline.peaks and widened(list(map(jnp.zeros_like, x))),
        )
        if model.drifts and x is point.x:
            last = found
            found = manual.cond(
                any_run(wanted & ~stale),
                lambda: (run.value, *numbers(0.0, model.gradient(x, scratch.cache, key))[1:]),
                lambda: last,
            )
            # The cache may have drifted, so only a fresh gradient can end a run.
            rough = progress._replace(optimality=found[1], slope=found[2])
            stale |= wanted & (
                (segment.due & could_end(rough, self.settings.tolerances, run.baseline)) | ~jnp.isfinite(found[1])
            )
            wanted = stale | (wanted & (scratch.log is not None))

        def afresh() -> Any:
            cache, value, gradient = model.refresh(x, key)
            return cache, pick(wanted, numbers(value, gradient), found)

        # A pause in mid-segment, which is frequent when steps are long, must not cost an evaluation.
        cache, (value, optimality, slope, gradient) = manual.cond(
            any_run(wanted), afresh, lambda: (scratch.cache, found)
        )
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
        rtol, before = self.settings.tolerances.rtol, self.progress(run.point).answer
        repeats = (now / jnp.maximum(now - run.steps, 1)).astype(run.optimality.dtype)
        allowed, floor = jnp.maximum(rtol / repeats, ROUNDING * coarsest_eps(x)), rtol * norm(x)
        moves = [(jnp.abs(a - b), jnp.abs(a)) for a, b in zip(widened(x), before, strict=True)]
        return ~jnp.any(jnp.stack([jnp.any(move > like(allowed, a) * (a + like(floor, a))) for move, a in moves]))
