"""The loop of the full-gradient methods: `while running: state = step(state, evaluate(query(state)))`.

It holds f once. A test usually reads the gradient that the method has. Where it needs one of its own, as at the start
of a call, that is one more turn of the same loop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import core
from badag_jax._src.jax_tools.batching import any_run
from badag_jax._src.jax_tools.randomness import Stream, child, stream, wrap
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.base import Loop, step_key, times
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Run
from badag_jax._src.methods.full_gradient import evaluation_of, to_variables, to_vector, when
from badag_jax._src.state import State
from badag_jax._src.status import Phase, Progress
from badag_jax._src.stopping.baseline import Baseline
from badag_jax._src.stopping.verdict import Limits, could_end
from badag_jax._src.utils.numerics import default_float, pick, widened, with_rounding
from badag_jax._src.utils.pytrees import Parts

ValueAndGradient = tuple[jax.Array, Parts]


class _Turn(NamedTuple):
    now: jax.Array
    state: State
    evaluation: ValueAndGradient
    """The last evaluation is the test's, if that needed one."""
    asks_to_end: jax.Array
    stepping: jax.Array
    testing: jax.Array
    """The last two say what the next turn is for, and are the same in all runs of a `vmap`."""


class FullGradientLoop(Loop):
    def take_steps(self, run: Run, segment: Segment, begin: jax.Array, end: jax.Array) -> tuple[Run, jax.Array, Any]:
        ceiling = jnp.where(self._has_exact_values, with_rounding(run.first_value), jnp.inf)

        def turn_at(now: jax.Array, state: State, evaluation: ValueAndGradient, asks_to_end: Any) -> _Turn:
            stepping = (now < end) & ~any_run(asks_to_end)
            tested = segment.tested & ((now == segment.stop) | any_run(asks_to_end))
            testing = ~stepping & any_run(tested & self.test_needs_gradient(run.status, state))
            return _Turn(now, state, evaluation, asks_to_end, stepping, testing)

        def take(turn: _Turn) -> _Turn:
            now, state, stepping = turn.now, turn.state, any_run(turn.stepping)
            purpose = jnp.where(stepping, np.uint32(Stream.ORACLE), np.uint32(Stream.CHECKS))
            number = jnp.where(stepping, self.settings.method.query(state.memory, now).sample, now)
            x = pick(stepping, state.x, self.progress(state).answer)
            state, evaluation = self._step(
                now, state, x, wrap(child(stream(self.settings.key, purpose), number)), stepping, ceiling
            )
            asks = jnp.where(stepping, segment.tested & self.asks_to_end(run.baseline, state), turn.asks_to_end)
            after = turn_at(now + stepping, state, evaluation, asks)
            return after._replace(testing=after.testing & stepping)

        first = turn_at(begin, run.ahead, run.cache, jnp.zeros((), bool))
        with jax.named_scope("steps"):
            last = manual.while_loop(lambda turn: turn.stepping | turn.testing, take, first)
        return run._replace(ahead=last.state, cache=last.evaluation), last.now, last.asks_to_end

    def cache_at(self, x: Parts, key: jax.Array | None = None) -> ValueAndGradient:
        _, value, gradient = self.model.refresh(x, step_key(self.settings, 0) if key is None else key)
        return value.astype(default_float()), widened(gradient, x)

    def step(self, now: jax.Array, state: State, cache: Any) -> tuple[jax.Array, State, ValueAndGradient]:
        key = step_key(self.settings, self.settings.method.query(state.memory, now).sample)
        return now + 1, *self._step(now, state, state.x, key, True, np.inf)

    def _step(
        self, now: jax.Array, state: State, x: Parts, key: jax.Array, wanted: Any, ceiling: Any
    ) -> tuple[State, ValueAndGradient]:
        def noisy(gradient: Parts) -> Parts:
            return times(gradient, gradient, self.layout.deal(self.noise(self.layout.width, now), False))

        value, gradient = self.cache_at(x, key)
        if self.model.noisy:
            gradient = when(self.layout.form, wanted & (self.settings.noise > 0), noisy, gradient)
        exact = jnp.where(self._has_exact_values, value, 0)
        return core.update_all(self.setup, state, exact, gradient, wanted, ceiling), (value, gradient)

    @property
    def _has_exact_values(self) -> jax.Array:
        return self.model.has_values & (self.settings.noise == 0)

    def asks_to_end(self, baseline: Baseline, state: State) -> Any:
        """The gradient that the method holds is tested after every step, unless it is only an estimate."""
        progress = self.progress(state)
        if progress.estimated:
            return False
        held = self.evaluated(progress._replace(reliable=True), 0.0, progress.gradient or [])
        return could_end(held, self.settings.tolerances, baseline, Limits())

    def test_needs_gradient(self, status: jax.Array, state: State) -> Any:
        progress = self.progress(state)
        starting = status == Phase.STARTING
        if progress.estimated:
            # An estimate is of no use where the gradient itself can be had.
            return self.model.has_values | (~progress.reliable & starting)
        return ~progress.reliable | starting | (status == Phase.ROLLED_BACK) | (self.settings.noise > 0)

    def measure(self, run: Run, segment: Segment) -> tuple[Run, Progress]:
        state = run.ahead
        progress = self.progress(state)
        fresh = self.test_needs_gradient(run.status, state)
        held: Any = progress.value if self.model.has_values else jnp.nan, progress.gradient
        value, gradient = pick(fresh, run.cache, held)
        # One draw of an oracle is not enough for a method that will have an estimate from many.
        reliable = progress.reliable | (self.model.has_values or not progress.estimated)
        exact = jnp.where(self._has_exact_values, value, 0)
        at = evaluation_of(progress.answer, exact, gradient, self.setup.box, self.setup.rtol, self.layout.form)
        x = to_vector(state.x, state.x)
        begins = segment.tested & (run.status == Phase.STARTING) & (self.settings.noise == 0)
        x, memory = pick(begins, self.setup.method.restart(at, x, state.memory), (x, state.memory))
        state = state._replace(x=to_variables(x, state.x, self.setup.box), memory=memory)
        progress = self.progress(state)._replace(reliable=reliable)
        # `LBFGS` stays at an answer that it starts from. A method with random steps would leave it.
        at_rest = (run.status == Phase.STARTING) & progress.estimated
        return run._replace(ahead=state), self.evaluated(progress._replace(at_rest=at_rest), value, gradient)
