"""Where a run stands between two gradients."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.parts.methods.stochastic.metric import Metric
from badag_jax._src.parts.methods.vectors import Sides, as_row


class Role(enum.IntEnum):
    """What the next gradient is for. Only `FIRST` and `STEP` take a new sample."""

    FIRST = 0
    BASELINE = 1
    """Beside the start, to see how much the gradient changes there by noise alone."""
    SCALE = 2
    """Ever further from the start, to find the first rate."""
    STEP = 3
    RETRY = 4
    """At the last point, to see whether the sample or the place is to blame for a surge."""
    PROBE = 5
    """Near the last point, to learn the curvature."""


class Course(NamedTuple):
    role: Any
    rate: Any
    """Until the first step: the one being tried."""
    tries: Any
    age: Any
    """The rate falls with it."""
    span: Any
    """About how many iterates the average is of."""
    level: Any
    """The running RMS of ‖Qᵀg‖."""
    floor: Any
    """The share of that which remains in the difference of two gradients with one sample."""
    surge: Any
    """‖Qᵀg‖ of the gradient that is being retried, or -1 if it was not finite."""
    reach: Any
    """The way come so far, or the length of the first step. It does not depend on where the origin is."""
    probes: Any
    suspect: Any
    """1 if the last audit found the average far worse than the iterates."""
    misses: Any
    """Samples in a row that were not finite."""
    skipped: Any
    moved: Any
    """The largest share of its size by which a coordinate of the average moved between the last two marks."""
    next_mark: Any


class Track(NamedTuple):
    course: Course
    sample: jax.Array
    x: jax.Array
    last: jax.Array
    """The iterate before x."""
    gradient: jax.Array
    """The one drawn there."""
    way: jax.Array
    """What rounding has left out of `average`. States of 0.3.0 hold a step here, so it is clipped on reading."""
    probe: jax.Array
    """u."""
    mean: jax.Array
    """Of the recent gradients."""
    origin: jax.Array
    average: jax.Array
    marked: jax.Array
    """The average at the last mark."""
    slope: jax.Array
    """The average of the gradients, with the same weights."""
    spread: jax.Array
    """Their RMS."""
    scatter: jax.Array
    """That of QQᵀg, which is how far one draw puts the minimiser from x."""
    factor: jax.Array
    """Q."""

    def now(self, **changes: Any) -> "Track":
        return self._replace(course=self.course._replace(**changes))

    def sizes(self, rtol: Any) -> jax.Array:
        """What an error in each coordinate of the average is compared with."""
        own = jnp.abs(self.average) + jnp.abs(self.average - self.origin)
        return jnp.maximum(own + jnp.sqrt(rtol) * jnp.max(own), jnp.finfo(own.dtype).tiny)


class Draw(NamedTuple):
    """The gradient just taken, and what holds for the whole run."""

    x: jax.Array
    gradient: jax.Array
    sides: Sides
    metric: Metric
    eps: float
    rtol: jax.Array

    def free(self, track: Track) -> jax.Array:
        """A coordinate on a bound is held while the mean gradient pushes outwards."""
        return self.sides.allow(track.x, -track.mean)


def stored(track: Track) -> dict[str, jax.Array]:
    return track._asdict() | {"course": as_row(track.course, track.x.dtype)}


def recalled(shared: dict[str, Any]) -> Track:
    return Track(**shared)._replace(course=Course(*shared["course"]))
