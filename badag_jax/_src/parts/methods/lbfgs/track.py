"""Where a run stands between two gradients."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.parts.methods.lbfgs.pairs import Pairs
from badag_jax._src.parts.methods.lbfgs.search import Search
from badag_jax._src.parts.methods.vectors import Sides, as_row


class Role(enum.IntEnum):
    """What the next gradient is for."""

    START = 0
    TRIAL = 1
    """A point on the line that is being searched."""
    ECHO = 2
    """The base again, to see whether the gradient is noisy."""
    PROBE = 3
    """A point near the base, to see how much of the gradient rounding explains."""
    WIDE_PROBE = 4
    STALLED = 5
    AIM = 6
    """None: within this step, a new line is chosen."""
    TWIN_PROBE = 7
    """Right beside the first probe, to see whether the gradient is rough."""


class Course(NamedTuple):
    role: Any
    value: Any
    """f at the base, or 0 if there are no values."""
    steepness: Any
    """‖g‖ at the base, over the coordinates that are free."""
    reach: Any
    """The longest that a first trial may be, or 0 before the first."""
    pairs: Any
    """Those gathered since they were last dropped."""
    iterations: Any
    moved: Any
    """The largest share of its size by which the last iteration moved a coordinate."""
    calm: Any
    """Iterations in a row that hardly moved x."""
    level: Any
    """The steepness when `idle` was last 0."""
    idle: Any
    """Iterations since the steepness last halved."""
    stall: Any
    """A `Stall`."""


class Track(NamedTuple):
    course: Course
    search: Search
    base: jax.Array
    """The last point that was accepted."""
    gradient: jax.Array
    direction: jax.Array
    """Of the search. Between two probes, how much the first changed the gradient."""
    origin: jax.Array
    unit: jax.Array
    """Lengths are measured in these."""

    def now(self, **changes: Any) -> "Track":
        return self._replace(course=self.course._replace(**changes))

    def sizes(self, x: jax.Array) -> jax.Array:
        """What a move of each coordinate is compared with. The way come serves where the answer is zero."""
        return jnp.abs(x) + jnp.abs(x - self.origin)


class Sample(NamedTuple):
    """The point just evaluated, and what holds for the whole run."""

    x: jax.Array
    gradient: jax.Array
    value: jax.Array
    sides: Sides
    eps: float
    """That of the finest dtype in x."""
    own_eps: Any
    """That of each coordinate's dtype."""
    rtol: jax.Array


def stored(track: Track, pairs: Pairs) -> dict[str, jax.Array]:
    rows = {name: as_row(getattr(track, name), track.base.dtype) for name in ("course", "search")}
    return track._asdict() | rows | pairs._asdict()


def recalled(shared: dict[str, jax.Array]) -> tuple[Track, Pairs]:
    vectors = (shared[name] for name in Track._fields[2:])
    track = Track(Course(*shared["course"]), Search(*shared["search"]), *vectors)
    return track, Pairs(*(shared[name] for name in Pairs._fields))
