"""The record that every loop carries, from a call's first state to its solution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.layouts import Layout
from badag_jax._src.early_stopping import Best
from badag_jax._src.loop.log import Log
from badag_jax._src.solution import Solution
from badag_jax._src.state import TRANSIENT, State, progress_of
from badag_jax._src.status import Phase
from badag_jax._src.stopping.baseline import Baseline, first_baseline
from badag_jax._src.utils.numerics import default_float
from badag_jax._src.utils.pytrees import PyTree


class Run(NamedTuple):
    """A run as of its last test, and the steps that it has taken since."""

    state: State
    status: Any
    optimality: Any
    value: Any
    first_value: Any
    baseline: Baseline
    answer: PyTree = None
    """The answer is here if it is not `state.x`, unless the run is packed."""
    best: Best | None = None
    ahead: Any = None
    """The steps since the test have reached this packed state. Carrying it over a pause hides that in the iterates."""
    cache: Any = None
    done: Any = None
    """So many steps of the current segment were taken before a pause."""
    log: Log | None = None

    @property
    def steps(self) -> jax.Array:
        return self.state.steps

    @property
    def x(self) -> PyTree:
        return self.state.x if self.answer is None else self.answer

    def tested(self) -> "Run":
        """Returns the run without what it has done since its last test."""
        return self._replace(ahead=None, cache=None, done=None, log=None)

    def with_steps_of(self, other: "Run") -> "Run":
        return self._replace(ahead=other.ahead, cache=other.cache, done=other.done, log=other.log)

    def packed(self, layout: Layout) -> "Run":
        baseline = self.baseline.map_coordinates(layout.pack)
        return self._replace(state=self.state.packed(layout), baseline=baseline, answer=None)

    def unpacked(self, layout: Layout, like: State) -> "Run":
        state = self.state.unpacked(layout, like)
        return self._replace(state=state, baseline=self.baseline.map_coordinates(layout.unpack), answer=_answer(state))

    def solution(self) -> Solution:
        state = self.state._without(*TRANSIENT)
        results = {"status": self.status, "optimality": self.optimality, "value": self.value}
        if (best := self.best) is None:
            return Solution(state=state, **results, history=None, _answer=self.answer)
        results |= {"optimality": best.optimality, "value": best.value}
        kept = jax.tree.structure(state.x).unflatten(best.x)
        return Solution(state=state._replace(best=best), **results, history=None, _answer=kept)


def first_run(state: State, checked: bool) -> Run:
    """Returns a run that begins at `state`. If it is `checked`, it may propose its end to the check of a minimum."""
    if state.average is not None:
        state = state._replace(average_error=list(map(jnp.zeros_like, state.average)))
    # Made from the enum itself the status would be weakly typed, and the loop compiled again for its own result.
    status, value = jnp.asarray(np.int32(Phase.STARTING)), jnp.full((), jnp.nan, default_float())
    optimality = jnp.full_like(state.first_optimality, jnp.nan)
    return Run(state, status, optimality, value, value, first_baseline(state, checked), _answer(state))


def _answer(state: State) -> PyTree:
    leaves, treedef = jax.tree.flatten(state.x)
    answer = progress_of(state.settings, leaves, state.memory, state.average, state.settings.box).answer
    return None if answer is leaves else treedef.unflatten(answer)
