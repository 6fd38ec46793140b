"""A method as an optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from badag_jax._src import inputs
from badag_jax._src.blocks.own_rule import check_rule
from badag_jax._src.blocks.partition import make_partition
from badag_jax._src.blocks.rules import Schedule
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.jax_tools.sharding.explicit import on_automatic_axes
from badag_jax._src.jax_tools.sharding.manual import varying, varying_axes
from badag_jax._src.methods.base import Memory
from badag_jax._src.methods.block import BlockMethod
from badag_jax._src.optax.arguments import leaves_like, restored, static_blocks, trainable_leaves
from badag_jax._src.optax.schedule import first_schedule, make_block_schedule, require_blocks
from badag_jax._src.optax.update import Update, take_step
from badag_jax._src.penalties.box import make_box
from badag_jax._src.penalties.terms import make_terms, ties_of
from badag_jax._src.utils.pytrees import PyTree
from badag_jax._src.utils.subtrees import for_each_leaf, map_entries


class BlockState(NamedTuple):
    """The state of `badag`, `scale_by_badag` and `auto_badag`: plain arrays only, so that any serialiser takes it."""

    count: jax.Array  # type: ignore[assignment]  # optax's name for it, although tuples have a `count` method
    """Steps taken. Only learning-rate schedules read it, because it saturates."""
    schedule: Schedule
    upcoming: jax.Array
    """For each leaf, whether the next step reads its gradient."""
    coordinates: dict[str, PyTree]
    blocks: dict[str, jax.Array]


class _Arguments(NamedTuple):
    """A transformation's arguments. Any number among them may be traced."""

    method: BlockMethod
    rule: Any
    length: Any
    key: Any
    blocks: Any
    bounds: Any
    decay: Any
    penalty: Any
    learning_rate: Any


def block_transform(
    method: BlockMethod,
    *,
    blocks: Any,
    rule: Any,
    key: Any,
    steps_per_block: Any,
    bounds: Any = None,
    weight_decay: Any = None,
    penalty: Any = None,
    learning_rate: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """`learning_rate` is a number, a schedule or a prefix of them, which replaces the method's own."""
    check_rule(rule)
    key = inputs.as_key_data(key)
    length = inputs.as_count(steps_per_block, "steps_per_block", least=1)
    decay = None if weight_decay is None else map_entries(_as_decay, weight_decay)
    if learning_rate is not None and not callable(learning_rate):
        learning_rate = map_entries(_as_rate, learning_rate)
    arguments = _Arguments(method, rule, length, key, blocks, bounds, decay, penalty, learning_rate)

    def init(params: PyTree) -> BlockState:
        return _init(params, arguments=arguments)

    def update(
        updates: PyTree, state: BlockState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, BlockState]:
        return _update(updates, state, params, arguments=arguments)

    return optax.GradientTransformationExtraArgs(init, update)


@relaxed()
@on_automatic_axes(lambda params, **_: params)
def _init(params: PyTree, *, arguments: _Arguments) -> BlockState:
    method, rule, length, key, blocks, bounds, decay, penalty, learning_rate = arguments
    leaves, treedef = trainable_leaves(params)
    # `tree_map_params` and `masked` may pass a tree without coordinates.
    partition = None
    if any(leaf.size for leaf in leaves):
        x = treedef.unflatten(leaves)
        partition = make_partition(blocks, x, ties_of(make_terms(penalty, x, make_box(x, bounds)), x))
        _rates(learning_rate, x, lambda schedule: schedule)
        for_each_leaf(decay, x, "weight_decay")
    memory = method.init(leaves, 1 if partition is None else partition.count)
    memory = memory._replace(blocks=varying(memory.blocks, varying_axes(leaves)))
    schedule, upcoming = first_schedule(rule, length, key, partition, leaves)
    return BlockState(jnp.zeros((), np.int32), schedule, upcoming, *memory.map_coordinates(treedef.unflatten)[:2])


@relaxed()
@on_automatic_axes(lambda updates, state, *_, **__: next(iter(state.coordinates.values())))
def _update(updates: PyTree, state: BlockState, params: PyTree, *, arguments: _Arguments) -> tuple[PyTree, BlockState]:
    method, rule, length, _, blocks, bounds, decay, penalty, learning_rate = arguments
    readers = {"`bounds`": bounds, "`weight_decay`": decay, "`penalty`": penalty}
    needs_params = [name for name, given in readers.items() if given is not None]
    needs_params += ["auto_badag"] if method.needs_position else []
    if params is None and needs_params:
        raise ValueError(f"`params` is required with {needs_params[0]}: call `tx.update(grads, state, params)`.")
    state = restored(state)
    template = next(iter(state.coordinates.values()))
    shaped, treedef = jax.tree.flatten(template)
    if not any(leaf.size for leaf in shaped):
        return updates, state
    given = leaves_like(template, updates, "updates")
    grad = [jnp.zeros_like(a) if g is None else jnp.asarray(g) for g, a in zip(given, shaped, strict=True)]
    start = [jnp.asarray(leaf) for leaf in leaves_like(template, params, "params")] if needs_params else None
    variables = template if start is None else treedef.unflatten(start)
    box = make_box(variables, bounds)
    terms = make_terms(penalty, variables, box)
    partition = make_partition(static_blocks(blocks, state.schedule, template), template, ties_of(terms, template))
    require_blocks(state.schedule, partition)
    block_schedule = make_block_schedule(rule, length, partition.count, shaped)
    rates = _rates(learning_rate, template, lambda schedule: schedule(state.count))
    decays = None if decay is None else for_each_leaf(decay, template, "weight_decay")
    memory = Memory(state.coordinates, state.blocks).map_coordinates(jax.tree.leaves)
    steps, memory, schedule, upcoming = take_step(
        Update(
            method=method,
            block_schedule=block_schedule,
            partition=partition,
            box=box,
            terms=terms,
            rates=rates,
            decays=decays,
        ),
        start,
        grad,
        memory,
        state.schedule,
        state.count,
    )
    steps = block_schedule.rule.checked(schedule, steps)
    steps = [None if g is None else step for g, step in zip(given, steps, strict=True)]
    state = BlockState(
        optax.safe_increment(state.count), schedule, upcoming, *memory.map_coordinates(treedef.unflatten)[:2]
    )
    return treedef.unflatten(steps), state


def _as_rate(rate: Any) -> Any:
    return rate if callable(rate) else inputs.as_scalar(rate, "learning_rate")


def _as_decay(weight: Any) -> Any:
    return inputs.as_scalar(0.0 if weight is None else weight, "weight_decay")


def _rates(learning_rate: Any, params: PyTree, read: Callable[[Any], Any]) -> list[Any]:
    """A rate for each leaf, or nothing if the method has its own. Each schedule is `read` once, for all its leaves."""
    if learning_rate is None:
        return []
    if callable(learning_rate) and type(learning_rate) is not type(params):
        # A schedule may be a pytree itself. It is a prefix only if it is the same kind of module as the parameters.
        return [read(learning_rate)] * len(jax.tree.leaves(params))
    rates = map_entries(lambda rate: read(rate) if callable(rate) else rate, learning_rate)
    return for_each_leaf(rates, params, "learning_rate")
