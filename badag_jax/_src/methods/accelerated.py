"""Momentum with steps that follow the curvature, from gradients alone. `docs/accelerated.md` explains each rule."""

import enum
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.box import project
from badag_jax._src.layouts import masked
from badag_jax._src.methods.base import Block, Evidence, Memory, Method, Move
from badag_jax._src.methods.rates import Pace, Secant, adapt, coarse, first_rate, stretched
from badag_jax._src.numerics import inner_products, like, norm, pick, wide, wide_real
from badag_jax._src.pytrees import Parts

OVERSHOOT, WALL = 2.0, 20.0  # slopes up at the end of a leap, over the slope down before it
RETREAT = 0.1  # what meeting a wall does to the rates
ECHO_EVERY, ECHO_WHEN_EXACT = 8, 128  # iterations
NOISY = 0.9  # the difference between two gradients at one point, over their mean
DECAY = 8  # noisy iterations that halve the rates
ROUNDING = 64  # units in the last place
IDLE = 12  # iterations


_BROKEN, _OVERSHOT = 1, 2
"""A gradient was not finite or like a wall, or the leap went far up the other side of a valley."""


class _Role(enum.IntEnum):
    """What the next gradient is for."""

    VISIT = 0
    """A step."""
    TEST = 1
    """Judging the step that this block has just taken."""
    ECHO = 2
    """Comparing with the one just taken at the same point."""


class _Course(NamedTuple):
    """What the run remembers besides its coordinates and its blocks."""

    position: Any
    """In the iteration's visits 0, …, d - 1, d - 1, …, 0. It is 2d when the iteration is over."""
    role: Any
    abandoned: Any
    """Why this iteration is given up, if it is."""
    unconfirmed: Any
    """1 from a leap until the first finite gradient after it."""
    streak: Any
    """Iterations since the momentum was last dropped."""
    descent: Any
    """How steeply the last iteration went down, times the length of its way."""
    reach: Any
    """The most that it could have, for the size of its gradients."""
    climb: Any
    """How steeply that way goes up at the end of the leap, in the same measure."""
    echo_in: Any
    echo_block: Any
    doubt: Any
    """Rises with each echo that is mostly noise, and falls with any other."""
    noisy: Any
    """Iterations that were spent in such noise."""
    idle: Any
    """Iterations that got nowhere, at the resolution of the numbers."""
    level: Any
    """The size of the gradient when `idle` was last 0."""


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
        course = _Course(*[0.0] * len(_Course._fields))
        return Memory(coordinates, {"pace": jnp.zeros((count, len(Pace._fields)), dtype)}, jnp.array(course, dtype))

    def with_units(self, memory: Memory, units: Parts) -> Memory:
        pairs = zip(units, memory.coordinates["unit"], strict=True)
        scaled = [jnp.broadcast_to(new, old.shape).astype(old.dtype) for new, old in pairs]
        return memory._replace(coordinates=memory.coordinates | {"unit": scaled})

    def next_block(self, memory: Memory) -> jax.Array:
        position, count = _Course(*memory.shared).position.astype(np.int32), len(memory.blocks["pace"])
        return jnp.minimum(position, 2 * count - 1 - position)

    def step(self, block: Block, memory: Memory) -> Move:
        course, pace, kept = _Course(*memory.shared), Pace(*memory.blocks["pace"]), memory.coordinates
        visiting, testing, echoing = (course.role == role for role in _Role)
        turning = course.position == block.view.count - 1

        # Judge the last step. One that failed is taken again from where it began.
        seen = _observe(block, kept, pace.rate)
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
        step = _descend(block, kept, origin, grad, rate)
        gradient_size = step.length / jnp.where(rate > 0, rate, 1)
        listening = visiting & (course.echo_in <= 0) & (course.position == course.echo_block)
        climb = course.climb + jnp.where(~testing & ~listening & (course.position < block.view.count), step.climb, 0)
        broken = ~failed & ~(seen.finite & jnp.isfinite(step.length + step.uphill))
        wall = turning & ~testing & (course.reach > 0) & ~(climb <= WALL * course.reach)
        overshot = turning & ~testing & (course.streak > 0) & (climb > OVERSHOOT * course.descent)

        # A passed test ends the visit, except at the turn, where its gradient serves for the first step back.
        stepping = ~broken & ~listening & (~testing | failed | turning | (pace.settled == 0))
        searching = (tuned.settled == 0) & (seen.secant.length > 0)
        test_next = stepping & jnp.where(testing, failed | searching, turning | tuned.suspect(gradient_size))
        back = (course.position >= block.view.count) | (turning & testing & ~test_next)
        tuned = pick(stepping, tuned.stepped(gradient_size, step.uphill, back), tuned)

        course = course._replace(
            position=course.position + jnp.where(test_next | listening, 0, 1 + turning),
            role=jnp.where(listening, _Role.ECHO, jnp.where(test_next, _Role.TEST, _Role.VISIT)),
            abandoned=jnp.where(broken | wall, _BROKEN, jnp.where(overshot, _OVERSHOT, 0)),
            unconfirmed=jnp.where(wall, 1, course.unconfirmed * broken),
            climb=jnp.where(broken | wall, 0, climb),
        )
        course = pick(echoing, _after_echo(course, seen.secant.change, step.length, block.view.count), course)
        base, gradient = pick(broken | wall, (kept["base"], kept["gradient"]), (origin, grad))
        rows = {"pace": _row(pick(broken | wall | overshot, pace, tuned), pace.rate)}
        memory = Memory(kept | {"base": base, "gradient": gradient}, rows, _row(course, pace.rate))
        return Move(pick(stepping, step.target, block.x), memory)

    def leaping(self, memory: Memory) -> jax.Array:
        course = _Course(*memory.shared)
        return (course.abandoned > 0) | (course.position >= 2 * len(memory.blocks["pace"]))

    def leap(self, x: Parts, memory: Memory, settle: Callable[[Parts, Parts], Parts]) -> tuple[Parts, Memory]:
        course, paces, kept = _Course(*memory.shared), Pace(*memory.blocks["pace"].T), memory.coordinates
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

        course = _count_idle(course, moved <= ROUNDING * _eps(x) * size, restart | (moved == 0), jnp.max(paces.level))
        shrink = jnp.where(
            course.abandoned == _BROKEN,
            RETREAT,
            jnp.where(noisy, (course.noisy + DECAY) / (course.noisy + DECAY + 1), 1),
        )
        course = course._replace(
            position=0,
            role=_Role.VISIT,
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
        return pick(_Course(*memory.shared).unconfirmed > 0, kept["previous"], kept["latest"])

    def stalled(self, memory: Memory) -> jax.Array:
        return _Course(*memory.shared).idle >= IDLE

    def advise(self, run: Evidence) -> Iterator[str]:
        if _Course(*run.memory.shared).noisy >= DECAY:
            yield (
                "The gradient's noise does not vanish near the solution, as with minibatches, and Accelerated cannot "
                "see through it. Use `method=bj.AutoBAdag()` with `average=True` and `tol=0`."
            )


def _eps(x: Parts) -> float:
    return max(float(jnp.finfo(a.dtype).eps) for a in x)


def _row(numbers: Any, of_dtype: jax.Array) -> jax.Array:
    return jnp.stack([jnp.asarray(number, of_dtype.dtype) for number in numbers])


class _Observation(NamedTuple):
    secant: Secant
    finite: jax.Array
    size: jax.Array
    steepness: jax.Array
    swallowed: jax.Array
    """Whether a step at this rate is too short to change x."""


def _observe(block: Block, kept: dict[str, Parts], rate: jax.Array) -> _Observation:
    """What the new gradient says, in the units in which a step is -rate · g."""
    view, units = block.view, kept["unit"]
    step = masked(view, [(x - base) / u for x, base, u in zip(block.x, kept["base"], units, strict=True)], 0)
    change = [like(rate, u) * (u * (g - h)) for g, h, u in zip(block.grad, kept["gradient"], units, strict=True)]
    if block.box is not None:
        edges = [(x <= lo) | (x >= hi) for x, lo, hi in zip(block.x, *block.box, strict=True)]
        change = [jnp.where(edge & (s == 0), 0, c) for edge, s, c in zip(edges, step, change, strict=True)]
    change = masked(view, change, 0)
    place = masked(view, [x / u for x, u in zip(block.x, units, strict=True)], 0)
    broken = [(~jnp.isfinite(g)).astype(g.dtype) for g in block.grad]
    sums = inner_products((step, step), (change, change), (place, place), (broken, broken), (step, change))
    length, bend, size, faults = (jnp.sqrt(total).astype(rate.dtype) for total in sums[:4])
    free = _held_by_bounds(block, block.x, block.grad, kept["gradient"])
    steepness = norm([g * u for g, u in zip(free, units, strict=True)]).astype(rate.dtype)
    swallowed = (steepness > 0) & (rate * steepness < _eps(block.everything) * size)
    secant = Secant(length, bend, coarse(sums[4] / jnp.where(length > 0, sums[0], 1)).astype(rate.dtype))
    return _Observation(secant, faults == 0, size, steepness, swallowed)


def _held_by_bounds(block: Block, x: Parts, grad: Parts, before: Parts) -> Parts:
    """A coordinate leaves its bound only if the last two gradients together say so, since noise flips a few signs."""
    if block.box is None or block.penalty is not None:
        return grad
    return [
        jnp.where(((a <= lo) & ((g > 0) | (g + h > 0))) | ((a >= hi) & ((g < 0) | (g + h < 0))), 0, g)
        for a, g, h, lo, hi in zip(x, grad, before, *block.box, strict=True)
    ]


class _Step(NamedTuple):
    target: Parts
    length: jax.Array
    uphill: jax.Array
    climb: jax.Array


def _descend(block: Block, kept: dict[str, Parts], x: Parts, grad: Parts, rate: jax.Array) -> _Step:
    units, grad = kept["unit"], _held_by_bounds(block, x, grad, kept["gradient"])
    if block.penalty is None:
        target = project([a - like(rate, u) * (u * g) * u for a, g, u in zip(x, grad, units, strict=True)], block.box)
    else:
        target = block.penalty.step(x, grad, [like(rate, u) * u * u for u in units])

    def way(start: Parts, end: Parts) -> Parts:
        return masked(block.view, [(b - a) / u for a, b, u in zip(start, end, units, strict=True)], 0)

    step, since_z, last_way = way(x, target), way(kept["latest"], target), way(kept["previous"], kept["latest"])
    square, *slopes = (a.astype(rate.dtype) for a in inner_products((step, step), (step, since_z), (step, last_way)))
    return _Step(target, jnp.sqrt(square), *(-slope / jnp.where(rate > 0, rate, 1) for slope in slopes))


def _after_echo(course: _Course, difference: jax.Array, mean: jax.Array, count: int) -> _Course:
    doubt = jnp.clip(course.doubt + jnp.where((difference > NOISY * mean) & (mean > 0), 1, -1), 0, 4)
    calm = jnp.where(difference == 0, ECHO_WHEN_EXACT, ECHO_EVERY)
    wait = jnp.where(doubt >= 2, 4, jnp.where(doubt > 0, 1, calm))
    return course._replace(doubt=doubt, echo_in=wait, echo_block=(course.echo_block + 1) % count)


def _count_idle(course: _Course, tiny: jax.Array, aimless: jax.Array, level: jax.Array) -> _Course:
    """Slow progress keeps its direction. At the limit of the arithmetic, x stands still or turns back and forth."""
    idle = jnp.where(tiny & (level >= course.level / 2), course.idle + aimless, 0)
    return course._replace(idle=idle, level=jnp.where(idle == 0, level, course.level))
