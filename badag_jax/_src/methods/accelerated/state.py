"""Where a run is in its iteration, and what it has learnt of the noise and of rounding."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

REPEAT_EVERY, REPEAT_WHEN_EXACT = 8, 128  # iterations
NOISY = 0.9  # the difference between two gradients at one point, over their mean
PATIENCE = 12  # iterations

SETTLED_AFTER = 3  # restarts of the momentum


class Extrapolation(enum.IntEnum):
    """Why an iteration ends."""

    NONE = 0
    REGULAR = 1
    OVERSHOT = 2
    """The last extrapolation went far up the other side of a valley: back to z."""
    NOT_FINITE = 3
    """A gradient was not finite: back to z, with shorter steps."""
    BLOCKED = 4
    """The first after the extrapolation was not, or was very steep: back to the z before, with shorter steps."""


class AcceleratedPhase(enum.IntEnum):
    """What the next gradient is for."""

    BLOCK_STEP = 0
    """A step."""
    RATE_TEST = 1
    """Judging the step that this block has just taken."""
    REPEAT = 2
    """Comparing with the one just taken at the same point."""
    AFTER_EXTRAPOLATION = 3
    """The first step after an extrapolation. Until it has had a finite gradient, z itself is in doubt."""


class AcceleratedScalars(NamedTuple):
    """What the run remembers besides its coordinates and its blocks. Stored states fix the number of these."""

    position: Any
    """In the iteration's visits 0, …, d - 1, d - 1, …, 0."""
    phase: Any
    max_norm: Any
    """The largest ‖z‖ so far, which is what a move is compared with where the answer is zero."""
    small_steps: Any
    """Restarts of the momentum since x last moved by much, or had a gradient that said it should."""
    momentum_steps: Any
    """Iterations since the momentum was last dropped."""
    descent_slope: Any
    """How steeply the last iteration went down, times its length."""
    max_slope: Any
    """The most that it could have, for the size of its gradients."""
    ascent_slope: Any
    """How steeply that direction goes up at the end of the extrapolation, in the same measure."""
    next_repeat: Any
    repeat_block: Any
    noise_evidence: Any
    """Rises with each repeated gradient that is mostly noise, and falls with any other."""
    noisy: Any
    """Iterations that were spent in such noise. It does not vanish, so the rates fall as 1 / this."""
    steps_without_progress: Any
    """Iterations without progress, at the resolution of the numbers."""
    reference_norm: Any
    """The size of the gradient when `steps_without_progress` was last 0. Negative if one since then was not finite."""

    @property
    def met_not_finite(self) -> jax.Array:
        return self.reference_norm < 0

    def noting(self, finite: jax.Array) -> "AcceleratedScalars":
        """After a gradient that was `finite`, or not."""
        return self._replace(reference_norm=jnp.where(finite, self.reference_norm, -jnp.abs(self.reference_norm)))


def after_repeat(scalars: AcceleratedScalars, difference: jax.Array, mean: jax.Array, count: int) -> AcceleratedScalars:
    noise_evidence = jnp.clip(scalars.noise_evidence + jnp.where((difference > NOISY * mean) & (mean > 0), 1, -1), 0, 4)
    usual = jnp.where(difference == 0, REPEAT_WHEN_EXACT, REPEAT_EVERY)
    wait = jnp.where(noise_evidence >= 2, 4, jnp.where(noise_evidence > 0, 1, usual))
    return scalars._replace(
        noise_evidence=noise_evidence, next_repeat=wait, repeat_block=(scalars.repeat_block + 1) % count
    )


def count_stagnation(
    scalars: AcceleratedScalars, tiny: jax.Array, undirected: jax.Array, reference_norm: jax.Array
) -> AcceleratedScalars:
    """Slow progress keeps its direction. At the limit of the arithmetic, x stands still or turns back and forth."""
    steps_without_progress = jnp.where(
        tiny & (reference_norm >= jnp.abs(scalars.reference_norm) / 2), scalars.steps_without_progress + undirected, 0
    )
    return scalars._replace(
        steps_without_progress=steps_without_progress,
        reference_norm=jnp.where(steps_without_progress == 0, reference_norm, scalars.reference_norm),
    )
