"""Box constraints."""

import numbers
import reprlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.layouts import Layout
from badag_jax._src.inputs import as_numbers, check_broadcast, holds, is_traced, per_leaf
from badag_jax._src.utils.numerics import like, nudged
from badag_jax._src.utils.pytrees import Parts, PyTree, is_leaf

_NOT_PAIRS = (
    "`bounds` is (all lower bounds, all upper bounds), and not a (lo, hi) for each variable as in SciPy. "
    "For such pairs, pass `bounds=tuple(map(list, zip(*pairs)))`."
)


class Box(NamedTuple):
    """For each leaf, bounds in the leaf's dtype that broadcast to its shape."""

    lo: Parts
    hi: Parts


def project(x: Parts, box: Box | None) -> Parts:
    if box is None:
        return x
    return [jnp.clip(a, lo.astype(a.dtype), hi.astype(a.dtype)) for a, lo, hi in zip(x, *box, strict=True)]


def descent(x: Parts, grad: Parts, box: Box | None, step: Any = 1) -> Parts:
    """−g, or in a box (clip(x − tg) − x) / t, written so that a small g is not lost beside a large x.

    With a step t of 1, that is the paper's v.
    """
    if box is None:
        return [-g for g in grad]
    return [
        jnp.clip(-g, *((side.astype(g.dtype) - a.astype(g.dtype)) / like(step, g) for side in (lo, hi)))
        for a, g, lo, hi in zip(x, grad, *box, strict=True)
    ]


def ignore_pinned(grad: Parts, box: Box | None) -> Parts:
    """A coordinate with lo = hi cannot move, so it does not matter if its derivative is NaN or infinite."""
    if box is None:
        return grad
    return [jnp.where((lo == hi) & ~jnp.isfinite(g), 0, g) for g, lo, hi in zip(grad, *box, strict=True)]


def pinned(box: Box | None, x: Parts, leaves: tuple[int, ...]) -> Box | None:
    """The box in which these leaves stay as they are in x."""
    if not leaves:
        return box
    if any(map(jnp.iscomplexobj, x)):
        raise TypeError("`method` cannot freeze a part of complex variables. Pass that part in `args`.")
    sides = box or [[jnp.full((), end, a.dtype) for a in x] for end in (-np.inf, np.inf)]
    return Box(*([x[leaf] if leaf in leaves else bound for leaf, bound in enumerate(side)] for side in sides))


def make_box(x: PyTree, *all_bounds: Any) -> Box | None:
    """The intersection of some `bounds` arguments, or `None` if all of them are `None`."""
    pairs = [_spread(bounds, x) for bounds in all_bounds if bounds is not None]
    if not pairs:
        return None
    box = Box([], [])
    for index, leaf in enumerate(jax.tree.leaves(x)):
        if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            raise TypeError("`bounds` cannot be used with complex variables, which have no order.")
        lo = pairs[0][0][index]
        hi = pairs[0][1][index]
        for los, his in pairs[1:]:
            lo = _module(lo, los[index]).maximum(lo, los[index])
            hi = _module(hi, his[index]).minimum(hi, his[index])
        xp = _module(lo, hi)
        if not holds(lambda _, ordered: ordered, (lo <= hi) & (lo < np.inf) & (hi > -np.inf)):
            own = " once the problem's own bounds are applied" if len(pairs) > 1 else ""
            hint = f" {_NOT_PAIRS}" if any(_could_be_pairs(bounds, x) for bounds in all_bounds) else ""
            raise ValueError(f"`bounds` leave no finite point{own}: lo > hi, lo = inf or hi = -inf somewhere.{hint}")
        inner_lo = _round_towards(lo, leaf.dtype, np.inf)
        inner_hi = _round_towards(hi, leaf.dtype, -np.inf)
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


def _round_towards(bound: Any, dtype: Any, inside: float) -> Any:
    """Round into the box, so that an iterate on the bound also satisfies the bound as the user wrote it."""
    xp = _module(bound)
    rounded = _cast(xp, bound, dtype)
    back = rounded.astype(bound.dtype)
    outside = back < bound if inside > 0 else back > bound
    nearest = (np.nextafter if xp is np else nudged)(rounded, xp.asarray(inside, dtype))
    return xp.where(outside, nearest, rounded)


def _spread(bounds: Any, x: PyTree) -> tuple[list[Any], list[Any]]:
    hint = f" {_NOT_PAIRS}" if _could_be_pairs(bounds, x) else ""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
            hint = " For SciPy's `Bounds`, pass `(bounds.lb, bounds.ub)`."
        raise TypeError(f"`bounds` must be a pair (lo, hi), not {reprlib.repr(bounds)}.{hint}")
    try:
        sides = _spread_side(bounds[0], x, -np.inf), _spread_side(bounds[1], x, np.inf)
    except ValueError as error:
        if hint:
            raise ValueError(f"{error}{hint}") from error
        raise
    if hint and type(bounds) is list and _differ_as_pairs(bounds):
        raise ValueError(
            f"`bounds` is a list of two pairs for two variables, which can be read in two ways.{hint} If it is "
            "[lower, upper], pass `bounds=tuple(bounds)`."
        )
    return sides


def _could_be_pairs(bounds: Any, x: PyTree) -> bool:
    """Whether `bounds` has one (lo, hi) of plain numbers for each coordinate."""
    rows = bounds.tolist() if isinstance(bounds, np.ndarray) else bounds
    return (
        isinstance(rows, tuple | list)
        and len(rows) == sum(leaf.size for leaf in jax.tree.leaves(x))
        and all(isinstance(row, tuple | list) and len(row) == 2 for row in rows)
        and all(side is None or isinstance(side, numbers.Real) for row in rows for side in row)
    )


def _differ_as_pairs(bounds: Any) -> bool:
    """Whether two pairs make a box in SciPy's reading and in ours, and not the same one."""
    given = np.array(bounds, float)
    unbounded = np.array([[-np.inf] * 2, [np.inf] * 2])
    ours, scipys = (np.where(np.isnan(sides), unbounded, sides) for sides in (given, given.T))
    is_box = [np.all((lo <= hi) & (lo < np.inf) & (hi > -np.inf)) for lo, hi in (ours, scipys)]
    return all(is_box) and not np.array_equal(ours, scipys)


def _spread_side(side: Any, x: PyTree, unbounded: float) -> list[Any]:
    result = []
    if type(side) is list and is_leaf(x):
        side = as_numbers([unbounded if entry is None else entry for entry in side], "bounds")
    for entry, leaf in zip(per_leaf(side, x, "bounds"), jax.tree.leaves(x), strict=True):
        bound = as_numbers(unbounded if entry is None else entry, "bounds")
        if jnp.issubdtype(bound.dtype, jnp.complexfloating):
            raise TypeError("`bounds` must be real.")
        bound = bound.astype(float) if is_traced(bound) else np.asarray(bound, np.float64)
        if not holds(lambda xp, a: ~xp.isnan(a), bound):
            raise ValueError("`bounds` contain NaN. Use None or ±inf for a side that is unbounded.")
        check_broadcast(bound.shape, leaf.shape, "`bounds`")
        result.append(bound)
    return result


def pack_box(layout: Layout, box: Box | None) -> Box | None:
    return None if box is None else Box(layout.pack(box.lo), layout.pack(box.hi))
