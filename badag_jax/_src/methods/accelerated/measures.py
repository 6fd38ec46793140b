"""The sums over a block's coordinates that the method decides by, each in the problem's units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.blocks.views import masked
from badag_jax._src.methods.accelerated.rates import Secant, coarse
from badag_jax._src.methods.block import Block
from badag_jax._src.penalties.box import project
from badag_jax._src.utils.numerics import inner_products, like, norm
from badag_jax._src.utils.pytrees import Parts


class Observation(NamedTuple):
    secant: Secant
    finite: jax.Array
    size: jax.Array
    gradient_norm: jax.Array
    lost_to_rounding: jax.Array
    """Whether a step at this rate is too short to change x."""


class Sizes(NamedTuple):
    """The size of each coordinate, which is never quite zero, is `shares` · `max_norm`."""

    shares: Parts
    max_norm: jax.Array


def sizes_of(x: Parts, units: Parts, max_norm: jax.Array, rtol: jax.Array) -> Sizes:
    max_norm = jnp.where(max_norm > 0, max_norm, 1)
    return Sizes(
        [jnp.abs(a) / u / like(max_norm, u) + like(jnp.sqrt(rtol), u) for a, u in zip(x, units, strict=True)], max_norm
    )


def resolution(eps: float) -> float:
    """A move by a smaller share of x may change the gradient by no more than its own error."""
    return min(max(256 * eps, 1e-8), 0.01)


def _weighted(weights: Parts, parts: Parts) -> tuple[Parts, Parts]:
    """For `inner_products`, to give a squared norm."""
    products = [w * part for w, part in zip(weights, parts, strict=True)]
    return products, products


def observe(block: Block, kept: dict[str, Parts], rate: jax.Array, sizes: Sizes) -> Observation:
    """What the new gradient says, in the units in which a step is -rate · g."""
    view = block.view
    units = kept["unit"]
    step = masked(view, [(x - base) / u for x, base, u in zip(block.x, kept["base"], units, strict=True)], 0)
    change = [like(rate, u) * (u * (g - h)) for g, h, u in zip(block.grad, kept["gradient"], units, strict=True)]
    if block.box is not None:
        edges = [(x <= lo) | (x >= hi) for x, lo, hi in zip(block.x, *block.box, strict=True)]
        change = [jnp.where(edge & (s == 0), 0, c) for edge, s, c in zip(edges, step, change, strict=True)]
    change = masked(view, change, 0)
    position_in_units = masked(view, [x / u for x, u in zip(block.x, units, strict=True)], 0)
    not_finite = [(~jnp.isfinite(g)).astype(g.dtype) for g in block.grad]
    weighted = _weighted(sizes.shares, change), _weighted([s / like(sizes.max_norm, s) for s in step], change)
    sums = inner_products(
        (step, change),
        (step, step),
        (change, change),
        (position_in_units, position_in_units),
        (not_finite, not_finite),
        *weighted,
    )
    length, gradient_change, size, non_finite_entries, by_size, by_step = (
        jnp.sqrt(total).astype(rate.dtype) for total in sums[1:]
    )
    free = _held_by_bounds(block, block.x, block.grad, kept["gradient"])
    gradient_norm = norm([g * u for g, u in zip(free, units, strict=True)]).astype(rate.dtype)
    lost_to_rounding = (gradient_norm > 0) & (rate * gradient_norm < block.eps * size)
    ratio = coarse(sums[0] / jnp.where(length > 0, sums[1], 1)).astype(rate.dtype)
    share = by_step / by_size
    secant = Secant(
        length, gradient_change, ratio, by_size / share / rate * sizes.max_norm, share >= 16 * resolution(block.eps)
    )
    return Observation(secant, non_finite_entries == 0, size, gradient_norm, lost_to_rounding)


def _held_by_bounds(block: Block, x: Parts, grad: Parts, before: Parts) -> Parts:
    """A coordinate leaves its bound only if the last two gradients together say so, since noise flips a few signs."""
    if block.box is None or block.penalty is not None:
        return grad
    return [
        jnp.where(((a <= lo) & ((g > 0) | (g + h > 0))) | ((a >= hi) & ((g < 0) | (g + h < 0))), 0, g)
        for a, g, h, lo, hi in zip(x, grad, before, *block.box, strict=True)
    ]


class Step(NamedTuple):
    target: Parts
    length: jax.Array
    uphill: jax.Array
    ascent_slope: jax.Array
    gradient_size: jax.Array
    scaled_gradient: jax.Array
    """‖x · g‖. Unlike ‖g‖, it shows a large coordinate whose steps are too short to move it."""


def descend(block: Block, kept: dict[str, Parts], x: Parts, grad: Parts, rate: jax.Array, sizes: Sizes) -> Step:
    units = kept["unit"]
    grad = _held_by_bounds(block, x, grad, kept["gradient"])
    if block.penalty is None:
        target = project([a - like(rate, u) * (u * g) * u for a, g, u in zip(x, grad, units, strict=True)], block.box)
    else:
        target = block.penalty.step(x, grad, [like(rate, u) * u * u for u in units])

    def displacement(start: Parts, end: Parts) -> Parts:
        return masked(block.view, [(b - a) / u for a, b, u in zip(start, end, units, strict=True)], 0)

    step = displacement(x, target)
    since_z = displacement(kept["latest"], target)
    last_displacement = displacement(kept["previous"], kept["latest"])
    wanted = step if block.penalty else [like(rate, u) * (u * g) for g, u in zip(grad, units, strict=True)]
    sums = inner_products((step, step), _weighted(sizes.shares, wanted), (step, since_z), (step, last_displacement))
    square, scaled_gradient, uphill, ascent_slope = (total.astype(rate.dtype) for total in sums)
    length = jnp.sqrt(square)
    rate = jnp.where(rate > 0, rate, 1)
    return Step(
        target,
        length,
        -uphill / rate,
        -ascent_slope / rate,
        length / rate,
        jnp.sqrt(scaled_gradient) / rate * sizes.max_norm,
    )
