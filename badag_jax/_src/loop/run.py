"""What the loop carries."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.numerics import default_float
from badag_jax._src.basics.pytrees import PyTree
from badag_jax._src.core.baseline import Baseline, first_baseline
from badag_jax._src.core.solution import Solution, Transient
from badag_jax._src.core.state import State, answer
from badag_jax._src.loop.log import Log, blank_log
from badag_jax._src.loop.step import Point, pack, unpack
from badag_jax._src.parts.layouts import Layout
from badag_jax._src.parts.status import Phase
from badag_jax._src.problems.model import Model


class Run(NamedTuple):
    """A run as of its last check."""

    point: Point
    steps: jax.Array
    status: jax.Array
    optimality: jax.Array
    value: jax.Array
    first_optimality: jax.Array
    """As the state will have it."""
    first_value: jax.Array
    baseline: Baseline


class Scratch(NamedTuple):
    """A segment in progress. Carrying it from call to call makes a pause invisible in the iterates."""

    point: Point
    cache: Any
    done: jax.Array
    """The steps of the segment that were taken before a pause."""
    log: Log | None


def unstarted(state: State) -> Solution:
    """A solution whose run begins at `state`."""
    return Solution(
        state=state,
        # Made from the enum itself it would be weakly typed, and the loop would be compiled again for its own result.
        status=jnp.asarray(np.int32(Phase.STARTING)),
        optimality=jnp.full_like(state.first_optimality, jnp.nan),
        value=jnp.full((), jnp.nan, default_float()),
        history=None,
        _answer=_answer(state),
        _transient=Transient(
            jnp.full((), jnp.nan, default_float()),
            first_baseline(state),
            state.average and list(map(jnp.zeros_like, state.average)),
        ),
    )


def _answer(state: State) -> PyTree:
    leaves, treedef = jax.tree.flatten(state.x)
    found = answer(state.settings, leaves, state.memory, state.average, state.settings.box)
    return None if found is None else treedef.unflatten(found)


def to_run(layout: Layout, solution: Solution) -> Run:
    state, (first_value, baseline, average_error) = solution.state, solution._transient
    point = pack(layout, state, average_error)
    firsts = (
        state.first_optimality,
        first_value,
        baseline._replace(peaks=baseline.peaks and layout.pack(baseline.peaks)),
    )
    return Run(point, state.steps, solution.status, solution.optimality, solution.value, *firsts)


def to_solution(layout: Layout, run: Run, state: State) -> Solution:
    state = unpack(layout, run.point, state)._replace(steps=run.steps, first_optimality=run.first_optimality)
    return Solution(
        state=state,
        status=run.status,
        optimality=run.optimality,
        value=run.value,
        history=None,
        _answer=_answer(state),
        _transient=Transient(
            run.first_value,
            run.baseline._replace(peaks=run.baseline.peaks and layout.unpack(run.baseline.peaks)),
            run.point.average_error and layout.unpack(run.point.average_error),
        ),
    )


def blank_scratch(model: Model, solution: Solution, room: int | None) -> Scratch:
    """`room` is the number of checks that the log can hold, or `None` for no log."""

    def shapes() -> tuple[Point, Any, jax.Array]:
        point = to_run(model.layout, solution).point
        return point, model.cache_at(point.x), point.values

    point, cache, done = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(shapes))
    return Scratch(point, cache, done, None if room is None else blank_log(room, solution))
