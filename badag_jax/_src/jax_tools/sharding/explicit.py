"""Explicit axes, which are `jax.make_mesh`'s default.

On them, every product, slice and mask must say how its result is sharded. The library leaves that to XLA: it works on
the same shards with the axes made automatic, and gives its results back with explicit ones.
"""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, get_abstract_mesh, reshard, use_abstract_mesh

from badag_jax._src.utils.pytrees import Node, PyTree

P = ParamSpec("P")
T = TypeVar("T")

_set_aside: contextvars.ContextVar[Any] = contextvars.ContextVar("users_mesh", default=None)


def automatic_mesh(mesh: Any) -> Any:
    """A `Mesh` or an `AbstractMesh`, with its explicit axes made automatic."""
    if isinstance(mesh, Mesh):
        return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def explicit_sharding(leaf: Any) -> NamedSharding | None:
    """The sharding of an array, a tracer or an abstract value, if its mesh has explicit axes."""
    sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.core.Tracer) else getattr(leaf, "sharding", None)
    return sharding if isinstance(sharding, NamedSharding) and AxisType.Explicit in sharding.mesh.axis_types else None


def automatic(leaf: Any) -> Any:
    """The same shards with automatic axes, unless the code that is running is the user's, with explicit ones."""
    sharding = explicit_sharding(leaf)
    if sharding is None or get_abstract_mesh().explicit_axes:
        return leaf
    if isinstance(leaf, jax.core.Tracer):
        mesh = automatic_mesh(sharding.mesh)
        with use_abstract_mesh(mesh):
            return reshard(leaf, NamedSharding(mesh, PartitionSpec()))
    with jax.ensure_compile_time_eval():
        return jax.device_put(leaf, NamedSharding(automatic_mesh(sharding.mesh), sharding.spec))


def resharded(array: Any, sharding: NamedSharding) -> jax.Array:
    """`array` with an explicit `sharding`, whose mesh may be abstract."""
    if isinstance(sharding.mesh, Mesh) and not isinstance(array, jax.core.Tracer):
        return jax.device_put(array, sharding)
    with use_abstract_mesh(sharding.mesh.abstract_mesh):
        return reshard(array, sharding)


@contextlib.contextmanager
def _without_explicit_axes() -> Iterator[None]:
    mesh = get_abstract_mesh()
    with contextlib.ExitStack() as stack:
        if mesh.explicit_axes:
            stack.enter_context(use_abstract_mesh(automatic_mesh(mesh)))
            stack.callback(_set_aside.reset, _set_aside.set(mesh))
        yield


def users_mesh() -> Any:
    """The mesh with explicit axes that the caller has set, if any."""
    return _set_aside.get()


def on_automatic_axes(variables: Callable[..., PyTree]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A decorator for a public function, so that the code behind it sees only automatic axes.

    `variables` finds x among the arguments. Results that are shaped like x are sharded like it, and others replicated.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            found = filter(None, map(explicit_sharding, jax.tree.leaves((args, list(kwargs.values())))))
            mesh = next((sharding.mesh for sharding in found), get_abstract_mesh())
            if AxisType.Explicit not in (mesh.axis_types or ()):
                return function(*args, **kwargs)
            with _without_explicit_axes():
                bound = inspect.signature(function).bind(*args, **kwargs)
                bound.arguments.update({name: _let_in(name, value) for name, value in bound.arguments.items()})
                result = function(*bound.args, **bound.kwargs)
            return _sharded_like(result, variables(*args, **kwargs), mesh)

        return call

    return decorate


def _let_in(name: str, argument: Any) -> Any:
    """A user's own problem and its `args` stay as they are, since they may have to be traced with explicit axes."""
    users_own = name == "args" or (name == "problem" and not isinstance(argument, Node))
    return argument if users_own else jax.tree.map(automatic, argument)


def _sharded_like(result: T, x: PyTree, mesh: Any) -> T:
    leaves, treedef = jax.tree.flatten(x)
    shapes = [np.shape(leaf) for leaf in leaves]
    structures = (treedef, jax.tree.structure(leaves))
    specs = [getattr(explicit_sharding(leaf), "spec", PartitionSpec()) for leaf in leaves]

    def is_like_x(node: Any) -> bool:
        """With any axes of a sweep in front."""
        if jax.tree.structure(node) not in structures:
            return False
        pairs = zip(jax.tree.leaves(node), shapes, strict=True)
        return all(jnp.issubdtype(a.dtype, jnp.inexact) and a.shape[a.ndim - len(own) :] == own for a, own in pairs)

    def place(node: Any) -> Any:
        if not is_like_x(node):
            return resharded(node, NamedSharding(mesh, PartitionSpec()))
        arrays, structure = jax.tree.flatten(node)
        return structure.unflatten(
            resharded(array, NamedSharding(mesh, PartitionSpec(*[None] * (np.ndim(array) - len(shape)), *spec)))
            for array, shape, spec in zip(arrays, shapes, specs, strict=True)
        )

    return jax.tree.map(place, result, is_leaf=is_like_x)
