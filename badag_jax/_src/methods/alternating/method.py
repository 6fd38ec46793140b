"""The method that hands each block to an update of its own."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.layouts import Layout, Leaves
from badag_jax._src.blocks.partition import Partition
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.methods.alternating.entries import Plan, made_ready, named_updates
from badag_jax._src.methods.alternating.function import Function, arrays_in, form_of
from badag_jax._src.methods.base import Memory, Method, Options, Outcome
from badag_jax._src.methods.block import BlockMethod, Move
from badag_jax._src.methods.moving import Change, Setup, move_block
from badag_jax._src.methods.optimiser.method import Optax
from badag_jax._src.penalties.box import Box, ignore_pinned, project
from badag_jax._src.penalties.terms import penalties_in
from badag_jax._src.tracing.traced import Traced
from badag_jax._src.utils.folders import arrays_under, listed_under
from badag_jax._src.utils.numerics import lookup, widened
from badag_jax._src.utils.pytrees import Parts, PyTree

GRADIENTS = "gradients"
"""The memory counts under this name the steps that have read one."""


class Alternating(BlockMethod):
    """Gives each block an update of its own, as in ALS, HALS, multiplicative updates, EM and PALM.

    Each entry of `updates` is a block, and `rule` chooses among them. They are numbered as JAX orders a tree, which for
    a dict is by its sorted keys. An entry is one of these:

    - A function `update(x, gradient, *args)`. It gets all of x and the gradient of its block, and returns the block's
      new value, which `bounds` then clip. It applies any `penalty` itself. Noise and minibatches reach it through the
      gradient, which is not computed if the function does not read it.
    - `BAdag`, `AutoBAdag` or an optax optimiser, with a state for that block alone.
    - `None`, which freezes that part of x. It takes no turn, and its gradient counts in no test.

    A run is tested on the problem's own gradient, so a wrong update does not converge. The solution has no derivative
    if any entry is a function.

    Args:
        updates: A pytree prefix of x, with an entry for each block.

    Raises:
        TypeError: If an entry is none of these.
        ValueError: From a call, if `updates` is no prefix of x or freezes all of it, if a function returns another
            shape than its block has, or if `blocks` contradict the entries.

    Examples:
        >>> import badag_jax as bj
        >>> def loss(x):
        ...     return (x["a"] - x["b"]) ** 2 + (x["b"] - x["c"]) ** 2
        >>> method = bj.Alternating({"a": lambda x, gradient: x["b"], "b": bj.BAdag(), "c": None})
        >>> print(bj.solve(loss, {"a": 0.0, "b": 0.0, "c": 2.0}, method=method).x["a"].round(3))
        2.0
    """

    _static = ("plan", "in_grid")
    approaches_bounds = True
    finite_memory = replayable = False

    def __init__(self, updates: PyTree) -> None:
        named_updates(updates)
        self.updates = updates
        self.plan = Plan()
        self.in_grid = False

    def __reduce__(self) -> Any:
        if any(isinstance(node, Function | Traced) for node in self._nodes()):
            raise TypeError("A state with updates of your own holds functions, so it cannot be pickled. Use `bj.save`.")
        return object.__new__, (type(self),), vars(self)

    def __deepcopy__(self, memo: Any) -> "Alternating":
        """It never changes."""
        return self

    def __repr__(self) -> str:
        return f"Alternating({', '.join(self.plan.kinds) or self.updates})"

    def configure(self, options: Options) -> tuple[Method, Options]:
        updates, plan = made_ready(self.updates, options, self.in_grid)
        block_of = {leaf: block for block, leaves in enumerate(plan.leaves) for leaf in leaves}
        structure = jax.tree.structure(options.x)
        labels = structure.unflatten(block_of.get(leaf, 0) for leaf in range(structure.num_leaves))
        return self._replace(updates=updates, plan=plan), options._replace(blocks=labels if len(updates) > 1 else 1)

    def _nodes(self) -> list[Any]:
        return jax.tree.leaves(self.updates, lambda node: isinstance(node, Function | Traced))

    @property
    def numbers(self) -> Parts:
        """Those of its methods, which unlike the user's code a file holds."""
        return [node for node in self._nodes() if not isinstance(node, Function | Traced)]

    @property
    def has_functions(self) -> bool:
        return Function.__name__ in self.plan.kinds

    @property
    def frozen_leaves(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.plan.frozen

    def unread_leaves(self) -> tuple[int, ...]:
        pairs = zip(self.plan.leaves, self.plan.reads_gradient, strict=True)
        return tuple(leaf for leaves, reads in pairs for leaf in leaves if not reads)

    def gradients_taken(self, memory: Memory, steps: jax.Array) -> jax.Array:
        return memory.shared[GRADIENTS]

    def arrays_of(self, args: tuple[Any, ...]) -> Parts:
        """Returns the inputs of its functions, which a resumed run is given anew."""
        if self.has_functions and form_of(args) != self.plan.args:
            raise ValueError(f"`args` are {form_of(args)}, but the updates in `state` were made for {self.plan.args}.")
        return arrays_in(args) if self.has_functions else []

    def _methods(self) -> Iterator[tuple[int, Any]]:
        return ((block, update) for block, update in enumerate(self.updates) if isinstance(update, Method))

    def _of_block(self, block: int, parts: list[Any]) -> list[Any]:
        return [parts[leaf] for leaf in self.plan.leaves[block]]

    def _with_block(self, block: int, parts: Parts, own: Parts) -> Parts:
        new = dict(zip(self.plan.leaves[block], own, strict=True))
        return [new.get(leaf, part) for leaf, part in enumerate(parts)]

    def at_step(self, now: Any) -> "Alternating":
        return self._replace(updates=[a.at_step(now) if isinstance(a, Method) else a for a in self.updates])

    def for_a_sweep(self) -> "Alternating":
        return self._replace(updates=[update.for_a_sweep() for update in self.updates])

    def require_usable(self) -> None:
        for _, method in self._methods():
            method.require_usable()

    def init(self, x: Parts, count: int, units: Parts | None = None) -> Memory:
        shared = {GRADIENTS: jnp.zeros((), np.int32)}
        for block, method in self._methods():
            shared |= _stored(block, method.init(self._of_block(block, x), 1))
        return Memory({}, {}, shared)

    def seeded(self, memory: Memory, key_data: jax.Array) -> Memory:
        shared = dict(memory.shared)
        for block, method in self._methods():
            shared |= _stored(block, method.seeded(_memory_of(block, shared), key_data))
        return memory._replace(shared=shared)

    def evaluation_point(self, x: Parts, memory: Memory, layout: Layout) -> Parts:
        for block, method in self._methods():
            if isinstance(method, Optax) and method.roles.trains_elsewhere:
                leaves, own = layout.unpack(x), _memory_of(block, memory.shared)
                point = method.evaluation_point(self._of_block(block, leaves), own, Leaves(method.partition))
                x = layout.pack(self._with_block(block, leaves, point))
        return x

    def move(  # type: ignore[override]
        self, setup: Setup, x: Parts, memory: Memory, block: jax.Array, gradient: Parts, line: Callable[..., Any] | None
    ) -> tuple[Move, Change]:
        if self.plan.args != Plan().args and setup.args is None:
            raise ValueError("The updates in `state` take `args`, which `bj.update` has not. Call `bj.resume`.")
        layout = setup.layout
        view = layout.view(block) if isinstance(layout, Leaves) else layout.view(block, setup.block_per_run)
        if not isinstance(layout, Leaves):
            gradient = view.put([jnp.zeros_like(x[0], gradient[0].dtype)], gradient)
        leaves = layout.unpack(x)
        # An optimiser reads only the value at x.
        value = line and (lambda _, direction, draws: line(view, view.take(list(map(jnp.zeros_like, x))), draws))
        given = setup, leaves, memory.shared, widened(layout.unpack(gradient), leaves), value
        turns = [functools.partial(self._turn, index, *given) for index in range(len(self.updates))]
        leaves, shared, values = manual.switch(block, turns, like=(x, gradient, memory))
        reads = lookup(np.array(self.plan.reads_gradient) | setup.rule.remembers, block)
        shared[GRADIENTS] += reads.astype(np.int32)
        moved = layout.pack(leaves)
        step = [new - old for new, old in zip(widened(view.take(moved)), widened(view.take(x)), strict=True)]
        return Move(moved, Memory({}, {}, shared), values), Change(x, view, step, False)

    def _turn(
        self, block: int, setup: Setup, x: Parts, shared: dict[str, Any], gradient: Parts, line: Any
    ) -> tuple[Parts, dict[str, Any], jax.Array]:
        update, own, gradient = self.updates[block], self._of_block(block, x), self._of_block(block, gradient)
        box = None
        if self.plan.bounded and setup.box is not None:
            box = Box(*(self._of_block(block, setup.layout.unpack(side)) for side in setup.box))
        if isinstance(update, Function):
            new = project(update(x, ignore_pinned(gradient, box), setup.args or []), box)
            return self._with_block(block, x, new), shared, jnp.int32(0)
        layout = Leaves(Partition(tuple(a.shape for a in own), 1), setup.layout.form)
        penalties = penalties_in(layout, setup.penalties and self._of_block(block, setup.penalties.terms), box)
        alone = setup._replace(method=update, layout=layout, box=box, penalties=penalties)
        move, _ = move_block(alone, own, _memory_of(block, shared), jnp.int32(0), gradient, line)
        return self._with_block(block, x, move.x), shared | _stored(block, move.memory), move.values

    def behaviour(self, x: Parts) -> jax.Array:
        """That of its optimisers and schedules. A function cannot be tried without its `args`."""
        with_code = [(b, m) for b, m in self._methods() if isinstance(m, Optax) or "schedule" in vars(m)]
        return jnp.concatenate([jnp.zeros(1), *(m.behaviour(self._of_block(b, x)).ravel() for b, m in with_code)])

    def inverse_step_sizes(self, memory: Memory, labels: list[Any]) -> list[Any]:
        """They are not known, so no rounding floor is claimed."""
        return [0.0] * len(labels)

    def advice(self, run: Outcome) -> Iterator[str]:
        if self.has_functions:
            yield (
                "If more steps do not lower the optimality, an update rests where this loss still has a slope. Check "
                "that it has the same terms, weights and factors as the loss."
            )


def _stored(block: int, memory: Memory) -> dict[str, jax.Array]:
    """Names the arrays of a block's own memory, for the one flat dict that holds those of all."""
    arrays = {f"coordinates/{name}/{i}": a for name, parts in memory.coordinates.items() for i, a in enumerate(parts)}
    arrays |= {f"blocks/{name}": array for name, array in memory.blocks.items()}
    arrays |= {f"shared/{name}": array for name, array in (memory.shared or {}).items()}
    return {f"{block}/{name}": array for name, array in arrays.items()}


def _memory_of(block: int, shared: dict[str, jax.Array]) -> Memory:
    own = arrays_under(str(block), shared)
    names = sorted({path.split("/")[0] for path in arrays_under("coordinates", own)})
    coordinates = {name: listed_under(f"coordinates/{name}", own) for name in names}
    return Memory(coordinates, arrays_under("blocks", own), arrays_under("shared", own) or None)
