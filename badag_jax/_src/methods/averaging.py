"""A running average of the iterates that forgets the early ones without knowing how many will follow."""

import jax

from badag_jax._src.utils.numerics import move_mean
from badag_jax._src.utils.pytrees import Parts

POWER = 3
"""Iterate k has a weight in proportion to k³, so the first half of a run counts for a sixteenth."""


def add_to_average(average: Parts, errors: Parts, x: Parts, steps_before: jax.Array) -> tuple[Parts, Parts]:
    """The new average, and what rounding has left out of it."""
    share = (POWER + 1) / (steps_before.astype(float) + POWER + 1)
    means = [
        move_mean(mean, error, a.astype(mean.dtype), share) for mean, error, a in zip(average, errors, x, strict=True)
    ]
    return [mean for mean, _ in means], [error for _, error in means]
