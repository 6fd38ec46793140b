"""Finds out why a run makes no progress: noise, the rounding floor, a rough gradient, a kink, or only a hard stretch.

The gradient is taken again at the iterate. Then a probe moves each coordinate by a small share of its size. At the
floor, the gradient is far less than what that changes. At a kink, the last step changed it as much as the probe does.
A twin of the probe lies right beside it, away from any kink. If their gradients differ much, the gradient is rough.
"""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.methods.full_gradient import Evaluation
from badag_jax._src.methods.lbfgs.line_search import UNDEFINED
from badag_jax._src.methods.lbfgs.state import LBFGSPhase, LBFGSScalars, LBFGSState
from badag_jax._src.status import Stall
from badag_jax._src.utils.numerics import ROUNDING, by_phase, dots, pick

PATIENCE = 10
"""The test is made if the gradient norm has not halved in the last 10 + k/4 of k iterations."""
NOISY = 0.1  # the difference between two gradients at one point, over their size
MAX_ROUNDING_STEP = 0.05  # Rounding moves no coordinate by a larger share of its size.
SHORT_STEP, MANY_TRIALS = 2e-3, 5  # a share of each coordinate's size, and trials in one search
MARGIN = 32  # how many times longer a probe is than what it is compared with


def needs_stall_test(scalars: LBFGSScalars) -> jax.Array:
    return scalars.steps_without_progress >= PATIENCE + scalars.iterations / 4


def looks_rough(scalars: LBFGSScalars, value_before: jax.Array, trials: jax.Array, eps: float) -> jax.Array:
    """After a short step, on which a smooth f is nearly quadratic: whether f rose, or the search took many trials."""
    rose = scalars.value - value_before > ROUNDING * eps * jnp.abs(value_before)
    short = scalars.relative_step < SHORT_STEP
    return short & (scalars.steps_without_progress >= 2) & (rose | (trials >= MANY_TRIALS))


def is_probe(phase: jax.Array) -> jax.Array:
    return (phase == LBFGSPhase.PROBE) | (phase == LBFGSPhase.WIDE_PROBE) | (phase == LBFGSPhase.TWIN_PROBE)


def go_on_testing(state: LBFGSState, at: Evaluation, gradient_change: jax.Array) -> LBFGSState:
    """The state after the repeated gradient, or after that of a probe."""
    return by_phase(state.scalars.phase, _after_probes(state, at), _after_repeat(state, gradient_change))


def _after_repeat(state: LBFGSState, gradient_change: jax.Array) -> LBFGSState:
    short = state.scalars.relative_step <= MAX_ROUNDING_STEP
    exact = pick(short, state.with_scalars(phase=LBFGSPhase.PROBE), _not_stalled(state))
    return pick(gradient_change <= NOISY, exact, _stalled(state, Stall.NOISE))


def probe_point(state: LBFGSState, at: Evaluation) -> jax.Array:
    """The wide probe is for coordinates near zero, and moves all by as much as the largest.

    It alone moves those of a coarser dtype, whose rounding must not excuse the gradient of the others.
    """
    wide = state.scalars.phase == LBFGSPhase.WIDE_PROBE
    twin = state.scalars.phase == LBFGSPhase.TWIN_PROBE
    sizes = state.sizes(state.x)
    largest = jnp.max(sizes / state.units)
    # Where x is nothing but rounding error, it has no size of its own.
    sizes = jnp.where(jnp.max(sizes) < 1e3 * at.finest_eps, 1, jnp.where(wide, largest * state.units, sizes))
    signs = jnp.sign(jnp.cos((jnp.arange(len(sizes), dtype=sizes.dtype) % 1021 + wide) ** 2))
    shift = jnp.where(wide | (at.eps == at.finest_eps), _probe_length(state, at.eps) * sizes * signs, 0)
    # The twin's distance does not grow with the way from x0, or a smooth f with fine ripples would look rough.
    nearness = jnp.minimum((jnp.abs(state.x) + jnp.abs(shift)) / jnp.where(sizes > 0, sizes, 1), 1)
    shift *= jnp.where(twin, 1 - nearness / (4 * MARGIN), 1).astype(shift.dtype)
    return state.x + jnp.where(at.bounds.allow(state.x, shift), shift, -shift)


def _after_probes(state: LBFGSState, at: Evaluation) -> dict[LBFGSPhase, LBFGSState]:
    """What follows each of the three probes."""
    scalars = state.scalars
    free = at.bounds.allow(state.x, -state.gradient)
    first_change = state.direction
    scale = jnp.where(scalars.gradient_norm > 0, scalars.gradient_norm, 1)
    gradient, change = (jnp.where(free, a, 0) / scale for a in (state.gradient, at.gradient - state.gradient))
    # An infinite change would excuse any gradient as rounding error.
    change = jnp.where(jnp.isinf(change), jnp.nan, change)
    weights = jnp.abs(at.x - state.x)
    weights /= jnp.maximum(jnp.max(weights), jnp.finfo(weights.dtype).tiny)
    # The share of a probe's change that rounding explains.
    share, shares = (_shortest_probe(eps) / MARGIN / _probe_length(state, eps) for eps in (at.finest_eps, at.eps))
    unexplained = (jnp.abs(gradient) > shares * jnp.maximum(jnp.abs(change), jnp.abs(first_change))).astype(scale.dtype)
    finest = jnp.broadcast_to(at.eps == at.finest_eps, weights.shape).astype(scale.dtype)
    squares = [(weights * a,) * 2 for a in (gradient, change, change - first_change)]
    size, response, error, exceptions, fine_exceptions = dots(*squares, (unexplained,) * 2, (unexplained, finest))

    floor = (exceptions <= len(weights) / 10) & (fine_exceptions <= jnp.sum(finest) / 10)
    rough = (error > size / 4) & (error > response / MARGIN**2)
    # A step far shorter than the probe changed the gradient by about its size, and the probe does little more.
    short = scalars.relative_step <= _probe_length(state, at.finest_eps) / MARGIN
    stuck = scalars.relative_step == 0
    kink = stuck | (short & ~(response >= (MARGIN / 4) ** 2 * size))
    # A run that only looked rough is not yet judged on anything else.
    overdue = needs_stall_test(scalars) | stuck
    early = state.with_scalars(phase=LBFGSPhase.NEW_DIRECTION)
    otherwise = pick(overdue, pick(kink, _at_a_kink(state), _not_stalled(state)), early)
    second = pick(overdue & (size <= share**2 * response), LBFGSPhase.WIDE_PROBE, LBFGSPhase.TWIN_PROBE)
    return {
        LBFGSPhase.PROBE: state.with_scalars(phase=second)._replace(direction=jnp.nan_to_num(change)),
        LBFGSPhase.WIDE_PROBE: pick(floor, _stalled(state, Stall.FLOOR), otherwise),
        LBFGSPhase.TWIN_PROBE: pick(rough, _stalled(state, Stall.ROUGH), otherwise),
    }


def _shortest_probe(eps: Any) -> Any:
    """As a share of each coordinate's size. In float64 it leaves room for gradients that have only twelve digits."""
    return jnp.clip(256 * MARGIN * eps, 1e-10, 0.25)


def _probe_length(state: LBFGSState, eps: Any) -> jax.Array:
    shortest = _shortest_probe(eps)
    return jnp.clip(2 * MARGIN * state.scalars.relative_step, shortest, jnp.maximum(shortest, 1e-6))


def _at_a_kink(state: LBFGSState) -> LBFGSState:
    """Poor curvature pairs can make a smooth f look like this, so the search must also fail from a fresh start."""
    fresh = _not_stalled(state).with_scalars(
        pairs=0.0, iterations=0.0, max_step=0.0, small_steps=0.0, stall=-Stall.KINK
    )
    fresh = fresh._replace(diagonal=1 / state.units**2)
    cause = pick(state.search.far_slope == UNDEFINED, Stall.NOT_FINITE, Stall.KINK)
    return pick(state.scalars.stall == -Stall.KINK, _stalled(state, cause), fresh)


def _not_stalled(state: LBFGSState) -> LBFGSState:
    size = state.scalars.gradient_norm
    return state.with_scalars(phase=LBFGSPhase.NEW_DIRECTION, steps_without_progress=0.0, reference_norm=size)


def _stalled(state: LBFGSState, cause: Any) -> LBFGSState:
    return state.with_scalars(phase=LBFGSPhase.STALLED, stall=cause)
