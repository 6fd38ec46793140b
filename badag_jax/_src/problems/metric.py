"""The function behind `history=metric`, which each test evaluates at the run's answer."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.jax_tools.flags import users_flags
from badag_jax._src.tracing.traced import Traced, Tracing
from badag_jax._src.training import ModelState
from badag_jax._src.utils.errors import noting
from badag_jax._src.utils.numerics import default_float
from badag_jax._src.utils.pytrees import Parts, PyTree

UNNAMED = "metric"
RESERVED = ("noise", "seed", "status", "steps", "kept_step", "seconds", "value", "optimality")
"""The columns that a table has of its own."""


def trace_metric(
    metric: Callable[..., Any], x: PyTree, state: ModelState | None, grid_names: tuple[str, ...]
) -> Traced:
    """From the leaves of x and the arrays of the model's state to a dict of floats."""
    leaves, treedef = jax.tree.flatten(x)
    given = "x alone" if state is None else "x and the `model_state`"

    def of_leaves(leaves: Parts, arrays: Parts) -> dict[str, jax.Array]:
        more = () if state is None else (state._replace(arrays=arrays).tree,)
        with (
            users_flags(),
            noting(f"`history` is called with {given}, and is traced by JAX, so write it with `jax.numpy`."),
        ):
            found = metric(treedef.unflatten(leaves), *more)
        named = found if isinstance(found, dict) else {UNNAMED: found}
        return {_as_name(name, grid_names): _as_number(number, name) for name, number in named.items()}

    examples = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (leaves, jax.tree.leaves(state)))
    traced, shapes = Tracing(metric, x, "history")(of_leaves, *examples)
    if not shapes:
        raise ValueError("`history` returned an empty dict. To record no metric, pass `history=True`.")
    return traced


def _as_name(name: Any, grid_names: tuple[str, ...]) -> str:
    if not isinstance(name, str):
        raise TypeError(f"`history` must name its numbers with strings, not {name!r}.")
    if name in RESERVED + grid_names:
        raise ValueError(f"`history` returned the name {name!r}, which the table of runs already uses. Choose another.")
    return name


def _as_number(number: Any, name: str) -> jax.Array:
    is_array = isinstance(number, jax.Array | np.ndarray | np.generic)
    if not (is_array or isinstance(number, int | float)) or np.ndim(number) or jnp.iscomplexobj(number):
        found = f"{number.dtype} of shape {number.shape}" if is_array else type(number).__name__
        where = "" if name == UNNAMED else f" for {name!r}"
        raise TypeError(f"`history` must return one real number or a dict of such numbers, not {found}{where}.")
    return jnp.asarray(number).astype(default_float())
