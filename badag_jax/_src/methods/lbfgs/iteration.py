"""An iteration: choose a direction, judge trials along it, and accept one or go on searching."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from badag_jax._src.methods.full_gradient import Evaluation, when
from badag_jax._src.methods.lbfgs.inverse_hessian import two_loop_recursion
from badag_jax._src.methods.lbfgs.line_search import GROWTH, UNDEFINED, Bracket, TrialOutcome, next_trial
from badag_jax._src.methods.lbfgs.stalls import looks_rough, needs_stall_test
from badag_jax._src.methods.lbfgs.state import LBFGSPhase, LBFGSState
from badag_jax._src.utils.numerics import dots, pick, safe_sqrt, sums_and_maxima

FIRST_STEP = 0.01
"""Slopes cannot see a hill that a step has jumped, so the first changes no coordinate by more than this share."""
MAX_RISE = 1e-4
LONG_STEP = 1e-3
"""A step is too long if f rises by the first share of itself, and a coordinate moves by the second of its size."""
SETTLED_AFTER = 3
"""Iterations in a row that hardly move x."""


def new_direction(state: LBFGSState, at: Evaluation) -> LBFGSState:
    """The quasi-Newton direction, or steepest descent where there is none, with the length of the first trial."""
    scalars = state.scalars
    x = state.x
    units = state.units
    free = at.bounds.allow(x, -state.gradient)
    tiny = jnp.finfo(x.dtype).tiny
    g = jnp.where(free, state.gradient, 0) / jnp.maximum(scalars.gradient_norm, tiny)
    newton = -scalars.gradient_norm * two_loop_recursion(state, g, free, at)
    newton = jnp.where(at.bounds.allow(x, newton), newton, 0)
    slope, length = dots((g, newton), (newton / units,) * 2)
    descends = (scalars.pairs > 0) & (slope < 0) & jnp.isfinite(length)

    def newton_length(max_step: jax.Array) -> jax.Array:
        return jnp.minimum(1, max_step / jnp.sqrt(length))

    def other_line(_: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        """For the first iteration, for one without a descent direction, and for the rescaled search."""
        steepest = -units * units * g
        shares = jnp.where(x != 0, jnp.abs(steepest / x), 0)
        size, share, largest = sums_and_maxima([(x / units) ** 2], [shares, jnp.abs(x * g)])
        size = jnp.sqrt(size)
        first = jnp.clip(FIRST_STEP / share, 1e-8 * size, FIRST_STEP * jnp.maximum(size, FIRST_STEP))
        max_step = jnp.where(scalars.max_step > 0, scalars.max_step, first)
        line = pick(descends, (newton, newton_length(max_step)), (steepest, max_step))
        rescaled = -x * (x * g / jnp.maximum(largest, tiny)), jnp.sqrt(at.rtol) / 2
        return *pick(_searches_rescaled(state), rescaled, line), max_step

    usual = descends & (scalars.max_step > 0) & ~_searches_rescaled(state)
    direction, t, max_step = when(
        at.form, ~usual, other_line, (newton, newton_length(scalars.max_step), scalars.max_step)
    )
    min_length = jnp.min(at.eps * jnp.where(direction != 0, jnp.abs(x / direction), 1 / tiny))
    state = state._replace(direction=direction, search=Bracket(jnp.maximum(t, min_length), min_length))
    return state.with_scalars(phase=LBFGSPhase.TRIAL, max_step=max_step)


def _searches_rescaled(state: LBFGSState) -> jax.Array:
    """Before x counts as settled, one search along -x²g finds the large coordinates that have not yet moved."""
    return state.scalars.small_steps == SETTLED_AFTER - 1


def trial_point(state: LBFGSState, at: Evaluation, factor: float = 1) -> jax.Array:
    return at.bounds.clip(state.x + factor * state.search.length * state.direction)


class Secant:
    """From the iterate to the point just evaluated. Gradients are divided by the iterate's norm, to stay in range."""

    def __init__(self, state: LBFGSState, at: Evaluation) -> None:
        self.scale = jnp.where(state.scalars.gradient_norm > 0, state.scalars.gradient_norm, 1)
        units = state.units
        g = state.gradient / self.scale
        self.s, self.y = s, y = at.x - state.x, at.gradient / self.scale - g
        free_y = jnp.where(at.bounds.allow(state.x, -g), y, 0) * units
        slopes = jnp.abs(jnp.where(at.bounds.allow(at.x, -at.gradient), at.gradient, 0) * units)
        products = [g * s, y * s, free_y**2, (s / units) ** 2, (at.x / units) ** 2]
        gs, self.curvature, *squares, largest = sums_and_maxima(products, [slopes])
        self.descent = -gs
        self.gradient_change, self.length, size = map(jnp.sqrt, squares)
        sizes = state.sizes(at.x) + jnp.sqrt(at.rtol + at.finest_eps) * size * units
        tiny = jnp.finfo(s.dtype).tiny
        largest = jnp.clip(lax.stop_gradient(largest), tiny, 1 / tiny)
        shares = jnp.where(s != 0, jnp.abs(s) / jnp.maximum(sizes, tiny), 0)
        sums = [(slopes / largest) ** 2, jnp.abs(y * s), jnp.abs(y) * state.sizes(at.x)]
        square, weighted_move, weighted_size, self.relative_step = sums_and_maxima(sums, [shares])
        # The floor under the sizes hides a small coordinate beside a large one. Weighted by y, their units cancel.
        self.is_long = (self.relative_step > LONG_STEP) | (weighted_move > LONG_STEP * weighted_size)
        self.new_gradient_norm = largest * safe_sqrt(square)

    def pair(self) -> tuple[jax.Array, jax.Array]:
        root = jnp.sqrt(self.curvature)
        scale = jnp.sqrt(self.scale)
        return self.s / root / scale, self.y / root * scale


def judge_trial(state: LBFGSState, at: Evaluation, secant: Secant) -> TrialOutcome:
    value = state.scalars.value
    search = state.search
    first = state.scalars.pairs == 0
    slope = jnp.where(secant.descent > 0, secant.curvature / secant.descent - 1, jnp.nan)
    uphill = ((at.value > value + MAX_RISE * jnp.abs(value)) & secant.is_long) | (at.value > at.ceiling)
    slope = jnp.where(uphill, jnp.maximum(slope, 1), slope)
    slope = jnp.where(jnp.isfinite(secant.curvature) & (at.value < jnp.inf), slope, UNDEFINED)
    # A path that has met a bound is taken as it is, unless it is still finding the scale.
    line = state.x + search.length * state.direction
    clipped = at.bounds.clip(line) != line
    ends = trial_point(state, at, 4) == trial_point(state, at)
    has_room = at.bounds.absent or ~jnp.any(clipped) | (first & (search.far == 0) & ~jnp.all(ends))
    return next_trial(search, slope, secant.gradient_change, has_room, first)


def move_to(state: LBFGSState, at: Evaluation, secant: Secant) -> LBFGSState:
    size = secant.new_gradient_norm
    return state._replace(x=at.x, gradient=at.gradient).with_scalars(
        phase=LBFGSPhase.NEW_DIRECTION,
        value=jnp.nan_to_num(at.value),
        gradient_norm=size,
        reference_norm=size,
        stall=jnp.where(secant.is_long, 0, jnp.minimum(state.scalars.stall, 0)),
    )


def accept(state: LBFGSState, moved: LBFGSState, at: Evaluation, secant: Secant) -> LBFGSState:
    """`moved` is `move_to` the accepted trial."""
    before = state.scalars
    halved = moved.scalars.gradient_norm <= state.scalars.reference_norm / 2
    moved = moved.with_scalars(
        max_step=jnp.maximum(GROWTH * secant.length, jnp.where(before.pairs > 0, 0.8 * before.max_step, 0)),
        pairs=before.pairs + (secant.curvature > 0),
        iterations=before.iterations + 1,
        relative_step=secant.relative_step,
        small_steps=jnp.where(secant.relative_step < jnp.sqrt(at.rtol), before.small_steps + 1, 0),
        reference_norm=jnp.where(halved, moved.scalars.reference_norm, before.reference_norm),
        steps_without_progress=jnp.where(halved, 0, before.steps_without_progress + 1),
    )
    rough = looks_rough(moved.scalars, before.value, state.search.trials, at.finest_eps)
    return pick(needs_stall_test(moved.scalars) | rough, moved.with_scalars(phase=LBFGSPhase.REPEAT), moved)


def reject(state: LBFGSState, outcome: TrialOutcome) -> LBFGSState:
    scalars = state.scalars
    next_line = state.with_scalars(phase=LBFGSPhase.NEW_DIRECTION)
    # Without the pairs it is the steepest descent that is searched. If that fails too, x cannot move.
    steepest = next_line.with_scalars(
        pairs=0.0, max_step=0.0, steps_without_progress=scalars.steps_without_progress + 1
    )
    failed = pick(scalars.pairs > 0, steepest, state.with_scalars(phase=LBFGSPhase.REPEAT, relative_step=0.0))
    searching = pick(outcome.failed, failed, state._replace(search=outcome.search))
    # That the minimum on this line is too near to matter is all that the rescaled search had to show.
    near = _searches_rescaled(state) & (outcome.search.short == 0)
    return pick(near, next_line.with_scalars(small_steps=scalars.small_steps + 1), searching)
