"""A block's update that the user has written as a function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src import inputs
from badag_jax._src.jax_tools.flags import users_objective
from badag_jax._src.methods.optimiser.method import MOST_COPIED
from badag_jax._src.tracing.context import holds_tracers
from badag_jax._src.tracing.traced import Frozen, Traced, Tracing
from badag_jax._src.utils.errors import noting
from badag_jax._src.utils.numerics import wide
from badag_jax._src.utils.pytrees import Parts, PyTree, Record


def arrays_in(args: tuple[Any, ...]) -> Parts:
    return [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]


def form_of(args: tuple[Any, ...]) -> str:
    """Returns all of `args` that a trace depends on, in words that are the same in each process."""

    def shown(leaf: Any) -> str:
        if isinstance(leaf, jax.Array):
            return f"{leaf.dtype}{list(leaf.shape)}"
        return repr(leaf) if isinstance(leaf, int | str) else type(leaf).__name__

    return f"({', '.join(map(shown, jax.tree.leaves(args)))})"


class Function(Record):
    """The arrays of `args` are inputs of its trace, so a run's state holds only what the function closes over."""

    _static = ("shared",)
    traced: Traced
    shared: Frozen | None
    """A sweep holds the large arrays here, once for all its runs."""

    def whole(self, run_axes: int = 0) -> Traced:
        if self.shared is None:
            return self.traced
        pairs = zip(self.traced.arrays, self.shared.traced.arrays, strict=True)
        return self.traced._replace(
            arrays=[own if large is None else large[(None,) * run_axes] for own, large in pairs]
        )

    def for_a_sweep(self) -> "Function":
        arrays = self.traced.arrays
        large = [a if a is not None and a.size > MOST_COPIED and not holds_tracers(a) else None for a in arrays]
        if not jax.tree.leaves(large):
            return self
        own = [a if shared is None else None for a, shared in zip(arrays, large, strict=True)]
        shared = Frozen(self.traced._replace(arrays=large, scalars={}))
        return Function(traced=self.traced._replace(arrays=own), shared=shared)

    def __call__(self, x: Parts, gradient: Parts, args: Parts) -> Parts:
        return self.whole()(x, args, gradient)


def traced_function(
    trace: Tracing, function: Callable[..., Any], name: str, x: PyTree, block: PyTree, args: tuple[Any, ...]
) -> tuple[Function, bool]:
    """Also returns whether it reads its gradient."""
    old, structure = jax.tree.flatten(block)

    def update(leaves: Parts, arrays: Parts, gradient: Parts) -> Parts:
        given = iter(arrays)
        own_args = jax.tree.map(lambda leaf: next(given) if isinstance(leaf, jax.Array) else leaf, args)
        with users_objective(), noting(f"The update of {name} is called as `update(x, gradient, *args)`."):
            found = function(jax.tree.structure(x).unflatten(leaves), structure.unflatten(gradient), *own_args)
        new = [jnp.asarray(inputs.as_array(a, f"update of {name}")) for a in jax.tree.leaves(found)]
        shapes, wanted = ([a.shape for a in leaves] for leaves in (new, old))
        if jax.tree.structure(found) != structure or shapes != wanted:
            raise ValueError(
                f"The update of {name} must return that block's new value, of the shape {structure.unflatten(wanted)}, "
                f"not {jax.tree.structure(found).unflatten(shapes)}."
            )
        if any(jnp.iscomplexobj(a) and not jnp.iscomplexobj(b) for a, b in zip(new, old, strict=True)):
            raise TypeError(f"The update of {name} returns complex numbers, but that block is real.")
        return [a.astype(b.dtype) for a, b in zip(new, old, strict=True)]

    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in jax.tree.leaves(x)]
    traced, _ = trace(update, shapes, arrays_in(args), [jax.ShapeDtypeStruct(a.shape, wide(a.dtype)) for a in old])
    return Function(traced=traced, shared=None), any(traced.program.inputs_of(slice(None))[-len(old) :])
