"""Manual axes. Inside `jax.shard_map`, an array's type says along which of them it varies.

The branches of a `cond`, and a loop's carry before and after a round, must agree in that. Outside `shard_map` the
functions here are plain `lax`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import get_abstract_mesh

from badag_jax._src.utils.pytrees import PyTree

T = TypeVar("T")

# JAX 0.7 has `pvary` and `vma`, later releases `pcast` and `manual_axis_type`.
_vary = functools.partial(lax.pcast, to="varying") if hasattr(lax, "pcast") else vars(lax)["pvary"]


def axes_of_type(aval: Any) -> frozenset[Any]:
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def in_shard_map() -> bool:
    return bool(get_abstract_mesh().manual_axes)


def varying_axes(*trees: PyTree) -> frozenset[Any]:
    """The axes along which any leaf varies."""
    leaves = jax.tree.leaves(trees) if in_shard_map() else []
    return frozenset().union(*(axes_of_type(jax.typeof(leaf)) for leaf in leaves if isinstance(leaf, jax.core.Tracer)))


def varying(tree: T, axes: frozenset[Any]) -> T:
    """`tree`, with every leaf marked as varying along `axes` at least."""

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return _vary(leaf, missing) if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def summed_to(array: jax.Array, like: PyTree) -> jax.Array:
    """`array`, summed over the shards that share `like`."""
    extra = tuple(sorted(varying_axes(array) - varying_axes(like)))
    return lax.psum(array, extra) if extra else array


def _marked(function: Callable[..., T], axes: frozenset[Any]) -> Callable[..., T]:
    return (lambda *args: varying(function(*args), axes)) if axes else function


def cond(flag: jax.Array, chosen: Callable[[], T], other: Callable[[], T], like: PyTree = None) -> T:
    """For results that vary no more than `flag` and `like` do."""
    axes = varying_axes(flag, like)
    return lax.cond(flag, _marked(chosen, axes), _marked(other, axes))


def switch(index: jax.Array, branches: Sequence[Callable[[], T]], like: PyTree = None) -> T:
    """For results that vary no more than `index` and `like` do."""
    return lax.switch(index, [_marked(branch, varying_axes(index, like)) for branch in branches])


def fori_loop(begin: Any, end: Any, body: Callable[[jax.Array, T], T], start: T, like: PyTree = None) -> T:
    """For a carry that varies no more than its start, the bounds and `like` do."""
    axes = varying_axes(begin, end, start, like)
    return lax.fori_loop(*varying((begin, end), varying_axes(begin, end)), _marked(body, axes), varying(start, axes))


def while_loop(going: Callable[[T], jax.Array], body: Callable[[T], T], start: T) -> T:
    """For a carry that varies no more than its start does."""
    axes = varying_axes(start)
    return lax.while_loop(going, _marked(body, axes), varying(start, axes))
