"""Where a run is in its iteration, and what it has learnt of the noise and of rounding."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

ECHO_EVERY, ECHO_WHEN_EXACT = 8, 128  # iterations
NOISY = 0.9  # the difference between two gradients at one point, over their mean
IDLE = 12  # iterations

BROKEN, OVERSHOT = 1, 2
"""A gradient was not finite or like a wall, or the leap went far up the other side of a valley."""


class Role(enum.IntEnum):
    """What the next gradient is for."""

    VISIT = 0
    """A step."""
    TEST = 1
    """Judging the step that this block has just taken."""
    ECHO = 2
    """Comparing with the one just taken at the same point."""


class Course(NamedTuple):
    """What the run remembers besides its coordinates and its blocks."""

    position: Any
    """In the iteration's visits 0, …, d - 1, d - 1, …, 0. It is 2d when the iteration is over."""
    role: Any
    abandoned: Any
    """Why this iteration is given up, if it is."""
    unconfirmed: Any
    """1 from a leap until the first finite gradient after it."""
    streak: Any
    """Iterations since the momentum was last dropped."""
    descent: Any
    """How steeply the last iteration went down, times the length of its way."""
    reach: Any
    """The most that it could have, for the size of its gradients."""
    climb: Any
    """How steeply that way goes up at the end of the leap, in the same measure."""
    echo_in: Any
    echo_block: Any
    doubt: Any
    """Rises with each echo that is mostly noise, and falls with any other."""
    noisy: Any
    """Iterations that were spent in such noise."""
    idle: Any
    """Iterations that got nowhere, at the resolution of the numbers."""
    level: Any
    """The size of the gradient when `idle` was last 0."""


def after_echo(course: Course, difference: jax.Array, mean: jax.Array, count: int) -> Course:
    doubt = jnp.clip(course.doubt + jnp.where((difference > NOISY * mean) & (mean > 0), 1, -1), 0, 4)
    calm = jnp.where(difference == 0, ECHO_WHEN_EXACT, ECHO_EVERY)
    wait = jnp.where(doubt >= 2, 4, jnp.where(doubt > 0, 1, calm))
    return course._replace(doubt=doubt, echo_in=wait, echo_block=(course.echo_block + 1) % count)


def count_idle(course: Course, tiny: jax.Array, aimless: jax.Array, level: jax.Array) -> Course:
    """Slow progress keeps its direction. At the limit of the arithmetic, x stands still or turns back and forth."""
    idle = jnp.where(tiny & (level >= course.level / 2), course.idle + aimless, 0)
    return course._replace(idle=idle, level=jnp.where(idle == 0, level, course.level))
