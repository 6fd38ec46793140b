"""What tells one call from another: its arguments, its data and the user's code."""

import functools
from typing import Any

import numpy as np

from badag_jax._src.host.probes import code_of_model, ends_alike
from badag_jax._src.problems.host_oracle import HostOracle
from badag_jax._src.problems.model import Model
from badag_jax._src.state import State
from badag_jax._src.storage import archive, calls, code, functions, states


class Identity:
    def __init__(self, first: State, model: Model, objective: Any, data: list[Any], history: Any) -> None:
        """`first` is the call's first state, on the host."""
        self._first = first
        self._model = model
        self._objective = objective
        self._describe = functools.partial(calls.describe_call, data=data, history=history)
        self._code = code.code_of_state(first) | code_of_model(model, objective, first)
        self._call = self._describe(states.encode(first), version=archive.VERSION)

    @property
    def header(self) -> dict[str, Any]:
        """Returns what a checkpoint keeps of the call, besides the `probes`."""
        entries = {name: own.entry for name, own in self._code.items()}
        return {"call": self._call, "code": entries, "no_tolerance": self._first.settings.may_be_automatic}

    @functools.cached_property
    def probes(self) -> dict[str, np.ndarray]:
        return {own.probe_name: own.probe().found for own in self._code.values() if own.probe is not None}

    def differences(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> list[str]:
        """Returns the arguments in which it differs from the call that wrote this checkpoint."""
        first = states.encode(self._first)
        call = self._call if header["version"] == archive.VERSION else self._describe(first, version=header["version"])
        if different := calls.differences((header, arrays), first, call):
            return different
        if not functions.holds_states_of(self._first.settings.method, arrays):
            return ["`method`"]
        stored = header.get("code", {})
        return [f"`{name}`" for name, own in self._code.items() if code.differs(own, stored.get(name), arrays)]

    def is_settled(self, header: dict[str, Any]) -> bool:
        """Tells whether the digests leave no doubt that the problem and the metric are those of this file."""
        stored = header.get("code", {})
        known = (own.entry is None or code.settles(own, stored.get(name)) for name, own in self._code.items())
        return all(known) and not isinstance(self._objective, HostOracle)

    def leads_to(self, state: State, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> bool:
        """Tells whether the problem fits the end of the stored run, where traces cannot be compared."""
        if code.settles(self._code["problem"], header.get("code", {}).get("problem")):
            return True
        return ends_alike(self._model, self._objective, state, arrays["run/optimality"], self.probes["run/probe"])
