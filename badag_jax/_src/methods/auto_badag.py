"""A scale-free variant of the paper's method.

The constants were chosen on Gaussian, DCT and Bernoulli matrices (other instances than those of the benchmarks),
Sparco 9, the faces, a few small functions and minibatches of a9a.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.views import masked
from badag_jax._src.inputs import as_scalar
from badag_jax._src.methods.base import Memory
from badag_jax._src.methods.block import Block, BlockMethod, Move
from badag_jax._src.methods.stored import AUTO_BADAG_ROWS
from badag_jax._src.penalties.box import project
from badag_jax._src.utils.numerics import hypot, like, norm, pick, safe_sqrt, sum_all, wide, wide_real
from badag_jax._src.utils.pytrees import Parts

FIRST_RADIUS = 0.1  # times the RMS of the block's starting values
RADIUS_AT_ZERO = 1e-6
SHARED = 0.1  # of the block's mean g² goes into every coordinate's S, in place of an absolute ς
"""So the units of f do not matter, and a coordinate with a tiny gradient does not take a full step."""

MEMORY = 31 / 32  # the weight that the running sums keep from one step to the next
SIGNIFICANCE = 4.0  # standard deviations under pure noise

GROWTH = 4.0
LONG, VERY_LONG, SHORT = 0.1, 0.4, 0.03  # step lengths, in radii
NO_STEEPER, OVERSHOOT = 1.2, 3.0  # gradient norms, relative to the one at the last increase
OSCILLATION_AGE = 6
SHORT_STEP_AGE = 16
DRIFT_AGE = 8
BACK_OFF = 8
DRIFT_GROWTH = 16.0
SHORT_STEP_CEILING = 0.01


class _BlockScalars(NamedTuple):
    """What a block remembers besides its coordinates. With u = g / √S, a step is -radius · u."""

    radius: jax.Array
    """0 until the block's first visit."""
    step_length: jax.Array
    """The RMS of the last u, over the entries that moved."""
    reference: jax.Array
    """‖g‖ when the steps were last made longer."""
    on_trial: jax.Array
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


class AutoBAdag(BlockMethod):
    """Block-coordinate AdaGrad that finds its own learning rates, still without function values.

    Each block has a learning rate r, and steps to

        z = clip(x - r g / √S)

    The rate grows while the steps keep their direction, and shrinks when they keep reversing, so the units of x and of
    f do not matter. The paper's theorems do not cover this method.

    Args:
        momentum: β. The block goes on to clip(z + β(z - z_previous)) unless that is uphill. A value of 0.8 to 0.9
            speeds up matrix factorisation. Leave it at 0 for least squares and for minibatches.

    Raises:
        ValueError: If `momentum` is negative, or not below 1.

    Examples:
        >>> import badag_jax as bj
        >>> sol = bj.solve(lambda x: ((x - 5000) ** 2).sum(), [0.0, 0.0], method=bj.AutoBAdag(), rtol=1e-6)
        >>> print(sol.x.round())
        [5000. 5000.]
    """

    needs_position = True

    def __init__(self, momentum: Any = 0.0) -> None:
        self.momentum = as_scalar(momentum, "momentum", below=1)

    def init(self, x: Parts, count: int, units: Parts | None = None) -> Memory:
        coordinates = {name: [jnp.zeros_like(a, wide(a.dtype)) for a in x] for name in ("anchor", "previous", "u")}
        coordinates["root_sum"] = [jnp.zeros_like(a, wide_real(a.dtype)) for a in x]
        dtype = wide_real(*(a.dtype for a in x))
        # One row per block, so that a step reads and writes all its numbers at once.
        return Memory(coordinates, {AUTO_BADAG_ROWS: jnp.zeros((count, len(_BlockScalars._fields)), dtype)})

    def step(self, block: Block, memory: Memory) -> Move:
        before = memory
        scalars = _BlockScalars(*memory.blocks[AUTO_BADAG_ROWS])
        kept = memory.coordinates
        dtype = scalars.radius.dtype
        first = scalars.radius == 0
        root_size = jnp.sqrt(block.view.size.astype(dtype))
        travelled = masked(block.view, [x - anchor for x, anchor in zip(block.x, kept["anchor"], strict=True)], 0)
        distance = norm(travelled).astype(dtype) / root_size
        grad = _free_gradient(block) if block.penalty is None else _mapped_gradient(block, scalars, kept, distance)
        gradient_norm = norm(grad).astype(dtype)
        scalars, rescale, move_anchor = _adapt(scalars, distance, gradient_norm, like(self.momentum, distance), block)

        floor = SHARED**0.5 * gradient_norm / root_size
        roots = [
            hypot(like(rescale, root) * root, hypot(like(floor, root), g))
            for root, g in zip(kept["root_sum"], grad, strict=True)
        ]
        u = [g / jnp.where(root > 0, root, 1).astype(g.dtype) for g, root in zip(grad, roots, strict=True)]
        if block.penalty is None:
            z = project([x - like(scalars.radius, x) * v for x, v in zip(block.x, u, strict=True)], block.box)
        else:
            z = block.penalty.step(block.x, block.grad, block.penalty.steps(_step_sizes(scalars.radius, roots)))
        drift = [a - jnp.where(first, x, last) for a, x, last in zip(z, block.x, kept["previous"], strict=True)]

        def total(parts: Parts) -> Any:
            return sum_all(parts).astype(dtype)

        # u is zero outside the block, which masks all of these sums.
        u = _without_underflow(u, root_size)
        products = _products(u, kept["u"])
        energy = total(_products(u, u))
        beta = jnp.where(total(_products(u, drift)) > 0, 0, self.momentum)
        scalars = scalars._replace(
            step_length=safe_sqrt(energy / jnp.maximum(total([(g != 0).astype(dtype) for g in grad]), 1)),
            age=scalars.age + 1,
            agreement=MEMORY * scalars.agreement + total(products),
            variance=MEMORY**2 * scalars.variance + total([p * p for p in products]),
            energy=MEMORY * scalars.energy + energy,
        )
        anchor = [jnp.where(move_anchor, x, old) for x, old in zip(block.x, kept["anchor"], strict=True)]
        memory = Memory(
            {"anchor": anchor, "previous": z, "u": u, "root_sum": roots}, {AUTO_BADAG_ROWS: jnp.stack(scalars)}
        )
        ahead = [a + like(beta, a) * d for a, d in zip(z, drift, strict=True)]
        ahead = ahead if block.penalty is None else block.penalty.make_feasible(z, ahead)
        move = pick(beta > 0, ahead, z)
        # A gradient of zero, as `optax.apply_every` passes, says nothing of the scale and must not blur it.
        return Move(*pick(gradient_norm == 0, (block.x, before), (move, memory)))

    def inverse_step_sizes(self, memory: Memory, labels: list[Any]) -> list[Any]:
        radii = _BlockScalars(*memory.blocks[AUTO_BADAG_ROWS].T).radius
        pairs = zip(memory.coordinates["root_sum"], labels, strict=True)
        return [root / like(jnp.where(radii > 0, radii, 1)[label], root) for root, label in pairs]


def _adapt(
    scalars: _BlockScalars, distance: jax.Array, gradient_norm: jax.Array, momentum: jax.Array, block: Block
) -> tuple[_BlockScalars, jax.Array, jax.Array]:
    """Apply at most one rule. Returns the new scalars, the factor for √S, and whether the anchor moves to x.

    too_far: the block keeps its direction beyond its radius, which is therefore too small. r × 4 and √S ÷ 4.
    oscillating: successive steps oppose each other, so f has features finer than they are. r ÷ 2.
    too_short: they agree but are very short, since S remembers gradients that are long gone. √S ÷ 2.
    drift: the block has outrun a random walk, so noise hides that the radius is too small. r × 16, up to a ceiling.
    overshot: the gradient has tripled since steps were lengthened. √S × 2, and the next lengthening waits.

    The second and the third need an agreement that is `clear`, so that noise alone changes nothing. S is never
    restarted, since coupled blocks could then diverge.
    """
    radius, step_length, reference, on_trial, patience, age, agreement, variance, energy = scalars
    first = radius == 0
    clear = agreement**2 > SIGNIFICANCE**2 * variance
    # Momentum lengthens steps by up to 1 / (1 - β), which is no sign that the radius is too small.
    travelled = distance * (1 - momentum)

    overshot = (on_trial > 0) & (gradient_norm > OVERSHOOT * reference)
    # Blocks that overshoot in turn also travel far, each in one direction, but their gradients grow with the radius.
    # So do those of a block that leaves a maximum, but its steps are long.
    genuine = (gradient_norm < NO_STEEPER * reference) | ((travelled > 5 * radius) & (step_length > VERY_LONG))
    too_far = ~overshot & (travelled > radius) & (agreement > energy / 2) & (step_length > LONG) & genuine
    oscillating = ~overshot & clear & (age >= OSCILLATION_AGE) & (agreement < -energy / 2)
    too_short = ~overshot & clear & (age >= patience) & (agreement > 0.7 * energy) & (step_length < SHORT)

    # In noise successive steps never agree, and very short steps never count as too far. The distance tells.
    noisy = jnp.abs(agreement) < energy / 2
    drift = (
        ~(overshot | too_far | oscillating | too_short) & genuine & (age >= jnp.where(noisy, DRIFT_AGE, 8 * DRIFT_AGE))
    )
    # Momentum makes coupled blocks swing slowly, which would be mistaken for either.
    drift &= momentum == 0
    drift &= travelled > _random_walk(scalars, block.view.size.astype(radius.dtype))
    ceiling = block.view.form.unless_idle(drift, lambda: _typical_size(block, radius), lambda: jnp.zeros_like(radius))
    ceiling *= jnp.where(noisy, 1, SHORT_STEP_CEILING).astype(radius.dtype)
    drift &= ceiling > 2 * radius

    radius = jnp.where(
        first, _first_radius(distance), jnp.where(too_far, GROWTH * radius, jnp.where(oscillating, radius / 2, radius))
    )
    radius = jnp.where(drift, jnp.minimum(DRIFT_GROWTH * radius, ceiling), radius)
    changed = drift | overshot | too_far | oscillating | too_short
    scalars = _BlockScalars(
        jnp.maximum(radius, np.finfo(radius.dtype).tiny),
        step_length,
        jnp.where(
            first,
            np.finfo(radius.dtype).max / OVERSHOOT,
            jnp.where(too_far | too_short | drift, gradient_norm, reference),
        ),
        jnp.where(changed, too_short.astype(radius.dtype), on_trial),
        jnp.where(first, SHORT_STEP_AGE, jnp.where(overshot, jnp.minimum(BACK_OFF * patience, 2**20), patience)),
        *(jnp.where(changed, 0, value) for value in (age, agreement, variance, energy)),
    )
    rescale = jnp.where(too_far, 1 / GROWTH, jnp.where(too_short, 0.5, jnp.where(overshot, 2.0, 1.0)))
    return scalars, rescale, first | too_far | oscillating | too_short | drift


def _random_walk(scalars: _BlockScalars, size: jax.Array) -> jax.Array:
    """A distance that a block of `size` coordinates would hardly travel in steps of its present length by chance."""
    mean_square = scalars.energy * (1 - MEMORY) / (1 - MEMORY ** jnp.maximum(scalars.age, 1)) / size
    return scalars.radius * jnp.sqrt(scalars.age * mean_square) * (1 + 3 / jnp.sqrt(size))


def _typical_size(block: Block, radius: jax.Array) -> jax.Array:
    """The RMS of all the variables."""
    return (block.x_norm() / block.view.total**0.5).astype(radius.dtype)


def _without_underflow(u: Parts, root_size: jax.Array) -> Parts:
    """After one huge gradient, u can be so small that its fourth powers vanish, and then no rule would ever apply."""
    size = norm(u).astype(root_size.dtype) / root_size
    smallest = float(np.finfo(size.dtype).tiny) ** (1 / 6)
    gain = jnp.where((size > 0) & (size < smallest), smallest / jnp.where(size > 0, size, 1), 1)
    return [like(gain, part) * part for part in u]


def _first_radius(size: jax.Array) -> jax.Array:
    return jnp.where(size > 0, FIRST_RADIUS * size, RADIUS_AT_ZERO)


def _step_sizes(radius: jax.Array, roots: Parts) -> Parts:
    return [jnp.where(root > 0, like(radius, root) / jnp.where(root > 0, root, 1), 0) for root in roots]


def _mapped_gradient(block: Block, scalars: _BlockScalars, kept: dict[str, Parts], distance: jax.Array) -> Parts:
    """The gradient map, at the step sizes that the gradient itself would lead to."""
    assert block.penalty is not None
    radius = jnp.where(scalars.radius > 0, scalars.radius, _first_radius(distance))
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
