"""A block as arrays of its own: the leaves that it has whole, its layer of a stack, and a vector for any other cut.

The views of `views.py` may hold a block's neighbours too, under a mask. That is enough for a formula that treats each
coordinate alike, but not for an optimiser that may take a norm, or factorise a matrix.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.blocks.partition import Partition
from badag_jax._src.blocks.views import View, Window
from badag_jax._src.utils.numerics import lookup
from badag_jax._src.utils.pytrees import Parts


class Piece(NamedTuple):
    """The part of one array that belongs to each member of a group. The array is seen as rows of equal width."""

    shape: tuple[int, ...]
    firsts: np.ndarray | None = None
    """Each member's first row. `None` if the piece is the whole array."""
    width: int = 1
    order: np.ndarray | None = None
    """The rows sorted by block, unless they already are."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def take(self, array: jax.Array, member: Any) -> jax.Array:
        if self.firsts is None:
            return array.reshape(self.shape)
        rows = array.reshape(-1, self.width)
        taken = self._slice(rows, member) if self.order is None else rows[self._slice(self.order, member)]
        return taken.reshape(self.shape)

    def put(self, array: jax.Array, member: Any, new: jax.Array) -> jax.Array:
        if self.firsts is None:
            return new.reshape(array.shape)
        rows = array.reshape(-1, self.width)
        new = new.reshape(-1, self.width)
        if self.order is None:
            first = lookup(self.firsts, member)
            rows = lax.dynamic_update_slice_in_dim(rows, new, first, 0, allow_negative_indices=False)
        else:
            rows = rows.at[self._slice(self.order, member)].set(new, unique_indices=True)
        return rows.reshape(array.shape)

    def _slice(self, rows: Any, member: Any) -> jax.Array:
        assert self.firsts is not None
        first = lookup(self.firsts, member)
        return lax.dynamic_slice_in_dim(rows, first, self.size // self.width, allow_negative_indices=False)


class Group(NamedTuple):
    """Blocks that have pieces of the same shapes in the same leaves. A step is compiled once for all its members."""

    blocks: np.ndarray
    pieces: dict[int, Piece]
    """By the number of the leaf."""
    window: Piece
    """The block within its window, where all the variables are held as one vector."""

    def member(self, block: jax.Array) -> Any:
        """The place of `block` among the members, or any place if it is none of them."""
        first = int(self.blocks[0])
        last = int(self.blocks[-1])
        if first == last:
            return 0
        if last - first + 1 == len(self.blocks):
            return jnp.clip(block - first, 0, last - first)
        return jnp.argmax(block == self.blocks).astype(np.int32)

    def take(self, view: View | None, parts: Parts, member: Any) -> Parts:
        """From the arrays of a window, or else from all the leaves."""
        if not isinstance(view, Window):
            return [piece.take(parts[leaf], member) for leaf, piece in self.pieces.items()]
        ends = np.cumsum([piece.size for piece in self.pieces.values()])
        vectors = jnp.split(self.window.take(parts[0], member), ends[:-1])
        return [vector.reshape(piece.shape) for vector, piece in zip(vectors, self.pieces.values(), strict=True)]

    def put(self, view: View | None, parts: Parts, member: Any, new: Parts) -> Parts:
        if isinstance(view, Window):
            return [self.window.put(parts[0], member, jnp.concatenate([array.ravel() for array in new]))]
        parts = list(parts)
        for (leaf, piece), array in zip(self.pieces.items(), new, strict=True):
            parts[leaf] = piece.put(parts[leaf], member, array)
        return parts


class _Rows(NamedTuple):
    """A leaf as rows, none of which a block cuts."""

    width: int
    order: np.ndarray | None
    starts: np.ndarray
    """For each block its first row in that order, and the number of rows at the end."""
    is_stack: bool = False
    """Whether each of its blocks is one index of the leading axis."""


def _rows_of(partition: Partition, leaf: int) -> _Rows:
    shape = partition.shapes[leaf]
    if partition.labels is None:
        begin, end = partition.offsets[leaf : leaf + 2]
        return _Rows(1, None, partition.starts.clip(begin, end) - begin)
    labels = np.asarray(partition.labels[leaf])
    varying = np.flatnonzero(np.array(labels.shape) > 1)[-1] + 1
    labels = np.broadcast_to(labels.reshape(labels.shape[:varying]), shape[:varying]).ravel()
    order = None if np.all(np.diff(labels) >= 0) else np.argsort(labels, kind="stable").astype(np.int32)
    counts = np.bincount(labels, minlength=partition.count)
    return _Rows(math.prod(shape[varying:]), order, np.cumsum([0, *counts]), bool(varying == 1 and counts.max() == 1))


def flattened_matrices(partition: Partition) -> tuple[int, ...]:
    """The leaves with several axes whose pieces are vectors."""
    cut = (leaf for leaf, own in enumerate(partition.blocks_of_leaf) if len(own) > 1)
    return tuple(leaf for leaf in cut if len(partition.shapes[leaf]) > 1 and not _rows_of(partition, leaf).is_stack)


@functools.lru_cache(maxsize=64)
def groups_of(partition: Partition) -> list[Group]:
    cut = {leaf: _rows_of(partition, leaf) for leaf, own in enumerate(partition.blocks_of_leaf) if len(own) > 1}

    def shape_of(leaf: int, block: int) -> tuple[int, ...]:
        if leaf not in cut:
            return partition.shapes[leaf]
        rows = cut[leaf]
        if rows.is_stack:
            return partition.shapes[leaf][1:]
        return (rows.width * int(rows.starts[block + 1] - rows.starts[block]),)

    leaf_sets, set_of_block = partition.leaf_groups
    alike: dict[Any, list[int]] = {}
    for block, index in enumerate(set_of_block):
        alike.setdefault(tuple((leaf, shape_of(leaf, block)) for leaf in leaf_sets[index]), []).append(block)
    width = int(partition.sizes.max())
    groups = []
    for shapes, members in alike.items():
        blocks = np.array(members, np.int32)
        pieces = {
            leaf: Piece(shape, cut[leaf].starts[blocks], cut[leaf].width, cut[leaf].order)
            if leaf in cut
            else Piece(shape)
            for leaf, shape in shapes
        }
        size = int(partition.sizes[members[0]])
        skips = None if size == width else (partition.starts[:-1] - partition.window_starts)[blocks]
        groups.append(Group(blocks, pieces, Piece((size,), skips)))
    return groups
