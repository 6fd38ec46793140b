"""Under `jax_debug_nans` or `jax_debug_infs`, lets JAX raise its error inside the user's own function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.host.kernel import to_host
from badag_jax._src.loop.base import step_key
from badag_jax._src.loop.minibatches import MinibatchLoop
from badag_jax._src.loop.run import Position
from badag_jax._src.loop.segments import loop_for
from badag_jax._src.problems.batches import Batch, MinibatchModel, of_leaves, with_gradient
from badag_jax._src.problems.minibatches import Minibatches
from badag_jax._src.problems.model import Model
from badag_jax._src.problems.source import Source
from badag_jax._src.solution import Solution
from badag_jax._src.state import State, at_point, to_point
from badag_jax._src.status import Status
from badag_jax._src.stopping.optimality import optimality_at
from badag_jax._src.utils.numerics import all_finite
from badag_jax._src.utils.pytrees import Parts, PyTree


def blame(problem: Any, args: Any, model: Model, solution: Solution, limit: np.ndarray) -> None:
    """Call the user's code, uncompiled, at the first point where a run went non-finite."""
    solution = to_host(solution)
    for index in map(tuple, np.argwhere(solution.status == Status.NOT_FINITE)):
        state = jax.tree.map(lambda leaf, index=index: leaf[index], solution.state)
        end = min(int(state.steps) + int(state.settings.check_every), int(limit[index]))
        if isinstance(model, MinibatchModel):
            with_gradient(of_leaves(problem, args, state.x), *_first_bad_batch(model, state, np.int32(end)))
        elif not isinstance(problem, Minibatches):
            Source(problem, args).evaluate(*_first_bad_point(model, state, np.int32(end)))


@jax.jit
def _first_bad_point(model: Model, state: State, end: jax.Array) -> tuple[PyTree, jax.Array]:
    settings = state.settings
    loop = loop_for(model, settings)
    point = to_point(state, model.layout)

    def fine(at: Position) -> jax.Array:
        _, value, grad = model.refresh(at.point.x, step_key(settings, at.now))
        finite = jnp.isfinite(optimality_at(model.layout, settings, at.point.x, grad)[0])
        return (at.now < end) & finite & (jnp.isfinite(value) | (not model.has_values))

    bad = lax.while_loop(fine, loop.step, Position(state.steps, point, loop.cache_at(point.x)))
    return at_point(state, model.layout, bad.point).x, step_key(settings, bad.now)


@jax.jit
def _first_bad_batch(model: MinibatchModel, state: State, end: jax.Array) -> tuple[Parts, Parts, Batch]:
    loop = MinibatchLoop(model, state.settings)

    def fine(at: Position) -> jax.Array:
        gradient, outputs = loop.on_batch(at)[0].with_outputs(at.point.x)
        return (at.now < end) & all_finite((gradient, outputs.value))

    bad = lax.while_loop(fine, loop.step, Position(state.steps, to_point(state, model.layout), None))
    step, _ = loop.on_batch(bad)
    return model.layout.unpack(bad.point.x), step.state, step.batch
