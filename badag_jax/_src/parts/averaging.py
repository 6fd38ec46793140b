"""A running average of the iterates that forgets the early ones without knowing how many will follow."""

import jax

from badag_jax._src.basics.numerics import like
from badag_jax._src.basics.pytrees import Parts

POWER = 3
"""Iterate k has a weight in proportion to k³, so the first half of a run counts for a sixteenth."""


def add_to_average(average: Parts, x: Parts, steps_before: jax.Array) -> Parts:
    share = (POWER + 1) / (steps_before.astype(float) + POWER + 1)
    return [mean + like(share, mean) * (a.astype(mean.dtype) - mean) for mean, a in zip(average, x, strict=True)]
