"""`LBFGS`. One step is one gradient. The modules beside this one hold the rules, each with its reason.

The constants were checked on the 103 CUTEst problems of the benchmarks, and those for stalls chosen on 17 small
functions.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.inputs import as_count
from badag_jax._src.methods.base import Memory, Method, Options
from badag_jax._src.methods.full_gradient import Evaluation, FullGradientMethod, from_vector, to_vector, when
from badag_jax._src.methods.lbfgs import iteration, stalls
from badag_jax._src.methods.lbfgs.inverse_hessian import add_pair
from badag_jax._src.methods.lbfgs.line_search import Bracket, TrialOutcome
from badag_jax._src.methods.lbfgs.state import LBFGSPhase, LBFGSScalars, LBFGSState
from badag_jax._src.methods.stored import after_change, as_row, from_shared, to_shared
from badag_jax._src.status import Diagnosis, Progress, Stall
from badag_jax._src.utils.numerics import by_phase, finest_eps, norm, pick, widened
from badag_jax._src.utils.pytrees import Parts


class LBFGS(FullGradientMethod):
    """Limited-memory BFGS with bounds, for exact gradients of a smooth function.

    Each iteration searches along

        clip(x - t H g)

    for a point where the slope has flattened. H estimates the inverse Hessian of the coordinates that no bound holds.
    The search needs no function values. If there are any, they only serve to reject a step that has jumped over a hill.

    The method treats all variables as one block, and takes no penalty. Each gradient counts as a step.

    Args:
        memory: The number of past steps that H is made from. Each takes two arrays of the size of x.

    Raises:
        ValueError: If `memory` is less than 1.

    Examples:
        >>> import badag_jax as bj
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> print(bj.solve(rosenbrock, [-1.2, 1.0], method=bj.LBFGS(), bounds=(None, 0.5), rtol=1e-5).x.round(3))
        [0.5  0.25]
    """

    _static = ("memory",)
    uses_units = takes_newton_steps = True
    takes_samples = False

    def __init__(self, memory: int = 10) -> None:
        self.memory = int(as_count(memory, "memory", least=1))

    def step(self, at: Evaluation, memory: Memory) -> tuple[jax.Array, Memory]:
        state = from_shared(LBFGSState, memory.shared)
        secant = iteration.Secant(state, at)
        # No rule applies to a run that has stalled.
        phase = jnp.where(at.for_step, state.scalars.phase, int(LBFGSPhase.STALLED))

        def apply(due: jax.Array, rule: Callable[[LBFGSState], LBFGSState], shared: Any) -> Any:
            def change(shared: Any) -> Any:
                before = from_shared(LBFGSState, shared)
                return after_change(shared, before, rule(before))

            return when(at.form, due, change, shared)

        shared = after_change(memory.shared, state, _follow_line(state, phase, at, secant))
        testing = (phase == LBFGSPhase.REPEAT) | stalls.is_probe(phase)
        shared = apply(testing, lambda state: stalls.go_on_testing(state, at, secant.gradient_change), shared)
        phase = from_shared(LBFGSState, shared).scalars.phase
        shared = apply(phase == LBFGSPhase.NEW_DIRECTION, lambda state: iteration.new_direction(state, at), shared)
        return _next_point(from_shared(LBFGSState, shared), at), Memory({}, {}, shared)

    def configure(self, options: Options) -> tuple[Method, Options]:
        options.refuse(self, penalty="bj.Accelerated()", blocks="bj.Accelerated()", average="bj.Stochastic()")
        return self, options._replace(blocks=1)

    def init(self, x: Parts, count: int, units: Parts | None = None) -> Memory:
        x0 = to_vector(x, x)
        zeros = jnp.zeros_like(x0)
        rows = jnp.zeros((self.memory, len(x0)), x0.dtype)
        scales = jnp.ones_like(x0) if units is None else to_vector(units, x)
        state = LBFGSState(LBFGSScalars(), Bracket(0.0, 0.0), x0, zeros, zeros, x0, scales, rows, rows, 1 / scales**2)
        return Memory({}, {}, to_shared(state))

    def restart(self, at: Evaluation, x: jax.Array, memory: Memory) -> tuple[jax.Array, Memory]:
        state = from_shared(LBFGSState, memory.shared)
        same = jnp.max(jnp.abs(at.gradient - state.gradient)) <= 1e-3 * jnp.max(jnp.abs(state.gradient))
        scalars = pick(same, state.scalars._replace(value=jnp.nan_to_num(at.value)), LBFGSScalars())
        shared = after_change(memory.shared, state, state._replace(scalars=scalars))
        return jnp.where(same, x, state.x), Memory({}, {}, shared)

    def after_check(self, at: Evaluation, memory: Memory, diagnosis: jax.Array) -> Memory:
        """Returns the memory where the check has ended, or where it was cut short without a `diagnosis`."""
        old = from_shared(LBFGSState, memory.shared)
        size = norm([jnp.where(at.bounds.allow(at.x, -at.gradient), at.gradient, 0) * old.units])
        moved = old._replace(x=at.x, gradient=at.gradient).with_scalars(
            phase=LBFGSPhase.NEW_DIRECTION, value=at.value, gradient_norm=size, small_steps=0.0, stall=0.0
        )
        new = pick(jnp.any(at.x != old.x), moved, old)
        # A gradient that is mostly error limits any minimum, and is the better reason where the check finds none.
        rough: Any = pick(diagnosis >= Diagnosis.FLAT, Diagnosis.ROUGH, Diagnosis.LIMITED_BY_DTYPE)
        diagnosis = pick((old.scalars.stall == Stall.ROUGH) & (diagnosis != 0), rough, diagnosis)
        return Memory(
            {}, {}, to_shared(new.with_scalars(stall=jnp.where(diagnosis == 0, new.scalars.stall, diagnosis)))
        )

    def progress(self, x: Parts, memory: Memory, rtol: jax.Array) -> Progress:
        state = from_shared(LBFGSState, memory.shared)
        scalars = state.scalars
        coarse = finest_eps(x) > 1e-6
        checked = scalars.stall >= Diagnosis.LOWER_POINT
        before_check = pick(scalars.phase == LBFGSPhase.STALLED, Stall.FLOOR, Stall.NONE)
        stall = pick(checked, before_check, jnp.maximum(scalars.stall, 0))
        return Progress(
            from_vector(state.x, x),
            scalars.value,
            from_vector(state.gradient, widened(x)),
            reliable=scalars.phase != LBFGSPhase.START,
            settled=scalars.small_steps >= iteration.SETTLED_AFTER,
            waits=True,
            diverging=scalars.small_steps == 0,
            stall=pick(coarse & (stall == Stall.FLOOR), Stall.FLOOR_OF_16_BITS, stall),
            diagnosis=pick(checked, scalars.stall, Diagnosis.NONE),
        )


def _follow_line(state: LBFGSState, phase: jax.Array, at: Evaluation, secant: iteration.Secant) -> LBFGSState:
    """The state after the gradient at the start or at a trial. Any other changes nothing here."""
    moved = iteration.move_to(state, at, secant)
    trial = _trial_outcome(state, phase, at, secant)
    judged = pick(trial.accepted, iteration.accept(state, moved, at, secant), iteration.reject(state, trial))
    paired = add_pair(state, *secant.pair(), trial.accepted & (secant.curvature > 0))
    state = by_phase(phase, {LBFGSPhase.START: moved, LBFGSPhase.TRIAL: judged}, state)
    return state._replace(s=paired.s, y=paired.y, diagonal=paired.diagonal)


def _next_point(state: LBFGSState, at: Evaluation) -> jax.Array:
    x = pick(state.scalars.phase == LBFGSPhase.TRIAL, iteration.trial_point(state, at), state.x)
    return when(at.form, stalls.is_probe(state.scalars.phase), lambda _: stalls.probe_point(state, at), x)


def _trial_outcome(state: LBFGSState, phase: jax.Array, at: Evaluation, secant: iteration.Secant) -> TrialOutcome:
    """A gradient that was no trial is neither accepted nor failed."""

    def judge(row: jax.Array) -> jax.Array:
        return as_row(jax.tree.leaves(iteration.judge_trial(state, at, secant)), row.dtype)

    blank = jnp.zeros(len(Bracket._fields) + 2, at.x.dtype)
    due = phase == LBFGSPhase.TRIAL
    *search, accepted, failed = jnp.unstack(when(at.form, due, judge, blank))
    return TrialOutcome(Bracket(*search), accepted > 0, failed > 0)
