"""A scale-free variant of the paper's method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.inputs import as_scalar
from badag_jax._src.basics.numerics import hypot, like, norm, pick, safe_sqrt, sum_all, wide, wide_real
from badag_jax._src.basics.pytrees import Parts
from badag_jax._src.parts.box import project
from badag_jax._src.parts.layouts import masked
from badag_jax._src.parts.methods.base import Block, Memory, Method, Move

FIRST_RADIUS = 0.1  # times the RMS of the block's starting values
RADIUS_AT_ZERO = 1e-6
SHARED = 0.1  # of the block's mean g² goes into every coordinate's S, in place of an absolute ς
"""So the units of f do not matter, and a coordinate with a tiny gradient does not take a full step."""

MEMORY = 31 / 32  # the weight that the running sums keep from one step to the next
SIGNIFICANCE = 4.0  # standard deviations under pure noise

GROWTH = 4.0
FAST, RACING, SLOW = 0.1, 0.4, 0.03  # step lengths, in radii
NO_STEEPER, BURST = 1.2, 3.0  # gradient norms, relative to the one at the last increase
ZIGZAG_AGE, CRAWL_AGE, DRIFT_AGE, BACK_OFF = 6, 16, 8, 8
DRIFT_GROWTH, CRAWL_CEILING = 16.0, 0.01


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
        course, kept = _Course(*memory.blocks["course"]), memory.coordinates
        dtype, first = course.radius.dtype, course.radius == 0
        root_size = jnp.sqrt(block.view.size.astype(dtype))
        travelled = masked(block.view, [x - anchor for x, anchor in zip(block.x, kept["anchor"], strict=True)], 0)
        distance = norm(travelled).astype(dtype) / root_size
        grad = _free_gradient(block) if block.penalty is None else _mapped_gradient(block, course, kept, distance)
        steepness = norm(grad).astype(dtype)
        course, rescale, moor = _adapt(course, distance, steepness, like(self.momentum, distance), block)

        floor = SHARED**0.5 * steepness / root_size
        roots = [
            hypot(like(rescale, root) * root, hypot(like(floor, root), g))
            for root, g in zip(kept["root_sum"], grad, strict=True)
        ]
        u = [g / jnp.where(root > 0, root, 1).astype(g.dtype) for g, root in zip(grad, roots, strict=True)]
        if block.penalty is None:
            z = project([x - like(course.radius, x) * v for x, v in zip(block.x, u, strict=True)], block.box)
        else:
            z = block.penalty.step(block.x, block.grad, block.penalty.steps(_step_sizes(course.radius, roots)))
        drift = [a - jnp.where(first, x, last) for a, x, last in zip(z, block.x, kept["previous"], strict=True)]

        def total(parts: Parts) -> Any:
            return sum_all(parts).astype(dtype)

        # u is zero outside the block, which masks all of these sums.
        u = _audible(u, root_size)
        products, energy = _products(u, kept["u"]), total(_products(u, u))
        beta = jnp.where(total(_products(u, drift)) > 0, 0, self.momentum)
        course = course._replace(
            speed=safe_sqrt(energy / jnp.maximum(total([(g != 0).astype(dtype) for g in grad]), 1)),
            age=course.age + 1,
            agreement=MEMORY * course.agreement + total(products),
            variance=MEMORY**2 * course.variance + total([p * p for p in products]),
            energy=MEMORY * course.energy + energy,
        )
        anchor = [jnp.where(moor, x, old) for x, old in zip(block.x, kept["anchor"], strict=True)]
        memory = Memory({"anchor": anchor, "previous": z, "u": u, "root_sum": roots}, {"course": jnp.stack(course)})
        move = pick(beta > 0, block.settle(z, [a + like(beta, a) * d for a, d in zip(z, drift, strict=True)]), z)
        # A gradient of zero, as `optax.apply_every` passes, says nothing of the course and must not blur it.
        return Move(*pick(steepness == 0, (block.x, before), (move, memory)))

    def inverse_step_sizes(self, memory: Memory, labels: list[Any]) -> list[Any]:
        radii = _Course(*memory.blocks["course"].T).radius
        pairs = zip(memory.coordinates["root_sum"], labels, strict=True)
        return [root / like(jnp.where(radii > 0, radii, 1)[label], root) for root, label in pairs]


def _adapt(
    course: _Course, distance: jax.Array, steepness: jax.Array, momentum: jax.Array, block: Block
) -> tuple[_Course, jax.Array, jax.Array]:
    """Apply at most one rule. Returns the new course, the factor for √S, and whether the anchor moves to x.

    far: the block keeps its direction beyond its radius, which is therefore too small. r × 4 and √S ÷ 4.
    zigzag: successive steps oppose each other, so f has features finer than they are. r ÷ 2.
    crawl: they agree but are very short, since S remembers gradients that are long gone. √S ÷ 2.
    drift: the block has outrun a random walk, so noise hides that the radius is too small. r × 16, up to a ceiling.
    burst: the gradient has tripled since a crawl, which went too far. √S × 2, and the next crawl waits longer.

    Zigzag and crawl need an agreement that is `clear`, so that noise alone changes nothing. S is never restarted,
    since coupled blocks could then diverge.
    """
    radius, speed, reference, probing, patience, age, agreement, variance, energy = course
    first, clear = radius == 0, agreement**2 > SIGNIFICANCE**2 * variance
    # Momentum lengthens steps by up to 1 / (1 - β), which is no sign that the radius is too small.
    reach = distance * (1 - momentum)

    burst = (probing > 0) & (steepness > BURST * reference)
    # Blocks that overshoot in turn also travel far, each in one direction, but their gradients grow with the radius.
    # So do those of a block that leaves a maximum, but that one races.
    genuine = (steepness < NO_STEEPER * reference) | ((reach > 5 * radius) & (speed > RACING))
    far = ~burst & (reach > radius) & (agreement > energy / 2) & (speed > FAST) & genuine
    zigzag = ~burst & clear & (age >= ZIGZAG_AGE) & (agreement < -energy / 2)
    crawl = ~burst & clear & (age >= patience) & (agreement > 0.7 * energy) & (speed < SLOW)

    # In noise successive steps never agree, and a long crawl is too slow to count as far. The way covered still tells.
    noisy = jnp.abs(agreement) < energy / 2
    drift = ~(burst | far | zigzag | crawl) & genuine & (age >= jnp.where(noisy, DRIFT_AGE, 8 * DRIFT_AGE))
    # Momentum makes coupled blocks swing slowly, which would be mistaken for either.
    drift &= momentum == 0
    drift &= reach > _random_walk(course, block.view.size.astype(radius.dtype))
    ceiling = block.view.form.unless_idle(drift, lambda: _typical_size(block, radius), lambda: jnp.zeros_like(radius))
    ceiling *= jnp.where(noisy, 1, CRAWL_CEILING).astype(radius.dtype)
    drift &= ceiling > 2 * radius

    radius = jnp.where(
        first, _first_radius(distance), jnp.where(far, GROWTH * radius, jnp.where(zigzag, radius / 2, radius))
    )
    radius = jnp.where(drift, jnp.minimum(DRIFT_GROWTH * radius, ceiling), radius)
    changed = drift | burst | far | zigzag | crawl
    course = _Course(
        jnp.maximum(radius, np.finfo(radius.dtype).tiny),
        speed,
        jnp.where(first, np.finfo(radius.dtype).max / BURST, jnp.where(far | crawl | drift, steepness, reference)),
        jnp.where(changed, crawl.astype(radius.dtype), probing),
        jnp.where(first, CRAWL_AGE, jnp.where(burst, jnp.minimum(BACK_OFF * patience, 2**20), patience)),
        *(jnp.where(changed, 0, value) for value in (age, agreement, variance, energy)),
    )
    rescale = jnp.where(far, 1 / GROWTH, jnp.where(crawl, 0.5, jnp.where(burst, 2.0, 1.0)))
    return course, rescale, first | far | zigzag | crawl | drift


def _random_walk(course: _Course, size: jax.Array) -> jax.Array:
    """A distance that a block of `size` coordinates would hardly travel in steps of its present length by chance."""
    mean_square = course.energy * (1 - MEMORY) / (1 - MEMORY ** jnp.maximum(course.age, 1)) / size
    return course.radius * jnp.sqrt(course.age * mean_square) * (1 + 3 / jnp.sqrt(size))


def _typical_size(block: Block, radius: jax.Array) -> jax.Array:
    """The RMS of all the variables."""
    return (block.x_norm() / sum(part.size for part in block.everything) ** 0.5).astype(radius.dtype)


def _audible(u: Parts, root_size: jax.Array) -> Parts:
    """After one huge gradient, u can be so small that its fourth powers vanish, and then no rule would ever apply."""
    size = norm(u).astype(root_size.dtype) / root_size
    faintest = float(np.finfo(size.dtype).tiny) ** (1 / 6)
    gain = jnp.where((size > 0) & (size < faintest), faintest / jnp.where(size > 0, size, 1), 1)
    return [like(gain, part) * part for part in u]


def _first_radius(size: jax.Array) -> jax.Array:
    return jnp.where(size > 0, FIRST_RADIUS * size, RADIUS_AT_ZERO)


def _step_sizes(radius: jax.Array, roots: Parts) -> Parts:
    return [jnp.where(root > 0, like(radius, root) / jnp.where(root > 0, root, 1), 0) for root in roots]


def _mapped_gradient(block: Block, course: _Course, kept: dict[str, Parts], distance: jax.Array) -> Parts:
    """The gradient map, at the step sizes that the gradient itself would lead to."""
    assert block.penalty is not None
    radius = jnp.where(course.radius > 0, course.radius, _first_radius(distance))
    roots = [hypot(root, g) for root, g in zip(kept["root_sum"], block.grad, strict=True)]
    steps = _step_sizes(radius, [jnp.where(root > 0, root, 1) for root in roots])
    return block.penalty.gradient_map(block.x, block.grad, steps)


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
