"""One step is one gradient. The modules beside this one hold the rules, each with its reason."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.numerics import ROUNDING, coarsest_eps, hypot, wide
from badag_jax._src.basics.pytrees import Parts
from badag_jax._src.parts.methods.base import Block, Call, Evidence, Memory, Method, Move, Reading
from badag_jax._src.parts.methods.stochastic.descent import Turn, learn, retry, step
from badag_jax._src.parts.methods.stochastic.groups import group
from badag_jax._src.parts.methods.stochastic.metric import Metric
from badag_jax._src.parts.methods.stochastic.opening import open_run
from badag_jax._src.parts.methods.stochastic.track import Course, Draw, Role, Track, recalled, stored
from badag_jax._src.parts.methods.vectors import Sides, from_vector, to_vector, when

MANY = 100
"""Samples before there is an estimate of the gradient, and samples in a row that must fail before the run does."""


class Stochastic(Method):
    """For gradients whose noise does not vanish: minibatches, Monte Carlo, instruments. It has nothing to tune.

    A step is x ← clip(x - η QQᵀ g), and the answer is an average of the x. Each block has a full matrix Q, learnt from
    pairs of gradients that share a sample, so neither the units of the variables nor their correlations slow it down.
    `blocks` says which coordinates share a matrix. Every step moves all of them.

    >>> import jax, badag_jax as bj
    >>> def draw(x, key):  # the gradient of (1000 x₀ - y)² / 2 + (x₁ - 1)² / 2, for y ~ N(3000, 1)
    ...     return jax.numpy.array([1000 * (1000 * x[0] - 3000 - jax.random.normal(key)), x[1] - 1])
    >>> print(bj.solve(bj.GradientOracle(draw), [0.0, 0.0], method=bj.Stochastic(), rtol=1e-4).x.round(2))
    [3. 1.]
    """

    _static = ("count", "size")
    steers = whole = creeps = True

    def __init__(self) -> None:
        self.count = self.size = 0

    def step(self, block: Block, memory: Memory) -> Move:
        form, members, places = block.view.form, vars(self).get("members"), vars(self).get("places")
        x, gradient = to_vector(block.x, block.x), to_vector(block.grad, block.x)
        metric, eps = Metric(self.count, self.size, members, places, form), coarsest_eps(block.everything)
        draw = Draw(x, gradient, Sides(block.box, block.x), metric, eps, block.rtol.astype(x.dtype))

        def act(due: jax.Array, turn: Callable[[Track, Draw], Turn], now: tuple[Any, jax.Array]) -> Any:
            def change(now: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
                track, point = turn(recalled(now[0]), draw)
                return stored(track), point

            return when(form, due, change, now)

        role = recalled(memory.shared).course.role
        now = act(role < Role.STEP, open_run, (memory.shared, x))
        now = act(role == Role.RETRY, retry, now)
        now = act((role == Role.STEP) | (recalled(now[0]).course.role == Role.RETRY), step, now)
        shared, x = act(role == Role.PROBE, learn, now)
        return Move(from_vector(x, block.x), Memory({}, {}, shared))

    def arranged(self, call: Call) -> tuple[Method, Any, bool]:
        call.refuse(self, penalty="bj.AutoBAdag() with average=True")
        return Stochastic()._replace(**group(call.blocks, call.x)), 1, False

    def init(self, x: Parts, count: int) -> Memory:
        start = to_vector(x, x)
        vectors: dict[str, Any] = dict.fromkeys(Track._fields, jnp.zeros_like(start))
        vectors |= dict.fromkeys(("x", "last", "origin", "average", "marked"), start)
        factor = jnp.broadcast_to(jnp.eye(self.size, dtype=start.dtype), (self.count, self.size, self.size))
        course = Course(*[0.0] * len(Course._fields))._replace(moved=1.0, next_mark=20.0)
        return Memory({}, {}, stored(Track(**vectors)._replace(course=course, sample=jnp.int32(0), factor=factor)))

    def sample(self, memory: Memory, steps: jax.Array) -> jax.Array:
        return memory.shared["sample"]

    def answer(self, x: Parts, memory: Memory) -> Parts:
        return from_vector(memory.shared["average"], x)

    def reading(self, x: Parts, memory: Memory) -> Reading:
        """The mean gradient, made larger by its standard error."""
        track = recalled(memory.shared)
        unseen = (track.course.role == Role.FIRST) & (track.course.misses > 0)
        size = hypot(track.spread / jnp.sqrt(1 + track.course.span), track.slope)
        gradient = jnp.where((track.course.misses >= MANY) | unseen, jnp.nan, jnp.where(track.slope < 0, -size, size))
        like = [a.astype(wide(a.dtype)) for a in x]
        return Reading(jnp.nan, from_vector(gradient, like), ready=track.sample >= MANY, exact=False)

    def settled(self, memory: Memory, rtol: jax.Array) -> jax.Array:
        track = recalled(memory.shared)
        return jnp.maximum(track.course.moved, _error(track, rtol)) < jnp.sqrt(rtol)

    @property
    def blocks(self) -> int:
        return self.count

    def remark(self, run: Evidence) -> Iterator[str]:
        if skipped := int(recalled(run.memory.shared).course.skipped):
            yield f"Skipped {skipped:,} draw{'s' * (skipped > 1)} whose gradient was NaN or infinite."

    def advise(self, run: Evidence) -> Iterator[str]:
        track = recalled(run.memory.shared)
        if _has_arrived(track):
            yield (
                "The run has arrived, as far as the noise lets it tell. Four times the steps, or samples four times as "
                "large, would at best halve the error in x."
            )
        else:
            yield "The run is still on its way: its mean gradient is more than noise. More steps will move x further."

    def __repr__(self) -> str:
        return "Stochastic()"


def _error(track: Track, rtol: jax.Array) -> jax.Array:
    """The largest standard error of a coordinate, as a share of its size. It is too rough to report."""
    return jnp.max(track.scatter / track.sizes(rtol)) / jnp.sqrt(1 + track.course.span)


def _has_arrived(track: Track) -> bool:
    """Whether the mean gradient has been no more than noise for a good part of the run, or x has stopped altogether."""
    still = track.course.moved <= ROUNDING * np.finfo(track.x.dtype).eps
    return bool(track.course.span >= max(MANY, track.sample / 4) or (still and track.sample >= MANY))
