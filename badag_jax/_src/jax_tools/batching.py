"""Values that stay shared between the runs of a `vmap`.

`vmap` turns a `cond` or `switch` with a batched index into a `select` that runs every branch, and it copies the
branches' operands once per run. These functions return unbatched results under any `vmap`, ours or the user's.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from badag_jax._src.jax_tools.sharding import manual

T = TypeVar("T")


@custom_vmap
def shared_min(value: jax.Array) -> jax.Array:
    """The smallest `value` of any run."""
    return value


@shared_min.def_vmap
def _min_over_runs(size: int, batched: Any, value: jax.Array) -> tuple[jax.Array, bool]:
    return shared_min(jnp.min(value, axis=0) if batched[0] else value), False


def any_run(flag: jax.Array) -> jax.Array:
    """Whether `flag` holds in any run."""
    return ~shared_min(~flag)


@custom_vmap
def given_any_run(flag: jax.Array) -> jax.Array:
    """`flag`, inside a branch on `any_run(flag)`. Without `vmap` it is a constant, so a `where` on it is free."""
    return jnp.ones_like(flag)


@given_any_run.def_vmap
def _flag_of_each_run(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return (flag, True) if batched[0] else (given_any_run(flag), False)


PURE_RULES = (_min_over_runs, _flag_of_each_run)
"""They read nothing but their arguments, so two traces that hold them can share a program."""


def by_block(shared: Callable[..., T], per_run: Callable[..., T]) -> Callable[..., T]:
    """A function of (block, *arrays): `per_run` if `vmap` has given each run its own block, and `shared` otherwise.

    Only one of the two is compiled. Neither may close over an array.
    """
    call = custom_vmap(shared)

    @call.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> tuple[T, Any]:
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, batched))
        on_each = jax.vmap(per_run, axes)
        on_one = jax.vmap(shared, axes)
        result = (on_each if batched[0] else by_block(on_one, on_each))(*args)
        return result, jax.tree.map(lambda _: True, result)

    return call


def choose(flag: jax.Array, chosen: T, other: T) -> T:
    """`where` over two pytrees. For one run it is a `cond`, which compiles nothing per leaf."""
    return manual.cond(flag, lambda: chosen, lambda: other, like=(chosen, other))
