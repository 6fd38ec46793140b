"""What some arrays of an optimiser's state mean, as the types of optax and of this library tell."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from badag_jax._src.blocks.own_rule import OwnSchedule, RememberingSchedule
from badag_jax._src.blocks.partition import Partition
from badag_jax._src.blocks.rules import Schedule
from badag_jax._src.jax_tools.randomness import Stream, stream, threefry
from badag_jax._src.methods.optimiser.store import Store
from badag_jax._src.utils.pytrees import Parts, PyTree

Named = dict[str, Any]


class Roles(NamedTuple):
    """Paths in the state. The first is of arrays, and the others are of the nodes that hold them."""

    keys: frozenset[str] = frozenset()
    schedules: frozenset[str] = frozenset()
    """Those of this library's own transformations."""
    sam: frozenset[str] = frozenset()
    schedule_free: frozenset[str] = frozenset()
    injected: frozenset[str] = frozenset()

    def joined(self, other: "Roles") -> "Roles":
        return Roles(*map(frozenset.union, self, other))

    @property
    def trains_elsewhere(self) -> bool:
        """Whether the point at which it takes its gradients is not its answer."""
        return bool(self.sam or self.schedule_free)

    def is_hyperparameter(self, name: str) -> bool:
        return name.startswith(tuple(f"{holder}.hyperparams[" for holder in self.injected))

    def has_blocks_of_its_own(self, kinds: Any) -> bool:
        return any(name.removesuffix(".order") in self.schedules and shape != (1,) for name, shape, _ in kinds)


def roles_in(state: PyTree, keys: list[str]) -> Roles:
    """`keys` are the arrays that are known to be random keys."""
    nodes = {}

    def note(path: Any, node: Any) -> bool:
        nodes[jax.tree_util.keystr(path)] = node
        return False

    def holders(*kinds: Any) -> frozenset[str]:
        return frozenset(path for path, node in nodes.items() if isinstance(node, kinds))

    jax.tree.leaves_with_path(state, note, is_leaf_takes_path=True)
    schedules = holders(Schedule, OwnSchedule, RememberingSchedule)
    return Roles(
        keys=frozenset([*keys, *(f"{holder}.key" for holder in schedules)]),
        schedules=schedules,
        sam=holders(optax.contrib.SAMState),
        schedule_free=holders(optax.contrib.ScheduleFreeState),
        injected=holders(optax.InjectHyperparamsState, optax.InjectStatefulHyperparamsState),
    )


def hides_its_answer(roles: Roles, store: Store, partition: Partition, paths: tuple[str, ...]) -> bool:
    """Whether the second point that it keeps is laid out otherwise than the variables, as under `optax.flatten`."""
    points = (*(f"{holder}.cache" for holder in roles.sam), *(f"{holder}.z" for holder in roles.schedule_free))
    expected = {point + path: shape for point in points for path, shape in zip(paths, partition.shapes, strict=True)}
    return any(name.startswith(points) and expected.get(name) != array.shape for name, array in store.arrays.items())


def evaluation_point(roles: Roles, stored: Named, partition: Partition, paths: tuple[str, ...], x: Parts) -> Parts:
    """The outer point of SAM, and the average of a schedule-free optimiser."""

    def of_leaf(leaf: int, point: jax.Array) -> jax.Array:
        for holder in sorted(roles.sam):
            since = stored[f"{holder}.steps_since_sync"]
            outer = stored.get(f"{holder}.cache{paths[leaf]}")
            if outer is not None and since.shape in ((), (partition.count,)):
                synced = jnp.broadcast_to(since == 0, partition.count)[partition.leaf_labels(leaf)]
                point = jnp.where(synced, point, outer)
        for holder in sorted(roles.schedule_free):
            if (z := stored.get(f"{holder}.z{paths[leaf]}")) is not None:
                own = SimpleNamespace(b1=stored[f"{holder}.b1"].ravel()[0], z=z)
                point = optax.contrib.schedule_free_eval_params(own, point)
        return point

    return [of_leaf(leaf, point).astype(point.dtype) for leaf, point in enumerate(x)]


def seeded(roles: Roles, stored: Named, key_data: jax.Array, count: int) -> Named:
    """The state with random keys of its own for each block and seed. The first block of seed 0 keeps the given ones."""
    key_data = jnp.asarray(key_data)
    as_given = jnp.all(key_data == 0) & (np.arange(count) == 0)

    def random_words(size: int) -> jax.Array:
        blocks, places = np.indices((count, -(-size // count)), np.uint32)
        return threefry(stream(key_data, Stream.OPTIMISER), blocks, places)[0]

    def reseed(name: str, array: jax.Array) -> jax.Array:
        if name in roles.keys:
            offsets = jnp.where(as_given[:, None], 0, random_words(array.size))
            return array + offsets.ravel()[: array.size].reshape(array.shape)
        if name.removesuffix(".order") in roles.schedules and count == 1:
            # One of our own transformations has drawn its first cycle already, unless it goes in order.
            renamed = jnp.argsort(random_words(len(array))[0]).astype(array.dtype)[array]
            return jnp.where(as_given[0] | jnp.all(array == np.arange(len(array))), array, renamed)
        return array

    return {name: reseed(name, array) for name, array in stored.items()}
