"""What `segments.py` needs of a loop, and what the two loops share."""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.jax_tools.randomness import Stream, child, noise_factors, stream, wrap
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Position, Run, Scratch
from badag_jax._src.problems.model import Model
from badag_jax._src.state import Point, Settings, progress_of
from badag_jax._src.status import Progress
from badag_jax._src.stopping import proposal
from badag_jax._src.stopping.baseline import Baseline
from badag_jax._src.stopping.optimality import optimality_at
from badag_jax._src.utils.numerics import default_float, like, widened
from badag_jax._src.utils.pytrees import Parts


def step_key(settings: Settings, sample: Any) -> jax.Array:
    """For an oracle."""
    return wrap(child(stream(settings.key, Stream.ORACLE), sample))


def check_key(settings: Settings, now: Any) -> jax.Array:
    return wrap(child(stream(settings.key, Stream.CHECKS), now))


class Loop:
    """The steps of one kind of method on one problem."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model = model
        self.settings = settings
        self.layout = model.layout
        self.setup = settings.setup(model.layout)

    def cache_at(self, x: Parts) -> Any:
        """What the loop keeps besides the point."""
        raise NotImplementedError

    def step(self, at: Position) -> Position:
        raise NotImplementedError

    def take_steps(self, run: Run, scratch: Scratch, segment: Segment, begin: jax.Array, end: jax.Array) -> Any:
        """Step from `begin` to `end`. Returns the scratch, the step reached, and whether this run asks to end there."""
        raise NotImplementedError

    def measure(self, run: Run, scratch: Scratch, segment: Segment) -> tuple[Scratch, Progress]:
        """The progress at the end of a segment, for its test."""
        raise NotImplementedError

    def asks_to_end(self, baseline: Baseline, point: Point) -> Any:
        """Whether a test is to be made before it is due."""
        return False

    def check_needs_gradient(self, status: jax.Array, point: Point) -> Any:
        return True

    def moves(self, run: Run, x: Parts) -> Parts:
        """Returns how far each coordinate of the answer x has moved since the last test."""
        return [jnp.abs(a - b) for a, b in zip(widened(x), self.progress(run.point).answer, strict=True)]

    def is_at_rest(self, run: Run, segment: Segment, progress: Progress) -> Any:
        """Whether the steps since the last test have neither moved x nor lowered the optimality."""
        if run.baseline.travel is None or self.settings.method.takes_newton_steps:
            return False
        x = progress.answer
        cycles = ((segment.stop - run.steps) // self.settings.partition.count).astype(run.optimality.dtype)
        resting = proposal.is_at_rest(x, self.moves(run, x), run.baseline.travel, cycles, self.setup.rtol)
        return resting & (segment.stop > run.steps) & (segment.last | ~(progress.optimality < 0.99 * run.optimality))

    def progress(self, point: Point) -> Progress:
        return progress_of(self.settings, point.x, point.memory, point.average, self.setup.box, self.layout)

    def evaluated(self, progress: Progress, value: Any, gradient: Parts) -> Progress:
        """`progress`, given the value and the gradient at its answer."""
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

    def logged_value(self, point: Point, progress: Progress) -> jax.Array:
        """For the history."""
        return progress.value

    def noise(self, count: int, now: jax.Array, purpose: Stream = Stream.GRADIENT_NOISE) -> jax.Array:
        return noise_factors(self.layout.form, count, self.settings.noise, stream(self.settings.key, purpose), now)


def times(gradient: Parts, x: Parts, factors: Parts) -> Parts:
    return [part * like(factor, part) for part, factor in zip(widened(gradient, x), factors, strict=True)]
