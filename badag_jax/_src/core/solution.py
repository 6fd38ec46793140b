"""What a run returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.inputs import is_traced
from badag_jax._src.basics.pytrees import PyTree, Record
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


class Solution(Record):
    """The result of `solve`, `sweep` or `resume`. A pytree. In a sweep every array has leading axes (noise, seed).

    Attributes:
        x: the last iterate. After `NOT_FINITE`, the last one that was checked and found finite.
        value: f(x), or NaN for a `GradientOracle`.
        status: compares with `Status`.
        steps: the block updates that led to `x`.
        optimality: the noise-free ‖g‖, or ‖v‖ in a box, computed afresh at `x`.
        counts: the evaluations that led to `x`.
        history: a `History` if one was asked for, else `None`.
        state: what `resume` and `save` take.
    """

    state: State
    status: jax.Array
    optimality: jax.Array
    value: jax.Array
    history: History | None
    _answer: PyTree
    """Where `x` is held if it is not `state.x`."""
    _first_value: Any = None
    """f where the call began. A leaf only while the call runs."""

    _remarks = ("_began_at",)
    _began_at: Any = None
    """The same afterwards. It is no leaf, so that the structure stays that of the solutions which users have stored."""

    def _finished(self) -> "Solution":
        fields = dict(vars(self))
        first = fields.pop("_first_value")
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
