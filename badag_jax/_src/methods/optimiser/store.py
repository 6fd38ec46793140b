"""Holds the states of all the blocks in as few arrays as one state for all the variables would have.

An array of a state is named by its path, such as `[0].mu['w']`. The blocks that have an array of that name share one
stored array. If theirs are shaped like their pieces of a leaf, it is shaped like the leaf. Otherwise it has a row for
each block, as Adam's count does.
"""

import collections
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from badag_jax._src.blocks.partition import Partition
from badag_jax._src.blocks.pieces import Group, Piece, groups_of

Kind = tuple[str, tuple[int, ...], str]
"""The name, shape and dtype of an array of one block's state."""


class Stored(NamedTuple):
    shape: tuple[int, ...]
    dtype: str
    leaf: int | None
    """The leaf that it is shaped like, if blocks share it in the way that they share that leaf."""


class Store(NamedTuple):
    arrays: dict[str, Stored]
    places: list[list[tuple[str, Piece]]]
    """For each group and each array of its state, the stored array and the piece of it, once that is `opened`."""
    tables: dict[str, Piece]
    """The arrays with a row for each block. XLA would compile a kernel for each row that a group read by itself."""

    def opened(self, stored: dict[str, Any], block: Any) -> dict[str, Any]:
        """With the block's row in place of each table."""
        return {name: self.tables[name].take(a, block) if name in self.tables else a for name, a in stored.items()}

    def closed(self, stored: dict[str, Any], block: Any, opened: dict[str, Any]) -> dict[str, Any]:
        return {
            name: self.tables[name].put(stored[name], block, a) if name in self.tables else a
            for name, a in opened.items()
        }


@functools.lru_cache(maxsize=64)
def store_for(partition: Partition, paths: tuple[str, ...], states: tuple[tuple[Kind, ...], ...]) -> Store:
    """`paths` are those of the leaves, and `states` has the arrays of each group's state."""
    groups = groups_of(partition)
    owners: dict[tuple[str, str], dict[int, tuple[int, ...]]] = collections.defaultdict(dict)
    for group, kinds in enumerate(states):
        for name, shape, dtype in kinds:
            owners[name, dtype][group] = shape
    dtypes_of_name = collections.Counter(name for name, _ in owners)
    store = Store({}, [], {})
    places = {}
    for (name, dtype), shapes in owners.items():
        stored_name = name if dtypes_of_name[name] == 1 else f"{name} {dtype}"
        leaf = _leaf_behind(name, shapes, groups, partition, paths)
        if leaf is None:
            shape, pieces, table = _block_by_block(shapes, groups, partition.count)
            store.tables.update({} if table is None else {stored_name: table})
        else:
            shape = partition.shapes[leaf]
            pieces = {group: groups[group].pieces[leaf]._replace(shape=own) for group, own in shapes.items()}
        store.arrays[stored_name] = Stored(shape, dtype, leaf)
        for group, piece in pieces.items():
            places[group, name] = stored_name, piece
    store.places.extend([places[group, name] for name, _, _ in kinds] for group, kinds in enumerate(states))
    return store


def _leaf_behind(
    name: str, shapes: dict[int, tuple[int, ...]], groups: list[Group], partition: Partition, paths: tuple[str, ...]
) -> int | None:
    blocks = sum(len(groups[group].blocks) for group in shapes)
    for leaf in groups[min(shapes)].pieces:
        pieces = {group: groups[group].pieces.get(leaf) for group in shapes}
        fits = all(piece is not None and _is_shaped_like(piece, shapes[group]) for group, piece in pieces.items())
        if fits and name.endswith(paths[leaf]) and blocks == len(partition.blocks_of_leaf[leaf]):
            return leaf
    return None


def _is_shaped_like(piece: Piece, shape: tuple[int, ...]) -> bool:
    """A layer of a stack may be flattened, as it is in states stored by 0.5.0."""
    return shape == piece.shape or (piece.firsts is not None and shape == (piece.size,))


def _block_by_block(
    shapes: dict[int, tuple[int, ...]], groups: list[Group], count: int
) -> tuple[tuple[int, ...], dict[int, Piece], Piece | None]:
    """The shape of an array that has the blocks' own one after another, each group's piece, and any table's rows."""
    blocks = np.sort(np.concatenate([groups[group].blocks for group in shapes]))
    first, *others = set(shapes.values())
    whole = dict.fromkeys(shapes, Piece(first))
    if len(blocks) == 1 or not any(map(math.prod, shapes.values())) and not others:
        return first, whole, None
    if not others:
        # A block that has no such array is given another's row, and leaves it as it is.
        rows = np.searchsorted(blocks, np.arange(count)).clip(max=len(blocks) - 1)
        return (len(blocks), *first), whole, Piece(first, rows, math.prod(first))
    ranks = {group: np.searchsorted(blocks, groups[group].blocks) for group in shapes}
    sizes = np.zeros(len(blocks), np.int64)
    for group, shape in shapes.items():
        sizes[ranks[group]] = math.prod(shape)
    starts = np.cumsum(sizes) - sizes
    return (int(sizes.sum()),), {group: Piece(shape, starts[ranks[group]]) for group, shape in shapes.items()}, None
