"""What `Stochastic` remembers between two gradients. Stored states fix the order of the scalars."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.methods.full_gradient import Evaluation

RESTARTED = 100


class StochasticPhase(enum.IntEnum):
    """What the next gradient is for. Only `FIRST` and `STEP` take a new sample."""

    FIRST = 0
    BASELINE = 1
    """Beside the start, to see how much the gradient changes there by noise alone."""
    SCALE = 2
    """Ever further from the start, to find the first rate."""
    STEP = 3
    RETRY = 4
    """At the previous point, to see whether the sample or the point is the cause of an outlying gradient."""
    PROBE = 5
    """Near the previous point, to learn the curvature."""


class StochasticScalars(NamedTuple):
    phase: Any = 0.0
    trial_rate: Any = 0.0
    """Until the first step: the rate being tried."""
    trials: Any = 0.0
    """Rates tried, counted from `RESTARTED` if the run has started again."""
    age: Any = 0.0
    """The rate falls with it."""
    window: Any = 0.0
    """About how many iterates the average is of."""
    rms_norm: Any = 0.0
    """The running RMS of ‖Qᵀg‖."""
    unshared_noise: Any = 0.0
    """The share of that which remains in the difference of two gradients with one sample."""
    outlier_norm: Any = 0.0
    """‖Qᵀg‖ of the gradient that is being retried, or -1 if it was not finite."""
    distance: Any = 0.0
    """The furthest that the average has been from x0, or the length of the first step."""
    probes: Any = 0.0
    average_in_doubt: Any = 0.0
    """1 if the last probe at the average found it far worse than the iterates."""
    failures: Any = 0.0
    """Samples in a row that were not finite."""
    skipped: Any = 0.0
    relative_change: Any = 1.0
    """The largest share of its size by which a coordinate of the average moved between the last two comparisons."""
    next_comparison: Any = 20.0


class StochasticState(NamedTuple):
    scalars: StochasticScalars
    sample: jax.Array
    x: jax.Array
    previous_x: jax.Array
    gradient: jax.Array
    """The one drawn at `previous_x`."""
    average_error: jax.Array
    """What rounding has left out of `average`. States of 0.3.0 hold a step here, so it is clipped on reading."""
    probe: jax.Array
    """The u of the probe Qu."""
    recent_gradient: jax.Array
    """An exponential mean."""
    x0: jax.Array
    average: jax.Array
    earlier_average: jax.Array
    """As it was at the last comparison."""
    mean_gradient: jax.Array
    """With the weights of the average."""
    rms_gradient: jax.Array
    rms_step: jax.Array
    """That of QQᵀg, which is how far one draw puts the minimiser from x."""
    factor: jax.Array
    """Q."""

    def with_scalars(self, **changes: Any) -> "StochasticState":
        return self._replace(scalars=self.scalars._replace(**changes))

    def sizes(self, rtol: Any) -> jax.Array:
        """What an error in each coordinate of the average is compared with."""
        own = jnp.abs(self.average) + jnp.abs(self.average - self.x0)
        return jnp.maximum(own + jnp.sqrt(rtol) * jnp.max(own), jnp.finfo(own.dtype).tiny)

    def on_free(self, at: Evaluation, *vectors: jax.Array) -> list[jax.Array]:
        """The vectors, with zeros where x is on a bound and the recent gradient pushes outwards."""
        return [jnp.where(at.bounds.allow(self.x, -self.recent_gradient), vector, 0) for vector in vectors]


Next = tuple[StochasticState, jax.Array]
"""The state, and the next point to evaluate."""
