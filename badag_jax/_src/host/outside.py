"""Runs for a host oracle. Python calls it, and hands the result to the loop's own step or check.

A call may take minutes. So the host takes its turn before each, and makes none whose result is known or not needed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.numerics import all_finite
from badag_jax._src.core.solution import History, Solution
from badag_jax._src.core.state import Settings, State
from badag_jax._src.host.records import Records
from badag_jax._src.host.rounds import Table
from badag_jax._src.host.watch import Watch
from badag_jax._src.loop.check import check
from badag_jax._src.loop.findings import check_key, needs_evaluation, tested_point, would_end
from badag_jax._src.loop.plan import ending_at
from badag_jax._src.loop.run import Run, Scratch, to_run, to_solution
from badag_jax._src.loop.step import Point, make_step, oracle_key
from badag_jax._src.parts.status import Phase, Status
from badag_jax._src.problems.outside import Arrays, Outside, SuppliedModel

SAVE_EVERY = 4
"""Calls between two checkpoints, at most."""


class Flags(NamedTuple):
    finite: Any
    """Whether x is."""
    ending: Any
    """Whether the method would end here."""
    check_needs_gradient: Any
    step_ignores_gradient: Any


class Wish(NamedTuple):
    """What the next step needs, and what a check would."""

    x: Any
    tested: Any
    numbers: Any
    """In one array, since each is a transfer: the step's key, the check's, the block, and the flags."""

    @property
    def flags(self) -> Flags:
        return Flags(*self.numbers[5:].tolist())


def _wish(model: SuppliedModel, settings: Settings, run: Run, point: Point, now: jax.Array) -> Wish:
    method, unpack = settings.method, model.layout.unpack
    keys = map(jax.random.key_data, (oracle_key(settings, method.sample(point.memory, now)), check_key(settings, now)))
    turn = settings.rule.block(point.schedule._replace(cursor=now % settings.partition.count), jnp.zeros(1))
    block = method.next_block(point.memory) if method.steers else turn
    flags = Flags(
        all_finite(point.x),
        would_end(model, settings, run, point),
        needs_evaluation(model, settings, run.status, point),
        method.whole & (method.stalled(point.memory) != 0),
    )
    numbers = jnp.concatenate([*keys, jnp.stack([jnp.asarray(a, np.uint32) for a in (block, *flags)])])
    return Wish(unpack(point.x), unpack(tested_point(model, settings, point)), numbers)


@jax.jit
def _enter(model: SuppliedModel, solution: Solution) -> tuple[Run, Wish]:
    run = to_run(model.layout, solution)
    return run, _wish(model, solution.state.settings, run, run.point, run.steps)


@jax.jit
def _step(model: SuppliedModel, settings: Settings, run: Run, point: Point, now: jax.Array) -> tuple[Point, Wish]:
    point, _ = make_step(model, settings)(now, (point, None))
    return point, _wish(model, settings, run, point, now + 1)


@jax.jit
def _check(model: SuppliedModel, settings: Settings, run: Run, point: Point, now: Any, limit: Any) -> tuple[Run, Wish]:
    segment = ending_at(run, settings, limit, now, now, jnp.array(True))._replace(due=jnp.array(True))
    run, _ = check(model, settings, run, Scratch(point, None, jnp.int32(0), None), segment)
    return run, _wish(model, settings, run, run.point, run.steps)


@jax.jit
def _leave(model: SuppliedModel, run: Run, state: State) -> Solution:
    return to_solution(model.layout, run, state)


class _Stopped(Exception):
    """The time is up, or Ctrl-C was pressed."""


class _Walk:
    """One run. `run` is as of its last check, and `point` as of step `now`."""

    def __init__(self, outside: Outside, model: SuppliedModel, solution: Solution, limit: int) -> None:
        self._outside, self._model, self._state, self._limit = outside, model, jax.device_put(solution.state), limit
        # There is no cache to rebuild, so a run that rejoins needs only the check that may have been next.
        status = int(solution.status)
        begun = status == Phase.REJOINING and solution.state.first_optimality >= 0
        self.status = Phase.RUNNING if begun else Phase.STARTING if status == Phase.REJOINING else status
        self.run, wish = _enter(model, solution._replace(status=np.int32(self.status)))
        self.point, self.now, self._wish = self.run.point, int(solution.steps), jax.tree.map(np.asarray, wish)
        self._every, self._testing = int(solution.state.settings.check_every), bool(solution.state.settings.testing)

    def go(self, before_call: Callable[[], None], log: Callable[[History], None] | None) -> None:
        self._before_call, checked = before_call, False
        while self.status < 0:
            if not self._wish.flags.finite:
                self.point, self.now, self.status = self.run.point, int(self.run.steps), Status.NOT_FINITE
            elif checked or not (self._wish.flags.ending or self._due()):
                self._take_step()
                checked = False
            else:
                checked = True
                self._take_check(log)

    def _due(self) -> bool:
        return self.status != Phase.RUNNING or self.now % self._every == 0 or self.now >= self._limit

    def _supplied(self, x: Arrays, key: np.ndarray, block: int | None) -> SuppliedModel:
        if (gradient := self._outside.known(x, key, block)) is None:
            self._before_call()
            gradient = self._outside.call(x, key, block)
        return self._model._replace(supplied=gradient)

    def _take_step(self) -> None:
        x, _, numbers = self._wish
        ignored = self._wish.flags.step_ignores_gradient
        model = self._model if ignored else self._supplied(x, numbers[:2], int(numbers[4]))
        self.point, wish = _step(model, self._state.settings, self.run, self.point, np.int32(self.now))
        self.now, self._wish = self.now + 1, jax.tree.map(np.asarray, wish)

    def _take_check(self, log: Callable[[History], None] | None) -> None:
        (x, tested, numbers), model = self._wish, self._model
        if self._wish.flags.check_needs_gradient:
            # Where the next step is from the tested point, one call serves both.
            shared = all(map(np.array_equal, x, tested))
            if not (shared or log or self._testing or self.now >= self._limit):
                self.run, self.status = (
                    self._untested(Phase.RUNNING)._replace(optimality=self.run.optimality),
                    Phase.RUNNING,
                )
                return
            model = self._supplied(tested, numbers[:2] if shared else numbers[2:4], None)
        self.run, wish = _check(
            model, self._state.settings, self.run, self.point, np.int32(self.now), np.int32(self._limit)
        )
        self.point, self.now, self._wish = self.run.point, int(self.run.steps), jax.tree.map(np.asarray, wish)
        starting, self.status = self.status == Phase.STARTING, int(self.run.status)
        if self.status == Phase.ROLLED_BACK:
            self.status = Status.NOT_FINITE
        elif log is not None and (starting or self.status >= 0 or self.now % self._every == 0):
            log(History(self.run.steps, self.run.optimality, self.run.value))

    def _untested(self, status: int) -> Run:
        known = self.run.optimality if self.now == self.run.steps else np.full((), np.nan, self.run.optimality.dtype)
        return self.run._replace(point=self.point, steps=np.int32(self.now), status=np.int32(status), optimality=known)

    def solution(self) -> Solution:
        """With an axis of one run."""
        solution = _leave(self._model, self._untested(self.status), self._state)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], solution)


def run_outside(
    outside: Outside, model: SuppliedModel, solution: Solution, limit: np.ndarray, watch: Watch, records: Records | None
) -> Solution:
    """The runs of a sweep take their turns, each to its end."""
    table, calls = Table(solution, limit), 0

    def before_call(rows: np.ndarray, walk: _Walk) -> None:
        nonlocal calls
        calls += 1
        watch.after_chunk(1, 0, lambda: table.snapshot(rows, walk.solution()), True, save=calls % SAVE_EVERY == 0)
        if watch.showing:
            table.show(watch, rows, *(np.array([a]) for a in (walk.now, walk.status, walk.run.optimality)))
        if watch.verdict is not None:
            raise _Stopped

    for rows in np.flatnonzero(table.runs.status < 0)[:, None]:
        outside.forget()
        walk = _Walk(outside, model, jax.tree.map(lambda a: a[0], table.take(rows, 1)), int(table.limit[rows[0]]))
        log = None if records is None else functools.partial(records.add_one, rows)
        try:
            walk.go(functools.partial(before_call, rows, walk), log)
        except _Stopped:
            table.put(rows, walk.solution())
            table.runs.status[table.runs.status < 0] = watch.verdict
            break
        except BaseException:
            watch.save(lambda rows=rows, walk=walk: table.snapshot(rows, walk.solution()))  # type: ignore[misc]
            raise
        table.put(rows, walk.solution())
        if walk.status == Status.CONVERGED:
            outside.warn_if_rounded_away(
                jax.tree.map(lambda side, row=rows[0]: side[row], table.runs.state.settings.box)
            )
    return jax.device_put(table.whole())
