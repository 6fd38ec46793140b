"""A scale-free variant of the paper's method. `docs/auto.md` gives the reason for each rule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.box import project
from badag_jax._src.inputs import as_scalar
from badag_jax._src.layouts import masked
from badag_jax._src.methods.base import Block, Memory, Method, Move
from badag_jax._src.numerics import hypot, like, norm, wide, wide_real
from badag_jax._src.pytrees import Parts

FIRST_RADIUS = 0.1  # times the RMS of the block's starting values
RADIUS_AT_ZERO = 1e-6
SHARED = 0.1  # of the block's mean g² goes into every coordinate's S, in place of an absolute ς

MEMORY = 31 / 32  # the weight that the running sums keep from one step to the next
SIGNIFICANCE = 4.0  # standard deviations under pure noise

GROWTH = 4.0
FAST, RACING, SLOW = 0.1, 0.4, 0.03  # step lengths, in radii
NO_STEEPER, BURST = 1.2, 3.0  # gradient norms, relative to the one at the last increase
ZIGZAG_AGE, CRAWL_AGE, BACK_OFF = 6, 16, 8


class _Course(NamedTuple):
    """What a block remembers besides its coordinates. With u = g / √S, a step is -radius · u."""

    radius: jax.Array
    """0 until the block's first visit."""
    speed: jax.Array
    """The RMS of the last u, over the entries that moved."""
    reference: jax.Array
    """‖g‖ when the steps were last made longer."""
    probing: jax.Array
    """1 while a doubling of the steps may still be taken back."""
    patience: jax.Array
    """Steps to wait before such a doubling."""
    age: jax.Array
    """Steps since the last change, where the three sums below began."""
    agreement: jax.Array
    """Σ u·u_previous."""
    variance: jax.Array
    """The variance that `agreement` would have if successive signs were independent."""
    energy: jax.Array
    """Σ ‖u‖²."""


class AutoBAdag(Method):
    """Block-coordinate AdaGrad that finds the scale of x and of f by itself, still without function values.

    Each block has its own learning rate, its radius r, and steps to z = clip(x - r g / √S). Steps get longer while
    they keep their direction, and shorter when they keep reversing. The paper's theorems do not cover this method.

    Args:
        momentum: β. The block becomes clip(z + β(z - z_previous)) unless that goes uphill. 0.8 to 0.9 speeds up matrix
            factorisation.
    """

    needs_position = True

    def __init__(self, momentum: Any = 0.0) -> None:
        self.momentum = as_scalar(momentum, "momentum", below=1)

    def init(self, x: Parts, count: int) -> Memory:
        coordinates = {name: [jnp.zeros_like(a, wide(a.dtype)) for a in x] for name in ("anchor", "previous", "u")}
        coordinates["root_sum"] = [jnp.zeros_like(a, wide_real(a.dtype)) for a in x]
        dtype = wide_real(*(a.dtype for a in x))
        # One row per block, so that a step reads and writes all its numbers at once.
        return Memory(coordinates, {"course": jnp.zeros((count, len(_Course._fields)), dtype)})

    def step(self, block: Block, memory: Memory) -> Move:
        before = memory
        course, kept, grad = _Course(*memory.blocks["course"]), memory.coordinates, _free_gradient(block)
        dtype, first = course.radius.dtype, course.radius == 0
        root_size = jnp.sqrt(block.view.size.astype(dtype))
        steepness = norm(grad).astype(dtype)
        travelled = masked(block.view, [x - anchor for x, anchor in zip(block.x, kept["anchor"], strict=True)], 0)
        distance = norm(travelled).astype(dtype) / root_size
        course, rescale, moor = _adapt(course, distance, steepness, like(self.momentum, distance))

        floor = SHARED**0.5 * steepness / root_size
        roots = [
            hypot(like(rescale, root) * root, hypot(like(floor, root), g))
            for root, g in zip(kept["root_sum"], grad, strict=True)
        ]
        u = [g / jnp.where(root > 0, root, 1).astype(g.dtype) for g, root in zip(grad, roots, strict=True)]
        z = project([x - like(course.radius, x) * v for x, v in zip(block.x, u, strict=True)], block.box)
        drift = [a - jnp.where(first, x, last) for a, x, last in zip(z, block.x, kept["previous"], strict=True)]

        def total(parts: Parts) -> Any:
            return sum(jnp.sum(part, dtype=part.dtype).astype(dtype) for part in parts)

        # u is zero outside the block, which masks all of these sums.
        u = _audible(u, root_size)
        products, energy = _products(u, kept["u"]), total(_products(u, u))
        beta = jnp.where(total(_products(u, drift)) > 0, 0, self.momentum)
        course = course._replace(
            speed=jnp.sqrt(energy / jnp.maximum(total([(g != 0).astype(dtype) for g in grad]), 1)),
            age=course.age + 1,
            agreement=MEMORY * course.agreement + total(products),
            variance=MEMORY**2 * course.variance + total([p * p for p in products]),
            energy=MEMORY * course.energy + energy,
        )
        anchor = [jnp.where(moor, x, old) for x, old in zip(block.x, kept["anchor"], strict=True)]
        memory = Memory({"anchor": anchor, "previous": z, "u": u, "root_sum": roots}, {"course": jnp.stack(course)})
        move = [a + like(beta, a) * d for a, d in zip(z, drift, strict=True)]
        # A gradient of zero, as `optax.apply_every` passes, says nothing of the course and must not blur it.
        return Move(
            *jax.tree.map(lambda new, old: jnp.where(steepness == 0, old, new), (move, memory), (block.x, before))
        )

    def inverse_step_sizes(self, memory: Memory, labels: list[Any]) -> list[Any]:
        radii = _Course(*memory.blocks["course"].T).radius
        pairs = zip(memory.coordinates["root_sum"], labels, strict=True)
        return [root / like(jnp.where(radii > 0, radii, 1)[label], root) for root, label in pairs]


def _adapt(
    course: _Course, distance: jax.Array, steepness: jax.Array, momentum: jax.Array
) -> tuple[_Course, jax.Array, jax.Array]:
    """Apply at most one rule. Returns the new course, the factor for √S, and whether the anchor moves to x."""
    radius, speed, reference, probing, patience, age, agreement, variance, energy = course
    first, clear = radius == 0, agreement**2 > SIGNIFICANCE**2 * variance
    # Momentum lengthens steps by up to 1 / (1 - β), which is no sign that the radius is too small.
    reach = distance * (1 - momentum)

    burst = (probing > 0) & (steepness > BURST * reference)
    # Blocks that overshoot in turn also travel far, each in one direction, but their gradients grow with the radius.
    genuine = (steepness < NO_STEEPER * reference) | ((reach > 5 * radius) & (speed > RACING))
    far = ~burst & (reach > radius) & (agreement > energy / 2) & (speed > FAST) & genuine
    zigzag = ~burst & clear & (age >= ZIGZAG_AGE) & (agreement < -energy / 2)
    crawl = ~burst & clear & (age >= patience) & (agreement > 0.7 * energy) & (speed < SLOW)

    initial = jnp.where(distance > 0, FIRST_RADIUS * distance, RADIUS_AT_ZERO)
    radius = jnp.where(first, initial, jnp.where(far, GROWTH * radius, jnp.where(zigzag, radius / 2, radius)))
    changed = burst | far | zigzag | crawl
    course = _Course(
        jnp.maximum(radius, np.finfo(radius.dtype).tiny),
        speed,
        jnp.where(first, np.finfo(radius.dtype).max / BURST, jnp.where(far | crawl, steepness, reference)),
        jnp.where(changed, crawl.astype(radius.dtype), probing),
        jnp.where(first, CRAWL_AGE, jnp.where(burst, jnp.minimum(BACK_OFF * patience, 2**20), patience)),
        *(jnp.where(changed, 0, value) for value in (age, agreement, variance, energy)),
    )
    rescale = jnp.where(far, 1 / GROWTH, jnp.where(crawl, 0.5, jnp.where(burst, 2.0, 1.0)))
    return course, rescale, first | far | zigzag | crawl


def _audible(u: Parts, root_size: jax.Array) -> Parts:
    """After one huge gradient, u can be so small that its fourth powers vanish, and then no rule would ever apply."""
    size = norm(u).astype(root_size.dtype) / root_size
    faintest = float(np.finfo(size.dtype).tiny) ** (1 / 6)
    gain = jnp.where((size > 0) & (size < faintest), faintest / jnp.where(size > 0, size, 1), 1)
    return [like(gain, part) * part for part in u]


def _free_gradient(block: Block) -> Parts:
    """An entry that pushes against an active bound moves nothing, so it must not slow later steps either."""
    if block.box is None:
        return block.grad
    return [
        jnp.where(((x <= lo.astype(x.dtype)) & (g > 0)) | ((x >= hi.astype(x.dtype)) & (g < 0)), 0, g)
        for x, g, lo, hi in zip(block.x, block.grad, *block.box, strict=True)
    ]


def _products(a: Parts, b: Parts) -> Parts:
    return [jnp.real(jnp.conj(p) * q) for p, q in zip(a, b, strict=True)]
