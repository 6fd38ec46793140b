"""Whether a gradient is as small as the last digits of x allow, which depends on no unit.

Probes move each coordinate by a small share of its size. What that changes in a coordinate's slope is its *response*.
A slope within its response is *resolved*: a few last digits of x would cancel it. Nothing is compared with the run's
earlier gradients, since a far start or an overshoot makes any slope look small beside those.

A coordinate whose answer is zero, or is lost in the rounding of f, has no size to take a share of. A last probe
settles those.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.utils.numerics import ROUNDING, norm

THERE, BACK, ACROSS, LAST = range(4)
"""The probes. `BACK` is opposite to `THERE`. `ACROSS` has other signs, in case those have cancelled."""

SLACK = 30
"""How far one coordinate's slope may exceed its response, which is a random sum and so can be small by chance."""
VANISHED = 1e-5
"""A coordinate may be on its way to zero if it is below this share of the largest that it has been."""


def probe_length(eps: Any) -> Any:
    """As a share of each coordinate's size. 16 bits have no digits to spare, and float64 needs only seven."""
    return np.where(eps > 1e-6, eps, np.maximum(ROUNDING * eps, 1e-7))


class Floor(NamedTuple):
    """What the probes have shown so far."""

    response: jax.Array
    """After the first probe it still has its signs."""
    smooth: jax.Array
    """The norm of the part of it that is linear in the move. A jump across a kink is not."""
    resolved: Any = False
    """Whether each coordinate is, to within the slack."""
    reached: Any = False
    """Whether the whole gradient is also within the whole response."""
    flat: Any = False
    """Whether f does not depend on some coordinate here."""


class FloorTest(NamedTuple):
    """At one point. All arrays are vectors with an entry for each real coordinate."""

    x: jax.Array
    descent: jax.Array
    """−g, less what bounds and penalties hold back."""
    idle: jax.Array
    """Whether g itself is zero."""
    value: jax.Array
    eps: Any
    reach: jax.Array
    """The largest |x| so far."""
    step: jax.Array
    """Each test has its own signs, so that bad luck does not repeat."""

    def begin(self) -> Floor:
        no = jnp.zeros((), bool)
        return Floor(jnp.zeros_like(self.x), jnp.zeros((), self.x.dtype), no, no, no)

    def point(self, floor: Floor, probe: jax.Array) -> jax.Array:
        x = self.x
        places = jnp.arange(len(x), dtype=np.int32) + 7 * (self.step % 1021) + 500 * (probe == ACROSS)
        signs = jnp.where((jnp.cos(jnp.square(places % 1021 + 1).astype(np.float32)) > 0) ^ (probe == BACK), 1, -1)
        nearby = x + signs * self._length * x
        unresolved, zeroed = self._in_doubt(floor)
        downhill = x + jnp.sign(self.descent) * jnp.maximum(self._lost_in_f, self._slack * self._length * jnp.abs(x))
        last = jnp.where(zeroed, 0, jnp.where(unresolved, downhill, jnp.where(self._may_be_flat(floor), 0.9 * x, x)))
        return jnp.where(probe == LAST, last, nearby)

    def after(self, floor: Floor, probe: jax.Array, descent: jax.Array) -> Floor:
        """Given the `descent` at `point(floor, probe)`."""
        change = jnp.nan_to_num(descent - self.descent, posinf=0, neginf=0)
        # A coordinate that a bound holds has no slope to excuse, and comes free when it is moved.
        odd, even = (norm([jnp.where(self.is_free, floor.response + sign * change, 0)]) for sign in (-1, 1))
        unresolved, zeroed = self._in_doubt(floor)
        at_zero = jnp.abs(descent) <= self._slack * jnp.abs(floor.response)
        passed = descent * jnp.sign(self.descent) <= 0
        resolved = jnp.all(jnp.where(zeroed, at_zero, passed | ~unresolved))
        excused = self._lost_in_f > self._length * jnp.abs(self.x)
        reached = resolved & (norm([jnp.where(excused, 0, self.descent)]) <= floor.smooth)
        last = probe == LAST
        return Floor(
            response=jnp.where(probe == THERE, change, jnp.maximum(jnp.abs(floor.response), jnp.abs(change) * ~last)),
            smooth=jnp.where(
                probe == THERE, odd, jnp.where(probe == BACK, jnp.maximum(odd / 2 - even, 0), floor.smooth)
            ),
            resolved=last & resolved,
            reached=last & reached,
            flat=last & jnp.any(self._may_be_flat(floor) & (descent == 0)),
        )

    def is_far(self, floor: Floor) -> jax.Array:
        """After the first probe: whether the next two cannot help."""
        return norm([self.descent]) > SLACK * floor.smooth

    @property
    def is_free(self) -> jax.Array:
        return (self.descent != 0) | self.idle

    @property
    def _length(self) -> Any:
        return probe_length(self.eps).astype(self.x.dtype)

    @property
    def _slack(self) -> Any:
        return np.where(self.eps > 1e-6, 2, SLACK).astype(self.x.dtype)

    @property
    def _lost_in_f(self) -> jax.Array:
        """The move that would lower f by the square of its rounding, which is what rounded residuals can resolve."""
        gain = (4 * np.finfo(self.x.dtype).eps) ** 2 * jnp.abs(self.value)
        return jnp.nan_to_num(gain / jnp.abs(self.descent), posinf=0)

    def _in_doubt(self, floor: Floor) -> tuple[jax.Array, jax.Array]:
        """The coordinates that are not resolved, and those that the last probe sets to zero."""
        slope, response = jnp.abs(self.descent), jnp.abs(floor.response)
        unresolved = ~(slope <= self._slack * response)
        vanished = (jnp.abs(self.x) <= VANISHED * self.reach) & (jnp.abs(self.x) > self._lost_in_f)
        return unresolved, vanished & (slope > response) & jnp.any(vanished & unresolved)

    def _may_be_flat(self, floor: Floor) -> jax.Array:
        sized = jnp.abs(self.x) > VANISHED * self.reach
        return self.idle & sized & (floor.response == 0) & ~jnp.any(self._in_doubt(floor)[0])
