"""The method that steps with an optax optimiser. Each block has a state of its own, which changes only on its turn."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.blocks.layouts import Layout, Leaves
from badag_jax._src.blocks.partition import Partition, make_partition
from badag_jax._src.blocks.pieces import Group, groups_of
from badag_jax._src.blocks.views import View
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.methods.base import Memory, Method, Options, Outcome
from badag_jax._src.methods.block import Block, BlockMethod, Move
from badag_jax._src.methods.full_gradient import when
from badag_jax._src.methods.optimiser.on_block import Factory, Named, OnBlock, by_path
from badag_jax._src.methods.optimiser.store import Kind, Store, store_for
from badag_jax._src.tracing.traced import Traced, Tracing
from badag_jax._src.utils.numerics import norm, wide, widened
from badag_jax._src.utils.pytrees import Parts, PyTree, Record


class Optax(BlockMethod, Record):
    """The optimiser is held as traces, so a new one that differs only in its numbers compiles nothing."""

    _static = ("partition", "paths", "states")
    finite_memory = False

    partition: Partition
    paths: tuple[str, ...]
    states: tuple[tuple[Kind, ...], ...]
    inits: list[Traced]
    updates: list[Traced]
    """These three have an entry for each group of blocks."""
    hyperparameters: Named
    """Those of a grid."""
    params: Parts | None = None
    """In a transformation x holds only the update, and the optimiser is shown these."""

    def __reduce__(self) -> Any:
        raise TypeError("A state with an optax optimiser holds functions, so it cannot be pickled. Use `bj.save`.")

    def __repr__(self) -> str:
        return "Optax()"

    @property
    def store(self) -> Store:
        return store_for(self.partition, self.paths, self.states)

    def for_runs(self, shape: tuple[int, ...]) -> "Optax":
        """With the leading axes of a sweep, which its hyperparameters have already."""
        traces = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape), (self.inits, self.updates))
        return self._replace(inits=traces[0], updates=traces[1])

    def init(self, x: Parts, count: int, units: Parts | None = None) -> Memory:
        inits = [functools.partial(init, self.hyperparameters) for init in self.inits]
        return Memory({}, {}, first_states(self.partition, self.store, inits, widened(x)) or None)

    def views(self, layout: Layout, block: jax.Array, per_run: bool, per_leaf: list[Any]) -> Sequence[View]:
        """It finds its block among the leaves by itself."""
        return [layout.unmasked_view(block)] if isinstance(layout, Leaves) else layout.views(block, per_run, per_leaf)

    def step(self, block: Block, memory: Memory) -> Move:
        x = block.x
        stored = dict(memory.shared or {})
        for group, update, places in zip(groups_of(self.partition), self.updates, self.store.places, strict=True):
            member, chosen = group.member(block.view.block)
            state = {name: piece.take(stored[array], member) for name, (array, piece) in places.items()}
            before = group.take(block.view, x, member), state
            step = functools.partial(self._step_pieces, update, group, member, block)
            pieces, state = step(before) if self.partition.count == 1 else when(block.view.form, chosen, step, before)
            x = group.put(block.view, x, member, pieces)
            stored |= {array: piece.put(stored[array], member, state[name]) for name, (array, piece) in places.items()}
        return Move(x, Memory({}, {}, stored or None))

    def _step_pieces(
        self, update: Traced, group: Group, member: Any, block: Block, before: tuple[Parts, Named]
    ) -> tuple[Parts, Named]:
        x, state = before
        shown = x if self.params is None else group.take(block.view, widened(self.params), member)
        updates, state = update(self.hyperparameters, group.take(block.view, block.grad, member), state, shown)
        return [piece + change for piece, change in zip(x, updates, strict=True)], state

    def behaviour(self, x: Parts) -> jax.Array:
        """The sizes of its updates for gradients of many sizes, early and late in a schedule."""
        scales = np.array([0, 1e-9, 1e-4, 1, -0.3, 1e3, 1, 0, 1, 1, 1, 1], np.float32)
        skipped_steps = np.array([0, 0, 0, 0, 0, 0, 0, 0, 10**2, 10**3, 10**4, 10**5], np.int32)

        def of_group(group: Group, init: Traced, update: Traced) -> jax.Array:
            pieces = group.take(None, widened(x), 0)
            pieces = [jnp.cos(jnp.arange(a.size, dtype=np.float32)).reshape(a.shape).astype(a.dtype) for a in pieces]

            def probe(state: Named, given: Any) -> tuple[Named, jax.Array]:
                scale, skipped = given
                state = {name: a + skipped if a.dtype == np.int32 else a for name, a in state.items()}
                updates, state = update(self.hyperparameters, [scale * (a + 0.5) for a in pieces], state, pieces)
                return state, norm(updates).astype(float)

            return lax.scan(probe, init(self.hyperparameters, pieces), (scales, skipped_steps))[1]

        return jnp.stack(list(map(of_group, groups_of(self.partition), self.inits, self.updates)))

    def advice(self, run: Outcome) -> Iterator[str]:
        if not self.hyperparameters:
            yield "An optax optimiser depends on its learning rate. `bj.sweep` with a `grid` tries several at once."


class Untraced(Method):
    """An optimiser whose variables and blocks are not known yet."""

    _static = ("factory",)

    def __init__(self, factory: Factory, hyperparameters: Named) -> None:
        self.factory = factory
        self.hyperparameters = hyperparameters

    takes_rule = True

    def configure(self, options: Options) -> tuple[Method, Options]:
        if options.penalty:
            raise ValueError(
                "`penalty` cannot be used with an optax optimiser, which has no proximal step. Add a smooth term to "
                "the objective, or use `bj.BAdag()` or `bj.Accelerated()`."
            )
        options = options._replace(blocks=1 if options.blocks is None else options.blocks)
        return self.for_blocks(make_partition(options.blocks, options.x), options.x), options

    def for_blocks(self, partition: Partition, x: PyTree) -> Optax:
        trace = Tracing(self.factory, x)
        # Weakly typed like Python's numbers, so that they do not change the dtype that the optimiser computes in.
        numbers = {
            name: jax.ShapeDtypeStruct((), jnp.result_type(a), weak_type=True)
            for name, a in self.hyperparameters.items()
        }
        inits = []
        updates = []
        states = []
        for on_block, pieces in on_each_group(self.factory, partition, x, "method"):
            init, state = trace(on_block.init, numbers, pieces)
            inits.append(init)
            updates.append(trace(on_block.update, numbers, pieces, state, pieces)[0])
            states.append(kinds_of(state))
        return Optax(
            partition=partition,
            paths=tuple(by_path(x)),
            states=tuple(states),
            inits=inits,
            updates=updates,
            hyperparameters=self.hyperparameters,
        )


def on_each_group(factory: Factory, partition: Partition, x: PyTree, argument: str) -> Iterator[tuple[OnBlock, Any]]:
    """The optimiser for each group of blocks, and the shapes of the pieces that it is given."""
    leaves, treedef = jax.tree.flatten(x)
    for group in groups_of(partition):
        pieces = [jax.ShapeDtypeStruct(piece.shape, wide(leaves[leaf].dtype)) for leaf, piece in group.pieces.items()]
        yield OnBlock(factory, treedef, tuple(group.pieces), argument), pieces


def kinds_of(state: Named) -> tuple[Kind, ...]:
    return tuple((name, array.shape, array.dtype.name) for name, array in sorted(state.items()))


def first_states(partition: Partition, store: Store, inits: Sequence[Callable[[Parts], Named]], x: Parts) -> Named:
    stored = {
        name: jnp.zeros(shape, dtype) if leaf is None else jnp.zeros_like(x[leaf], dtype)
        for name, (shape, dtype, leaf) in store.arrays.items()
    }
    for group, init, places in zip(groups_of(partition), inits, store.places, strict=True):
        own = {array: stored[array] for array, _ in places.values()}
        begin = functools.partial(_with_first_state, group, init, places, x)
        stored |= begin(0, own) if len(group.blocks) == 1 else manual.fori_loop(0, len(group.blocks), begin, own, x)
    return stored


def _with_first_state(
    group: Group, init: Callable[[Parts], Named], places: Named, x: Parts, member: Any, stored: Named
) -> Named:
    state = init(group.take(None, x, member))
    return {array: piece.put(stored[array], member, state[name]) for name, (array, piece) in places.items()}
