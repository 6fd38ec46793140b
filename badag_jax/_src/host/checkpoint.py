"""The file behind `checkpoint=`: a saved state, the run's record so far, and proof of which call it belongs to."""

import functools
from typing import Any

import jax
import numpy as np

from badag_jax._src.host.kernel import to_host
from badag_jax._src.host.probes import code_of_model, ends_alike
from badag_jax._src.host.records import Records
from badag_jax._src.loop.log import Entries
from badag_jax._src.problems.model import Model
from badag_jax._src.problems.source import as_data, is_data
from badag_jax._src.solution import History, Solution
from badag_jax._src.status import Phase, Status
from badag_jax._src.storage import archive, calls, code, functions, states, trees
from badag_jax._src.utils.pytrees import PyTree

_NEXT_PHASE = {
    Status.CONVERGED: Phase.STARTING,
    Status.STALLED: Phase.STARTING,
    Status.NOT_FINITE: Phase.ROLLED_BACK,
    Phase.STARTING: Phase.STARTING,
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
        start: Solution,
        records: Records | None,
        writes: bool,
    ) -> None:
        """`data` are the problem and its `args`."""
        self.path = archive.as_path(path, "checkpoint")
        self._writes = writes
        self._records = records
        self._model = model
        self._objective = objective
        self._has_args = bool(data[1])
        self._given = start.state.settings.given
        state = to_host(start.state)
        leaves = [leaf for leaf in jax.tree.leaves(data) if is_data(leaf) or type(leaf) in (int, bool, str)]
        numbers = [as_data(leaf) if is_data(leaf) else leaf for leaf in leaves]
        history = model.metric_names or records is not None
        self._describe = functools.partial(calls.describe_call, data=numbers, history=history)
        self._code = code.code_of_state(state) | code_of_model(model, objective, state)
        self._call = self._describe(states.encode(state), version=archive.VERSION)
        self._in_the_file: Any = None
        """The steps and the statuses."""

    def open(self, start: Solution, limit: np.ndarray) -> Solution:
        """The stored run, with its history restored. Or else `start`, saved at once so that a bad path fails early."""
        if not self.path.exists():
            self.save(start)
            return start
        header, arrays = archive.read(self.path)
        self._refuse_if(self._differences(header, arrays, start), header)
        state = states.decode(self.path, header, arrays, start.state)
        if not code.settles(self._code["problem"], header.get("code", {}).get("problem")):
            alike = ends_alike(self._model, self._objective, state, arrays["run/optimality"], self._probes["run/probe"])
            self._refuse_if([] if alike else ["`problem`"], header)
        if np.any(state.steps > limit):
            raise ValueError(
                f"`max_steps` is less than the run in {self.path} has done: it is at {state.steps.max():,}."
            )
        if self._records is not None and (columns := states.arrays_under("history", arrays)):
            self._records.restore(Entries(**columns, metrics=states.arrays_under("metrics", arrays)))
        self._in_the_file = state.steps.tolist(), arrays["run/status"].tolist()
        status = np.vectorize(lambda code: _NEXT_PHASE.get(code, Phase.REJOINING), [np.int32])(arrays["run/status"])
        baseline = start._transient.baseline._replace(first=state.first_optimality, reference=state.first_optimality)
        if baseline.reach is not None:
            baseline = baseline._replace(reach=arrays.get("run/reach", baseline.reach))
        transient = start._transient._replace(baseline=baseline)
        stored = start._replace(state=state, status=status, optimality=arrays["run/optimality"], _transient=transient)
        return jax.device_put(stored)

    def save(self, solution: Solution) -> None:
        """A run that has not moved on is not written again, so it can be had from a folder that is read-only."""
        solution = to_host(solution)._with_numbers(self._given)
        now = solution.steps.tolist(), solution.status.tolist()
        if now == self._in_the_file:
            return
        record = {"run/status": solution.status, "run/optimality": solution.optimality} | self._probes
        if (reach := solution._transient.baseline.reach) is not None:
            record["run/reach"] = reach
        if self._records is not None:
            history = self._records.recorded()
            record |= {f"history/{name}": getattr(history, name) for name in History._fields}
            record |= {f"metrics/{name}": column for name, column in history.metrics.items()}
        if self._writes:
            header, arrays = states.encode(solution.state)
            entries = {name: own.entry for name, own in self._code.items()}
            archive.write(self.path, header | {"call": self._call, "code": entries}, arrays | record)
        self._in_the_file = now

    @functools.cached_property
    def _probes(self) -> dict[str, np.ndarray]:
        return {own.probe_name: own.probe().found for own in self._code.values() if own.probe is not None}

    def _differences(self, header: dict[str, Any], arrays: dict[str, np.ndarray], start: Solution) -> list[str]:
        if "call" not in header:
            raise ValueError(
                f"`checkpoint` {self.path} was written by `bj.save`, not by this call. {self._ways_on(header)}"
            )
        first = states.encode(state := to_host(start.state))
        call = self._call if header["version"] == archive.VERSION else self._describe(first, version=header["version"])
        if different := calls.differences((header, arrays), first, call):
            return different
        if not functions.holds_states_of(state.settings.method, arrays):
            return ["`method`"]
        stored = header.get("code", {})
        return [f"`{name}`" for name, own in self._code.items() if code.differs(own, stored.get(name), arrays)]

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
        return ways + f"call `bj.resume(problem, bj.load({str(self.path)!r}{like}){', args=args' * self._has_args})`."
