"""What some arrays of an optimiser's state mean, as optax's own names and types tell."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.partition import Partition
from badag_jax._src.jax_tools.randomness import Stream, stream, threefry
from badag_jax._src.methods.optimiser.on_block import Named
from badag_jax._src.methods.optimiser.store import Store
from badag_jax._src.utils.numerics import like
from badag_jax._src.utils.pytrees import Parts


def _holders(store: Store, field: str) -> list[str]:
    """The paths of the states that have this field."""
    return [name.removesuffix(field) for name in store.arrays if name.endswith(field)]


def trains_elsewhere(store: Store) -> bool:
    """Whether the point at which it takes its gradients is not its answer."""
    return bool(_holders(store, ".steps_since_sync") or _holders(store, ".weight_sum"))


def evaluation_point(store: Store, stored: Named, partition: Partition, paths: tuple[str, ...], x: Parts) -> Parts:
    """The outer point of SAM, and the average of a schedule-free optimiser."""

    def of_leaf(leaf: int, point: jax.Array) -> jax.Array:
        for holder in _holders(store, ".steps_since_sync"):
            since = stored[f"{holder}.steps_since_sync"]
            outer = stored.get(f"{holder}.cache{paths[leaf]}")
            if outer is not None and since.shape in ((), (partition.count,)):
                synced = jnp.broadcast_to(since == 0, partition.count)[partition.leaf_labels(leaf)]
                point = jnp.where(synced, point, outer)
        for holder in _holders(store, ".weight_sum"):
            if (z := stored.get(f"{holder}.z{paths[leaf]}")) is not None:
                b1 = like(stored[f"{holder}.b1"].ravel()[0], z)
                point = (point - (1 - b1) * z) / b1
        return point

    return [of_leaf(leaf, point).astype(point.dtype) for leaf, point in enumerate(x)]


def is_hyperparameter(name: str) -> bool:
    """`optax.inject_hyperparams` keeps them in the state."""
    return ".hyperparams[" in name


def has_blocks_of_its_own(kinds: Any) -> bool:
    return any(name.endswith(".schedule.order") and shape != (1,) for name, shape, _ in kinds)


def seeded(store: Store, stored: Named, key_data: jax.Array, count: int) -> Named:
    """The state with random keys of its own for each block and seed. The first block of seed 0 keeps the given ones."""
    key_data = jnp.asarray(key_data)
    as_given = jnp.all(key_data == 0) & (np.arange(count) == 0)

    def random_words(per_block: int) -> jax.Array:
        blocks, places = np.indices((count, per_block), np.uint32)
        return threefry(stream(key_data, Stream.OPTIMISER), blocks, places)[0]

    def reseed(name: str, array: jax.Array) -> jax.Array:
        if array.dtype == np.uint32 and array.size and array.size % (2 * count) == 0:
            return array + jnp.where(as_given[:, None], 0, random_words(array.size // count)).reshape(array.shape)
        if name.endswith(".schedule.order") and count == 1:
            # One of our own transformations has drawn its first cycle already, unless it goes in order.
            renamed = jnp.argsort(random_words(len(array))[0]).astype(array.dtype)[array]
            return jnp.where(as_given[0] | jnp.all(array == np.arange(len(array))), array, renamed)
        return array

    return {name: reseed(name, array) for name, array in stored.items()}
