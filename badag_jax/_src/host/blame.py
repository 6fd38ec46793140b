"""Under `jax_debug_nans` or `jax_debug_infs`, lets JAX raise its error inside the user's own function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.host.kernel import to_host
from badag_jax._src.loop.base import Loop, step_key
from badag_jax._src.loop.minibatches import MinibatchLoop
from badag_jax._src.loop.segments import loop_for
from badag_jax._src.problems.batches import Minibatch, MinibatchModel, of_leaves, with_gradient
from badag_jax._src.problems.minibatches import Minibatches
from badag_jax._src.problems.model import Model
from badag_jax._src.problems.source import Source
from badag_jax._src.solution import Solution
from badag_jax._src.state import State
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

    def fine(now: jax.Array, at: State) -> jax.Array:
        _, value, grad = model.refresh(at.x, step_key(settings, now))
        finite = jnp.isfinite(optimality_at(model.layout, settings, at.x, grad)[0])
        return finite & (jnp.isfinite(value) | (not model.has_values))

    now, bad = _step_while(fine, loop_for(model, settings), state, end)
    return bad.unpacked(model.layout, state).x, step_key(settings, now)


@jax.jit
def _first_bad_batch(model: MinibatchModel, state: State, end: jax.Array) -> tuple[Parts, Parts, Minibatch]:
    loop = MinibatchLoop(model, state.settings)

    def fine(now: jax.Array, at: State) -> jax.Array:
        gradient, outputs = loop.on_batch(now, at)[0].with_outputs(at.x)
        return all_finite((gradient, outputs.value))

    now, bad = _step_while(fine, loop, state, end)
    step, _ = loop.on_batch(now, bad)
    return model.layout.unpack(bad.x), step.state, step.batch


def _step_while(fine: Callable[..., jax.Array], loop: Loop, state: State, end: jax.Array) -> tuple[jax.Array, State]:
    first = state.steps, (packed := state.packed(loop.layout)), loop.cache_at(packed.x)
    return lax.while_loop(lambda at: (at[0] < end) & fine(*at[:2]), lambda at: loop.step(*at), first)[:2]
