"""A linear function that forward mode evaluates, and that reverse mode never looks into.

A `while_loop` has no transpose, and whether a run's derivative needs one is known only when it has run. As a primitive
of its own, the loop's derivative is not even traced unless forward mode asks for it.
"""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from badag_jax._src.derivatives.tangents import change_of
from badag_jax._src.jax_tools.sharding.manual import axes_of_type, summed_to, varying
from badag_jax._src.utils.pytrees import PyTree

_primitive = Primitive("forward_only")
_primitive.multiple_results = True


class Reverse(enum.Enum):
    """What reverse mode makes of a cotangent that is not zero."""

    NAN = enum.auto()
    ZERO = enum.auto()


def forward_only(
    function: Callable[..., list[Any]], like: list[Any], *args: PyTree, reverse: Reverse | str
) -> list[Any]:
    """`function(*args)`, whose results are shaped as `like` is. It must close over no array.

    If `reverse` is a message, reverse mode raises that.
    """
    leaves, treedef = jax.tree.flatten(args)

    def call(*operands: Any) -> list[Any]:
        return function(*treedef.unflatten(operands[len(like) :]))

    mapped = ((),) * (len(like) + len(leaves))
    return _primitive.bind(*like, *leaves, call=call, results=len(like), mapped=mapped, reverse=reverse)


def _evaluate(*operands: Any, call: Any, **_: Any) -> list[Any]:
    return call(*operands)


def _batched(operands: Any, axes: Any, *, call: Any, results: int, mapped: Any, **rest: Any) -> Any:
    """`mapped` says, for each operand and each leading axis of the results, whether the operand has that axis too."""
    size = next(jnp.shape(a)[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    has = [axis is not None or index < results for index, axis in enumerate(axes)]
    operands = [
        batching.bdim_at_front(a, axis, size) if h else a for a, axis, h in zip(operands, axes, has, strict=True)
    ]
    call = jax.vmap(call, tuple(0 if h else None for h in has))
    mapped = tuple((h, *inner) for h, inner in zip(has, mapped, strict=True))
    return _primitive.bind(*operands, call=call, results=results, mapped=mapped, **rest), [0] * results


def _changed(operands: Any, changes: Any, *, call: Any, mapped: Any, **rest: Any) -> Any:
    moved = [index for index, change in enumerate(changes) if type(change) is not ad.Zero]
    count = len(operands)

    def derivative(*both: Any) -> list[Any]:
        given = dict(zip(moved, both[count:], strict=True))
        return change_of(lambda operands: call(*operands), both[:count], [given.get(index) for index in range(count)])

    more = [changes[index] for index in moved]
    also = tuple(mapped[index] for index in moved)
    return (
        _primitive.bind(*operands, call=call, mapped=mapped, **rest),
        _primitive.bind(*operands, *more, call=derivative, mapped=mapped + also, **rest),
    )


def _transposed(cotangents: Any, *operands: Any, mapped: Any, reverse: Reverse | str, **_: Any) -> list[Any]:
    if isinstance(reverse, str):
        raise TypeError(reverse)
    if reverse is Reverse.ZERO:
        return [None] * len(operands)
    depth = len(mapped[0])
    given = [a for a in cotangents if type(a) is not ad.Zero]
    used = [jnp.any(a != 0, axis=range(depth, a.ndim)) for a in given]

    def spoilt(aval: Any, has: tuple[bool, ...]) -> jax.Array:
        count: Any = sum(jnp.sum(flags, [axis for axis in range(depth) if not has[axis]]) for flags in used)
        zeros = varying(jnp.zeros(aval.shape, aval.dtype), axes_of_type(aval))
        return jnp.where(jnp.expand_dims(summed_to(count, zeros) > 0, range(sum(has), aval.ndim)), jnp.nan, zeros)

    pairs = zip(operands, mapped, strict=True)
    return [spoilt(a.aval, has) if used and ad.is_undefined_primal(a) else None for a, has in pairs]


_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *avals, results, **_: avals[:results])
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
batching.primitive_batchers[_primitive] = _batched
ad.primitive_jvps[_primitive] = _changed
ad.primitive_transposes[_primitive] = _transposed
