"""What a run on minibatches carries besides its variables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.utils.numerics import all_finite, default_float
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

    def followed_by(self, arrays: Parts) -> tuple["ModelState", jax.Array]:
        """Returns the next state, and whether it was finite. If not, only its counters and keys go on."""
        pairs = list(zip(arrays, self.arrays, strict=True))
        # A running minimum may begin as an infinity.
        finite = all_finite([jnp.where(jnp.isfinite(old), new, 0) for new, old in pairs if inputs.is_inexact(old)])
        kept = [jnp.where(finite, new, old) if inputs.is_inexact(old) else new for new, old in pairs]
        return self._replace(arrays=kept), finite

    @property
    def tree(self) -> PyTree:
        pairs = zip(self.arrays, self.key_kinds, strict=True)
        return self.structure.unflatten(jax.random.wrap_key_data(a, impl=kind) if kind else a for a, kind in pairs)


class NotFinite(NamedTuple):
    batches: jax.Array
    """Those of the last pass over the data."""
    patience: jax.Array
    """So many more steps in a row may fail to give a finite `model_state`."""

    @property
    def lost_state(self) -> jax.Array:
        return self.patience <= 0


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
        # A mean should not be empty.
        counts = (new | afresh) & ~jnp.isnan(loss)
        return Training(state, total + jnp.where(counts, loss, 0).astype(total.dtype), count + counts, sample)


def first_training(model_state: ModelState | None) -> Training:
    return Training(model_state, jnp.zeros((), default_float()), jnp.zeros((), np.int32), jnp.full((), -1, np.int32))
