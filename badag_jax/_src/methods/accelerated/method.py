"""Momentum with steps that follow the curvature, from gradients alone. `docs/method.md` explains each rule."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.methods.accelerated.course import BROKEN, IDLE, OVERSHOT, Course, Role, after_echo, count_idle
from badag_jax._src.methods.accelerated.measures import coarsest_eps, descend, observe
from badag_jax._src.methods.accelerated.rates import Pace, adapt, first_rate, stretched
from badag_jax._src.methods.base import Block, Evidence, Memory, Method, Move
from badag_jax._src.numerics import ROUNDING, inner_products, like, pick, wide, wide_real
from badag_jax._src.pytrees import Parts

OVERSHOOT, WALL = 2.0, 20.0  # slopes up at the end of a leap, over the slope down before it
CREASE = 0.3  # the same, where f has just looked flat
RETREAT = 0.1  # what meeting a wall does to the rates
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

    steers = True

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
        scaled = [jnp.broadcast_to(new, old.shape).astype(old.dtype) for new, old in pairs]
        return memory._replace(coordinates=memory.coordinates | {"unit": scaled})

    def next_block(self, memory: Memory) -> jax.Array:
        position, count = Course(*memory.shared).position.astype(np.int32), len(memory.blocks["pace"])
        return jnp.minimum(position, 2 * count - 1 - position)

    def step(self, block: Block, memory: Memory) -> Move:
        course, pace, kept = Course(*memory.shared), Pace(*memory.blocks["pace"]), memory.coordinates
        visiting, testing, echoing = (course.role == role for role in Role)
        turning = course.position == block.view.blocks - 1

        # Judge the last step. One that failed is taken again from where it began.
        seen = observe(block, kept, pace.rate)
        failed = testing & (seen.secant.unstable | ~seen.finite)
        tuned = pick(testing, adapt(pace, seen.secant, failed, seen.swallowed, course.doubt > 0), pace)
        # A penalty can move a block that has no gradient.
        steepness = seen.steepness if block.penalty is None else jnp.where(seen.steepness > 0, seen.steepness, 1)
        tuned = first_rate(tuned, seen.size, steepness)
        grad = pick(echoing, [g / 2 + h / 2 for g, h in zip(block.grad, kept["gradient"], strict=True)], block.grad)
        origin, grad = pick(failed, (kept["base"], kept["gradient"]), (block.x, grad))

        # Work out the next step.
        informed = testing & ~failed & (pace.settled > 0) & (seen.secant.length > 0) & (course.doubt == 0)
        rate = jnp.where(informed, stretched(tuned.rate, seen.secant), tuned.rate)
        step = descend(block, kept, origin, grad, rate)
        gradient_size = step.length / jnp.where(rate > 0, rate, 1)
        listening = visiting & (course.echo_in <= 0) & (course.position == course.echo_block)
        climb = course.climb + jnp.where(~testing & ~listening & (course.position < block.view.blocks), step.climb, 0)
        broken = ~failed & ~(seen.finite & jnp.isfinite(step.length + step.uphill))
        steepest = jnp.where((pace.wait <= 0) & (course.doubt == 0), CREASE, WALL)
        wall = turning & ~testing & (course.reach > 0) & ~(climb <= steepest * course.reach)
        overshot = turning & ~testing & (course.streak > 0) & (climb > OVERSHOOT * course.descent)

        # A passed test ends the visit, except at the turn, where its gradient serves for the first step back.
        stepping = ~broken & ~listening & (~testing | failed | turning | (pace.settled == 0))
        searching = (tuned.settled == 0) & (seen.secant.length > 0)
        test_next = stepping & jnp.where(testing, failed | searching, turning | tuned.suspect(gradient_size))
        back = (course.position >= block.view.blocks) | (turning & testing & ~test_next)
        tuned = pick(stepping, tuned.stepped(gradient_size, step.uphill, back), tuned)

        course = course._replace(
            position=course.position + jnp.where(test_next | listening, 0, 1 + turning),
            role=jnp.where(listening, Role.ECHO, jnp.where(test_next, Role.TEST, Role.VISIT)),
            abandoned=jnp.where(broken | wall, BROKEN, jnp.where(overshot, OVERSHOT, 0)),
            unconfirmed=jnp.where(wall, 1, course.unconfirmed * broken),
            climb=jnp.where(broken | wall, 0, climb),
        )
        course = pick(echoing, after_echo(course, seen.secant.change, step.length, block.view.blocks), course)
        base, gradient = pick(broken | wall, (kept["base"], kept["gradient"]), (origin, grad))
        rows = {"pace": _row(pick(broken | wall | overshot, pace, tuned), pace.rate)}
        memory = Memory(kept | {"base": base, "gradient": gradient}, rows, _row(course, pace.rate))
        return Move(pick(stepping, step.target, block.x), memory)

    def leaping(self, memory: Memory) -> jax.Array:
        course = Course(*memory.shared)
        return (course.abandoned > 0) | (course.position >= 2 * len(memory.blocks["pace"]))

    def leap(self, x: Parts, memory: Memory, settle: Callable[[Parts, Parts], Parts]) -> tuple[Parts, Memory]:
        course, paces, kept = Course(*memory.shared), Pace(*memory.blocks["pace"].T), memory.coordinates
        lost, noisy = course.abandoned > 0, course.doubt >= 2
        previous = self.answer(x, memory)
        z = pick(lost, previous, [a.astype(b.dtype) for a, b in zip(x, previous, strict=True)])
        drift = [a - b for a, b in zip(z, previous, strict=True)]

        way, place = ([a / u for a, u in zip(parts, kept["unit"], strict=True)] for parts in (drift, z))
        moved, size = map(jnp.sqrt, inner_products((way, way), (place, place)))
        uphill = jnp.sum(paces.uphill_there + paces.uphill_back)
        restart = lost | (course.doubt > 0) | (uphill > 0) | ~jnp.isfinite(moved + size)
        streak = jnp.where(restart, 0, jnp.minimum(course.streak + 1, 2**20))
        beta = jnp.where(restart, 0, self._momentum_after(streak))
        ahead = [a + like(beta, a) * d for a, d in zip(z, drift, strict=True)]
        ahead = pick(restart, z, settle(z, ahead))

        course = count_idle(
            course, moved <= ROUNDING * coarsest_eps(x) * size, restart | (moved == 0), jnp.max(paces.level)
        )
        shrink = jnp.where(
            course.abandoned == BROKEN,
            RETREAT,
            jnp.where(noisy, (course.noisy + DECAY) / (course.noisy + DECAY + 1), 1),
        )
        course = course._replace(
            position=0,
            role=Role.VISIT,
            abandoned=0,
            descent=jnp.where(restart, 0, -uphill),
            reach=jnp.where(jnp.isfinite(moved), jnp.sum(paces.level) * moved, 0),
            climb=0,
            unconfirmed=~lost,
            streak=streak,
            echo_in=course.echo_in - 1,
            noisy=course.noisy + noisy,
        )
        paces = paces._replace(rate=shrink * paces.rate, wait=jnp.where(lost, 0, paces.wait))
        blocks = {"pace": jnp.stack(paces, axis=1).astype(memory.shared.dtype)}
        return ahead, Memory(kept | {"latest": z, "previous": previous}, blocks, _row(course, memory.shared))

    def _momentum_after(self, streak: jax.Array) -> jax.Array:
        """β after this many iterations that went downhill."""
        return 1 - 0.7 / (streak + 1)

    def answer(self, x: Parts, memory: Memory) -> Parts:
        """The last z that lies between two points with finite gradients."""
        kept = memory.coordinates
        return pick(Course(*memory.shared).unconfirmed > 0, kept["previous"], kept["latest"])

    def stalled(self, memory: Memory) -> jax.Array:
        return Course(*memory.shared).idle >= IDLE

    def advise(self, run: Evidence) -> Iterator[str]:
        if Course(*run.memory.shared).noisy >= DECAY:
            yield (
                "The gradient's noise does not vanish near the solution, as with minibatches, and Accelerated cannot "
                "see through it. Use `method=bj.AutoBAdag()` with `average=True` and `tol=0`."
            )


def _row(numbers: Any, of_dtype: jax.Array) -> jax.Array:
    return jnp.stack([jnp.asarray(number, of_dtype.dtype) for number in numbers])
