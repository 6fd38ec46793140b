"""How far a point is from being stationary, in the two measures that `tol` and `rtol` test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.layouts import Layout
from badag_jax._src.penalties.box import descent, ignore_pinned, pack_box
from badag_jax._src.penalties.terms import Penalties, penalties_in, proximal_descent
from badag_jax._src.state import Settings
from badag_jax._src.utils.numerics import all_finite, norm, pick, wide_real, widened
from badag_jax._src.utils.pytrees import Parts

LONG_STEP = 1000
"""A step is long if it is this many times ‖x‖."""


def optimality_at(layout: Layout, settings: Settings, x: Parts, grad: Parts) -> tuple[jax.Array, jax.Array]:
    """Returns the paper's ‖prox(x - g) - x‖, and the slope ‖prox(x - tg) - x‖ / t for a short t that scales as 1 / f.

    The first mixes the units of x and of f, and the second is in proportion to f. Without a prox, both are ‖g‖.
    """
    box = pack_box(layout, settings.box)
    grad = ignore_pinned(widened(grad, x), box)
    penalties = penalties_in(layout, settings.penalty, box)
    if box is None and penalties is None:
        return (norm(grad),) * 2
    step, scale = _short_step(settings.approaches_bounds, x, grad, penalties)
    sizes = (
        norm(proximal_descent(x, grad, box, penalties)),
        norm(proximal_descent(x, grad, box, penalties, step, scale)),
    )
    # A bound or a prox would turn an infinite gradient into a finite v.
    return pick(all_finite(grad), sizes, (jnp.nan * sizes[0],) * 2)


def steepest_descent(layout: Layout, settings: Settings, x: Parts, grad: Parts) -> Parts:
    """Returns −g, less what the bounds and the penalties hold back at x itself. It is zero where x is stationary."""
    box = pack_box(layout, settings.box)
    grad = ignore_pinned(widened(grad, x), box)
    penalties = penalties_in(layout, settings.penalty, box)
    step = () if box is None and penalties is None else _short_step(False, x, grad, penalties)
    return proximal_descent(x, grad, box, penalties, *step)


class ActiveSet(NamedTuple):
    """This is what bounds and penalties do to the gradient at one point."""

    slopes: Parts
    """`slopes` is each coordinate's part of the slope."""
    held: Parts
    """`held` is true if a bound or a penalty's zero stops the coordinate."""
    confined: jax.Array
    """`confined` is true if a very long gradient step is cut back to about the size of x, so that no slope is left."""


def active_set(layout: Layout, settings: Settings, x: Parts, grad: Parts) -> ActiveSet:
    box = pack_box(layout, settings.box)
    grad = ignore_pinned(widened(grad, x), box)
    penalties = penalties_in(layout, settings.penalty, box)
    step, scale = _short_step(settings.approaches_bounds, x, grad, penalties)
    slopes = [jnp.abs(v) for v in proximal_descent(x, grad, box, penalties, step, scale)]
    within_box = descent(x, grad, box, step)
    held = [
        ((slope == 0) & (g != 0)) | (jnp.abs(v) < jnp.abs(g) / 2)
        for slope, v, g in zip(slopes, within_box, grad, strict=True)
    ]
    long_step = LONG_STEP * norm(x).astype(scale.dtype) / scale
    moves = proximal_descent(x, grad, box, penalties, jnp.maximum(long_step, step))
    moved, size = (sum(jnp.sum(jnp.abs(part), dtype=scale.dtype) for part in parts) for parts in (moves, x))
    confined = long_step * moved < 3 * size
    if settings.approaches_bounds and box is not None:
        # These methods' steps have length 1, as has their test, and in a narrow box they bounce and never settle.
        confined &= (
            sum(jnp.sum(jnp.broadcast_to(hi - lo, a.shape)) for a, lo, hi in zip(x, *box, strict=True)) > 6 * size
        )
    return ActiveSet(slopes, held, confined)


def _short_step(approaching: bool, x: Parts, grad: Parts, penalties: Penalties | None) -> tuple[jax.Array, jax.Array]:
    """Returns the step t of the slope, and the size of the objective's gradient, penalty included."""
    limits = np.finfo(wide_real(min((a.dtype for a in x), key=lambda dtype: dtype.itemsize)))
    scale = norm(grad)
    if penalties is not None:
        scale += jnp.nan_to_num(jnp.abs(penalties.value(x)) / norm(x), nan=0, posinf=0).astype(scale.dtype)
    scale = jnp.clip(scale, limits.tiny, limits.max / 4)
    # An iterate that only ever approaches a bound needs a step that reaches there, or it would never pass.
    return jnp.maximum((1 if approaching else float(limits.tiny) ** 0.25) / scale, 4 * limits.tiny), scale
