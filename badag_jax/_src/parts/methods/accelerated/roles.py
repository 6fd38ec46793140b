"""What one gradient is for. Each role says where the next step begins, and then what becomes of that step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.basics.numerics import pick
from badag_jax._src.basics.pytrees import Parts
from badag_jax._src.parts.methods.accelerated.course import Course, Leap, Role
from badag_jax._src.parts.methods.accelerated.measures import Observation, Step
from badag_jax._src.parts.methods.accelerated.rates import Pace, adapt, first_rate, stretched
from badag_jax._src.parts.methods.base import Block

OVERSHOOT = 2.0  # the slope up at the end of a leap, over the slope down before it
WALL = 20.0  # that slope over the most that recent gradients allow
CREASE = 0.3  # the same where f has looked flat, since the leap has then crossed a crease, as of a Huber loss


class Start(NamedTuple):
    pace: Pace
    x: Parts
    gradient: Parts
    rate: jax.Array
    again: Any = False
    """Whether the last step failed its test, and is taken again."""


class Decision(NamedTuple):
    steps: Any
    role: Any
    """That of the next gradient."""
    back: Any
    """Whether the step belongs to the way back."""
    climb: Any
    leap: Any = Leap.NONE


def start_visit(block: Block, pace: Pace, seen: Observation) -> Start:
    # A penalty can move a block that has no gradient.
    steepness = seen.steepness if block.penalty is None else jnp.where(seen.steepness > 0, seen.steepness, 1)
    pace = first_rate(pace, seen.size, steepness)
    return Start(pace, block.x, block.grad, pace.rate)


def start_echo(visit: Start, kept: dict[str, Parts]) -> Start:
    return visit._replace(gradient=[g / 2 + h / 2 for g, h in zip(visit.gradient, kept["gradient"], strict=True)])


def start_test(block: Block, pace: Pace, seen: Observation, course: Course, kept: dict[str, Parts]) -> Start:
    failed = seen.secant.unstable | ~seen.finite
    start = start_visit(block, adapt(pace, seen.secant, failed, seen.swallowed, course.doubt > 0), seen)
    informed = ~pace.searching & (seen.secant.length > 0) & (course.doubt == 0)
    passed = start._replace(rate=jnp.where(informed, stretched(start.rate, seen.secant), start.rate))
    return pick(failed, start._replace(x=kept["base"], gradient=kept["gradient"], again=True), passed)


def decide_visit(course: Course, pace: Pace, start: Start, step: Step, blocks: int) -> Decision:
    """Step, unless an echo is due. At the turn, the slopes since the leap show whether that went too far."""
    turning = course.position == blocks - 1
    listening = (course.role != Role.ECHO) & (course.echo_in <= 0) & (course.position == course.echo_block)
    climb = course.climb + jnp.where(~listening & (course.position < blocks), step.climb, 0)
    steepest = jnp.where((pace.wait <= 0) & (course.doubt == 0), CREASE, WALL)
    wall = turning & (course.reach > 0) & ~(climb <= steepest * course.reach)
    overshot = turning & (course.streak > 0) & (climb > OVERSHOOT * course.descent)
    role = pick(listening, Role.ECHO, pick(turning | start.pace.suspect(step.gradient_size), Role.TEST, Role.VISIT))
    leap = pick(wall, Leap.WALL, pick(overshot, Leap.OVERSHOT, Leap.NONE))
    return Decision(~listening, role, course.position >= blocks, climb, leap)


def decide_test(course: Course, pace: Pace, start: Start, seen: Observation, blocks: int) -> Decision:
    """A passed test ends the visit, except at the turn, where its gradient serves for the first step back."""
    turning = course.position == blocks - 1
    steps = start.again | turning | pace.searching
    tested = steps & (start.again | (start.pace.searching & (seen.secant.length > 0)))
    back = (course.position >= blocks) | (turning & ~tested)
    return Decision(steps, pick(tested, Role.TEST, Role.VISIT), back, course.climb)
