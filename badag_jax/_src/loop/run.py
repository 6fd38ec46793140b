"""What the loops carry, and how it is made from a solution and back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.layouts import Layout
from badag_jax._src.blocks.rules import Schedule
from badag_jax._src.loop.log import Log
from badag_jax._src.methods.base import Memory
from badag_jax._src.solution import Solution, Transient
from badag_jax._src.state import State, progress_of
from badag_jax._src.status import Phase
from badag_jax._src.stopping.baseline import Baseline, first_baseline
from badag_jax._src.utils.numerics import default_float
from badag_jax._src.utils.pytrees import Parts, PyTree


class Point(NamedTuple):
    """The part of a `State` that a step changes, in the layout that the model asks for."""

    x: Parts
    memory: Memory
    schedule: Schedule
    values: jax.Array
    average: Parts | None
    average_error: Parts | None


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
    state, (first_value, baseline, error) = solution.state, solution._transient
    x = layout.pack(jax.tree.leaves(state.x))
    average, error, peaks = (a and layout.pack(a) for a in (state.average, error, baseline.peaks))
    point = Point(x, state.memory.map_coordinates(layout.pack), state.schedule, state.values, average, error)
    tested = solution.status, solution.optimality, solution.value
    return Run(point, state.steps, *tested, state.first_optimality, first_value, baseline._replace(peaks=peaks))


def to_solution(layout: Layout, run: Run, state: State) -> Solution:
    point = run.point
    average, error, peaks = (a and layout.unpack(a) for a in (point.average, point.average_error, run.baseline.peaks))
    state = state._replace(
        x=jax.tree.structure(state.x).unflatten(layout.unpack(point.x)),
        memory=point.memory.map_coordinates(layout.unpack),
        schedule=point.schedule,
        values=point.values,
        average=average,
        steps=run.steps,
        first_optimality=run.first_optimality,
    )
    return Solution(
        state=state,
        status=run.status,
        optimality=run.optimality,
        value=run.value,
        history=None,
        _answer=_answer(state),
        _transient=Transient(run.first_value, run.baseline._replace(peaks=peaks), error),
    )
