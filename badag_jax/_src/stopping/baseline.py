"""What `rtol` is a share of: the first optimality, without the slopes that bounds and penalties have cut off.

One gradient cannot tell a steep slope that ends at a bound from one that flattens before it gets there. The run can:
a coordinate's slope stops counting while that coordinate is held.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.methods.block import BlockMethod
from badag_jax._src.state import State
from badag_jax._src.status import Progress
from badag_jax._src.stopping.optimality import ActiveSet
from badag_jax._src.utils.numerics import norm, wide_real
from badag_jax._src.utils.pytrees import Parts, PyTree

DOMINANT = 0.1
"""Slopes that were cut off are discounted once they leave less than this share of the first optimality."""


class Baseline(NamedTuple):
    """What a call remembers of its tests. Only `reference` outlives the call, as the state's first optimality."""

    first: jax.Array
    """The first `Progress.slope`, or a negative number before the first test."""
    reference: jax.Array
    """The part of it that lies on the coordinates that are free now."""
    peaks: Parts | None
    """With bounds or a penalty, each coordinate's largest slope in this call."""
    confined: jax.Array
    """`ActiveSet.confined` at the run's first point."""
    was_held: jax.Array
    """Whether a test has found a coordinate held."""
    goal: Any
    """The slope that meets `rtol` once what was cut off is discounted."""
    reach: Any = None
    """The largest |x| that a test has seen, as one vector. Only a call that looks for the floor has it."""
    flat: Any = None
    """In such a call, `Progress.flat` at the last test."""


def first_baseline(state: State) -> Baseline:
    settings = state.settings
    first = state.first_optimality
    constrained = (settings.box is not None or settings.penalty is not None) and isinstance(
        settings.method, BlockMethod
    )
    peaks = [jnp.zeros_like(a, wide_real(a.dtype)) for a in jax.tree.leaves(state.x)] if constrained else None
    return Baseline(first, first, peaks, jnp.array(False), jnp.array(False), 0 * first)


def with_reach(baseline: Baseline, x: PyTree) -> Baseline:
    """For a call that looks for the floor. `x` has the axes of a sweep, if `baseline` has."""
    runs = baseline.first.shape
    size = sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(x)) // math.prod(runs)
    reach, flat = jax.device_put((np.zeros((*runs, size), baseline.first.dtype), np.zeros(runs, bool)))
    return baseline._replace(reach=reach, flat=flat)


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
    """The first optimality for the state. A run that has converged does so again at once when it is resumed."""
    enough = jnp.minimum(slope / rtol * (1 + 1e-3), baseline.first).astype(baseline.first.dtype)
    return jnp.where(converged & (rtol > np.float32(0)), jnp.maximum(baseline.reference, enough), baseline.reference)
