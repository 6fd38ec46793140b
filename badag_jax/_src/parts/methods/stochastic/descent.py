"""A step, the probe that may follow it, and the guard against a gradient that surges."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.numerics import dots, hypot, move_mean, norm, pick
from badag_jax._src.basics.randomness import words
from badag_jax._src.parts.methods.stochastic.track import Course, Draw, Role, Track

RATE, AGE, POWER = 0.5, 50, 0.75
DRIFT = 2.0  # a mean gradient's square, over what noise explains
STALE = 4.0  # the same for the gradient's average over the whole span
STRIDE, SHUFFLE = 0.2, 0.03  # the longest step, as a share of the way come: while drifting, and in noise
DENSE = 500  # Every step is probed up to this one, then every fourth, and from three times this every eighth.
CLIP, SURGE = 3.0, 10.0  # ‖Qᵀg‖ over its level
LENGTHEN = 3.0  # a probe over the noise that a shared sample does not cancel
AUDITED = 100  # the span from which the average is audited
MARK = 1.25  # The average is compared with what it was when the run was shorter by this factor.

Turn = tuple[Track, jax.Array]
"""The track, and the next point to evaluate."""


def rate_of(course: Course) -> jax.Array:
    return RATE / (1 + course.age / AGE) ** POWER


def retry(track: Track, draw: Draw) -> Turn:
    """A bad sample is skipped. From a bad place the run goes back, and Q shrinks along the step that led there."""
    again, way = draw.metric.down(
        track.factor, *(jnp.where(draw.free(track), g, 0) for g in (draw.gradient, track.gradient))
    )
    course, size = track.course, norm([again])
    skipped = track._replace(sample=track.sample + 1).now(
        role=Role.STEP, misses=course.misses + 1, skipped=course.skipped + (course.surge >= 0)
    )
    placed = (course.surge < 0) | (course.surge > CLIP * jnp.maximum(size, course.level))
    back = track._replace(x=track.last, factor=draw.metric.squeezed(track.factor, way, 0.3))
    # The sample is a fair one, however large. The step goes on from this gradient, and clips it.
    track = pick(jnp.isfinite(size), pick(placed, back, track)._replace(gradient=draw.gradient).now(surge=0.0), skipped)
    return track, track.x


def step(track: Track, draw: Draw) -> Turn:
    course, free, rate = track.course, draw.free(track), rate_of(track.course)
    retried, tiny = course.role == Role.RETRY, jnp.finfo(rate.dtype).tiny
    g = draw.gradient
    way, mean, slope = draw.metric.down(track.factor, *(jnp.where(free, a, 0) for a in (g, track.mean, track.slope)))
    size, agreement, recent, lasting = dots((way, way), (way, mean), (mean, mean), (slope, slope))
    size = jnp.sqrt(size)
    level = jnp.where(course.level > 0, course.level, size)
    sound = jnp.isfinite(size) & jnp.all(jnp.isfinite(g))
    surged = ~sound | (~retried & (size > SURGE * level))

    share = jnp.minimum(1, CLIP * level * jnp.sqrt(RATE / rate) / jnp.maximum(size, tiny))
    way, level, beta = share * way, jnp.sqrt(0.95 * level**2 + 0.05 * (share * size) ** 2), rate / 4
    # The rate falls, and the average lengthens, only while the mean gradient is no more than noise.
    recent = (1 - beta) ** 2 * recent + 2 * beta * (1 - beta) * share * agreement + (beta * share * size) ** 2
    drifting = recent > DRIFT * beta / 2 * level**2
    stale = lasting * course.span > STALE * level**2
    age = jnp.where(drifting, course.age * (1 - beta), course.age + 1)
    span = jnp.where(drifting | stale, course.span * (1 - beta / 4), course.span + 1)

    u = _probe(track, free, way, level, rate)
    newton, shift = (jnp.where(free, a, 0) for a in draw.metric.up(track.factor, way, u))
    length, reach, place = map(jnp.sqrt, dots((newton, newton), (shift, shift), (track.x, track.x)))
    most = course.reach * jnp.where(drifting, STRIDE, SHUFFLE)
    over = jnp.maximum(rate * length / most, 1)
    stretch = jnp.clip(1, 32 * draw.eps * place / jnp.maximum(reach, tiny), most / jnp.maximum(reach, tiny))
    stretch = jnp.where(reach > 0, stretch, 1)
    x = draw.sides.clip(track.x - rate / over * newton)

    every = jnp.where(track.sample < DENSE, 1, jnp.where(track.sample < 3 * DENSE, 4, 8))
    probing = (over == 1) & (track.sample % every == 0)
    after = track._replace(
        x=x, last=track.x, gradient=g, probe=stretch * u, mean=track.mean + beta * (share * g - track.mean)
    )
    after = after.now(role=pick(probing, Role.PROBE, Role.STEP), age=age, span=span, level=level, misses=0.0)
    after = _averaged(after._replace(sample=track.sample + ~probing), share * g, newton, draw.rtol)
    waiting = track.now(role=Role.RETRY, surge=jnp.where(sound, size, -1), skipped=course.skipped + ~sound)
    probed = jnp.where(_kind_of_probe(after.course).audit, after.average, track.x + stretch * shift)
    track, point = pick(surged, (waiting, track.last), (after, jnp.where(probing, probed, x)))

    def shortened() -> jax.Array:
        by = jnp.where(surged, 1, jnp.maximum(over**-0.5, 0.3))
        return draw.metric.squeezed(track.factor, draw.metric.down(track.factor, jnp.where(surged, 0, newton))[0], by)

    return track._replace(
        factor=draw.metric.form.unless_idle(~surged & (over > 1), shortened, lambda: track.factor)
    ), point


class _Kind(NamedTuple):
    """A probe has random signs, unless it is one of these."""

    echo: jax.Array
    """Every 16th is tiny, and measures the noise that a shared sample does not cancel."""
    audit: jax.Array
    """Every 16th is at the average, which cuts the corner if the iterates wander along a curved valley."""
    along: jax.Array
    """Every fourth goes along the step, which shows instability early."""


def _kind_of_probe(course: Course) -> _Kind:
    audit = (course.suspect > 0) | ((course.probes % 16 == 8) & (course.span > AUDITED))
    return _Kind(course.probes % 16 == 0, audit, (course.probes % 4 == 3) & (course.floor < 0.1))


def _probe(track: Track, free: jax.Array, way: jax.Array, level: jax.Array, rate: jax.Array) -> jax.Array:
    echo, _, along = _kind_of_probe(track.course)
    signs = jnp.where(words(jnp.zeros(2, np.uint32), track.sample, len(way)) >> 31, 1, -1).astype(way.dtype)
    length = jnp.maximum(rate, LENGTHEN * track.course.floor) * level / len(way) ** 0.5 * jnp.where(echo, 1e-3, 1)
    return jnp.where(free, jnp.where(along, -rate * way, length * signs), 0)


def _averaged(track: Track, g: jax.Array, newton: jax.Array, rtol: jax.Array) -> Track:
    course = track.course
    weight = 2 / (course.span + 2)
    slow = jnp.minimum(weight, jnp.maximum(0.05, 1 / (1 + course.probes)))

    def rms(old: jax.Array, new: jax.Array) -> jax.Array:
        return hypot(jnp.sqrt(1 - slow) * old, jnp.sqrt(slow) * new)

    last_digit = jnp.finfo(g.dtype).eps * jnp.abs(track.average)
    average, error = move_mean(track.average, jnp.clip(track.way, -last_digit, last_digit), track.x, weight)
    slope = track.slope + weight * (g - track.slope)
    track = track._replace(
        average=average, way=error, slope=slope, spread=rms(track.spread, g), scatter=rms(track.scatter, newton)
    )
    moved = jnp.max(jnp.abs(average - track.marked) / track.sizes(rtol))
    marked = track._replace(marked=average).now(moved=moved, next_mark=MARK * track.sample.astype(moved.dtype) + 20)
    reach = jnp.maximum(course.reach, jnp.sqrt(jnp.sum(jnp.square(average - track.origin))))
    return pick(track.sample >= course.next_mark, marked, track).now(reach=reach)


def learn(track: Track, draw: Draw) -> Turn:
    course, (echo, audit, along) = track.course, _kind_of_probe(track.course)
    (a,) = draw.metric.down(track.factor, jnp.where(draw.free(track), draw.gradient - track.gradient, 0))
    noise = jnp.sqrt(jnp.sum(a * a)) / jnp.maximum(course.level, jnp.finfo(a.dtype).tiny)
    sound = jnp.isfinite(noise)
    floor = course.floor + jnp.where(
        sound & echo & ~audit, (noise - course.floor) * jnp.where(course.probes == 0, 1, 0.3), 0
    )
    u, a = (jnp.where(sound & ~echo & ~audit, vector, 0) for vector in (track.probe, a))
    factor = draw.metric.learnt(track.factor, u, a, ~along) * jnp.where(sound | audit, 1, 0.7)
    skipped = course.skipped + ~jnp.all(jnp.isfinite(draw.gradient))
    track = track.now(role=Role.STEP, floor=floor, probes=course.probes % 2**20 + 1, skipped=skipped)
    # One sample may be an outlier. If the next agrees, the average forgets most of its past.
    worse = audit & ~(noise < 1 + 2 * course.floor)
    shortened = track._replace(average=track.x + (track.average - track.x) / 4).now(span=course.span / 4, suspect=0.0)
    track = pick(worse & (course.suspect > 0), shortened, track.now(suspect=worse.astype(noise.dtype)))
    return track._replace(factor=factor, sample=track.sample + 1), track.x
