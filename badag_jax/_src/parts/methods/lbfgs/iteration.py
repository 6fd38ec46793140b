"""The parts of an iteration: aim along a direction, try points on that line, and arrive at one."""

import jax
import jax.numpy as jnp

from badag_jax._src.basics.numerics import dots, norm, pick
from badag_jax._src.parts.methods.lbfgs.pairs import Pairs
from badag_jax._src.parts.methods.lbfgs.search import GROWTH, Outcome, Search, judge
from badag_jax._src.parts.methods.lbfgs.stalls import in_doubt, looks_rough
from badag_jax._src.parts.methods.lbfgs.track import Role, Sample, Track

FIRST = 0.01
"""Slopes cannot see a hill that a step has jumped, so the first changes no coordinate by more than this share."""

RISE, LONG = 1e-4, 1e-3
"""A step is too long if f rises by the first share of itself, and a coordinate moves by the second of its size."""

CALM = 3
"""Iterations in a row that hardly move x, after which it has settled."""


def aim(track: Track, pairs: Pairs, sample: Sample) -> Track:
    course, x, unit = track.course, track.base, track.unit
    free, tiny = sample.sides.allow(x, -track.gradient), jnp.finfo(x.dtype).tiny
    g = jnp.where(free, track.gradient, 0) / jnp.maximum(course.steepness, tiny)
    newton = -course.steepness * pairs.times(g, free, course.pairs)
    newton = jnp.where(sample.sides.allow(x, newton), newton, 0)
    slope, length, size = dots((g, newton), (newton / unit,) * 2, (x / unit,) * 2)
    informed = (course.pairs > 0) & (slope < 0) & jnp.isfinite(length)

    gentle = FIRST * jnp.min(jnp.where((x != 0) & (g != 0), jnp.abs(x / (unit * unit * g)), jnp.inf))
    gentle = jnp.clip(gentle, 1e-8 * jnp.sqrt(size), FIRST * jnp.maximum(jnp.sqrt(size), FIRST))
    reach = jnp.where(course.reach > 0, course.reach, gentle)
    direction = jnp.where(informed, newton, -unit * unit * g)
    t = jnp.where(informed, jnp.minimum(1, reach / jnp.sqrt(length)), reach)

    # One search in units of each coordinate's size finds the large ones that have not yet moved.
    sized = -x * (x * g / jnp.maximum(jnp.max(jnp.abs(x * g)), tiny))
    direction, t = pick(_in_own_sizes(track), (sized, jnp.sqrt(sample.rtol) / 2), (direction, t))
    finest = jnp.min(sample.own_eps * jnp.where(direction != 0, jnp.abs(x / direction), 1 / tiny))
    search = Search(jnp.maximum(t, finest), finest)
    return track.now(role=Role.TRIAL, reach=reach)._replace(direction=direction, search=search)


def _in_own_sizes(track: Track) -> jax.Array:
    return track.course.calm == CALM - 1


def trial(track: Track, sample: Sample, stretch: float = 1) -> jax.Array:
    return sample.sides.clip(track.base + stretch * track.search.length * track.direction)


class Secant:
    """The way from the base to the sample. Gradients here are divided by the base's steepness, to stay in range."""

    def __init__(self, track: Track, sample: Sample) -> None:
        self.scale = jnp.where(track.course.steepness > 0, track.course.steepness, 1)
        g = track.gradient / self.scale
        self.s, self.y = s, y = sample.x - track.base, sample.gradient / self.scale - g
        felt = jnp.where(sample.sides.allow(track.base, -g), y, 0) * track.unit
        sums = dots((g, s), (y, s), (felt, felt), (s / track.unit,) * 2, (sample.x / track.unit,) * 2)
        self.descent, self.curvature, self.bend, self.length, size = -sums[0], sums[1], *map(jnp.sqrt, sums[2:])
        sizes = track.sizes(sample.x) + jnp.sqrt(sample.rtol + sample.eps) * size * track.unit
        self.moved = jnp.max(jnp.abs(s) / jnp.maximum(sizes, jnp.finfo(s.dtype).tiny))

    def pair(self) -> tuple[jax.Array, jax.Array]:
        root, scale = jnp.sqrt(self.curvature), jnp.sqrt(self.scale)
        return self.s / root / scale, self.y / root * scale


def judge_trial(track: Track, sample: Sample, secant: Secant) -> Outcome:
    course, search = track.course, track.search
    slope = jnp.where(secant.descent > 0, secant.curvature / secant.descent - 1, jnp.nan)
    uphill = (sample.value > course.value + RISE * jnp.abs(course.value)) & (secant.moved > LONG)
    slope = jnp.where(uphill, jnp.maximum(slope, 1), slope)
    slope = jnp.where(jnp.isfinite(slope) & (sample.value < jnp.inf), slope, jnp.nan)
    line, first = track.base + search.length * track.direction, course.pairs == 0
    # A path that has met a bound is taken as it is, unless it is still finding the scale.
    bent = sample.sides.clip(line) != line
    ends = trial(track, sample, 4) == trial(track, sample)
    room = sample.sides.absent or ~jnp.any(bent) | (first & (search.far == 0) & ~jnp.all(ends))
    return judge(search, slope, secant.bend, room, first)


def begin(track: Track, sample: Sample) -> Track:
    free = jnp.where(sample.sides.allow(sample.x, -sample.gradient), sample.gradient, 0)
    steepness, value = norm([free * track.unit]), jnp.nan_to_num(sample.value)
    track = track._replace(base=sample.x, gradient=sample.gradient)
    return track.now(role=Role.AIM, value=value, steepness=steepness, level=steepness)


def arrive(track: Track, there: Track, sample: Sample, secant: Secant) -> Track:
    """`there` is `begin` at the accepted point."""
    course, halved = track.course, there.course.steepness <= track.course.level / 2
    there = there.now(
        reach=jnp.maximum(GROWTH * secant.length, jnp.where(course.pairs > 0, 0.8 * course.reach, 0)),
        pairs=course.pairs + (secant.curvature > 0),
        iterations=course.iterations + 1,
        moved=secant.moved,
        calm=jnp.where(secant.moved < jnp.sqrt(sample.rtol), course.calm + 1, 0),
        level=jnp.where(halved, there.course.level, course.level),
        idle=jnp.where(halved, 0, course.idle + 1),
    )
    rough = looks_rough(there.course, course.value, track.search.trials, sample.eps)
    return pick(in_doubt(there.course) | rough, there.now(role=Role.ECHO), there)


def turn_back(track: Track, outcome: Outcome) -> Track:
    """After a trial that was not accepted."""
    course = track.course
    # Without the pairs it is the steepest descent that is searched. If that fails too, x cannot move.
    afresh = track.now(role=Role.AIM, pairs=0.0, reach=0.0, idle=course.idle + 1)
    failed = pick(course.pairs > 0, afresh, track.now(role=Role.ECHO, moved=0.0))
    going = pick(outcome.failed, failed, track._replace(search=outcome.search))
    # That the minimum on this line is too near to matter is all that this search had to show.
    near = _in_own_sizes(track) & (outcome.search.short == 0)
    return pick(near, track.now(role=Role.AIM, calm=course.calm + 1), going)
