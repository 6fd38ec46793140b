"""Momentum with steps that follow the curvature, from gradients alone."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.numerics import ROUNDING, coarsest_eps, inner_products, like, norm, pick, wide, wide_real
from badag_jax._src.basics.pytrees import Parts
from badag_jax._src.parts.methods.accelerated.course import CALM, IDLE, Course, Leap, Role, after_echo, count_idle
from badag_jax._src.parts.methods.accelerated.measures import descend, observe, resolution, sizes_of
from badag_jax._src.parts.methods.accelerated.rates import Pace
from badag_jax._src.parts.methods.accelerated.roles import (
    decide_test,
    decide_visit,
    start_echo,
    start_test,
    start_visit,
)
from badag_jax._src.parts.methods.base import Block, Call, Evidence, Memory, Method, Move
from badag_jax._src.parts.methods.vectors import as_row, by_role
from badag_jax._src.parts.status import Stall

RETREAT = 0.1  # what meeting a wall does to the rates
CRAWL = 1000  # iterations down one slope, after which waiting for x to settle is of no use
DECAY = 8  # noisy iterations that halve the rates


class Accelerated(Method):
    """An accelerated block gradient method with nothing to tune, which uses no function values.

    An iteration visits the blocks there and back and ends at z. Then all blocks leap to z + β(z - z_previous), unless
    that is uphill. Each block has a rate, which is tested against the change of its gradient over a step. The number
    of steps grows with the square root of the condition number. The paper's theorems do not cover this method.

    >>> import badag_jax as bj
    >>> def rosenbrock(x):
    ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> print(bj.solve(rosenbrock, [-1.2, 1.0], method=bj.Accelerated(), noise=0.3).x.round(3))
    [1. 1.]
    """

    steers = leaps = True

    def arranged(self, call: Call) -> tuple[Method, Any, bool]:
        return self, 1 if call.blocks is None and not call.cheap_blocks else call.blocks, call.average

    def init(self, x: Parts, count: int) -> Memory:
        start = [a.astype(wide(a.dtype)) for a in x]
        coordinates = {
            "base": start,  # where the block's last step began
            "gradient": [jnp.zeros_like(a) for a in start],  # the one that it used
            "latest": start,  # z
            "previous": start,
            "unit": [jnp.ones_like(a, wide_real(a.dtype)) for a in x],
        }
        dtype = wide_real(*(a.dtype for a in x))
        course = Course(*[0.0] * len(Course._fields))
        return Memory(coordinates, {"pace": jnp.zeros((count, len(Pace._fields)), dtype)}, jnp.array(course, dtype))

    def with_units(self, memory: Memory, units: Parts) -> Memory:
        pairs = zip(units, memory.coordinates["unit"], strict=True)
        scaled = [new.astype(old.dtype) for new, old in pairs]
        return memory._replace(coordinates=memory.coordinates | {"unit": scaled})

    def next_block(self, memory: Memory) -> jax.Array:
        position, count = Course(*memory.shared).position.astype(np.int32), len(memory.blocks["pace"])
        return jnp.minimum(position, 2 * count - 1 - position)

    def step(self, block: Block, memory: Memory) -> Move:
        course, pace, kept = Course(*memory.shared), Pace(*memory.blocks["pace"]), memory.coordinates
        sizes, blocks = sizes_of(block.x, kept["unit"], course.extent, block.rtol), block.view.blocks
        seen = observe(block, kept, pace.rate, sizes)
        visit = start_visit(block, pace, seen)
        starts = {Role.TEST: start_test(block, pace, seen, course, kept), Role.ECHO: start_echo(visit, kept)}
        start = by_role(course.role, starts, visit)
        step = descend(block, kept, start.x, start.gradient, start.rate, sizes)
        tested, visited = (
            decide_test(course, pace, start, seen, blocks),
            decide_visit(course, pace, start, step, blocks),
        )
        steps, role, back, climb, leap = pick(course.role == Role.TEST, tested, visited)

        broken = ~start.again & ~(seen.finite & jnp.isfinite(step.length + step.uphill))
        leap = pick(broken & (leap != Leap.WALL), pick(course.role == Role.ARRIVAL, Leap.WALL, Leap.BROKEN), leap)
        position = course.position + jnp.where(role == Role.VISIT, 1 + (course.position == blocks - 1), 0)
        restless = step.pull > jnp.maximum(resolution(block.everything), 3 * block.rtol) * start.pace.stiffness
        after = course._replace(position=position, role=role, climb=climb, calm=jnp.where(restless, 0, course.calm))
        after = pick(course.role == Role.ECHO, after_echo(after, seen.secant.change, step.length, blocks), after)
        tuned = pick(steps, start.pace.stepped(step.gradient_size, step.uphill, back), start.pace)
        base, gradient = pick(leap >= Leap.BROKEN, (kept["base"], kept["gradient"]), (start.x, start.gradient))
        rows = {"pace": as_row(pick(leap == Leap.NONE, tuned, pace), pace.rate.dtype)}
        memory = Memory(kept | {"base": base, "gradient": gradient}, rows, as_row(after, pace.rate.dtype))
        leap = pick((leap == Leap.NONE) & (position >= 2 * blocks), Leap.ONWARD, leap)
        return Move(pick(steps & ~broken, step.target, block.x), memory, leap=leap)

    def leap(self, move: Move, settle: Callable[[Parts, Parts], Parts], rtol: jax.Array) -> tuple[Parts, Memory]:
        course, paces, kept = Course(*move.memory.shared), Pace(*move.memory.blocks["pace"].T), move.memory.coordinates
        lost, noisy, dtype = move.leap != Leap.ONWARD, course.doubt >= 2, paces.rate.dtype
        previous = pick(move.leap == Leap.WALL, kept["previous"], kept["latest"])
        z = pick(lost, previous, [a.astype(b.dtype) for a, b in zip(move.x, previous, strict=True)])
        drift = [a - b for a, b in zip(z, previous, strict=True)]

        way, place = ([a / u for a, u in zip(parts, kept["unit"], strict=True)] for parts in (drift, z))
        moved, size = map(jnp.sqrt, inner_products((way, way), (place, place)))
        uphill = jnp.sum(paces.uphill_there + paces.uphill_back)
        restart = lost | (course.doubt > 0) | (uphill > 0) | ~jnp.isfinite(moved + size)
        streak = jnp.where(restart, 0, jnp.minimum(course.streak + 1, 2**20))
        beta = jnp.where(restart, 0, self._momentum_after(streak))
        ahead = [a + like(beta, a) * d for a, d in zip(z, drift, strict=True)]
        ahead = pick(restart, z, settle(z, ahead))

        # A slow slope takes a long streak to show, and that streak's way is about its length times the last move.
        extent = jnp.maximum(course.extent, jnp.nan_to_num(jnp.maximum(size, moved), posinf=0))
        shares, scale = sizes_of(z, kept["unit"], extent, rtol)
        share = (
            jnp.max(jnp.stack([jnp.max(jnp.abs(w) / s, initial=0) for w, s in zip(way, shares, strict=True)])) / scale
        )
        aimless = restart | (moved == 0)
        calm = jnp.where(
            share * (course.streak + 1) < jnp.sqrt(jnp.maximum(rtol, np.finfo(dtype).eps)),
            course.calm + (aimless & (move.leap < Leap.BROKEN)),
            0,
        )

        # Each leaf's move is measured in its own last digits.
        tiny = norm([w / coarsest_eps([a]) for w, a in zip(way, move.x, strict=True)]) <= ROUNDING * size
        course = count_idle(course, tiny, aimless, jnp.max(paces.level))
        decay = jnp.where(noisy, (course.noisy + DECAY) / (course.noisy + DECAY + 1), 1)
        course = course._replace(
            position=0,
            role=pick(lost, Role.VISIT, Role.ARRIVAL),
            extent=extent,
            calm=calm,
            descent=jnp.where(restart, 0, -uphill),
            reach=jnp.where(jnp.isfinite(moved), jnp.sum(paces.level) * moved, 0),
            climb=0,
            streak=streak,
            echo_in=course.echo_in - 1,
            noisy=course.noisy + noisy,
        )
        shrink = jnp.where(move.leap >= Leap.BROKEN, RETREAT, decay)
        paces = paces._replace(rate=shrink * paces.rate, wait=jnp.where(lost, 0, paces.wait))
        blocks = {"pace": jnp.stack(paces, axis=1).astype(dtype)}
        return ahead, Memory(kept | {"latest": z, "previous": previous}, blocks, as_row(course, dtype))

    def _momentum_after(self, streak: jax.Array) -> jax.Array:
        """β after this many iterations that went downhill."""
        return 1 - 0.7 / (streak + 1)

    def answer(self, x: Parts, memory: Memory) -> Parts:
        """The last z that lies between two points with finite gradients."""
        kept = memory.coordinates
        return pick(Course(*memory.shared).role == Role.ARRIVAL, kept["previous"], kept["latest"])

    def settled(self, memory: Memory, rtol: jax.Array) -> jax.Array:
        return Course(*memory.shared).calm >= CALM

    def roaming(self, memory: Memory, vanished: jax.Array) -> jax.Array:
        course = Course(*memory.shared)
        return (vanished & (course.calm == 0)) | (course.streak >= CRAWL)

    def stalled(self, memory: Memory) -> Any:
        course = Course(*memory.shared)
        cause = pick(course.doubt >= 2, Stall.NOISE, pick(course.calm >= CALM, Stall.FLOOR, Stall.KINK))
        return pick(course.idle >= IDLE, cause, Stall.NONE)

    def remark(self, run: Evidence) -> Iterator[str]:
        if run.converged_by_rtol and Course(*run.memory.shared).calm < CALM:
            yield (
                "The gradient is within `rtol`, but x has not settled. That is harmless if there are many minimisers. "
                "Otherwise the minimum is further on, or may lie at infinity: lower `rtol`, rescale the variables, "
                'or use `method="auto"` with no tolerance.'
            )

    def advise(self, run: Evidence) -> Iterator[str]:
        course = Course(*run.memory.shared)
        if course.noisy >= DECAY or self.stalled(run.memory) == Stall.NOISE:
            yield (
                "The gradient's noise does not vanish near the solution, as with minibatches, and Accelerated cannot "
                "see through it. Use `method=bj.Stochastic()`, or with a penalty `bj.AutoBAdag()` and `average=True`."
            )
        elif course.streak >= CRAWL or (run.waiting and course.calm < CALM and course.idle >= IDLE):
            yield (
                "The steps are very short, but x has not settled: f has a kink here, or is far flatter in some "
                "direction than in others. Rescale the variables, or use `method=bj.LBFGS()` if there is no penalty."
            )
