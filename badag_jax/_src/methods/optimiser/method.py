"""The method that steps with an optax optimiser. Each block has a state of its own, which changes only on its turn."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.blocks.layouts import Layout, Leaves
from badag_jax._src.blocks.partition import Partition, make_partition
from badag_jax._src.blocks.pieces import Group, groups_of
from badag_jax._src.blocks.views import LeafView, View
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.methods.base import Memory, Method, Options, Outcome
from badag_jax._src.methods.block import Block, BlockMethod, Move
from badag_jax._src.methods.full_gradient import when
from badag_jax._src.methods.optimiser import conventions
from badag_jax._src.methods.optimiser.cases import Axes, factories, may_overflow
from badag_jax._src.methods.optimiser.on_block import Factory, Named, OnBlock, by_path
from badag_jax._src.methods.optimiser.refusals import refusal_of
from badag_jax._src.methods.optimiser.store import Kind, Store, store_for
from badag_jax._src.tracing.context import holds_tracers
from badag_jax._src.tracing.traced import Frozen, Shared, Traced, Tracing
from badag_jax._src.utils.numerics import default_float, lookup, norm, pick, wide, widened
from badag_jax._src.utils.pytrees import Parts, PyTree, Record

MOST_COPIED = 1024
"""An array that the optimiser closes over is held once for a whole sweep if it has more entries than this."""


NO_VALUES = "`method` reads the value of f, but here there are only gradients. Pass `solve` a function."
HIDDEN_ANSWER = (
    "`method` is schedule-free or SAM inside a wrapper that lays out the parameters anew, such as `optax.flatten`, so "
    "the point that it returns cannot be found. Leave the wrapper out, or put it round the base optimiser."
)


class _Inputs(NamedTuple):
    """What the optimiser's step on one block reads."""

    update: Traced
    x: Parts
    grad: Parts
    shown: Parts
    """The parameters, as the optimiser sees them."""
    state: Parts


class Optax(BlockMethod, Record):
    """The optimiser is held as traces, so a new one that differs only in its numbers compiles nothing."""

    _static = ("partition", "paths", "states", "roles", "reads_value", "refusal")
    finite_memory = False

    partition: Partition
    paths: tuple[str, ...]
    states: tuple[tuple[Kind, ...], ...]
    inits: list[Any]
    updates: list[Any]
    """These three have an entry for each group of blocks. The functions are `Traced` or `Shared`."""
    roles: conventions.Roles
    reads_value: bool
    hyperparameters: Named
    """Those of a grid."""
    refusal: str
    """Why it cannot be used on these blocks, if so."""
    params: Parts | None = None
    """In a transformation x holds only the update, and the optimiser is shown these."""

    def __reduce__(self) -> Any:
        raise TypeError("A state with an optax optimiser holds functions, so it cannot be pickled. Use `bj.save`.")

    def __deepcopy__(self, memo: Any) -> "Optax":
        """It never changes."""
        return self

    def __repr__(self) -> str:
        return "Optax()"

    @property
    def store(self) -> Store:
        return store_for(self.partition, self.paths, self.states)

    def for_a_sweep(self) -> "Optax":
        def shared(function: Any) -> Any:
            large = isinstance(function, Traced) and any(array.size > MOST_COPIED for array in function.arrays)
            return Shared(program=Frozen(function)) if large and not holds_tracers(function) else function

        return self._replace(inits=list(map(shared, self.inits)), updates=list(map(shared, self.updates)))

    def for_runs(self, shape: tuple[int, ...]) -> "Optax":
        """With the leading axes of a sweep, which its hyperparameters have already."""
        own = self.for_a_sweep() if shape else self
        traces = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape), (own.inits, own.updates))
        return self._replace(inits=traces[0], updates=traces[1])

    def require_usable(self) -> None:
        if self.refusal:
            raise ValueError(self.refusal)

    def seeded(self, memory: Memory, key_data: jax.Array) -> Memory:
        stored = memory.shared and conventions.seeded(self.roles, memory.shared, key_data, self.partition.count)
        return memory._replace(shared=stored)

    def evaluation_point(self, x: Parts, memory: Memory, layout: Layout) -> Parts:
        if not self.roles.trains_elsewhere or self.refusal:
            return x
        leaves = conventions.evaluation_point(self.roles, memory.shared, self.partition, self.paths, layout.unpack(x))
        return layout.pack(leaves)

    def taking_over(self, x: Parts, memory: Memory) -> Memory:
        """The `memory` of another optimiser, with this one's hyperparameters where they are kept in it."""
        if not any(map(self.roles.is_hyperparameter, self.store.arrays)):
            return memory
        own = self.init(x, self.partition.count).shared
        taken = {name: array for name, array in own.items() if self.roles.is_hyperparameter(name)}
        return memory._replace(shared=memory.shared | taken)

    def init(self, x: Parts, count: int, units: Parts | None = None) -> Memory:
        inits = [functools.partial(init, self.hyperparameters) for init in self.inits]
        return Memory({}, {}, first_states(self.partition, self.store, inits, widened(x)) or None)

    def views(self, layout: Layout, block: jax.Array, per_run: bool, per_leaf: list[Any]) -> Sequence[View]:
        """It finds its block among the leaves by itself."""
        return [layout.unmasked_view(block)] if isinstance(layout, Leaves) else layout.views(block, per_run, per_leaf)

    def step(self, block: Block, memory: Memory) -> Move:
        x = block.x
        stored = self.store.opened(memory.shared or {}, block.view.block)
        value = jnp.zeros((), default_float())
        if self.reads_value:
            if block.line is None:
                raise ValueError(NO_VALUES)
            value = block.line(list(map(jnp.zeros_like, x)), 1)(None, 0).astype(value.dtype)
        for family in self._families(block.view):
            x, stored = self._step_family(family, block, x, stored, value)
        shared = self.store.closed(memory.shared, block.view.block, stored)
        return Move(x, Memory({}, {}, shared or None), values=int(self.reads_value))

    def _families(self, view: View) -> list[list[int]]:
        """The groups that can share one compiled step, as the layers of a network do."""
        families: dict[Any, list[int]] = {}
        for index, (group, update) in enumerate(zip(groups_of(self.partition), self.updates, strict=True)):
            whole_leaves = isinstance(view, LeafView) and all(piece.firsts is None for piece in group.pieces.values())
            families.setdefault(update.program if whole_leaves else index, []).append(index)
        return list(families.values())

    def _step_family(self, family: list[int], block: Block, x: Parts, stored: Named, value: Any) -> tuple[Parts, Named]:
        """Changes nothing if the block lies in none of its groups."""
        view = block.view
        groups = [groups_of(self.partition)[index] for index in family]
        places = [self.store.places[index] for index in family]
        # Only a family of one group can have several members in it.
        member = groups[0].member(view.block)
        shown = x if self.params is None else widened(self.params)
        inputs = [
            _Inputs(
                update=self.updates[index],
                x=group.take(view, x, member),
                grad=group.take(view, block.grad, member),
                shown=group.take(view, shown, member),
                state=[piece.take(stored[array], member) for array, piece in own],
            )
            for index, group, own in zip(family, groups, places, strict=True)
        ]
        ranks = np.full(self.partition.count, -1)
        for rank, group in enumerate(groups):
            ranks[group.blocks] = rank
        chosen = lookup(ranks, view.block)
        given = inputs[0] if len(family) == 1 else view.form.select(jnp.maximum(chosen, 0), inputs)

        def step(before: tuple[Parts, Parts]) -> tuple[Parts, Parts]:
            updates, state = given.update(self.hyperparameters, given.grad, before[1], given.shown, value)
            return [piece + change for piece, change in zip(before[0], updates, strict=True)], state

        before = given.x, given.state
        new_x, new_state = step(before) if np.all(ranks >= 0) else when(view.form, chosen >= 0, step, before)
        stored = dict(stored)
        for rank, (group, own, old) in enumerate(zip(groups, places, inputs, strict=True)):
            pieces = new_x
            state = new_state
            if len(family) > 1:
                # A table's row is shared, so it is read again. The flag passes through the branch as in `put_back`.
                kept = [piece.take(stored[array], member) for array, piece in own]
                here, state = view.form.choose(chosen == rank, (True, new_state), (False, kept))
                pieces = pick(here, new_x, old.x)
            x = group.put(view, x, member, pieces)
            stored |= {array: piece.put(stored[array], member, a) for (array, piece), a in zip(own, state, strict=True)}
        return x, stored

    def behaviour(self, x: Parts) -> jax.Array:
        """The sizes of its updates for gradients of many sizes, early and late in a schedule."""
        scales = np.array([0, 1e-9, 1e-4, 1, -0.3, 1e3, 1, 0, 1, 1, 1, 1], np.float32)
        skipped_steps = np.array([0, 0, 0, 0, 0, 0, 0, 0, 10**2, 10**3, 10**4, 10**5], np.int32)

        def of_group(group: Group, init: Traced, update: Traced) -> jax.Array:
            pieces = group.take(None, widened(x), 0)
            pieces = [jnp.cos(jnp.arange(a.size, dtype=np.float32)).reshape(a.shape).astype(a.dtype) for a in pieces]

            def probe(state: Parts, given: Any) -> tuple[Parts, jax.Array]:
                scale, skipped = given
                state = [a + skipped if a.dtype == np.int32 else a for a in state]
                gradient, value = [scale * (a + 0.5) for a in pieces], abs(scale).astype(default_float())
                updates, state = update(self.hyperparameters, gradient, state, pieces, value)
                return state, norm(updates).astype(float)

            return lax.scan(probe, init(self.hyperparameters, pieces), (scales, skipped_steps))[1]

        return jnp.stack(list(map(of_group, groups_of(self.partition), self.inits, self.updates)))

    def advice(self, run: Outcome) -> Iterator[str]:
        if not self.hyperparameters:
            yield (
                "An optax optimiser depends on its learning rate. `bj.sweep` with a `grid` tries several at once, and "
                '`method="auto"` needs none.'
            )


class Untraced(Method):
    """An optimiser whose variables and blocks are not known yet."""

    _static = ("factory", "axes", "every_number")

    def __init__(
        self, factory: Factory, hyperparameters: Named, axes: Axes | None = None, every_number: bool = False
    ) -> None:
        """`axes` has the values of those hyperparameters that are not traced."""
        self.factory = factory
        self.axes = axes or {}
        self.every_number = every_number
        self.hyperparameters = hyperparameters

    def configure(self, options: Options) -> tuple[Method, Options]:
        if options.penalty:
            raise ValueError(
                "`penalty` cannot be used with an optax optimiser, which has no proximal step. Add a smooth term to "
                "the objective, or use `bj.BAdag()` or `bj.Accelerated()`."
            )
        options = options._replace(blocks=1 if options.blocks is None else options.blocks)
        method = self.for_blocks(make_partition(options.blocks, options.x), options.x)
        if method.reads_value and not options.values:
            raise ValueError(NO_VALUES)
        return method, options

    def for_blocks(self, partition: Partition, x: PyTree) -> Optax:
        """With as many of a grid's numbers traced as the optimiser allows."""
        errors: list[Exception] = []
        for factory, has_traced_integers in factories(self.factory, self.axes):
            try:
                found = traced_optimiser(factory, self.hyperparameters, partition, x, "method", self.every_number)
            except TypeError as error:
                errors.append(error)
                continue
            traces = (*found.inits, *found.updates)
            if not (has_traced_integers and any(map(may_overflow, traces))):
                numbers = _weakly_typed(self.hyperparameters)
                if conventions.hides_its_answer(found.roles, found.store, partition, found.paths):
                    return found._replace(refusal=HIDDEN_ANSWER)
                refusal = refusal_of(factory, numbers, partition, x, found.states, found.roles, "method")
                return found._replace(refusal=refusal)
            errors.append(TypeError("`method` multiplies integers of a `grid` that has too many to try one by one."))
        raise errors[0]


def traced_optimiser(
    factory: Factory, hyperparameters: Named, partition: Partition, x: PyTree, argument: str, every_number: bool = False
) -> Optax:
    trace = Tracing(factory, x, every_number=every_number)
    numbers = _weakly_typed(hyperparameters)
    inits = []
    updates = []
    states = []
    roles = conventions.Roles()
    value = jax.ShapeDtypeStruct((), default_float())
    for on_block, pieces in on_each_group(factory, partition, x, argument):
        init, state = trace(on_block.init, numbers, pieces)
        inits.append(init)
        updates.append(trace(on_block.update, numbers, pieces, state, pieces, value)[0])
        roles = roles.joined(on_block.roles(numbers, pieces))
        states.append(on_block.kinds)
    return Optax(
        partition=partition,
        paths=tuple(by_path(x)),
        states=tuple(states),
        inits=inits,
        updates=updates,
        roles=roles,
        reads_value=any(update.program.reads_last_input for update in updates),
        hyperparameters=hyperparameters,
        refusal="",
    )


def _weakly_typed(numbers: Named) -> Named:
    """Like Python's numbers, so that they do not change the dtype that the optimiser computes in."""
    return {name: jax.ShapeDtypeStruct((), jnp.result_type(a), weak_type=True) for name, a in numbers.items()}


def on_each_group(factory: Factory, partition: Partition, x: PyTree, argument: str) -> Iterator[tuple[OnBlock, Any]]:
    """The optimiser for each group of blocks, and the shapes of the pieces that it is given."""
    leaves, treedef = jax.tree.flatten(x)
    for group in groups_of(partition):
        pieces = [jax.ShapeDtypeStruct(piece.shape, wide(leaves[leaf].dtype)) for leaf, piece in group.pieces.items()]
        yield OnBlock(factory, treedef, tuple(group.pieces), argument), pieces


def first_states(partition: Partition, store: Store, inits: Sequence[Callable[[Parts], Parts]], x: Parts) -> Named:
    stored = {
        name: jnp.zeros(shape, dtype) if leaf is None else jnp.zeros_like(x[leaf], dtype)
        for name, (shape, dtype, leaf) in store.arrays.items()
    }
    for group, init, places in zip(groups_of(partition), inits, store.places, strict=True):
        own = {array: stored[array] for array, _ in places}
        begin = functools.partial(_with_first_state, store, group, init, places, x)
        stored |= begin(0, own) if len(group.blocks) == 1 else manual.fori_loop(0, len(group.blocks), begin, own, x)
    return stored


def _with_first_state(
    store: Store, group: Group, init: Callable[[Parts], Parts], places: Any, x: Parts, member: Any, stored: Named
) -> Named:
    state = init(group.take(None, x, member))
    block = lookup(group.blocks, member)
    opened = store.opened(stored, block)
    filled = {array: piece.put(opened[array], member, a) for (array, piece), a in zip(places, state, strict=True)}
    return store.closed(stored, block, filled)
