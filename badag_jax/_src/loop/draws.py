"""One draw of a random gradient can be small by chance, so a test that would end the run takes many more."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.jax_tools.randomness import child, wrap
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.base import Loop
from badag_jax._src.status import Progress, Stall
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


def first_draw(progress: Progress) -> Draws:
    return Draws(jnp.int32(0), progress.optimality, progress.slope, jnp.array(False))


def with_draw(loop: Loop, progress: Progress, draws: Draws, gradient: Parts) -> Draws:
    """Code that calls Python may be random or not. It is taken to be exact if a gradient that is not zero repeats."""
    x = progress.answer
    own = widened(progress.gradient or [], x)
    difference = norm([a - b for a, b in zip(widened(gradient, x), own, strict=True)])
    exact = (difference == 0) & (norm(own) > 0) & ~draws.disagree & (not loop.model.is_random)
    largest = jax.tree.map(jnp.fmax, draws[1:3], optimality_at(loop.layout, loop.settings, x, gradient))
    return Draws(jnp.where(exact, DRAWS, draws.count + 1), *largest, draws.disagree | (difference > NOISY * norm(own)))


def after_draws(progress: Progress, draws: Draws) -> Progress:
    """What one draw has shown of rounding does not hold for the next."""
    return progress._replace(
        optimality=draws.optimality,
        slope=draws.slope,
        stall=pick(draws.disagree & (progress.stall == Stall.FLOOR), Stall.NOISE, progress.stall),
        at_rest=progress.at_rest & ~draws.disagree,
    )


def wants_draw(progress: Progress, draws: Draws, succeeds: Callable[[Progress], jax.Array]) -> jax.Array:
    return (draws.count < DRAWS) & succeeds(after_draws(progress, draws))


def draw_key(key: jax.Array, draws: Draws) -> jax.Array:
    return child(jax.random.key_data(key), draws.count)


def all_draws(loop: Loop, progress: Progress, key: jax.Array, succeeds: Callable[[Progress], jax.Array]) -> Draws:
    def draw(draws: Draws) -> Draws:
        gradient = loop.model.refresh(progress.answer, wrap(draw_key(key, draws))).gradient
        return with_draw(loop, progress, draws, gradient)

    return manual.while_loop(lambda draws: wants_draw(progress, draws, succeeds), draw, first_draw(progress))
