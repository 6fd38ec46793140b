"""A scale-free variant of the paper's method. `docs/auto.md` gives the reasons for each rule."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.box import project
from badag_jax._src.inputs import as_scalar
from badag_jax._src.layouts import masked
from badag_jax._src.methods.base import Block, Memory, Method, Move
from badag_jax._src.numerics import hypot, like, norm, wide, wide_real
from badag_jax._src.pytrees import Parts

FIRST_RADIUS = 0.1
"""As a share of the RMS of the block's starting values."""
RADIUS_AT_ZERO = 1e-6

REACH = 2.0
"""In radii. At 1.5 and below, the blocks of a strongly coupled problem can drive each other's radii up for ever."""
GROWTH = 3.0

MEMORY = 31 / 32
"""The weight that the running sums keep from step to step."""
SIGNIFICANCE = 4.0
"""In standard deviations under pure noise, so that noise alone changes nothing."""
ZIGZAG, ZIGZAG_AGE = -0.25, 6
CRAWL, CRAWL_AGE = 0.7, 16

_SUMS = ("age", "agreement", "variance", "energy")


class AutoBAdag(Method):
    """Block-coordinate AdaGrad that finds the scale of x and of f by itself, still without function values.

    Each block has its own learning rate, its radius r, and steps to z = clip(x - r g / √S). The radius grows, and S
    restarts, when the block has travelled far. It shrinks when successive steps keep reversing. The paper's theorems
    do not cover this method.

    Args:
        momentum: β. The block becomes clip(z + β(z - z_previous)) unless that goes uphill. 0.8 to 0.9 speeds up matrix
            factorisation.
    """

    needs_position = True
    advice = (
        "If the problem is ill-conditioned, rescale the data's columns, or try `bj.AutoBAdag(momentum=0.8)`. "
        "If it may have no minimum, add a penalty or `bounds`."
    )

    def __init__(self, momentum: Any = 0.0) -> None:
        self.momentum = as_scalar(momentum, "momentum", below=1)

    def init(self, x: Parts, count: int) -> Memory:
        # A radius of 0 marks a block that has not been visited yet.
        coordinates = {name: [jnp.zeros_like(a, wide(a.dtype)) for a in x] for name in ("anchor", "previous", "heading")}
        coordinates["root_sum"] = [jnp.zeros_like(a, wide_real(a.dtype)) for a in x]
        dtype = wide_real(*(a.dtype for a in x))
        return Memory(coordinates, {name: jnp.zeros(count, dtype) for name in ("radius", *_SUMS)})

    def step(self, block: Block, memory: Memory) -> Move:
        kept, sums = self._adapt(block, memory)
        grad = block.grad
        if block.box is not None:
            # An entry that pushes against an active bound moves nothing, so it must not slow later steps either.
            grad = [
                jnp.where(((x <= lo.astype(x.dtype)) & (g > 0)) | ((x >= hi.astype(x.dtype)) & (g < 0)), 0, g)
                for x, g, lo, hi in zip(block.x, grad, *block.box, strict=True)
            ]
        roots = [hypot(root, g) for root, g in zip(kept["root_sum"], grad, strict=True)]
        heading = [g / jnp.where(root > 0, root, 1).astype(g.dtype) for g, root in zip(grad, roots, strict=True)]
        z = project([x - like(sums["radius"], x) * u for x, u in zip(block.x, heading, strict=True)], block.box)

        drift = [now - before for now, before in zip(z, kept["previous"], strict=True)]
        dtype = sums["radius"].dtype
        beta = jnp.where(_total(masked(block.view, _products(heading, drift), 0), dtype) > 0, 0, self.momentum)
        products = masked(block.view, _products(heading, kept["heading"]), 0)
        sums = {
            "radius": sums["radius"],
            "age": jnp.minimum(sums["age"] + 1, CRAWL_AGE),
            "agreement": MEMORY * sums["agreement"] + _total(products, dtype),
            "variance": MEMORY**2 * sums["variance"] + _total([p * p for p in products], dtype),
            "energy": MEMORY * sums["energy"] + _total(_products(heading, heading), dtype),
        }
        kept = {"anchor": kept["anchor"], "previous": z, "heading": heading, "root_sum": roots}
        return Move([a + like(beta, a) * d for a, d in zip(z, drift, strict=True)], Memory(kept, sums))

    def _adapt(self, block: Block, memory: Memory) -> tuple[dict[str, Parts], dict[str, jax.Array]]:
        """Change the radius and S in the light of the block's steps since they last changed."""
        kept, sums = memory
        radius, age, agreement, energy = (sums[name] for name in ("radius", "age", "agreement", "energy"))
        travelled = masked(block.view, [x - anchor for x, anchor in zip(block.x, kept["anchor"], strict=True)], 0)
        distance = like(norm(travelled), radius) / jnp.sqrt(block.view.size.astype(radius.dtype))
        clear = agreement**2 > SIGNIFICANCE**2 * sums["variance"]

        first = radius == 0
        # Momentum lengthens steps by up to 1 / (1 - β), which is no sign that the radius is too small.
        far = ~first & (distance * (1 - like(self.momentum, radius)) > REACH * radius) & (agreement > 0)
        zigzag = ~far & clear & (age >= ZIGZAG_AGE) & (agreement < ZIGZAG * energy)
        crawl = ~far & clear & (age >= CRAWL_AGE) & (agreement > CRAWL * energy)

        initial = jnp.where(distance > 0, FIRST_RADIUS * distance, RADIUS_AT_ZERO)
        radius = jnp.where(first, initial, radius * jnp.where(far, GROWTH, jnp.where(zigzag, 0.5, 1.0)))
        # Halving both r and √S leaves the step as it is, but lets the zigzag itself reduce it four times as fast.
        keep = jnp.where(far, 0.0, jnp.where(zigzag | crawl, 0.5, 1.0))

        def reset(flag: jax.Array, name: str, new: Parts) -> Parts:
            return [jnp.where(flag, a, b) for a, b in zip(new, kept[name], strict=True)]

        kept = {
            "anchor": reset(first | far | zigzag, "anchor", block.x),
            "previous": reset(first, "previous", block.x),
            "heading": [jnp.where(far, 0, u) for u in kept["heading"]],
            "root_sum": [like(keep, root) * root for root in kept["root_sum"]],
        }
        sums = {name: jnp.where(far | zigzag | crawl, 0, sums[name]) for name in _SUMS}
        return kept, sums | {"radius": jnp.maximum(radius, np.finfo(radius.dtype).tiny)}

    def inverse_step_sizes(self, memory: Memory, labels: list[Any]) -> list[Any]:
        radii = jnp.where(memory.blocks["radius"] > 0, memory.blocks["radius"], 1)
        pairs = zip(memory.coordinates["root_sum"], labels, strict=True)
        return [root / like(radii[label], root) for root, label in pairs]


def _products(a: Parts, b: Parts) -> Parts:
    return [jnp.real(jnp.conj(p) * q) for p, q in zip(a, b, strict=True)]


def _total(parts: Parts, dtype: Any) -> Any:
    return sum(jnp.sum(part).astype(dtype) for part in parts)
