"""What a run on minibatches carries besides its variables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.utils.numerics import default_float
from badag_jax._src.utils.pytrees import Parts, PyTree, Record


class ModelState(Record):
    """The user's tree as plain arrays, since NumPy and the serialisers cannot hold a JAX key."""

    _static = ("structure", "key_kinds")

    arrays: Parts
    structure: Any
    key_kinds: tuple[str | None, ...]
    """For each leaf that is a key, its generator."""

    @classmethod
    def of(cls, tree: PyTree) -> "ModelState":
        leaves, structure = jax.tree.flatten(tree)
        kinds = tuple(str(jax.random.key_impl(leaf)) if inputs.is_key(leaf) else None for leaf in leaves)
        arrays = [jax.random.key_data(leaf) if kind else leaf for leaf, kind in zip(leaves, kinds, strict=True)]
        return cls(arrays=arrays, structure=structure, key_kinds=kinds)

    @property
    def tree(self) -> PyTree:
        pairs = zip(self.arrays, self.key_kinds, strict=True)
        return self.structure.unflatten(jax.random.wrap_key_data(a, impl=kind) if kind else a for a, kind in pairs)


class Training(NamedTuple):
    model_state: ModelState | None
    total: jax.Array
    count: jax.Array  # type: ignore[assignment]
    """The sum and the number of the batches' losses since the last test."""
    sample: jax.Array
    """The last batch that has counted."""

    @property
    def mean_loss(self) -> jax.Array:
        return self.total / self.count.astype(self.total.dtype)

    def after_step(self, sample: jax.Array, loss: jax.Array, state: ModelState | None, afresh: Any) -> "Training":
        """With `afresh`, a new mean begins. A batch that a method asks for again does not count again."""
        total, count = (jnp.where(afresh, 0, number) for number in (self.total, self.count))
        new = sample > self.sample
        state = jax.tree.map(lambda a, b: jnp.where(new, a, b), state, self.model_state)
        # A mean must not be empty.
        counts = new | afresh
        return Training(state, total + jnp.where(counts, loss, 0).astype(total.dtype), count + counts, sample)


def first_training(model_state: ModelState | None) -> Training:
    return Training(model_state, jnp.zeros((), default_float()), jnp.zeros((), np.int32), jnp.full((), -1, np.int32))
