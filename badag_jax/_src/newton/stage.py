"""The stage after `LBFGS` under `"auto"`: which runs get the Newton check, its loop, and what it leaves in the state.

It has a loop of its own, so that a `vmap` pays for a factorisation once a round and not at every step. Its matrices
live only during the call.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.jax_tools.batching import any_run
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.base import step_key
from badag_jax._src.loop.full_gradient import FullGradientLoop
from badag_jax._src.loop.log import Entries, Log
from badag_jax._src.loop.plan import NEVER
from badag_jax._src.loop.run import to_run, to_solution
from badag_jax._src.methods.base import Memory
from badag_jax._src.methods.full_gradient import from_vector, to_variables
from badag_jax._src.methods.lbfgs.method import LBFGS
from badag_jax._src.methods.lbfgs.state import LBFGSPhase, LBFGSState
from badag_jax._src.methods.stored import from_shared, to_shared
from badag_jax._src.newton.check import CheckState, NewtonCheck, wants_gradient
from badag_jax._src.problems.model import Model
from badag_jax._src.solution import Solution
from badag_jax._src.state import Settings
from badag_jax._src.status import Finding, Stall, Status
from badag_jax._src.stopping import verdict
from badag_jax._src.utils.numerics import finest_eps, pick
from badag_jax._src.utils.pytrees import Parts

ALWAYS_UP_TO = 50
IN_DOUBT_UP_TO = 1000
"""Variables. A round costs two gradients for each, and a factorisation."""
DOUBTFUL = 1e4
"""A condition number, as far as L-BFGS has seen it, that is a reason for doubt."""


def can_be_checked(settings: Settings) -> bool:
    return isinstance(settings.method, LBFGS) and settings.partition.size <= IN_DOUBT_UP_TO


class Checking(NamedTuple):
    state: CheckState
    steps: jax.Array
    wanted: jax.Array


class NewtonStage:
    """For one run, which `LBFGS` has ended with `solution`."""

    def __init__(self, model: Model, solution: Solution, limit: jax.Array) -> None:
        self.solution = solution
        self.limit = limit
        self.loop = FullGradientLoop(model, solution.state.settings)
        self.run = run = to_run(model.layout, solution)
        self.lbfgs = from_shared(LBFGSState, run.point.memory.shared)
        self.progress = self.loop.progress(run.point)
        start = self.loop.evaluation(self.progress.answer, self.progress.value, self.progress.gradient or [])
        self.check = NewtonCheck(start, model.has_values)

    def begin(self) -> Checking:
        # As many gradients as the search took, but few enough to leave room for a conclusion.
        allowance = jnp.minimum(self.run.steps, (self.limit - self.run.steps) // 2)
        state = self.check.init(self.lbfgs.x0, self.run.first_optimality, allowance)
        return Checking(state, self.run.steps, self._is_wanted())

    def _is_wanted(self) -> jax.Array:
        progress = self.progress
        status = self.run.status
        scalars, *_, units, s, y, diagonal = self.lbfgs
        pending = progress.finding == Finding.PENDING
        # Differences of a gradient that is noisy or jumps say nothing, and one that has vanished needs no check.
        at_floor = (progress.stall == Stall.FLOOR_OF_16_BITS) | (progress.stall == Stall.ROUGH)
        ended = (status == Status.CONVERGED) | ((status == Status.STALLED) & (at_floor | pending))
        wanted = self.loop.settings.tolerances.automatic & ended & (pending | (progress.finding == Finding.NONE))
        if len(diagonal) <= ALWAYS_UP_TO:
            return wanted
        curvatures = diagonal * units**2
        by_pairs = jnp.max(jnp.sum((s / units) ** 2, axis=1)) * jnp.max(jnp.sum((y * units) ** 2, axis=1))
        condition = jnp.maximum(jnp.max(curvatures) / jnp.min(curvatures), by_pairs)
        coarse = finest_eps(progress.answer) > 1e-6
        return wanted & (~(condition < DOUBTFUL) | (scalars.iterations == 0) | pending | coarse)

    def is_running(self, now: Checking) -> jax.Array:
        """It can still end a round when no steps are left."""
        return now.wanted & (now.state.finding == 0) & ((now.steps < self.limit) | ~wants_gradient(now.state))

    def query(self, now: Checking) -> tuple[Parts, jax.Array]:
        x = to_variables(self.check.query(now.state), self.progress.answer, self.loop.setup.box)
        return x, step_key(self.loop.settings, now.steps)

    def step(self, now: Checking) -> Checking:
        x, key = self.query(now)
        state = self.check.step(now.state, self.loop.evaluation(x, *self.loop.evaluate(x, key)))
        return now._replace(state=state, steps=now.steps + 1)

    def round_is_complete(self, now: Checking) -> jax.Array:
        return self.is_running(now) & ~wants_gradient(now.state)

    def end_round(self, now: Checking) -> Checking:
        return now._replace(state=pick(self.round_is_complete(now), self.check.end_round(now.state), now.state))

    def advance(self, now: Checking, budget: Any) -> Checking:
        """For at most `budget` more steps."""
        pause = now.steps + jnp.minimum(budget, self.limit - now.steps)

        def stepping(now: Checking) -> jax.Array:
            return self.is_running(now) & wants_gradient(now.state) & (now.steps < pause)

        def one_round(now: Checking) -> Checking:
            now = manual.while_loop(stepping, self.step, now)
            # A pause within a round must not pay for a factorisation, or no chunk would be short enough to grow.
            return manual.while_loop(lambda now: any_run(self.round_is_complete(now)), self.end_round, now)

        return manual.while_loop(lambda now: any_run(stepping(now) | self.round_is_complete(now)), one_round, now)

    def finish(self, now: Checking) -> Solution:
        """The solution if the check ended here."""
        x, value, gradient = now.state.iterate
        run = self.run
        old = self.lbfgs
        finding = now.state.finding
        moved = jnp.any(x != old.x)
        finding = jnp.where((finding == 0) & (moved | (self.progress.finding != 0)), np.int32(Finding.PENDING), finding)
        # Where the check finds no way on either, L-BFGS's own reason is the better one.
        explained = (old.scalars.stall == Stall.ROUGH) & (finding >= Finding.FLAT) & (now.state.gradients_left > 0)
        stall = jnp.where((finding == 0) | explained, old.scalars.stall, finding)
        new = old._replace(x=x, gradient=gradient).with_scalars(phase=LBFGSPhase.START, value=value, small_steps=0.0)
        new = pick(moved, new.with_scalars(phase=pick(explained, LBFGSPhase.STALLED, LBFGSPhase.START)), old)
        answer = from_vector(x, run.point.x)
        memory = Memory({}, {}, to_shared(new.with_scalars(stall=stall)))
        point = run.point._replace(x=pick(moved, answer, run.point.x), memory=memory)
        progress = self.loop.progress(point)._replace(reliable=True)
        known = progress.value if self.loop.model.has_values else jnp.nan
        progress = self.loop.evaluated(progress, known, progress.gradient or [])
        limits = verdict.Limits(last=now.steps >= self.limit)
        status = verdict.status(progress, self.loop.settings.tolerances, run.baseline, limits)
        after = run._replace(
            point=point, steps=now.steps, status=status, optimality=progress.optimality, value=progress.value
        )
        return to_solution(self.loop.layout, pick(now.wanted, after, run), self.solution.state)


def check_to_end(model: Model, solution: Solution, limit: jax.Array, log: Log | None) -> tuple[Solution, Log | None]:
    """The whole stage in one program. Its end is added to the `log`."""
    stage = NewtonStage(model, solution, limit)
    checked = stage.finish(stage.advance(stage.begin(), NEVER))
    if log is None:
        return checked, None
    # An entry that was made only because the run ended gives way to the new end.
    off_schedule = solution.steps % solution.state.settings.check_every != 0
    log = log._replace(last_step=jnp.where(off_schedule & (log.length > 1), checked.steps, log.last_step))
    end = Entries(checked.steps, checked.optimality, checked.value, model.metrics_at(jax.tree.leaves(checked.x)))
    return checked, log.append(checked.steps > solution.steps, end)
