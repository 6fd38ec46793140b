"""How the variables are held while the loop runs, and how one block of them is read and written.

`Leaves` keeps the pytree's leaves apart, so that XLA can drop the work for leaves that a block does not touch.
`Flat` sorts all coordinates by block into one vector, so that the program's size does not depend on their number.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.basics.batching import by_block, shared_min
from badag_jax._src.basics.forms import Form
from badag_jax._src.basics.numerics import scaled_squares
from badag_jax._src.basics.pytrees import Parts
from badag_jax._src.basics.sharding import manual
from badag_jax._src.basics.sums import sum_runs
from badag_jax._src.parts.partition import Partition

T = TypeVar("T")

MAX_BRANCHES = 32
"""A `switch` compiles every branch, so beyond this many a slice is the better choice."""

MAX_LEAVES = 64


class LeafView(NamedTuple):
    """A block as some leaves, each with a mask of the entries that belong to it."""

    block: jax.Array
    blocks: int
    """How many there are."""
    form: Form
    size: jax.Array
    names: tuple[int, ...]
    masks: list[Any]

    def take(self, parts: Parts) -> Parts:
        return [parts[leaf] for leaf in self.names]

    def copy_out(self, tree: Any) -> Any:
        """`take` on each list in `tree`, for arrays that are about to be overwritten."""
        return _take_all(self, tree)

    def put(self, parts: Parts, new: Parts) -> Parts:
        changed = dict(zip(self.names, new, strict=True))
        return [changed.get(leaf, part) for leaf, part in enumerate(parts)]


class Window(NamedTuple):
    """A block as a slice as long as the largest block, with a mask of the entries that belong to it."""

    block: jax.Array
    blocks: int
    """How many there are."""
    form: Form
    size: jax.Array
    masks: list[Any]
    start: jax.Array
    width: int
    per_run: bool

    def take(self, parts: Parts) -> Parts:
        if self.blocks == 1:
            return parts
        return [lax.dynamic_slice_in_dim(parts[0], self.start, self.width, allow_negative_indices=False)]

    def copy_out(self, tree: Any) -> Any:
        if self.blocks == 1:
            return tree
        # XLA fuses a slice into each of its readers. It then cannot tell that they all run before the write, and
        # copies the whole vector at every step. It does not fuse across a `cond`, whose predicate here is always true.
        return self.form.unless_idle(
            self.start >= 0,
            lambda: _take_all(self, tree),
            lambda: jax.tree.map(lambda part: jnp.arange(self.width).astype(part.dtype), tree),
        )

    def put(self, parts: Parts, new: Parts) -> Parts:
        if self.blocks == 1:
            return new
        return [lax.dynamic_update_slice_in_dim(parts[0], new[0], self.start, 0, allow_negative_indices=False)]


View = LeafView | Window


def _take_all(view: View, tree: Any) -> Any:
    return jax.tree.map(view.take, tree, is_leaf=lambda node: isinstance(node, list))


def masked(view: View, inside: Parts, outside: Any) -> Parts:
    """Entries of `inside` on the block and of `outside` elsewhere. A product with the mask would let NaN through."""
    others = outside if isinstance(outside, list) else [outside] * len(inside)
    return [a if mask is None else jnp.where(mask, a, b) for mask, a, b in zip(view.masks, inside, others, strict=True)]


def _lookup(table: np.ndarray, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(jnp.asarray(table, np.int32), index, keepdims=False, allow_negative_indices=False)


@dataclasses.dataclass(frozen=True)
class Leaves:
    partition: Partition
    form: Form = Form.STRAIGHT
    """A step that touches every coordinate, as those outside the drivers do, gains nothing by branching."""
    switches: bool = True
    """Whether each set of leaves gets a branch of its own."""

    def pack(self, leaves: Parts) -> Parts:
        return leaves

    def unpack(self, parts: Parts) -> Parts:
        return parts

    def view(self, block: jax.Array, leaves: tuple[int, ...] | None = None) -> LeafView:
        """The block within the leaves that it is known to touch, or within all leaves."""
        partition = self.partition
        names = tuple(range(len(partition.shapes))) if leaves is None else leaves
        whole = [leaves is not None and len(partition.blocks_of_leaf[leaf]) == 1 for leaf in names]
        masks = [None if w else block == partition.leaf_labels(leaf) for leaf, w in zip(names, whole, strict=True)]
        return LeafView(block, partition.count, self.form, _lookup(partition.sizes, block), names, masks)

    def visit(self, block: jax.Array, per_run: bool, work: Callable[[Any], T]) -> T:
        """Call `work` with the smallest view of the block that can be had."""
        groups, group_of_block = self.partition.leaf_groups
        if self.partition.count == 1:
            return work(self.view(block, groups[0]))
        if len(groups) > MAX_BRANCHES or not self.switches:
            return work(self.view(block))

        def switch(block: jax.Array) -> T:
            branches = [lambda leaves=leaves: work(self.view(block, leaves)) for leaves in groups]
            return manual.switch(_lookup(group_of_block, block), branches)

        if not per_run:
            return switch(block)
        # With a block per run, a `switch` would run every branch. The flag is a constant, so XLA compiles one side.
        together = shared_min(by_block(lambda _: jnp.array(True), lambda _: jnp.array(False))(block))
        common = shared_min(block)
        return manual.cond(together, lambda: switch(common), lambda: work(self.view(block)), like=block)

    @functools.cached_property
    def _places(self) -> tuple[list[int], int]:
        """A place for each leaf in one short vector, such that the leaves of any one block do not overlap."""
        sizes, blocks = np.diff(self.partition.offsets).tolist(), self.partition.blocks_of_leaf
        places, shared = [0] * len(sizes), 0
        for leaf in (leaf for leaf in range(len(sizes)) if len(blocks[leaf]) > 1):
            places[leaf], shared = shared, shared + sizes[leaf]
        ends: dict[int, int] = {}
        for leaf in (leaf for leaf in range(len(sizes)) if len(blocks[leaf]) == 1):
            places[leaf] = ends.get(blocks[leaf][0], shared)
            ends[blocks[leaf][0]] = places[leaf] + sizes[leaf]
        return places, max(ends.values(), default=shared)

    @property
    def width(self) -> int:
        """The length of a vector that `deal` can give any block's entries from."""
        return self._places[1]

    def deal(self, vector: jax.Array, view: Any = None) -> Parts:
        """A distinct entry of `vector` for each coordinate of the block, or without a `view` for each of all."""
        places = self.partition.offsets if view is None else self._places[0]
        leaves = range(len(self.partition.shapes)) if view is None else view.names
        shapes = self.partition.shapes
        return [vector[places[leaf] : places[leaf] + math.prod(shapes[leaf])].reshape(shapes[leaf]) for leaf in leaves]

    def sums(self, parts: Parts) -> jax.Array:
        """The sum over each block."""
        partition = self.partition
        terms, lengths, order = [], np.zeros(partition.count, np.int64), []
        for leaf, part in enumerate(parts):
            blocks = partition.blocks_of_leaf[leaf]
            if len(blocks) > 1 and partition.labels is None:
                ends = partition.starts[blocks[0] : blocks[-1] + 2].clip(*partition.offsets[leaf : leaf + 2])
                lengths[blocks[0] : blocks[-1] + 1] += np.diff(ends)
                terms.append(part.ravel())
            elif blocks:
                labels = np.array(blocks) if len(blocks) == 1 else partition.given_labels(leaf)
                alike = None if len(blocks) == 1 else tuple(np.flatnonzero(np.array(labels.shape) == 1).tolist())
                lengths += np.bincount(labels.ravel(), minlength=partition.count)
                terms.append(jnp.sum(part, alike).ravel())
                order.append(labels.ravel())
        joined = jnp.concatenate(terms)
        if partition.order is not None:
            joined = joined[np.argsort(np.concatenate(order), kind="stable").astype(np.int32)]
        return sum_runs(joined, lengths)


@dataclasses.dataclass(frozen=True)
class Flat:
    partition: Partition
    form: Form = Form.BRANCHING

    @property
    def width(self) -> int:
        return int(self.partition.sizes.max())

    @property
    def window_starts(self) -> np.ndarray:
        """Windows start with their block, except where that would take them past the end."""
        return np.minimum(self.partition.starts[:-1], self.partition.size - self.width)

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
            offsets, first = [np.int32(start) for start in starts], flat[0]
            starts = self.form.unless_idle((first == first) | (first != first), lambda: offsets, lambda: offsets[::-1])
        pieces = [
            lax.dynamic_slice_in_dim(flat, start, math.prod(shape), allow_negative_indices=False)
            for start, shape in zip(starts, partition.shapes, strict=True)
        ]
        return [piece.reshape(shape) for piece, shape in zip(pieces, partition.shapes, strict=True)]

    def view(self, block: jax.Array, per_run: bool) -> Window:
        sizes, width, window = self.partition.sizes, self.width, (block, self.partition.count, self.form)
        if sizes.min() == width:
            return Window(*window, jnp.asarray(width, np.int32), [None], block * width, width, per_run)
        start, size = _lookup(self.window_starts, block), _lookup(sizes, block)
        position = jnp.arange(width, dtype=np.int32) + start - _lookup(self.partition.starts, block)
        return Window(*window, size, [(position >= 0) & (position < size)], start, width, per_run)

    def visit(self, block: jax.Array, per_run: bool, work: Callable[[Any], T]) -> T:
        return work(self.view(block, per_run))

    def deal(self, vector: jax.Array, view: Any = None) -> Parts:
        return [vector]

    def sums(self, parts: Parts) -> jax.Array:
        return sum_runs(parts[0], self.partition.sizes)


Layout = Leaves | Flat


def block_norms(layout: Layout, parts: Parts) -> jax.Array:
    scale, squares = scaled_squares(parts)
    return scale * jnp.sqrt(layout.sums(squares))


def best_layout(partition: Partition, leaves: Parts) -> Layout:
    """The layout for a function that is known only through its gradient."""
    few = 1 < len(leaves) <= MAX_LEAVES and len(partition.leaf_groups[0]) <= MAX_BRANCHES
    if few or len({leaf.dtype for leaf in leaves}) > 1:
        return Leaves(partition, Form.BRANCHING)
    return Flat(partition)
