"""The file behind `checkpoint=`: a saved state, the run's record so far, and proof of which call it belongs to."""

import hashlib
import json
from typing import Any

import jax
import numpy as np

from badag_jax._src.host.kernel import to_host
from badag_jax._src.host.probes import probes_of
from badag_jax._src.loop.log import Entries
from badag_jax._src.problems.model import Model
from badag_jax._src.problems.source import as_data, is_data
from badag_jax._src.solution import History, Solution
from badag_jax._src.status import Phase, Status
from badag_jax._src.storage import archive, states
from badag_jax._src.utils.pytrees import PyTree

# For each argument of a call, the header entries and the arrays of its first state that depend on it.
_ARGUMENTS = {
    "`x0`": (("paths", "shapes"), ("x", "steps")),
    "`blocks`": (("blocks",), ("labels",)),
    "`rule`": (("rule",), ()),
    "`method`": (("method", "options"), ("method",)),
    "`bounds`": ((), ("lo", "hi")),
    "`key` or `seeds`": ((), ("key",)),
    "`noise`": ((), ("noise",)),
    "`tol`": ((), ("tol",)),
    "`check_every`": ((), ("check_every",)),
}
_LATER_ARGUMENTS = {
    "`rtol`": ((), ("rtol",)),
    "`penalty`": (("penalties",), ("penalty",)),
    "`average`": (("average",), ()),
    "`grid`": (("grid",), ("grid",)),
}
"""Those that format version 1 lacks. They are left out of a call that does not use them, so that its digests match."""

_NEXT_PHASE = {
    Status.CONVERGED: Phase.STARTING,
    Status.STALLED: Phase.STARTING,
    Status.NOT_FINITE: Phase.ROLLED_BACK,
    Phase.STARTING: Phase.STARTING,
    Phase.ROLLED_BACK: Phase.ROLLED_BACK,
}
"""A run that has ended is evaluated again, so that its status is about the problem as it is now. Others rejoin."""


class Checkpoint:
    def __init__(self, path: Any, data: PyTree, model: Model, start: Solution, history: bool, writes: bool) -> None:
        self.path = archive.as_path(path, "checkpoint")
        self._writes = writes
        self._has_metric = model.metric is not None
        state = to_host(start.state)
        header, arrays = states.encode(state)
        self._call = {"`history`": str(model.metric_names or history), "`problem` or `args`": _digest_data(data)}
        for argument, (names, held) in (_ARGUMENTS | _LATER_ARGUMENTS).items():
            facts = [header.get(n) for n in names]
            numbers = [arrays[n] for n in sorted(arrays) if n.split("/")[0] in held]
            if argument in _ARGUMENTS or any(facts) or any(map(np.any, numbers)):
                self._call[argument] = _digest(facts, numbers)
        self._probes = probes_of(model, state)

    def open(self, start: Solution, limit: np.ndarray) -> tuple[Solution, Entries | None]:
        """The stored run and its history. If there is none, `start`, saved at once so that a bad path fails early."""
        if not self.path.exists():
            self.save(start, None)
            return start, None
        header, arrays = archive.read(self.path)
        self._require_same_call(header, arrays)
        state = states.decode(self.path, header, arrays, start.state)
        if np.any(state.steps > limit):
            raise ValueError(
                f"`max_steps` is less than the run in {self.path} has done: it is at {state.steps.max():,}."
            )
        history = None
        if columns := states.arrays_under("history", arrays):
            history = Entries(**columns, metrics=states.arrays_under("metrics", arrays))
        status = np.vectorize(lambda code: _NEXT_PHASE.get(code, Phase.REJOINING), [np.int32])(arrays["run/status"])
        transient = start._transient
        first = state.first_optimality
        transient = transient._replace(baseline=transient.baseline._replace(first=first, reference=first))
        stored = start._replace(state=state, status=status, optimality=arrays["run/optimality"], _transient=transient)
        return jax.device_put(stored), history

    def save(self, solution: Solution, history: Entries | None) -> None:
        solution = to_host(solution)
        if self._writes:
            header, arrays = states.encode(solution.state)
            record = {"run/status": solution.status, "run/optimality": solution.optimality}
            record |= {probe.name: probe.found for probe in self._probes}
            if history is not None:
                record |= {f"history/{name}": getattr(history, name) for name in History._fields}
                record |= {f"metrics/{name}": column for name, column in history.metrics.items()}
            header |= {"version": 4} if self._has_metric else {}
            archive.write(self.path, header | {"call": self._call}, arrays | record)

    def _require_same_call(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        remedy = "The file is unchanged. Use another path, or continue it with `bj.resume(problem, bj.load(path))`."
        if "call" not in header:
            raise ValueError(f"`checkpoint` {self.path} was written by `bj.save`, not by this call. {remedy}")
        different = [name for name in self._call | header["call"] if header["call"].get(name) != self._call.get(name)]
        if not different:
            different = [probe.difference for probe in self._probes if not probe.matches(arrays.get(probe.name))]
        if different:
            raise ValueError(
                f"`checkpoint` {self.path} is from a call with a different {', '.join(different)}. {remedy}"
            )


def _digest(facts: Any, arrays: list[np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps([facts, [[a.dtype.name, a.shape] for a in arrays]]).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _digest_data(data: PyTree) -> str:
    """Sorted, so that the order in which a problem holds its arrays does not matter. Sharded ones are not gathered."""
    leaves = jax.tree.leaves(data)
    arrays = [as_data(leaf) for leaf in leaves if is_data(leaf)]
    local = [a for a in arrays if not isinstance(a, jax.Array) or len(a.sharding.device_set) == 1]
    plain = [leaf for leaf in leaves if type(leaf) in (int, bool, str)]
    return _digest([plain, sorted(_digest(None, [np.asarray(array)]) for array in local)], [])
