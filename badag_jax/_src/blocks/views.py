"""How one block is read from the variables, and written back."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from badag_jax._src.jax_tools.batching import given_any_run
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.utils.numerics import pick
from badag_jax._src.utils.pytrees import Parts

T = TypeVar("T")

CHEAP_TO_COPY = 256
"""Up to this many variables, a copy of them all takes less time than the branch that would prevent it."""


class LeafView(NamedTuple):
    """One of several sets of leaves that are alike in shapes and dtypes, such as the layers of a network.

    The step is compiled once for all of them: the block's leaves are picked out, stepped and put back.
    """

    block: jax.Array
    blocks: int
    """How many there are."""
    form: Form
    total: int
    """The number of all variables."""
    size: jax.Array
    masks: list[Any]
    """For each leaf, the entries that belong to the block, or `None` if all do."""
    members: list[tuple[int, ...]]
    """The sets."""
    member: Any = None
    """The one that the block lies in, or -1 if it lies elsewhere. `None` if that is always the first."""

    def take(self, parts: Parts) -> Parts:
        return self.copy_out(parts)

    def own(self, gradient: Parts) -> Parts:
        """`take`, on a gradient in the form that `Leaves.restrict` gives."""
        return self.take(gradient)

    def copy_out(self, tree: Any) -> Any:
        """`take` on each list in `tree`."""
        choices = [_leaves_of(tree, names) for names in self.members]
        return choices[0] if len(choices) == 1 else self.form.select(jnp.maximum(self.member, 0), choices)

    def put(self, parts: Parts, new: Parts) -> Parts:
        return self.put_back(parts, new, {}, {})[0]

    def put_back(self, x: Parts, new_x: Parts, memory: Any, new_memory: Any) -> tuple[Parts, Any]:
        """`put` on x, which fuses with whatever reads it, and on each list in `memory`, which is written in place."""
        x = list(x)
        memory = _per_list(list, memory)
        for index, names in enumerate(self.members):
            old_x, old = _leaves_of((x, memory), names)
            own = new_x, new_memory
            if len(self.members) > 1:
                # The flag comes back out of the branch, so that all sets share one kernel. With `index` in it, each
                # would have its own.
                here, kept = self.form.choose(self.member == index, (True, new_memory), (False, old))
                own = pick(here, new_x, old_x), kept
            for parts, changed in zip(*(jax.tree.leaves(a, _is_list) for a in ((x, memory), own)), strict=True):
                for leaf, part in zip(names, changed, strict=True):
                    parts[leaf] = part
        return x, memory

    def if_chosen(self, work: Callable[[], T], otherwise: T, like: Any) -> T:
        """`work()` if the block lies in one of the sets. In `shard_map`, the result varies as `like` does."""
        if self.member is None:
            return work()
        chosen = self.member >= 0

        def where_chosen() -> T:
            return pick(given_any_run(chosen) if self.form.branches else chosen, work(), otherwise)

        return self.form.unless_idle(chosen, where_chosen, lambda: otherwise, like=like)

    def alone(self) -> "LeafView":
        """The view of arrays that were taken out."""
        return self._replace(members=[tuple(range(len(self.masks)))], member=None)


class Window(NamedTuple):
    """A block as a slice as long as the largest block, with a mask of the entries that belong to it."""

    block: jax.Array
    blocks: int
    """How many there are."""
    form: Form
    total: int
    size: jax.Array
    masks: list[Any]
    start: jax.Array
    width: int
    per_run: bool

    def take(self, parts: Parts) -> Parts:
        if self.blocks == 1:
            return parts
        return [lax.dynamic_slice_in_dim(parts[0], self.start, self.width, allow_negative_indices=False)]

    def own(self, gradient: Parts) -> Parts:
        """`Flat.restrict` has taken it already."""
        return gradient

    def copy_out(self, tree: Any) -> Any:
        if self.blocks == 1:
            return tree
        if self.total <= CHEAP_TO_COPY:
            return _per_list(self.take, tree)
        # XLA fuses a slice into each of its readers. It then cannot tell that they all run before the write, and
        # copies the whole vector at every step. It does not fuse across a `cond`, whose predicate here is always true.
        return self.form.unless_idle(
            self.start >= 0,
            lambda: _per_list(self.take, tree),
            lambda: jax.tree.map(lambda part: jnp.arange(self.width).astype(part.dtype), tree),
        )

    def put(self, parts: Parts, new: Parts) -> Parts:
        if self.blocks == 1:
            return new
        return [lax.dynamic_update_slice_in_dim(parts[0], new[0], self.start, 0, allow_negative_indices=False)]

    def put_back(self, x: Parts, new_x: Parts, memory: Any, new_memory: Any) -> tuple[Parts, Any]:
        return self.put(x, new_x), _per_list(self.put, memory, new_memory)

    def if_chosen(self, work: Callable[[], T], otherwise: T, like: Any) -> T:
        return work()


View = LeafView | Window


def _is_list(node: Any) -> bool:
    return isinstance(node, list)


def _per_list(function: Callable[..., Any], *trees: Any) -> Any:
    return jax.tree.map(function, *trees, is_leaf=_is_list)


def _leaves_of(tree: Any, names: tuple[int, ...]) -> Any:
    return _per_list(lambda parts: [parts[leaf] for leaf in names], tree)


def masked(view: View, inside: Parts, outside: Any) -> Parts:
    """Entries of `inside` on the block and of `outside` elsewhere. A product with the mask would let NaN through."""
    others = outside if isinstance(outside, list) else [outside] * len(inside)
    return [a if mask is None else jnp.where(mask, a, b) for mask, a, b in zip(view.masks, inside, others, strict=True)]
