"""The file behind `checkpoint=`: a saved state, the run's record so far, and proof of which call it belongs to."""

import functools
from typing import Any

import jax
import numpy as np

from badag_jax._src.host import growth
from badag_jax._src.host.identity import Identity
from badag_jax._src.host.kernel import to_host
from badag_jax._src.host.records import Records
from badag_jax._src.host.stopwatch import Stopwatch
from badag_jax._src.loop.log import Entries
from badag_jax._src.loop.run import Run
from badag_jax._src.problems.model import Model
from badag_jax._src.problems.source import as_data, is_data
from badag_jax._src.solution import History
from badag_jax._src.state import TRANSIENT
from badag_jax._src.status import Phase, Status
from badag_jax._src.storage import archive, functions, states, trees
from badag_jax._src.utils.pytrees import PyTree

_NEXT_PHASE = {
    Status.CONVERGED: Phase.STARTING,
    Status.STALLED: Phase.STARTING,
    Status.NOT_FINITE: Phase.ROLLED_BACK,
    Phase.STARTING: Phase.STARTING,
    Phase.PROPOSED: Phase.STARTING,
    Phase.ROLLED_BACK: Phase.ROLLED_BACK,
}
"""A run that has ended is evaluated again, so that its status is about the problem as it is now. Others rejoin."""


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
        writes: bool,
    ) -> None:
        """`data` are the problem and its `args`."""
        self.path = archive.as_path(path, "checkpoint")
        self._writes = writes
        self._records = records
        self._stopwatch = stopwatch
        self._has_args = bool(data[1])
        self._given = start.state.settings.given
        leaves = [leaf for leaf in jax.tree.leaves(data) if is_data(leaf) or type(leaf) in (int, bool, str)]
        numbers = [as_data(leaf) if is_data(leaf) else leaf for leaf in leaves]
        history = model.metric_names or records is not None
        self._identity_of = functools.partial(Identity, model=model, objective=objective, data=numbers, history=history)
        self._identity = self._identity_of(to_host(start.state))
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
        header, arrays = archive.read(self.path)
        if "call" not in header:
            raise ValueError(
                f"`checkpoint` {self.path} was written by `bj.save`, not by this call. {self._ways_on(header)}"
            )
        rows = growth.rows_of_stored_runs(header, arrays, start.state)
        grown = not np.array_equal(rows.ravel(), np.arange(start.steps.size))
        first = growth.take_runs(start, rows) if grown else start
        own = self._identity
        if grown or first.state.settings.cell is not None:
            own = self._identity_of(growth.with_stored_grid(first.state, header, arrays, factory))
        stored = self._stored(header, arrays, first, own)
        if np.any(stored.steps > growth.take_runs(limit, rows)):
            raise ValueError(
                f"`max_steps` is less than the run in {self.path} has done: it is at {stored.steps.max():,}."
            )
        if self._records is not None and (columns := states.arrays_under("history", arrays)):
            self._records.restore(rows.ravel(), Entries(**columns, metrics=states.arrays_under("metrics", arrays)))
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
            baseline = baseline._replace(travel=states.listed_under("run/travel", arrays), proposed_at=proposed_at)
        state = state._replace(**{name: field for name, field in vars(first.state).items() if name in TRANSIENT})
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
        if self._records is not None:
            history = self._records.recorded()
            record |= {f"history/{name}": getattr(history, name) for name in History._fields}
            record |= {f"metrics/{name}": column for name, column in history.metrics.items()}
        if self._writes:
            header, arrays = states.encode(run.state._with_numbers(self._given))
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
        state = f"bj.load({str(self.path)!r}{like}){'.state' * ('solution' in header)}"
        return ways + f"call `bj.resume(problem, {state}{', args=args' * self._has_args})`."
