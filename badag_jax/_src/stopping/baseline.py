"""What `rtol` is a share of: the first optimality, without the slopes that bounds and penalties have cut off.

One gradient cannot tell a steep slope that ends at a bound from one that flattens before it gets there. The run can:
a coordinate's slope stops counting while that coordinate is held.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.methods.block import BlockMethod
from badag_jax._src.state import State
from badag_jax._src.status import Progress
from badag_jax._src.stopping.optimality import ActiveSet
from badag_jax._src.utils.numerics import norm, wide_real
from badag_jax._src.utils.pytrees import Parts

DOMINANT = 0.1
"""Slopes that were cut off are discounted once they leave less than this share of the first optimality."""


class Baseline(NamedTuple):
    """A call remembers this of its tests. Only `reference` outlives it, as the state's first optimality."""

    first: jax.Array
    """`first` is the first `Progress.slope`, or a negative number before the first test."""
    reference: jax.Array
    """`reference` is the part of the first slope that lies on the coordinates that are free now."""
    peaks: Parts | None
    """With bounds or a penalty, `peaks` has each coordinate's largest slope in this call."""
    confined: jax.Array
    """`confined` is `ActiveSet.confined` at the run's first point."""
    was_held: jax.Array
    """`was_held` is true if a test has found a coordinate held."""
    goal: Any
    """`goal` is the slope that meets `rtol` once what was cut off is discounted."""
    travel: Parts | None = None
    """`travel` is each coordinate's path from test to test. Only a call with no tolerance has it and the next two."""
    proposed_at: Any = None
    """`proposed_at` is the step at which the run last proposed its end, or -1."""
    diagnosis: Any = None
    """`diagnosis` is the `Diagnosis` of the last check."""

    def map_coordinates(self, change: Callable[[Parts], Parts]) -> "Baseline":
        return self._replace(peaks=self.peaks and change(self.peaks), travel=self.travel and change(self.travel))


def first_baseline(state: State, checked: bool) -> Baseline:
    settings = state.settings
    first = state.first_optimality
    constrained = (settings.box is not None or settings.penalty is not None) and isinstance(
        settings.method, BlockMethod
    )
    zeros = [jnp.zeros_like(a, wide_real(a.dtype)) for a in jax.tree.leaves(state.x)]
    baseline = Baseline(first, first, zeros if constrained else None, jnp.array(False), jnp.array(False), 0 * first)
    return baseline._replace(travel=zeros, proposed_at=jnp.int32(-1), diagnosis=jnp.int32(0)) if checked else baseline


def after_test(baseline: Baseline, progress: Progress, active: ActiveSet | None, rtol: jax.Array) -> Baseline:
    slope = progress.slope
    is_first = (baseline.first < 0) & jnp.isfinite(slope) & (progress.reliable | (slope > 0))
    first = jnp.where(is_first, slope, baseline.first)
    baseline = baseline._replace(first=first, reference=first)
    goal = rtol * first
    if active is not None and baseline.peaks is not None:
        peaks = [
            jnp.fmax(peak, new.astype(peak.dtype)) for peak, new in zip(baseline.peaks, active.slopes, strict=True)
        ]
        share = norm([jnp.where(held, 0, peak) for held, peak in zip(active.held, peaks, strict=True)]) / norm(peaks)
        reference = jnp.where((share > 0) & (share < DOMINANT), share, 1).astype(first.dtype) * first
        confined = jnp.where(is_first, active.confined, baseline.confined)
        was_held = baseline.was_held | (share < 1)
        baseline = baseline._replace(reference=reference, peaks=peaks, confined=confined, was_held=was_held)
        # If all of the first slope was cut off, there is nothing to take a share of. The goal is then `rtol` itself
        # taken twice, which a run need only reach if x does not settle before.
        goal = rtol * jnp.where(confined & was_held & (share > 0), rtol * share * first, reference)
    return baseline._replace(goal=goal.astype(first.dtype))


def to_store(baseline: Baseline, slope: jax.Array, rtol: jax.Array, converged: jax.Array) -> jax.Array:
    """Returns the first optimality for the state. A run that has converged does so again at once when it is resumed."""
    enough = jnp.minimum(slope / rtol * (1 + 1e-3), baseline.first).astype(baseline.first.dtype)
    return jnp.where(converged & (rtol > np.float32(0)), jnp.maximum(baseline.reference, enough), baseline.reference)
