"""Whether the point where L-BFGS stopped is a minimum, and Newton's steps if it is not.

Short steps and a small gradient do not prove a minimum: in a narrow valley L-BFGS has both, far from the answer. What
does not depend on units is the Newton decrement gᵀH⁻¹g. So a round measures H and the gradient's rounding error, and
then either concludes or searches along the Newton step. Like a method, it asks for one gradient at a time.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.methods.full_gradient import Evaluation
from badag_jax._src.methods.lbfgs.iteration import MAX_RISE
from badag_jax._src.methods.lbfgs.line_search import TOO_FAR, TOO_SHORT
from badag_jax._src.newton import hessian
from badag_jax._src.newton.hessian import SIGNIFICANT, Differences
from badag_jax._src.status import Finding
from badag_jax._src.utils.numerics import ROUNDING, by_phase, entry, matmul, norm, pick, with_entry

SHORT_STEP = 1e-4  # A Newton step that moves no coordinate by more than this share of its size ends the check.
OVER_ROUNDING = 300  # a difference's length, over the one at which rounding is as large as the change
SADDLE_STEPS = (0.3, -0.3, 0.01, -0.01)  # shares of the coordinates' sizes
MAX_TRIALS = 25
NO_DECREASE = 1e-6  # a share of |f|
FLAT_AFTER, STALLED_AFTER = 2, 4  # rounds in a row without a decrease
STEEP = 1e-2  # A slope without curvature suggests that there is no minimum if it is above this share of the first.
SPIKE = 100  # times the first slope

MIN_ALLOWANCE = 500
"""Gradients. With fewer, the check would give up on narrow valleys that do lead to a minimum."""
SLOW_DECREASE = 1e-3
"""Beyond its allowance, a round must lower f by this share of the run's whole decrease, unless H was ever convex.

A small network has valleys along which f falls for ever, by amounts that mean nothing beside the scale of the data.
"""


class CheckPhase(enum.IntEnum):
    """What the next gradient is for."""

    DIFFERENCES = 0
    ROUNDING_ERROR = 1
    """One unit in the last place away from x, twice."""
    SADDLE = 2
    SEARCH = 3
    ANALYSIS = 4
    """None: the round's measurements are complete."""
    DONE = 5
    """None: the search is over, or with a finding the whole check."""


class Iterate(NamedTuple):
    x: jax.Array
    value: jax.Array
    """Without values, the sum of the changes that the gradients at the ends of each step imply."""
    gradient: jax.Array


class CheckState(NamedTuple):
    phase: Any
    index: Any
    """Gradients taken in this phase."""
    iterate: Iterate
    x0: jax.Array
    free: jax.Array
    factor: jax.Array
    differences: Differences
    errors: jax.Array
    """The two changes of the gradient by rounding."""
    length: jax.Array
    """Of each difference, in units of its column of the factor. 0 until the factor is from a Hessian."""
    newton: jax.Array
    downhill: jax.Array
    """A direction of negative curvature, if there is one."""
    bracket: jax.Array
    """The multiples of the Newton step to try next, that were too short, and that were too far (0 if none was)."""
    best: Iterate
    stationary: Any
    if_idle: Any
    """The `Finding` if f does not fall in this round."""
    idle_rounds: Any
    finding: Any
    gradients_left: Any
    """Of the allowance."""
    was_convex: Any
    """Whether a round has found H positive definite, which is the sign of a minimum that is worth the search."""
    first_slope: jax.Array
    """The slope at x0 or, if x0 was a saddle, just beside it."""
    decrease: jax.Array
    """Of f since x0. The search's part is an estimate from the first slope, which needs no values."""


class NewtonCheck:
    """`start` is the evaluation where L-BFGS stopped."""

    def __init__(self, start: Evaluation, has_values: bool) -> None:
        self.start = start
        self.has_values = has_values
        self.bounds = start.bounds
        self.eps = start.eps

    def init(self, x0: jax.Array, first_slope: jax.Array, allowance: jax.Array) -> CheckState:
        """For a search that began at `x0`, where the slope was `first_slope`."""
        x = self.start.x
        here = Iterate(x, self.start.value, self.start.gradient)
        zero = jnp.int32(0)
        vector = 0 * x
        square = jnp.zeros(2 * x.shape, x.dtype)
        first_slope = first_slope.astype(x.dtype)
        state = CheckState(
            phase=zero,
            index=zero,
            iterate=here,
            x0=x0,
            free=jnp.zeros(x.shape, bool),
            factor=square,
            differences=Differences(square, square, square, vector),
            errors=jnp.stack([vector, vector]),
            length=vector,
            newton=vector,
            downhill=vector,
            bracket=jnp.zeros(3, x.dtype),
            best=here,
            stationary=zero > 0,
            if_idle=zero,
            idle_rounds=zero,
            finding=zero,
            gradients_left=jnp.maximum(allowance, MIN_ALLOWANCE),
            was_convex=zero > 0,
            first_slope=first_slope,
            decrease=first_slope * norm([x - x0]) / 2,
        )
        return self._new_round(state)

    def _new_round(self, state: CheckState) -> CheckState:
        x, _, gradient = state.iterate
        free = jnp.broadcast_to(self.bounds.allow(x, -gradient), x.shape)
        anew = hessian.first_factor(_sizes(x), free), jnp.zeros_like(x)
        factor, length = pick(jnp.any(free != state.free), anew, (state.factor, state.length))
        state = state._replace(free=free, factor=factor, length=length)
        return pick(free.any(), _in_phase(state, CheckPhase.DIFFERENCES), _conclude(state, Finding.MINIMUM))

    def query(self, state: CheckState) -> jax.Array:
        """The next point to evaluate."""
        return self.bounds.clip(self._unbounded_query(state))

    def _unbounded_query(self, state: CheckState) -> jax.Array:
        x = state.iterate.x
        index = state.index
        first = state.length[0] == 0
        column, ahead = _difference_number(index)
        # Once Q is known to follow the curvature, a coordinate whose answer is zero may move by more than its size.
        most = jnp.maximum(_sizes(x), jnp.where(first, 0, jnp.max(jnp.abs(x)) / 100))
        length = jnp.where(first, np.max(self.eps) ** 0.5, entry(state.length, column)).astype(x.dtype)
        step = hessian.difference_step(entry(state.factor, column, 1), length, x, most, self.eps)
        signs = jnp.sign(jnp.cos((jnp.arange(len(x), dtype=x.dtype) % 1021 + 1 + 7 * index.astype(x.dtype)) ** 2))
        across = state.downhill / jnp.max(jnp.abs(state.downhill) / jnp.maximum(_sizes(x), most))
        moves = {
            CheckPhase.DIFFERENCES: jnp.where(ahead, step, -step),
            CheckPhase.ROUNDING_ERROR: x * self.eps * signs,
            CheckPhase.SADDLE: entry(jnp.array(SADDLE_STEPS, x.dtype), index) * across,
            CheckPhase.SEARCH: state.bracket[0] * state.newton,
        }
        return x + jnp.nan_to_num(by_phase(state.phase, moves, 0 * x), posinf=0, neginf=0)

    def step(self, state: CheckState, at: Evaluation) -> CheckState:
        """The state after the evaluation that `query` asked for."""
        x, value, gradient = state.iterate
        index = state.index
        s = at.x - x
        change = at.gradient - gradient
        column, ahead = _difference_number(index)
        there = Iterate(
            at.x, at.value if self.has_values else value + jnp.sum((gradient + change / 2) * s), at.gradient
        )

        def add(rows: jax.Array, row: jax.Array) -> jax.Array:
            old = entry(rows, column)
            new = jnp.where(state.phase == CheckPhase.DIFFERENCES, jnp.where(ahead, row, old + row), old)
            return with_entry(rows, column, new)

        sign = jnp.where(ahead, 1, -1)
        clipped = self.bounds.count_outside(self._unbounded_query(state)).astype(x.dtype)
        state = state._replace(
            index=index + 1,
            gradients_left=state.gradients_left - 1,
            differences=jax.tree.map(add, state.differences, Differences(sign * s, sign * change, change, clipped)),
        )
        measured = state._replace(errors=jnp.where(np.arange(2)[:, None] == index, change, state.errors))
        complete = state.index == 2 * jnp.sum(state.free)
        outcomes = {
            CheckPhase.DIFFERENCES: pick(complete, _in_phase(state, CheckPhase.ROUNDING_ERROR), state),
            CheckPhase.ROUNDING_ERROR: pick(index == 1, _in_phase(measured, CheckPhase.ANALYSIS), measured),
            CheckPhase.SADDLE: self._try_leaving_saddle(state, there),
            CheckPhase.SEARCH: self._search(state, there),
        }
        return by_phase(state.phase, outcomes, state)

    def _try_leaving_saddle(self, state: CheckState, there: Iterate) -> CheckState:
        value = state.iterate.value
        lower = (there.value < value - ROUNDING * self.start.finest_eps * jnp.abs(value)) & _is_finite(there)
        failed = pick(state.index == len(SADDLE_STEPS), _in_phase(state, CheckPhase.SEARCH), state)
        first_slope = jnp.where(state.first_slope > 0, state.first_slope, norm([there.gradient]))
        left = state._replace(best=there, stationary=False, first_slope=first_slope)
        return pick(lower, _in_phase(left, CheckPhase.DONE), failed)

    def _search(self, state: CheckState, there: Iterate) -> CheckState:
        """By slopes, as L-BFGS does."""
        x, value, gradient = state.iterate
        t, short, far = state.bracket
        descent = -jnp.sum(gradient * (there.x - x))
        moved = jnp.any(there.x != x)
        slope = jnp.where(descent > 0, jnp.sum(there.gradient * (there.x - x)) / descent, jnp.nan)
        no_rise = (there.value <= value + MAX_RISE * jnp.abs(value)) | (not self.has_values)
        good = (slope <= TOO_FAR) & no_rise & _is_finite(there)
        short = jnp.where(good, t, short)
        far = jnp.where(moved & ~good, t, far)
        t = jnp.where(far == 0, 4 * t, jnp.where(short > 0, (short + far) / 2, far / 4))
        over = (good & (slope >= TOO_SHORT)) | (~moved & (far > 0)) | (state.index == MAX_TRIALS)
        state = state._replace(bracket=jnp.stack([t, short, far]), best=pick(good, there, state.best))
        return pick(over, _in_phase(state, CheckPhase.DONE), state)

    def end_round(self, state: CheckState) -> CheckState:
        """For a state that wants no gradient and has no finding."""
        return pick(state.phase == CheckPhase.ANALYSIS, self._analyse(state), self._move(state))

    def _analyse(self, state: CheckState) -> CheckState:
        x, value, gradient = state.iterate
        Q, signs, slope_errors, unchanged, clear = hessian.factorise(state.differences, jnp.sum(state.free))
        u = matmul(jnp.where(state.free, gradient, 0), Q)  # ‖u‖² / 2 is the decrease that is still to come.
        errors = jnp.nan_to_num(matmul(jnp.where(state.free, state.errors, 0), Q))
        rounding = jnp.maximum(norm([errors[0]]), norm([errors[1]]))
        newton = -matmul(Q, u)
        sizes = jnp.abs(x) + 1e-3 * jnp.abs(x - state.x0)
        short = jnp.all(jnp.abs(newton) <= np.maximum(SHORT_STEP, self.eps) * sizes)
        negligible = norm([u]) ** 2 <= self.start.finest_eps * jnp.abs(value) * self.has_values
        stationary = short | negligible | (norm([u]) <= SIGNIFICANT * rounding)

        # A slope that no curvature ends, and that is neither rounding nor on its way to vanishing.
        columns = jnp.max(jnp.abs(Q), axis=0)
        large = (jnp.abs(u) > STEEP * state.first_slope * columns) | (value < -jnp.abs(u) / columns)
        falling = jnp.any((signs <= 0) & (jnp.abs(u) > SIGNIFICANT**2 * slope_errors) & large)
        minimum = pick(hessian.is_limited_by(float(np.max(self.eps)), Q), Finding.LIMITED_BY_DTYPE, Finding.MINIMUM)
        convex = jnp.min(signs) > 0
        if_idle = pick(stationary, pick(convex, minimum, Finding.FLAT), Finding.NO_DESCENT)
        if_idle = pick(falling | (self._is_in_a_spike(state, rounding) & ~convex), Finding.NO_MINIMUM, if_idle)

        # A coordinate far below its own scale shows no curvature, and Newton's step leaves it where it is.
        linear = state.free & (gradient != 0) & jnp.all(state.differences.first == 0, axis=0)
        along_linear = stationary & linear.any() & (if_idle == Finding.FLAT)
        newton = jnp.where(along_linear, jnp.where(linear, -jnp.sign(gradient) * _sizes(x), 0), newton)

        # Where nothing is rounded, as at x = 0, a difference must still be long enough not to underflow.
        length = jnp.maximum(OVER_ROUNDING * rounding, float(jnp.finfo(x.dtype).tiny) ** 0.5)
        state = state._replace(
            factor=Q,
            length=jnp.where(unchanged, jnp.inf, length),
            newton=newton,
            downhill=self._downhill(x, Q, signs),
            was_convex=state.was_convex | convex,
            bracket=jnp.array([1, 0, 0], x.dtype),
            best=state.iterate,
            stationary=stationary,
            if_idle=jnp.asarray(if_idle, np.int32),
        )
        going = _in_phase(state, pick(stationary & (signs[0] < 0), CheckPhase.SADDLE, CheckPhase.SEARCH))
        going = pick(jnp.isfinite(Q).all(), going, _conclude(state, Finding.NO_MINIMUM))
        return pick(
            convex & ((short & clear) | (stationary & (state.idle_rounds > 0))), _conclude(state, minimum), going
        )

    def _downhill(self, x: jax.Array, Q: jax.Array, signs: jax.Array) -> jax.Array:
        """The sum of the columns with negative curvature, each turned away from the bounds that x lies on."""
        inwards = self.bounds.allow(x, jnp.ones_like(x)).astype(x.dtype) - self.bounds.allow(x, -jnp.ones_like(x))
        turns = jnp.where(jnp.sum(Q * jnp.reshape(inwards, (-1, 1)), axis=0) < 0, -1, 1)
        return matmul(Q, jnp.where(signs < 0, turns, 0).astype(x.dtype))

    def _is_in_a_spike(self, state: CheckState, rounding: jax.Array) -> jax.Array:
        """Whether f has fallen into a trough so narrow that only the last digit of x ends the fall."""
        x, value, gradient = state.iterate
        slope, slope_error = (norm([jnp.where(state.free, a, 0)]) for a in (gradient, state.errors))
        # At the very bottom, only the gradient's rounding error is large. That proves nothing if x0 was a minimum.
        at_bottom = ~(slope_error <= 1e3 * state.first_slope) & (norm([x - state.x0]) > norm([x]) / 10)
        return (slope > SPIKE * state.first_slope) | at_bottom | ((rounding**2 > -1e-3 * value) & (value < 0))

    def _move(self, state: CheckState) -> CheckState:
        before = state.iterate.value
        after = state.best.value
        decrease = state.decrease + jnp.maximum(before - after, 0)
        if self.has_values:
            fell = after < before - NO_DECREASE * jnp.abs(before)
        else:
            fell = (after < before) & ~state.stationary
        fell &= (state.gradients_left > 0) | state.was_convex | (before - after > SLOW_DECREASE * decrease)
        iterate = state.best if self.has_values else state.best._replace(value=0 * after)
        # A Newton step that promised next to nothing, at the scale of this run, lay along a nearly flat valley.
        promised = -jnp.sum(state.iterate.gradient * state.newton) / 2
        nearly_flat = (state.if_idle == Finding.NO_DESCENT) & (promised <= SLOW_DECREASE * decrease)
        finding = pick(nearly_flat, Finding.FLAT, state.if_idle)
        # The round has measured the point before this move, which may have led into a spike.
        steep = norm([jnp.where(state.free, iterate.gradient, 0)]) > SPIKE * state.first_slope
        finding = pick(steep & (finding == Finding.FLAT) & (state.first_slope > 0), Finding.NO_MINIMUM, finding)
        state = state._replace(
            iterate=iterate, decrease=decrease, idle_rounds=jnp.where(fell, 0, state.idle_rounds + 1)
        )
        over = state.idle_rounds >= jnp.where(state.if_idle == Finding.FLAT, FLAT_AFTER, STALLED_AFTER)
        return pick(over, _conclude(state, finding), self._new_round(state))


def wants_gradient(state: CheckState) -> jax.Array:
    return state.phase < CheckPhase.ANALYSIS


def _difference_number(index: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The column of the factor that this gradient is taken along, and whether it is ahead of x or behind."""
    return index >> 1, (index & 1) == 0


def _sizes(x: jax.Array) -> jax.Array:
    return jnp.where(x != 0, jnp.abs(x), 1)


def _is_finite(point: Iterate) -> jax.Array:
    return jnp.isfinite(point.value) & jnp.isfinite(point.gradient).all()


def _in_phase(state: CheckState, phase: Any) -> CheckState:
    return state._replace(phase=jnp.asarray(phase, np.int32), index=jnp.int32(0))


def _conclude(state: CheckState, finding: Any) -> CheckState:
    return _in_phase(state, CheckPhase.DONE)._replace(finding=jnp.asarray(finding, np.int32))
