"""Finds out why a run makes no progress: noise, the rounding floor, a kink, or only a hard stretch.

An echo takes the gradient at the base again. Then a probe moves each coordinate by a small share of its size. At the
floor, the gradient is far less than what that changes. At a kink, the last step changed it as much as the probe does.
"""

import jax
import jax.numpy as jnp

from badag_jax._src.basics.numerics import dots, pick
from badag_jax._src.parts.methods.lbfgs.track import Course, Role, Sample, Track
from badag_jax._src.parts.status import Stall

PATIENCE = 10
"""A run is examined if its gradient has not halved in this many iterations and a quarter of all that it has taken."""

NOISY = 0.1  # the difference between two gradients at one point, over their size
WANDERING = 0.05  # Rounding moves no coordinate by a larger share of its size.
MARGIN = 32  # how many times longer a probe is than what it is compared with


def in_doubt(course: Course) -> jax.Array:
    return course.idle >= PATIENCE + course.iterations / 4


def after_echo(track: Track, bend: jax.Array) -> Track:
    slow = pick(track.course.moved <= WANDERING, track.now(role=Role.PROBE), _going_on(track))
    return pick(bend <= NOISY, slow, _stalled(track, Stall.NOISE))


def probe(track: Track, sample: Sample, wide: jax.Array) -> jax.Array:
    """The point to evaluate. The `wide` probe is for coordinates near zero, and moves all by as much as the largest."""
    sizes = track.sizes(track.base)
    largest = jnp.max(sizes / track.unit)
    # Where x is nothing but rounding error, it has no size of its own.
    sizes = jnp.where(jnp.max(sizes) < 1e3 * sample.eps, 1, jnp.where(wide, largest * track.unit, sizes))
    shift = (
        _share(track, sample)
        * sizes
        * jnp.sign(jnp.cos((jnp.arange(len(sizes), dtype=sizes.dtype) % 1021 + wide) ** 2))
    )
    return track.base + jnp.where(sample.sides.allow(track.base, shift), shift, -shift)


def after_probes(track: Track, sample: Sample) -> tuple[Track, Track]:
    """What follows the first probe, and what follows the wide one."""
    course, free = track.course, sample.sides.allow(track.base, -track.gradient)
    scale = jnp.where(course.steepness > 0, course.steepness, 1)
    gradient, change = (
        jnp.where(free, jnp.abs(a), 0) / scale for a in (track.gradient, sample.gradient - track.gradient)
    )
    sizes = jnp.abs(sample.x - track.base)
    sizes /= jnp.maximum(jnp.max(sizes), jnp.finfo(sizes.dtype).tiny)
    allowed = _least_share(sample) / MARGIN / _share(track, sample)
    unexplained = (gradient > allowed * jnp.maximum(change, track.direction)).astype(sizes.dtype)
    pull, response, exceptions = dots((sizes * gradient,) * 2, (sizes * change,) * 2, (unexplained, unexplained))

    # A step far shorter than the probe changed the gradient by about its size, and the probe does little more.
    kink = (course.moved <= _share(track, sample) / MARGIN) & (response < (MARGIN / 4) ** 2 * pull)
    otherwise = pick(kink | (course.moved == 0), _stalled(track, Stall.KINK), _going_on(track))
    widened = track.now(role=Role.WIDE_PROBE)._replace(direction=jnp.nan_to_num(change))
    floor = exceptions <= len(sizes) / 10
    return pick(pull <= allowed**2 * response, widened, otherwise), pick(floor, _stalled(track, Stall.FLOOR), otherwise)


def _least_share(sample: Sample) -> float:
    """In float64 it leaves room for gradients that have only twelve digits."""
    return min(max(256 * MARGIN * sample.eps, 1e-10), 0.25)


def _share(track: Track, sample: Sample) -> jax.Array:
    least = _least_share(sample)
    return jnp.clip(2 * MARGIN * track.course.moved, least, max(least, 1e-6))


def _going_on(track: Track) -> Track:
    return track.now(role=Role.AIM, idle=0.0, level=track.course.steepness)


def _stalled(track: Track, cause: Stall) -> Track:
    return track.now(role=Role.STALLED, stall=cause)
