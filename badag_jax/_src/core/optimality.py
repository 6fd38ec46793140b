"""How far a point is from being stationary, in the two measures that `tol` and `rtol` test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.numerics import all_finite, norm, wide, wide_real
from badag_jax._src.basics.pytrees import Parts
from badag_jax._src.core.state import Settings
from badag_jax._src.parts.box import Box, ignore_pinned
from badag_jax._src.parts.layouts import Layout
from badag_jax._src.parts.penalties.terms import penalties_in, proximal_descent


class Optimality(NamedTuple):
    """Both are ‖g‖ if there are no bounds and no penalty."""

    absolute: jax.Array
    """The paper's ‖prox(x - g) - x‖. It mixes the units of x and of f."""
    slope: jax.Array
    """‖prox(x - tg) - x‖ / t, for a short step t that scales as 1 / f. It is in proportion to f."""


def pack_box(layout: Layout, box: Box | None) -> Box | None:
    return None if box is None else Box(layout.pack(box.lo), layout.pack(box.hi))


def widened(grad: Parts, x: Parts) -> Parts:
    """The gradient in the dtype that steps on `x` are computed in."""
    return [g.astype(wide(a.dtype)) for g, a in zip(grad, x, strict=True)]


def optimality_at(layout: Layout, settings: Settings, x: Parts, grad: Parts) -> Optimality:
    box = pack_box(layout, settings.box)
    grad, penalties = ignore_pinned(widened(grad, x), box), penalties_in(layout, settings.penalty, box)
    pull = norm(grad)
    if box is None and penalties is None:
        return Optimality(pull, pull)
    limits = np.finfo(wide_real(min((a.dtype for a in x), key=lambda dtype: dtype.itemsize)))
    if penalties is not None:
        pull += jnp.nan_to_num(jnp.abs(penalties.value(x)) / norm(x), nan=0, posinf=0).astype(pull.dtype)
    pull = jnp.clip(pull, limits.tiny, limits.max / 4)
    # An iterate that only ever approaches a bound needs a step that reaches there, or it would never pass.
    step = jnp.maximum((1 if settings.creeping else float(limits.tiny) ** 0.25) / pull, 4 * limits.tiny)
    sizes = norm(proximal_descent(x, grad, box, penalties)), norm(proximal_descent(x, grad, box, penalties, step, pull))
    # A bound or a prox would turn an infinite gradient into a finite v.
    return Optimality(*(jnp.where(all_finite(grad), size, jnp.nan) for size in sizes))
