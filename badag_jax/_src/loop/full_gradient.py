"""The loop of the full-gradient methods: `while running: state = step(state, evaluate(query(state)))`.

It holds f once. A test usually reads the gradient that the method has. Where it needs one of its own, as at the start
of a call, that is one more turn of the same loop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.jax_tools.batching import any_run
from badag_jax._src.jax_tools.randomness import Stream, child, stream, wrap
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.base import Loop, step_key, times
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Position, Run, Scratch
from badag_jax._src.methods.full_gradient import Evaluation, evaluation_of, to_variables, to_vector, when
from badag_jax._src.state import Point
from badag_jax._src.status import Phase, Progress
from badag_jax._src.stopping.baseline import Baseline
from badag_jax._src.stopping.verdict import Limits, could_end
from badag_jax._src.utils.numerics import default_float, pick, widened, with_rounding
from badag_jax._src.utils.pytrees import Parts

ValueAndGradient = tuple[jax.Array, Parts]


class _State(NamedTuple):
    now: jax.Array
    point: Point
    evaluation: ValueAndGradient
    """The last, which is the test's if it needed one."""
    asks_to_end: jax.Array
    stepping: jax.Array
    """Whether the next turn is a step. This and the next are the same in all runs of a `vmap`."""
    testing: jax.Array


class FullGradientLoop(Loop):
    def take_steps(self, run: Run, scratch: Scratch, segment: Segment, begin: jax.Array, end: jax.Array) -> Any:
        ceiling = jnp.where(self._has_exact_values, with_rounding(run.first_value), jnp.inf)

        def at(now: jax.Array, point: Point, evaluation: ValueAndGradient, asks_to_end: Any) -> _State:
            stepping = (now < end) & ~any_run(asks_to_end)
            tested = segment.checked & ((now == segment.stop) | any_run(asks_to_end))
            testing = ~stepping & any_run(tested & self.check_needs_gradient(run.status, point))
            return _State(now, point, evaluation, asks_to_end, stepping, testing)

        def query(state: _State) -> tuple[Parts, jax.Array]:
            purpose = jnp.where(state.stepping, np.uint32(Stream.ORACLE), np.uint32(Stream.CHECKS))
            number = jnp.where(state.stepping, self._sample(state.point, state.now), state.now)
            x = pick(state.stepping, state.point.x, self.progress(state.point).answer)
            return x, wrap(child(stream(self.settings.key, purpose), number))

        def step(state: _State, evaluation: ValueAndGradient) -> _State:
            stepping = any_run(state.stepping)
            evaluation = self._with_noise(evaluation, state.now, stepping)
            point = self._step(state.point, *evaluation, stepping, ceiling)
            asks = jnp.where(stepping, segment.checked & self.asks_to_end(run.baseline, point), state.asks_to_end)
            after = at(state.now + stepping, point, evaluation, asks)
            return after._replace(testing=after.testing & stepping)

        first = at(begin, scratch.point, scratch.cache, jnp.zeros((), bool))
        last = manual.while_loop(
            lambda state: state.stepping | state.testing,
            lambda state: step(state, self.evaluate(*query(state))),
            first,
        )
        return scratch._replace(point=last.point, cache=last.evaluation), last.now, last.asks_to_end

    def _sample(self, point: Point, now: jax.Array) -> jax.Array:
        return self.settings.method.query(point.memory, now).sample

    def evaluate(self, x: Parts, key: jax.Array) -> ValueAndGradient:
        _, value, gradient = self.model.refresh(x, key)
        return value.astype(default_float()), widened(gradient, x)

    def cache_at(self, x: Parts) -> ValueAndGradient:
        return self.evaluate(x, step_key(self.settings, 0))

    def step(self, at: Position) -> Position:
        evaluation = self.evaluate(at.point.x, step_key(self.settings, self._sample(at.point, at.now)))
        point = self._step(at.point, *self._with_noise(evaluation, at.now, True), True)
        return Position(at.now + 1, point, evaluation)

    def _with_noise(self, evaluation: ValueAndGradient, now: jax.Array, wanted: Any) -> ValueAndGradient:
        if not self.model.noisy:
            return evaluation

        def noisy(gradient: Parts) -> Parts:
            return times(gradient, gradient, self.layout.deal(self.noise(self.layout.width, now), False))

        return evaluation[0], when(self.layout.form, wanted & (self.settings.noise > 0), noisy, evaluation[1])

    def _step(self, point: Point, value: jax.Array, gradient: Parts, wanted: Any, ceiling: Any = np.inf) -> Point:
        method: Any = self.settings.method
        at = self.evaluation(point.x, value, gradient)._replace(for_step=wanted, ceiling=ceiling)
        x, memory = method.step(at, point.memory)
        return point._replace(x=pick(wanted, to_variables(x, point.x, self.setup.box), point.x), memory=memory)

    @property
    def _has_exact_values(self) -> jax.Array:
        return self.model.has_values & (self.settings.noise == 0)

    def evaluation(self, x: Parts, value: jax.Array, gradient: Parts) -> Evaluation:
        value = jnp.where(self._has_exact_values, value, 0)
        return evaluation_of(x, value, gradient, self.setup.box, self.settings.tolerances.rtol, self.layout.form)

    def asks_to_end(self, baseline: Baseline, point: Point) -> Any:
        """The gradient that the method holds is tested after every step, unless it is only an estimate."""
        progress = self.progress(point)
        if progress.estimated:
            return False
        held = self.evaluated(progress._replace(reliable=True), 0.0, progress.gradient or [])
        return could_end(held, self.settings.tolerances, baseline, Limits())

    def check_needs_gradient(self, status: jax.Array, point: Point) -> Any:
        progress = self.progress(point)
        starting = status == Phase.STARTING
        if progress.estimated:
            # An estimate is of no use where the gradient itself can be had.
            return self.model.has_values | (~progress.reliable & starting)
        return ~progress.reliable | starting | (status == Phase.ROLLED_BACK) | (self.settings.noise > 0)

    def measure(self, run: Run, scratch: Scratch, segment: Segment) -> tuple[Scratch, Progress]:
        point = scratch.point
        progress = self.progress(scratch.point)
        fresh = self.check_needs_gradient(run.status, point)
        held: Any = progress.value if self.model.has_values else jnp.nan, progress.gradient
        value, gradient = pick(fresh, scratch.cache, held)
        # One draw of an oracle is not enough for a method that will have an estimate from many.
        reliable = progress.reliable | (self.model.has_values or not progress.estimated)
        method: Any = self.settings.method
        at = self.evaluation(progress.answer, value, gradient)
        x = to_vector(point.x, point.x)
        begins = segment.checked & (run.status == Phase.STARTING) & (self.settings.noise == 0)
        x, memory = pick(begins, method.restart(at, x, point.memory), (x, point.memory))
        point = point._replace(x=to_variables(x, point.x, self.setup.box), memory=memory)
        progress = self.progress(point)._replace(reliable=reliable)
        # `LBFGS` stays at an answer that it starts from. A method with random steps would leave it.
        at_rest = (run.status == Phase.STARTING) & progress.estimated
        return scratch._replace(point=point), self.evaluated(progress._replace(at_rest=at_rest), value, gradient)
