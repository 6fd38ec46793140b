"""A method as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from badag_jax._src import inputs
from badag_jax._src.box import Box, make_box, project
from badag_jax._src.core import assert_shape, choose_block
from badag_jax._src.flags import relaxed
from badag_jax._src.layouts import Leaves, masked
from badag_jax._src.methods.base import Memory, Method, step_block
from badag_jax._src.numerics import like, nudged, wide
from badag_jax._src.optax.turns import make_up_for_missed_turns
from badag_jax._src.partition import Partition, make_partition
from badag_jax._src.penalties.terms import make_terms, penalties_in, ties_of
from badag_jax._src.pytrees import Parts, PyTree
from badag_jax._src.rules import Rule, Schedule, find_rule


class BlockState(NamedTuple):
    """The state of `badag`, `scale_by_badag` and `auto_badag`: plain arrays only, so that any serialiser takes it."""

    count: jax.Array  # type: ignore[assignment]  # optax's name for it, although tuples have a `count` method
    """Steps taken. Only learning-rate schedules read it, because it saturates."""
    schedule: Schedule
    upcoming: jax.Array
    """For each leaf, whether the next step reads its gradient."""
    coordinates: dict[str, PyTree]
    blocks: dict[str, jax.Array]


def block_transform(
    method: Method,
    *,
    blocks: Any,
    rule: Any,
    key: Any,
    bounds: Any = None,
    weight_decay: Any = None,
    penalty: Any = None,
    learning_rate: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """`learning_rate` is a number or a schedule that replaces the method's own."""
    rule, key = find_rule(rule), inputs.as_key_data(key)
    decay = None if weight_decay is None else inputs.as_scalar(weight_decay, "weight_decay")
    if learning_rate is not None and not callable(learning_rate):
        learning_rate = inputs.as_scalar(learning_rate, "learning_rate")
    readers = {"`bounds`": bounds is not None, "`weight_decay`": decay is not None, "auto_badag": method.needs_position}
    readers["`penalty`"] = penalty is not None
    needs_params = [name for name, reads in readers.items() if reads]

    @relaxed()
    def init(params: PyTree) -> BlockState:
        leaves, treedef = jax.tree.flatten(params)
        for path, leaf in jax.tree.leaves_with_path(params):
            if not (inputs.is_inexact(leaf) if hasattr(leaf, "dtype") else isinstance(leaf, float | complex)):
                raise inputs.not_trainable(leaf, "params" + jax.tree_util.keystr(path))
        leaves = [leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jnp.asarray(leaf) for leaf in leaves]
        # `tree_map_params` and `masked` may pass a tree without coordinates.
        partition = None
        if any(leaf.size for leaf in leaves):
            x = treedef.unflatten(leaves)
            partition = make_partition(blocks, x, ties_of(make_terms(penalty, x, make_box(x, bounds)), x))
        count = 1 if partition is None else partition.count
        memory, schedule = method.init(leaves, count), rule.start(key, count)
        upcoming = jnp.zeros(1, bool) if partition is None else _upcoming(rule, schedule, partition)
        return BlockState(jnp.zeros((), np.int32), schedule, upcoming, *memory.map_coordinates(treedef.unflatten)[:2])

    @relaxed()
    def update(
        updates: PyTree, state: BlockState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, BlockState]:
        del extra_args
        if params is None and needs_params:
            raise ValueError(f"`params` is required with {needs_params[0]}: call `tx.update(grads, state, params)`.")
        template = next(iter(state.coordinates.values()))
        shaped, treedef = jax.tree.flatten(template)
        if not any(leaf.size for leaf in shaped):
            return updates, state
        given = _leaves_like(template, updates, "updates")
        grad = [jnp.zeros_like(a) if g is None else jnp.asarray(g) for g, a in zip(given, shaped, strict=True)]
        start = [jnp.zeros_like(g, wide(g.dtype)) for g in grad]
        if needs_params:
            start = [jnp.asarray(leaf) for leaf in _leaves_like(template, params, "params")]
        box = make_box(treedef.unflatten(start), bounds)
        terms = make_terms(penalty, treedef.unflatten(start), box)
        x = project([a.astype(wide(a.dtype)) for a in start], box)

        # `inject_hyperparams` turns a number of blocks into a tracer. The state's shape still has the number.
        counted = inputs.is_traced(blocks) and blocks.ndim == 0
        partition = make_partition(len(state.schedule.order) if counted else blocks, template, ties_of(terms, template))
        layout = Leaves(partition)
        penalties = penalties_in(layout, terms, box)
        block, schedule = choose_block(rule, state.schedule, layout, x, grad, box, penalties)
        if not rule.per_run and partition.count > 1:
            block, schedule = make_up_for_missed_turns(layout, grad, state.schedule, schedule)
        view = layout.view(block)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        now = method if rate is None else method._replace(learning_rate=rate)
        memory = Memory(state.coordinates, state.blocks).map_coordinates(jax.tree.leaves)
        move, _ = step_block(now, view, x, memory, box, penalties, grad)
        target = move.x
        if decay is not None:
            decayed = [z - like(rate, z) * like(decay, z) * a for z, a in zip(target, x, strict=True)]
            target = masked(
                view, project(decayed, box) if penalties is None else penalties.settle(target, decayed), target
            )

        # In a dtype narrower than the parameter's, a step to zero would miss it.
        like_these = grad if penalties is None else start
        steps = [(z - a.astype(z.dtype)).astype(b.dtype) for z, a, b in zip(target, start, like_these, strict=True)]
        steps = steps if box is None else _keep_inside(start, steps, box)
        steps = [None if g is None else step for g, step in zip(given, steps, strict=True)]  # type: ignore[misc]
        memory = move.memory.map_coordinates(treedef.unflatten)
        state = BlockState(
            optax.safe_increment(state.count), schedule, _upcoming(rule, schedule, partition), *memory[:2]
        )
        return treedef.unflatten(steps), state

    return optax.GradientTransformationExtraArgs(init, update)


def _leaves_like(template: PyTree, tree: PyTree, name: str) -> list[Any]:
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


def _upcoming(rule: Rule, schedule: Schedule, partition: Partition) -> jax.Array:
    if rule.greedy:
        return jnp.ones(len(partition.shapes), bool)
    return jnp.asarray(partition.leaf_table)[jnp.asarray(partition.leaf_groups[1])[rule.block(schedule)]]


def _keep_inside(params: Parts, steps: Parts, box: Box) -> Parts:
    """Correct the steps whose rounded sum with the parameter would leave the box, by one unit in the last place."""
    corrected = []
    for param, step, lo, hi in zip(params, steps, *box, strict=True):
        exact = np.promote_types(wide(param.dtype), wide(step.dtype))
        for _ in range(2):
            # XLA may skip a rounding to 16 bits between two operations unless it is spelled out.
            step = _rounded(step, step.dtype)
            landing = _rounded(param.astype(exact) + step.astype(exact), param.dtype)
            below, above = landing < lo.astype(exact), landing > hi.astype(exact)
            inwards = jnp.where(below, np.inf, -np.inf).astype(step.dtype)
            step = jnp.where(below | above, nudged(step, inwards), step)
        corrected.append(step)
    return corrected


def _rounded(array: jax.Array, dtype: Any) -> jax.Array:
    # All eight exponent bits or more are kept, so that float16's subnormal numbers are not flushed to zero.
    return lax.reduce_precision(array, max(8, jnp.finfo(dtype).nexp), jnp.finfo(dtype).nmant)
