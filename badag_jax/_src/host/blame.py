"""Under `jax_debug_nans` or `jax_debug_infs`, lets JAX raise its error inside the user's own function."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.host.kernel import to_host
from badag_jax._src.loop.base import step_key
from badag_jax._src.loop.run import to_run, unstarted
from badag_jax._src.loop.segments import loop_for
from badag_jax._src.problems.model import Model
from badag_jax._src.problems.source import Source
from badag_jax._src.solution import Solution
from badag_jax._src.state import State
from badag_jax._src.status import Status
from badag_jax._src.stopping.optimality import optimality_at
from badag_jax._src.utils.pytrees import PyTree


def blame(source: Source, model: Model, solution: Solution, limit: np.ndarray) -> None:
    """Call the user's code, uncompiled, at the first point where a run went non-finite."""
    solution = to_host(solution)
    for index in map(tuple, np.argwhere(solution.status == Status.NOT_FINITE)):
        state = jax.tree.map(lambda leaf, index=index: leaf[index], solution.state)
        end = min(int(state.steps) + int(state.settings.check_every), int(limit[index]))
        source.evaluate(*_first_bad_point(model, state, np.int32(end)))


@jax.jit
def _first_bad_point(model: Model, state: State, end: jax.Array) -> tuple[PyTree, jax.Array]:
    settings, loop = state.settings, loop_for(model, state.settings)
    point = to_run(model.layout, unstarted(state)).point

    def fine(carry: PyTree) -> jax.Array:
        now, (point, _) = carry
        _, value, grad = model.refresh(point.x, step_key(settings, now))
        finite = jnp.isfinite(optimality_at(model.layout, settings, point.x, grad)[0])
        return (now < end) & finite & (jnp.isfinite(value) | (not model.has_values))

    start = state.steps, (point, loop.cache_at(point.x))
    now, (point, _) = lax.while_loop(fine, lambda carry: (carry[0] + 1, loop.step(carry[0], *carry[1])), start)
    return jax.tree.structure(state.x).unflatten(model.layout.unpack(point.x)), step_key(settings, now)
