"""What `segments.py` needs of a loop, and what the two loops share."""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.jax_tools.randomness import Stream, child, noise_factors, stream, wrap
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Run
from badag_jax._src.problems.model import Model
from badag_jax._src.state import Settings, State, progress_of
from badag_jax._src.status import Progress
from badag_jax._src.stopping import proposal
from badag_jax._src.stopping.baseline import Baseline
from badag_jax._src.stopping.optimality import optimality_at
from badag_jax._src.utils.numerics import all_finite, default_float, like, widened
from badag_jax._src.utils.pytrees import Parts


def step_key(settings: Settings, sample: Any) -> jax.Array:
    """Returns the key that an oracle gets for this sample."""
    return wrap(child(stream(settings.key, Stream.ORACLE), sample))


def check_key(settings: Settings, now: Any) -> jax.Array:
    return wrap(child(stream(settings.key, Stream.CHECKS), now))


class Loop:
    """A loop takes the steps of one kind of method on one problem."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model = model
        self.settings = settings
        self.layout = model.layout
        self.setup = settings.setup(model.layout)._replace(args=model.args)

    def cache_at(self, x: Parts) -> Any:
        """Returns what the loop keeps besides the state."""
        return self.model.cache_at(x)

    def step(self, now: jax.Array, state: State, cache: Any) -> tuple[jax.Array, State, Any]:
        """Takes step number `now`, and returns the arguments of the next."""
        raise NotImplementedError

    def take_steps(self, run: Run, segment: Segment, begin: jax.Array, end: jax.Array) -> tuple[Run, jax.Array, Any]:
        """Steps from `begin` to `end`, and also returns the step reached and whether this run asks to end there."""
        first = begin, run.ahead, run.cache
        with jax.named_scope("steps"):
            now, ahead, cache = manual.while_loop(lambda at: at[0] < end, lambda at: self.step(*at), first)
        return run._replace(ahead=ahead, cache=cache), now, False

    def measure(self, run: Run, segment: Segment) -> tuple[Run, Progress]:
        """Finds the progress at the end of a segment, for its test."""
        raise NotImplementedError

    def is_finite(self, state: State) -> jax.Array:
        return all_finite((state.x, state.memory if self.settings.method.finite_memory else None))

    def asks_to_end(self, baseline: Baseline, state: State) -> Any:
        """Tells whether a test is to be made before it is due."""
        return False

    def test_needs_gradient(self, status: jax.Array, state: State) -> Any:
        return True

    def moves(self, run: Run, x: Parts) -> Parts:
        """Returns how far each coordinate of the answer x has moved since the last test."""
        return [jnp.abs(a - b) for a, b in zip(widened(x), self.progress(run.state).answer, strict=True)]

    def is_at_rest(self, run: Run, segment: Segment, progress: Progress) -> Any:
        """Tells whether the steps since the last test have neither moved x nor lowered the optimality."""
        if run.baseline.travel is None or self.settings.method.takes_newton_steps:
            return False
        x = progress.answer
        cycles = ((segment.stop - run.steps) // self.settings.partition.count).astype(run.optimality.dtype)
        resting = proposal.is_at_rest(x, self.moves(run, x), run.baseline.travel, cycles, self.setup.rtol)
        return resting & (segment.stop > run.steps) & (segment.last | ~(progress.optimality < 0.99 * run.optimality))

    def progress(self, state: State) -> Progress:
        return progress_of(self.settings, state.x, state.memory, state.average, self.setup.box, self.layout)

    def evaluated(self, progress: Progress, value: Any, gradient: Parts) -> Progress:
        """Returns `progress`, given the value and the gradient at its answer."""
        x = progress.answer
        # Outside a function's domain the gradient can be finite, as for log at a negative x. The value tells.
        undefined = jnp.isnan(value) & self.model.has_values
        optimality, slope = (
            jnp.where(undefined, jnp.nan, a) for a in optimality_at(self.layout, self.settings, x, gradient)
        )
        value = self.with_penalty(value, x)
        return progress._replace(value=value, gradient=widened(gradient, x), optimality=optimality, slope=slope)

    def with_penalty(self, value: Any, x: Parts) -> jax.Array:
        penalties = self.setup.penalties
        return jnp.asarray(value if penalties is None else value + penalties.value(x), default_float())

    def logged_value(self, state: State, progress: Progress) -> jax.Array:
        """Returns the value that goes into the history."""
        return progress.value

    def noise(self, count: int, now: jax.Array, purpose: Stream = Stream.GRADIENT_NOISE) -> jax.Array:
        return noise_factors(self.layout.form, count, self.settings.noise, stream(self.settings.key, purpose), now)


def times(gradient: Parts, x: Parts, factors: Parts) -> Parts:
    return [part * like(factor, part) for part, factor in zip(widened(gradient, x), factors, strict=True)]
