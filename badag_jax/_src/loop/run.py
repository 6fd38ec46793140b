"""What the loops carry, and how it is made from a solution and back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.layouts import Layout
from badag_jax._src.loop.log import Log
from badag_jax._src.solution import Solution, Transient
from badag_jax._src.state import Point, State, at_point, progress_of, to_point
from badag_jax._src.status import Phase
from badag_jax._src.stopping.baseline import Baseline, first_baseline
from badag_jax._src.utils.numerics import default_float
from badag_jax._src.utils.pytrees import PyTree


class Position(NamedTuple):
    """Where the steps of a segment stand."""

    now: jax.Array
    """The number of the next step."""
    point: Point
    cache: Any


class Run(NamedTuple):
    """A run as of its last test."""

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
    no_value = jnp.full((), jnp.nan, default_float())
    return Solution(
        state=state,
        # Made from the enum itself it would be weakly typed, and the loop would be compiled again for its own result.
        status=jnp.asarray(np.int32(Phase.STARTING)),
        optimality=jnp.full_like(state.first_optimality, jnp.nan),
        value=no_value,
        history=None,
        _answer=_answer(state),
        _transient=Transient(no_value, first_baseline(state), jax.tree.map(jnp.zeros_like, state.average)),
    )


def _answer(state: State) -> PyTree:
    leaves, treedef = jax.tree.flatten(state.x)
    answer = progress_of(state.settings, leaves, state.memory, state.average, state.settings.box).answer
    return None if answer is leaves else treedef.unflatten(answer)


def to_run(layout: Layout, solution: Solution) -> Run:
    state = solution.state
    first_value, baseline, average_error = solution._transient
    return Run(
        point=to_point(state, layout, average_error),
        steps=state.steps,
        status=solution.status,
        optimality=solution.optimality,
        value=solution.value,
        first_optimality=state.first_optimality,
        first_value=first_value,
        baseline=baseline.map_coordinates(layout.pack),
    )


def to_solution(layout: Layout, run: Run, state: State) -> Solution:
    state = at_point(state, layout, run.point)._replace(steps=run.steps, first_optimality=run.first_optimality)
    error = run.point.average_error and layout.unpack(run.point.average_error)
    return Solution(
        state=state,
        status=run.status,
        optimality=run.optimality,
        value=run.value,
        history=None,
        _answer=_answer(state),
        _transient=Transient(run.first_value, run.baseline.map_coordinates(layout.unpack), error),
    )
