"""A block's rate η, kept near the inverse of the curvature by tests that need no function values.

A test compares the gradients at both ends of a step s: r = η (g′ - g)·s / s·s. That is the rate times the curvature
along s, so 1 is an exact line search and 2 the edge of stability. Noise in the entries averages out of it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

FAR_TOO_SHORT, TOO_SHORT, TOO_LONG, UNSTABLE = 0.25, 0.7, 1.2, 1.7  # values of r
FAR_UP, UP, DOWN = 2.0, 1.2, 0.8  # what the first three do to the rate
FIRST_STEP = 1e-3
STEP_FROM_ZERO = 1e-6
TEST_EVERY = 7  # visits. Odd, so that tests fall on the way there and on the way back in turn
GRADIENT_JUMP = 2.0
STRETCH = 2.0


class RateState(NamedTuple):
    """What a block remembers besides its coordinates."""

    rate: Any
    """0 until the block has had a gradient."""
    curvature_scale: Any
    """‖x · Δg‖ for a step as long as x, by the last test that rounding did not blur. 0 while `searching`."""
    wait: Any
    """Visits until the next test."""
    reference_norm: Any
    """The recent size of the gradient."""
    uphill_there: Any
    """The slope from the last z to the end of this iteration's first step, times that distance."""
    uphill_back: Any

    @property
    def searching(self) -> jax.Array:
        """For the first rate."""
        return self.curvature_scale == 0

    def needs_test(self, gradient_size: jax.Array) -> jax.Array:
        """Whether a step with this gradient is to be tested."""
        return self.searching | (self.wait <= 0) | (gradient_size > GRADIENT_JUMP * self.reference_norm)

    def stepped(self, size: jax.Array, uphill: jax.Array, back: jax.Array) -> "RateState":
        return self._replace(
            wait=jnp.maximum(self.wait - 1, 0),
            reference_norm=jnp.where(self.reference_norm > 0, 0.8 * self.reference_norm + 0.2 * size, size),
            uphill_there=jnp.where(back, self.uphill_there, uphill),
            uphill_back=jnp.where(back, uphill, self.uphill_back),
        )


class Secant(NamedTuple):
    length: jax.Array
    """‖s‖."""
    change: jax.Array
    """η ‖g′ - g‖."""
    ratio: jax.Array
    """r, or 0 for a step that moved nothing."""
    curvature_scale: jax.Array
    clear: jax.Array
    """Whether the step was long enough for `curvature_scale` to be more than rounding error, or the jump at a kink."""

    @property
    def unstable(self) -> jax.Array:
        return ~(self.ratio <= UNSTABLE)


def coarse(number: jax.Array) -> jax.Array:
    """To two digits. Rates that followed every digit of r would amplify rounding errors until two runs had parted."""
    return lax.reduce_precision(number, jnp.finfo(number.dtype).nexp, 7)


def first_rate(rate_state: RateState, size: jax.Array, gradient_norm: jax.Array) -> RateState:
    """Give a block that has no rate one for a tiny step. `size` is ‖x‖, and `gradient_norm` ‖g‖."""
    rate = jnp.maximum(FIRST_STEP * size, STEP_FROM_ZERO) / jnp.where(gradient_norm > 0, gradient_norm, np.inf)
    return rate_state._replace(rate=jnp.where(rate_state.rate > 0, rate_state.rate, _in_range(rate)))


def adapt(
    rate_state: RateState, found: Secant, failed: jax.Array, lost_to_rounding: jax.Array, noisy: jax.Array
) -> RateState:
    """The state after a test. While the gradient is `noisy`, tests cannot raise the rate."""
    r = found.ratio
    moved = found.length > 0
    searching = rate_state.searching
    cut = jnp.where(r > UNSTABLE, jnp.maximum(1 / r, 0.1), 0.1)
    # r can be small because f is concave. The change of the whole gradient tells how much further is safe.
    search = jnp.where(r < FAR_TOO_SHORT, coarse(jnp.clip(0.3 * found.length / found.change, 4, 100)), 1 / r)
    tune = jnp.where(r < FAR_TOO_SHORT, FAR_UP, jnp.where(r < TOO_SHORT, UP, jnp.where(r > TOO_LONG, DOWN, 1)))
    factor = jnp.where(noisy, 1, jnp.where(searching, search, tune))
    factor = jnp.where(failed, cut, jnp.where(moved, factor, jnp.where(lost_to_rounding & ~noisy, 4, 1)))
    found_it = failed | noisy | (moved & (r >= FAR_TOO_SHORT))
    curvature_scale = jnp.maximum(
        _in_range(jnp.nan_to_num(found.curvature_scale)), np.finfo(rate_state.rate.dtype).tiny
    )
    return rate_state._replace(
        rate=_in_range(rate_state.rate * factor.astype(rate_state.rate.dtype)),
        curvature_scale=jnp.where(
            jnp.where(searching, found_it, found.clear), curvature_scale, rate_state.curvature_scale
        ),
        wait=jnp.where(failed | (moved & (r < FAR_TOO_SHORT)), 0, TEST_EVERY - 1),
    )


def stretched(rate: jax.Array, found: Secant) -> jax.Array:
    """The rate for a step that directly follows a test, and so goes nearly the way whose curvature was measured."""
    return rate / jnp.clip(found.ratio, 1 / STRETCH, 1)


def _in_range(rate: jax.Array) -> jax.Array:
    return jnp.minimum(rate, np.finfo(rate.dtype).max / 1024)
