"""Runs the check from the host, a round at a time. Only the objective is compiled, when a run first proposes."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from badag_jax._src.host.drive import Batch
from badag_jax._src.host.kernel import to_host
from badag_jax._src.host.table import Table
from badag_jax._src.host.watch import Watch
from badag_jax._src.loop.base import check_key
from badag_jax._src.loop.run import Run
from badag_jax._src.newton import stage
from badag_jax._src.newton.check import Check, Verdict
from badag_jax._src.newton.directions import kept_directions
from badag_jax._src.newton.evaluator import Evaluator, Sample
from badag_jax._src.problems.host_oracle import HostOracle
from badag_jax._src.problems.model import Model
from badag_jax._src.status import Phase

MOST_RUNS, MOST_ENTRIES = 256, 2**22
"""A batch has at most so many runs, and so many entries in the directions that it keeps."""


@functools.partial(jax.jit, static_argnums=0)
def _samples(structure: Any, leaves: list[Any], vectors: jax.Array) -> jax.Array:
    """A call costs time for each node that it flattens and each array that it returns, so there are few."""
    model, *own = structure.unflatten(leaves)

    def one(*arguments: Any) -> jax.Array:
        x, value, gradient, free = stage.sample_at(model, *arguments)
        return jax.numpy.concatenate([x, gradient, free.astype(x.dtype), value[None]])

    return one(*own, vectors) if vectors.ndim == 1 else jax.vmap(one, (0, 0, 0, 1), 1)(*own, vectors)


@jax.jit
def _request(settings: Any, like: Any, steps: jax.Array, vector: jax.Array) -> Any:
    return stage.feasible(settings, like, vector), jax.random.key_data(check_key(settings, steps))


def _for_any_runs(function: Callable[..., Any], in_axes: Any, out_axes: int) -> Callable[..., Any]:
    one, many = jax.jit(function), jax.jit(jax.vmap(function, in_axes, out_axes))
    return lambda run, *rest: (many if run.status.ndim else one)(run, *rest)


_proposal_of = _for_any_runs(stage.proposal_of, 0, -1)
_concluded = _for_any_runs(stage.concluded, (0, -1, -1), 0)


class _Stopped(Exception):
    """The time is up, or Ctrl-C was pressed."""


class Checks(Batch):
    """Until the check is over, the runs stay as they proposed, which is where a checkpoint goes on from."""

    outlives_errors = True

    def __init__(self, model: Model, oracle: HostOracle | None, runs: Table, rows: np.ndarray, size: int) -> None:
        self.rows = rows
        self.going = True
        self._model = model
        self._oracle = oracle
        self._run, self._limit = runs.one(rows[0]) if size == 1 else runs.take(rows, size)
        self._verdict: Verdict | None = None

    def advance(self, watch: Watch) -> int:
        is_a_test = not self._run.state.settings.method.takes_newton_steps
        with np.errstate(all="ignore"), contextlib.suppress(_Stopped), watch.stopwatch.aside(is_a_test):
            self._watch = watch
            verdict = self._verdict = self._verdict or self._begin()
            calls = self._evaluate.calls
            self._verdict = self._evaluate.repeat(
                lambda now: self._check.is_open(now) & (self._evaluate.calls == calls), self._check.round, verdict
            )
            self.going = bool((self._check.is_open(self._verdict) & ~self._evaluate.is_spent).any())
        if not self.going:
            self._conclude()
        return 0

    def wind_up(self) -> None:
        """The runs propose again as soon as they go on."""
        if self._verdict is not None:
            self._conclude()
        none = np.zeros(self._limit.shape, np.int32)
        baseline = self._run.baseline._replace(proposed_at=none - 1)
        self._run = self._run._replace(status=none + np.int32(Phase.REJOINING), baseline=baseline)

    def result(self) -> Run:
        return self._run

    def standing(self) -> tuple[np.ndarray, ...]:
        run = self._run
        return to_host((run.steps, np.full(self._limit.shape, Phase.RUNNING), run.optimality, run.value))

    def _begin(self) -> Verdict:
        run = self._run
        settings = run.state.settings
        x = jax.tree.leaves(run.x)
        leaves, self._structure = jax.tree.flatten((self._model, settings, x, run.steps))
        self._leaves = jax.device_put(leaves)
        proposal, budget = to_host(_proposal_of(run, self._limit))
        self._evaluate = Evaluator(self._sample, budget)
        self._check = Check(self._evaluate, proposal, settings.method.takes_newton_steps)
        return self._check.begin()

    def _sample(self, vector: np.ndarray) -> Sample:
        if self._watch.must_stop:
            raise _Stopped
        leaves = self._leaves
        if self._oracle is not None:
            model, *own = self._structure.unflatten(leaves)
            x, key = to_host(_request(*own, vector))
            leaves = jax.tree.leaves(
                (model._replace(supplied=self._oracle.draw(x, np.random.default_rng(key.tolist()))), *own)
            )
        found, size = np.asarray(_samples(self._structure, leaves, vector)), len(vector)
        return Sample(found[:size], found[-1], found[size : 2 * size], found[2 * size : -1] > 0)

    def _conclude(self) -> None:
        self._run = _concluded(self._run, self._verdict, self._evaluate.calls)


def with_checks(
    batches: Iterator[Batch], model: Model, oracle: HostOracle | None, runs: Table, batch_size: int | None
) -> Iterator[Batch]:
    """Puts the checks of the runs that have proposed before each of the `batches`, and after the last."""
    size = model.layout.partition.size
    size = min(len(runs.limit), batch_size or MOST_RUNS, MOST_RUNS, MOST_ENTRIES // (size * kept_directions(size)))
    size = 1 if oracle else max(size, 1)
    while True:
        proposed = np.flatnonzero(runs.status == Phase.PROPOSED)
        for first in range(0, len(proposed), size):
            yield Checks(model, oracle, runs, proposed[first : first + size], size)
        if (batch := next(batches, None)) is None:
            return
        yield batch
