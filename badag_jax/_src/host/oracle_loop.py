"""Runs for a host oracle. Python calls it, and hands the result to the loop's own step or check.

A call may take minutes. So the host takes its turn before each, and makes none whose result is known or not needed.
"""

import functools
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.host.drive import Batch
from badag_jax._src.host.kernel import to_host
from badag_jax._src.host.records import Records
from badag_jax._src.host.table import Table
from badag_jax._src.host.watch import Watch
from badag_jax._src.loop.base import Loop, check_key, step_key
from badag_jax._src.loop.draws import Draws, draw_key, first_draw, wants_draw, with_draw
from badag_jax._src.loop.log import Entries
from badag_jax._src.loop.plan import Segment, ending_at
from badag_jax._src.loop.run import Position, Run, Scratch, to_run, to_solution
from badag_jax._src.loop.segments import check, examine, loop_for, succeeds
from badag_jax._src.methods.block import BlockMethod
from badag_jax._src.problems.host_oracle import Arrays, HostOracle, SuppliedModel
from badag_jax._src.solution import Solution
from badag_jax._src.state import Point, Settings, State
from badag_jax._src.status import Phase, Status
from badag_jax._src.stopping.baseline import Baseline
from badag_jax._src.utils.numerics import all_finite

T = TypeVar("T")
Course = Generator[bool, None, T]
"""Work that yields before each call of the oracle."""

SAVE_EVERY = 4
"""Calls between two checkpoints, at most."""


class Request(NamedTuple):
    """What the next step needs, and what a test would."""

    x: Any
    answer: Any
    step_key: Any
    check_key: Any
    block: Any
    finite: Any
    """Whether x is."""
    asks_to_end: Any
    check_needs_gradient: Any
    step_needs_gradient: Any

    def packed(self) -> tuple[Any, ...]:
        """With the small numbers in one array, since each array is a transfer."""
        return *self[:2], jnp.concatenate([jnp.asarray(a, np.uint32).ravel() for a in self[2:]])

    @staticmethod
    def unpacked(packed: Any) -> "Request":
        x, answer, numbers = jax.tree.map(np.asarray, packed)
        return Request(x, answer, numbers[:2], numbers[2:4], *numbers[4:].tolist())


def _query(loop: Loop, baseline: Baseline, status: Any, point: Point, now: jax.Array) -> Any:
    settings = loop.settings
    method = loop.settings.method
    progress = loop.progress(point)
    query = method.query(point.memory, now)
    turn = settings.rule.block(settings.rule.at_step(point.schedule, now), jnp.zeros(settings.partition.count))
    return Request(
        loop.layout.unpack(point.x),
        loop.layout.unpack(progress.answer),
        jax.random.key_data(step_key(settings, query.sample)),
        jax.random.key_data(check_key(settings, now)),
        query.block if method.chooses_blocks else turn,
        all_finite(point.x),
        loop.asks_to_end(baseline, point),
        loop.check_needs_gradient(status, point),
        isinstance(method, BlockMethod) | (progress.stall == 0),
    ).packed()


@jax.jit
def _enter(model: SuppliedModel, solution: Solution) -> tuple[Run, Point, Any]:
    run = to_run(model.layout, solution)
    loop = loop_for(model, solution.state.settings)
    return run, run.point, _query(loop, run.baseline, run.status, run.point, run.steps)


@functools.partial(jax.jit, donate_argnames="point")
def _step(
    model: SuppliedModel, settings: Settings, baseline: Baseline, point: Point, now: jax.Array
) -> tuple[Point, Any]:
    loop = loop_for(model, settings)
    point = loop.step(Position(now, point, None)).point
    return point, _query(loop, baseline, np.int32(Phase.RUNNING), point, now + 1)


def _test_at(
    model: SuppliedModel, settings: Settings, run: Run, point: Point, now: Any, limit: Any
) -> tuple[Loop, Run, Scratch, Segment]:
    loop = loop_for(model, settings)
    segment = ending_at(run, settings, limit, now, now, jnp.array(True))._replace(due=jnp.array(True))
    return loop, run, Scratch(point, loop.cache_at(point.x), jnp.int32(0), None), segment


@jax.jit
def _draw(test: Any, draws: Draws | None, gradient: Arrays) -> tuple[Draws, jax.Array, jax.Array]:
    """Returns the draws after one more `gradient`, whether another is wanted, and its key."""
    loop, run, scratch, segment = _test_at(*test)
    _, baseline, progress = examine(loop, run, scratch, segment)
    draws = first_draw(progress) if draws is None else with_draw(loop, progress, draws, loop.layout.pack(gradient))  # type: ignore[arg-type]
    wanted = wants_draw(progress, draws, functools.partial(succeeds, loop, segment, baseline))
    return draws, wanted & (not progress.estimated), draw_key(check_key(loop.settings, segment.stop), draws)


@functools.partial(jax.jit, donate_argnames=("run", "point"))
def _check(
    model: SuppliedModel, settings: Settings, run: Run, point: Point, now: Any, limit: Any, draws: Draws
) -> tuple[Run, Point, Any]:
    loop, run, scratch, segment = _test_at(model, settings, run, point, now, limit)
    run, *_ = check(loop, run, scratch, segment, draws)
    return run, run.point, _query(loop, run.baseline, run.status, run.point, run.steps)


@jax.jit
def _leave(model: SuppliedModel, run: Run, state: State) -> Solution:
    return to_solution(model.layout, run, state)


class _Call(NamedTuple):
    x: Arrays
    key: np.ndarray
    block: int | None
    """That of the step, or `None` for a test."""


class _HostRun(Batch):
    """One run, which advances to just before its next call. `run` is as of its last test, and `point` as of step `now`.

    A step or a test reuses the buffers of what it replaces, so the two never share any.
    """

    outlives_errors = True

    def __init__(
        self, oracle: HostOracle, model: SuppliedModel, runs: Table, row: int, records: Records | None
    ) -> None:
        solution, limit = runs.one(row)
        self.rows = np.array([row])
        self.going = True
        self._oracle = oracle
        self._model = model
        self._records = records
        self._state = jax.device_put(solution.state)
        self._limit = int(limit)
        self._calls = 0
        self._course = self._go()
        # There is no cache to rebuild, so a run that rejoins needs only the test that may have been next.
        status = int(solution.status)
        settings = solution.state.settings
        begun = status == Phase.REJOINING and solution.state.first_optimality >= 0
        self.status = Phase.RUNNING if begun else Phase.STARTING if status == Phase.REJOINING else status
        self.run, self.point, request = _enter(model, solution._replace(status=np.int32(self.status)))
        self.now = int(solution.steps)
        self._request = Request.unpacked(request)
        self._every = int(settings.check_every)
        self._may_end = bool(settings.tolerances.any)

    def advance(self, watch: Watch) -> int:
        self.going = next(self._course, False)
        self._calls += 1
        self.must_save = self._calls % SAVE_EVERY == 0
        return 1

    def solution(self) -> Solution:
        return _leave(self._model, self._untested(self.status), self._state)

    def standing(self) -> tuple[np.ndarray, ...]:
        return to_host((self.now, self.status, self.run.optimality, self.run.value))

    def _go(self) -> Course[None]:
        checked = False
        while self.status < 0:
            due = self.status != Phase.RUNNING or self.now % self._every == 0 or self.now >= self._limit
            if not self._request.finite:
                self.point = self.run.point
                self.now = int(self.run.steps)
                self.status = Status.NOT_FINITE
            elif checked := not checked and bool(due or self._request.asks_to_end):
                yield from self._check()
            else:
                self._step((yield from self._evaluate(self._query())))
        if self.status in (Status.CONVERGED, Phase.PROPOSED) and self._oracle.is_rounded_away(
            to_host(self._state.settings.box)
        ):
            self.status = Status.STALLED

    def _query(self) -> _Call | None:
        request = self._request
        return _Call(request.x, request.step_key, request.block) if request.step_needs_gradient else None

    def _evaluate(self, call: _Call | None) -> Course[SuppliedModel]:
        if call is None:
            return self._model
        if (gradient := self._oracle.known(*call)) is None:
            yield True
            gradient = self._oracle.call(*call)
        return self._model._replace(supplied=gradient)

    def _step(self, model: SuppliedModel) -> None:
        self.point, request = _step(model, self._state.settings, self.run.baseline, self.point, np.int32(self.now))
        self.now = self.now + 1
        self._request = self._state.settings.rule.checked(self.point.schedule, Request.unpacked(request))

    def _check(self) -> Course[None]:
        request = self._request
        call = None
        if request.check_needs_gradient:
            # Where the next step is from the answer, one call serves both.
            shared = all(map(np.array_equal, request.x, request.answer))
            if not (shared or self._records or self._may_end or self.now >= self._limit):
                self.run = self._untested(Phase.RUNNING)._replace(optimality=self.run.optimality)
                self.point = jax.device_put(self.point, may_alias=False)
                self.status = Phase.RUNNING
                return
            call = _Call(request.answer, request.step_key if shared else request.check_key, None)
        model = yield from self._evaluate(call)
        test = model, self._state.settings, self.run, self.point, np.int32(self.now), np.int32(self._limit)
        draws, wanted, key = _draw(test, None, self._oracle.blank)
        while wanted and self._oracle.draws_vary():
            yield True
            gradient = self._oracle.draw(request.answer, np.random.default_rng(key.tolist()))
            draws, wanted, key = _draw(test, draws, gradient)
        self.run, self.point, packed = _check(*test, draws)
        self.now = int(self.run.steps)
        self._request = Request.unpacked(packed)
        starting = self.status == Phase.STARTING
        self.status = int(self.run.status)
        if self.status == Phase.ROLLED_BACK:
            self.status = Status.NOT_FINITE
        elif self._records is not None and (
            starting or 0 <= self.status != Phase.PROPOSED or self.now == self._limit or self.now % self._every == 0
        ):
            metrics = self._model.metrics_at(self._request.answer)
            self._records.add(self.rows, Entries(self.run.steps, self.run.optimality, self.run.value, metrics))

    def _untested(self, status: int) -> Run:
        known = self.run.optimality if self.now == self.run.steps else np.full((), np.nan, self.run.optimality.dtype)
        return self.run._replace(point=self.point, steps=np.int32(self.now), status=np.int32(status), optimality=known)


def call_by_call(oracle: HostOracle, model: Any, runs: Table, records: Records | None) -> Iterator[Batch]:
    """The runs of a sweep take their turns, each to its end."""
    for row in np.flatnonzero(runs.status < 0):
        oracle.forget()
        while runs.status[row] < 0:
            yield _HostRun(oracle, model, runs, int(row), records)
