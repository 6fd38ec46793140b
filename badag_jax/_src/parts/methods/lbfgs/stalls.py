"""Finds out why a run makes no progress: noise, the rounding floor, a kink, or only a hard stretch.

An echo takes the gradient at the base again. Then a probe moves each coordinate by a small share of its size. At the
floor, the gradient is far less than what that changes. At a kink, the last step changed it as much as the probe does.
A twin of the probe lies right beside it, away from any kink. If their gradients differ much, the gradient is rough.
"""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.basics.numerics import ROUNDING, dots, pick
from badag_jax._src.parts.methods.lbfgs.track import Course, Role, Sample, Track
from badag_jax._src.parts.status import Stall

PATIENCE = 10
"""A run is examined if its gradient has not halved in this many iterations and a quarter of all that it has taken."""

NOISY = 0.1  # the difference between two gradients at one point, over their size
WANDERING = 0.05  # Rounding moves no coordinate by a larger share of its size.
SHORT, MANY_TRIALS = 2e-3, 5  # a share of each coordinate's size, and trials in one search
MARGIN = 32  # how many times longer a probe is than what it is compared with


def in_doubt(course: Course) -> jax.Array:
    return course.idle >= PATIENCE + course.iterations / 4


def looks_rough(course: Course, value_before: jax.Array, trials: jax.Array, eps: float) -> jax.Array:
    """After a short step, on which a smooth f is nearly quadratic: whether f rose, or the search took many trials."""
    rose = course.value - value_before > ROUNDING * eps * jnp.abs(value_before)
    return (course.moved < SHORT) & (course.idle >= 2) & (rose | (trials >= MANY_TRIALS))


def after_echo(track: Track, bend: jax.Array) -> Track:
    slow = pick(track.course.moved <= WANDERING, track.now(role=Role.PROBE), _going_on(track))
    return pick(bend <= NOISY, slow, _stalled(track, Stall.NOISE))


def probe(track: Track, sample: Sample) -> jax.Array:
    """The point to evaluate.

    The wide probe is for coordinates near zero, and moves all by as much as the largest. It alone moves those of a
    coarser dtype, whose rounding must not excuse the gradient of the others.
    """
    wide, sizes = track.course.role == Role.WIDE_PROBE, track.sizes(track.base)
    largest = jnp.max(sizes / track.unit)
    # Where x is nothing but rounding error, it has no size of its own.
    sizes = jnp.where(jnp.max(sizes) < 1e3 * sample.eps, 1, jnp.where(wide, largest * track.unit, sizes))
    signs = jnp.sign(jnp.cos((jnp.arange(len(sizes), dtype=sizes.dtype) % 1021 + wide) ** 2))
    shift = jnp.where(wide | (sample.own_eps == sample.eps), _share(track, sample.own_eps) * sizes * signs, 0)
    shift *= jnp.where(track.course.role == Role.TWIN_PROBE, 1 - 1 / (4 * MARGIN), 1).astype(shift.dtype)
    return track.base + jnp.where(sample.sides.allow(track.base, shift), shift, -shift)


def after_probes(track: Track, sample: Sample) -> dict[Role, Track]:
    """What follows each of the three probes."""
    course, free = track.course, sample.sides.allow(track.base, -track.gradient)
    scale = jnp.where(course.steepness > 0, course.steepness, 1)
    gradient, change = (jnp.where(free, a, 0) / scale for a in (track.gradient, sample.gradient - track.gradient))
    sizes = jnp.abs(sample.x - track.base)
    sizes /= jnp.maximum(jnp.max(sizes), jnp.finfo(sizes.dtype).tiny)
    allowed, own = (_least_share(eps) / MARGIN / _share(track, eps) for eps in (sample.eps, sample.own_eps))
    unexplained = (jnp.abs(gradient) > own * jnp.maximum(jnp.abs(change), jnp.abs(track.direction))).astype(sizes.dtype)
    finest = jnp.broadcast_to(sample.own_eps == sample.eps, sizes.shape).astype(sizes.dtype)
    squared = [(sizes * a,) * 2 for a in (gradient, change, change - track.direction)]
    pull, response, error, exceptions, fine_exceptions = dots(*squared, (unexplained,) * 2, (unexplained, finest))
    # A step far shorter than the probe changed the gradient by about its size, and the probe does little more.
    kink = (course.moved <= _share(track, sample.eps) / MARGIN) & (response < (MARGIN / 4) ** 2 * pull)
    otherwise = pick(kink | (course.moved == 0), _stalled(track, Stall.KINK), _going_on(track))
    # A run that only looked rough is not yet judged on anything else.
    overdue = in_doubt(course) | (course.moved == 0)
    otherwise = pick(overdue, otherwise, track.now(role=Role.AIM, idle=course.idle + 2))
    floor = (exceptions <= len(sizes) / 10) & (fine_exceptions <= jnp.sum(finest) / 10)
    rough = (error > pull / 4) & (error > response / MARGIN**2)
    second = pick(overdue & (pull <= allowed**2 * response), Role.WIDE_PROBE, Role.TWIN_PROBE)
    return {
        Role.PROBE: track.now(role=second)._replace(direction=jnp.nan_to_num(change)),
        Role.WIDE_PROBE: pick(floor, _stalled(track, Stall.FLOOR), otherwise),
        Role.TWIN_PROBE: pick(rough, _stalled(track, Stall.ROUGH), otherwise),
    }


def _least_share(eps: Any) -> Any:
    """In float64 it leaves room for gradients that have only twelve digits."""
    return jnp.clip(256 * MARGIN * eps, 1e-10, 0.25)


def _share(track: Track, eps: Any) -> jax.Array:
    least = _least_share(eps)
    return jnp.clip(2 * MARGIN * track.course.moved, least, jnp.maximum(least, 1e-6))


def _going_on(track: Track) -> Track:
    return track.now(role=Role.AIM, idle=0.0, level=track.course.steepness)


def _stalled(track: Track, cause: Stall) -> Track:
    return track.now(role=Role.STALLED, stall=cause)
