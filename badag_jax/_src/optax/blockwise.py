"""Any optax optimiser, one block at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from badag_jax._src import inputs
from badag_jax._src.blocks.own_rule import Rule, check_rule
from badag_jax._src.blocks.partition import Partition, make_partition
from badag_jax._src.blocks.pieces import groups_of
from badag_jax._src.blocks.rules import Schedule
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.jax_tools.sharding.explicit import on_automatic_axes
from badag_jax._src.jax_tools.sharding.manual import varying, varying_axes
from badag_jax._src.methods.base import Memory
from badag_jax._src.methods.optimiser.conventions import Roles, seeded
from badag_jax._src.methods.optimiser.method import Optax, first_states, on_each_group, traced_optimiser
from badag_jax._src.methods.optimiser.on_block import Named, OnBlock, by_path, is_optimiser
from badag_jax._src.methods.optimiser.refusals import refusal_of
from badag_jax._src.methods.optimiser.store import Store, store_for
from badag_jax._src.optax.arguments import leaves_like, restored, static_blocks, trainable_leaves
from badag_jax._src.optax.schedule import first_schedule, make_block_schedule, require_blocks
from badag_jax._src.optax.update import Update, take_step
from badag_jax._src.utils.numerics import widened
from badag_jax._src.utils.pytrees import PyTree


class BlockwiseState(NamedTuple):
    schedule: Schedule
    upcoming: jax.Array
    """For each leaf, whether the next step reads its gradient."""
    inner_state: Any
    """Laid out as the optimiser's own state, but a number such as its count has an entry for each block."""


def blockwise(
    tx: optax.GradientTransformation,
    *,
    blocks: Any = None,
    rule: str | Rule = "cyclic",
    key: Any = 0,
    steps_per_block: Any = 1,
) -> optax.GradientTransformationExtraArgs:
    """Runs an optax optimiser on one block at a time. Each update moves one block, and is zero for all others.

    Each block has a state of its own, which changes only on its turn. So Adam's count, a schedule and a global norm
    inside `tx` are the block's own. `tx` sees the tree of the parameters with `None` outside the block, in at least
    float32. A layer of a stack keeps its shape there, and any other part of a leaf is a vector. These are the steps of
    `solve(..., method=tx)`.

    Args:
        tx: The optimiser, which may be a chain. It is handed any further arguments of `update`, but cannot call a
            function of all the parameters.
        blocks: How the parameters are split into blocks, as for `solve`, except that `None` makes a single block.
        rule: How the next block is chosen, as for `solve`.
        key: An int or a JAX key, which seeds the random rules, and gives each block its own noise if `tx` draws any.
        steps_per_block: The number of updates for which each chosen block is kept.

    Returns:
        An optax gradient transformation, which works with `block_value_and_grad`.

    Raises:
        TypeError: If `tx` is not an optimiser.
        ValueError: If an argument is out of range. From `init`, if `tx` has blocks of its own, or treats a matrix
            differently from the vectors that `blocks` cut it into.

    Examples:
        >>> import jax.numpy as jnp, optax, badag_jax as bj
        >>> params = {"a": jnp.array([3.0]), "b": jnp.array([4.0])}
        >>> tx = bj.blockwise(optax.adam(0.5), blocks=2)
        >>> updates, state = tx.update(params, tx.init(params))  # the gradient of ½‖x‖² is x
        >>> [round(leaf.item(), 3) for leaf in optax.apply_updates(params, updates).values()]
        [2.5, 4.0]
    """
    if not is_optimiser(tx):
        raise TypeError(f"`tx` must be an optax optimiser, such as `optax.adam(1e-3)`, not {tx!r}.")
    check_rule(rule)
    length = inputs.as_count(steps_per_block, "steps_per_block", least=1)
    arguments = _Arguments(tx, blocks, rule, inputs.as_key_data(key), length)

    def init(params: PyTree) -> BlockwiseState:
        return _init(params, arguments=arguments)

    def update(
        updates: PyTree, state: BlockwiseState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, BlockwiseState]:
        return _update(updates, state, params, extra_args=extra_args, arguments=arguments)

    return optax.GradientTransformationExtraArgs(init, update)


class _Arguments(NamedTuple):
    tx: Any
    blocks: Any
    rule: Any
    key: Any
    length: Any

    def partition(self, blocks: Any, x: PyTree) -> Partition:
        return make_partition(1 if blocks is None else blocks, x)

    def factory(self) -> Any:
        return optax.with_extra_args_support(self.tx)


@relaxed()
@on_automatic_axes(lambda params, **_: params)
def _init(params: PyTree, *, arguments: _Arguments) -> BlockwiseState:
    tx, blocks, rule, key, length = arguments
    leaves, treedef = trainable_leaves(params)
    # `tree_map_params` and `masked` may pass a tree without coordinates.
    if not any(leaf.size for leaf in leaves):
        return BlockwiseState(*first_schedule(rule, length, key, None, leaves), tx.init(params))
    leaves = widened([leaf if isinstance(leaf, jax.Array) else jnp.zeros_like(leaf) for leaf in leaves])
    x = treedef.unflatten(leaves)
    partition = arguments.partition(blocks, x)
    groups = list(on_each_group(arguments.factory, partition, x, "tx"))
    inits: list[Any] = [functools.partial(on_block.init, {}) for on_block, _ in groups]
    for init, (_, pieces) in zip(inits, groups, strict=True):
        jax.eval_shape(init, pieces)
    states = tuple(on_block.kinds for on_block, _ in groups)
    roles = functools.reduce(Roles.joined, (on_block.roles({}, pieces) for on_block, pieces in groups))
    if refusal := refusal_of(arguments.factory, {}, partition, x, states, roles, "tx"):
        raise ValueError(refusal)
    store = store_for(partition, tuple(by_path(x)), states)
    stored = seeded(roles, first_states(partition, store, inits, leaves), key, partition.count)
    inner_state = _in_the_optimisers_tree(varying(stored, varying_axes(leaves)), arguments, partition, x)
    return BlockwiseState(*first_schedule(rule, length, key, partition, leaves), inner_state)


def _in_the_optimisers_tree(stored: Named, arguments: _Arguments, partition: Partition, x: PyTree) -> PyTree:
    """That is where `optax.tree` looks for them. If its tree has other arrays than the blocks have, they are a list."""
    leaves, treedef = jax.tree.flatten(x)
    shapes = {leaf: piece.shape for group in groups_of(partition) for leaf, piece in group.pieces.items()}
    pieces = [jax.ShapeDtypeStruct(shape, leaves[leaf].dtype) for leaf, shape in shapes.items()]
    on_all = OnBlock(arguments.factory, treedef, tuple(shapes), "tx")
    tree = jax.eval_shape(functools.partial(on_all.state_tree, {}), pieces)
    if by_path(tree).keys() != stored.keys():
        return [stored[name] for name in sorted(stored)]
    return jax.tree.structure(tree).unflatten(map(stored.get, by_path(tree)))


@relaxed()
@on_automatic_axes(lambda updates, *_, **__: updates)
def _update(
    updates: PyTree, state: BlockwiseState, params: PyTree, *, extra_args: Named, arguments: _Arguments
) -> tuple[PyTree, BlockwiseState]:
    updates = jax.tree.map(jnp.asarray, updates)
    gradient, treedef = jax.tree.flatten(updates)
    if not any(leaf.size for leaf in gradient):
        return updates, state
    state = restored(state)
    partition = arguments.partition(static_blocks(arguments.blocks, state.schedule, updates), updates)
    require_blocks(state.schedule, partition)
    if partition.count > 1:
        extra_args = {name: _withheld(name) if callable(value) else value for name, value in extra_args.items()}
    method = _traced(arguments, partition, updates, params, extra_args)
    stored = _stored_arrays(state, method.store, len(gradient))
    block_schedule = make_block_schedule(arguments.rule, arguments.length, partition.count, gradient)
    update = Update(
        method=method, block_schedule=block_schedule, partition=partition, box=None, terms=None, rates=[], decays=None
    )
    memory = Memory({}, {}, stored or None)
    steps, memory, schedule, upcoming = take_step(update, None, gradient, memory, state.schedule, np.int32(0))
    inner_state = jax.tree.structure(state.inner_state).unflatten(memory.shared[name] for name in stored)
    steps = block_schedule.rule.checked(schedule, steps)
    return treedef.unflatten(steps), BlockwiseState(schedule, upcoming, inner_state)


def _withheld(name: str) -> Callable[..., Any]:
    """In place of a function of all the parameters, which an optimiser that does not need it ignores."""

    def refuse(*_: Any, **__: Any) -> Any:
        raise TypeError(f"`blockwise` cannot hand `{name}` to `tx`, which sees only one block of the parameters.")

    return refuse


def _traced(arguments: _Arguments, partition: Partition, updates: PyTree, params: PyTree, extra_args: Named) -> Optax:
    tx = arguments.factory()

    def update(gradient: PyTree, state: Any, x: PyTree) -> Any:
        return tx.update(gradient, state, None if params is None else x, **extra_args)

    method = traced_optimiser(lambda: optax.GradientTransformation(tx.init, update), {}, partition, updates, "tx")
    shown = None if params is None else list(map(jnp.asarray, leaves_like(updates, params, "params")))
    return method._replace(inits=[], params=shown)


def _stored_arrays(state: BlockwiseState, store: Store, leaves: int) -> Named:
    """By name, in the order of the state's leaves. One number, as from `optax.tree.set`, stands for all the blocks."""
    arrays = by_path(state.inner_state)
    if (
        isinstance(state.inner_state, list)
        and len(arrays) == len(store.arrays)
        and arrays.keys() != store.arrays.keys()
    ):
        arrays = dict(zip(sorted(store.arrays), arrays.values(), strict=True))
    fits = arrays.keys() == store.arrays.keys() and jax.tree.leaves(state.upcoming)[0].shape == (leaves,)
    if not fits or any(array.shape not in ((), store.arrays[name].shape) for name, array in arrays.items()):
        raise ValueError(
            "`updates` must have the tree structure and the shapes that `init` was given for this `state`."
        )
    return {
        name: jnp.broadcast_to(array, store.arrays[name].shape).astype(store.arrays[name].dtype)
        for name, array in arrays.items()
    }
