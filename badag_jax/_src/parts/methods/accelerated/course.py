"""Where a run is in its iteration, and what it has learnt of the noise and of rounding."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

ECHO_EVERY, ECHO_WHEN_EXACT = 8, 128  # iterations
NOISY = 0.9  # the difference between two gradients at one point, over their mean
IDLE = 12  # iterations

CALM = 3  # restarts of the momentum


class Leap(enum.IntEnum):
    """Why an iteration ends."""

    NONE = 0
    ONWARD = 1
    OVERSHOT = 2
    """The last leap went far up the other side of a valley: back to z."""
    BROKEN = 3
    """A gradient was not finite: back to z, with shorter steps."""
    WALL = 4
    """The first after the leap was not, or was like a wall: back to the z before, with shorter steps."""


class Role(enum.IntEnum):
    """What the next gradient is for."""

    VISIT = 0
    """A step."""
    TEST = 1
    """Judging the step that this block has just taken."""
    ECHO = 2
    """Comparing with the one just taken at the same point."""
    ARRIVAL = 3
    """The first visit after a leap. Until it has had a finite gradient, z itself is in doubt."""


class Course(NamedTuple):
    """What the run remembers besides its coordinates and its blocks. Stored states fix the number of these."""

    position: Any
    """In the iteration's visits 0, …, d - 1, d - 1, …, 0."""
    role: Any
    extent: Any
    """The largest ‖z‖ so far, which is what a move is compared with where the answer is zero."""
    calm: Any
    """Restarts of the momentum since x last moved by much, or had a gradient that said it should."""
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
    """Iterations that were spent in such noise. It does not vanish, so the rates fall as 1 / this."""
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
