"""Random streams, and the paper's noise model."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from badag_jax._src.batching import any_run
from badag_jax._src.numerics import like
from badag_jax._src.pytrees import Parts


class Stream(enum.IntEnum):
    """What a key is used for. The numbers are large so that no stream equals a user's `split` of the same key."""

    BLOCKS = 0x6BAD0001
    GRADIENT_NOISE = 0x6BAD0002
    VALUE_NOISE = 0x6BAD0003
    ORACLE = 0x6BAD0004
    CHECKS = 0x6BAD0005


def wrap(key_data: jax.Array) -> jax.Array:
    """States hold raw key data, because typed keys break Flax serialisation."""
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def stream(key_data: jax.Array, purpose: Stream) -> jax.Array:
    return jax.random.fold_in(wrap(key_data), int(purpose))


def perturb(parts: Parts, names: tuple[int, ...], level: jax.Array, key: jax.Array, step: Any) -> Parts:
    """Multiply each entry by its own 1 + level·N(0, 1). A part's draws depend on the key, its name and the step."""

    def noisy() -> Parts:
        now = jax.random.fold_in(key, step)
        keys = [jax.random.fold_in(now, name) if name else now for name in names]
        # float32 draws are faster, and the same whether x64 is on or off.
        draws = [jax.random.normal(key, part.shape, jnp.float32) for key, part in zip(keys, parts, strict=True)]
        return [part * (1 + like(level, part) * like(draw, part)) for part, draw in zip(parts, draws, strict=True)]

    return lax.cond(any_run(level > 0), noisy, lambda: parts)
