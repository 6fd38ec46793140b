"""Checks and converts what the `init` and the `update` of a transformation are given."""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src import inputs
from badag_jax._src.blocks.rules import Schedule
from badag_jax._src.gradients import assert_shape
from badag_jax._src.storage.earlier import blocks_of_stored_state
from badag_jax._src.utils.pytrees import PyTree


def trainable_leaves(params: PyTree) -> tuple[list[Any], Any]:
    leaves, treedef = jax.tree.flatten(params)
    for path, leaf in jax.tree.leaves_with_path(params):
        if not (inputs.is_inexact(leaf) if hasattr(leaf, "dtype") else isinstance(leaf, float | complex)):
            raise inputs.not_trainable(leaf, "params" + jax.tree_util.keystr(path))
    return [leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jnp.asarray(leaf) for leaf in leaves], treedef


def restored(state: Any) -> Any:
    """A state that Flax has restored holds NumPy arrays."""
    state = jax.tree.map(jnp.asarray, state)
    if any(leaf.shape != (2,) for leaf in jax.tree.leaves(state.schedule.key)):
        raise ValueError(
            "`state` has lost its random key, as it does to `optax.tree.set(state, key=...)`. Only `init` reads the "
            "argument `key`: for another one, make a new optimiser and a new state."
        )
    return state


def static_blocks(blocks: Any, schedule: Schedule, x: PyTree) -> Any:
    """`inject_hyperparams` turns a number of blocks into a tracer. The state's shape still has the number."""
    count = len(schedule.order)
    return count if inputs.is_traced(blocks) and blocks.ndim == 0 else blocks_of_stored_state(blocks, count, x)


def leaves_like(template: PyTree, tree: PyTree, name: str) -> list[Any]:
    """The entries of `tree` where `template` has leaves. Equinox's unfiltered models have others where it has None."""
    slots, treedef = jax.tree.flatten(template, is_leaf=lambda node: node is None)
    try:
        entries = treedef.flatten_up_to(tree)
    except (ValueError, TypeError) as error:
        raise ValueError(f"`{name}` must have the tree structure that `init` was given: {error}") from error
    pairs = [(slot, entry) for slot, entry in zip(slots, entries, strict=True) if slot is not None]
    for slot, entry in pairs:
        if entry is not None:
            assert_shape(inputs.as_numbers(entry, name), slot.shape, name)
    return [entry for _, entry in pairs]
