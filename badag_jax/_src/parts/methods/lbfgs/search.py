"""A line search that reads only slopes, which stay accurate long after differences of values are lost to rounding.

For a step s, r = g′·s / |g·s| is -1 at the start and 0 at the minimum along it. The range that is accepted is the
approximate Wolfe conditions of Hager and Zhang.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.basics.numerics import pick

TOO_SHORT, TOO_FAR = -0.9, 0.8  # values of r
GROWTH, FIRST_GROWTH = 10.0, 100.0
MOST_TRIALS = 30


class Search(NamedTuple):
    """The lengths are multiples t of the direction."""

    length: Any
    """That of the trial."""
    finest: Any
    """A shorter one is lost to rounding."""
    short: Any = 0.0
    short_slope: Any = -1.0
    far: Any = 0.0
    """0 until a trial has been too long."""
    far_slope: Any = 0.0
    trials: Any = 0.0


class Outcome(NamedTuple):
    search: Search
    accepted: jax.Array
    failed: jax.Array


def judge(search: Search, slope: jax.Array, bend: jax.Array, room: Any, first: jax.Array) -> Outcome:
    """Accept the trial, or choose the next.

    Args:
        search: as it was when the trial was made.
        slope: r, or NaN where the trial is of no use.
        bend: ‖g′ - g‖ / ‖g‖.
        room: whether the bounds leave room for a longer trial.
        first: whether nothing is known of the curvature.
    """
    t, far, short = search.length, ~(slope <= TOO_FAR), (slope < TOO_SHORT) & room
    # After the last trial, the longest that went downhill is tried again and taken.
    last_resort = search.trials >= MOST_TRIALS
    search = pick(far, search._replace(far=t, far_slope=jnp.where(jnp.isfinite(slope), slope, 1e3)), search)
    search = pick(short, search._replace(short=t, short_slope=slope), search)

    share = jnp.clip(search.short_slope / (search.short_slope - search.far_slope), 0.1, 0.9)
    # Where f is not convex, only the change of the whole gradient tells how much further is safe.
    blind = jnp.clip(0.5 / bend, 4, jnp.where(first, FIRST_GROWTH, GROWTH))
    growth = jnp.where(first | (slope <= -1), blind, jnp.clip(1 / (1 + slope), 2, GROWTH))
    length = jnp.where(search.far > 0, search.short + share * (search.far - search.short), t * growth)

    spent = (search.trials + 1 >= MOST_TRIALS) | ((search.far > 0) & (length - search.short < search.finest))
    trials = jnp.where(spent, MOST_TRIALS, search.trials + 1)
    search = search._replace(length=jnp.where(spent, search.short, length), trials=trials)
    return Outcome(search, ~far & (~short | spent), far & (last_resort | (spent & (search.short == 0))))
