"""Random streams, and the paper's noise model.

The generator is JAX's own, Threefry-2x32, written out here. On CPU `jax.random` lowers each call to a loop of its own,
with several kernels to compile for it. This form fuses into the arithmetic around it, and takes the step number as
part of its counter, so that no key has to be derived at each step.
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.jax_tools.sharding import manual


class Stream(enum.IntEnum):
    """What a key is used for. The values are arbitrary, but stored runs depend on them."""

    BLOCKS = 0x6BAD1A57
    GRADIENT_NOISE = 0x2C91E4B3
    VALUE_NOISE = 0x57F03D6D
    ORACLE = 0x1E48B2C9
    CHECKS = 0x73D5690F
    OPTIMISER = 0x4A6F8C15
    SHUFFLES = 0x39B7E2A1
    MODEL_STATE = 0x5D2A47C3


SHUFFLE_ROUNDS = 32
"""Each round parts two neighbours with a chance of one half."""


def wrap(key_data: Any) -> jax.Array:
    """States hold raw key data, because typed keys break Flax serialisation."""
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def no_key() -> jax.Array:
    """For an evaluation whose randomness does not matter."""
    return wrap(np.zeros(2, np.uint32))


def stream(key_data: jax.Array, purpose: Stream | jax.Array) -> jax.Array:
    return key_data ^ (jnp.uint32(purpose) * np.array([1, 0], np.uint32))


@jax.jit
def threefry(key_data: jax.Array, first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two random words for each counter (first, second)."""
    keys = (key_data[0], key_data[1], key_data[0] ^ key_data[1] ^ np.uint32(0x1BD11BDA))
    a, b = jnp.broadcast_arrays(first + keys[0], second + keys[1])
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            # `lax` is traced faster than the operators are.
            a = lax.add(a, b)
            turned = lax.shift_left(b, np.uint32(turn)), lax.shift_right_logical(b, np.uint32(32 - turn))
            b = lax.bitwise_xor(a, lax.bitwise_or(*turned))
        a = a + keys[group % 3]
        b = b + (keys[(group + 1) % 3] + np.uint32(group))
    return a, b


def words(key_data: jax.Array, step: Any, count: int) -> jax.Array:
    """`count` random 32-bit words for one step."""
    return threefry(key_data, jnp.uint32(step), jnp.arange(count, dtype=np.uint32))[0]


def child(key_data: jax.Array, step: Any) -> jax.Array:
    """New key data for one step."""
    return words(key_data, step, 2)


def child_and_words(key_data: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """`child(key_data, 0)` and `words(key_data, 1, count)`, from one pass through the generator."""
    place = jnp.arange(2 + count, dtype=np.uint32)
    both = threefry(key_data, (place >= 2).astype(np.uint32), jnp.where(place >= 2, place - 2, place))[0]
    return both[:2], both[2:]


def shuffled(key_data: jax.Array, epoch: Any, places: jax.Array, count: int) -> jax.Array:
    """The entries at `places` of a random permutation of `range(count)`, which is never held whole.

    It is the shuffle of V. T. Hoang, B. Morris and P. Rogaway, "An enciphering scheme based on a card shuffle". Each
    round pairs every entry with its mirror image about a random point, and swaps the pair or not by its hash.
    """
    points, salts = threefry(key_data, jnp.uint32(epoch), jnp.arange(SHUFFLE_ROUNDS, dtype=np.uint32))
    size = np.uint32(count)

    def swap_or_not(own: jax.Array, drawn: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        point, salt = drawn
        partner = jnp.where(point >= own, point - own, point + size - own)
        mixed = (jnp.maximum(own, partner) ^ salt) * np.uint32(0x9E3779B1)
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
        return jnp.where(mixed >> 31 == 1, partner, own), None

    # As a loop, it cannot be fused into a gather, which would repeat it for each entry of a row.
    places = manual.varying(places.astype(np.uint32), manual.varying_axes(points))
    return lax.scan(swap_or_not, places, (points % size, salts), unroll=4)[0].astype(np.int32)


def noise_factors(form: Form, count: int, level: jax.Array, key_data: jax.Array, step: Any) -> jax.Array:
    """`count` draws of 1 + level·N(0, 1) for one step."""

    def draw() -> jax.Array:
        # float32 draws are faster, and the same whether x64 is on or off.
        uniform = ((words(key_data, step, count) >> 8) | 1).astype(np.int32).astype(np.float32) / 2**23 - 1
        return 1 + level * (2**0.5 * lax.erf_inv(uniform)).astype(level.dtype)

    if count == 0:
        return jnp.ones(0, level.dtype)
    return form.unless_idle(level > 0, draw, lambda: jnp.ones(count, level.dtype))
