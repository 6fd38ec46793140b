"""The file behind `checkpoint=`: a saved state, the run's record so far, and proof of which call it belongs to."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from badag_jax._src.files import encode_solution
from badag_jax._src.host import growth
from badag_jax._src.host.identity import Identity
from badag_jax._src.host.kernel import to_host
from badag_jax._src.host.records import Records
from badag_jax._src.host.stopwatch import Stopwatch
from badag_jax._src.loop.log import Entries
from badag_jax._src.loop.run import Run
from badag_jax._src.problems.model import Model
from badag_jax._src.problems.source import as_data, is_data
from badag_jax._src.solution import Solution
from badag_jax._src.state import TRANSIENT, State
from badag_jax._src.status import Phase, Status
from badag_jax._src.storage import archive, functions, states, trees
from badag_jax._src.storage.earlier import with_results
from badag_jax._src.utils.folders import arrays_under, listed_under
from badag_jax._src.utils.pytrees import PyTree

_NEXT_PHASE = {
    Status.CONVERGED: Phase.STARTING,
    Status.STALLED: Phase.STARTING,
    Status.EARLY_STOPPED: Phase.STARTING,
    Status.NOT_FINITE: Phase.ROLLED_BACK,
    Phase.STARTING: Phase.STARTING,
    Phase.PROPOSED: Phase.STARTING,
    Phase.ROLLED_BACK: Phase.ROLLED_BACK,
}
"""A run that has ended is evaluated again if the problem may have changed unseen. Those not named here rejoin."""


class Checkpoint:
    def __init__(
        self,
        path: Any,
        data: PyTree,
        model: Model,
        objective: Any,
        start: Run,
        records: Records | None,
        stopwatch: Stopwatch,
        solution_of: Callable[[Run], Solution],
        writes: bool,
    ) -> None:
        """`data` are the problem and its `args`."""
        self.path = archive.as_path(path, "checkpoint")
        self._writes = writes
        self._solution_of = solution_of
        self._records = records
        self._stopwatch = stopwatch
        self._has_args = bool(data[1])
        leaves = [leaf for leaf in jax.tree.leaves(data) if is_data(leaf) or type(leaf) in (int, bool, str)]
        numbers = [as_data(leaf) if is_data(leaf) else leaf for leaf in leaves]
        history = model.metric_names or records is not None
        self._identity_of = functools.partial(Identity, model=model, objective=objective, data=numbers, history=history)
        self._identity = self._identity_of(_whole_state(to_host(start)))
        self.cohorts = np.zeros(start.steps.shape, np.int32)
        """`growth.cohorts_after` explains the cohorts."""
        self._in_the_file: Any = None
        """This has the steps and the statuses that were last written."""

    def open(self, start: Run, limit: np.ndarray, factory: Any) -> Run:
        """Returns the stored runs with their history, and any new ones. A new file is written at once, as a trial."""
        if not self.path.exists():
            self.save(start)
            return start
        start = to_host(start)
        header, arrays = with_results(*archive.read(self.path))
        if "call" not in header:
            raise ValueError(
                f"`checkpoint` {self.path} was written by `bj.save`, not by this call. {self._ways_on(header)}"
            )
        rows = growth.rows_of_stored_runs(header, arrays, start.state)
        grown = not np.array_equal(rows.ravel(), np.arange(start.steps.size))
        first = growth.take_runs(start, rows) if grown else start
        own = self._identity
        if grown or first.state.settings.cell is not None:
            own = self._identity_of(growth.with_stored_grid(_whole_state(first), header, arrays, factory))
        stored = self._stored(header, arrays, first, own)
        if np.any(stored.steps > growth.take_runs(limit, rows)):
            raise ValueError(
                f"`max_steps` is less than the run in {self.path} has done: it is at {stored.steps.max():,}."
            )
        if header["version"] > 5 and own.is_settled(header):
            stored = _with_finished_runs(stored, arrays, growth.take_runs(limit, rows))
        if self._records is not None and (columns := arrays_under("history", arrays)):
            metrics = dict(zip(header["solution"]["metrics"], listed_under("metrics", arrays), strict=True))
            self._records.restore(rows.ravel(), Entries(**columns, metrics=metrics))
        self._in_the_file = None if grown else (stored.steps.tolist(), arrays["run/status"].tolist())
        self.cohorts = growth.cohorts_after(arrays, rows, start.steps.shape)
        run = growth.put_runs(start, rows, stored) if grown else stored
        self._stopwatch.continue_from(run.steps, arrays.get("run/time", np.zeros(2)))
        return jax.device_put(run)

    def _stored(self, header: dict[str, Any], arrays: dict[str, Any], first: Run, own: Identity) -> Run:
        """Returns the runs in the file, if they are those that begin as `first`."""
        self._refuse_if(own.differences(header, arrays), header)
        state = states.decode(self.path, header, arrays, first.state)
        self._refuse_if([] if own.leads_to(state, header, arrays) else ["`problem`"], header)
        if (cell := first.state.settings.cell) is not None:
            state = state._replace(settings=state.settings._replace(cell=cell, method=first.state.settings.method))
        status = np.vectorize(lambda code: _NEXT_PHASE.get(code, Phase.REJOINING), [np.int32])(arrays["run/status"])
        baseline = first.baseline._replace(first=state.first_optimality, reference=state.first_optimality)
        if baseline.travel is not None and "run/proposed_at" in arrays:
            proposed_at = np.where(status == Phase.STARTING, np.int32(-1), arrays["run/proposed_at"])
            baseline = baseline._replace(travel=listed_under("run/travel", arrays), proposed_at=proposed_at)
        state = state._replace(**{name: field for name, field in vars(first.state).items() if name in TRANSIENT})
        first = first._replace(best=state.best)
        state = state._without("best")
        return first._replace(state=state, status=status, optimality=arrays["run/optimality"], baseline=baseline)

    def save(self, run: Run) -> None:
        """A run that has not moved on is not written again, so it can be had from a folder that is read-only."""
        run = to_host(run)
        now = run.steps.tolist(), run.status.tolist()
        if now == self._in_the_file:
            return
        record = {"run/status": run.status, "run/optimality": run.optimality, "run/cohort": self.cohorts}
        record |= self._identity.probes | {"run/time": self._stopwatch.totals(run.steps)}
        if (baseline := run.baseline).travel is not None:
            record |= {f"run/travel/{leaf}": array for leaf, array in enumerate(baseline.travel)}
            record["run/proposed_at"] = baseline.proposed_at
        if self._writes:
            solution = self._solution_of(run)
            under_way = (run.status < 0) | (run.status == Phase.PROPOSED)
            status = np.where(under_way, np.int32(Status.INTERRUPTED), run.status)
            header, arrays = encode_solution(solution._replace(status=status))
            archive.write(self.path, header | self._identity.header, arrays | record)
        self._in_the_file = now

    def _refuse_if(self, different: list[str], header: dict[str, Any]) -> None:
        if different:
            raise ValueError(
                f"`checkpoint` {self.path} is from a call with a different {', '.join(different)}. "
                + self._ways_on(header)
            )

    def _ways_on(self, header: dict[str, Any]) -> str:
        ways = "The file is unchanged. To start afresh, pass another path. To go on from it, "
        if functions.needs_code(header):
            return ways + "repeat the call that made its run."
        like = ", like=x0" * trees.has_custom_nodes(header)
        state = f"bj.load({str(self.path)!r}{like})"
        return ways + f"call `bj.resume(problem, {state}{', args=args' * self._has_args})`."


def _whole_state(run: Run) -> State:
    return run.state if run.best is None else run.state._replace(best=run.best)


def _with_finished_runs(run: Run, arrays: dict[str, Any], limit: np.ndarray) -> Run:
    """Returns the stored runs, of which those that have ended, or proposed to, stay as the file has them."""
    status = arrays["run/status"]
    ended = np.isin(status, (Status.CONVERGED, Status.STALLED, Status.NOT_FINITE, Status.EARLY_STOPPED))
    ended |= (status == Phase.PROPOSED) | ((status == Status.MAX_STEPS) & (run.steps == limit))
    state, baseline = run.state, run.baseline
    if baseline.travel is not None:
        proposed_at = np.where(ended, arrays["run/proposed_at"], baseline.proposed_at)
        baseline = baseline._replace(proposed_at=proposed_at, diagnosis=arrays["notes/diagnosis"].astype(np.int32))
    if state.not_finite is not None:
        patience = np.where(ended & arrays["notes/lost_state"], np.int32(0), state.not_finite.patience)
        state = state._replace(not_finite=state.not_finite._replace(batches=arrays["notes/skipped"], patience=patience))
    leaves = [] if run.answer is None else listed_under("answer", arrays)
    answer = jax.tree.structure(run.answer).unflatten(leaves)
    return run._replace(
        state=state,
        status=np.where(ended, status, run.status),
        value=arrays["results/value"],
        first_value=arrays["notes/first_value"],
        baseline=baseline,
        answer=answer,
    )
