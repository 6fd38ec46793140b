"""Which coordinates form which block."""

import functools
import hashlib
import math
import numbers
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.inputs import as_numbers, check_broadcast, is_traced, per_leaf
from badag_jax._src.basics.pytrees import PyTree, is_leaf

Shapes = tuple[tuple[int, ...], ...]
Labels = int | np.ndarray
"""The block of a whole leaf, or of each of its entries."""

DEFAULT_BLOCKS = 10


class Partition:
    """A split of the coordinates into blocks 0, …, count − 1. Static under `jit`, and quick to hash.

    With `labels=None` the flattened coordinates are cut as by `numpy.array_split`, and no label is stored.
    """

    def __init__(self, shapes: Shapes, count: int, labels: Sequence[Labels] | None = None) -> None:
        self.shapes, self.count, self.labels = shapes, count, labels
        self.offsets = np.cumsum([0, *map(math.prod, shapes)]).tolist()
        self.size: int = self.offsets[-1]
        digest = hashlib.sha256(repr((shapes, count)).encode())
        for label in labels or ():
            digest.update(repr(np.shape(label)).encode() + np.asarray(label, "<i4").tobytes())
        self.digest = digest.hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Partition) and other.digest == self.digest

    def __repr__(self) -> str:
        return f"Partition({self.size} coordinates in {self.count} blocks)"

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        if self.labels is None:
            return self.size // self.count + (np.arange(self.count) < self.size % self.count)
        sizes = np.zeros(self.count, np.int64)
        for label, shape in zip(self.labels, self.shapes, strict=True):
            np.add.at(sizes, label, 1 if np.ndim(label) else math.prod(shape))
        return sizes

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """Where each block begins once the coordinates are sorted by block, and the total at the end."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @functools.cached_property
    def order(self) -> np.ndarray | None:
        """The flat coordinates sorted by block, or `None` if they already are."""
        if self.labels is None:
            return None
        pairs = zip(self.labels, self.shapes, strict=True)
        flat = np.concatenate([np.broadcast_to(label, shape).ravel() for label, shape in pairs])
        return None if np.all(flat[1:] >= flat[:-1]) else np.argsort(flat, kind="stable").astype(np.int32)

    @functools.cached_property
    def blocks_of_leaf(self) -> list[Sequence[int]]:
        found: list[Sequence[int]] = []
        for leaf, (begin, end) in enumerate(zip(self.offsets, self.offsets[1:], strict=False)):
            if begin == end:
                found.append([])
            elif self.labels is None:
                first, last = np.searchsorted(self.starts, [begin, end - 1], side="right") - 1
                found.append(range(first, last + 1))
            else:
                found.append(np.unique(self.labels[leaf]).tolist())
        return found

    @functools.cached_property
    def leaf_groups(self) -> tuple[list[tuple[int, ...]], np.ndarray]:
        """The distinct sets of leaves that a block can touch, and each block's index into them."""
        touched: list[list[int]] = [[] for _ in range(self.count)]
        for leaf, blocks in enumerate(self.blocks_of_leaf):
            for block in blocks:
                touched[block].append(leaf)
        groups: dict[tuple[int, ...], int] = {}
        index = [groups.setdefault(tuple(leaves), len(groups)) for leaves in touched]
        return list(groups), np.array(index, np.int32)

    @functools.cached_property
    def leaf_table(self) -> np.ndarray:
        """For each of the `leaf_groups` and each leaf, whether the group has the leaf."""
        return np.array([np.isin(np.arange(len(self.shapes)), group) for group in self.leaf_groups[0]])

    def given_labels(self, leaf: int) -> np.ndarray:
        """A leaf's array of labels, with length 1 along the axes over which it was broadcast."""
        assert self.labels is not None
        labels = np.asarray(self.labels[leaf])
        return labels[tuple(slice(None) if stride else slice(1) for stride in labels.strides)]

    def leaf_labels(self, leaf: int) -> Any:
        """The block of a leaf: an int if it has only one, else an array of the leaf's shape."""
        blocks = self.blocks_of_leaf[leaf]
        if len(blocks) <= 1:
            return int(blocks[0]) if blocks else 0
        if self.labels is not None:
            # Labels that were broadcast go into the program as they were given.
            return jnp.broadcast_to(self.given_labels(leaf), self.shapes[leaf])
        # Computed in the program, so that a large leaf does not put a large constant into it.
        index = jnp.arange(self.offsets[leaf], self.offsets[leaf + 1], dtype=np.int32).reshape(self.shapes[leaf])
        short, longer = divmod(self.size, self.count)
        return jnp.where(index < longer * (short + 1), index // (short + 1), (index - longer) // short)


class Tie(NamedTuple):
    """Axes of a leaf along which its coordinates belong together."""

    leaf: int
    axes: tuple[int, ...]
    what: str | None
    """Its name for an error, or `None` if only the default blocks need respect it."""


def make_partition(blocks: Any, x: PyTree, ties: Sequence[Tie] = ()) -> Partition:
    """Interpret the `blocks` argument for variables `x`."""
    shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(x))
    if blocks is None:
        return _default_partition(shapes, frozenset(axis for tie in ties for axis in tie.axes))
    partition = _given_partition(blocks, x, shapes)
    check_ties(partition, ties)
    return partition


def check_ties(partition: Partition, ties: Sequence[Tie]) -> None:
    shapes = partition.shapes
    for tie in ties:
        if tie.what is not None and _cuts(partition, tie):
            raise ValueError(
                f"`blocks` cut {tie.what}, which lies along axis {tie.axes[0]} of a leaf of shape {shapes[tie.leaf]}. "
                "Leave `blocks` out, or pass labels that are constant along that axis."
            )


@functools.lru_cache(maxsize=256)
def _cuts(partition: Partition, tie: Tie) -> bool:
    if len(partition.blocks_of_leaf[tie.leaf]) <= 1:
        return False
    if partition.labels is None:
        index = np.arange(*partition.offsets[tie.leaf : tie.leaf + 2]).reshape(partition.shapes[tie.leaf])
        return bool(np.ptp(np.searchsorted(partition.starts, index, side="right"), axis=tie.axes).any())
    return bool(np.ptp(partition.labels[tie.leaf], axis=tie.axes).any())


def even_labels(shape: tuple[int, ...], count: int) -> np.ndarray:
    """Labels that cut an array into `count` blocks, as `numpy.array_split` would."""
    return np.repeat(np.arange(count), Partition((shape,), count).sizes).reshape(shape)


def _given_partition(blocks: Any, x: PyTree, shapes: Shapes) -> Partition:
    if any(map(is_traced, jax.tree.leaves(blocks))):
        raise TypeError(
            "`blocks` fixes the shape of the program, so it cannot be traced. Mark it static "
            "(`static_argnames` of `jax.jit`, `static_args` of `optax.inject_hyperparams`)."
        )
    if isinstance(blocks, str):
        if blocks != "layer":
            raise ValueError(f"`blocks` must be None, an int, 'layer' or labels shaped like x, not {blocks!r}.")
        return _labelled(shapes, _layer_labels(x))
    if is_leaf(blocks) and np.ndim(blocks) == 0:
        if np.asarray(blocks).dtype.kind not in "iu":
            raise TypeError(f"`blocks` must be None, an int, 'layer' or labels shaped like x, not {blocks!r}.")
        return _even_partition(shapes, int(blocks))
    return _labelled(shapes, per_leaf(blocks, x, "blocks"))


@functools.lru_cache(maxsize=256)
def _default_partition(shapes: Shapes, tied_axes: frozenset[int]) -> Partition:
    sizes = [size for size in map(math.prod, shapes) if size]
    if len(sizes) == 1 and tied_axes:
        (shape,) = filter(math.prod, shapes)
        groups = tuple(1 if axis in tied_axes else length for axis, length in enumerate(shape))
        labels = even_labels(groups, min(DEFAULT_BLOCKS, math.prod(groups)))
        return _labelled(shapes, [labels if math.prod(each) else 0 for each in shapes])
    if len(sizes) == 1:
        return Partition(shapes, min(DEFAULT_BLOCKS, sizes[0]))
    return _labelled(shapes, list(range(len(shapes))))


@functools.lru_cache(maxsize=256)
def _even_partition(shapes: Shapes, count: int) -> Partition:
    size = sum(map(math.prod, shapes))
    if not 1 <= count <= size:
        raise ValueError(f"`blocks` must be between 1 and the number of coordinates ({size}), not {count}.")
    return Partition(shapes, count)


def _layer_labels(x: PyTree) -> list[int]:
    """Leaves with the same parent share a label. Flax's boxes around single arrays do not count as parents."""
    layers: dict[Any, int] = {}
    nodes = jax.tree.leaves_with_path(x, is_leaf=_is_flax_box)
    return [layers.setdefault(path[:-1], len(layers)) for path, node in nodes for _ in jax.tree.leaves(node)]


def _is_flax_box(node: Any) -> bool:
    """An NNX variable, or linen's wrapper for an array's axis names. Flax is not imported for this."""
    boxes = (("flax.nnx", "Variable"), ("flax.core.meta", "AxisMetadata"))
    return any(module in sys.modules and isinstance(node, getattr(sys.modules[module], name)) for module, name in boxes)


def _labelled(shapes: Shapes, given: list[Any]) -> Partition:
    labels = [_checked_label(label, shape) for label, shape in zip(given, shapes, strict=True)]
    used = [label for label, shape in zip(labels, shapes, strict=True) if math.prod(shape)]
    if len({label.dtype.kind == "U" for label in used}) > 1:
        raise TypeError("`blocks` mixes string and integer labels, which have no common order. Use one kind.")
    names = np.unique(np.concatenate([np.unique(label) for label in used]))
    numbered: list[Labels] = []
    for label, shape in zip(labels, shapes, strict=True):
        number = np.searchsorted(names, label).astype(np.int32) if math.prod(shape) else np.int32(0)
        numbered.append(np.broadcast_to(number, shape) if np.ndim(number) else int(number))
    return Partition(shapes, len(names), numbered)


def _checked_label(label: Any, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(label, str | numbers.Integral):
        return np.asarray(label)
    array = None if label is None or callable(label) else np.asarray(as_numbers(label, "blocks"))
    if array is None or array.dtype.kind not in "iub":
        raise TypeError(f"`blocks` labels must be ints, strings or integer arrays, not {label!r}.")
    check_broadcast(array.shape, shape, "`blocks` labels")
    return array.astype(np.int64)
