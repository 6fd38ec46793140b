"""What one gradient is for. Each phase says where the next step begins, and then what becomes of that step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.methods.accelerated.measures import Observation, Step
from badag_jax._src.methods.accelerated.rates import RateState, adapt, first_rate, stretched
from badag_jax._src.methods.accelerated.state import AcceleratedPhase, AcceleratedScalars, Extrapolation
from badag_jax._src.methods.block import Block
from badag_jax._src.utils.numerics import pick
from badag_jax._src.utils.pytrees import Parts

OVERSHOOT = 2.0  # the slope up at the end of an extrapolation, over the slope down before it
BARRIER_SLOPE = 20.0  # that slope over the most that recent gradients allow
KINK_SLOPE = 0.3  # the same where f has looked flat, since a kink has then been crossed, as of a Huber loss
SPIKE = 10.0  # a gradient over the recent ones, beside a barrier
THROW = 0.3  # the share of a block's size by which such a gradient must not move it


class Start(NamedTuple):
    rate_state: RateState
    x: Parts
    gradient: Parts
    rate: jax.Array
    again: Any = False
    """Whether the last step failed its test, and is taken again."""


class Decision(NamedTuple):
    steps: Any
    phase: Any
    """That of the next gradient."""
    back: Any
    """Whether the step belongs to the way back."""
    ascent_slope: Any
    extrapolation: Any = Extrapolation.NONE


def start_visit(block: Block, rate_state: RateState, observed: Observation) -> Start:
    # A penalty can move a block that has no gradient.
    gradient_norm = (
        observed.gradient_norm
        if block.penalty is None
        else jnp.where(observed.gradient_norm > 0, observed.gradient_norm, 1)
    )
    rate_state = first_rate(rate_state, observed.size, gradient_norm)
    return Start(rate_state, block.x, block.grad, rate_state.rate)


def start_repeat(visit: Start, kept: dict[str, Parts]) -> Start:
    return visit._replace(gradient=[g / 2 + h / 2 for g, h in zip(visit.gradient, kept["gradient"], strict=True)])


def start_test(
    block: Block, rate_state: RateState, observed: Observation, scalars: AcceleratedScalars, kept: dict[str, Parts]
) -> Start:
    failed = observed.secant.unstable | ~observed.finite
    start = start_visit(
        block,
        adapt(rate_state, observed.secant, failed, observed.lost_to_rounding, scalars.noise_evidence > 0),
        observed,
    )
    informed = ~rate_state.searching & (observed.secant.length > 0) & (scalars.noise_evidence == 0)
    passed = start._replace(rate=jnp.where(informed, stretched(start.rate, observed.secant), start.rate))
    return pick(failed, start._replace(x=kept["base"], gradient=kept["gradient"], again=True), passed)


def meets_a_barrier(rate_state: RateState, step: Step, size: jax.Array) -> jax.Array:
    """Whether a spike of the gradient would throw the block far, which is then treated as an infinite one.

    Beside a barrier such as -log, a step of any length passes its test, since the gradient at its end is next to none.
    """
    recent = rate_state.reference_norm
    return ~rate_state.searching & (step.gradient_size > SPIKE * recent) & (size > 0) & (step.length > THROW * size)


def decide_visit(scalars: AcceleratedScalars, rate_state: RateState, start: Start, step: Step, blocks: int) -> Decision:
    """Step, unless a repeated gradient is due. At the turn, the slopes show if the extrapolation went too far."""
    turning = scalars.position == blocks - 1
    repeating = (
        (scalars.phase != AcceleratedPhase.REPEAT)
        & (scalars.next_repeat <= 0)
        & (scalars.position == scalars.repeat_block)
    )
    ascent_slope = scalars.ascent_slope + jnp.where(~repeating & (scalars.position < blocks), step.ascent_slope, 0)
    steepest = jnp.where((rate_state.wait <= 0) & (scalars.noise_evidence == 0), KINK_SLOPE, BARRIER_SLOPE)
    blocked = turning & (scalars.max_slope > 0) & ~(ascent_slope <= steepest * scalars.max_slope)
    overshot = turning & (scalars.momentum_steps > 0) & (ascent_slope > OVERSHOOT * scalars.descent_slope)
    phase = pick(
        repeating,
        AcceleratedPhase.REPEAT,
        pick(
            turning | start.rate_state.needs_test(step.gradient_size),
            AcceleratedPhase.RATE_TEST,
            AcceleratedPhase.BLOCK_STEP,
        ),
    )
    extrapolation = pick(blocked, Extrapolation.BLOCKED, pick(overshot, Extrapolation.OVERSHOT, Extrapolation.NONE))
    return Decision(~repeating, phase, scalars.position >= blocks, ascent_slope, extrapolation)


def decide_test(
    scalars: AcceleratedScalars, rate_state: RateState, start: Start, observed: Observation, blocks: int
) -> Decision:
    """A passed test ends the visit, except at the turn, where its gradient serves for the first step back."""
    turning = scalars.position == blocks - 1
    steps = start.again | turning | rate_state.searching
    tested = steps & (start.again | (start.rate_state.searching & (observed.secant.length > 0)))
    back = (scalars.position >= blocks) | (turning & ~tested)
    return Decision(
        steps, pick(tested, AcceleratedPhase.RATE_TEST, AcceleratedPhase.BLOCK_STEP), back, scalars.ascent_slope
    )
