"""One draw of a random gradient can be small by chance, so a test that would end the run takes many more."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.jax_tools.randomness import child, wrap
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.base import Loop, check_key
from badag_jax._src.loop.plan import Segment
from badag_jax._src.status import Phase, Progress, Stall, Status
from badag_jax._src.stopping import verdict
from badag_jax._src.stopping.baseline import Baseline
from badag_jax._src.stopping.optimality import optimality_at
from badag_jax._src.utils.numerics import norm, pick, widened
from badag_jax._src.utils.pytrees import Parts

DRAWS = 200
"""If one sample in 300 has a gradient, batches of 8 miss it this often only once in 200 tests."""
NOISY = 0.1
"""Two draws disagree if they differ by this share of the gradient."""


class Draws(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    optimality: jax.Array
    slope: jax.Array
    """These two are the largest of all draws."""
    disagree: jax.Array


class Redrawing:
    """This makes the further draws of a test, whose first draw has shown `progress`."""

    def __init__(self, loop: Loop, segment: Segment, baseline: Baseline, progress: Progress) -> None:
        self._loop, self._segment, self._baseline, self._progress = loop, segment, baseline, progress
        self.first = Draws(jnp.int32(0), progress.optimality, progress.slope, jnp.array(False))

    def goes_on(self, draws: Draws) -> jax.Array:
        tolerances, segment = self._loop.settings.tolerances, self._segment
        status = verdict.status(self.conclusion(draws), tolerances, self._baseline, segment.limits)
        return segment.tested & (draws.count < DRAWS) & ((status == Status.CONVERGED) | (status == Phase.PROPOSED))

    def key(self, draws: Draws) -> jax.Array:
        return child(jax.random.key_data(check_key(self._loop.settings, self._segment.stop)), draws.count)

    def after(self, draws: Draws, gradient: Parts) -> Draws:
        """Code that calls Python may be random or not. It is taken to be exact if a nonzero gradient repeats."""
        loop, x = self._loop, self._progress.answer
        own = widened(self._progress.gradient or [], x)
        difference = norm([a - b for a, b in zip(widened(gradient, x), own, strict=True)])
        exact = (difference == 0) & (norm(own) > 0) & ~draws.disagree & (not loop.model.is_random)
        largest = jax.tree.map(jnp.fmax, draws[1:3], optimality_at(loop.layout, loop.settings, x, gradient))
        disagree = draws.disagree | (difference > NOISY * norm(own))
        return Draws._make((jnp.where(exact, DRAWS, draws.count + 1), *largest, disagree))

    def from_the_model(self) -> Draws:
        def draw(draws: Draws) -> Draws:
            return self.after(draws, self._loop.model.refresh(self._progress.answer, wrap(self.key(draws))).gradient)

        return manual.while_loop(self.goes_on, draw, self.first)

    def conclusion(self, draws: Draws) -> Progress:
        """What one draw has shown of rounding does not hold for the next."""
        progress = self._progress
        stall = pick(draws.disagree & (progress.stall == Stall.FLOOR), Stall.NOISE, progress.stall)
        at_rest = progress.at_rest & ~draws.disagree
        return progress._replace(optimality=draws.optimality, slope=draws.slope, stall=stall, at_rest=at_rest)
