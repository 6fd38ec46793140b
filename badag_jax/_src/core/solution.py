"""What a run returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.inputs import is_traced
from badag_jax._src.basics.pytrees import Parts, PyTree, Record
from badag_jax._src.core.baseline import Baseline
from badag_jax._src.core.state import State
from badag_jax._src.core.summary import Ending, summarise


class Counts(NamedTuple):
    """What the method evaluated, apart from what the checks did."""

    function_values: jax.Array
    block_gradients: jax.Array
    full_gradients: jax.Array


class History(NamedTuple):
    """One entry per check, along the last axis. Entries after a run's end have step -1 and NaN otherwise."""

    step: Any
    optimality: Any
    value: Any


class Transient(NamedTuple):
    """What a call carries from one chunk of steps to the next, and does not store."""

    first_value: jax.Array
    baseline: Baseline
    average_error: Parts | None
    """What rounding has left out of the running average."""


class Solution(Record):
    """The result of `solve`, `sweep` or `resume`. A pytree. In a sweep every array has leading axes (noise, seed).

    Attributes:
        x: the answer. It is the last iterate, the last point that `LBFGS` or `Accelerated` accepted, or the average
            for `Stochastic` and with `average=True`. After `NOT_FINITE`, it is the last one that was tested and finite.
        value: f(x) with the penalty, or NaN for a `GradientOracle`.
        status: why the run stopped. It compares with the members of `Status`.
        steps: the steps that led to `x`, including those before a `resume`.
        optimality: the noise-free ‖g‖ at `x`, or ‖prox(x - g) - x‖ with bounds or a penalty. For an oracle it is one
            draw, or `Stochastic`'s estimate from many.
        counts: `function_values`, `block_gradients` and `full_gradients`, without those of the tests.
        history: `step`, `optimality` and `value` at each test of this call, or `None` unless `history=True`.
        state: what `resume` and `save` take. `state.x` is the point whose gradient the method wants next.
    """

    state: State
    status: jax.Array
    optimality: jax.Array
    value: jax.Array
    history: History | None
    _answer: PyTree
    """Where `x` is held if it is not `state.x`."""
    _transient: Any = None
    """A `Transient`, only while the call runs."""

    _remarks = ("_began_at",)
    _began_at: Any = None
    """f where the call began. It is no leaf, so that the structure stays that of stored solutions."""

    def _finished(self) -> "Solution":
        fields = dict(vars(self))
        first = fields.pop("_transient").first_value
        return Solution(**fields, _began_at=None if is_traced(first) else first)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update({"value": np.full(np.shape(fields["status"]), np.nan), "_answer": None} | fields)

    @property
    def x(self) -> PyTree:
        return self.state.x if self._answer is None else self._answer

    @property
    def steps(self) -> jax.Array:
        return self.state.steps

    @property
    def counts(self) -> Counts:
        steps, none = self.steps, jnp.zeros_like(self.steps)
        return Counts(self.state.values, *((none, steps) if self.state.settings.rule.greedy else (steps, none)))

    def __repr__(self) -> str:
        arrays = jax.tree.leaves(self)
        if not all(isinstance(leaf, jax.Array | np.ndarray | np.generic) and not is_traced(leaf) for leaf in arrays):
            return f"Solution(status={self.status}, steps={self.steps}, optimality={self.optimality})"
        first = np.full(np.shape(self.status), np.nan) if self._began_at is None else self._began_at
        return summarise(Ending(self.x, self.state, self.status, self.optimality, self.value, first))


class Interrupted(KeyboardInterrupt):
    """Raised by Ctrl-C. `solution` is the run so far, and `bj.resume(problem, solution.state)` continues it."""

    def __init__(self, solution: Solution) -> None:
        super().__init__("The run so far is this exception's `solution` (in a notebook: `sys.last_value.solution`).")
        self.solution = solution
