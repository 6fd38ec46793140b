"""A line search that reads only slopes, which stay accurate long after differences of values are lost to rounding.

For a step s, r = g′·s / |g·s| is -1 at the start and 0 at the minimum along it. The range that is accepted is the
approximate Wolfe conditions of Hager and Zhang.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.utils.numerics import pick

TOO_SHORT, TOO_FAR = -0.9, 0.8  # values of r
GROWTH = 10.0
FIRST_GROWTH = 100.0
MOST_TRIALS = 30
UNDEFINED = 2.0**100
"""Stands for r where f or its gradient is not finite. The state itself must stay finite."""


class Bracket(NamedTuple):
    """The lengths are multiples t of the direction."""

    length: Any
    """That of the trial."""
    min_length: Any
    """A shorter one is lost to rounding."""
    short: Any = 0.0
    short_slope: Any = -1.0
    far: Any = 0.0
    """0 until a trial has been too long."""
    far_slope: Any = 0.0
    trials: Any = 0.0


class TrialOutcome(NamedTuple):
    search: Bracket
    accepted: jax.Array
    failed: jax.Array


def next_trial(
    search: Bracket, slope: jax.Array, gradient_change: jax.Array, has_room: Any, first: jax.Array
) -> TrialOutcome:
    """Accept the trial, or choose the next.

    Args:
        search: as it was when the trial was made.
        slope: r, `UNDEFINED`, or NaN where rounding has left the step no descent.
        gradient_change: ‖g′ - g‖ / ‖g‖.
        has_room: whether the bounds leave room for a longer trial.
        first: whether nothing is known of the curvature.
    """
    t = search.length
    far = ~(slope <= TOO_FAR)
    short = (slope < TOO_SHORT) & has_room
    # After the last trial, the longest that went downhill is tried again and taken.
    last_resort = search.trials >= MOST_TRIALS
    search = pick(far, search._replace(far=t, far_slope=jnp.where(jnp.isfinite(slope), slope, 1e3)), search)
    search = pick(short, search._replace(short=t, short_slope=slope), search)

    share = jnp.clip(search.short_slope / (search.short_slope - search.far_slope), 0.1, 0.9)
    # Where f is not convex, only the change of the whole gradient tells how much further is safe.
    cautious = jnp.clip(0.5 / gradient_change, 4, jnp.where(first, FIRST_GROWTH, GROWTH))
    growth = jnp.where(first | (slope <= -1), cautious, jnp.clip(1 / (1 + slope), 2, GROWTH))
    length = jnp.where(search.far > 0, search.short + share * (search.far - search.short), t * growth)

    exhausted = (search.trials + 1 >= MOST_TRIALS) | ((search.far > 0) & (length - search.short < search.min_length))
    trials = jnp.where(exhausted, MOST_TRIALS, search.trials + 1)
    search = search._replace(length=jnp.where(exhausted, search.short, length), trials=trials)
    return TrialOutcome(search, ~far & (~short | exhausted), far & (last_resort | (exhausted & (search.short == 0))))
