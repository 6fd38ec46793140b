"""Forward-mode derivatives where the Hessian is singular, or nearly so.

The implicit function theorem then leaves some directions open. Along those, x moves as the method happens to take it,
so that part of the derivative comes from central differences of the run. Reverse mode needs none of this: it refuses
a cotangent that touches those directions, and they do not matter to any other.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.derivatives.tangents import Conditioning, Conditions, undetermined_change
from badag_jax._src.jax_tools.batching import any_run
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.run import Run
from badag_jax._src.problems.model import Objective
from badag_jax._src.solution import Solution
from badag_jax._src.status import Status
from badag_jax._src.utils.numerics import like, norm
from badag_jax._src.utils.pytrees import Parts

Replay = Callable[[Objective, Run, jax.Array], Solution]
"""Runs from a start up to a step limit. It closes over no array."""

DIFFERENCE = 0.01
"""The share by which x moves in a difference: far above a usual tolerance, yet with an error of only its square."""


def by_run(flags: jax.Array, chosen: jax.Array, other: Any) -> jax.Array:
    return jnp.where(jnp.expand_dims(flags, range(flags.ndim, chosen.ndim)), chosen, other)


def open_directions(
    replay: Replay,
    call: tuple[Objective, Run],
    moved: list[Any],
    limit: jax.Array,
    wanted: jax.Array,
    known: Conditioning,
    x: Parts,
    dx: Parts,
    start_change: Parts | None,
) -> Parts:
    """What to add to `dx` in the `wanted` runs. `moved` has the change of each leaf of `call`, or `None`."""
    objective, start = call
    zeros = list(map(jnp.zeros_like, dx))
    change = undetermined_change
    for _ in wanted.shape:
        change = jax.vmap(change, (Conditions(None, 0, 0), 0, 0, 0, 0))  # type: ignore[arg-type]

    def find() -> Parts:
        size, *speeds = (norm([by_run(wanted, jnp.nan_to_num(a), 0) for a in v]) for v in (x, dx, start_change or dx))
        speed = jnp.maximum(*speeds) / jnp.where(size > 0, size, 1)
        length = DIFFERENCE / jnp.where(speed > 0, speed, 1)
        observed = _differences(replay, call, moved, jnp.where(wanted, limit, start.steps), x, length)
        conditions = Conditions(objective, start.state.settings.box, start.state.settings.penalty)
        return [by_run(wanted, part, 0) for part in change(conditions, x, known, dx, observed)]

    return manual.cond(any_run(wanted.any()), find, lambda: zeros, like=(x, dx))


def _differences(replay: Replay, call: Any, moved: list[Any], limit: jax.Array, x: Parts, length: jax.Array) -> Parts:
    """The forward and the backward difference, along an axis after those of the runs."""
    leaves, treedef = jax.tree.flatten(call)

    def one_side(sign: jax.Array) -> Parts:
        pairs = zip(leaves, moved, strict=True)
        shifted = treedef.unflatten(a if d is None else a + like(sign * length, d) * d for a, d in pairs)
        run = replay(shifted[0], shifted[1], limit)
        slopes = ((a - b) / like(sign * length, a) for a, b in zip(jax.tree.leaves(run.x), x, strict=True))
        return [by_run(run.status != Status.NOT_FINITE, slope, np.nan) for slope in slopes]

    return [jnp.moveaxis(both, 0, limit.ndim) for both in lax.map(one_side, np.array([1, -1], np.float32))]
