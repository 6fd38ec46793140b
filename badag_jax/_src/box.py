"""Box constraints."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.inputs import as_numbers, holds, is_traced, per_leaf
from badag_jax._src.pytrees import Parts, PyTree


class Box(NamedTuple):
    """For each leaf, bounds in the leaf's dtype that broadcast to its shape."""

    lo: Parts
    hi: Parts


def project(x: Parts, box: Box | None) -> Parts:
    if box is None:
        return x
    return [jnp.clip(a, lo.astype(a.dtype), hi.astype(a.dtype)) for a, lo, hi in zip(x, *box, strict=True)]


def descent(x: Parts, grad: Parts, box: Box | None) -> Parts:
    """−g, or in a box the paper's v = clip(x − g) − x, written so that a small g is not lost beside a large x."""
    if box is None:
        return [-g for g in grad]
    return [
        jnp.clip(-g, lo.astype(g.dtype) - a.astype(g.dtype), hi.astype(g.dtype) - a.astype(g.dtype))
        for a, g, lo, hi in zip(x, grad, *box, strict=True)
    ]


def make_box(x: PyTree, *all_bounds: Any) -> Box | None:
    """The intersection of some `bounds` arguments, or `None` if all of them are `None`."""
    pairs = [_spread(bounds, x) for bounds in all_bounds if bounds is not None]
    if not pairs:
        return None
    box = Box([], [])
    for index, leaf in enumerate(jax.tree.leaves(x)):
        if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            raise TypeError("`bounds` cannot be used with complex variables, which have no order.")
        lo, hi = pairs[0][0][index], pairs[0][1][index]
        for los, his in pairs[1:]:
            lo, hi = _module(lo, los[index]).maximum(lo, los[index]), _module(hi, his[index]).minimum(hi, his[index])
        xp = _module(lo, hi)
        if not holds(lambda _, ordered: ordered, (lo <= hi) & (lo < np.inf) & (hi > -np.inf)):
            own = " once the problem's own bounds are applied" if len(pairs) > 1 else ""
            raise ValueError(f"`bounds` leave no finite point{own}: lo > hi, lo = inf or hi = -inf somewhere.")
        inner_lo, inner_hi = _round_towards(xp, lo, leaf.dtype, np.inf), _round_towards(xp, hi, leaf.dtype, -np.inf)
        # No number of this dtype lies in a box such as [0.1, 0.1]: take the nearest.
        crossed = inner_lo > inner_hi
        box.lo.append(xp.where(crossed, _cast(xp, lo, leaf.dtype), inner_lo))
        box.hi.append(xp.where(crossed, _cast(xp, lo, leaf.dtype), inner_hi))
    return box


def _module(*arrays: Any) -> Any:
    return jnp if any(map(is_traced, arrays)) else np


def _cast(xp: Any, bound: Any, dtype: Any) -> Any:
    with np.errstate(over="ignore"):
        return xp.asarray(bound).astype(dtype)


def _round_towards(xp: Any, bound: Any, dtype: Any, inside: float) -> Any:
    """Round into the box, so that an iterate on the bound also satisfies the bound as the user wrote it."""
    rounded = _cast(xp, bound, dtype)
    back = rounded.astype(bound.dtype)
    outside = back < bound if inside > 0 else back > bound
    return xp.where(outside, xp.nextafter(rounded, xp.asarray(inside, dtype)), rounded)


def _spread(bounds: Any, x: PyTree) -> tuple[list[Any], list[Any]]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"`bounds` must be a pair (lo, hi), not {bounds!r}.")
    return _spread_side(bounds[0], x, -np.inf), _spread_side(bounds[1], x, np.inf)


def _spread_side(side: Any, x: PyTree, unbounded: float) -> list[Any]:
    result = []
    for entry, leaf in zip(per_leaf(side, x, "bounds"), jax.tree.leaves(x), strict=True):
        bound = as_numbers(unbounded if entry is None else entry, "bounds")
        if jnp.issubdtype(bound.dtype, jnp.complexfloating):
            raise TypeError("`bounds` must be real.")
        bound = bound.astype(float) if is_traced(bound) else np.asarray(bound, np.float64)
        if not holds(lambda xp, a: ~xp.isnan(a), bound):
            raise ValueError("`bounds` contain NaN. Use None or ±inf for a side that is unbounded.")
        trailing = zip(bound.shape[::-1], leaf.shape[::-1], strict=False)
        if bound.ndim > len(leaf.shape) or any(size not in (1, wanted) for size, wanted in trailing):
            raise ValueError(f"`bounds` of shape {bound.shape} do not broadcast to a leaf of shape {leaf.shape}.")
        result.append(bound)
    return result
