"""Runs for a host oracle. Python calls it, and hands the result to the loop's own step or check.

A call may take minutes. So the host takes its turn before each, and makes none whose result is known or not needed.
"""

import functools
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.host.drive import Batch
from badag_jax._src.host.kernel import to_host
from badag_jax._src.host.records import Records
from badag_jax._src.host.table import Table
from badag_jax._src.host.watch import Watch
from badag_jax._src.loop.base import Loop, check_key, step_key
from badag_jax._src.loop.draws import Draws, Redrawing
from badag_jax._src.loop.log import Entries
from badag_jax._src.loop.plan import Segment, ending_at
from badag_jax._src.loop.run import Run
from badag_jax._src.loop.segments import loop_for
from badag_jax._src.loop.termination import examine, termination_test
from badag_jax._src.methods.block import BlockMethod
from badag_jax._src.problems.host_oracle import Arrays, HostOracle, SuppliedModel
from badag_jax._src.state import Settings, State
from badag_jax._src.status import Phase, Status
from badag_jax._src.utils.numerics import all_finite

SAVE_EVERY = 4
"""At most so many calls lie between two checkpoints."""


class Request(NamedTuple):
    """A request says what the next step needs, and what a test would."""

    x: Any
    answer: Any
    step_key: Any
    test_key: Any
    block: Any
    x_is_finite: Any
    asks_to_end: Any
    test_needs_gradient: Any
    step_needs_gradient: Any


def _request(loop: Loop, run: Run, status: Any, now: jax.Array) -> Any:
    """The small numbers are returned as one array, since each array is a transfer."""
    settings, method, state = loop.settings, loop.settings.method, run.ahead
    progress, query = loop.progress(state), method.query(state.memory, now)
    turn = settings.rule.block(settings.rule.at_step(state.schedule, now), jnp.zeros(settings.partition.count))
    numbers = (
        *map(jax.random.key_data, (step_key(settings, query.sample), check_key(settings, now))),
        query.block if method.chooses_blocks else turn,
        all_finite(state.x),
        loop.asks_to_end(run.baseline, state),
        loop.test_needs_gradient(status, state),
        isinstance(method, BlockMethod) | (progress.stall == 0),
    )
    packed = jnp.concatenate([jnp.asarray(number, np.uint32).ravel() for number in numbers])
    return loop.layout.unpack(state.x), loop.layout.unpack(progress.answer), packed


@jax.jit
def _enter(model: SuppliedModel, run: Run) -> tuple[Run, Any]:
    loop = loop_for(model, run.state.settings)
    run = run.packed(model.layout)._replace(ahead=run.state.packed(model.layout))
    return run, _request(loop, run, run.status, run.steps)


@functools.partial(jax.jit, donate_argnames="run")
def _step(model: SuppliedModel, settings: Settings, run: Run, now: jax.Array) -> tuple[Run, Any]:
    loop = loop_for(model, settings)
    run = run._replace(ahead=loop.step(now, run.ahead, None)[1])
    return run, _request(loop, run, np.int32(Phase.RUNNING), now + 1)


def _test_at(model: SuppliedModel, settings: Settings, run: Run, now: Any, limit: Any) -> tuple[Loop, Run, Segment]:
    loop = loop_for(model, settings)
    segment = ending_at(run, settings, limit, now, now, jnp.array(True))._replace(due=jnp.array(True))
    return loop, run._replace(cache=loop.cache_at(run.ahead.x)), segment


@jax.jit
def _draw(test: Any, draws: Draws | None, gradient: Any) -> tuple[Draws, jax.Array, jax.Array]:
    """Returns the draws after one more `gradient`, whether another is wanted, and its key."""
    loop, run, segment = _test_at(*test)
    _, baseline, progress = examine(loop, run, segment)
    redrawing = Redrawing(loop, segment, baseline, progress)
    draws = redrawing.first if draws is None else redrawing.after(draws, loop.layout.pack(gradient))
    return draws, redrawing.goes_on(draws) & (not progress.estimated), redrawing.key(draws)


@functools.partial(jax.jit, donate_argnames="run")
def _test(model: SuppliedModel, settings: Settings, run: Run, now: Any, limit: Any, draws: Draws) -> tuple[Run, Any]:
    loop, run, segment = _test_at(model, settings, run, now, limit)
    run, _ = termination_test(loop, run, segment, draws)
    run = run._replace(ahead=run.state, cache=None)
    return run, _request(loop, run, run.status, run.steps)


@jax.jit
def _leave(model: SuppliedModel, run: Run, like: State) -> Run:
    return run.tested().unpacked(model.layout, like)


class _HostRun(Batch):
    """One run advances to just before its next call of the oracle. Its generators yield before each call."""

    outlives_errors = True

    def __init__(
        self, oracle: HostOracle, model: SuppliedModel, runs: Table, row: int, records: Records | None
    ) -> None:
        run, limit = runs.one(row)
        self.rows = np.array([row])
        self.going = True
        self._oracle, self._model, self._records = oracle, model, records
        self._like = jax.device_put(run.state)
        self._limit, self._now, self._calls = int(limit), int(run.steps), 0
        self._work = self._go()
        self._status = int(run.status)
        if self._status == Phase.REJOINING:
            # There is no cache to rebuild, so such a run needs only the test that may have been next.
            self._status = Phase.RUNNING if run.state.first_optimality >= 0 else Phase.STARTING
        self._note(*_enter(model, run._replace(status=np.int32(self._status))))
        self._every = int(run.state.settings.check_every)
        self._may_end = bool(run.state.settings.tolerances.any)

    def advance(self, watch: Watch) -> int:
        self._aside = watch.stopwatch.aside
        self.going = next(self._work, False)
        self._calls += 1
        self.must_save = self._calls % SAVE_EVERY == 0
        return 1

    def result(self) -> Run:
        return _leave(self._model, self._untested(self._status), self._like)

    def standing(self) -> tuple[np.ndarray, ...]:
        return to_host((self._now, self._status, self._run.optimality, self._run.value))

    def _note(self, run: Run, request: Any) -> None:
        x, answer, numbers = jax.tree.map(np.asarray, request)
        self._run, self._request = run, Request(x, answer, numbers[:2], numbers[2:4], *numbers[4:].tolist())

    def _go(self) -> Iterator[bool]:
        tested = False
        while self._status < 0:
            request = self._request
            due = self._status != Phase.RUNNING or self._now % self._every == 0 or self._now >= self._limit
            if not request.x_is_finite:
                self._run = self._run._replace(ahead=self._run.state)
                self._now, self._status = int(self._run.steps), Status.NOT_FINITE
            elif tested := not tested and bool(due or request.asks_to_end):
                yield from self._test()
            else:
                model = yield from self._supply(request.step_needs_gradient, request.x, request.step_key, request.block)
                self._note(*_step(model, self._like.settings, self._run, np.int32(self._now)))
                self._now += 1
                self._like.settings.rule.checked(self._run.ahead.schedule, None)
        ends = self._status in (Status.CONVERGED, Phase.PROPOSED)
        if ends and self._oracle.is_rounded_away(to_host(self._like.settings.box)):
            self._status = Status.STALLED

    def _supply(self, needed: bool, x: Arrays, key: np.ndarray, block: int | None) -> Generator[bool, None, Any]:
        """Returns the model with the gradient at x, for the step of a `block` or else for a test."""
        if not needed:
            return self._model
        if (gradient := self._oracle.known(x, key, block)) is None:
            yield True
            serves_a_step = all(map(np.array_equal, self._request.x, x))
            with self._aside(not serves_a_step):
                gradient = self._oracle.call(x, key, block)
        return self._model._replace(supplied=gradient)

    def _test(self) -> Iterator[bool]:
        request = self._request
        # Where the next step is from the answer, one call serves both.
        shared = all(map(np.array_equal, request.x, request.answer))
        if request.test_needs_gradient and not (shared or self._records or self._may_end or self._now >= self._limit):
            run = self._untested(Phase.RUNNING)._replace(optimality=self._run.optimality)
            # A step reuses the buffers of the run, so its two states must not share any.
            self._run, self._status = run._replace(ahead=jax.device_put(run.ahead, may_alias=False)), Phase.RUNNING
            return
        key = request.step_key if shared else request.test_key
        model = yield from self._supply(request.test_needs_gradient, request.answer, key, None)
        test = model, self._like.settings, self._run, np.int32(self._now), np.int32(self._limit)
        draws, wanted, key = _draw(test, None, self._oracle.blank)
        while wanted and self._oracle.draws_vary():
            yield True
            with self._aside():
                gradient = self._oracle.draw(request.answer, np.random.default_rng(key.tolist()))
                draws, wanted, key = _draw(test, draws, gradient)
        with self._aside():
            self._note(*_test(*test, draws))
        run, starting = self._run, self._status == Phase.STARTING
        self._now, self._status = int(run.steps), int(run.status)
        scheduled = starting or self._now == self._limit or self._now % self._every == 0
        if self._status == Phase.ROLLED_BACK:
            self._status = Status.NOT_FINITE
        elif self._records is not None and (scheduled or 0 <= self._status != Phase.PROPOSED):
            with self._aside():
                metrics = to_host(self._model.metrics_at(self._request.answer))
            self._records.add(self.rows, Entries(run.steps, run.optimality, run.value, metrics))

    def _untested(self, status: int) -> Run:
        run = self._run
        known = run.optimality if self._now == run.steps else np.full((), np.nan, run.optimality.dtype)
        state = run.ahead._replace(steps=np.int32(self._now))
        return run._replace(state=state, status=np.int32(status), optimality=known)


def call_by_call(oracle: HostOracle, model: Any, runs: Table, records: Records | None) -> Iterator[Batch]:
    """The runs of a sweep take their turns, each to its end."""
    for row in np.flatnonzero(runs.status < 0):
        oracle.forget()
        while runs.status[row] < 0:
            yield _HostRun(oracle, model, runs, int(row), records)
