"""The first rate: a step from the start is lengthened, always with one sample, until it changes the gradient."""

import jax
import jax.numpy as jnp

from badag_jax._src.basics.numerics import norm, pick
from badag_jax._src.parts.methods.stochastic.track import Draw, Role, Track

CHANGE = 0.1  # of the gradient
MOST_TRIES = 20


def open_run(track: Track, draw: Draw) -> tuple[Track, jax.Array]:
    """For the first three roles. Also returns the next point."""
    course, x, first = track.course, track.x, track.course.role == Role.FIRST
    g = jnp.where(first, jnp.where(draw.sides.allow(x, -draw.gradient), draw.gradient, 0), track.gradient)
    steepness, size = norm([g]), norm([x])
    change = norm([jnp.where(g != 0, draw.gradient - g, 0)]) / steepness

    gentle = jnp.min(jnp.where((x != 0) & (g != 0), jnp.abs(x / g), jnp.inf))
    rate = jnp.maximum(1e-3 * jnp.minimum(gentle, jnp.maximum(size, 1e-3) / steepness), 1e-9 * size / steepness)
    begun = track._replace(gradient=g, spread=jnp.abs(g), mean=jnp.where(g == 0, draw.gradient, 0)).now(
        role=Role.BASELINE, rate=rate, misses=0.0
    )
    finite = jnp.all(jnp.isfinite(draw.gradient))
    again = track._replace(sample=track.sample + 1).now(
        misses=(course.misses + 1) * ~finite, skipped=course.skipped + ~finite
    )

    wanted, length = CHANGE + 2 * course.floor, course.rate * steepness
    found = (
        ~(change < wanted) | ((length > jnp.maximum(size, 1)) & (course.floor > CHANGE)) | (course.tries >= MOST_TRIES)
    )
    rate = course.rate * jnp.where(jnp.isfinite(change), jnp.minimum(1, wanted / change), 0.1)
    ready = track._replace(factor=jnp.sqrt(rate) * track.factor, sample=track.sample + 1)
    ready = ready.now(role=Role.STEP, reach=rate * steepness, floor=0.0)
    searching = pick(found, ready, track.now(rate=4 * course.rate, tries=course.tries + 1))

    measured = track.now(role=Role.SCALE, floor=jnp.nan_to_num(change, posinf=0))
    track = pick(
        first, pick(finite & (steepness > 0), begun, again), pick(course.role == Role.SCALE, searching, measured)
    )
    role, rate = track.course.role, track.course.rate
    length = jnp.where(role == Role.BASELINE, 1e-3 * rate, jnp.where(role == Role.SCALE, rate, 0))
    return track, x - length * track.gradient
