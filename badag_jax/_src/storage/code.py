"""How a file recognises the user's code, which it does not hold.

It keeps a digest of each trace with the numbers that it reads. Where traces cannot be compared, as under another
version of JAX, it compares those numbers, and tries the code.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from badag_jax._src.blocks.own_rule import TracedRule
from badag_jax._src.methods.alternating.function import Function
from badag_jax._src.state import State
from badag_jax._src.tracing.digest import digest, trace_digests
from badag_jax._src.tracing.traced import Shared, Traced
from badag_jax._src.utils.numerics import default_float
from badag_jax._src.utils.pytrees import PyTree

OPTIMISER_RTOL = 1e-3
"""Adam's bias correction loses three digits to cancellation, and devices round it differently."""


class Probe(NamedTuple):
    """What some code gave when it was tried."""

    found: np.ndarray
    tolerance: np.ndarray | float

    def matches(self, stored: np.ndarray) -> bool:
        alike = stored.shape == self.found.shape
        return alike and bool(np.all(np.isclose(stored, self.found, rtol=0, atol=self.tolerance, equal_nan=True)))


class Code(NamedTuple):
    """One argument of a call."""

    entry: dict[str, Any] | None
    """For the header. It is `None` if nothing was traced."""
    probe_name: str = ""
    probe: Callable[[], Probe] | None = None


def code_in(tree: PyTree, run_axes: int = 0) -> dict[str, Any] | None:
    def with_axes(node: Any) -> tuple[Traced, int]:
        if isinstance(node, Shared):
            return node.program.traced, 0
        return node.whole(run_axes) if isinstance(node, Function) else node, run_axes

    def is_code(node: Any) -> bool:
        return isinstance(node, Traced | Shared | Function)

    traces = [with_axes(node) for node in jax.tree.leaves(tree, is_code) if is_code(node)]
    if not traces:
        return None
    programs, former, each = zip(*(trace_digests(*pair) for pair in traces), strict=True)
    numbers = [number for own in each for number in own]
    return {
        "versions": {"jax": jax.__version__, "optax": optax.__version__, "float": default_float().name},
        "trace": digest(*programs),
        "former_trace": digest(*former),
        "complete": not any(traced.program.is_impure for traced, _ in traces),
        "numbers": digest(*numbers),
        "count": len(numbers),
    }


def code_of_state(state: State) -> dict[str, Code]:
    """The optimiser and the rule, if they are the user's. In a sweep the first run is tried for all."""
    settings = state.settings
    axes = state.steps.ndim
    found = {}

    def try_method() -> Probe:
        x, method = jax.tree.map(lambda leaf: leaf[(0,) * axes], (jax.tree.leaves(state.x), settings.method))
        updates = np.asarray(method.behaviour(x), float)
        return Probe(updates, OPTIMISER_RTOL * sizes(updates))

    if entry := code_in(settings.method, axes):
        found["method"] = Code(entry, "run/method", try_method)
    if isinstance(rule := settings.rule, TracedRule):
        found["rule"] = Code(
            code_in(rule.users_traces()), "run/rule", lambda: Probe(np.asarray(rule.behaviour(), float), 0)
        )
    return found


def sizes(found: np.ndarray) -> np.ndarray:
    return np.abs(np.where(np.isfinite(found), found, 0))


def settles(code: Code, stored: dict[str, Any] | None) -> bool:
    """Whether the traces alone tell if it is the same code."""
    return bool(code.entry and stored and code.entry["versions"] == stored["versions"] and stored["complete"])


def differs(code: Code, stored: dict[str, Any] | None, arrays: dict[str, np.ndarray]) -> bool:
    """From that of a file with this entry in its header, and these arrays."""
    if code.entry and stored:
        if code.entry["versions"] == stored["versions"]:
            edited = stored["trace"] not in (code.entry["trace"], code.entry["former_trace"])
        else:
            # Another JAX may read more or fewer numbers of its own.
            edited = code.entry["numbers"] != stored["numbers"] and code.entry["count"] == stored["count"]
        if edited:
            return True
    if settles(code, stored) or code.probe is None or code.probe_name not in arrays:
        return False
    return not code.probe().matches(arrays[code.probe_name])
