"""How the variables are held while the loop runs.

`Leaves` keeps the pytree's leaves apart, so that XLA can drop the work for leaves that a block does not touch.
`Flat` sorts all coordinates by block into one vector, so that the program's size does not depend on their number.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.blocks.partition import Partition
from badag_jax._src.blocks.views import LeafView, Window
from badag_jax._src.jax_tools.batching import by_block, shared_min
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.utils.numerics import FEW_LEAVES, entry, lookup, norm, scaled_squares
from badag_jax._src.utils.pytrees import Parts
from badag_jax._src.utils.sums import sum_runs

T = TypeVar("T")

MAX_BRANCHES = 32
"""A `switch` compiles every branch, so beyond this many a slice is the better choice."""

MAX_LEAVES = 64
OVERLAP = 3
"""If the leaves are in more sets than this on average, one step on all of them is less to compile."""


def _kind(entries: Any) -> Any:
    leaves, treedef = jax.tree.flatten(entries)
    return treedef, tuple(map(jax.typeof, leaves))


@dataclasses.dataclass(frozen=True)
class Leaves:
    partition: Partition
    form: Form = Form.STRAIGHT
    switches: bool = True
    """Whether each set of leaves gets a branch of its own for its gradient."""

    def pack(self, leaves: Parts) -> Parts:
        return leaves

    def unpack(self, parts: Parts) -> Parts:
        return parts

    def view(self, block: jax.Array) -> LeafView:
        """The block within all leaves."""
        names = tuple(range(len(self.partition.shapes)))
        return self._view(block, [names], None, [self.partition.count > 1] * len(names))

    def unmasked_view(self, block: jax.Array) -> LeafView:
        """All leaves, for a method that itself keeps to the block."""
        names = tuple(range(len(self.partition.shapes)))
        return self._view(block, [names], None, [False] * len(names))

    def _view(self, block: jax.Array, members: list[tuple[int, ...]], member: Any, cut: list[bool]) -> LeafView:
        partition = self.partition
        masks = [block == partition.leaf_labels(leaf) if cut[leaf] else None for leaf in members[0]]
        # As a float, since a block of a large model can have more entries than int32 counts.
        size = entry(jnp.asarray(partition.sizes, float), block)
        return LeafView(block, partition.count, self.form, partition.size, size, masks, members, member)

    def views(self, block: jax.Array, per_run: bool, inputs: list[Any]) -> list[LeafView]:
        """Views of which one has the block. `inputs` are all the lists with an entry per leaf that a step reads."""
        groups, group_of_block = self.partition.leaf_groups
        blocks = self.partition.blocks_of_leaf
        if sum(map(len, groups)) > OVERLAP * len(blocks):
            return [self.view(block)]
        kinds = list(map(_kind, zip(*filter(None, inputs), strict=True)))
        cut = [len(own) > 1 for own in blocks]
        alike: dict[Any, list[int]] = {}
        for group, names in enumerate(groups):
            kind = group if any(cut[leaf] for leaf in names) else tuple(kinds[leaf] for leaf in names)
            alike.setdefault(kind, []).append(group)
        views = []
        for chosen in alike.values():
            places = np.full(len(groups), -1)
            places[chosen] = range(len(chosen))
            member = lookup(places[group_of_block], block) if len(groups) > 1 else None
            views.append(self._view(block, [groups[group] for group in chosen], member, cut))
        return views

    def restrict(self, gradient: Parts, block: jax.Array) -> Parts:
        """A block's gradient has all the leaves here. What lies outside the block is ignored."""
        return gradient

    def only_block(
        self, block: jax.Array, per_run: bool, compute: Callable[[], tuple[Parts, T]], unread: tuple[int, ...] = ()
    ) -> tuple[Parts, T]:
        """`compute()`, which gives a gradient and anything else.

        The leaves that the block does not touch, or that are `unread`, are zeros, so that XLA can drop their work.
        """
        groups, group_of_block = self.partition.leaf_groups
        if not (1 < len(groups) <= MAX_BRANCHES and self.switches):
            return compute()

        def only(names: tuple[int, ...]) -> tuple[Parts, T]:
            gradient, more = compute()
            wanted = set(names) - set(unread)
            return [part if leaf in wanted else jnp.zeros_like(part) for leaf, part in enumerate(gradient)], more

        def switch(block: jax.Array) -> tuple[Parts, T]:
            return manual.switch(lookup(group_of_block, block), [functools.partial(only, names) for names in groups])

        if not per_run:
            return switch(block)
        # With a block per run, a `switch` would run every branch. The flag is a constant, so XLA compiles one side.
        together = shared_min(by_block(lambda _: jnp.array(True), lambda _: jnp.array(False))(block))
        common = shared_min(block)
        return manual.cond(together, lambda: switch(common), compute, like=block)

    @functools.cached_property
    def _places(self) -> tuple[list[int], int]:
        """A place for each leaf in one short vector, such that the leaves of any one block do not overlap."""
        sizes = np.diff(self.partition.offsets).tolist()
        blocks = self.partition.blocks_of_leaf
        places = [0] * len(sizes)
        shared = 0
        for leaf in (leaf for leaf in range(len(sizes)) if len(blocks[leaf]) > 1):
            places[leaf] = shared
            shared = shared + sizes[leaf]
        ends: dict[int, int] = {}
        for leaf in (leaf for leaf in range(len(sizes)) if len(blocks[leaf]) == 1):
            places[leaf] = ends.get(blocks[leaf][0], shared)
            ends[blocks[leaf][0]] = places[leaf] + sizes[leaf]
        return places, max(ends.values(), default=shared)

    @property
    def width(self) -> int:
        """The length of a vector that `deal` can give any block's entries from."""
        return self._places[1]

    def deal(self, vector: jax.Array, for_all: bool) -> Parts:
        """An entry of `vector` for each coordinate, distinct within each block or `for_all`."""
        pairs = zip(self.partition.offsets if for_all else self._places[0], self.partition.shapes, strict=False)
        return [vector[place : place + math.prod(shape)].reshape(shape) for place, shape in pairs]

    def loop_over_blocks(self, reduce: Callable[[Parts], jax.Array], parts: Parts) -> jax.Array | None:
        """`reduce` on each block's leaves, compiled once for blocks that are alike, or `None` if that gains nothing."""
        partition = self.partition
        if not self.form.branches or len(parts) <= FEW_LEAVES or any(len(own) > 1 for own in partition.blocks_of_leaf):
            return None
        results = []
        order = []
        for view in self.views(jnp.int32(0), False, [parts]):
            one = lambda member, view=view: reduce(view._replace(member=member).take(parts))  # noqa: E731
            results.append(lax.map(one, jnp.arange(len(view.members), dtype=np.int32)))
            order += [partition.blocks_of_leaf[names[0]][0] for names in view.members]
        return jnp.concatenate(results)[np.argsort(order)]

    def sums(self, parts: Parts) -> jax.Array:
        """The sum over each block."""
        partition = self.partition
        terms = []
        lengths = np.zeros(partition.count, np.int64)
        order = []
        for leaf, part in enumerate(parts):
            blocks = partition.blocks_of_leaf[leaf]
            if len(blocks) > 1 and partition.labels is None:
                ends = partition.starts[blocks[0] : blocks[-1] + 2].clip(*partition.offsets[leaf : leaf + 2])
                lengths[blocks[0] : blocks[-1] + 1] += np.diff(ends)
                terms.append(part.ravel())
            elif blocks:
                labels = np.asarray(blocks if partition.labels is None or len(blocks) == 1 else partition.labels[leaf])
                alike = None if len(blocks) == 1 else tuple(np.flatnonzero(np.array(labels.shape) == 1).tolist())
                lengths += np.bincount(labels.ravel(), minlength=partition.count)
                terms.append(jnp.sum(part, alike).ravel())
                order.append(labels.ravel())
        joined = jnp.concatenate(terms)
        if not partition.is_sorted:
            joined = joined[np.argsort(np.concatenate(order), kind="stable").astype(np.int32)]
        return sum_runs(joined, lengths)


@dataclasses.dataclass(frozen=True)
class Flat:
    partition: Partition
    form: Form = Form.BRANCHING

    @property
    def width(self) -> int:
        return int(self.partition.sizes.max())

    def pack(self, leaves: Parts) -> Parts:
        pairs = zip(leaves, self.partition.shapes, strict=True)
        flat = jnp.concatenate([jnp.broadcast_to(leaf, shape).ravel() for leaf, shape in pairs])
        return [flat if self.partition.order is None else flat[self.partition.order]]

    def unpack(self, parts: Parts) -> Parts:
        partition = self.partition
        flat = parts[0] if partition.order is None else parts[0][np.argsort(partition.order)]
        starts: list[Any] = partition.offsets[:-1]
        if len(starts) > MAX_LEAVES:
            # XLA compiles a kernel for each constant offset, but one for all slices of a size whose offset it cannot
            # see. The predicate is always true.
            offsets = [np.int32(start) for start in starts]
            first = flat[0]
            starts = self.form.unless_idle((first == first) | (first != first), lambda: offsets, lambda: offsets[::-1])
        pieces = [
            lax.dynamic_slice_in_dim(flat, start, math.prod(shape), allow_negative_indices=False)
            for start, shape in zip(starts, partition.shapes, strict=True)
        ]
        return [piece.reshape(shape) for piece, shape in zip(pieces, partition.shapes, strict=True)]

    def view(self, block: jax.Array, per_run: bool) -> Window:
        sizes = self.partition.sizes
        width = self.width
        window = block, self.partition.count, self.form, self.partition.size
        if sizes.min() == width:
            return Window(*window, jnp.asarray(width, np.int32), [None], block * width, width, per_run)
        start = lookup(self.partition.window_starts, block)
        size = lookup(sizes, block)
        position = jnp.arange(width, dtype=np.int32) + start - lookup(self.partition.starts, block)
        return Window(*window, size, [(position >= 0) & (position < size)], start, width, per_run)

    def views(self, block: jax.Array, per_run: bool, inputs: list[Any]) -> list[Window]:
        return [self.view(block, per_run)]

    def restrict(self, gradient: Parts, block: jax.Array) -> Parts:
        """A block's gradient is as long as its window here."""
        return self.view(block, per_run=False).take(gradient)

    def deal(self, vector: jax.Array, for_all: bool) -> Parts:
        return [vector]

    def sums(self, parts: Parts) -> jax.Array:
        return sum_runs(parts[0], self.partition.sizes)


Layout = Leaves | Flat


def block_norms(layout: Layout, parts: Parts) -> jax.Array:
    if isinstance(layout, Leaves) and (norms := layout.loop_over_blocks(norm, parts)) is not None:
        return norms
    scale, squares = scaled_squares(parts)
    return scale * jnp.sqrt(layout.sums(squares))


def total_norm(layout: Layout, parts: Parts) -> jax.Array:
    norms = layout.loop_over_blocks(norm, parts) if isinstance(layout, Leaves) else None
    return norm(parts if norms is None else [norms])


def best_layout(partition: Partition, leaves: Parts) -> Layout:
    """The layout for a function that is known only through its gradient."""
    few = 1 < len(leaves) <= MAX_LEAVES and len(partition.leaf_groups[0]) <= MAX_BRANCHES
    if few or len({leaf.dtype for leaf in leaves}) > 1:
        return Leaves(partition, Form.BRANCHING)
    return Flat(partition)
